"""From a case to its result."""

from typing import TYPE_CHECKING, Any

from agegrid.case.case import DEFAULT_TOLERANCE, Case, Keys
from agegrid.demography.life import why_no_summaries
from agegrid.demography.summaries import summaries
from agegrid.errors import AccuracyWarning, Refusal
from agegrid.locks import warn
from agegrid.results.contents import Contents
from agegrid.results.dataset import build_contents
from agegrid.results.variables import MOST_VALUES, Fields
from agegrid.solvers.base import Progress, Solution, Workspace, workspace
from agegrid.solving.methods import alternatives, check_applies, method, run

if TYPE_CHECKING:
    import xarray as xr

    from agegrid.solving.cluster import Cluster

_ROUGH_DENSITY = 0.1
_PARTS_PER_THREAD = 8  # so that a slow or a lost worker costs little


def solve(
    case: Case, progress: Progress | None = None, *, workers: int | None = None, scheduler: Any = None
) -> "xr.Dataset":
    """Solve a case by its `solver.method`.

    Raises `CaseError` for an unsound model, and `Refusal` where the method cannot solve it. If the tolerance
    is out of reach, this returns the best result and warns with `AccuracyWarning`. `progress` is called with
    the name of the task in hand and the fraction of it that is done.

    `montecarlo` can run on Dask, with the same numbers: `workers` starts that many on this machine, and
    `scheduler` is the address of a running scheduler, or a `distributed.Client`.
    """
    result = solve_to_contents(case, progress, workers=workers, scheduler=scheduler).to_xarray()
    if "shortfall" in result.attrs:
        warn(result.attrs["shortfall"], AccuracyWarning)
    return result


def solve_quietly(case: Case, progress: Progress | None = None) -> "xr.Dataset":
    """`solve`, for callers that read the attribute `shortfall` themselves."""
    return solve_to_contents(case, progress).to_xarray()


def solve_to_contents(
    case: Case,
    progress: Progress | None = None,
    *,
    workers: int | None = None,
    scheduler: Any = None,
    share: Keys | None = None,
) -> Contents:
    """`share` has the `threads` and `memory` to use where the case sets none. The result does not record them."""
    limits = {f"solver.{key}": value for key, value in (share or {}).items() if not getattr(case.settings.solver, key)}
    cluster = None
    if workers is not None or scheduler is not None:
        from agegrid.solving.cluster import Cluster

        cluster = Cluster(workers, scheduler, progress)
    with case.blamed(), workspace(case.with_settings(limits) if limits else case, progress) as space:
        name, solution, attributes = _solution(case, space, cluster)
        fields, changes = solution.fields, dict[str, Any]()
        for suffix in ("", "_error", "_stderr"):
            if "probability" + suffix in fields:
                fields["extinction" + suffix] = fields["probability" + suffix][:, 0]
        if windows := case.settings.output.windows:
            from agegrid.results.windows import window_fields

            fields |= window_fields(fields, case.age_edges, windows, case.cell_edges)
        if case.settings.output.meanfield:
            mean_field = case.with_settings({"solver.method": "meanfield"})
            fields["meanfield_mean"] = _solution(mean_field, space)[1].fields["mean"]
        if not why_no_summaries(case.population):
            found = summaries(case)
            fields |= found if "density" in fields else {key: value for key, value in found.items() if not value.ndim}
        if solution.achieved is not None:
            tolerance = changes["solver.tolerance"] = case.tolerance or DEFAULT_TOLERANCE
            attributes |= {"tolerance": tolerance, "estimated_error": solution.achieved}
            if solution.shortfall:
                reached = (
                    f"The estimated error is {solution.achieved:.2g}, which misses the tolerance of {tolerance:g}."
                )
                attributes["shortfall"] = f"{reached} {solution.shortfall}"
        if cluster and case.settings.solver.method != "montecarlo":
            solution.notes.append("This was solved without Dask, which a run uses only with --method montecarlo.")
        if notes := [*case.notes, *solution.notes, *_unwritten(case, name, fields), *_rough(case, fields)]:
            attributes["notes"] = "\n".join(notes)
        changes = (changes if case.tolerance else {}) | {"solver.seed": solution.attributes.get("seed")}
        resolved = case.to_toml({key: value for key, value in changes.items() if value is not None})
        return build_contents(case, fields, {"method": name, "case": resolved} | attributes | solution.attributes)


def _solution(case: Case, space: Workspace, cluster: "Cluster | None" = None) -> tuple[str, Solution, dict[str, Any]]:
    name = case.settings.solver.method
    if name == "auto":
        from agegrid.solving.auto import Auto

        name, solution, why = Auto(case, space).solve()
        return name, solution, {"method_chosen_because": why}
    try:
        check_applies(case, name)
        if cluster and name == "montecarlo":
            return name, _simulate_on(cluster, case, space.progress), {}
        return name, run(method(name)(case, space), case.settings.solver.time_limit), {}
    except Refusal as refusal:
        raise Refusal(f"{refusal.args[0]} {alternatives(case, name)}") from None


def _simulate_on(cluster: "Cluster", case: Case, progress: Progress) -> Solution:
    from agegrid.solvers.montecarlo.ensemble import simulate_in_parts
    from agegrid.solving.cluster import stop_if_cancelled

    each = case.with_settings({"solver.threads": case.settings.solver.threads or 1})  # Dask shares out the cores
    with cluster:
        return simulate_in_parts(each, cluster.map, _PARTS_PER_THREAD * cluster.threads(), progress, stop_if_cancelled)


def _rough(case: Case, fields: Fields) -> list[str]:
    """The tolerance does not cover densities, and in space the cells that meet it may be too few to draw them."""
    names = [name for name in ("density", "pair_density") if case.cell_edges and name + "_error" in fields]
    shares = {name: fields[name + "_error"][-1].max() / max(fields[name][-1].max(), 1e-300) for name in names}
    return [
        f"{name} is rough: at the last time {name}_error reaches {share:.0%} of its peak. "
        "A smaller solver.tolerance, fewer grid.cells or --method montecarlo would do better."
        for name, share in shares.items()
        if share > _ROUGH_DENSITY
    ]


def _unwritten(case: Case, name: str, fields: Fields) -> list[str]:
    """Say what was asked for and is not there."""
    output, notes = case.settings.output, []
    asked = {
        "output.pairs": output.pairs and "pair_density",
        "output.charts": output.charts and f"f{output.charts[0]}",
        "output.twin_charts": output.twin_charts and "f{}_{}".format(*output.twin_charts[0]),
        "output.windows": output.windows and "window_mean",
        "output.paths": output.paths and "path_size",
    }
    if unmet := [key for key, variable in asked.items() if variable and variable not in fields]:
        notes.append(f"{name} writes nothing for {' or '.join(unmet)}.")
    if name in ("hierarchy", "closure", "montecarlo") and "marginal" not in fields:
        notes.append(
            f"marginal is left out, as it would have more than {MOST_VALUES:,} values. "
            "Fewer output times or a wider output.age_step bring it back."
        )
    if name == "master" and case.tolerance is None:
        notes.append(f"master has no grid, so it was solved to a tolerance of {DEFAULT_TOLERANCE:g}.")
    return notes
