"""Choose a case's grids: a coarse one that follows its jumps, and that one cut ever finer.

Extrapolation needs every grid to meet each jump in the same way. A jump at some age runs diagonally
through the cohorts, so the coarse grid repeats with a period that divides every such age.
"""

import math
from copy import copy
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property, lru_cache

import numpy as np

from agegrid.arrays import Floats, Ints, distinct, gaps, subdivide
from agegrid.case.case import Case
from agegrid.errors import bad_value
from agegrid.grid.cells import Cells
from agegrid.grid.cohorts import Cohorts
from agegrid.grid.scales import longest_step, typical_rate
from agegrid.grid.spacing import Spacing
from agegrid.model.founders import AgeDistribution

MOST_STEPS = 10_000_000
FOUNDER_TAIL = 1e-11
_FEW_JUMPS = 6


@dataclass(frozen=True)
class MeshStyle:
    """What a method can afford."""

    cells: int  # in the coarse grid, where nothing asks for more
    most_cells: int  # the most that following the jumps is worth
    usual_steps: int  # of its finest grid
    cost_power: float  # its cost grows as this power of the number of steps
    explicit: bool = False  # it needs steps shorter than the time between an individual's events
    always_apart: bool = False  # it needs a grid for each output time


@dataclass(frozen=True)
class _Leg:
    """One pass from time 0."""

    times: Floats
    founder_edges: Floats
    outputs: Ints
    aligned: bool


