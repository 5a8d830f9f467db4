"""Several solves at once, and Ctrl-C."""

import os
import signal
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import threadpoolctl
import xarray as xr

import agegrid
from agegrid.locks import ignoring_warnings, warn
from agegrid.solving.methods import NAMES


def case_for(method):
    return agegrid.Case(
        model={"birth": 0.2, "death": 0.5 if method == "master" else "0.5 * a"},
        time={"end": 1},
        solver={"method": method, "tolerance": 1e-2, "seed": 1, "replicates": 20_000, "threads": 2},
    )


def test_every_method_solves_and_saves_beside_the_others(tmp_path):
    cases = [case_for(method) for method in (*NAMES, "auto")]

    def round_trip(index):
        file = agegrid.save(agegrid.solve(cases[index % len(cases)]), tmp_path / f"{index}.nc")
        return agegrid.solve(agegrid.load_case(file))

    with ThreadPoolExecutor(2 * len(cases)) as pool:
        together = list(pool.map(round_trip, range(2 * len(cases))))
    for result, alone in zip(together, 2 * list(map(agegrid.solve, cases)), strict=True):
        xr.testing.assert_equal(result, alone)


def test_one_thread_does_not_silence_the_warnings_of_another():
    other = threading.Thread(target=warn, args=("missed", agegrid.AccuracyWarning))
    with pytest.warns(agegrid.AccuracyWarning, match="missed"):
        with ignoring_warnings():
            other.start()
            other.join(0.1)
            warnings.warn("unwanted", agegrid.AccuracyWarning, stacklevel=1)
        other.join()


@pytest.mark.parametrize("method", [*NAMES, "auto"])
def test_ctrl_c_stops_each_method_and_leaves_no_thread(method):
    case, reports, threads = case_for(method), [], set(threading.enumerate())
    before = agegrid.solve(case)

    def interrupt(*report):
        reports.append(report)
        signal.raise_signal(signal.SIGINT)

    with pytest.raises(KeyboardInterrupt):
        agegrid.solve(case.with_settings({"solver.replicates": 10**9}), interrupt)
    assert len(reports) == 1 and set(threading.enumerate()) <= threads
    xr.testing.assert_equal(agegrid.solve(case), before)


# Like a kernel, the hash releases the GIL and takes no notice of signals. It would run for many minutes.
STUCK = """
import hashlib, pathlib, signal, sys
import agegrid.cli
from agegrid.results.files import replacing

def main():
    with replacing(pathlib.Path(sys.argv[1])) as temporary:
        temporary.write_text("half")
        print(flush=True)
        hashlib.pbkdf2_hmac("sha512", b"", b"", 2**31 - 1)

signal.signal(signal.SIGINT, signal.default_int_handler)
agegrid.cli.main = main
agegrid.cli.command()
"""


@pytest.mark.skipif(sys.platform == "win32", reason="sends a signal")
def test_the_command_does_not_wait_for_a_long_kernel(tmp_path):
    (result := tmp_path / "result.nc").write_text("earlier")
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "cwd": Path(agegrid.__file__).parents[1]}
    with subprocess.Popen([sys.executable, "-c", STUCK, result], text=True, **pipes) as process:
        try:
            process.stdout.readline()
            with pytest.raises(subprocess.TimeoutExpired):
                process.wait(0.5)
            process.send_signal(signal.SIGINT)
            assert process.wait(30) == 130
        finally:
            process.kill()
        assert process.stderr.read().startswith("Interrupted")
    assert os.listdir(tmp_path) == ["result.nc"] and result.read_text() == "earlier"


def test_blas_has_one_thread_during_a_solve_and_its_own_number_after():
    def counts():
        return {each["num_threads"] for each in threadpoolctl.threadpool_info() if each["user_api"] == "blas"}

    case, during = case_for("hierarchy"), set()
    agegrid.solve(case)
    with threadpoolctl.threadpool_limits(2, "blas"):
        before = counts()
        agegrid.solve(case, lambda *_: during.update(counts()))
        assert during <= {1} and counts() == before
