"""Measure agegrid against its baselines, and write the table."""

import argparse
import sys
import traceback
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import psutil

from validation.benchmarks import (
    against_handwritten,
    against_peers,
    against_simulation,
    hierarchy_limits,
    in_space,
    large_runs,
    start_up,
)
from validation.benchmarks.table import HEADINGS, Row, line, machine, markdown
from validation.benchmarks.timing import Stopwatch

BENCHMARKS: dict[str, Callable[[Stopwatch], Iterator[Row]]] = {
    benchmark.__name__: benchmark
    for benchmark in (
        against_handwritten.sparse,
        against_handwritten.simulation,
        against_handwritten.founders,
        against_simulation.capacity_100,
        against_simulation.capacity_1000,
        against_simulation.small_colony,
        against_simulation.colony,
        against_peers.py_pde,
        against_peers.birdepy,
        in_space.gradient,
        in_space.large_map,
        large_runs.memory,
        large_runs.threads,
        hierarchy_limits.kernel,
        hierarchy_limits.reach,
        start_up.shell,
    )
}


def _stolen_since(before: Any) -> str:
    """A virtual machine's host can take its cores away, which spoils a timing, and most of all on two threads."""
    now = psutil.cpu_times()
    share = (getattr(now, "steal", 0) - getattr(before, "steal", 0)) / max(now.user - before.user, 1.0)
    return f"; **the host took {share:.0%} as much time again**" * (share > 0.03)


def main(arguments: Sequence[str] | None = None) -> int:
    """The exit status is 1 if a benchmark could not run. A missed target only shows in the table."""
    parser = argparse.ArgumentParser(prog="python -m validation.benchmarks", description=__doc__)
    parser.add_argument("--out", type=Path, default=Path(__file__).parents[1] / "output", help="where to write")
    parser.add_argument("--quick", action="store_true", help="no repeats, and smaller large runs")
    parser.add_argument("--only", nargs="+", choices=BENCHMARKS, metavar="NAME", help=", ".join(BENCHMARKS))
    options = parser.parse_args(arguments)
    options.out.mkdir(parents=True, exist_ok=True)

    preface = f"{machine()} A ratio is the baseline's time over agegrid's."
    preface += " This was a quick run, so the figures are rough." * options.quick
    lines, status = [preface, "", markdown(HEADINGS, [])], 0
    print(*lines, sep="\n", flush=True)

    def report(row: Row) -> None:
        lines.append(line(row.cells))
        print(lines[-1], flush=True)

    for name in options.only or BENCHMARKS:
        try:
            before = psutil.cpu_times()
            for row in BENCHMARKS[name](Stopwatch(options.quick)):
                report(replace(row, notes=(row.notes + _stolen_since(before)).removeprefix("; ")))
        except Exception as error:  # one fault should not cost the minutes spent on the other rows
            traceback.print_exc()
            report(Row(name, notes=f"**failed** with {type(error).__name__}"))
            status = 1
    path = options.out / "benchmarks.md"
    path.write_text("\n".join(lines) + "\n", encoding="utf-8")
    print(f"\nWrote {path}", file=sys.stderr)
    return status
