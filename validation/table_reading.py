"""How the time to read a table grows with its rows: python -m validation.table_reading

Ten times the rows should take about ten times as long. Times are CPU time, the least of three readings.
"""

import argparse
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import agegrid
from validation.benchmarks.table import markdown
from validation.chapter import Chapter, run_alone

USUAL_ROWS = 30_000


def life_tables(rows: int, separator: str) -> str:
    """Many years of 100 age groups each."""
    rates = np.random.default_rng(1).uniform(0.001, 0.02, rows)
    lines = (f"{row // 100} {row % 100} {rate:.5f} {1 - rate:.5f}" for row, rate in enumerate(rates))
    return "\n".join(["Year Age mx px", *lines]).replace(" ", separator)


def division_times(rows: int) -> str:
    times = np.random.default_rng(1).gamma(16, 2.5, rows)
    return "\n".join(["cell,minutes", *(f"{cell},{wait:.4f}" for cell, wait in enumerate(times))])


ONE_YEAR = {"kind": "mortality", "where": {"Year": 7}}
TABLES: dict[str, tuple[Callable[[int], str], dict[str, Any]]] = {
    "life tables, commas": (lambda rows: life_tables(rows, ","), ONE_YEAR),
    "life tables, aligned": (lambda rows: life_tables(rows, "   "), ONE_YEAR),
    "division times": (division_times, {"kind": "durations", "column": "minutes"}),
}


def seconds_to_read(text: str, keys: dict[str, Any]) -> float:
    with tempfile.TemporaryDirectory() as directory:
        file, taken = Path(directory) / "table.txt", []
        file.write_text(text, encoding="utf-8")
        for _ in range(3):
            start = time.process_time()
            agegrid.Case(tables={"rate": {"file": file, **keys}}, time={"end": 1})
            taken.append(time.process_time() - start)
    return min(taken)


def study(options: argparse.Namespace) -> Chapter:
    few, lines = USUAL_ROWS // 10 if options.quick else USUAL_ROWS, []
    for name, (text, keys) in TABLES.items():
        usual, large = (seconds_to_read(text(rows), keys) for rows in (few, 10 * few))
        lines.append([name, f"{usual:.2g} s", f"{large:.2g} s", f"{large / usual:.1f}"])
    return Chapter([markdown(["Table", f"{few:,} rows", f"{10 * few:,} rows", "Ratio"], lines)], passed=True)


if __name__ == "__main__":
    raise SystemExit(run_alone(study))
