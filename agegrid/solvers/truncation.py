"""What the probability lost through a truncation would have added to each variable."""

import math

import numpy as np

from agegrid.arrays import Floats
from agegrid.case.case import Case
from agegrid.errors import bad_value
from agegrid.results.variables import Fields, describe

_STEPS = 24


def highest_size(case: Case) -> float:
    """The size that the population cannot pass, or is not followed beyond. It may be infinite."""
    given, fewest = case.settings.grid.max_population, case.population.founders.size_range[0]
    if given is not None and given < fewest:
        raise bad_value("grid.max_population", given, f"the population starts with {fewest}. Make it at least that.")
    return min(math.inf if limit is None else limit for limit in (given, case.survey.reach.largest))


def escaped_size(case: Case, fields: Fields, top: int) -> Floats:
    """A generous mean size, at each output time, of the populations that passed `top`.

    They may grow on for the rest of the run, as after passing an Allee threshold. So follow the mean-field
    growth from there, at the most fertile of the age profiles that the run had, in the best of places.
    """
    population, edges = case.population, case.age_edges
    ceiling, step = case.survey.reach.largest or 1e100, case.end / _STEPS
    if ceiling <= 2 * top:
        return np.full(len(case.times), float(max(ceiling, top)))
    density = fields.get("density", np.ones((1, 1)))
    profiles = density.reshape(*density.shape[:2], -1).sum(axis=2)
    places = population.positions((np.arange(16)[:, None] + 0.5) / 16)
    ages = (edges[1:] + edges[:-1])[: profiles.shape[1]] / 2
    profiles = profiles[:: 1 + len(profiles) // 20] + 1e-300
    profiles /= profiles.sum(axis=1, keepdims=True)
    sizes = [top + float(population.largest_litter)]
    for time in step * (np.arange(_STEPS) + 0.5):
        size = sizes[-1]
        point = {"a": ages, "a2": ages, "t": time, "n": size, "singlets": size / 2, "doublets": size / 4}
        birth, death, pair, arrival = (
            np.clip(np.nan_to_num(rate(**point, **places)), 0, 1e100) + np.zeros((1, len(ages)))
            for rate in population.rates
        )
        growth = (population.mean_litter - population.fission) * birth - death + pair * (size - 1) / 2 + arrival / size
        sizes.append(min(ceiling, size * np.exp(np.clip((growth @ profiles.T).max() * step, 0, 100))))
    return np.asarray(np.minimum(1.5 * np.interp(case.times, step * np.arange(_STEPS + 1), sizes), max(ceiling, top)))


def truncation_error(case: Case, fields: Fields, top: float) -> Fields:
    lost = abs(fields["lost"])
    if not (lost > 0).any():
        return {}
    size, errors = escaped_size(case, fields, int(min(top, fields["probability"].shape[1]))), {}
    for name, values in fields.items():
        variable = describe(name)
        error = lost * (2 * size if variable.degree == 2 else size) ** variable.degree
        if variable.age_axes:
            # The lost would be spread over the ages about as the rest are.
            flat = abs(values).reshape(len(lost), -1)
            error = error * (flat.max(axis=1) + 1e-300) / (flat.sum(axis=1) + 1e-300) / variable.cell_volume(case)
            error *= np.prod(np.arange(1.0, variable.age_axes + 1)) * (values.shape[1] if name == "marginal" else 1)
        elif name == "birth_flux":
            error = error * np.nan_to_num(values, posinf=0).max() / max(fields["mean"].max(), 1e-300)
        errors[name] = np.broadcast_to(error.reshape(-1, *[1] * (values.ndim - 1)), values.shape)
    return errors
