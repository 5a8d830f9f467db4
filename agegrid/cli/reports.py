"""What the commands print. It is plain text, so that a user's title stays as it was typed."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from agegrid.case.case import Case
from agegrid.results.variables import result_bytes
from agegrid.solvers.base import in_bytes, in_time

if TYPE_CHECKING:
    from agegrid.solving.check import Report

_SUMMARIES = ("growth_rate", "net_reproduction", "generation_time", "life_expectancy", "ultimate_extinction")
_LARGE_RESULT = 2e8  # bytes
_MOST_TIMES = 6


def table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    widths = [max(len(row[column]) for row in (header, *rows)) for column in range(len(header))]
    return "\n".join("  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in (header, *rows))


def _with_error(result: xr.Dataset, name: str, index: int) -> str:
    """With about as many digits as its error justifies."""
    value = float(result[name][index])
    errors = [float(result[name + suffix][index]) for suffix in ("_error", "_stderr") if name + suffix in result]
    if not errors or not errors[0] > 1e-12 * abs(value) or value == 0:
        return f"{value:.8g}"
    return f"{value:.{min(10, max(2, 1 + math.ceil(math.log10(abs(value) / errors[0]))))}g} ± {errors[0]:.1g}"


def _note(note: str) -> str:
    return note if note.startswith("Warning: ") else f"Note: {note}"


def _tables(case: Case) -> list[str]:
    return [
        f"Table {name} ({read.kind}): {case.shelf.origin(name)}\n  {read.summary}" for name, read in case.tables.items()
    ]


def _cells(counts: object) -> str:
    return " × ".join(map(str, np.ravel(np.asarray(counts))))


def size_notes(case: Case) -> list[str]:
    """A warning, before the run, of a large result."""
    if (size := result_bytes(case, 0) * (2 if case.tolerance else 1)) < _LARGE_RESULT:
        return []
    keys = ["fewer output times", "a wider output.age_step"] + ["fewer grid.cells"] * bool(case.population.habitat)
    keys += ["no output.pairs"] * case.settings.output.pairs
    return [f"The result will hold about {in_bytes(size)}, before compression. For less, ask for {' or '.join(keys)}."]


def _how(result: xr.Dataset) -> list[str]:
    about = result.attrs
    details = [f"{about['replicates']:,} replicates, seed {about['seed']}"] if about["method"] == "montecarlo" else []
    if "grid_steps" in about:
        details.append(f"{', '.join(map(str, np.atleast_1d(about['grid_steps'])))} steps")
    if "cells" in about:
        details.append(f"{_cells(about['cells'])} cells")
    phrases = {
        "order": "order {}",
        "age_of_maturity": "adults counted from age {:.4g}",
        "max_population": "sizes up to {:,}",
    }
    details += [phrase.format(about[key]) for key, phrase in phrases.items() if key in about]
    lines = [f"Method: {about['method']}" + (f" ({'; '.join(details)})" if details else "")]
    if "method_chosen_because" in about:
        lines.append("Chosen by auto: " + about["method_chosen_because"].replace("\n", "\n  "))
    if "estimated_error" in about:
        kind = "Three standard errors" if about["method"] == "montecarlo" else "Estimated error"
        lines.append(f"{kind}: {about['estimated_error']:.2g}, for a tolerance of {about['tolerance']:g}")
    elif about["method"] != "montecarlo":
        lines.append("No error estimate: grid.step asks for a single run.")
    return lines + [_note(note) for key in ("approximation", "notes") for note in about.get(key, "").splitlines()]


def result_summary(result: xr.Dataset, seconds: float) -> str:
    names = [name for name in ("mean", "variance", "extinction") if name in result]
    indices = np.unique(np.linspace(0, result.sizes["t"] - 1, _MOST_TIMES).round().astype(int))
    rows = [[f"{float(result['t'][i]):.6g}", *(_with_error(result, name, i) for name in names)] for i in indices]
    lines = [result.attrs["title"], *_how(result), "", table(["t", *names], rows), ""]
    if found := [
        f"{name} {float(result[name]):.6g}" for name in _SUMMARIES if name in result and np.isfinite(result[name])
    ]:
        lines += [", ".join(found), ""]
    return "\n".join([*lines, f"Solved in {in_time(seconds)}."])


def check_summary(case: Case, report: "Report") -> str:
    rows = []
    for name, cost in sorted(report.costs.items(), key=lambda item: item[1].seconds):
        remark = report.reasons.get(name, "an approximation" * (name == "meanfield" and case.population.interacts))
        rows.append(
            [
                name,
                f"{cost.states:,.0f}" if cost.states < 1e9 else f"{cost.states:.2g}",
                in_bytes(cost.memory),
                in_time(cost.seconds),
                remark,
            ]
        )
    largest, chosen = case.survey.reach.largest, ", chosen by auto" * (case.settings.solver.method == "auto")
    lines = [
        case.title,
        f"The case is sound: {len(case.times)} output times, and "
        + ("no bound on the size was found." if largest is None else f"the size never exceeds {largest:,}."),
        *_tables(case),
        *map(_note, (*case.notes, *size_notes(case))),
        f"Method: {report.method}{chosen}. It needs {report.cost}.",
        "",
        table(["method", "states", "memory", "rough time", ""], rows),
    ]
    refused = [
        reason if name in reason else f"{name}: {reason}"
        for name, reason in report.reasons.items()
        if name not in report.costs
    ]
    return "\n".join(lines + [""] * bool(refused) + refused)


def convergence_summary(study: xr.Dataset) -> str:
    def number(value: float, form: str) -> str:
        return format(value, form) if math.isfinite(value) else "-"

    header = [
        "steps",
        "step",
        *["cells"] * ("cells" in study),
        *(word for name in study["quantity_name"].values for word in (str(name), "order")),
        "extrapolated",
    ]
    rows = []
    for grid in (study.isel(grid=index) for index in range(study.sizes["grid"])):
        pairs = zip(grid["error"].values, grid["observed_order"].values, strict=True)
        cells = [cell for error, order in pairs for cell in (number(error, ".2e"), number(order, ".2f"))]
        rows.append(
            [
                str(int(grid["steps"])),
                f"{float(grid['step']):.4g}",
                *([_cells(grid["cells"].values)] if "cells" in study else []),
                *cells,
                number(float(grid["extrapolated_error"]), ".1e"),
            ]
        )
    lines = [
        study.attrs["title"],
        f"Errors of {study.attrs['method']} on each grid (relative, except in probability):",
        "",
        table(header, rows),
        "",
    ]
    if "cutoff" in study:
        rows = [
            [str(value), f"{change:.2e}"]
            for value, change in zip(study["cutoff"].values, study["cutoff_change"].values, strict=True)
        ]
        lines += [table([study.attrs["cutoff"], "change on going one further"], rows), ""]
    return "\n".join(lines)


def validation_summary(study: xr.Dataset) -> str:
    columns = (
        study[name].values for name in ("against", "compared", "values_compared", "difference", "worst", "passed")
    )
    rows = [
        [
            str(against),
            str(name),
            str(count),
            f"{difference:.1e}",
            f"{worst:.2g}",
            "ok" if passed else "FAILED",
        ]
        for against, name, count, difference, worst, passed in zip(*columns, strict=True)
    ]
    failed = int((study["passed"] == 0).sum())
    verdict = f"Failed: {failed} of {len(rows)} comparisons." if failed else f"Passed: all {len(rows)} comparisons."
    skipped = [f"Skipped {line}" for line in study.attrs.get("skipped", "").splitlines()]
    if "replicates" in study.attrs:
        skipped.insert(0, f"Simulation: {study.attrs['replicates']:,} replicates, seed {study.attrs['seed']}.")
    header = ["against", "variable", "values", "largest difference", "of allowed", ""]
    return "\n".join([study.attrs["title"], *_how(study), "", table(header, rows), "", *skipped, verdict])
