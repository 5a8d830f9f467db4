"""Imports point one way, and a command loads only what it needs."""

import ast
import graphlib
import subprocess
import sys
from pathlib import Path

import pytest

import agegrid

PACKAGE = Path(agegrid.__file__).parent
# Each part may import from those after it. docs/contributing.md has the same list.
ORDER = """__main__ cli __init__ studies solving solvers plots demography results grid exact case tables model
    team blas lanes compiled arrays locks errors version""".split()  # noqa: SIM905


def module_name(file):
    return ".".join(file.relative_to(PACKAGE).with_suffix("").parts).removesuffix(".__init__")


MODULES = {module_name(file): file for file in PACKAGE.rglob("*.py")}


def imported_by(file):
    """Modules of the package, also those that are imported inside a function."""
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{file} has a relative import"
        if isinstance(node, ast.Import | ast.ImportFrom):
            for alias in node.names:
                package, *path = ".".join(filter(None, (getattr(node, "module", None), alias.name))).split(".")
                if package == "agegrid":
                    yield ".".join(path) if ".".join(path) in MODULES else ".".join(path[:-1]) or "__init__"


IMPORTS = {name: set(imported_by(file)) - {name} for name, file in MODULES.items()}


def part(module):
    return module.partition(".")[0]


def test_imports_point_down():
    assert set(map(part, MODULES)) == set(ORDER)
    pairs = [(name, other) for name, others in IMPORTS.items() for other in others]
    assert not [(name, other) for name, other in pairs if ORDER.index(part(other)) < ORDER.index(part(name))]


def test_no_modules_import_each_other():
    assert len(list(graphlib.TopologicalSorter(IMPORTS).static_order())) == len(MODULES)


@pytest.mark.parametrize("judge", ["exact", "solvers.montecarlo"])
def test_the_judges_share_nothing_with_the_grid_solvers(judge):
    used = {other for name, others in IMPORTS.items() if name.startswith(judge) for other in others}
    numerical = {name for name in used if part(name) in ("grid", "solvers", "demography", "exact")}
    assert {name for name in numerical if not name.startswith(judge)} <= {"solvers.base"}


@pytest.mark.parametrize(
    ("arguments", "unwanted"),
    [
        (["--help"], {"numpy", "numba"}),
        (
            ["run", "cases/ageing_capacity", "--set", "solver.tolerance=1e-2", "--out", ".", "--no-plots"],
            {"xarray", "pandas", "matplotlib", "scipy.stats", "distributed", "openpyxl"},
        ),
    ],
)
def test_slow_libraries_are_not_loaded_without_need(arguments, unwanted, tmp_path):
    arguments = [str(tmp_path) if argument == "." else argument for argument in arguments]
    script = f"import sys, agegrid.cli; assert agegrid.cli.main({arguments}) == 0; print(*sys.modules)"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, cwd=Path(__file__).parents[1])
    assert done.returncode == 0, done.stderr
    assert not unwanted & set(done.stdout.splitlines()[-1].split())
