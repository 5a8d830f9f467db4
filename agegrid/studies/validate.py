"""Cross-validation: a solver against simulation, closed forms and the other methods."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from agegrid.case.case import Case
from agegrid.errors import Refusal
from agegrid.exact import closed_forms
from agegrid.results.positions import AGES, POSITIONS, integral, space_axes
from agegrid.results.variables import Fields
from agegrid.solvers.base import Progress
from agegrid.solving.methods import NAMES, method
from agegrid.solving.solve import solve_quietly
from agegrid.studies.batches import Simulation, arrays, simulate
from agegrid.studies.comparisons import FALSE_ALARM, Comparison, against_answer, against_simulation

_SECONDS_FOR_EACH_METHOD = 10.0
_KEPT = ("probability", "mean", "density")


def validate(case: Case, progress: Progress | None = None) -> xr.Dataset:
    """Compare a case's solution with everything independent that applies. See the attribute `passed`."""
    subject = case.with_settings({"solver.method": "auto"}) if case.settings.solver.method == "montecarlo" else case
    result, skipped = solve_quietly(subject, progress), list[str]()
    comparisons, simulation = list[Comparison](), None
    if result.attrs["method"] != "montecarlo":
        try:
            simulation = simulate(case, progress)
            comparisons += against_simulation(result, simulation.result, simulation.sums)
        except Refusal as refusal:
            skipped.append(f"montecarlo: {refusal.args[0]}")
    # Without an error estimate there is nothing to judge an exact answer by.
    if case.tolerance is None and result.attrs["method"] != "master":
        skipped.append("closed forms and other methods: with grid.step there is no error estimate to judge by.")
    else:
        for name, answer in _other_answers(case, result, skipped, progress):
            comparisons += against_answer(name, arrays(result), answer)
    if not comparisons:
        with case.blamed():
            raise Refusal(
                "\n".join([f"nothing independent of {result.attrs['method']} can solve this case.", *skipped])
            )
    return _report(result, simulation, comparisons, skipped)


def _other_answers(
    case: Case, result: xr.Dataset, skipped: list[str], progress: Progress | None
) -> Iterator[tuple[str, Fields]]:
    for form in closed_forms(case):
        yield (
            form.name,
            form.fields | {name + "_error": np.asarray(error) for name, error in form.errors.items()},
        )
    for name in NAMES:
        approximate = name == "meanfield" and case.population.interacts
        other = case.with_settings(
            {
                "solver.method": name,
                "solver.order": None,
                "grid.max_population": None,
                "solver.time_limit": _SECONDS_FOR_EACH_METHOD,
            }
        )
        if name in (result.attrs["method"], "montecarlo") or approximate or method(name).refusal(other):
            continue
        try:
            yield name, arrays(solve_quietly(other, progress))
        except Refusal:
            skipped.append(f"{name}: too large to finish in {_SECONDS_FOR_EACH_METHOD:g} s.")


def _kept(result: xr.Dataset, sums: Fields | None = None) -> xr.Dataset:
    """What the plots show. In space the density is kept by age, and by position at the last time."""
    names = [name + suffix for name in _KEPT for suffix in ("", "_stderr") if name + suffix in result]
    bounds = [f"{axis}_bounds" for axis in ("age", *space_axes(result)) if "density" in result]
    kept = result[names + bounds]
    if not space_axes(result):
        return kept
    kept, density = kept.drop_vars("density_stderr", errors="ignore"), result["density"]
    by_age = {key: density.attrs[key] for key in ("long_name", "units")}
    by_position = {"long_name": "expected individuals per unit length or area, at the last time", "units": "1"}
    kept["density"] = integral(result, density, POSITIONS).assign_attrs(by_age)
    kept["position_density"] = integral(result, density.isel(t=-1, drop=True), AGES).assign_attrs(by_position)
    if sums:
        for name, batches in (
            ("density", sums["density by age"]),
            ("position_density", sums["density by position"][:, -1]),
        ):
            about = kept[name].attrs | {"long_name": f"standard error of {name}"}
            kept[f"{name}_stderr"] = kept[name].dims, batches.std(axis=0, ddof=1) / np.sqrt(len(batches)), about
    return kept


def _report(
    result: xr.Dataset, simulation: Simulation | None, comparisons: list[Comparison], skipped: list[str]
) -> xr.Dataset:
    report = _kept(result)
    shown = [name for name in (*_KEPT, "position_density") if name in report]
    if simulation is not None:
        theirs = _kept(simulation.result, simulation.sums)
        names = {name: f"simulated_{name}" for name in map(str, theirs) if name.removesuffix("_stderr") in shown}
        report = xr.merge([report, theirs[list(names)].rename(names)], join="outer", compat="override", fill_value=0.0)
        report.attrs |= {key: simulation.result.attrs[key] for key in ("seed", "replicates")}
    for variable in report.data_vars.values():
        variable.attrs.pop("ancillary_variables", None)
    columns = {
        "against": ([each.against for each in comparisons], "what the solver was compared with"),
        "compared": ([each.variable for each in comparisons], "variable compared"),
        "values_compared": ([each.values for each in comparisons], "number of values compared"),
        "difference": ([each.difference for each in comparisons], "largest difference"),
        "worst": ([each.worst for each in comparisons], "largest ratio of a difference to what is allowed"),
        "passed": ([int(each.passed) for each in comparisons], "1 if the comparison passed"),
    }
    for name, (values, meaning) in columns.items():
        text = name in ("against", "compared")
        report[name] = xr.Variable(
            "comparison",
            np.array(values, dtype=object if text else None),
            {"long_name": meaning} | ({} if text else {"units": "1"}),
        )
    passed = all(each.passed for each in comparisons)
    report.attrs |= {"study": "validation", "passed": int(passed), "false_alarm_rate": FALSE_ALARM}
    return report.assign_attrs({"skipped": "\n".join(skipped)} if skipped else {})
