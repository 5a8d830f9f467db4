"""One simulation in parts, for other processes or machines. It gives the numbers of a local run."""

import pickle
import zlib
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

from numba import cloudpickle

from agegrid.case.case import Case
from agegrid.errors import AgegridError
from agegrid.solvers.base import Progress, Solution, Workspace, workspace
from agegrid.solvers.montecarlo.sampled import BoundBroken
from agegrid.solvers.montecarlo.solver import MonteCarlo, Stretch

# Applies a function to each item, and gives the results in the items' order.
MapParts = Callable[[Callable[[Any], Any], list[Any]], Iterable[Any]]


def simulate_in_parts(
    case: Case, map_parts: MapParts, parts: int, progress: Progress | None = None, watch: Progress | None = None
) -> Solution:
    """Simulate a few replicates here, and the rest in at most `parts` calls through `map_parts`.

    `watch` is the progress function inside each of those calls. It may raise, to stop one.
    """
    with case.blamed(), workspace(case, progress) as space:
        return _InParts(case, space, map_parts, parts, watch).solve()


@dataclass(frozen=True)
class _Plan:
    case: bytes  # by cloudpickle, because a case holds closures, and may hold the user's functions
    seed: int
    caution: float
    watch: Progress | None


class _InParts(MonteCarlo):
    def __init__(self, case: Case, space: Workspace, map_parts: MapParts, parts: int, watch: Progress | None) -> None:
        super().__init__(case, space)
        self._map, self.machines, self._watch = map_parts, max(1, parts), watch

    def run_blocks(self, stretch: Stretch) -> None:
        count = min(self.machines, len(stretch.blocks))
        cuts = [len(stretch.blocks) * part // count for part in range(count + 1)]
        plan = _Plan(cloudpickle.dumps(self.case), self.seed, self.caution, self._watch)
        for outcome in self._map(partial(_simulate_part, plan), [stretch.part(*ends) for ends in pairwise(cuts)]):
            if isinstance(outcome, Exception):
                raise outcome
            self.tally.merge(pickle.loads(zlib.decompress(outcome)))
            self.space.progress("simulating", self.tally.replicates / stretch.stop)


def _simulate_part(plan: _Plan, stretch: Stretch) -> bytes | Exception:
    """Its tally, which is mostly zeros and so compresses well. An error is returned, so that no worker logs it."""
    case = pickle.loads(plan.case)
    try:
        with workspace(case, plan.watch) as space:
            solver = MonteCarlo(case, space, plan.seed, plan.caution)
            solver.run_blocks(stretch)
    except (AgegridError, BoundBroken) as error:
        return error
    return zlib.compress(pickle.dumps(solver.tally), 1)
