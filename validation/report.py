"""Run every study, and write report.md with its figures."""

import argparse
import sys
import time
import traceback
from collections.abc import Sequence

from validation import (
    cross_validation,
    error_study,
    error_study_by_variable,
    error_study_in_space,
    figure_3,
    figure_4,
    orders,
    predictions,
    table_reading,
)
from validation.benchmarks.table import duration, machine, markdown
from validation.chapter import Chapter, Study, parser_for, verdict
from validation.timings import timed

STUDIES: dict[str, tuple[str, Study]] = {
    "figure_3": ("The paper's Figure 3", figure_3.study),
    "figure_4": ("The paper's Figure 4", figure_4.study),
    "orders": ("Observed orders", orders.study),
    "cross_validation": ("Cross-validation", cross_validation.study),
    "error_study": ("The error estimates", error_study.study),
    "error_study_by_variable": ("The error of each value", error_study_by_variable.study),
    "error_study_in_space": ("The error estimates in space", error_study_in_space.study),
    "benchmarks": ("Speed and memory", timed("benchmarks", quickly=["--only", "founders"])),
    "scaling": ("Scaling with the capacity", timed("scaling")),
    "predictions": ("What `check` predicts", predictions.study),
    "table_reading": ("Reading tables", table_reading.study),
}


def attempt(study: Study, options: argparse.Namespace) -> Chapter:
    try:
        return study(options)
    except Exception as error:  # one fault should not cost the other chapters
        traceback.print_exc()
        return Chapter([f"This study stopped with {type(error).__name__}: {error}"], passed=False)


def main(arguments: Sequence[str] | None = None) -> int:
    """The exit status is 1 if any study fails. A missed target of speed only shows in its table."""
    parser = parser_for(__doc__)
    parser.add_argument("--only", nargs="+", choices=STUDIES, metavar="NAME", help=", ".join(STUDIES))
    options = parser.parse_args(arguments)
    options.out.mkdir(parents=True, exist_ok=True)
    rows, body, passed = [], [], True
    for title, study in (STUDIES[name] for name in options.only or STUDIES):
        print(title, file=sys.stderr, flush=True)
        started = time.perf_counter()
        chapter = attempt(study, options)
        rows.append([title, verdict(chapter.passed), duration(time.perf_counter() - started)])
        body += [f"## {title}", *chapter.paragraphs, *(f"![{title}]({path.name})" for path in chapter.pictures)]
        passed &= chapter.passed
    preface = machine() + " This was a quick run: its models are few and its grids coarse." * options.quick
    summary, report = markdown(["study", "verdict", "time"], rows), options.out / "report.md"
    report.write_text("\n\n".join(["# Validation of agegrid", preface, summary, *body]) + "\n", encoding="utf-8")
    print(summary, f"Wrote {report}", sep="\n\n")
    return int(not passed)
