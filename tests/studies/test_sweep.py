import numpy as np
import pytest
import xarray as xr
from scipy import stats

import agegrid
from agegrid.cli import main
from agegrid.cli.sweeps import parse_varied
from agegrid.studies.sweeps import sweep as sweeping

# Pure death, so the size is binomial.
CASE = """title = "Costs $5 [bold] $"
[parameters]
mu = 0.5
[model]
death = "mu"
[initial]
count = 3
[time]
end = 1
[solver]
method = "master"
tolerance = 1e-8
"""


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "case.toml").write_text(CASE)
    return tmp_path


@pytest.fixture
def solves(monkeypatch):
    """The cases that sweeps have solved."""
    cases, solve = [], sweeping.solve_to_contents
    monkeypatch.setattr(sweeping, "solve_to_contents", lambda case, *more: cases.append(case) or solve(case, *more))
    return cases


def sweep(folder, *flags):
    return main(["sweep", str(folder), "--no-plots", *flags])


def stored(folder):
    return xr.load_dataset(folder / "output/sweep.nc")


def test_points_with_their_own_sizes_and_times_line_up(folder):
    vary = {"parameters.mu": np.array([0.2, 1]), "initial.count": [4, 1, 2], "time.end": range(1, 3)}
    study = agegrid.sweep(agegrid.load_case(folder), vary)
    assert study["probability"].dims == ("parameters_mu", "initial_count", "time_end", "t", "n")
    alive = np.exp(-study["parameters_mu"] * study["t"])
    truth = xr.apply_ufunc(stats.binom.pmf, study["n"], study["initial_count"], alive)
    truth = truth.where((study["t"] == 0) | (study["t"] == study["time_end"]))
    np.testing.assert_allclose(study["probability"], truth.transpose(*study["probability"].dims), atol=1e-8)


def test_each_point_is_its_own_run_whatever_the_method(folder):
    case = agegrid.load_case(folder, {"solver.tolerance": 1e-3, "solver.seed": 5, "solver.replicates": 200})
    study = agegrid.sweep(case, {"solver.method": ["master", "meanfield", "montecarlo"]})
    for method in study["solver_method"].values:
        point, alone = study.sel(solver_method=method), agegrid.solve(case.with_settings({"solver.method": method}))
        for name in ("mean", "extinction", "density", "mean_stderr", "mean_error"):
            np.testing.assert_array_equal(point[name], alone.get(name, np.nan))
    assert study["seed"].values.tolist() == [-1, -1, 5]


def test_cells_of_different_widths_are_never_mixed(folder):
    case = agegrid.load_case(folder, {"solver.method": "meanfield", "solver.tolerance": 1e-3})
    study = agegrid.sweep(case, {"output.age_step": [0.25, 0.5]})
    assert "density" not in study and "output.age_step" in study.attrs["notes"]
    study = agegrid.sweep(case.with_settings({"output.age_step": 0.5}), {"time.end": [1, 2]}).sel(
        t=xr.DataArray([1, 2], dims="time_end")
    )
    np.testing.assert_allclose(0.5 * study["density"].sum("age", skipna=False), 3 * np.exp([-0.5, -1]), rtol=1e-3)


def test_a_failed_point_is_marked_in_a_file_that_passes_the_cf_checker(folder, capsys):
    from compliance_checker.runner import CheckSuite, ComplianceChecker

    flags = ["--vary", "parameters.mu=-1:1:3", "--vary", "model.death=mu, max(mu, 1)"]
    assert main(["sweep", str(folder), *flags]) == 1
    printed, study = capsys.readouterr(), stored(folder)
    assert "FAILED" in printed.out and "1 of 6 points failed" in printed.err
    assert study["status"].values.tolist() == [[2, 0], [0, 0], [0, 0]]
    failed = study.sel(parameters_mu=-1, model_death="mu")
    assert "negative" in failed["message"].item() and failed["probability"].isnull().all()
    assert float(study["mean"].sel(parameters_mu=0, model_death="max(mu, 1)", t=1)) == pytest.approx(3 / np.e)
    assert (folder / "output/sweep.png").stat().st_size > 10_000
    CheckSuite.load_all_available_checkers()
    file, report = str(folder / "output/sweep.nc"), folder / "report.txt"
    passed, crashed = ComplianceChecker.run_checker(file, ["cf:1.11"], 0, "normal", output_filename=str(report))
    assert passed and not crashed, report.read_text()


def test_an_interrupted_sweep_resumes(folder, solves, monkeypatch, capsys):
    save = sweeping.save_contents

    def interrupt_the_third(*arguments):
        if len(solves) == 3:
            raise KeyboardInterrupt
        save(*arguments)

    monkeypatch.setattr(sweeping, "save_contents", interrupt_the_third)
    assert sweep(folder, "--vary", "parameters.mu=1:4:4") == 130
    assert "resumes" in capsys.readouterr().err and not (folder / "output/sweep.nc").exists()
    assert sweep(folder, "--vary", "parameters.mu=1:4:4") == 0
    assert [case.settings.parameters["mu"] for case in solves] == [1, 2, 3, 3, 4]
    np.testing.assert_allclose(stored(folder)["mean"][:, -1], 3 * np.exp(-np.arange(1, 5)), rtol=1e-7)


