"""Rates that depend on position, averaged over each cell as well. They are worked out a few cohorts at a time,
because for all of them they would be as large as a mean field's whole state.
"""

from collections.abc import Callable

import numpy as np

from agegrid.arrays import Floats
from agegrid.grid.cell_means import CellMeans
from agegrid.grid.cells import Cells
from agegrid.grid.level_rates import LevelRates
from agegrid.model.rate import Rate

# Gives [level, cohort, cell] for some of the cohorts.
LocalRate = Callable[[slice], Floats]

_SAMPLES_AT_ONCE = 2_000_000
_VALUES_KEPT = 8_000_000
_NODES_PER_COHORT = 16


def separated(factors: Floats, by_age: Floats) -> LocalRate:
    """From factors[level, term, cell] and by_age[term, cohort]."""
    return lambda cohorts: by_age[:, cohorts].T @ factors


def sampled(rate: Rate, levels: LevelRates, cells: Cells, ages: CellMeans, interval: int, first: int) -> LocalRate:
    """For a rate that is no sum of products. Cohorts of the same ages, in other steps, share their means."""
    grid, start, stop = ages.cohorts, ages.start[interval], ages.stop[interval]
    occupied, kept = levels.occupied, levels.kept.setdefault(rate, {})
    nodes = np.prod([axis.size for name, axis in cells.nodes.items() if rate.uses(name)])
    at_once = max(1, int(_SAMPLES_AT_ONCE // (_NODES_PER_COHORT * nodes * len(levels.counts))))

    def key(cohort: int) -> tuple[float, ...]:
        spans = start - grid.earliest[cohort], start - grid.latest[cohort], stop - start
        # Drawn founders are averaged by their own density.
        return (min(cohort, grid.spread_count), *(round(float(span / grid.times[-1]), 12) for span in spans))

    def means(part: slice) -> Floats:
        cohorts = np.arange(first, ages.counts[interval])[part]
        keys, found = list(map(key, cohorts.tolist())), np.empty((len(levels.counts), len(cohorts), len(cells)))
        known = np.array([each in kept for each in keys], dtype=bool)
        for row in np.flatnonzero(known):
            found[:, row] = kept[keys[row]]
        missing = np.flatnonzero(~known)
        for rows in (missing[at : at + at_once] for at in range(0, len(missing), at_once)):
            at = ages.nodes(interval, cohorts[rows], rate.uses("t"))
            values = levels.by_cell(rate, cells, {"a": at.age, "t": at.time}, occupied)
            found[:, rows] = at.totals(values.swapaxes(1, 2), len(rows)).swapaxes(1, 2)
        if not rate.uses("t") and occupied is True:
            for row in missing[: max(0, _VALUES_KEPT // found[:, :1].size - len(kept)) if len(missing) else 0]:
                kept[keys[row]] = found[:, row].copy()
        return found

    return means
