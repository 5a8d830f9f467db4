"""The `montecarlo` method: blocks of replicates on all threads, summed in order."""

import math
import secrets
from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager
from dataclasses import dataclass, replace
from queue import LifoQueue

import numpy as np

from agegrid.case.case import Case
from agegrid.errors import Refusal
from agegrid.solvers.base import Cost, Solution, Solver, Workspace, in_bytes, in_time
from agegrid.solvers.montecarlo import cost
from agegrid.solvers.montecarlo.counts import Counts
from agegrid.solvers.montecarlo.replicates import Simulator
from agegrid.solvers.montecarlo.sampled import BoundBroken
from agegrid.solvers.montecarlo.tally import Tally

_WORK_PER_BLOCK = 2_000_000
_LONGEST_RUN = 7 * 86_400.0
# The birth flux needs every individual's rate, so past this many replicates only a share measure it.
_FLUX_REPLICATES, _LEAST_FLUX_SHARE = 20_000, 1 / 64
_CAUTIONS = (1.0, 4.0, 32.0)


@dataclass(frozen=True)
class Stretch:
    """Consecutive blocks, which hold the replicates from `start` to `stop` of a run of `whole`."""

    first_block: int
    start: int
    stop: int
    block_size: int
    whole: int

    @property
    def blocks(self) -> range:
        """The first replicate of each."""
        return range(self.start, self.stop, self.block_size)

    def part(self, first: int, stop: int) -> "Stretch":
        end = min(self.stop, self.start + stop * self.block_size)
        return replace(self, first_block=self.first_block + first, start=self.blocks[first], stop=end)


