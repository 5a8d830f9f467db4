"""Judge a result against simulation, or against another answer that has its own error."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import xarray as xr

from agegrid.arrays import Bools, Floats, aligned
from agegrid.results.positions import edges_of
from agegrid.results.variables import Fields, describe
from agegrid.studies.batches import SHARES, arrays, sums_of

# The chance that a right solver fails, over all its comparisons with simulation together.
FALSE_ALARM = 1e-3
# An `_error` is never below a third of the true error.
_ERROR_MARGIN = 3.0
# A mean over fewer independent events than this is too far from normal to be judged.
_FEWEST_EVENTS, _UNMISSABLE = 50.0, 2000.0
_FEWEST_IN_A_BATCH = 10.0
_AVERAGED = ("mean", "variance", "density", "marginal", "pair_density", "singlet_density", "doublet_density")


@dataclass(frozen=True)
class Comparison:
    against: str
    variable: str
    values: int  # how many were compared
    difference: float  # the largest
    worst: float  # the largest ratio of a difference to what is allowed

    @property
    def passed(self) -> bool:
        return self.worst <= 1


def _slack(fields: Fields, name: str) -> Floats:
    """How far a deterministic answer may be off: by its largest error at each time."""
    values = fields[name]
    error = np.broadcast_to(fields.get(name + "_error", 4 * fields.get(name + "_stderr", np.zeros(1))), values.shape)
    slack = (_ERROR_MARGIN * error + 1e-11 * (1e-3 + abs(values))).reshape(len(values), -1).max(axis=1)
    return np.asarray(slack.reshape(-1, *[1] * (values.ndim - 1)))


def against_answer(name: str, ours: Fields, theirs: Fields) -> list[Comparison]:
    found, unjudged = [], ("lost", "extinction") if "probability" in theirs else ("lost",)
    for variable in ours:
        if variable in theirs and variable not in unjudged and not variable.endswith(("_error", "_stderr")):
            first, second = aligned((ours[variable], theirs[variable]))
            finite = np.isfinite(first) & np.isfinite(second)
            if variable == "birth_flux":
                finite[0] = False  # a rate at age 0 exactly may be a limit, or infinite
            difference = abs(np.where(finite, first, 0) - np.where(finite, second, 0))
            worst = (difference / (_slack(ours, variable) + _slack(theirs, variable))).max()
            found.append(
                Comparison(name, variable, int(finite.sum()), float(difference.max()), float(np.nan_to_num(worst)))
            )
    return found


def against_simulation(result: xr.Dataset, simulation: xr.Dataset, sums: Fields | None = None) -> list[Comparison]:
    """Each difference, less the solver's own error, as a normal score. Bonferroni's rule sets the limit.

    `sums` are those of the simulation's batches.
    """
    from scipy import special

    ours, theirs, replicates = arrays(result), arrays(simulation), int(simulation.attrs["replicates"])
    tests = [
        *_counted(ours, theirs, replicates, float(result.attrs.get("estimated_error", 0))),
        *_averaged(ours, simulation, replicates),
        *_summed(result, sums or {}),
    ]
    limit = -special.ndtri(FALSE_ALARM / (2 * max(1, sum(len(scores) for _, _, scores in tests))))
    return [
        Comparison("montecarlo", name, len(scores), difference, float(scores.max() / limit))
        for name, difference, scores in tests
        if len(scores)
    ]


def _counted(ours: Fields, theirs: Fields, replicates: int, error: float) -> Iterator[tuple[str, float, Floats]]:
    """Probabilities, by the exact binomial test."""
    from scipy import special

    for name, variable in (
        ("probability", "probability"),
        ("P(size <= n)", "probability"),
        ("twin_probability",) * 2,
    ):
        if variable not in ours or variable not in theirs:
            continue
        expected, seen = aligned((ours[variable], theirs[variable]))
        slack = _slack(ours, variable) + ours["lost"].reshape(-1, *[1] * (seen.ndim - 1))
        judged = (seen > 0) | (expected * replicates > 0.1)
        if name != variable:
            expected, seen, slack = (
                np.cumsum(expected, axis=1),
                np.cumsum(seen, axis=1),
                slack + _ERROR_MARGIN * error,
            )
        count = np.rint(seen * replicates).astype(np.int64)[judged]
        too_few = special.bdtr(count, replicates, np.clip(expected - slack, 0, 1)[judged])
        too_many = special.bdtrc(count - 1, replicates, np.clip(expected + slack, 0, 1)[judged])
        yield (
            name,
            float(abs(expected - seen).max()),
            -special.ndtri(np.minimum(too_few, too_many).clip(1e-300, 0.5)),
        )


def _averaged(ours: Fields, simulation: xr.Dataset, replicates: int) -> Iterator[tuple[str, float, Floats]]:
    theirs = arrays(simulation)
    for name in (name for name in _AVERAGED if name in ours and name in theirs):
        expected, seen, spread = aligned((ours[name], theirs[name], theirs[name + "_stderr"]))
        cell = (str(simulation[name].dims[axis]) for axis in describe(name).cell_axes(seen))
        one_event = 1 / (replicates * math.prod(np.diff(edges_of(simulation, axis))[0] for axis in cell))
        # Counts are skewed, so take the spread that goes with the larger of the two means.
        spread = np.sqrt(spread**2 * np.clip(expected / np.maximum(seen, 1e-300), 1, 4) + (3 * one_event) ** 2)
        judged = (seen > np.sqrt(_FEWEST_EVENTS) * spread) | ((seen == 0) & (expected > _UNMISSABLE * one_event))
        if name == "variance":  # a rare large population carries it, and a sample that lacks one looks precise
            judged &= seen > 25 * spread
        scores = np.maximum(abs(expected - seen) - _slack(ours, name), 0) / spread
        yield name, float(abs(expected - seen).max()), scores[judged]


def _summed(result: xr.Dataset, sums: Fields) -> Iterator[tuple[str, float, Floats]]:
    """Sums over cells, by Student's test on the batches."""
    from scipy import special

    ours, errors = sums_of(result), sums_of(result, "_error")
    for name in (name for name in ours if name in sums):
        expected, slack, *each = aligned((ours[name], errors.get(name, 0 * ours[name]), *sums[name]))
        batches, slack = np.array(each), _ERROR_MARGIN * slack + 1e-9 * expected
        seen, judged = batches.mean(axis=0), _well_measured(batches)
        if name in SHARES:
            # The part less its expected share of the whole, which is free of the noise in the population's size.
            share = expected / np.maximum(expected[..., -1:], 1e-300)
            judged &= _well_measured(batches[..., -1:] - batches)
            slack = (1 - share) * slack + share * (slack[..., -1:] - slack)
            difference = abs(seen / np.maximum(seen[..., -1:], 1e-300) - share).max(where=judged, initial=0)
            excess, skew = batches - share * batches[..., -1:], np.ones(())
        else:
            difference = abs(seen - expected).max()
            excess, skew = batches - expected, np.clip(expected / np.maximum(seen, 1e-300), 1, 4)
        spread = np.sqrt(skew) * _standard_error(excess) + 1e-9 * seen
        scores = np.maximum(abs(excess.mean(axis=0)) - slack, 0)[judged] / spread[judged]
        yield name, float(difference), -special.ndtri(special.stdtr(len(batches) - 1, -scores).clip(1e-300))


def _standard_error(batches: Floats) -> Floats:
    return np.asarray(batches.std(axis=0, ddof=1) / np.sqrt(len(batches)))


def _well_measured(batches: Floats) -> Bools:
    """Student's test needs each batch, and not just their mean, to be near normal."""
    return np.asarray(batches.mean(axis=0) > np.sqrt(_FEWEST_IN_A_BATCH * len(batches)) * _standard_error(batches))
