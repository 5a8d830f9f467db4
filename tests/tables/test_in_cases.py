"""Tables in every method, from Python, and carried along with a case."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import agegrid
from agegrid.cli import main

COLUMNS = {"Age": [0, 0.5, 1.5], "mx": [0.6, 0.1, 0.9], "asfr": [0.0, 0.5, 0.2]}
CASE = """title = "Cost in $ [bold]100%[/bold] $_{"
[tables.m]
file = "data\\table.csv"
kind = "mortality"
where = { Year = 2017 }
[model]
death = "m(a)"
[time]
end = 2
[solver]
method = "meanfield"
"""


@pytest.fixture
def directory(tmp_path):
    (tmp_path / "data").mkdir()
    (tmp_path / "data/table.csv").write_text("Year,Age,mx\n2017,0,0.1\n2017,1,0.2\n2018,0,0.3\n2018,1,0.4\n")
    (tmp_path / "case.toml").write_text(CASE)
    return tmp_path


def last_mean(case):
    return float(agegrid.solve(case)["mean"][-1])


@pytest.mark.parametrize("method", ["hierarchy", "closure", "moments", "meanfield", "branching", "montecarlo"])
def test_every_method_gives_the_mean_of_two_generations(method):
    tables = {"m": {"kind": "mortality", "data": COLUMNS}, "f": {"kind": "fertility", "data": COLUMNS}}
    solver = {"method": method, "tolerance": 1e-3, "replicates": 20_000, "seed": 1}
    case = agegrid.Case(tables=tables, model={"birth": "f(a)", "death": "m(a)"}, time={"end": 1}, solver=solver)
    # The founder breeds from 0.5 on, and her young are too young to breed by time 1.
    exact = np.exp(-0.35) + 0.5 * np.exp(-0.3) * (np.exp(-0.05) - np.exp(-0.3)) / 0.5
    result = agegrid.solve(case).isel(t=-1)
    allowed = 4 * result["mean_stderr"] if method == "montecarlo" else 3 * result["mean_error"]
    assert abs(result["mean"] - exact) <= allowed < 0.03


def test_frames_arrays_and_functions():
    frame = pd.DataFrame(COLUMNS)
    for data in (frame, frame.set_index("Age"), {name: np.array(column) for name, column in COLUMNS.items()}):
        tables = {"m": {"kind": "mortality", "data": data}}
        for death in ("m(a)", lambda a, m: m(a)):
            case = agegrid.Case(tables=tables, model={"death": death}, time={"end": 2}, solver={"method": "meanfield"})
            assert last_mean(case) == pytest.approx(np.exp(-0.3 - 0.1 - 0.45))


def test_results_and_pickles_need_no_file(directory):
    case = agegrid.load_case(directory)
    agegrid.save(agegrid.solve(case), directory / "result.nc")
    (directory / "data/table.csv").unlink()
    assert last_mean(agegrid.load_case(directory / "result.nc")) == pytest.approx(np.exp(-0.3))
    other_year = pickle.loads(pickle.dumps(case)).with_settings({"tables.m.where.Year": 2018})
    assert last_mean(other_year) == pytest.approx(np.exp(-0.7))


def test_a_sweep_over_years_notices_a_changed_file(directory):
    file = directory / "data/table.csv"
    for hazard in (0.7, 0.9):
        assert main(["sweep", str(directory), "--vary", "tables.m.where.Year=2017,2018", "--no-plots"]) == 0
        means = xr.load_dataset(directory / "output/sweep.nc")["mean"].isel(t=-1)
        assert means.values == pytest.approx(np.exp([-0.3, -hazard]))
        file.write_text(file.read_text().replace("0.4", "0.6"))


def test_check_and_the_plot_show_what_was_read(directory, capsys):
    assert main(["check", str(directory), "--set", "tables.m.where.Year=2018", "--set", "space.x=[0, 2]"]) == 0
    shown = capsys.readouterr().out
    for words in ("$ [bold]100%[/bold] $_{", "column 3 (mx)", "2 age groups", "expectancy 2.716", "has 40 cells"):
        assert words in shown
    result = agegrid.solve(agegrid.load_case(directory))[["mean"]]
    assert directory / "rates.png" in agegrid.plot(result, directory)


def test_a_costly_method_steps_over_many_narrow_groups_and_knows_its_error():
    ages = np.arange(60) / 10
    rates = 0.1 * np.exp(0.3 * ages) + 0.5 * (ages == 0) + 0.02 * np.sin(70 * ages)
    tables = {"m": {"kind": "mortality", "data": {"age": ages, "mx": rates}}}
    solver = {"method": "hierarchy", "tolerance": 1e-3}
    case = agegrid.Case(tables=tables, model={"birth": 0.01, "death": "m(a)"}, time={"end": 6}, solver=solver)
    result, truth = agegrid.solve(case), last_mean(case.with_settings({"solver.method": "meanfield"}))
    assert result.attrs["grid_steps"].max() < 60
    assert abs(result["mean"][-1] / truth - 1) < result.attrs["estimated_error"] < 1e-3
