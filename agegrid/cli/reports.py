"""What `check` and the studies print. It is plain text, so that a user's title stays as it was typed."""

import math
from typing import TYPE_CHECKING

import xarray as xr

from agegrid.case.case import Case
from agegrid.cli.summary import cell_counts, how_solved, noted, size_notes, table
from agegrid.solvers.base import in_bytes, in_time

if TYPE_CHECKING:
    from agegrid.solving.check import Report


def _tables(case: Case) -> list[str]:
    return [
        f"Table {name} ({read.kind}): {case.shelf.origin(name)}\n  {read.summary}" for name, read in case.tables.items()
    ]


def _habitat(case: Case) -> list[str]:
    if (habitat := case.population.habitat) is None:
        return []
    extent = " × ".join(f"[{low:g}, {high:g}]" for low, high in habitat.ranges)
    cells = " × ".join(str(len(edges) - 1) for edges in case.cell_edges)
    return [f"Space: {extent}, with {case.settings.space.boundary} edges. The result has {cells} cells."]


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
    outcome = "fall back on another method, or miss the tolerance" if chosen else "miss the tolerance"
    lines = [
        case.title,
        f"The case is sound: {len(case.times)} output times, and "
        + ("no bound on the size was found." if largest is None else f"the size never exceeds {largest:,}."),
        *_tables(case),
        *_habitat(case),
        *map(noted, (*case.notes, *size_notes(case))),
        f"Method: {report.method}{chosen}. It needs {report.cost}.",
        *[f"That is beyond solver.memory or solver.time_limit, so the run may {outcome}."] * (not report.within_limits),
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
                *([cell_counts(grid["cells"].values)] if "cells" in study else []),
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
    return "\n".join([study.attrs["title"], *how_solved(study.attrs), "", table(header, rows), "", *skipped, verdict])
