"""Share a window's levels out between threads.

Each thread keeps arrays of its own, because the processor's prefetching would drag shared ones from core to core.
They pass each other only the fluxes of the levels at their borders.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from agegrid import lanes
from agegrid.arrays import Ints
from agegrid.grid.events import Event, change_in_counts
from agegrid.solvers.closure.integration import Border, Links
from agegrid.solvers.closure.state import State


@dataclass(frozen=True)
class Part:
    levels: slice
    links: Links
    border: Border


def divide(state: State, events: list[Event], flux_of: list[int], sizes: Ints, top: float, count: int) -> list[Part]:
    """`sizes` are the individuals in a unit of each class. Births beyond the size `top` are lost."""
    window, levels = state.window, len(state.window)
    sources, exits = np.full((len(events), levels), -1), np.zeros((2, max(flux_of, default=-1) + 1, levels))
    for source, event, flux in zip(sources, events, flux_of, strict=True):
        after = window.counts + change_in_counts(event, len(sizes))
        target = window.find(after)
        source[target[target >= 0]] = np.flatnonzero(target >= 0)
        exits[0, flux] += event.weight * ((target < 0) & (after @ sizes <= top))
        exits[1, flux] += event.weight * (target < 0)
    gains, weights = np.zeros((len(events), *state.ways.shape)), np.array([event.weight for event in events])
    np.divide((weights[:, None] * (sources >= 0))[:, None], state.ways, out=gains, where=state.ways > 0)
    free = np.maximum(window.counts.T[:, None] - state.rows.tagged.T[..., None], 0)
    table = np.array([(0, event.newborn_kind, event.newborns) for event in events], dtype=np.int64).reshape(-1, 3)

    vectors = -(-levels // lanes.LANES)
    spans = list(pairwise(min(levels, lanes.LANES * (part * vectors // count)) for part in range(count + 1)))
    wanted = [_beyond(sources[:, low:high], low, high) for low, high in spans]
    passed, parts = np.flatnonzero(np.bincount(np.concatenate(wanted))), []
    for (low, high), outside in zip(spans, wanted, strict=True):
        own, width = sources[:, low:high], lanes.width_for(high - low)
        local = np.full((len(events), width), -1)
        # What comes from other parts is put after this one's own levels.
        local[:, : high - low] = np.where((low <= own) & (own < high), own - low, width + outside.searchsorted(own))
        local[:, : high - low][own < 0] = -1
        by_level = (lanes.widened(each[..., low:high]) for each in (gains, exits, free, state.ways))
        links = Links(table, np.maximum(local, 0), _runs(local, width + len(outside)), *by_level)
        first, stop = passed.searchsorted((low, high)).tolist()
        border = Border(low // lanes.LANES, first, passed[first:stop] - low, passed.searchsorted(outside))
        parts.append(Part(slice(low, high), links, border))
    return parts


def _beyond(sources: Ints, low: int, high: int) -> Ints:
    return np.flatnonzero(np.bincount(sources[(sources >= 0) & ((sources < low) | (sources >= high))]))


def _runs(sources: Ints, width: int) -> Ints:
    """[event, vector]: its first source, if the rest follow that one; else -1."""
    by_vector = sources.reshape(len(sources), sources.shape[1] // lanes.LANES, lanes.LANES)
    firsts = by_vector - np.arange(lanes.LANES)
    runs = np.where(by_vector >= 0, firsts, -1).max(axis=2)
    runs[((firsts != runs[..., None]) & (by_vector >= 0)).any(axis=2) | (runs > width - lanes.LANES)] = -1
    return np.asarray(runs)
