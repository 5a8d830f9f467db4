"""Run one block of replicates, and hand over what they looked like at each output time."""

import math
import threading
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from agegrid.arrays import Bools, Floats, Ints
from agegrid.case.case import Case
from agegrid.errors import AgegridError, Refusal
from agegrid.solvers.montecarlo import events
from agegrid.solvers.montecarlo.envelope import Envelope
from agegrid.solvers.montecarlo.program import VARIABLES, Program

MOST_INDIVIDUALS = 10_000_000
_BYTES_EACH = 120
_BUFFER = 1 << 17
_WORK_BETWEEN_RETURNS = 1_000_000
_MOST_WORK_IN_A_REPLICATE = 300_000_000


class BoundBroken(Exception):
    """A bound that came from samples was wrong. Nothing simulated under it can be kept."""

    def __init__(self, error: AgegridError) -> None:
        super().__init__(error)
        self.error = error


@dataclass(frozen=True)
class Censuses:
    """Consecutive censuses: each replicate has one at every output time."""

    first: int  # its number within the block
    sizes: Ints
    ages: Floats  # of everyone in them, end to end
    twin: Bools


class Simulator:
    def __init__(self, case: Case, seed: int, memory: float, caution: float = 1.0) -> None:
        self.case, self.seed = case, seed
        self.envelope, self.program = Envelope(case, caution), Program(case.population.rates)
        self.most_alive = int(min(MOST_INDIVIDUALS, memory / _BYTES_EACH))
        self.cancelled = threading.Event()

    def generator(self, block: int, purpose: int = 0) -> np.random.Generator:
        return np.random.Generator(np.random.SFC64(np.random.SeedSequence(self.seed, spawn_key=(block, purpose))))

    def block(self, number: int, replicates: int) -> "Block":
        return Block(self, number, replicates)


class Block:
    """Its random numbers depend on the seed and its own number only."""

    def __init__(self, simulator: Simulator, number: int, replicates: int) -> None:
        self.simulator, self.case, self.number, self.replicates = (
            simulator,
            simulator.case,
            number,
            replicates,
        )
        self._saved, self._moment = np.zeros(12, dtype=np.int64), np.zeros(2)
        self._saved[events.OUTPUT] = -1

    @property
    def work(self) -> int:
        """Candidates so far, and the like."""
        return int(self._saved[events.WORK])

    def __iter__(self) -> Iterator[Censuses]:
        simulator, population, saved = self.simulator, self.case.population, self._saved
        envelope, program, random = simulator.envelope, simulator.program, simulator.generator(self.number)
        founders = (
            *population.founders.draw(self.replicates, random),
            np.array(population.founders.twins, dtype=float),
        )
        litters = np.append(np.cumsum(population.offspring)[:-1], 2.0)
        litters = np.append(litters, 2.0) if len(litters) == 1 else litters
        # A hair early, so that one who reaches it at an output time is dead by then despite rounding.
        model = (
            litters,
            population.fission,
            population.has_twins,
            population.max_age * (1 - 1e-13),
            self.case.times,
        )
        axes = envelope.ages, envelope.guide, envelope.times, envelope.bands
        people, sizes, ages = np.empty((64, 4)), np.empty(_BUFFER, dtype=np.int64), np.empty(_BUFFER)
        registers, first, limit, watched = program.registers.copy(), 0, _WORK_BETWEEN_RETURNS, (0, 0)
        while not simulator.cancelled.is_set():
            rates = *envelope.tables, program.code, program.entries, registers
            arguments: tuple[Any, ...] = *founders, *model, *axes, *rates, sizes, ages, limit
            status = events.simulate(random, saved, self._moment, people, *arguments)
            alive = int(saved[events.ALIVE])
            if status in (events.FINISHED, events.BUFFER_FULL):
                found = ages[: saved[events.AGES]]
                yield Censuses(first, sizes[: saved[events.SNAPSHOTS]], abs(found), found < 0)
                if status == events.FINISHED:
                    return
                first += int(saved[events.SNAPSHOTS])
                saved[[events.SNAPSHOTS, events.AGES]] = 0
                ages = ages if len(ages) >= alive else np.empty(2 * alive)
            elif status == events.NEEDS_BAND:
                envelope.cover(int(saved[events.BAND]))
            elif status == events.NEEDS_ROOM:
                people = self._enlarged(people, alive + len(litters) + 2)
            elif status == events.PAUSED:
                limit += _WORK_BETWEEN_RETURNS
                watched = (
                    watched if watched[0] == saved[events.REPLICATE] else (int(saved[events.REPLICATE]), self.work)
                )
                if self.work - watched[1] > _MOST_WORK_IN_A_REPLICATE:
                    raise Refusal(
                        f"one simulated population took {_MOST_WORK_IN_A_REPLICATE:,} events to reach t = "
                        f"{self._moment[0]:.4g} of {self.case.end:g}. Check the rates' units, or lower time.end."
                    )
            else:
                raise self._fault(status, registers)

    def _enlarged(self, people: Floats, needed: int) -> Floats:
        most = self.simulator.most_alive
        if needed > most:
            raise Refusal(
                f"the population explodes: a simulated one passed {most:,} individuals at t = {self._moment[0]:.4g} "
                f"of {self.case.end:g}. Lower time.end, or add crowding to the rates."
            )
        larger = np.empty((min(most + 1, 2 * needed), 4))
        larger[: len(people)] = people
        return larger

    def _fault(self, status: int, registers: Floats) -> Exception:
        index, point = int(self._saved[events.FAULT]), dict(zip(VARIABLES, registers.tolist(), strict=False))
        rate, value = (
            self.case.population.rates[index],
            float(registers[self.simulator.program.entries[index, 2]]),
        )
        if status == events.BAD_RATE:
            return rate.invalid(rate.at(point) if rate.function and math.isnan(value) else value, point)
        at = ", ".join(f"{name} = {point[name]:.6g}" for name in rate.variables)
        return BoundBroken(
            rate.error(f"simulation finds no bound for this near {at}. Smooth it, or cap it with min(...).")
        )
