"""The mean of independent lives whose rates couple age and position, from a renewal equation of matrices.

    B(t) = I + ∫₀ᵗ β(a) U(0, a) B(t − a) da + ∫ g(a) β(a + t) U(a, a + t) p₀ da

B, I and p₀ are densities over the habitat, held as spectral elements. U carries one along a life, by the exponential
of motion and death together. The integrals are trapezoid sums on a lattice that holds every jump, and Romberg's
table removes their error.
"""

import math
from fractions import Fraction

import numpy as np
from scipy import linalg

from agegrid.arrays import Floats, Ints
from agegrid.case.case import Case
from agegrid.errors import Refusal
from agegrid.exact.elements import Elements
from agegrid.exact.form import MOST_VALUES, ClosedForm, Fields, compared
from agegrid.exact.quadrature import cell_of, gauss
from agegrid.exact.traits import depends, independent, reaches_max_age, values
from agegrid.exact.wandering_form import cell_area

_PARTS = (2, 3, 4, 6, 8)  # each lattice cuts the coarsest step into so many
_MOST_WORK = 3e10  # multiplications


def _coarsest_step(case: Case) -> float:
    founders = case.population.founders
    marks = [*case.times, case.age_edges[1], *case.survey.ages.breaks, *founders.exact_ages]
    if spread := founders.spread:
        ends = np.array([spread.low, spread.high])
        marks += [*spread.breaks, *ends[spread.pdf(ends + (ends.mean() - ends) * 1e-12) > 1e-10]]
    shares = [Fraction(mark / case.end).limit_denominator(1000) for mark in marks]
    steps = math.lcm(*(share.denominator for share in shares))
    if steps > 1000 or not np.allclose(np.array(shares, float) * case.end, marks, rtol=0, atol=1e-11 * case.end):
        raise Refusal("this form needs the output times, the age cells and every jump to lie on one coarse lattice.")
    return case.end / (steps * math.ceil(10 / steps))


def _life(case: Case, elements: Elements, step: float, count: int) -> tuple[Floats, Floats]:
    """For each step of age: the matrix U across it, and the matrices β just inside its two ends."""
    population, (nodes, weights) = case.population, gauss(3)
    exits = [population.death, *[population.birth] * population.fission]
    moves, births = np.empty((count, elements.size, elements.size)), np.empty((2, count, elements.size, elements.size))
    for index in range(count):
        ages = step * (index + nodes)
        leaving = weights @ sum(elements.sample(rate, a=ages[:, None]) for rate in exits)
        motion = weights @ values(elements.habitat.diffusion, a=ages) * elements.spreading + elements.carrying
        moves[index] = linalg.expm(step * (motion - elements.times(leaving)))
        for end, inset in enumerate((1e-10, 1 - 1e-10)):
            fertility = elements.sample(population.birth, a=step * (index + inset))
            births[end, index] = population.mean_litter * elements.times(fertility)
    return moves, births


def _founders(case: Case, step: float) -> tuple[Floats, Floats]:
    """Their number at each lattice age: those given exactly, and the drawn ones just above and just below it."""
    founders = case.population.founders
    ages = step * np.arange(math.ceil(founders.age_range[1] / step - 1e-9) + 1)
    exact, drawn = np.zeros(len(ages)), np.zeros((2, len(ages)))
    np.add.at(exact, np.rint(np.array(founders.twins) / step).astype(int), 2)
    if isinstance(founders.ages, tuple):
        np.add.at(
            exact, np.rint(np.array(founders.ages) / step).astype(int), founders.count / max(1, len(founders.ages))
        )
    else:
        sides = ages + np.array([[1e-10], [-1e-10]]) * step
        inside = (sides > founders.ages.low) & (sides < founders.ages.high)
        drawn[inside] = founders.count * step / 2 * founders.ages.pdf(sides[inside])
    return exact, drawn


