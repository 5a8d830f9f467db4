"""What a user waits for in a shell."""

import os
import shutil
import subprocess
import sysconfig
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import agegrid
from validation.benchmarks.cases import AGEING_CAPACITY
from validation.benchmarks.table import Row, limit
from validation.benchmarks.timing import Stopwatch, once


def shell(watch: Stopwatch) -> Iterator[Row]:
    command = shutil.which("agegrid", path=sysconfig.get_path("scripts")) or "agegrid"
    with TemporaryDirectory() as directory:
        Path(directory, "case.toml").write_text(agegrid.Case(**AGEING_CAPACITY).to_toml(), encoding="utf-8")
        # An empty cache makes the first run compile everything, as it does after installing.
        environment = os.environ | {"NUMBA_CACHE_DIR": str(Path(directory, "kernels"))}

        def call(*arguments: str) -> None:
            subprocess.run([command, *arguments], env=environment, stdout=subprocess.DEVNULL, check=True)

        yield limit("`agegrid --help`", watch.best(lambda: call("--help")).seconds, 0.5, "s")
        first = once(lambda: call("run", directory))
        yield limit("a first `agegrid run` of ageing_capacity, compiling and plotting", first.seconds, 30, "s")
        second = watch.best(lambda: call("run", directory, "--no-plots"), warm=True)
        yield limit("a second `agegrid run --no-plots`", second.seconds, 3, "s")
