"""The commands. Each imports what it needs when it runs, so that `--help` is quick."""

import sys
import time
import warnings
from pathlib import Path
from typing import Annotated

import typer

import agegrid
from agegrid.cli.session import directory_for, read_case, show_progress, write
from agegrid.cli.status import DONE, MISSED

app = typer.Typer(
    help="Whole probability distributions for stochastic, age-structured, interacting populations.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)

CasePath = Annotated[Path, typer.Argument(metavar="CASE", help="A case directory, its case.toml, or a result.nc.")]
Out = Annotated[Path | None, typer.Option("--out", metavar="DIR", help="Where to write. Default: CASE/output.")]
Method = Annotated[str | None, typer.Option("--method", metavar="M", help="Use this in place of solver.method.")]
Changes = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        metavar="section.key=value",
        help="Change one key; may be repeated. No value restores its default.",
    ),
]
NoPlots = Annotated[bool, typer.Option("--no-plots", help="Skip the plots.")]
Animate = Annotated[bool, typer.Option("--animate", help="Also write animation.gif, a frame for each output time.")]
Workers = Annotated[int | None, typer.Option(metavar="N", help="Start N Dask workers on this machine, and use them.")]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Use the workers of this Dask scheduler.")]


def _print_version(asked: bool) -> None:
    if asked:
        print(f"agegrid {agegrid.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    _: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    pass


@app.command()
def run(
    path: CasePath,
    out: Out = None,
    method: Method = None,
    changes: Changes = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    no_plots: NoPlots = False,
    animate: Animate = False,
) -> None:
    """Solve a case, and write result.nc and plots."""
    from agegrid.cli.summary import result_summary, size_notes
    from agegrid.solving.solve import solve_to_contents

    case, directory, started = read_case(path, method, changes), directory_for(path, out), time.perf_counter()
    for note in size_notes(case):
        print(f"Note: {note}", file=sys.stderr)
    with show_progress() as progress:
        result = solve_to_contents(case, progress, workers=workers, scheduler=scheduler)
    seconds = time.perf_counter() - started
    raise typer.Exit(write(result, directory / "result.nc", result_summary(result, seconds), not no_plots, animate))


@app.command()
def check(path: CasePath, method: Method = None, changes: Changes = None) -> None:
    """Check a case, and show what each method would take, without solving."""
    from agegrid.cli.reports import check_summary

    case = read_case(path, method, changes)
    with show_progress() as progress:
        report = agegrid.check(case, progress)
    print(check_summary(case, report))


@app.command()
def converge(
    path: CasePath,
    out: Out = None,
    method: Method = None,
    changes: Changes = None,
    grids: Annotated[int, typer.Option(min=3, max=12, help="The most grids to use.")] = 6,
    no_plots: NoPlots = False,
) -> None:
    """Refine the step, and the truncation or order; write errors and observed orders."""
    from agegrid.cli.reports import convergence_summary

    case, directory = read_case(path, method, changes), directory_for(path, out)
    with show_progress() as progress:
        study = agegrid.converge(case, grids, progress)
    raise typer.Exit(write(study, directory / "convergence.nc", convergence_summary(study), not no_plots))


@app.command()
def validate(
    path: CasePath, out: Out = None, method: Method = None, changes: Changes = None, no_plots: NoPlots = False
) -> None:
    """Compare the solver with simulation, closed forms and the other methods."""
    from agegrid.cli.reports import validation_summary

    case, directory = read_case(path, method, changes), directory_for(path, out)
    with show_progress() as progress:
        study = agegrid.validate(case, progress)
    status = write(study, directory / "validation.nc", validation_summary(study), not no_plots)
    raise typer.Exit(status or (DONE if study.attrs["passed"] else MISSED))


@app.command()
def sweep(
    path: CasePath,
    vary: Annotated[
        list[str],
        typer.Option(metavar="section.key=values", help="A key, with values as 3,4,5 or lo:hi:count; may be repeated."),
    ],
    out: Out = None,
    method: Method = None,
    changes: Changes = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    no_plots: NoPlots = False,
) -> None:
    """Solve a case at every combination of some keys' values; write sweep.nc and a plot."""
    from agegrid.cli.sweeps import parse_varied, sweep_summary

    varied, case = parse_varied(vary), read_case(path, method, changes)
    directory, started = directory_for(path, out), time.perf_counter()
    points = directory / "points"
    try:
        with show_progress() as progress, warnings.catch_warnings(action="ignore", category=agegrid.AccuracyWarning):
            study = agegrid.sweep(case, varied, progress, keep=points, workers=workers, scheduler=scheduler)
    except KeyboardInterrupt:
        print(f"Finished points are kept in {points}. The same command resumes the sweep.", file=sys.stderr)
        raise
    summary = sweep_summary(study, time.perf_counter() - started)
    raise typer.Exit(write(study, directory / "sweep.nc", summary, not no_plots))


@app.command()
def plot(
    path: Annotated[Path, typer.Argument(metavar="RESULT", help="A file that agegrid wrote, or its directory.")],
    out: Annotated[
        Path | None, typer.Option("--out", metavar="DIR", help="Where to write. Default: beside it.")
    ] = None,
    format: Annotated[str, typer.Option(help="png, pdf or svg.")] = "png",
    animate: Animate = False,
) -> None:
    """Draw a stored result or study again."""
    from agegrid.results.files import ANIMATION_FILE, find_result

    file = find_result(path)
    if animate:
        print(f"Wrote {agegrid.animate(file, (out or file.parent) / ANIMATION_FILE)}")
    for written in agegrid.plot(file, out or file.parent, format):
        print(f"Wrote {written}")


@app.command()
def new(
    directory: Annotated[Path, typer.Argument(metavar="DIR", help="The directory to start the case in.")],
    template: Annotated[
        str, typer.Option("--from", metavar="NAME", help="The shipped case to copy.")
    ] = "ageing_capacity",
) -> None:
    """Start a case from a shipped one."""
    from agegrid.case.shipped import shipped_cases

    print(f"Wrote {agegrid.new_case(directory, template)}. Edit it, then: agegrid run {directory}")
    print(f"Other cases for --from: {', '.join(name for name in shipped_cases() if name != template)}")
