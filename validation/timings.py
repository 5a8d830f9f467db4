"""The benchmarks as chapters. Each runs in a process of its own, as it does when run by hand."""

import argparse
import importlib
import os
import subprocess
import sys
from pathlib import Path

from validation.chapter import Chapter, Study


def timed(name: str, quickly: list[str] | None = None) -> Study:
    """`quickly` is added to the arguments of a quick run. Without it, a quick run only imports the module."""

    def study(options: argparse.Namespace) -> Chapter:
        module = f"validation.{name}"
        if options.quick and quickly is None:
            importlib.import_module(module)
            return Chapter([f"A quick run leaves this out. `python -m {module}` measures it."], passed=True)
        table, figure = options.out / f"{name}.md", options.out / f"{name}.png"
        for stale in (table, figure):
            stale.unlink(missing_ok=True)
        command = [sys.executable, "-m", module, "--out", os.path.abspath(options.out)]
        command += ["--quick", *(quickly or [])] if options.quick else []
        status = subprocess.run(command, cwd=Path(__file__).parents[1], stdout=sys.stderr, check=False).returncode
        return Chapter([table.read_text(encoding="utf-8").strip()], status == 0, [figure] * figure.exists())

    return study
