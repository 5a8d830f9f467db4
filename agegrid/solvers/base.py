"""What every method provides, and what it is given to work with."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import psutil

from agegrid.arrays import Floats, aligned
from agegrid.blas import one_blas_thread
from agegrid.case.case import DEFAULT_TOLERANCE, Case
from agegrid.case.schema import size_in_bytes
from agegrid.grid.cohorts import Cohorts
from agegrid.grid.mesh import Mesh, MeshStyle
from agegrid.results.variables import Fields
from agegrid.team import Team, available_cores

# A smaller mean than this is judged absolutely, not relatively.
SMALLEST_MEAN = 1e-10
_MANY_STEPS = 60

# Is told what is being done, and what fraction of that is finished.
Progress = Callable[[str, float], None]


@dataclass(frozen=True)
class Workspace:
    team: Team
    memory: int  # bytes
    progress: Progress


@contextmanager
def workspace(case: Case, progress: Progress | None = None) -> Iterator[Workspace]:
    solver = case.settings.solver
    team, available = Team(solver.threads or available_cores()), _available_memory()
    memory = min(size_in_bytes(solver.memory), available) if solver.memory else available // 2
    try:
        with one_blas_thread():
            yield Workspace(team, memory, progress or (lambda _task, _fraction: None))
    finally:
        team.close()


def _available_memory() -> int:
    available = int(psutil.virtual_memory().available)
    with suppress(OSError, ValueError):  # a container or a batch job may have less than the machine
        available = min(available, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return available


@dataclass(frozen=True)
class Cost:
    states: float
    memory: float  # bytes, at the peak
    seconds: float  # on one ordinary two-core machine, so that choices do not depend on this one

    def __str__(self) -> str:
        if self.states > 1e299:
            return "more states than can be counted"
        return f"{self.states:.2g} states, {in_bytes(self.memory)} and about {in_time(self.seconds)}"

    def __add__(self, other: "Cost") -> "Cost":
        """One after the other."""
        return Cost(max(self.states, other.states), max(self.memory, other.memory), self.seconds + other.seconds)


NO_COST = Cost(0, 0, 0)


def rates_seconds(case: Case, grid: Cohorts, levels: float) -> float:
    """What a grid in space spends on rates that depend on position, and on its heat kernels."""
    if grid.cells is None:
        return 0.0
    population, off_lattice = case.population, grid.steps * int(np.count_nonzero(~grid.on_lattice))
    distinct, seconds = min(grid.cohort_steps, 2 * len(grid) + off_lattice), 0.0
    for rate in (rate for rate in population.rates if rate.uses(*grid.cells.nodes)):
        samples = 1.0 * math.prod(nodes.size for axis, nodes in grid.cells.nodes.items() if rate.uses(axis))
        samples *= (levels if rate.uses("n", "singlets", "doublets") else 1) * (6 if rate.uses("t") else 1)
        changing = population.uses("t") or population.interacts
        if rate.terms is None:
            seconds += 3e-7 * samples * (grid.cohort_steps if changing else distinct)
        else:
            seconds += 3e-8 * samples * (grid.steps if changing else 1)
    diffusion = grid.cells.habitat.diffusion.checked(False, a=np.linspace(0, population.oldest(case.end), 200))
    # Where it takes a few values, only the cohorts that pass from one to another have kernels of their own.
    values = len(np.unique(diffusion))
    kernels = distinct if values > 20 else min(distinct, 2 * values + 3 * (values - 1) * off_lattice**0.5)
    return seconds + kernels * sum(1e-4 + 1.5e-9 * count**3 for count in grid.cells.shape)


def in_bytes(amount: float) -> str:
    for unit, size in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6)):
        if amount >= size:
            return f"{amount / size:.3g} {unit}"
    return f"{math.ceil(amount / 1e3)} kB"


def in_time(seconds: float) -> str:
    for unit, length, least in (
        ("years", 3.156e7, 2),
        ("days", 86400, 2),
        ("hours", 3600, 2),
        ("min", 60, 3),
    ):
        if seconds >= least * length:
            return f"{seconds / length:.2g} {unit}" if seconds < 99 * length else f"{seconds / length:.3g} {unit}"
    return f"{seconds:.2g} s" if seconds < 99 else f"{seconds:.0f} s"


@dataclass
class Solution:
    fields: Fields
    attributes: dict[str, Any] = field(default_factory=dict)
    achieved: float | None = None  # the estimated error, measured as the tolerance is
    shortfall: str | None = None  # why the tolerance was missed, and what would help
    notes: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Cutoff:
    """What a truncation or a closure leaves out, which no finer grid would bring back.

    `error` may also have "cumulative", the error of P(size <= n).
    """

    error: Fields = field(default_factory=dict)
    correction: Fields = field(default_factory=dict)

    @classmethod
    def between(cls, rough: Fields, better: Fields) -> "Cutoff":
        with np.errstate(invalid="ignore"):  # an infinite birth flux has no gap
            gaps = {name: _added(better[name], -rough[name]) for name in rough if name in better}
        gaps = {name: gap if np.isfinite(gap).all() else np.nan_to_num(gap) for name, gap in gaps.items()}
        gaps.pop("lost", None)
        error = {name: abs(gap) for name, gap in gaps.items()}
        return cls(error | {"cumulative": abs(np.cumsum(gaps["probability"], axis=-1))}, gaps)

    def times(self, factor: float) -> "Cutoff":
        return Cutoff(self.scaled(factor).error, {name: factor * change for name, change in self.correction.items()})

    def scaled(self, factor: float) -> "Cutoff":
        """With the error scaled, and the correction as it is."""
        return Cutoff({name: factor * error for name, error in self.error.items()}, self.correction)

    def __add__(self, other: "Cutoff") -> "Cutoff":
        return Cutoff(_merged(self.error, other.error), _merged(self.correction, other.correction))

    def size(self, mean: Floats) -> float:
        """The error, measured as the tolerance is."""
        errors = [self.error.get(name, 0 * mean) for name in ("mean", "probability", "cumulative")]
        return float(max((errors[0] / np.maximum(mean, SMALLEST_MEAN)).max(), errors[1].max(), errors[2].max()))


def _merged(first: Fields, second: Fields) -> Fields:
    return first | second | {name: _added(first[name], second[name]) for name in first if name in second}


def _added(first: Floats, second: Floats) -> Floats:
    return np.asarray(np.add(*aligned((first, second))))


class Solver:
    name: ClassVar[str]
    knows_sizes: ClassVar[bool] = True  # it gives `probability`
    knows_ages: ClassVar[bool] = True  # it gives `density`
    needs_independence: ClassVar[bool] = False

    def __init__(self, case: Case, space: Workspace) -> None:
        self.case, self.space = case, space

    @classmethod
    def refusal(cls, case: Case) -> str | None:
        """Why this method cannot solve a case at any cost, if it cannot."""
        reason = case.population.interaction if cls.needs_independence else None
        return reason and f"it needs independent individuals, and {reason}"

    def quote(self) -> Cost:
        """What `solve` will take. A `GridSolver` has neither: the driver in `solving` does both for it."""
        raise NotImplementedError

    def solve(self) -> Solution:
        raise NotImplementedError


class GridSolver(Solver, ABC):
    """A method whose error is a series in its step, so that one driver can take it to a tolerance."""

    stops_early: ClassVar[bool] = False  # its last steps cost so much that it pays to leave them out
    mesh: Mesh
    _spent = 0.0

    @property
    def spent(self) -> float:
        """Seconds, as `cost` counts them, on all its runs so far."""
        return self._spent

    def charge(self, cost: Cost) -> None:
        self._spent += cost.seconds

    def choose_mesh(self, style: MeshStyle) -> None:
        """Jumps at awkward ages can take thousands of cells to follow. A mesh that ignores them may be far cheaper."""
        case, self.mesh = self.case, Mesh(self.case, style)
        if not case.tolerance or (steps := self.mesh.most_steps) <= _MANY_STEPS:
            return
        least = sum(map(self.cost, self.mesh.ladder(4)), NO_COST)
        # Unaligned grids converge as the square of the step, and meet a tolerance in about its inverse root of steps.
        wasteful = self.mesh.has_few_jumps and least.seconds > 1 and 4 * steps > case.tolerance**-0.5
        if wasteful or least.seconds > case.settings.solver.time_limit or least.memory > self.space.memory:
            plain = Mesh(case, replace(style, most_cells=style.cells))
            self.mesh = plain if 2 * plain.most_steps < steps else self.mesh

    @abstractmethod
    def cost(self, refinement: int) -> Cost:
        """What `run` will take."""

    @abstractmethod
    def run(self, refinement: int) -> Fields:
        """Solve on the mesh with each coarse cell cut into this many parts."""

    def shortened(self, outputs: int) -> "GridSolver":
        """One whose runs stop after the first few output times, for a method that `stops_early`."""
        raise NotImplementedError

    def first_look(self, affordable: Callable[[Cost], bool]) -> None:
        """Whatever `cost` needs to know. Raises Refusal if the case is plainly too large."""
        self.settle(self.case.tolerance or DEFAULT_TOLERANCE, affordable)

    def settle(self, tolerance: float, affordable: Callable[[Cost], bool]) -> None:
        """Choose the truncation or the order, from coarse runs."""

    def settling_cost(self) -> Cost:
        """What `settle` is likely to add to the grids' own cost."""
        return NO_COST

    def deepen(self) -> bool:
        """Raise the truncation or the order, if that is left to the solver and can help."""
        return False

    def cutoff(self, fields: Fields) -> Cutoff:
        return Cutoff()

    def cutoff_study(self, affordable: Callable[[Cost], bool]) -> tuple[str, dict[int, Fields]]:
        """The name of the cutoff, and coarse runs at its successive values. `settle` comes first."""
        return "", {}

    def cutoff_advice(self) -> str:
        """What the user can do when the cutoff limits the accuracy."""
        return ""

    def attributes(self) -> dict[str, Any]:
        return {}

    @cached_property
    def error_powers(self) -> tuple[float, ...]:
        """The powers of the step in the error."""
        power, half = self.case.survey.newborn_power or 1, self.mesh.spacing and self.mesh.spacing.half_power
        mixed = {round(i + j * power, 6) for i in range(9) for j in range(9) if i + j >= 2}
        return tuple(sorted(mixed | {half + i for i in range(7)} if half else mixed)[:7])