def _on_lattice(case: Case, elements: Elements, step: float) -> Floats:
    """The coefficients of the density in each age cell, as [time, age, function]."""
    (exact, drawn), last, edges = _founders(case, step), round(case.end / step), case.age_edges
    start = np.flatnonzero(exact + drawn.sum(axis=0))
    exact, drawn = exact[start], drawn[:, start]
    moves, (after, before) = _life(case, elements, step, last + start.max(initial=0) + 1)
    arrivals = values(case.population.immigration) * elements.one / elements.weights.sum()
    implicit = np.linalg.inv(np.eye(elements.size) - step / 2 * after[0])
    elders = np.tile(elements.start, (len(start), 1))
    # By age: those born just before, and just after, each lattice time. B jumps when a founder's β does.
    young, outputs, found = np.zeros((2, last + 1, elements.size)), np.rint(case.times / step), []
    for now in range(last + 1):
        ages = start + now
        if now:
            elders = _each(moves, ages - 1, elders)
            young[:, 1 : now + 1] = _each(moves, np.arange(now), young[:, :now])
        above, below = _each(after, ages, elders), _each(before, np.maximum(ages - 1, 0), elders)
        children = _each(after, np.arange(1, now), young[0, 1:now]).sum(axis=0)
        children += _each(before, np.arange(now), young[1, 1 : now + 1]).sum(axis=0)
        known = arrivals + drawn[0] @ above + drawn[1] @ below + step / 2 * children
        young[0, 0] = implicit @ (known + exact @ below) if now else 0
        young[1, 0] = known + step / 2 * after[0] @ young[0, 0] + exact @ above
        if now in outputs:
            cells = np.zeros((len(edges) - 1, elements.size))
            for nudge, mass in ((0.5, exact + drawn[0]), (-0.5, drawn[1])):
                np.add.at(cells, cell_of((ages + nudge) * step, edges, False), mass[:, None] * elders)
            panels = step / 2 * (young[0, :now] + young[1, 1 : now + 1])
            np.add.at(cells, cell_of((np.arange(now) + 0.5) * step, edges, False), panels)
            found.append(cells)
    return np.array(found)


def _each(matrices: Floats, ages: Ints, vectors: Floats) -> Floats:
    """Each vector times the matrix of its age. The ages are distinct and ascending."""
    unbroken = len(ages) and ages[-1] - ages[0] == len(ages) - 1
    chosen = matrices[ages[0] : ages[-1] + 1] if unbroken else matrices[ages]
    return np.asarray((chosen @ vectors[..., None])[..., 0])


def _fields(case: Case, elements: Elements, parts: tuple[int, ...]) -> Fields:
    step, squares = _coarsest_step(case), np.array(parts, dtype=float) ** -2
    weights = np.linalg.solve(np.vander(squares, increasing=True).T, np.eye(len(parts))[0])
    cells = np.tensordot(weights, [_on_lattice(case, elements, step / part) for part in parts], 1)
    counts, mean = elements.in_cells(cells), cells.sum(axis=1) @ elements.one
    first = cells[0] @ elements.start / (elements.start @ elements.start)
    counts[0], mean[0] = np.multiply.outer(first, elements.first_cells()), case.population.founders.mean_size
    return {"mean": mean, "density": counts / (case.age_edges[1] * cell_area(case))}


def spectral(case: Case) -> ClosedForm:
    """`mean` and `density` in a habitat. Birth and death may depend on age and position, and diffusion on age.

    Raises `Refusal` if individuals interact, if a rate depends on time, or if it would take too long.
    """
    population, habitat = case.population, case.population.habitat
    if not habitat or not independent(case) or any(depends(rate, "t") for rate in population.rates):
        raise Refusal("this form needs a habitat, and rates that ignore the population and the time.")
    if reaches_max_age(case) or not case.survey.smooth or case.survey.newborn_power is not None:
        raise Refusal("this form needs rates that are smooth between their jumps, and no max_age within reach.")
    if habitat.diffusion.is_zero:
        raise Refusal("this form needs diffusion, which keeps the densities continuous.")
    rough, fine = (Elements(case, degree, 3 if len(habitat.axes) == 1 else 1) for degree in (10, 14))
    steps, ages = (_PARTS[-1] * span / _coarsest_step(case) for span in (case.end, population.oldest(case.end)))
    cohorts = ages if population.founders.spread else steps
    work = fine.size**2 * (ages * 100 * fine.size + 20 * steps * cohorts)
    values_held = len(case.times) * math.prod(len(edges) for edges in (case.age_edges, *case.cell_edges))
    if work > _MOST_WORK or max(values_held, ages * fine.size**2 / 3) > MOST_VALUES:
        raise Refusal("this form would take too long on this case. Ask for fewer output times or wider age cells.")
    with np.errstate(all="ignore"):
        return compared("spectral elements", _fields(case, rough, _PARTS[:-1]), _fields(case, fine, _PARTS))
