"""Simulation in space, run in batches so that sums over many cells have standard errors too.

One fine cell holds too few events to judge a solver by. Relatives are near each other in age and position, so
the error of a sum does not follow from those of its cells. The scatter between independent batches gives it.
"""

import secrets
from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from agegrid.arrays import Floats, aligned
from agegrid.case.case import Case
from agegrid.results.dataset import build_dataset
from agegrid.results.positions import AGES, POSITIONS, integral, pairs_by_distance, space_axes
from agegrid.results.variables import Fields
from agegrid.solvers.base import Progress, workspace
from agegrid.solvers.montecarlo.solver import MonteCarlo
from agegrid.solving.solve import solve_quietly

_BATCHES, _SMALLEST_BATCH = 32, 20
# Running totals, whose last value is the whole. They are judged as shares of it.
SHARES = ("density below x", "density below y", "pairs within a distance")


@dataclass(frozen=True)
class Simulation:
    result: xr.Dataset
    sums: Fields = field(default_factory=dict)  # as [batch, time, ...]


def arrays(result: xr.Dataset) -> Fields:
    return {str(name): result[name].values for name in result.data_vars if "t" in result[name].dims}


def stacked(values: list[Floats]) -> Floats:
    """Arrays that may reach different sizes n, padded with zeros."""
    return np.array(aligned(values))


def sums_of(result: xr.Dataset, suffix: str = "") -> Fields:
    """Expected counts in sets of cells. No weight is negative, so with the suffix "_error" these bound their errors."""
    found = {}
    for name in ("density", "marginal", "pair_density"):
        if name + suffix not in result or not space_axes(result):
            continue
        by_position = integral(result, result[name + suffix], AGES)
        found[f"{name} by age"] = integral(result, result[name + suffix], POSITIONS).values
        found[f"{name} by position"] = by_position.values
        if name == "density":
            for axis in space_axes(result):
                along = integral(result, by_position, set(POSITIONS) - {axis})
                found[f"density below {axis}"] = along.values.cumsum(axis=-1)
        if name == "pair_density":
            found["pairs within a distance"] = pairs_by_distance(result, by_position.values)[1].cumsum(axis=-1)
    return found


def simulate(case: Case, progress: Progress | None = None) -> Simulation:
    """The case by Monte Carlo. In space, the replicates are rounded up to fill equal batches."""
    case, solver = case.with_settings({"solver.method": "montecarlo"}), case.settings.solver
    if not case.population.habitat or solver.replicates < _BATCHES * _SMALLEST_BATCH:
        return Simulation(solve_quietly(case, progress))
    seed, size = secrets.randbits(31) if solver.seed is None else solver.seed, -(-solver.replicates // _BATCHES)
    totals, sums, case = Fields(), [], case.with_settings({"output.paths": None, "solver.replicates": size})
    for index, own_seed in enumerate(np.random.SeedSequence(seed).generate_state(_BATCHES) // 2):
        with case.blamed(), workspace(case) as space:
            batch = build_dataset(case, MonteCarlo(case, space, int(own_seed)).solve().fields, {})
        sums.append(sums_of(batch))
        terms = {name: values**2 if name.endswith("_stderr") else values for name, values in arrays(batch).items()}
        # `marginal` is left out of a batch that reaches too many sizes.
        totals = {name: _added(totals[name], terms[name]) for name in totals if name in terms} if index else terms
        if progress:
            progress("simulating", (index + 1) / _BATCHES)
    pooled = {
        name: (np.sqrt(total) if name.endswith("_stderr") else total) / _BATCHES for name, total in totals.items()
    }
    result = build_dataset(case, pooled, {"method": "montecarlo", "seed": seed, "replicates": size * _BATCHES})
    return Simulation(result, {name: stacked([each[name] for each in sums]) for name in sums_of(result)})


def _added(first: Floats, second: Floats) -> Floats:
    return np.asarray(np.add(*aligned((first, second))))
