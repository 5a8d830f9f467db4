"""What the commands share: reading a case with its flags, showing progress, and writing the outcome."""

import signal
import sys
import threading
import time
import tomllib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import agegrid
from agegrid.cli.status import DONE, MISSED
from agegrid.errors import AgegridError, CaseError

if TYPE_CHECKING:
    import xarray as xr

    from agegrid.results.contents import Contents

_TEXT_KEYS = ("title", "time.unit")


def read_case(path: Path, method: str | None, changes: list[str] | None) -> "agegrid.Case":
    settings = dict(map(parse_change, changes or []))
    return agegrid.load_case(path, settings | ({"solver.method": method} if method is not None else {}))


def parse_change(change: str) -> tuple[str, Any]:
    key, equals, text = (part.strip() for part in change.partition("="))
    if not (key and equals):
        raise CaseError(f"--set {change}: expected section.key=value, such as --set solver.tolerance=1e-6.")
    return key, parse_value(key, text)


def parse_value(key: str, text: str) -> Any:
    """A value is read as TOML. What is not TOML is text, so a formula needs no quotes of its own."""
    try:
        value = tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        value = text or None
        with suppress(ValueError):
            value = float(text)  # such as .5, which TOML lacks
    return text or None if key in _TEXT_KEYS and not isinstance(value, str) else value


def directory_for(path: Path, out: Path | None) -> Path:
    from agegrid.results.files import check_writable

    directory = out or (path if path.is_dir() else path.parent) / "output"
    check_writable(directory)
    return directory


@contextmanager
def show_progress() -> Iterator[Callable[[str, float], None]]:
    """A bar with a time estimate on a terminal, and nothing in a pipe."""
    interrupted = threading.Event()

    def on_interrupt(*_: object) -> None:
        interrupted.set()
        raise KeyboardInterrupt

    with ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            stack.callback(signal.signal, signal.SIGINT, signal.signal(signal.SIGINT, on_interrupt))
        draw = stack.enter_context(_bar()) if sys.stderr.isatty() else None

        def progress(task: str, fraction: float) -> None:
            if interrupted.is_set():  # the compiler's callbacks can swallow the first KeyboardInterrupt
                raise KeyboardInterrupt
            if draw:
                draw(task, fraction)

        try:
            yield progress
        finally:
            if interrupted.is_set():
                raise KeyboardInterrupt


@contextmanager
def _bar() -> Iterator[Callable[[str, float], None]]:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, SpinnerColumn, TextColumn

    from agegrid.solvers.base import in_time

    columns = (
        SpinnerColumn(),
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TextColumn("{task.fields[left]}"),
    )
    with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        shown = bar.add_task("preparing (a first run compiles its kernels)", total=1, left="")
        current, began, began_at = "", 0.0, 0.0

        def draw(task: str, fraction: float) -> None:
            nonlocal current, began, began_at
            if task != current or fraction < began_at:
                current, began, began_at = task, time.monotonic(), fraction
            elapsed, done = time.monotonic() - began, fraction - began_at
            left = (
                f", about {in_time(max(1, round(elapsed * (1 - fraction) / done)))} left"
                if elapsed > 0.5 and done > 0
                else ""
            )
            bar.update(shown, description=task, completed=min(fraction, 0.999), left=f"{fraction:.0%}{left}")

        yield draw


def write(dataset: "xr.Dataset | Contents", file: Path, summary: str, with_plots: bool, animated: bool = False) -> int:
    """Save, draw and report. Returns the exit status."""
    from agegrid.results.contents import Contents
    from agegrid.results.files import ANIMATION_FILE, FIGURES, save, save_contents

    if isinstance(dataset, Contents):
        save_contents(dataset, file)
    else:
        save(dataset, file)
    # A plot of an earlier run beside this result would mislead.
    kind = dataset.attrs.get("study", "result")
    for stale in [f"{name}.png" for name in FIGURES[kind]] + [ANIMATION_FILE] * (kind == "result"):
        with suppress(OSError):
            (file.parent / stale).unlink()
    drawn, problems = list[Path](), [dataset.attrs["shortfall"]] if "shortfall" in dataset.attrs else []

    def labelled() -> "xr.Dataset":
        return dataset.to_xarray() if isinstance(dataset, Contents) else dataset

    try:
        drawn += agegrid.plot(labelled(), file.parent) if with_plots else []
    except AgegridError as error:
        problems.append(f"The plots are missing: {error}")
    try:
        drawn += [agegrid.animate(labelled(), file.parent / ANIMATION_FILE)] if animated else []
    except AgegridError as error:
        problems.append(f"The animation is missing: {error}")
    print(summary)
    print(f"Wrote {file}" + (f" and {', '.join(path.name for path in drawn)}" if drawn else ""))
    for problem in problems:
        print(f"Warning: {problem}", file=sys.stderr)
    return MISSED if problems else DONE
