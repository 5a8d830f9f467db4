"""A real scheduler and real workers, all started here and on loopback."""

import os
import socket
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest
import xarray as xr
from distributed import Client, LocalCluster

import agegrid
from agegrid.cli import main
from agegrid.solving import cluster

CASE = agegrid.Case(
    parameters={"K": 4},
    model={"birth": "a * max(0, 1 - n / K)", "death": 0.3},
    time={"end": 2},
    solver={"method": "montecarlo", "seed": 7, "replicates": 2000},
    output={"age_step": 1},
)
VARY = {"parameters.K": [0, 3, 4, 5]}


@pytest.fixture(scope="module")
def scheduler(tmp_path_factory):
    """Its address, and its two workers by process id."""
    environment = os.environ | {"PYTHONPATH": str(Path(agegrid.__file__).parents[1])}
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=0, processes=True, **local) as running, Client(running) as client:
        command = [sys.executable, "-m", "distributed.cli.dask_worker", running.scheduler_address, "--no-nanny"]
        command += ["--nthreads", "1", "--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0"]
        workers = [subprocess.Popen(command, cwd=tmp_path_factory.mktemp("worker"), env=environment) for _ in range(2)]
        try:
            client.wait_for_workers(2, timeout=120)
            yield running.scheduler_address, {worker.pid: worker for worker in workers}
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()


@pytest.mark.filterwarnings("ignore::agegrid.AccuracyWarning")
def test_a_sweep_survives_a_worker_killed_in_the_middle_of_a_point(scheduler, tmp_path):
    (address, workers), here, mark = scheduler, os.getpid(), tmp_path / "stalled"

    def death(a, K):
        if K == 4 and os.getpid() != here and not mark.exists():
            mark.write_text(str(os.getpid()))
            time.sleep(300)
        return 0.3 + 0 * a

    def kill_the_stalled_worker(*_):
        if mark.exists() and mark.read_text():
            workers[int(mark.read_text())].kill()

    case = CASE.with_settings({"model.death": death})
    study = agegrid.sweep(case, VARY, kill_the_stalled_worker, scheduler=address)
    assert sorted(worker.poll() is None for worker in workers.values()) == [False, True]
    xr.testing.assert_equal(study, agegrid.sweep(case, VARY))


def test_a_simulation_has_the_numbers_of_a_local_run(scheduler, tmp_path):
    case = CASE.with_settings({"solver.replicates": 300_000, "output.paths": 3})
    (tmp_path / "case.toml").write_text(case.to_toml())
    assert main(["run", str(tmp_path), "--scheduler", scheduler[0], "--no-plots"]) == 0
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "output/result.nc"), agegrid.solve(case))


def test_workers_started_here_listen_on_loopback_and_end():
    before, hosts, started = set(psutil.Process().children()), set(), set()

    def look(*_):
        started.update(
            each for each in set(psutil.Process().children()) - before if "spawn_main" in str(each.cmdline())
        )
        for process in (psutil.Process(), *started):
            hosts.update(each.laddr.ip for each in process.net_connections() if each.status == "LISTEN")

    vary = {"parameters.K": [3, -1e400]}
    with pytest.warns(agegrid.AccuracyWarning, match="1 of 2 points failed"):
        xr.testing.assert_equal(agegrid.sweep(CASE, vary, look, workers=1), agegrid.sweep(CASE, vary))
    assert hosts == {"127.0.0.1"} and len(started) == 1 and not started.pop().is_running()


def test_a_scheduler_that_does_not_answer(monkeypatch):
    monkeypatch.setattr(cluster, "_SECONDS_TO_CONNECT", 0.2)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        with pytest.raises(agegrid.AgegridError, match="no Dask scheduler answers"):
            agegrid.sweep(CASE, VARY, scheduler=f"tcp://127.0.0.1:{silent.getsockname()[1]}")


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(agegrid.Refusal, match=r"agegrid\[dask\]"):
        agegrid.solve(CASE, workers=2)


def test_another_method_says_that_it_ran_here():
    result = agegrid.solve(CASE.with_settings({"solver.method": "meanfield"}), workers=2)
    assert "without Dask" in result.attrs["notes"]
