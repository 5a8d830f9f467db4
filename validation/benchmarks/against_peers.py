"""Races against other packages, which are optional."""

import math
from collections.abc import Iterator
from importlib.metadata import version
from importlib.util import find_spec

import agegrid
from validation.benchmarks.accuracy import true_error
from validation.benchmarks.cases import LOGISTIC, MCKENDRICK, on_threads
from validation.benchmarks.table import Check, Row, speed_up, within
from validation.benchmarks.timing import Stopwatch

_FIRST_CELLS, _MOST_CELLS = 400, 50_000


def _skipped(work: str, package: str) -> Row:
    return Row(work, notes=f"skipped: {package} is not installed. It comes with the `bench` extra.")


def py_pde(watch: Stopwatch) -> Iterator[Row]:
    work = "mckendrick to 1e-6, against py-pde (one core)"
    if not find_spec("pde"):
        yield _skipped(work, "py-pde")
        return
    from validation.benchmarks.baselines.with_py_pde import compiled_mean

    end, tolerance = MCKENDRICK["time"]["end"], MCKENDRICK["solver"]["tolerance"]
    truth = agegrid.exact.volterra(agegrid.Case(**MCKENDRICK)).fields["mean"][-1]
    ours = watch.solve(on_threads(MCKENDRICK, 1))
    # py-pde is given the coarsest grid that is good enough, found with the truth and at no charge.
    cells = _FIRST_CELLS
    mean = compiled_mean(cells, end)
    while (error := abs(mean() / truth - 1)) > tolerance and cells < _MOST_CELLS:
        cells = min(_MOST_CELLS, math.ceil(1.03 * cells * math.sqrt(error / tolerance)))
        mean = compiled_mean(cells, end)
    accurate = within(abs(float(ours.value["mean"][-1]) / truth - 1), tolerance)
    for steps, solve in (("adaptive steps", compiled_mean(cells, end, adaptive=True)), ("the best fixed step", mean)):
        theirs, about = watch.best(solve), f"py-pde {version('py-pde')} on {cells:,} cells has error"
        check = accurate & within(abs(theirs.value / truth - 1), tolerance, about)
        yield speed_up(work.replace("py-pde", f"py-pde with {steps}"), theirs.seconds, ours.seconds, 50, check=check)


def birdepy(watch: Stopwatch) -> Iterator[Row]:
    work = "master on 200 sizes to 1e-8, against BirDePy"
    if not find_spec("birdepy"):
        yield _skipped(work, "BirDePy")
        return
    from validation.benchmarks.baselines.with_birdepy import size_distribution

    birth, death, capacity = (LOGISTIC["parameters"][name] for name in ("b", "d", "K"))
    founders, end = LOGISTIC["initial"]["count"], LOGISTIC["time"]["end"]
    ours = watch.solve(LOGISTIC)
    theirs = watch.best(lambda: size_distribution(birth, death, capacity, founders, end))
    check = within(true_error(ours.value, theirs.value[None]), LOGISTIC["solver"]["tolerance"], "gap")
    yield speed_up(work, theirs.seconds, ours.seconds, 1, check=check & Check(f"BirDePy {version('birdepy')}"))
