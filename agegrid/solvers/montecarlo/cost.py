"""What a simulation will take, judged from its first few replicates."""

import math

import numpy as np

from agegrid.case.case import Case
from agegrid.results.variables import MOST_VALUES, position_cells
from agegrid.solvers.montecarlo.replicates import bytes_each
from agegrid.solvers.montecarlo.tally import Tally

CORES = 2  # whatever this machine has, so that what `auto` chooses does not depend on it
_SECONDS_PER_WORK, _SECONDS_PER_BYTE, _SECONDS_TO_START = 6e-8, 4e-9, 0.04
_BUFFER_BYTES = 6.5e6


def likely_largest(case: Case, tally: Tally, replicates: int) -> int:
    """The size of the largest population among this many. Sizes are taken to have an exponential tail."""
    counts = tally.counts.sums.get("probability")
    if counts is None:
        return case.population.founders.size_range[1]
    seen, at_least = counts.shape[1] - 1, np.cumsum(counts[np.argmax(counts[:, -1]), ::-1])
    # The mean excess of the few largest, at the time of the very largest, is the tail's scale.
    few = at_least[at_least <= min(math.sqrt(tally.replicates) + 1, tally.replicates - 1)]
    scale = few.sum() / few[-1] if len(few) else 0.0
    largest = seen + int(scale * math.log(max(1, replicates / tally.replicates)))
    return max(seen, min(largest, case.survey.reach.largest or largest))


def fraction_bytes(case: Case) -> int:
    """Of the sums over pairs that each block keeps for itself."""
    arrays = case.settings.output.pairs * (1 if case.cell_edges else 2)
    return 16 * arrays * len(case.times) * (len(case.age_edges) - 1) ** 2


def _sum_bytes(case: Case, largest: int, certain: int) -> tuple[float, float]:
    """Of one thread's sums, and of the result with its errors. `certain` is the largest size that has been seen."""
    output, times, cells = case.settings.output, len(case.times), len(case.age_edges) - 1.0
    sites = cells * position_cells(case)
    # A marginal that is too large is dropped, but not before it has grown to the limit.
    marginal = 0 if times * (certain + 1) * sites > MOST_VALUES else min(times * (largest + 1) * sites, MOST_VALUES)
    averaged = marginal + times * (sites + sites**2 * bool(output.pairs and case.cell_edges))
    charts = [cells**axes for axes in (*output.charts, *map(sum, output.twin_charts))]
    counted = times * (largest + 1 + sum(charts))
    if case.population.has_twins:
        counted += min(times * (largest + 1) * (largest / 2 + 1) / 2, MOST_VALUES)
    scratch = times * max(3 * max(charts, default=0), 2 * largest)
    return 16 * averaged + 8 * counted, 16 * (averaged + counted) + 8 * scratch


def memory(case: Case, largest: int, certain: int, threads: int, blocks: int) -> float:
    """Each thread has its own sums. At the end, one set of them gives the result."""
    (sums, result), fractions = _sum_bytes(case, largest, certain), fraction_bytes(case)
    paths = 24 * len(case.times) * min(case.settings.output.paths, case.settings.solver.replicates)
    # An `OrderedSum` of so many blocks holds a node for each binary digit 1 of their number.
    running = threads * (sums + bytes_each(case) * largest) + fractions * (blocks.bit_length() - 1 + threads)
    ending = sums + result + fractions * (blocks.bit_count() + 1 + (blocks.bit_count() > 1))
    return max(running, ending) + paths + threads * _BUFFER_BYTES


def seconds_each(tally: Tally) -> float:
    """For one replicate, on one core."""
    return _SECONDS_PER_WORK * tally.work / tally.replicates


def seconds(case: Case, tally: Tally, replicates: int, largest: int, shared: bool) -> float:
    """The first replicates and the result take one core. The others may be `shared` between cores."""
    alone = min(replicates, tally.replicates) if shared else replicates
    result = _SECONDS_PER_BYTE * _sum_bytes(case, largest, tally.largest)[1]
    return _SECONDS_TO_START + result + seconds_each(tally) * (alone + math.ceil((replicates - alone) / CORES))
