"""What `run` prints. It is plain text, so that a user's title stays as it was typed."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from agegrid.case.case import Case
from agegrid.results.contents import Contents
from agegrid.results.variables import result_bytes
from agegrid.solvers.base import in_bytes, in_time

_SUMMARIES = ("growth_rate", "net_reproduction", "generation_time", "life_expectancy", "ultimate_extinction")
_MOST_TIMES = 6
_LARGE_RESULT = 200e6  # bytes


def table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    widths = [max(len(row[column]) for row in (header, *rows)) for column in range(len(header))]
    return "\n".join("  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in (header, *rows))


def with_error(value: float, error: float) -> str:
    """With about as many digits as its error justifies."""
    if math.isnan(value):
        return "-"
    if value == 0 or not 1e-12 * abs(value) < error < math.inf:
        return f"{value:.8g}"
    return f"{value:.{min(10, max(2, 1 + math.ceil(math.log10(abs(value) / error))))}g} ± {float(f'{error:.1g}'):g}"


def noted(note: str) -> str:
    return note if note.startswith("Warning: ") else f"Note: {note}"


def cell_counts(counts: object) -> str:
    return " × ".join(map(str, np.ravel(np.asarray(counts))))


def how_solved(about: Mapping[str, Any]) -> list[str]:
    details = [f"{about['replicates']:,} replicates, seed {about['seed']}"] if about["method"] == "montecarlo" else []
    if "grid_steps" in about:
        details.append(f"{', '.join(map(str, np.atleast_1d(about['grid_steps'])))} steps")
    if "cells" in about:
        details.append(f"{cell_counts(about['cells'])} cells")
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
    return lines + [noted(note) for key in ("approximation", "notes") for note in about.get(key, "").splitlines()]


def result_summary(result: Contents, seconds: float) -> str:
    values = {name: array.values for name, array in result.variables.items()}
    names, times = [name for name in ("mean", "variance", "extinction") if name in values], values["t"]
    errors = {name: values.get(f"{name}_error", values.get(f"{name}_stderr", 0 * times)) for name in names}
    rows = [
        [f"{times[i]:.6g}", *(with_error(values[name][i], errors[name][i]) for name in names)]
        for i in sorted({round(place) for place in np.linspace(0, len(times) - 1, _MOST_TIMES)})
    ]
    lines = [result.attrs["title"], *how_solved(result.attrs), "", table(["t", *names], rows), ""]
    if found := [f"{name} {values[name]:.6g}" for name in _SUMMARIES if name in values and np.isfinite(values[name])]:
        lines += [", ".join(found), ""]
    return "\n".join([*lines, f"Solved in {in_time(seconds)}."])


def size_notes(case: Case) -> list[str]:
    """Said before solving, while there is time to ask for less."""
    if case.settings.solver.method == "master":  # it writes nothing by age or position
        return []
    with_errors = case.tolerance or case.settings.solver.method == "montecarlo"
    if (size := result_bytes(case, sizes=0) * (2 if with_errors else 1)) < _LARGE_RESULT:
        return []
    output = case.settings.output
    remedies = {
        "fewer grid.cells": bool(case.cell_edges),
        "a wider output.age_step": True,
        "fewer output times (time.every)": len(case.times) > 2,
        "output.pairs = false": output.pairs,
        "fewer output.charts": output.charts or output.twin_charts,
    }
    advice = "; ".join(remedy for remedy, helps in remedies.items() if helps)
    return [f"The result will hold about {in_bytes(size)}, before compression. To shrink it: {advice}."]
