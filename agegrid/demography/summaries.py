"""Demographic summaries of a life whose rates depend on age alone, over the whole of that life.

With survival S(a) and fertility m(a), the growth rate r solves Euler and Lotka's equation

    integral of exp(-r a) S(a) m(a) da = 1.

In fission a life also ends when the parent divides.
"""

import math

import numpy as np

from agegrid.arrays import Floats
from agegrid.case.case import Case
from agegrid.demography.life import PARTIAL, Life, settle
from agegrid.results.variables import Fields


def summaries(case: Case) -> Fields:
    """Each summary that is defined, and NaN for the rest. An integral that diverges is infinite."""
    edges = case.age_edges
    settled = settle(case, edges)
    life, growth = settled.life, settled.growth

    def integral(factor: Floats | float, rate: float = 0.0) -> float:
        """Its logarithm. Rates that are unsound where anyone lives leave it undefined."""
        share, total = life.tail_share(factor, rate), life.log_integral(factor, rate)
        if (
            not life.sound.all()
            and life.log_integral(np.where(life.sound[:, None], 0.0, 1.0), rate) > life.log_integral(1.0, rate) - 20
        ):
            return math.nan
        return total if share < 1e-7 else math.inf if share > 0.3 else math.nan

    if not math.isnan(growth) and not abs(integral(life.fertility, growth)) < 1e-6:
        growth = math.nan
    births = integral(life.fertility)
    values = {
        "growth_rate": growth,
        "net_reproduction": math.exp(births),
        "generation_time": math.exp(integral(life.fertility * life.ages) - births)
        if math.isfinite(births)
        else math.nan,
        "life_expectancy": math.exp(integral(1.0)),
        "ultimate_extinction": math.nan if math.isnan(births) else _extinction(life),
    }
    fields = {name: np.asarray(value) for name, value in values.items()}
    stable, value = np.full((2, len(edges) - 1), np.nan)
    if not math.isnan(growth):
        cell = np.searchsorted(edges, life.edges[:-1], side="right") - 1
        if math.isfinite(total := integral(1.0, growth)):
            stable = np.bincount(cell, np.exp(life.log_terms(1.0, growth) - total).sum(axis=1), len(edges))[:-1]
        value = np.bincount(cell, (_reproductive_value(life, growth) * life.weights).sum(axis=1), len(edges))[:-1]
    return fields | {"stable_age": stable / np.diff(edges), "reproductive_value": value / np.diff(edges)}


def _reproductive_value(life: Life, growth: float) -> Floats:
    """v(a) = integral from a on of m(s) exp(-r (s - a)) S(s) / S(a), at the nodes."""
    loss = life.death + life.population.fission * life.birth + growth
    within, across = life.widths * (loss @ PARTIAL.T), (loss * life.weights).sum(axis=1)
    # Across a panel that nobody survives, the value is what is earned at once.
    steep, within = abs(across) > 8, np.clip(within, -20, 20)
    earned = life.fertility * np.exp(-within)
    gains = np.where(steep, life.fertility[:, 0] / np.maximum(loss[:, 0], 1e-300), (earned * life.weights).sum(axis=1))
    at_edges = [0.0]
    for gain, kept in zip(gains[::-1].tolist(), np.exp(-across.clip(-50, 700))[::-1].tolist(), strict=True):
        at_edges.append(min(1e300, gain + kept * at_edges[-1]))
    values = np.exp(within) * (np.array(at_edges[:0:-1])[:, None] - life.widths * (earned @ PARTIAL.T))
    return np.asarray(np.where(steep[:, None], life.fertility / np.maximum(loss, 1e-300), np.maximum(values, 0)))


def _extinction(life: Life) -> float:
    """The line survives if the newborn never dies, or has a litter of which some line survives."""
    population, (births, births_at_edges) = life.population, life.cumulative(life.birth)
    more_than, budding = np.cumsum(population.offspring[::-1])[::-1][1:], 1.0 - population.fission
    chances = life.birth * life.weights * np.exp(-life.hazard)
    immortal = 0.0 if life.ends or life.tail_share(1.0) < 0.3 else math.exp(-life.hazard_at_edges[-1])

    def surplus(survival: float) -> float:
        litter = survival * float(more_than @ (1 - survival) ** np.arange(len(more_than)))
        own = immortal * math.exp(-budding * litter * births_at_edges[-1])
        return (litter * float((chances * np.exp(-budding * litter * births)).sum()) + own) / survival - 1

    low, high = 0.0, 1.0
    for _ in range(34):
        low, high = ((low + high) / 2, high) if surplus((low + high) / 2) > -1e-11 else (low, (low + high) / 2)
    return 1.0 if low == 0 else 0.0 if high == 1 else 1 - (low + high) / 2
