"""Solve every point of a sweep, here or on Dask, and keep each one as it finishes."""

import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from agegrid.case.case import Case
from agegrid.errors import AccuracyWarning, AgegridError
from agegrid.locks import warn
from agegrid.results.contents import Contents
from agegrid.results.files import check_writable, save_contents
from agegrid.solvers.base import Progress
from agegrid.solving.cluster import Cluster, stop_if_cancelled, worker_share
from agegrid.solving.solve import solve_to_contents
from agegrid.studies.sweeps.axes import read_axes
from agegrid.studies.sweeps.collection import Collection, Index, explained
from agegrid.studies.sweeps.store import file_for, kept

Place = tuple[Index, Path | None]


def sweep(
    case: Case,
    vary: Mapping[str, Iterable[Any]],
    progress: Progress | None = None,
    *,
    keep: str | os.PathLike[str] | None = None,
    workers: int | None = None,
    scheduler: Any = None,
) -> xr.Dataset:
    """Solve a case at every combination of the values in `vary`, such as `{"parameters.K": [3, 4, 5]}`.

    The result has a dimension for each key, here `parameters_K`. Finished points are written to the directory
    `keep`, and are not solved again while their case stays the same. `workers` starts that many Dask workers on this
    machine; `scheduler` is the address of a running scheduler, or a `distributed.Client`.

    A point that fails is NaN and is marked in `status`, with an `AccuracyWarning`. If all fail, this raises.
    """
    points, directory = Collection(case, read_axes(vary)), None if keep is None else Path(keep)
    if directory:
        check_writable(directory)
    reused = 0

    def report(*_: object) -> None:
        if progress:
            progress(f"{points.size:,} points", len(points) / points.size)

    def unsolved() -> Iterator[tuple[Place, Case]]:
        nonlocal reused
        for index in np.ndindex(points.shape):
            report()
            try:
                point = case.with_settings(points.changes(index))
            except AgegridError as error:
                points.errors[index] = error.with_traceback(None)
                continue
            if (result := kept(file := file_for(point, directory))) is not None and file:
                points.add(index, result, file.name)
                reused += 1
            else:
                yield (index, file), point

    with ExitStack() as stack:
        if workers is None and scheduler is None:
            outcomes = ((place, _solve_here(point, report)) for place, point in unsolved())
        else:
            cluster = stack.enter_context(Cluster(workers, scheduler, progress))
            outcomes = cluster.outcomes(_solve_on_worker, unsolved(), report)
        stack.callback(outcomes.close)
        for (index, file), outcome in outcomes:
            if isinstance(outcome, BaseException):
                points.errors[index] = outcome
            else:
                if file:
                    save_contents(outcome, file)
                points.add(index, outcome.to_xarray(), file.name if file else "")
    if not points.results:
        raise _all_failed(points)
    study = points.dataset().assign_attrs(points_reused=reused)
    if "shortfall" in study.attrs:
        warn(study.attrs["shortfall"], AccuracyWarning)
    return study


def _solve_here(case: Case, progress: Progress) -> Contents | Exception:
    try:
        return solve_to_contents(case, progress)
    except Exception as error:
        # A traceback would keep the solver's arrays alive for the rest of the sweep.
        error.__context__ = None
        return error.with_traceback(None)


def _solve_on_worker(case: Case) -> Contents:
    return solve_to_contents(case, stop_if_cancelled, share=worker_share())


def _all_failed(points: Collection) -> AgegridError:
    first = min(points.errors)
    cause = points.errors[first]
    kind = type(cause) if isinstance(cause, AgegridError) else AgegridError
    error = kind(f"every point failed. At {points.named(first)}: {explained(cause)}")
    error.source = points.case.source
    return error
