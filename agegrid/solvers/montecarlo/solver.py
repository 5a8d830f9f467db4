"""The `montecarlo` method: blocks of replicates on all threads, summed in order."""

import math
import secrets
from collections import deque
from concurrent.futures import Future
from dataclasses import dataclass, replace

import numpy as np

from agegrid.case.case import Case
from agegrid.errors import Refusal
from agegrid.results.variables import result_bytes
from agegrid.solvers.base import Cost, Solution, Solver, Workspace, in_bytes, in_time
from agegrid.solvers.montecarlo.replicates import BoundBroken, Simulator
from agegrid.solvers.montecarlo.tally import Tally

_WORK_PER_BLOCK = 600_000
_SECONDS_PER_WORK = 4e-8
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
        if (needed := self._memory(case.population.founders.size_range[1])) > space.memory:
            raise Refusal(
                f"the variables asked for need {in_bytes(needed)}, and solver.memory allows {in_bytes(space.memory)}. "
                "Ask for fewer output times, paths or charts, or a wider output.age_step."
            )

    def _restart(self, caution: float) -> None:
        self._simulator = Simulator(self.case, self.seed, self.space.memory / self.space.team.size, caution)
        self.tally, self.caution, self._blocks, self._block_size = Tally(self.case), caution, 0, 0

    def _memory(self, largest: int) -> float:
        paths = 24 * len(self.case.times) * min(self.case.settings.output.paths, self.case.settings.solver.replicates)
        return 4 * (self.space.team.size + 2) * result_bytes(self.case, largest + 1) + paths + 120 * largest

    def cost(self, replicates: int) -> Cost:
        """From a few replicates, which count towards the result."""
        if not self._block_size:
            self.extend(replicates, pilot_only=True)
        largest = self.tally.sums["probability"].shape[1]
        return Cost(
            largest,
            self._memory(largest),
            replicates * self.tally.work / self.tally.replicates * _SECONDS_PER_WORK,
        )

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
        return Solution(self.tally.fields(), {"seed": self.seed, "replicates": self.tally.replicates})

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
            tally.merge(self._run(self._blocks, tally.replicates, min(size, replicates - tally.replicates), replicates))
            self._blocks += 1
            size *= 8
            if size * tally.work > _WORK_PER_BLOCK * tally.replicates:
                self._block_size = max(1, _WORK_PER_BLOCK * tally.replicates // tally.work)

    def run_blocks(self, stretch: Stretch) -> None:
        pending: deque[Future[Tally]] = deque()
        team = self.space.team
        try:
            for number, first in enumerate(stretch.blocks, stretch.first_block):
                size = min(stretch.block_size, stretch.stop - first)
                pending.append(team.pool.submit(self._run, number, first, size, stretch.whole))
                while len(pending) > (team.size if first + size < stretch.stop else 0):
                    self.tally.merge(pending.popleft().result())
                    self.space.progress("simulating", self.tally.replicates / stretch.whole)
        except BaseException:
            self._simulator.cancelled.set()
            raise

    def _run(self, number: int, first: int, size: int, replicates: int) -> Tally:
        block, tally = self._simulator.block(number, size), Tally(self.case, size)
        paths = self.case.settings.output.paths - first
        flux = math.ceil(size * max(_LEAST_FLUX_SHARE, min(1.0, _FLUX_REPLICATES / replicates)))
        random = self._simulator.generator(number, purpose=1)
        for batch in block:
            tally.add(batch, paths, flux, random)
        tally.close_block(number, block.work)
        return tally
