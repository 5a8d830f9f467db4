"""What each study hands to the report, and the command line that they share."""

import argparse
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from matplotlib.figure import Figure

from agegrid.plots.style import styled


@dataclass(frozen=True)
class Chapter:
    paragraphs: Sequence[str]  # in Markdown
    passed: bool
    pictures: Sequence[Path] = ()


# Takes the options `out` and `quick`, and any of its own.
Study = Callable[[argparse.Namespace], Chapter]


def picture(draw: Callable[[], Figure], name: str, options: argparse.Namespace, dpi: int = 200) -> Path:
    path = options.out / f"{name}.png"
    with styled():
        draw().savefig(path, dpi=60 if options.quick else dpi)
    return path


def verdict(passed: bool) -> str:
    return "passed" if passed else "**failed**"


def parser_for(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--out", type=Path, default=Path(__file__).with_name("output"), help="where to write")
    parser.add_argument("--quick", action="store_true", help="fewer, coarser and shorter runs")
    parser.add_argument("--seed", type=int, default=1, help="of the random models and the cross-validation")
    return parser


def run_alone(study: Study, arguments: Sequence[str] | None = None) -> int:
    """One study as a command. The exit status is 1 if it fails."""
    options = parser_for(sys.modules[study.__module__].__doc__).parse_args(arguments)
    options.out.mkdir(parents=True, exist_ok=True)
    chapter = study(options)
    print(*chapter.paragraphs, *(f"Wrote {path}" for path in chapter.pictures), sep="\n\n")
    return int(not chapter.passed)