class MonteCarlo(Solver):
    name = "montecarlo"
    machines = 1  # that share the work

    def __init__(self, case: Case, space: Workspace, seed: int | None = None, caution: float = _CAUTIONS[0]) -> None:
        super().__init__(case, space)
        seed = case.settings.solver.seed if seed is None else seed
        self.seed = secrets.randbits(31) if seed is None else seed
        self._restart(caution)
        if case.population.founders.size_range[0] > self._simulator.most_alive:
            raise Refusal(
                f"simulation holds {self._simulator.most_alive:,} individuals at most, and there are more founders."
            )
        if (needed := self._memory(1, 1)) > space.memory:
            raise Refusal(
                f"the variables asked for need {in_bytes(needed)}, and solver.memory allows {in_bytes(space.memory)}. "
                "Ask for fewer output times, paths or charts, or a wider output.age_step"
                + (", or fewer grid.cells." if case.cell_edges else ".")
            )

    def _restart(self, caution: float) -> None:
        self._simulator = Simulator(self.case, self.seed, self.space.memory / self.space.team.size, caution)
        self.tally, self.caution, self._blocks, self._block_size = Tally(), caution, 0, 0

    def _memory(self, replicates: int, threads: int) -> float:
        largest = cost.likely_largest(self.case, self.tally, replicates)
        certain = self.tally.largest or self.case.population.founders.size_range[0]
        return cost.memory(self.case, largest, certain, threads, max(1, self._blocks + self._blocks_left(replicates)))

    def _blocks_left(self, replicates: int) -> int:
        return -(-max(0, replicates - self.tally.replicates) // (self._block_size or replicates))

    def _threads(self, replicates: int) -> int:
        """As many as the memory allows, and as there is work for."""
        most = min(self.space.team.size, self._blocks_left(replicates))
        return next((count for count in range(most, 1, -1) if self._memory(replicates, count) <= self.space.memory), 1)

    def cost(self, replicates: int) -> Cost:
        """From a few replicates, which count towards the result."""
        if not self._block_size:
            self.extend(replicates, pilot_only=True)
        largest = cost.likely_largest(self.case, self.tally, replicates)
        seconds = cost.seconds(self.case, self.tally, replicates, largest, shared=self._blocks_left(replicates) > 1)
        return Cost(largest, self._memory(replicates, self._threads(replicates)), seconds)

    def affordable(self, seconds: float) -> int:
        """How many replicates take about this long."""
        self.cost(1)
        return int(seconds * cost.CORES / cost.seconds_each(self.tally))

    def quote(self) -> Cost:
        return self.cost(self.case.settings.solver.replicates)

    def solve(self) -> Solution:
        replicates = self.case.settings.solver.replicates
        if (seconds := self.cost(replicates).seconds / self.machines) > _LONGEST_RUN:
            raise Refusal(
                f"{replicates:,} replicates would take about {in_time(seconds)}. Lower solver.replicates or time.end."
            )
        self.extend(replicates)
        return self.solution()

    def solution(self) -> Solution:
        return Solution(self.tally.fields(self.case), {"seed": self.seed, "replicates": self.tally.replicates})

    def three_standard_errors(self) -> float:
        """Of the worst of the quantities that a tolerance applies to."""
        fields, count = self.tally.size_fields(), self.tally.replicates
        below = np.cumsum(fields["probability"], axis=1).clip(0, 1)
        relative = fields["mean_stderr"] / np.maximum(fields["mean"], 1e-300)
        spreads = (
            fields["probability_stderr"].max(),
            np.sqrt(below * (1 - below) / (count - 1)).max(),
            relative.max(),
        )
        return max(3 * float(max(spreads)), 6 / count)  # an event never seen may be that likely

    def extend(self, replicates: int, pilot_only: bool = False) -> None:
        """Simulate until there are this many in all."""
        while True:
            try:
                self._pilot(replicates)
                if not pilot_only and self.tally.replicates < replicates:
                    stretch = Stretch(self._blocks, self.tally.replicates, replicates, self._block_size, replicates)
                    self.run_blocks(stretch)
                    self._blocks += len(stretch.blocks)
                return
            except BoundBroken as broken:
                if self.caution == _CAUTIONS[-1]:
                    raise broken.error from None
                self._restart(_CAUTIONS[_CAUTIONS.index(self.caution) + 1])

    def _pilot(self, replicates: int) -> None:
        """Growing blocks, until the work per replicate is known. It decides the blocks' size, threads do not."""
        size, tally = 1, self.tally
        while not self._block_size and tally.replicates < replicates:
            some = min(size, replicates - tally.replicates)
            # Not on this thread, which must stay free to notice Ctrl-C.
            block = self.space.team.pool.submit(
                self._run, self._blocks, tally.replicates, some, replicates, tally.counts
            )
            with self._cancelling([block]):
                tally.merge(block.result())
            self._blocks += 1
            size *= 8
            if size * tally.work > _WORK_PER_BLOCK * tally.replicates:
                work = max(_WORK_PER_BLOCK, cost.fraction_bytes(self.case) // 8)  # enough to outweigh its own sums
                self._block_size = max(1, work * tally.replicates // tally.work)

    def run_blocks(self, stretch: Stretch) -> None:
        pending: deque[Future[Tally]] = deque()
        threads = self._threads(stretch.whole)
        spare, idle = [Counts() for _ in range(threads - 1)], LifoQueue[Counts]()
        for counts in (*spare, self.tally.counts):
            idle.put(counts)

        def run(number: int, first: int) -> Tally:
            counts = idle.get()
            try:
                return self._run(number, first, min(stretch.block_size, stretch.stop - first), stretch.whole, counts)
            finally:
                idle.put(counts)

        with self._cancelling(pending):
            for number, first in enumerate(stretch.blocks, stretch.first_block):
                pending.append(self.space.team.pool.submit(run, number, first))
                while len(pending) > (threads if first + stretch.block_size < stretch.stop else 0):
                    self.tally.merge(pending[0].result())
                    pending.popleft()
                    self.space.progress("simulating", self.tally.replicates / stretch.whole)
        for counts in spare:
            self.tally.counts.merge(counts)

    @contextmanager
    def _cancelling(self, pending: Iterable[Future[Tally]]) -> Iterator[None]:
        """Stop these blocks if anything goes wrong."""
        try:
            yield
        except BaseException:
            self._simulator.cancelled[0] = 1
            wait(pending)  # so that none of them starts on the simulator that replaces this one
            raise

    def _run(self, number: int, first: int, size: int, replicates: int, counts: Counts) -> Tally:
        case, block, tally = self.case, self._simulator.block(number, size), Tally(size)
        paths = case.settings.output.paths - first
        fluxes = math.ceil(size * max(_LEAST_FLUX_SHARE, min(1.0, _FLUX_REPLICATES / replicates)))
        random, counting = self._simulator.generator(number, purpose=1), 0
        for batch in block:
            counting += counts.add(case, batch) + tally.add(case, number, batch, paths, fluxes, random)
        tally.work = block.work + counting
        return tally
