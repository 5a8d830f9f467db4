"""Rows of measurements, their verdicts, and the Markdown table."""

import os
import platform
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path

HEADINGS = ("work", "baseline", "agegrid", "ratio", "target", "met", "stretch", "met", "notes")


@dataclass(frozen=True)
class Goal:
    text: str = ""
    met: bool | None = None

    @property
    def cells(self) -> tuple[str, str]:
        return self.text, {True: "yes", False: "**no**", None: ""}[self.met]


@dataclass(frozen=True)
class Row:
    work: str
    baseline: str = ""
    ours: str = ""
    ratio: str = ""
    target: Goal = Goal()
    stretch: Goal = Goal()
    notes: str = ""

    @property
    def cells(self) -> tuple[str, ...]:
        measured = self.work, self.baseline, self.ours, self.ratio
        return *measured, *self.target.cells, *self.stretch.cells, self.notes


@dataclass(frozen=True)
class Check:
    """Whether the answers were right. A wrong answer meets no target, however fast it came."""

    text: str = ""
    passed: bool = True

    def __and__(self, other: "Check") -> "Check":
        return Check("; ".join(filter(None, (self.text, other.text))), self.passed and other.passed)


UNCHECKED = Check()


def within(error: float, allowed: float, name: str = "error") -> Check:
    passed = bool(error <= allowed)
    return Check(f"{name} {error:.2g}" + ("" if passed else f", **above {allowed:g}**"), passed)


def rounded(value: float) -> str:
    return f"{float(f'{value:.3g}'):,.12g}"


def duration(seconds: float) -> str:
    for unit, length in (("days", 86400), ("h", 3600), ("min", 60), ("s", 0.5), ("ms", 5e-4), ("µs", 5e-7)):
        if seconds >= 2 * length:
            return f"{rounded(seconds / (length if length > 1 else 2 * length))} {unit}"
    return f"{rounded(seconds * 1e9)} ns"


def speed_up(
    work: str,
    baseline: float,
    ours: float,
    target: float | None = None,
    stretch: float | None = None,
    check: Check = UNCHECKED,
) -> Row:
    """A race in seconds. A target below 1 allows agegrid to be that much slower."""
    ratio = baseline / ours

    def goal(least: float | None) -> Goal:
        if least is None:
            return Goal()
        text = f"{rounded(least)}×" if least >= 1 else f"within {rounded(1 / least)}×"
        return Goal(text, check.passed and bool(ratio >= least))

    times = duration(baseline), duration(ours)
    return Row(work, *times, f"{rounded(ratio)}×", goal(target), goal(stretch), check.text)


def limit(work: str, value: float, most: float, unit: str, check: Check = UNCHECKED) -> Row:
    target = Goal(f"at most {rounded(most)} {unit}", check.passed and bool(value <= most))
    return Row(work, ours=f"{rounded(value)} {unit}", target=target, notes=check.text)


def markdown(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join(map(line, (headings, ["---"] * len(headings), *rows)))


def line(cells: Sequence[str]) -> str:
    return f"| {' | '.join(cells)} |"


def machine() -> str:
    processor, described = platform.processor() or platform.machine(), Path("/proc/cpuinfo")
    for entry in described.read_text().splitlines() if described.exists() else ():
        if entry.startswith("model name"):
            processor = entry.partition(":")[2].strip()
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    packages = ", ".join(f"{name} {version(name)}" for name in ("agegrid", "numpy", "scipy", "numba"))
    return f"{processor}, {cores} cores; Python {platform.python_version()}, {packages}."
