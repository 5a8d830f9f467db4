"""Functions on a habitat as continuous piecewise polynomials of high degree: spectral elements.

The pieces end where a rate jumps or bends, so Galerkin's method converges faster than any power of the degree.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import ArrayLike

from agegrid.arrays import Floats, distinct, subdivide
from agegrid.case.case import Case
from agegrid.errors import Refusal
from agegrid.exact.brownian import lineage_cells
from agegrid.exact.quadrature import locate, rule
from agegrid.exact.traits import values
from agegrid.model.habitat import Boundary
from agegrid.model.rate import Rate

_MOST_FUNCTIONS = 320


@dataclass(frozen=True)
class _Axis:
    joints: Floats
    degree: int
    boundary: Boundary

    def basis(self, points: Floats, derivative: int = 0) -> Floats:
        """A hat at each joint and integrated Legendre polynomials on each piece, as [point, function]."""
        degree, (piece, place) = self.degree, locate(self.joints, points)
        series = np.eye(degree + 1, k=-1) - np.eye(degree + 1, k=1)
        series[:2, 0], series[:, -1] = (0.5, -0.5), np.append((0.5, 0.5), np.zeros(degree - 1))
        local = (
            legendre.legval(place, legendre.legder(series, derivative)) / np.diff(self.joints / 2)[piece] ** derivative
        )
        found = np.zeros((len(points), degree * (len(self.joints) - 1) + 1))
        found[np.arange(len(points)), degree * piece + np.arange(degree + 1)[:, None]] = local
        if self.boundary == "periodic":
            return np.column_stack((found[:, 0] + found[:, -1], found[:, 1:-1]))
        return found[:, 1:-1] if self.boundary == "absorbing" else found


def _kron(factors: list[Floats]) -> Floats:
    return factors[0] if len(factors) == 1 else np.asarray(np.kron(*factors), dtype=float)


class Elements:
    """An orthonormal basis. A density's coefficients c move by dc/dt = (D `spreading` + `carrying`) c."""

    def __init__(self, case: Case, degree: int, pieces: int) -> None:
        habitat = case.population.habitat
        assert habitat
        if case.survey.moving_breaks or any(len(along.rough) for along in case.survey.positions):
            raise Refusal("this form needs rates that are smooth in position, but for jumps at one x or one y.")
        self.case, self.habitat, axes = case, habitat, []
        for (low, high), along in zip(habitat.ranges, case.survey.positions, strict=True):
            joints = distinct(np.append(along.breaks, [low, high]), 1e-9 * (high - low))
            joints = subdivide(joints, np.ceil(pieces * np.diff(joints) / (high - low) - 1e-9).astype(int))
            axes.append(_Axis(joints, degree, habitat.boundary))
        if math.prod(degree * (len(axis.joints) - 1) for axis in axes) > _MOST_FUNCTIONS:
            raise Refusal("this form would take too long on a habitat with so many jumps.")
        places, weights, bases, slopes, cells, source = [], [], [], [], [], []
        for index, (axis, edges) in enumerate(zip(axes, case.cell_edges, strict=True)):
            _, nodes, weight = rule(edges[0], edges[-1], [axis.joints], 3 * degree // 2 + 1)
            rough = axis.basis(nodes)
            normal = np.linalg.inv(np.linalg.cholesky((rough.T * weight) @ rough)).T
            cell, inner, share = rule(edges[:-1], edges[1:], [axis.joints], degree)
            cells.append(np.add.reduceat(share[:, None] * axis.basis(inner), np.unique(cell, True)[1]) @ normal)
            places.append(nodes)
            weights.append(weight)
            bases.append(rough @ normal)
            slopes.append(axis.basis(nodes, 1) @ normal)
            if not isinstance(habitat.start, Rate):
                source.append(axis.basis(np.array([habitat.start[index]]))[0] @ normal)
        grids = np.meshgrid(*places, indexing="ij")
        self.places = {name: grid.ravel() for name, grid in zip(habitat.axes, grids, strict=True)}
        self.weights, self.basis, self._cells = _kron(weights), _kron(bases), cells
        self.size = self.basis.shape[1]
        self.spreading, self.carrying = np.zeros((2, self.size, self.size))
        for index, drift in enumerate(habitat.drift):
            before, after = ([np.eye(basis.shape[1]) for basis in part] for part in (bases[:index], bases[index + 1 :]))
            flux = slopes[index].T * weights[index]
            self.spreading -= _kron([*before, flux @ slopes[index], *after])
            self.carrying += drift * _kron([*before, flux @ bases[index], *after])
        self.one = self.project(np.ones(len(self.weights)))
        if isinstance(habitat.start, Rate):
            density = self.sample(habitat.start)
            self.start = self.project(density / (self.weights @ density))
        else:
            self.start = _kron(source)

    def sample(self, rate: Rate, **point: ArrayLike) -> Floats:
        """A rate at the nodes."""
        return values(rate, **self.places | point)

    def project(self, samples: Floats) -> Floats:
        return np.asarray((samples * self.weights) @ self.basis)

    def times(self, samples: Floats) -> Floats:
        """The matrix that multiplies by a function."""
        if not np.ptp(samples):
            return np.asarray(samples[0] * np.eye(self.size))
        return np.asarray((self.basis.T * (samples * self.weights)) @ self.basis)

    def in_cells(self, coefficients: Floats) -> Floats:
        """Integrals over the result's cells. The last axis becomes x, or x and y."""
        lead = coefficients.shape[:-1]
        found = coefficients.reshape(*lead, *(cells.shape[1] for cells in self._cells))
        for cells in self._cells:
            found = np.tensordot(found, cells, (len(lead), 1))
        return found

    def first_cells(self) -> Floats:
        """The chance that a founder starts in each cell. Polynomials show a point or a jump badly."""
        return np.asarray(lineage_cells(self.case, 0.0, 12, np.zeros(1))[0])
