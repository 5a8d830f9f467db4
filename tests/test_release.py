"""What earlier versions offered still works. `released/` holds a case for each, and the results that it wrote."""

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

RELEASES = Path(__file__).with_name("released")
RELEASED = RELEASES / "0.1.0"
ARGUMENTS = {
    "animate": "result file",
    "check": "case progress",
    "converge": "case grids progress",
    "hazard": "distribution",
    "leslie_matrix": "case step classes",
    "load_case": "path settings",
    "new_case": "directory template",
    "plot": "result directory format",
    "save": "dataset path",
    "solve": "case progress workers scheduler",
    "sweep": "case vary progress keep workers scheduler",
    "validate": "case progress",
    "window_covariance": "result first second",
    "window_mean": "result window",
    "window_variance": "result window",
}
OTHER_NAMES = "AccuracyWarning AgegridError Case CaseError Refusal __version__ exact"
EXACT = """ClosedForm birth_death_distribution birth_death_mean birth_death_variance closed_forms division_density
    division_mean division_mean_series division_rate division_rate_series erlang_chain galton_watson_mean
    history_density markov_mean pure_birth_chart pure_death_chart survivor_distribution volterra yule_density
    yule_distribution yule_pair_density yule_window_mean yule_window_variance cell_chances critical_patch_size
    patch_extinction spectral"""
FLAGS = {
    "run": "--out --method --set --no-plots --workers --scheduler --animate",
    "sweep": "--vary --out --method --set --workers --scheduler --no-plots",
    "check": "--method --set",
    "converge": "--out --method --set --grids --no-plots",
    "validate": "--out --method --set --no-plots",
    "plot": "--out --format --animate",
    "new": "--from",
}
KEYS = {
    "model": "reproduction birth death pair_birth immigration offspring max_age",
    "initial": "count age ages twins position",
    "space": "x y boundary diffusion drift",
    "time": "end every times unit",
    "solver": "method tolerance order replicates seed memory time_limit threads",
    "grid": "step max_population cells",
    "output": "age_step pairs charts twin_charts windows meanfield paths",
}


def test_the_public_names_are_settled():
    assert set(agegrid.__all__) == {*ARGUMENTS, *OTHER_NAMES.split()}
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
    assert {"title", "parameters", "tables", *KEYS} <= set(inspect.signature(agegrid.Case).parameters)


def assert_reproduced(old, new):
    assert new.attrs["format_version"] == old.attrs["format_version"] and set(old.attrs) <= set(new.attrs)
    for name, variable in old.variables.items():
        assert (new[name].dims, new[name].attrs.get("units")) == (variable.dims, variable.attrs.get("units"))
    for name in {"probability", "mean", "density"} & set(old):
        allowed = 3 * (old[f"{name}_error"].max() + new[f"{name}_error"].max())
        np.testing.assert_allclose(new[name], old[name], rtol=0, atol=float(allowed))


@pytest.mark.parametrize("source", ["case.toml", "result.nc"])
@pytest.mark.parametrize(("version", "file_format"), [("0.1.0", 1), ("0.2.0", 2)])
def test_a_released_file_runs_again(version, file_format, source, tmp_path):
    assert main(["run", str(RELEASES / version / source), "--out", str(tmp_path), "--no-plots"]) == 0
    old = xr.load_dataset(RELEASES / version / "result.nc")
    assert (old.attrs["agegrid_version"], old.attrs["format_version"]) == (version, file_format)
    assert_reproduced(old, xr.load_dataset(tmp_path / "result.nc"))


def test_a_released_sweep_runs_again_and_is_drawn(tmp_path):
    case, old = RELEASES / "0.2.0", RELEASES / "0.2.0" / "sweep.nc"
    assert main(["sweep", str(case), "--vary", "parameters.b=0.5,1", "--out", str(tmp_path), "--no-plots"]) == 0
    assert_reproduced(xr.load_dataset(old), xr.load_dataset(tmp_path / "sweep.nc"))
    assert main(["plot", str(old), "--out", str(tmp_path / "plots")]) == 0
    assert list((tmp_path / "plots").glob("*.png"))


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
