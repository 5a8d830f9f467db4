"""Run one block of replicates, and hand over what they looked like at each output time."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from agegrid.arrays import Bools, Floats, Ints, starts
from agegrid.case.case import Case
from agegrid.errors import Refusal
from agegrid.solvers.montecarlo import events
from agegrid.solvers.montecarlo.envelope import Envelope
from agegrid.solvers.montecarlo.habitat import Release, motion_of
from agegrid.solvers.montecarlo.people import room_for
from agegrid.solvers.montecarlo.program import VARIABLES, Program
from agegrid.solvers.montecarlo.sampled import BoundBroken

MOST_INDIVIDUALS = 10_000_000
_BYTES_EACH, _BYTES_IN_SPACE = 96, 124
_BUFFER = 1 << 17
_WORK_BETWEEN_RETURNS = 2_000_000
_MOST_EVALUATED_EVENTS = 200_000_000  # in one replicate


@dataclass(frozen=True)
class Censuses:
    """Consecutive censuses: each replicate has one at every output time. The next batch overwrites them."""

    first: int  # its number within the block
    sizes: Ints
    ages: Floats  # of everyone in them, end to end
    twin: Bools
    places: Floats  # [individual, axis]
    cancelled: Ints

    def times(self, case: Case, count: int | None = None) -> Ints:
        """Which output time each belongs to, or each of the first few."""
        return np.arange(self.first, self.first + len(self.sizes[:count])) % len(case.times)

    @cached_property
    def doublets(self) -> Ints:
        if not self.twin.any():
            return np.broadcast_to(0, len(self.sizes))
        return np.diff(starts(self.twin.view(np.uint8))[starts(self.sizes)]) // 2


def bytes_each(case: Case) -> int:
    """For one living individual, with its census."""
    return _BYTES_EACH + _BYTES_IN_SPACE * bool(case.cell_edges)


class Simulator:
    def __init__(self, case: Case, seed: int, memory: float, caution: float = 1.0) -> None:
        self.case, self.seed = case, seed
        population, habitat = case.population, case.population.habitat
        self.envelope, self.program = Envelope(case, caution), Program(population.rates)
        self.release = habitat and Release(case, habitat, caution)
        self.most_alive = int(min(MOST_INDIVIDUALS, memory / bytes_each(case)))
        self.most_work = _MOST_EVALUATED_EVENTS * (4 + int(self.program.entries[:, 3].max()))
        self.cancelled = np.zeros(1, dtype=np.int64)  # a flag that the kernels can read
        litters = np.append(np.cumsum(population.offspring)[:-1], [2.0] * (1 + (len(population.offspring) == 1)))
        plain = population.offspring == (0, 1) and not population.fission
        self.model = (  # the kernel's arguments that never change
            litters,
            population.fission,
            population.has_twins,
            plain and population.pair_birth.is_zero and population.immigration.is_zero,
            # A hair early, so that one who reaches it at an output time is dead by then despite rounding.
            population.max_age * (1 - 1e-13),
            case.times,
            habitat and motion_of(case, habitat),
            *(getattr(self.envelope, name) for name in ("ages", "guide", "windows", "epochs", "bands")),
        )

    def generator(self, block: int, purpose: int = 0) -> np.random.Generator:
        return np.random.Generator(np.random.SFC64(np.random.SeedSequence(self.seed, spawn_key=(block, purpose))))

    def block(self, number: int, replicates: int) -> "Block":
        return Block(self, number, replicates)


class Block:
    """Its random numbers depend on the seed and its own number only."""

    def __init__(self, simulator: Simulator, number: int, replicates: int) -> None:
        self.simulator, self.case, self.number, self.replicates = simulator, simulator.case, number, replicates
        self._saved, self._moment = np.zeros(12, dtype=np.int64), np.zeros(4)
        self._saved[events.OUTPUT] = -1

    @property
    def work(self) -> int:
        """Candidates so far, and the like."""
        return int(self._saved[events.WORK])

    def __iter__(self) -> Iterator[Censuses]:
        simulator, population, saved = self.simulator, self.case.population, self._saved
        envelope, program, random = simulator.envelope, simulator.program, simulator.generator(self.number)
        counts, founder_ages = population.founders.draw(self.replicates, random)
        twin_ages, dimensions = np.array(population.founders.twins, dtype=float), len(self.case.cell_edges)
        everyone = len(founder_ages) + 2 * len(twin_ages) * self.replicates
        founder_places = simulator.release.draw(everyone, random) if simulator.release else np.empty((0, 0))
        self._moment[1:] = random.standard_exponential(), *random.random(2)
        model = counts, founder_ages, twin_ages, founder_places, *simulator.model
        born, people = room_for(64, dimensions)
        sizes, ages, places = np.empty(_BUFFER, dtype=np.int64), np.empty(_BUFFER), np.empty((_BUFFER, dimensions))
        registers, first, limit, watched = program.registers.copy(), 0, _WORK_BETWEEN_RETURNS, (0, 0)
        while not simulator.cancelled[0]:
            rates = *envelope.tables, program.code, program.entries, registers
            buffers = sizes, ages, places
            arguments: tuple[Any, ...] = born, people, *model, *rates, *buffers, limit, simulator.cancelled
            status = events.simulate(random, saved, self._moment, *arguments)
            alive, recorded = int(saved[events.ALIVE]), saved[events.AGES]
            if status in (events.FINISHED, events.BUFFER_FULL):
                twin = ages[:recorded] < 0 if population.has_twins else np.broadcast_to(False, recorded)
                found = np.abs(ages[:recorded], out=ages[:recorded]) if population.has_twins else ages[:recorded]
                counted = sizes[: saved[events.SNAPSHOTS]]
                yield Censuses(first, counted, found, twin, places[:recorded], simulator.cancelled)
                if status == events.FINISHED:
                    return
                first += int(saved[events.SNAPSHOTS])
                saved[[events.SNAPSHOTS, events.AGES]] = 0
                if len(ages) < alive:
                    ages, places = np.empty(2 * alive), np.empty((2 * alive, dimensions))
            elif status == events.NEEDS_BAND:
                envelope.cover(int(saved[events.BAND]))
            elif status == events.NEEDS_ROOM:
                born, people = self._enlarged(born, people, alive)
            elif status == events.PAUSED:
                limit = self.work + _WORK_BETWEEN_RETURNS
                if watched[0] != saved[events.REPLICATE]:
                    watched = int(saved[events.REPLICATE]), self.work
                if self.work - watched[1] > simulator.most_work:
                    raise Refusal(
                        "one simulated population takes too many events: it was stopped at t = "
                        f"{self._moment[0]:.4g} of {self.case.end:g}. Check the rates' units, or lower time.end."
                    )
            else:
                raise self._fault(status, registers)

    def _enlarged(self, born: Floats, people: Floats, alive: int) -> tuple[Floats, Floats]:
        most = self.simulator.most_alive
        if alive > most:
            raise Refusal(
                f"the population explodes: a simulated one passed {most:,} individuals at t = {self._moment[0]:.4g} "
                f"of {self.case.end:g}. Lower time.end, or add crowding to the rates."
            )
        spare = self.case.population.largest_litter + 3
        larger = room_for(min(most, 2 * alive) + spare, len(self.case.cell_edges))
        larger[0][: len(born)], larger[1][: len(born)] = born, people
        return larger

    def _fault(self, status: int, registers: Floats) -> Exception:
        index, point = int(self._saved[events.FAULT]), dict(zip(VARIABLES, registers.tolist(), strict=False))
        rate, value = self.case.population.rates[index], float(registers[self.simulator.program.entries[index, 2]])
        if status == events.BAD_RATE:
            return rate.invalid(rate.at(point) if rate.function and math.isnan(value) else value, point)
        return BoundBroken.near(rate, point)
