"""What version 0.1.0 offered still works. `released/` holds a case, and the result that it wrote."""

import inspect
import shutil
from pathlib import Path

import numpy as np
import pytest
import typer
import xarray as xr

import agegrid
from agegrid.case.schema import SECTIONS
from agegrid.cli import main
from agegrid.cli.commands import app
from agegrid.version import FORMAT_VERSION

RELEASED = Path(__file__).with_name("released")
ARGUMENTS = {
    "check": "case progress",
    "converge": "case grids progress",
    "hazard": "distribution",
    "leslie_matrix": "case step classes",
    "load_case": "path settings",
    "new_case": "directory template",
    "plot": "result directory format",
    "save": "dataset path",
    "solve": "case progress",
    "validate": "case progress",
    "window_covariance": "result first second",
    "window_mean": "result window",
    "window_variance": "result window",
}
OTHER_NAMES = "AccuracyWarning AgegridError Case CaseError Refusal __version__ exact"
EXACT = """ClosedForm birth_death_distribution birth_death_mean birth_death_variance closed_forms division_density
    division_mean division_mean_series division_rate division_rate_series erlang_chain galton_watson_mean
    history_density markov_mean pure_birth_chart pure_death_chart survivor_distribution volterra yule_density
    yule_distribution yule_pair_density yule_window_mean yule_window_variance"""
FLAGS = {
    "run": "--out --method --set --no-plots",
    "check": "--method --set",
    "converge": "--out --method --set --grids --no-plots",
    "validate": "--out --method --set --no-plots",
    "plot": "--out --format",
    "new": "--from",
}
KEYS = {
    "model": "reproduction birth death pair_birth immigration offspring max_age",
    "initial": "count age ages twins",
    "time": "end every times unit",
    "solver": "method tolerance order replicates seed memory time_limit threads",
    "grid": "step max_population",
    "output": "age_step pairs charts twin_charts windows meanfield paths",
}


def test_the_public_names_are_settled():
    assert set(agegrid.__all__) == {*ARGUMENTS, *OTHER_NAMES.split(), "animate", "sweep"}
    assert all(getattr(agegrid, name) for name in agegrid.__all__)
    assert set(EXACT.split()) <= set(agegrid.exact.__all__)


def test_arguments_flags_and_keys_are_kept():
    for name, arguments in ARGUMENTS.items():
        released, now = arguments.split(), list(inspect.signature(getattr(agegrid, name)).parameters.values())
        assert [each.name for each in now[: len(released)]] == released
        assert all(each.default is not each.empty for each in now[len(released) :])
    for name, flags in FLAGS.items():
        options = typer.main.get_command(app).commands[name].params
        assert set(flags.split()) <= {flag for option in options for flag in option.opts}
    for name, keys in KEYS.items():
        assert set(keys.split()) <= set(SECTIONS[name].model_fields)
    assert {"title", "parameters", *KEYS} <= set(inspect.signature(agegrid.Case).parameters)


@pytest.mark.parametrize("source", ["case.toml", "result.nc"])
def test_a_released_file_runs_again(source, tmp_path):
    assert main(["run", str(RELEASED / source), "--out", str(tmp_path), "--no-plots"]) == 0
    old, new = xr.load_dataset(RELEASED / "result.nc"), xr.load_dataset(tmp_path / "result.nc")
    assert (old.attrs["agegrid_version"], old.attrs["format_version"]) == ("0.1.0", 1)
    assert new.attrs["format_version"] == 1 and set(old.attrs) <= set(new.attrs)
    for name, variable in old.variables.items():
        assert (new[name].dims, new[name].attrs.get("units")) == (variable.dims, variable.attrs.get("units"))
    for name in ("probability", "mean", "density"):
        allowed = 3 * (old[f"{name}_error"].max() + new[f"{name}_error"].max())
        np.testing.assert_allclose(new[name], old[name], rtol=0, atol=float(allowed))


def test_a_released_result_is_drawn(tmp_path):
    assert main(["plot", shutil.copy(RELEASED / "result.nc", tmp_path), "--format", "svg"]) == 0
    assert {"size_distribution", "mean", "extinction", "age_density"} <= {file.stem for file in tmp_path.iterdir()}


@pytest.mark.parametrize("command", ["plot", "run"])
@pytest.mark.parametrize(
    ("version", "words"), [(FORMAT_VERSION + 1, "Upgrade"), ("one", "not a result"), ([1, 2], "not a result")]
)
def test_other_formats_are_refused(command, version, words, tmp_path, capsys):
    agegrid.save(xr.load_dataset(RELEASED / "result.nc").assign_attrs(format_version=version), tmp_path / "result.nc")
    assert main([command, str(tmp_path / "result.nc")]) == 2
    assert words in capsys.readouterr().err and len(list(tmp_path.iterdir())) == 1
