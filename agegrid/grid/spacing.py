"""Choose the cells in space that go with a mesh, and foresee how the error will fall as both are refined."""

import math
from fractions import Fraction

import numpy as np

from agegrid.arrays import Floats
from agegrid.case.case import Case
from agegrid.errors import Refusal
from agegrid.grid.cells import released_at_a_spot
from agegrid.grid.release import widest_cell_at_release
from agegrid.grid.scales import resolving
from agegrid.model.rate import Rate

_POINTS, _SAMPLES, _SAMPLES_FOR_PATCHES = 1024, 24, 384
# A grid this many times coarser than the model asks for is not trusted to follow a series.
_STRETCH = 2.0
_MOST_FOR_RELEASE = 2000


def _affordable(cost_power: float, dimensions: int) -> tuple[int, int]:
    """The usual and the most cells along one axis of a method's coarsest grid."""
    if cost_power <= 2:
        return (16, 240) if dimensions == 1 else (8, 48)
    if cost_power < 2.5:
        return (8, 24) if dimensions == 1 else (4, 6)
    return (4, 10) if dimensions == 1 else (3, 4)


class Spacing:
    def __init__(self, case: Case, cost_power: float) -> None:
        habitat = case.population.habitat
        assert habitat is not None
        self.case, self.habitat = case, habitat
        self._usual, self._most = _affordable(cost_power, len(habitat.ranges))
        self._pairs = case.settings.output.pairs and 2 < cost_power < 2.5
        self._rates = [rate for rate in case.population.rates if rate.uses(*habitat.axes)]
        ages = case.population.oldest(case.end) * (np.arange(64) + 0.5) / 64
        diffusion = np.broadcast_to(habitat.diffusion.checked(False, a=ages), ages.shape)
        self._slowest, self._fastest = float(np.quantile(diffusion, 0.05)), float(diffusion.mean())
        self._spot, self._breaks = released_at_a_spot(case), [along.breaks for along in case.survey.positions]
        if self._spot and not self._rates:  # the spot's own edges need not be those of cells
            self._breaks = [np.empty(0) for _ in self._breaks]
        self._widest_at_release = widest_cell_at_release(case)
        self._windows = [self._window(self._rates, axis) for axis in range(len(habitat.ranges))]

    def _along(self, rate: Rate, axis: int, positions: Floats) -> Floats:
        """[position, sample]: a rate along one axis, at scattered values of all else."""
        count = _SAMPLES_FOR_PATCHES if rate.uses("x") and rate.uses("y") else _SAMPLES
        point = self.case.population.scattered(self.case.end, count) | {self.habitat.axes[axis]: positions[:, None]}
        return np.broadcast_to(rate.or_zero(**point), (len(positions), count))

    def _window(self, formulas: list[Rate], axis: int) -> float:
        """The length along one axis over which these vary; infinite if they do not."""
        (low, high), shortest, end = self.habitat.ranges[axis], math.inf, self.case.end
        for rate in (rate for rate in formulas if rate.uses(self.habitat.axes[axis])):
            values = self._along(rate, axis, low + (high - low) * (np.arange(_POINTS) + 0.5) / _POINTS)
            if rate is self.habitat.start:
                values = values / max(values.mean() * end, 1e-300)
            profiles = np.column_stack((values.min(axis=1), values.mean(axis=1), values.max(axis=1)))
            shortest = min(shortest, resolving(profiles, np.ones(_POINTS), end) / end * (high - low))
        return shortest

    @property
    def longest_step(self) -> float:
        """Splitting freezes positions for a step, so in one nobody should cross the lengths that rates vary over."""
        crossings = [
            self._fastest * 4 / window**2 + abs(drift) / window
            for window, drift in zip(self._windows, self.habitat.drift, strict=True)
        ]
        if self.habitat.absorbs:  # nor be much likelier lost than not
            lengths = self.habitat.lengths
            crossings.append(float((self._fastest * 8 / lengths**2 + np.abs(self.habitat.drift) / lengths).sum()))
        return 1 / max(*crossings, 1e-300)

    def _widest_cell(self, axis: int) -> float:
        """That still resolves the rates, the founders' density, the drift, and the layer along a lethal edge."""
        habitat = self.habitat
        start = self._window([habitat.start] if isinstance(habitat.start, Rate) and not self._spot else [], axis)
        widest = min(self._windows[axis], start) / 2
        if drift := abs(habitat.drift[axis]):
            widest = min(widest, 2 * self._slowest / drift)
        breaks = len(self._breaks[axis])
        if self._fastest and (habitat.absorbs or breaks):
            widest = min(widest, math.sqrt(2 * self._fastest * self.case.times[1]))
        return widest

    def coarse_cells(self, first: int) -> tuple[tuple[int, ...], bool]:
        """Cells along each axis, to be multiplied by `first` or more; and whether they should give a series."""
        counts, regular = [], True
        for axis, ((low, _), length) in enumerate(zip(self.habitat.ranges, self.habitat.lengths, strict=True)):
            needed, wanted = length / max(self._widest_cell(axis), 1e-9 * length), float(self._usual)
            if self._fastest and self._spot and self._most > 3 * self._usual:
                wanted = max(wanted, min(length / math.sqrt(2 * self._fastest * self.case.end), self._most / 2))
            count = math.ceil(min(max(needed, wanted), self._most) / first - 1e-6)
            count = max(count, self._cells_for_release(length, first))
            period = _period((self._breaks[axis] - low) / length)
            # A count far beyond the usual limit was forced by a point of release, so it is the limit instead.
            limit = count * first if count * first > 2 * self._most else self._most
            aligned = period * first <= 1.5 * limit
            # No spline follows the ridge in a pair density, so its cells are whole numbers of ours if they can be.
            nested = math.lcm(period, len(self.case.cell_edges[axis]) - 1)
            if self._pairs and nested * first <= 2.5 * self._most:
                period = nested
            counts.append(period * math.ceil(count / period) if aligned else count)
            regular &= aligned and needed <= _STRETCH * counts[-1] * first
        return tuple(counts), regular

    def _cells_for_release(self, length: float, first: int) -> int:
        """Unlike the others, this need is met whatever it costs, as no estimate of the error would show it unmet."""
        if self.case.settings.grid.step:
            return 0
        if (needed := length / self._widest_at_release) > _MOST_FOR_RELEASE:
            raise Refusal(
                "initial.position is so near a jump in the rates or a lethal edge, and the founders diffuse so little, "
                "that no grid can keep them on their side. Move it, or simulate."
            )
        return math.ceil(needed / first - 1e-6)

    @property
    def half_power(self) -> float | None:
        """The first power of the step in the error that is not whole.

        Splitting loses smoothness where a rate jumps or bends, as one does in its mirror image at a wall.
        """
        population, habitat = self.case.population, self.habitat
        if not self._fastest:
            return None
        powers = [
            power for rate in self._rates for axis in range(len(habitat.axes)) for power in self._faults(rate, axis)
        ]
        if habitat.absorbs:  # whoever starts at the very edge is lost at a rate that goes like t^(-1/2)
            at_edge = not population.immigration.is_zero or (population.interacts and not self._spot)
            powers.append(1.5 if at_edge else 2.5)
        if self._rates and habitat.boundary == "reflecting" and any(habitat.drift):
            powers.append(2.5)
        return min(powers, default=None)

    def _faults(self, rate: Rate, axis: int) -> list[float]:
        (low, high), breaks = self.habitat.ranges[axis], self.case.survey.positions[axis].breaks
        sides = [(x, -1, x, 1) for x in breaks]
        sides += (
            [(high, -1, low, 1)] if self.habitat.boundary == "periodic" else [(low, 1, low, 1), (high, -1, high, -1)]
        )
        found, reach = [], 1e-7 * (high - low) * np.array([1.0, 2.0])
        scale = self._along(rate, axis, np.linspace(low, high, 65)).max() + 1e-300
        for left, leftwards, right, rightwards in sides:
            values = self._along(rate, axis, np.append(left + leftwards * reach, right + rightwards * reach)) / scale
            if abs(values[0] - values[2]).max() > 1e-4:
                found.append(1.5)
            elif abs(values[1] - values[0] + values[3] - values[2]).max() > 1e-10:
                found.append(2.5)
        return found


def _period(shares: Floats) -> int:
    """The fewest equal cells that have an edge at each of these shares of the length. It is huge if none do."""
    fractions = [Fraction(share).limit_denominator(10_000) for share in shares]
    if any(abs(fraction - share) > 1e-8 for fraction, share in zip(fractions, shares, strict=True)):
        return 10**9
    return math.lcm(*(fraction.denominator for fraction in fractions))