class Mesh:
    def __init__(self, case: Case, style: MeshStyle) -> None:
        self.case, self.style = case, style
        population = case.population
        jumps = np.append(case.survey.ages.breaks, population.max_age)
        self._jumps = jumps[jumps < population.oldest(case.end) * (1 - 1e-9)]
        if population.max_age <= population.oldest(case.end):
            self._jumps = np.append(self._jumps, population.max_age)
        self._recent: dict[int, list[Cohorts]] = {}
        self._gap = 1e-10 * case.end
        everything = np.arange(len(case.times))
        self.spacing = Spacing(case, style.cost_power) if population.habitat else None
        self._cells, self._space_regular = tuple[int, ...](), True
        if step := case.settings.grid.step:
            groups = [everything[:2], *everything[2:, None]] if style.always_apart else [everything]
            self._width, self._legs = step, [self._given_leg(step, outputs) for outputs in groups]
            self.first = 1
            if self.spacing:
                own = self.spacing.coarse_cells(1)[0] if style.cost_power > 2 and not case.settings.grid.cells else None
                # Methods whose cost soars take cells in proportion to the steps, and the rest those of the result.
                more = min(4.0, max(1.0, self.steps(1) / 6))
                self._cells = (
                    tuple(2 * round(more * c / 2) for c in own) if own else tuple(len(e) - 1 for e in case.cell_edges)
                )
            return
        # In space every refinement costs far more, so a costly method takes smaller ones.
        halved = self.spacing is not None and style.cost_power > 2
        self._width, self._lattice_founders = case.end / (-(-style.cells // 2) if halved else style.cells), False
        if (spread := population.founders.spread) and style.cost_power < 2.5:
            # Where cohorts are cheap, founders' cohorts as wide as the step give the cleanest series.
            width = min(self._width, spread.age_at(0.75) - spread.age_at(0.25))
            self._lattice_founders = case.end / width < 200 and _occupied(spread)[1] / width < 1000
            self._width = case.end / math.ceil(case.end / width - 1e-9) if self._lattice_founders else self._width
        self._legs = [self._leg(everything)]
        self.longest_step = longest_step(population, case.end, case.survey.reach.largest)
        if self.spacing:
            splitting = max(self.spacing.longest_step, case.end / (4 * style.cells if halved else 20 * style.cells))
            self.longest_step = min(self.longest_step, splitting, case.end / style.cells if halved else case.end)
        if style.explicit:
            self.longest_step = min(self.longest_step, max(1 / self.typical_rate, case.end / 2000))
        if len(everything) > 2 and (style.always_apart or len(self._legs[0].times) > style.cells + 2):
            # Many output times force a fine grid. A coarse pass to each of them can cost far less.
            apart = [self._leg(everything[[0, 1]])] + [self._leg(index[None]) for index in everything[2:]]
            if style.always_apart or self._effort(apart) < self._effort(self._legs):
                self._legs = apart
        if spread and self._lattice_founders:
            self._legs = [replace(leg, founder_edges=_on_lattice(leg, spread)) for leg in self._legs]
        self.first = self._first(self._legs)
        if self.spacing:
            self._cells, self._space_regular = self.spacing.coarse_cells(self.first)
            self._space_regular &= self.largest_step(self.first) <= 3 * self.spacing.longest_step

    @cached_property
    def regular(self) -> bool:
        """Whether the error should be a series in powers of the step."""
        return self.case.survey.smooth and self._space_regular and all(leg.aligned for leg in self._legs)

    @cached_property
    def typical_rate(self) -> float:
        return typical_rate(self.case)

    @property
    def has_few_jumps(self) -> bool:
        return len(self._jumps) <= _FEW_JUMPS

    @property
    def graded(self) -> bool:
        """Whether drawn founders' cohorts widen into the tails, where the rates tell their ages apart."""
        population = self.case.population
        graded = population.founders.spread and not (self._lattice_founders or self.case.settings.grid.step)
        return bool(graded) and population.uses("a")

    def after(self, refinement: int) -> int:
        """The next refinement. Close grids extrapolate well and cheaply, but magnify irregular errors."""
        ratio = 1.5 if not self.regular else 1.2 if self.style.cost_power > 2.5 else 1.33
        return max(refinement + 1, round(refinement * ratio))

    def ladder(self, count: int) -> list[int]:
        """The first refinements."""
        refinements = [self.first]
        while len(refinements) < count:
            refinements.append(self.after(refinements[-1]))
        return refinements

    def steps(self, refinement: int) -> int:
        return (len(self._legs[-1].times) - 1) * refinement

    @property
    def most_steps(self) -> int:
        """In any pass of the first refinement. One to an early time may be aligned where the last is not."""
        return (max(len(leg.times) for leg in self._legs) - 1) * self.first

    def largest_step(self, refinement: int) -> float:
        return max(float(gaps(leg.times).max()) for leg in self._legs) / refinement

    def cells(self, refinement: int) -> tuple[int, ...]:
        """Along each axis of space."""
        return tuple(count * refinement for count in self._cells)

    def grids(self, refinement: int) -> list[Cohorts]:
        """Grids with every coarse cell cut into `refinement` parts. Together they serve each output time."""
        if refinement not in self._recent:  # the costs of a few grids are asked for just before they are run
            kept = [] if self.spacing else list(self._recent.items())[-3:]  # cells in space are large
            self._recent = dict([*kept, (refinement, self._grids(refinement))])
        return self._recent[refinement]

    def _grids(self, refinement: int) -> list[Cohorts]:
        grids, cells = [], Cells(self.case, self.cells(refinement)) if self.spacing else None
        for leg in self._legs:
            places = np.searchsorted(leg.times, self.case.times[leg.outputs] - self._gap) * refinement
            reports = dict(zip(places.tolist(), leg.outputs.tolist(), strict=True))
            founder_edges = self._refine_founders(leg, refinement)
            grids.append(Cohorts(self.case.population, subdivide(leg.times, refinement), founder_edges, reports, cells))
        return grids

    def shortened(self, outputs: int) -> "Mesh":
        """The same grids, as far as they serve the first few output times."""
        mesh = copy(self)
        mesh._legs, mesh._recent = [], {}
        for leg in (leg for leg in self._legs if leg.outputs[0] < outputs):
            served = leg.outputs[leg.outputs < outputs]
            times = leg.times[leg.times <= self.case.times[served[-1]] + self._gap]
            mesh._legs.append(replace(leg, times=times, outputs=served))
        return mesh

    def _first(self, legs: list[_Leg]) -> int:
        return max(1, round(max(float(gaps(leg.times).max()) for leg in legs) / self.longest_step))

    def _effort(self, legs: list[_Leg]) -> float:
        usual, cells = self.style.usual_steps, np.array([len(leg.times) - 1.0 for leg in legs])
        finest = max(self._first(legs) + 3, usual / cells[-1])
        return float(((cells * finest / usual) ** min(self.style.cost_power, 30)).sum())

    def _events(self, outputs: Ints, ages: Floats) -> Floats:
        """Time 0, these output times, the rates' breaks in time, and when exact founders reach these ages."""
        times = self.case.times[outputs]
        crossings = (ages[np.isfinite(ages), None] - self.case.population.founders.exact_ages).ravel()
        others = distinct(np.append(self.case.survey.times.breaks, crossings), self._gap)
        return _joined(np.append(times, 0.0), others[(others > 0) & (others < times[-1])], self._gap)

    def _given_leg(self, step: float, outputs: Ints) -> _Leg:
        if self.case.end / step > MOST_STEPS:
            raise bad_value("grid.step", step, f"this makes more than {MOST_STEPS:,} steps. Make it larger.")
        times = _no_wider(self._events(outputs, np.array([self.case.population.max_age])), step)
        edges, ages = np.empty(0), self.case.population.founders.ages
        if isinstance(ages, AgeDistribution):
            low, high = _occupied(ages)
            bulk = min(high, ages.age_at(1 - 1e-6))
            # Cells of the step's width, except that a range of ages far longer than the run gets wider ones.
            width = step * math.ceil((bulk - low) / (20 * self.case.end))
            edges = _joined(
                np.array([low, high]), width * np.arange(math.ceil(low / width), bulk / width), 1e-9 * width
            )
        return _Leg(times, edges, outputs, aligned=False)

    def _leg(self, outputs: Ints) -> _Leg:
        ages, end = self.case.population.founders.ages, self.case.times[outputs[-1]]
        marks = np.array([*_occupied(ages), *ages.breaks]) if isinstance(ages, AgeDistribution) else np.empty(0)
        marks = distinct(marks[(marks >= marks[0]) & (marks <= marks[1])], self._gap) if len(marks) else marks
        events = self._events(outputs, self._jumps)
        plain = _no_wider(events, self._width)
        if not len(self._jumps):
            return _Leg(plain, marks, outputs, aligned=True)
        # Founders older than the last jump never meet one, so their cells need not follow the pattern.
        young = np.minimum(marks, self._jumps.max()) if len(marks) and marks[0] < self._jumps.max() else marks[:0]
        bare = _no_wider(self._events(outputs, np.array([self.case.population.max_age])), self._width)
        # A table's many small jumps are not worth a cell each to a method whose cost soars.
        most = max(self.style.most_cells, 1.5 * len(plain if self.has_few_jumps else bare))
        period = _common_divisor(self._jumps)
        if (end + young.max(initial=0)) / period <= 2 * most:
            phases = distinct(np.mod(np.append(events, -young) + self._gap, period), 4 * self._gap) - self._gap
            repeats = np.arange(-math.ceil(young.max(initial=0) / period), end / period + 2)
            pattern = _no_wider(np.append(period * repeats[:, None] + phases, period * (repeats[-1] + 1)), self._width)
            times = _joined(events, pattern[(pattern > 0) & (pattern < end)], 8 * self._gap)
            inner = -pattern[(-pattern > young.min(initial=np.inf)) & (-pattern < young.max(initial=0))]
            if len(times) - 1 <= most and len(inner) <= most:
                return _Leg(times, _joined(marks, np.append(inner, young), 8 * self._gap), outputs, aligned=True)
        return _Leg(bare if len(plain) > most else plain, marks, outputs, aligned=False)

    def _refine_founders(self, leg: _Leg, refinement: int) -> Floats:
        ages, edges = self.case.population.founders.ages, leg.founder_edges
        if not isinstance(ages, AgeDistribution) or self.case.settings.grid.step:
            return subdivide(edges, refinement) if len(edges) else edges
        if self._lattice_founders:
            return subdivide(edges, refinement)
        fine, measure = _grading(ages, tuple(edges))
        marks, cells = np.interp(edges, fine, measure), min(self.style.cells, 16)
        follows_pattern = edges[1:] <= self._jumps.max(initial=0) + self._gap
        follows_pattern &= all(leg.aligned for leg in self._legs)
        parts = np.where(follows_pattern, 1, np.ceil(gaps(marks) * cells - 1e-6).clip(1)).astype(int) * refinement
        graded = np.interp(subdivide(marks, parts), measure, fine)
        return np.where(np.append(np.repeat(follows_pattern, parts), True), subdivide(edges, parts), graded)


@lru_cache(maxsize=4)
def _grading(ages: AgeDistribution, edges: tuple[float, ...]) -> tuple[Floats, Floats]:
    """Ages, and the share of density^(1/4) below each. Equal shares are narrow where it matters and few in the tails.

    The table is fine, because its corners would be noise in the extrapolation.
    """
    quantiles = np.clip(ages.quantile(np.linspace(0, 1, 65)[1:-1]), edges[0], edges[-1])
    fine = subdivide(np.union1d(subdivide(np.array(edges), 64), quantiles), 64)
    weight = np.maximum(gaps(ages.cdf(fine)), 1e-30) ** 0.25 * gaps(fine) ** 0.75
    return fine, np.concatenate(([0.0], np.cumsum(weight))) / weight.sum()


def _occupied(ages: AgeDistribution) -> tuple[float, float]:
    """The range that holds all but a negligible tail, which keeps a sharp upper end exactly."""
    tail = ages.age_at(1 - FOUNDER_TAIL)
    return ages.low, ages.high if ages.high - tail < 0.02 * (ages.high - ages.low) else tail


def _on_lattice(leg: _Leg, ages: AgeDistribution) -> Floats:
    """The founders' edges, with more between them that are a step apart."""
    edges = leg.founder_edges
    width = max(float(gaps(leg.times).max()), edges[-1] / 4000)
    lattice = width * np.arange(math.ceil(edges[0] / width), edges[-1] / width)
    if ages.high > edges[-1] + width:  # a tail, which may as well end on the lattice
        edges = np.append(edges[:-1], width * math.ceil(edges[-1] / width))
    return _joined(edges, lattice, 1e-9 * width)


def _joined(kept: Floats, others: Floats, gap: float) -> Floats:
    """`kept` exactly, and those of `others` that do not repeat one of them."""
    kept, others = np.unique(kept), distinct(others, gap)
    if len(kept):
        others = others[np.searchsorted(kept, others - gap) == np.searchsorted(kept, others + gap)]
    return np.sort(np.append(kept, others))


def _no_wider(edges: Floats, width: float) -> Floats:
    return subdivide(edges, np.maximum(1, np.ceil(gaps(edges) / width - 1e-6)).astype(np.int64))


def _common_divisor(ages: Floats) -> float:
    """The largest length of which these are all whole multiples. It is tiny if there is none."""
    first = float(ages.min())
    ratios = [Fraction(age / first).limit_denominator(10_000) for age in ages]
    if any(abs(ratio * first / age - 1) > 1e-9 for ratio, age in zip(ratios, ages, strict=True)):
        return 1e-12 * first
    return first / min(10**12, math.lcm(*(ratio.denominator for ratio in ratios)))
