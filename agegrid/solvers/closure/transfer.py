"""Take many units out of a class at one instant: a cohort comes of age, or reaches the greatest age.

Given the level, the closure makes the number taken binomial, with a correction for each central moment:

    E[z^taken] = sum over q of C(U, q) (z - 1)^q (1 - p + p z)^(U - q) T_q

Here U counts the class's units other than a row's own, p is the profile's mean chance of being taken, and
T_q is the row contracted q times with that chance less p.
"""

import math
from dataclasses import replace

import numpy as np

from agegrid import lanes
from agegrid.arrays import Floats, Ints
from agegrid.grid.window import NEGLIGIBLE, Window
from agegrid.solvers.closure.marginals import centred_contractions
from agegrid.solvers.closure.state import State


def transfer(state: State, chances: Floats, group: int, destination: int | None) -> State:
    """Take each unit of one class with its site's chance. They join `destination`, or die if that is None."""
    chances = chances * (state.site_class == group)
    if not chances.any():
        return state
    tuples, counts, order = state.tuples, state.window.counts, state.order
    shift, site_class = -np.eye(counts.shape[1], dtype=np.int64)[group], state.site_class
    moved, kept = (
        np.zeros(len(tuples), dtype=np.int64),
        tuples.product((1 - chances[tuples.site]) ** tuples.units),
    )
    if destination is not None:
        shift[destination], site_class = 1, np.where(chances > 0, destination, site_class)
        moved, kept = tuples.total(chances).astype(np.int64), np.ones(len(tuples))

    phi = np.maximum(state.systems[0][1:], 0) + 1e-60 * state.overall_profile()[:, None]
    phi /= (state.site_class[:, None] == state.site_class) @ phi
    binomials = _binomials(counts[:, group], chances @ phi, 2 * order)
    scale = np.max([abs(rho[0]) for rho in state.systems], axis=0)
    likely = (binomials.max(axis=0) * scale > NEGLIGIBLE * 1e-4) | (scale == scale.max())
    taken, level = np.nonzero(likely)
    targets = np.concatenate([counts[level] + (taken + more)[:, None] * shift for more in range(order + 1)])
    new = replace(state, site_class=site_class, window=Window(targets[(targets >= 0).all(axis=1)]))

    results = []
    for own_order, rho in zip(state.orders, state.systems, strict=True):
        terms = _centred(state, rho, own_order, group, chances, phi)
        result, tagged = (
            np.zeros((len(rho), len(new.window))),
            state.rows.tagged[state.rows.mix[: len(rho)], group],
        )
        terms *= kept[: len(rho), None] * state.ways[state.rows.mix[: len(rho)]]
        for own, carried in {*zip(tagged.tolist(), moved[: len(rho)].tolist(), strict=True)}:
            rows = np.flatnonzero((tagged == own) & (moved[: len(rho)] == carried))
            weights, part = _weights(binomials, counts[:, group] - own, own, own_order), terms[:, rows]
            gathered = np.zeros((len(rows), len(new.window) + 1))  # impossible levels land in the last column
            for number in np.flatnonzero(abs(weights).max(axis=0) @ scale > NEGLIGIBLE * 1e-4):
                place = new.window.find(counts + (number + carried) * shift)
                gathered[:, place] += np.einsum("ql,qrl->rl", weights[:, number], part)
            result[rows] = gathered[:, :-1]
        results.append(result)
    return new.with_moments(results)


def _centred(state: State, rho: Floats, order: int, group: int, chances: Floats, phi: Floats) -> Floats:
    """T_q for q = 0 to the order."""
    rows, levels, width = state.rows, rho.shape[1], lanes.width_for(rho.shape[1])
    terms, rate = lanes.zeros(order + 1, len(rho), width), np.repeat(chances[:, None], width, axis=1)
    terms[0, :, :levels], sites = rho, rows.sites[rows.classes[group] : rows.classes[group + 1]]
    centred_contractions(terms, rows, sites, rate, lanes.widened(phi), lanes.zeros(len(rho) + 1, width))
    return terms[..., :levels]


def _binomials(units: Ints, chance: Floats, most_fewer: int) -> Floats:
    """[fewer, taken, level]: the binomial chances for each level's units less a few."""
    from scipy import special

    chance = np.clip(chance, 0, 1)
    mean = units * chance
    taken = np.arange(int(np.minimum(units, mean + 12 * np.sqrt(mean) + 30 + most_fewer).max()) + 1)[:, None]
    left = units - np.arange(most_fewer + 1)[:, None, None] - taken
    logs, possible, left = (
        special.gammaln(np.arange(units.max() + len(taken) + 1) + 1),
        left >= 0,
        np.maximum(left, 0),
    )
    chances = np.exp(
        logs[left + taken] - logs[taken] - logs[left] + special.xlogy(taken, chance) + special.xlog1py(left, -chance)
    )
    chances *= possible
    return np.asarray(chances / np.maximum(chances.sum(axis=1, keepdims=True), 1e-300))


def _weights(binomials: Floats, free: Ints, tagged: int, order: int) -> Floats:
    """[q, taken, level]: the coefficients of z^taken."""
    weights, falling = np.empty((order + 1, *binomials.shape[1:])), np.ones(len(free))
    for q in range(order + 1):
        difference = (-1) ** q * np.diff(np.pad(binomials[tagged + q], ((q, 0), (0, 0))), q, axis=0)
        weights[q], falling = falling / math.factorial(q) * difference, falling * np.maximum(free - q, 0)
    return weights
