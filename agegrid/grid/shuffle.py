"""Move every unit of every packed state at once, each on its own, within its group of sites.

That is a symmetric power of one unit's kernel, and it is applied one group at a time as matrix products.
"""

import math
from collections.abc import Iterable
from functools import lru_cache

import numpy as np

from agegrid.arrays import Floats, Ints, ragged
from agegrid.grid.events import DOUBLET
from agegrid.grid.motion import Move
from agegrid.grid.packed import Members
from agegrid.grid.sites import Sites
from agegrid.grid.tuples import Tuples

# For each group of sites that moves, by its first site: the kernel [to, from] of one unit.
Kernels = dict[int, Floats]

_VALUES_AT_ONCE = 1 << 19
_RAREST_SURVIVAL = 1e-14
_patterns = lru_cache(maxsize=32)(Tuples)


def dense(moves: Iterable[Move]) -> list[tuple[slice, Floats]]:
    """Each move's cohorts, and its kernel between all cells."""
    return [
        (move.cohorts, np.asarray(np.kron(*move.kernels)) if move.kernels[1:] else move.kernels[0]) for move in moves
    ]


def unit_kernels(sites: Sites, moves: list[tuple[slice, Floats]]) -> Kernels:
    """Twins move independently."""
    found, firsts = Kernels(), np.flatnonzero(sites.offset == 0)
    for cohorts, kernel in moves:
        own = firsts[(sites.cohort[firsts] >= cohorts.start) & (sites.cohort[firsts] < cohorts.stop)]
        twins = sites.kind[own] == DOUBLET
        found |= dict.fromkeys(own[~twins].tolist(), kernel)
        if twins.any():
            a, b = np.tril_indices(len(kernel))
            both = kernel[np.ix_(a, a)] * kernel[np.ix_(b, b)] + kernel[np.ix_(a, b)] * kernel[np.ix_(b, a)]
            found |= dict.fromkeys(own[twins].tolist(), both / (1 + (a == b))[:, None])
    return found


def placing(sites: Sites, cohorts: int, shares: Floats) -> Kernels:
    """Puts each individual of the first cohorts in a cell with these chances."""
    return unit_kernels(sites, [(slice(0, cohorts), np.repeat(shares[:, None], len(shares), axis=1))])


def survivors_moves(sites: Sites, moves: Iterable[Move], cohorts: int) -> tuple[Floats, Kernels]:
    """A move in two parts: deaths, as a hazard [cohort, cell] that acts for unit time, and how survivors move.

    So an absorbed individual takes its state down one level, as any death does.
    """
    hazard, conditional = np.zeros((cohorts, sites.cells)), []
    for own, kernel in dense(moves):
        kernel = kernel + _RAREST_SURVIVAL * np.diag(kernel.sum(axis=0) < _RAREST_SURVIVAL)
        hazard[own] = np.maximum(-np.log(survival := kernel.sum(axis=0)), 0.0)
        conditional.append((own, kernel / survival))
    return hazard, unit_kernels(sites, conditional)


class Shuffle:
    """For some consecutive states, all of one level."""

    def __init__(self, members: Members, states: slice, sites: Sites, first_site: int = 0) -> None:
        """The members' sites are counted from `first_site`."""
        first = members.first[states.start : states.stop + 1].astype(np.int64)
        entries = slice(first[0], first[-1])
        site = np.repeat(members.site[entries], members.units[entries]).astype(np.int64) + first_site
        self._blocks: list[tuple[int, int, Ints]] = []
        if not len(site):
            return
        state = np.repeat(ragged(np.diff(first))[0], members.units[entries])
        offset = sites.offset[site]
        runs = np.flatnonzero(np.diff(state, prepend=-1) | np.diff(site - offset, prepend=-1))
        group, units = (site - offset)[runs], np.diff(runs, append=len(site))
        ranks = np.array([[math.comb(c + j, j + 1) for c in range(offset.max() + 1)] for j in range(units.max())])
        pattern = np.add.reduceat(ranks[ragged(units)[1], offset], runs)
        # A stable sort leaves whatever else the states hold in the same order for every pattern.
        block = group * (units.max() + 1) + units
        order = np.argsort(block * (pattern.max() + 1) + pattern, kind="stable")
        for own in np.split(order, 1 + np.flatnonzero(np.diff(block[order]))):
            if units[own[0]] <= sites.capacity[group[own[0]]]:  # fuller states cannot occur
                table = state[runs[own]].astype(np.int32).reshape(pattern[own[-1]] + 1, -1)
                self._blocks.append((int(group[own[0]]), int(units[own[0]]), table))

    def apply(self, values: Floats, kernels: Kernels, of_multisets: bool) -> None:
        """In place, on values[state, anything] for the first states.

        They are chances `of_multisets`, or else the entries of a symmetric tensor.
        """
        width = max(16, _VALUES_AT_ONCE // max(1, len(values)))
        for first in range(0, values.shape[1] if self._blocks else 0, width):
            part = np.ascontiguousarray(values[:, first : first + width])
            for group, units, table in self._blocks:
                if group in kernels and (in_use := int(np.searchsorted(table[0], len(values)))):
                    block = part.take(table[:, :in_use], axis=0)
                    flat = _power(kernels[group], units, block.reshape(len(table), -1), of_multisets)
                    part[table[:, :in_use]] = flat.reshape(block.shape)
            values[:, first : first + width] = part


def _power(kernel: Floats, units: int, values: Floats, of_multisets: bool) -> Floats:
    """Units move one by one, so that between them the values are [moved pattern, unmoved pattern, anything]."""
    if units == 1:
        return kernel @ values
    patterns = _patterns(len(kernel), units)
    repeats = patterns.repeats[patterns.of_size(units), None] if of_multisets else 1.0
    tensor = (values * repeats)[None]
    for done in range(1, units + 1):
        fuller = patterns.up[patterns.of_size(units - done)] - patterns.start[units - done + 1]
        last = patterns.first[1:][patterns.of_size(done)] - 1
        tensor = kernel @ tensor.take(fuller, axis=1)
        tensor = tensor[patterns.below[last] - patterns.start[done - 1], :, patterns.site[last]]
    return np.asarray(tensor[:, 0] / repeats)
