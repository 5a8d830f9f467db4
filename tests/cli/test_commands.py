import os
import signal
import subprocess
import sys
import time

import pytest
import xarray as xr

import agegrid
from agegrid.cli import main

CASE = """title = "Costs $5 [bold] 100% $"
[model]
birth = "a * max(0, 1 - n / 3)"
death = 0.3
[time]
end = 1
every = 0.25
unit = "days"
[solver]
method = "hierarchy"
replicates = 20000
[output]
pairs = true
age_step = 0.25
"""


@pytest.fixture
def case(tmp_path):
    (tmp_path / "case.toml").write_text(CASE)
    return tmp_path


def run(case, *more):
    return main(["run", str(case), "--no-plots", *more])


def test_run_writes_a_result_and_plots_and_is_quiet_in_a_pipe(case, capsys):
    assert main(["run", str(case)]) == 0
    printed = capsys.readouterr()
    assert "Costs $5 [bold] 100% $" in printed.out and printed.err == ""
    names = {
        "result.nc",
        "size_distribution.png",
        "mean.png",
        "extinction.png",
        "age_density.png",
        "pair_correlation.png",
    }
    assert names <= set(os.listdir(case / "output"))
    assert xr.load_dataset(case / "output/result.nc")["t"].values.tolist() == [0, 0.25, 0.5, 0.75, 1]


@pytest.mark.parametrize(("command", "file"), [("converge", "convergence"), ("validate", "validation")])
def test_studies_write_a_file_that_can_be_drawn_again(case, command, file):
    assert main([command, str(case), "--no-plots", "--set", "solver.seed=1"]) == 0
    assert main(["plot", str(case / f"output/{file}.nc"), "--format", "svg"]) == 0
    assert (case / f"output/{file}.svg").stat().st_size > 1000


def test_new_and_check(tmp_path, capsys):
    assert main(["new", str(tmp_path / "mine"), "--from", "figure_3b"]) == 0
    assert main(["new", str(tmp_path / "mine")]) == 2
    assert main(["check", str(tmp_path / "mine")]) == 0
    assert "model.birth uses n" in capsys.readouterr().out


def test_a_missed_tolerance_exits_1_with_a_result(case, capsys):
    assert run(case, "--set", "grid.max_population=2") == 1
    assert "misses the tolerance" in capsys.readouterr().err
    assert "shortfall" in xr.load_dataset(case / "output/result.nc").attrs


@pytest.mark.parametrize("method", ["hierarchy", "montecarlo"])
def test_a_result_holds_enough_to_run_again(case, method):
    assert run(case, "--method", method) == 0
    stored = xr.load_dataset(case / "output/result.nc")
    assert agegrid.solve(agegrid.load_case(case / "output/result.nc")).equals(stored)


@pytest.mark.parametrize(
    "changes", [[], ["--method", "montecarlo", "--set", "model.birth=a", "--set", "output.paths=3"]]
)
def test_the_result_passes_the_cf_checker(case, changes):
    from compliance_checker.runner import CheckSuite, ComplianceChecker

    assert run(case, *changes) == 0
    CheckSuite.load_all_available_checkers()
    file, report = str(case / "output/result.nc"), case / "report.txt"
    passed, crashed = ComplianceChecker.run_checker(file, ["cf:1.11"], 0, "normal", output_filename=str(report))
    assert passed and not crashed, report.read_text()


def test_a_rerun_works_while_the_old_result_is_open(case):
    run(case)
    with xr.open_dataset(case / "output/result.nc") as old:
        assert run(case, "--set", "time.end=2") == 0
        assert old["mean"].size == 5
    assert xr.load_dataset(case / "output/result.nc").sizes["t"] == 9


def test_a_result_survives_a_refusal_and_a_full_disk(case, monkeypatch, capsys):
    run(case)
    before = (case / "output/result.nc").read_bytes()

    def fill_the_disk(path, *_):
        path.write_bytes(b"partial")
        raise OSError(28, "No space left on device")

    assert run(case, "--method", "moments") == 2
    monkeypatch.setattr("netCDF4.Dataset", fill_the_disk)
    assert run(case) == 2
    assert "No space left" in capsys.readouterr().err
    assert os.listdir(case / "output") == ["result.nc"] and (case / "output/result.nc").read_bytes() == before


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
def test_a_terminal_shows_progress_and_ctrl_c_loses_nothing(case):
    run(case, "--method", "montecarlo")
    before, (screen, terminal) = (case / "output/result.nc").read_bytes(), os.openpty()
    command = [
        sys.executable,
        "-m",
        "agegrid",
        "run",
        case,
        "--method",
        "montecarlo",
        "--set",
        "solver.replicates=1e10",
    ]
    process = subprocess.Popen(command, stderr=terminal, env=os.environ | {"TERM": "xterm", "COLUMNS": "120"})
    os.close(terminal)
    try:
        shown, deadline = b"", time.monotonic() + 120
        while b" left" not in shown and time.monotonic() < deadline:
            shown += os.read(screen, 4096)
        process.send_signal(signal.SIGINT)
        assert b"simulating" in shown and b" left" in shown
        assert process.wait(60) == 130
    finally:
        process.kill()
        os.close(screen)
    assert (case / "output/result.nc").read_bytes() == before
