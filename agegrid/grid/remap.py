"""Move counts from cohorts to the result's age cells, conservatively and without going negative."""

import math

import numpy as np

from agegrid.arrays import Floats, Ints, gaps
from agegrid.compiled import leaf_kernel
from agegrid.grid.cohorts import Cohorts

_PARTS_IF_DRAWN = 6
_TOTAL, _CENTRE, _SQUARE, _LEVEL, _SLOPE, _BEND = range(6)


class Remap:
    """The overlaps of one grid's cohorts with the age cells, after some steps."""

    def __init__(self, cohorts: Cohorts, steps: int, age_edges: Floats) -> None:
        time, self.cohorts_count = cohorts.times[steps], cohorts.count_after(steps)
        self.age_edges, self.widths = age_edges, gaps(age_edges)
        self._exact = self._exact_cell = np.arange(cohorts.spread_count, cohorts.founder_count)
        if len(self._exact):
            self._exact_cell = age_edges[1:-1].searchsorted((time - cohorts.latest[self._exact]) * (1 + 1e-12), "right")
        spans = range(cohorts.spread_count), range(cohorts.founder_count, self.cohorts_count)
        self._spans = [_Span(cohorts, span, time, age_edges) for span in spans if span]

    def densities(self, counts: Floats) -> Floats:
        """Counts per cohort, along the last axis, as densities per age cell."""
        rows = np.ascontiguousarray(counts, dtype=float).reshape(math.prod(counts.shape[:-1]), counts.shape[-1])
        moved = np.zeros((len(rows), len(self.widths)))
        if len(self._exact):
            np.add.at(moved.T, self._exact_cell, rows.T[self._exact])
        for span in self._spans:
            span.spread(rows, rows, span.cell, moved)
        moved /= self.widths
        return moved.reshape(*counts.shape[:-1], len(self.widths))

    def joint_density(self, counts: Floats) -> Floats:
        """Counts per tuple of cohorts as a density per tuple of cells. Every axis is moved alike."""
        axes = range(counts.ndim)
        profile = sum(counts.sum(axis=tuple(other for other in axes if other != axis)) for axis in axes)
        matrix = self.matrix(np.asarray(profile))
        for _ in axes:
            counts = np.tensordot(counts, matrix, axes=(0, 0))
        return counts

    def matrix(self, profile: Floats) -> Floats:
        """[cohort, age cell]: `densities` as a linear map, for counts that are shaped like this profile."""
        matrix, shape = np.zeros((self.cohorts_count, len(self.widths))), np.array(profile, dtype=float, ndmin=2)
        matrix[self._exact, self._exact_cell] = 1.0
        for span in self._spans:
            span.spread(shape, np.ones_like(shape), span.cohort * len(self.widths) + span.cell, matrix.reshape(1, -1))
        return np.asarray(matrix / self.widths)