def test_changed_and_damaged_points_are_solved_again(folder, solves):
    sweep(folder, "--vary", "parameters.mu=1,2")
    (folder / "output/points" / stored(folder)["file"].values[1]).write_bytes(b"damaged")
    sweep(folder, "--vary", "parameters.mu=1,2")
    assert len(solves) == 3
    (folder / "case.toml").write_text(CASE.replace("count = 3", "count = 5"))
    sweep(folder, "--vary", "parameters.mu=1,2")
    np.testing.assert_allclose(stored(folder)["mean"][:, -1], 5 * np.exp([-1, -2]), rtol=1e-7)


def test_tables_are_varied_and_an_edited_one_is_solved_again(folder, solves):
    (folder / "case.toml").write_text(
        CASE.replace('"mu"', '"life(a)"').replace("master", "meanfield")
        + '[tables.life]\nfile = "a.csv"\nkind = "mortality"\ncolumn = "mx"\nwhere = { Year = 1990 }\n'
    )
    flags = ["--vary", "tables.life.file=a.csv,b.csv", "--vary", "tables.life.where.Year=1990,2000"]
    for rates in ([[1, 2], [3, 4]], [[1, 2], [3, 0.5]]):
        for name, (early, late) in zip("ab", rates, strict=True):
            rows = [f"{year},{age},{rate}" for year, rate in ((1990, early), (2000, late)) for age in (0, 1)]
            (folder / f"{name}.csv").write_text("\n".join(["Year,Age,mx", *rows]))
        assert sweep(folder, *flags) == 0
        np.testing.assert_allclose(stored(folder)["mean"][..., -1], 3 * np.exp(-np.array(rates)), rtol=1e-7)
    assert len(solves) == 6


def test_keys_of_space_are_varied():
    case = agegrid.Case(
        initial={"position": {"density": "1 + cos(pi * x)"}},
        space={"x": [0, 1]},
        time={"end": 1},
        solver={"method": "meanfield", "tolerance": 1e-3},
        grid={"cells": 8},
        output={"age_step": 1},
    )
    study = agegrid.sweep(case, {"space.diffusion": [0.05, 0.2], "space.boundary": ["reflecting", "absorbing"]})
    last = study.isel(t=-1)
    wave = np.exp(-(np.pi**2) * last["space_diffusion"]) * np.cos(np.pi * last["x"]) * np.sinc(1 / 16)
    np.testing.assert_allclose(last["density"].sum("age").sel(space_boundary="reflecting"), 1 + wave, atol=2e-3)
    assert (last["mean"].sel(space_boundary="absorbing") < 0.6).all() and study.attrs["format_version"] == 2


def test_a_function_that_keeps_its_name_is_not_taken_for_the_same(folder):
    for factor in (1, 2):
        case = agegrid.load_case(folder, {"model.death": (lambda f: lambda mu, n: f * mu + 0 * n)(factor)})
        study = agegrid.sweep(case, {"parameters.mu": [1]}, keep=folder / "points")
        assert float(study["mean"][0, -1]) == pytest.approx(3 * np.exp(-factor))


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("3, 4,5", [3, 4, 5]),
        ("0:0.4:5", [0, 0.1, 0.2, 0.3, 0.4]),
        ("-0.3:0.1:5", [-0.3, -0.2, -0.1, 0, 0.1]),
        ("1:3:3,10", [1, 2, 3, 10]),
        ('min(a, 1),"a, b",[0, 1],{mean = 2, x = 1},true', ["min(a, 1)", "a, b", [0, 1], {"mean": 2, "x": 1}, True]),
        ("C:/a.csv,e:/b.csv", ["C:/a.csv", "e:/b.csv"]),
    ],
)
def test_values_are_read_as_typed(text, values):
    assert parse_varied([f"some.key={text}"]) == {"some.key": values}


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--vary parameters.mu", "section.key=values"),
        ("--vary parameters.mu=1,,2", "missing"),
        ("--vary parameters.mu=1:2", "lo:hi:count"),
        ("--vary parameters.mu=0:1:0.1", "lo:hi:count"),
        ("--vary parameters.mu=1,2,1.0", "more than once"),
        ("--vary parameters.mu=1 --vary parameters.mu=2", "twice"),
        ("--vary parameters.nu=1,2", "no such parameter"),
        ("--vary time.ends=1,2", "Did you mean end"),
        ("--vary parameters.mu=-1,-2", "every point failed"),
        ("--vary parameters.mu=0:1:1e12", "100,000 points"),
        ("--vary parameters.mu=0:1:1000 --vary time.end=1:2:1000", "100,000 points"),
        ("--vary parameters.mu=1 --workers 0", "from 1 to"),
        ("--vary parameters.mu=1 --workers 1 --scheduler tcp://127.0.0.1:0", "only one"),
    ],
)
def test_bad_sweeps_write_nothing(folder, capsys, flags, words):
    assert sweep(folder, *flags.split()) == 2
    assert words in capsys.readouterr().err and not (folder / "output").exists()
