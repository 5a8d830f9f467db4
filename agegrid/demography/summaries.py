"""Demographic summaries of a life whose rates depend on age alone, over the whole of that life.

With survival S(a) and fertility m(a), the growth rate r solves Euler and Lotka's equation

    integral of exp(-r a) S(a) m(a) da = 1.

In fission a life also ends when the parent divides.
"""

import math
from collections.abc import Callable

import numpy as np

from agegrid.arrays import Floats, gaps
from agegrid.case.case import Case
from agegrid.demography.life import PARTIAL, Integral, Life, settle
from agegrid.results.variables import Fields

_LEAST_SHARE_LIVED = 2e-9
_LEAST_CHANCE = 2.0**-34


def summaries(case: Case) -> Fields:
    """Each summary that is defined, and NaN for the rest. An integral that diverges is infinite."""
    edges = case.age_edges
    settled = settle(case, edges)
    life, growth = settled.life, settled.growth

    def checked(integral: Integral, weight: Integral) -> float:
        """Its logarithm. Rates that are unsound where anyone lives leave it undefined."""
        if not life.sound.all() and weight.shares[~life.sound].sum() > _LEAST_SHARE_LIVED:
            return math.nan
        return integral.logarithm if integral.tail_share < 1e-7 else math.inf if integral.tail_share > 0.3 else math.nan

    # Where the birth rate underflows, a sum that diverges seems to end.
    vanishing = settled.renewing.shares[life.birth < 1e-250].sum() > _LEAST_SHARE_LIVED
    if vanishing or not abs(checked(settled.renewing, settled.stable)) < 1e-6:
        growth = math.nan
    births, ages, lived = (checked(each, life.lived) for each in (life.newborns, life.parents_ages, life.lived))
    values = {
        "growth_rate": growth,
        "net_reproduction": math.exp(births),
        "generation_time": math.exp(ages - births) if math.isfinite(births) else math.nan,
        "life_expectancy": math.exp(lived),
        "ultimate_extinction": math.nan if math.isnan(births) else _extinction(life),
    }
    fields = {name: np.asarray(value) for name, value in values.items()}
    stable, value = np.full((2, len(edges) - 1), np.nan)
    if not math.isnan(growth):
        cell = np.searchsorted(edges, life.edges[:-1], side="right") - 1
        if math.isfinite(checked(settled.stable, settled.stable)):
            stable = np.bincount(cell, settled.stable.shares.sum(axis=1), len(edges))[:-1]
        value = np.bincount(cell, (_reproductive_value(life, growth) * life.weights).sum(axis=1), len(edges))[:-1]
    return fields | {"stable_age": stable / gaps(edges), "reproductive_value": value / gaps(edges)}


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
    population, (births, births_at_edges) = life.population, life.births
    more_than, budding = np.cumsum(population.offspring[::-1])[-2::-1].tolist(), 1.0 - population.fission
    chances = life.birth * life.weights * np.exp(-life.hazard)
    chances, births = chances[chances > 1e-30], births[chances > 1e-30]
    immortal = 0.0 if life.ends or life.lived.tail_share < 0.3 else math.exp(-life.hazard_at_edges[-1])

    def surplus(survival: float) -> float:
        """It falls as the chance rises, and is positive below the answer."""
        litter = survival * sum(chance * (1 - survival) ** others for others, chance in enumerate(more_than))
        own = immortal * math.exp(-budding * litter * births_at_edges[-1])
        return (litter * float(np.vdot(chances, np.exp(-budding * litter * births))) + own) / survival - 1 + 1e-11

    return 1 - _root(surplus)


def _root(function: Callable[[float], float]) -> float:
    """Of a falling function of a chance, by Ridders' method. Importing SciPy's would take longer than most runs."""
    low, high = _LEAST_CHANCE, 1 - _LEAST_CHANCE
    if (at_low := function(low)) <= 0 or (at_high := function(high)) > 0:
        return float(at_low > 0)
    while high - low > _LEAST_CHANCE and at_high:
        at_middle = function(middle := (low + high) / 2)
        guess = middle + (middle - low) * at_middle / math.sqrt(at_middle**2 - at_low * at_high)
        if abs(at_guess := function(guess)) < 1e-14:
            return guess
        for point, value in ((middle, at_middle), (guess, at_guess)):
            low, at_low, high, at_high = (point, value, high, at_high) if value > 0 else (low, at_low, point, value)
    return high