class _Span:
    """Neighbouring cohorts with width, across which the density is smooth but for a few jumps."""

    def __init__(self, cohorts: Cohorts, span: range, time: float, age_edges: Floats) -> None:
        self._drawn, self._youngest, oldest = span.start < cohorts.spread_count, span[-1], cohorts.population.max_age
        edges = (
            time - np.concatenate((cohorts.earliest[span.start :][:1], cohorts.latest[span.start : span.stop]))[::-1]
        )
        slack = 1e-9 * gaps(edges).min()
        if edges[-1] >= oldest - slack:
            edges = edges[: max(1, int(edges[:-1].searchsorted(oldest - slack))) + 1]
            edges[-1] = min(edges[-1], oldest) if edges[0] < oldest - slack else edges[-1]
        parts = 1 if not (self._drawn and time) else 2 if cohorts.on_lattice[span[len(span) // 2]] else _PARTS_IF_DRAWN
        most = parts * len(edges) + len(age_edges)
        cuts, cell, self._firsts = np.empty(most), np.empty(most, np.int64), np.empty(len(edges), np.int64)
        pieces = _cut(edges, parts, age_edges, slack, cuts, cell, self._firsts)
        self._cuts, self.cell = cuts[: pieces + 1], cell[:pieces]
        # Drawn founders are spread as they were drawn, times a smooth chance of still being there.
        drawn = cohorts.spread if self._drawn else None
        self._base = np.maximum(gaps(drawn.cdf(self._cuts - time)), 0.0) + 1e-200 if drawn else gaps(self._cuts)

    @property
    def cohort(self) -> Ints:
        """Of each piece."""
        return self._youngest - np.repeat(np.arange(len(self._firsts) - 1), np.diff(self._firsts))

    def spread(self, shapes: Floats, counts: Floats, places: Ints, out: Floats) -> None:
        """Add each piece's part of its cohort's count to its place, row by row."""
        work = np.empty((6, len(self._firsts))), np.empty(len(self.cell))
        _spread(shapes, counts, self._youngest, self._firsts, self._cuts, self._base, self._drawn, places, *work, out)


@leaf_kernel
def _cut(edges: Floats, parts: int, age_edges: Floats, slack: float, cuts: Floats, cell: Ints, firsts: Ints) -> int:
    """Cut cohorts into equal parts, and again at the cells' edges. Returns the number of pieces."""
    pieces, current, last = 0, 0, len(age_edges) - 2
    cuts[0] = edges[0]
    for cohort in range(len(edges) - 1):
        firsts[cohort] = pieces
        for part in range(1, parts + 1):
            end = edges[cohort + 1] - (edges[cohort + 1] - edges[cohort]) * (parts - part) / parts
            while cuts[pieces] < end or pieces == firsts[cohort]:
                while current < last and age_edges[current + 1] <= cuts[pieces] + slack:
                    current += 1
                inside = current < last and age_edges[current + 1] < end - slack
                cell[pieces], cuts[pieces + 1] = current, age_edges[current + 1] if inside else end
                pieces += 1
    firsts[len(edges) - 1] = pieces
    return pieces


@leaf_kernel
def _spread(
    shapes: Floats,
    counts: Floats,
    youngest: int,
    firsts: Ints,
    cuts: Floats,
    base: Floats,
    logarithmic: bool,
    places: Ints,
    table: Floats,
    weights: Floats,
    out: Floats,
) -> None:
    """Within a cohort the density is `base` times a parabola, or its exponential, from the smoothest stencil."""
    count = len(firsts) - 1
    for own in range(count):
        total, first, second, origin = 1e-300, 0.0, 0.0, cuts[firsts[own]]
        for piece in range(firsts[own], firsts[own + 1]):
            middle, width = (cuts[piece] + cuts[piece + 1]) / 2 - origin, cuts[piece + 1] - cuts[piece]
            total, first = total + base[piece], first + base[piece] * middle
            second += base[piece] * (middle * middle + width * width / 12)
        first /= total
        table[_TOTAL, own], table[_CENTRE, own], table[_SQUARE, own] = (
            total,
            origin + first,
            second / total - first * first,
        )
    for row in range(len(counts)):
        highest = 0.0
        for own in range(count):
            table[_LEVEL, own] = max(shapes[row, youngest - own], 0.0) / table[_TOTAL, own]
            highest = max(highest, table[_LEVEL, own])
        for own in range(count if logarithmic else 0):
            table[_LEVEL, own] = math.log(max(table[_LEVEL, own], 1e-30 * highest + 1e-300))
        table[_SLOPE, 0], table[_BEND, 0] = 0.0, 0.0
        for own in range(1, count):
            centre = table[_CENTRE, own]
            table[_SLOPE, own - 1] = (table[_LEVEL, own] - table[_LEVEL, own - 1]) / (centre - table[_CENTRE, own - 1])
            if own > 1:
                change = table[_SLOPE, own - 1] - table[_SLOPE, own - 2]
                table[_BEND, own - 2] = change / (centre - table[_CENTRE, own - 2])
        for own in range(count):
            if counts[row, youngest - own] == 0:
                continue
            stencil, centre = max(0, min(own - 1, count - 3)), table[_CENTRE, own]
            least = abs(table[_BEND, stencil])
            for shift in range(2):  # the centred stencil is the most accurate, so another must be much smoother
                other = max(0, min(own - 2 + 2 * shift, count - 3))
                if 4 * abs(table[_BEND, other]) < least:
                    stencil, least = other, 4 * abs(table[_BEND, other])
            bend, slope, total = table[_BEND, stencil], table[_SLOPE, stencil], 0.0
            if count > 2:
                slope += bend * (2 * centre - table[_CENTRE, stencil] - table[_CENTRE, stencil + 1])
            for piece in range(firsts[own], firsts[own + 1]):
                offset, width = (cuts[piece] + cuts[piece + 1]) / 2 - centre, cuts[piece + 1] - cuts[piece]
                rise = slope * offset + bend * (offset * offset + width * width / 12 - table[_SQUARE, own])
                if logarithmic:
                    shape = math.exp(min(30.0, max(-30.0, rise)))
                else:
                    shape = max(table[_LEVEL, own] + rise, 0.0) / (highest + 1e-300) + 1e-90
                weights[piece] = base[piece] * shape + 1e-300
                total += weights[piece]
            for piece in range(firsts[own], firsts[own + 1]):
                out[row, places[piece]] += counts[row, youngest - own] * (weights[piece] / total)
