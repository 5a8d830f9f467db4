"""Move counts from cohorts to the result's age cells, conservatively and without going negative."""

import numpy as np

from agegrid.arrays import Floats, Ints, distinct, subdivide
from agegrid.grid.cohorts import Cohorts


class Remap:
    """The overlaps of one grid's cohorts with the age cells, after some steps."""

    def __init__(self, cohorts: Cohorts, steps: int, age_edges: Floats) -> None:
        time, self.cohorts_count = cohorts.times[steps], cohorts.count_after(steps)
        self.age_edges, self.widths = age_edges, np.diff(age_edges)
        exact = np.arange(cohorts.spread_count, cohorts.founder_count)
        self._exact = len(exact)
        self._spans = [
            _Span(cohorts, indices, time, age_edges)
            for indices in (
                np.arange(cohorts.spread_count),
                np.arange(cohorts.founder_count, self.cohorts_count),
            )
            if len(indices)
        ]
        ages = np.concatenate([(time - cohorts.latest[exact]) * (1 + 1e-12), *(span.middle for span in self._spans)])
        self._cohort = np.concatenate([exact, *(span.cohort for span in self._spans)])
        self._cell = np.clip(np.searchsorted(age_edges, ages, side="right") - 1, 0, len(self.widths) - 1)

    def _shares(self, counts: Floats) -> Floats:
        """What part of its cohort each overlap holds, for each row of counts."""
        whole = np.ones((len(counts), self._exact))
        return np.hstack([whole, *(span.shares(counts) for span in self._spans)])

    def densities(self, counts: Floats) -> Floats:
        """Counts per cohort, along the last axis, as densities per age cell."""
        rows, cells = counts.reshape(int(np.prod(counts.shape[:-1])), counts.shape[-1]), len(self.widths)
        target = (np.arange(len(rows))[:, None] * cells + self._cell).ravel()
        moved = np.bincount(target, (rows[:, self._cohort] * self._shares(rows)).ravel(), len(rows) * cells)
        return np.asarray(moved.reshape(*counts.shape[:-1], cells) / self.widths)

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
        matrix = np.zeros((self.cohorts_count, len(self.widths)))
        np.add.at(matrix, (self._cohort, self._cell), self._shares(np.atleast_2d(profile))[0])
        return np.asarray(matrix / self.widths)


class _Span:
    """Neighbouring cohorts with width, across which the density is smooth but for a few jumps."""

    def __init__(self, cohorts: Cohorts, indices: Ints, time: float, age_edges: Floats) -> None:
        self.indices = indices[::-1]  # youngest first
        self.drawn = indices[0] < cohorts.spread_count
        edges = time - np.append(cohorts.latest[self.indices], cohorts.earliest[indices[0]])
        slack = 1e-9 * np.diff(edges).min()
        living = max(1, int(np.searchsorted(edges[:-1], cohorts.population.max_age - slack)))
        edges = edges[: living + 1]
        if edges[0] < cohorts.population.max_age - slack:
            edges[-1] = min(edges[-1], cohorts.population.max_age)
        self.indices = self.indices[:living]
        inner = age_edges[(age_edges > edges[0]) & (age_edges < edges[-1] - slack)]
        cuts = distinct(np.append(subdivide(edges, 6) if self.drawn else edges, inner), slack)
        self.middle, self.width = (cuts[1:] + cuts[:-1]) / 2, np.diff(cuts)
        self.owner = np.clip(np.searchsorted(edges, self.middle) - 1, 0, living - 1)
        self.cohort, self.firsts = self.indices[self.owner], np.searchsorted(self.owner, np.arange(living))
        # Drawn founders are spread as they were drawn, times a smooth chance of still being there.
        self.base = cohorts.founder_shares(cuts[:-1] - time, cuts[1:] - time) + 1e-200 if self.drawn else self.width
        self.total = np.add.reduceat(self.base, self.firsts)
        self.centre = np.add.reduceat(self.base * self.middle, self.firsts) / self.total

    def shares(self, counts: Floats) -> Floats:
        level = np.maximum(counts[:, self.indices], 0.0) / self.total
        if self.drawn:
            level = np.log(np.maximum(level, 1e-30 * level.max(axis=1, keepdims=True) + 1e-300))
        rise = self._rise(level)
        shape = np.exp(np.clip(rise, -30, 30)) if self.drawn else np.maximum(level[:, self.owner] + rise, 0.0)
        weights = self.base * (shape / (shape.max(axis=1, keepdims=True) + 1e-300) + 1e-90)
        return np.asarray(weights / np.add.reduceat(weights, self.firsts, axis=1)[:, self.owner])

    def _rise(self, level: Floats) -> Floats:
        """A parabola in each cohort, less its central value, from the smoothest of three stencils."""
        count, centre, owner = len(self.centre), self.centre, self.owner
        offset = self.middle - centre[owner]
        if count == 1:
            return np.zeros((len(level), len(offset)))
        slopes = np.diff(level, axis=1) / np.diff(centre)
        if count == 2:
            return np.asarray(slopes * offset)
        bends = np.diff(slopes, axis=1) / (centre[2:] - centre[:-2])
        options = np.clip(np.arange(count) + np.array([[-1], [-2], [0]]), 0, count - 3)
        # The centred stencil is the most accurate, so another must be much smoother to win.
        best = np.argmin(abs(bends[:, options]) * np.array([[1.0], [4.0], [4.0]]), axis=1)
        first, rows = options[best, np.arange(count)], np.arange(len(level))[:, None]
        bend = bends[rows, first]
        slope = slopes[rows, first] + bend * (2 * centre - centre[first] - centre[first + 1])
        square = offset**2 + self.width**2 / 12
        square -= (np.add.reduceat(self.base * square, self.firsts) / self.total)[owner]
        return np.asarray(slope[:, owner] * offset + bend[:, owner] * square)
