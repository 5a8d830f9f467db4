"""The pair density of branching Brownian motion on a ring or a torus, from founders placed uniformly.

Two relatives descend from a parent and its newborn of τ ago, and have since drifted apart with variance 4Dτ:

    X⁽²⁾ = (founders' pairs) X ⊗ X + β ∫₀ᵗ [X(a, t) A(a₂, τ) + A(a, τ) X(a₂, t)] K(x − x₂, 4Dτ)/L dτ

A(a, τ) is the density of one newborn's line after a time τ, and K is the heat kernel.
"""

import math

import numpy as np
from scipy import special

from agegrid.arrays import Floats
from agegrid.case.case import Case
from agegrid.exact.form import MOST_VALUES, ClosedForm, Fields, by_quadrature
from agegrid.exact.lives import Lives
from agegrid.exact.quadrature import cell_of, rule
from agegrid.exact.traits import constant, depends, independent, reaches_max_age, vanishes
from agegrid.exact.wandering_form import cell_area, without_space
from agegrid.model.rate import Rate


def _offset_chances(variance: Floats, edges: Floats) -> Floats:
    """The chance that a Gaussian step takes a point anywhere in one cell so many cells on, as [step, offset]."""
    cells, length = len(edges) - 1, edges[-1] - edges[0]
    # A wider step than this leaves the ring uniform to rounding.
    spread = np.sqrt(np.minimum(variance, 2.2 * length**2)).clip(1e-100)[:, None] * cells / length
    laps = math.ceil(9 * spread.max() / cells) + 1
    reach = abs(np.arange(-laps * cells - 1, laps * cells + 1))
    z = np.minimum(reach / spread, 40)
    beyond = spread * (np.exp(-(z**2) / 2) / math.sqrt(2 * math.pi) - z * special.ndtr(-z))
    chances = np.diff(beyond, 2) + (reach[1:-1] == 0)
    return np.asarray(chances.reshape(len(variance), -1, cells).sum(axis=1))


def _descendants(ages: Floats, span: Floats, birth: float, death: float) -> Floats:
    """Those born in this span to one individual's line and still alive, as [span, age cell]."""
    younger = -np.expm1(-birth * np.minimum(np.append(ages[:-1], np.inf), span[:, None]))
    return np.asarray(np.exp((birth - death) * span)[:, None] * np.diff(younger))


def _pairs(case: Case, plain: Case, birth: float, death: float, diffusion: float, order: int) -> Fields:
    ages, founders, lives = case.age_edges, case.population.founders, Lives(plain, order)
    each = lives.founder_cells() + _descendants(ages, case.times, birth, death)
    cells, rows = [len(edges) - 1 for edges in case.cell_edges], []
    for time, lines in zip(case.times, each.swapaxes(0, 1), strict=True):
        cuts = [ages, time * 2.0 ** -np.arange(40), np.linspace(0, time, 4 + int((birth + death) * time))]
        _, span, weight = rule(0, max(time, 1e-300), cuts, order)
        line = _descendants(ages, span, birth, death)
        line[np.arange(len(span)), cell_of(span, ages, False)] += np.exp(-death * span)
        apart = birth * weight
        for edges in case.cell_edges:
            apart = np.einsum("s...,sk->s...k", apart, _offset_chances(4 * diffusion * span, edges))
        everyone = lives.counts @ lines
        related = np.multiply.outer(everyone, np.tensordot(line, apart, (0, 0)))
        unrelated = np.outer(everyone, everyone) - (not founders.poisson) * (lines.T * lives.counts) @ lines
        pairs = related + related.swapaxes(0, 1) + np.multiply.outer(unrelated, np.full(cells, 1 / math.prod(cells)))
        for axis, count in enumerate(cells):
            pairs = np.take(pairs, np.subtract.outer(np.arange(count), np.arange(count)) % count, 2 + 2 * axis)
        rows.append(pairs / math.prod(cells))
    return {"pair_density": np.array(rows) / (ages[1] * cell_area(case)) ** 2}


def ring_form(case: Case) -> ClosedForm | None:
    population, habitat = case.population, case.population.habitat
    if not (habitat and habitat.boundary == "periodic" and case.settings.output.pairs and independent(case)):
        return None
    if not isinstance(habitat.start, Rate) or depends(habitat.start, "x", "y") or not (plain := without_space(case)):
        return None
    if population.fission or population.offspring != (0, 1) or reaches_max_age(case):
        return None
    birth, death, diffusion = (constant(case, rate) for rate in (population.birth, population.death, habitat.diffusion))
    if birth is None or death is None or diffusion is None or not vanishes(case, population.immigration):
        return None
    sites = math.prod(len(edges) - 1 for edges in (case.age_edges, *case.cell_edges))
    if len(case.times) * sites**2 > 4 * MOST_VALUES or (birth + death) * case.end > 300:
        return None
    return by_quadrature("branching on a ring", lambda order: _pairs(case, plain, birth, death, diffusion, order))
