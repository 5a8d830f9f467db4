"""Carry the forms without space over to a habitat in which the rates ignore position.

With one D for all ages, the path from a founder to any descendant is a Brownian motion that is independent of
the births and deaths along it. So X(a, x, t) = X(a, t) p(x, t), where p is the density of that path.
"""

import math
from contextlib import suppress

import numpy as np

from agegrid.arrays import Floats
from agegrid.case.case import Case
from agegrid.errors import Refusal
from agegrid.exact.brownian import lineage_cells
from agegrid.exact.form import MOST_VALUES, ClosedForm, bounded, by_quadrature
from agegrid.exact.traits import constant, independent, vanishes

_WITH_POSITIONS = ("density", "marginal", "pair_density")


def without_space(case: Case) -> Case | None:
    """The same case, with the same age cells and no habitat. None if a rate uses the position."""
    if any(rate.uses("x", "y") for rate in case.population.rates):
        return None
    removed = dict.fromkeys(("space", "initial.position", "grid.cells"))
    return case.with_settings(removed | {"output.age_step": float(case.age_edges[1])})


def cell_area(case: Case) -> float:
    return math.prod(float(edges[1] - edges[0]) for edges in case.cell_edges)


def in_habitat(case: Case, forms: list[ClosedForm]) -> list[ClosedForm]:
    """What holds for the case, of the forms that hold for it `without_space`."""
    habitat, path = case.population.habitat, _path(case)
    assert habitat
    found = []
    for form in forms:
        kept = {} if habitat.absorbs else {k: v for k, v in form.fields.items() if k not in _WITH_POSITIONS}
        errors = {key: form.errors[key] for key in kept}
        # Those lost at an edge would change the others' rates.
        if path and (independent(case) or not habitat.absorbs):
            factors = {"mean": "inside", "birth_flux": "inside"} if habitat.absorbs else {}
            for key, factor in (factors | {"density": "density"}).items():
                if key in form.fields and form.fields[key][0].size * path.fields[factor].size <= MOST_VALUES:
                    kept[key], errors[key] = _product(form, key, path, factor)
        found.append(ClosedForm(form.name, kept, errors))
    return found


def _path(case: Case) -> ClosedForm | None:
    habitat = case.population.habitat
    assert habitat
    if (diffusion := constant(case, habitat.diffusion)) is None or not vanishes(case, case.population.immigration):
        return None
    with suppress(Refusal):
        cells = by_quadrature("path", lambda order: {"cells": lineage_cells(case, diffusion, order, case.times)})
        chances, error, area = cells.fields["cells"], cells.errors["cells"], cell_area(case)
        fields = {"density": chances / area, "inside": chances.reshape(len(chances), -1).sum(axis=1)}
        return bounded("path", fields, {"density": error / area, "inside": error * len(case.cell_edges[0])})
    return None


def _product(first: ClosedForm, key: str, second: ClosedForm, other: str) -> tuple[Floats, float]:
    """The outer product of two fields at each time, and its error."""
    left, right = first.fields[key], second.fields[other]
    product = np.array([np.multiply.outer(*pair) for pair in zip(left, right, strict=True)])
    return product, float(first.errors[key] * abs(right).max() + second.errors[other] * abs(left).max())
