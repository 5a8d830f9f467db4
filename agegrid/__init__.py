"""Whole probability distributions for stochastic, age-structured, interacting populations."""

import importlib
from typing import TYPE_CHECKING, Any

from agegrid.errors import AccuracyWarning, AgegridError, CaseError, Refusal
from agegrid.version import __version__

if TYPE_CHECKING:
    from agegrid import exact
    from agegrid.case.case import Case
    from agegrid.case.files import load_case
    from agegrid.case.shipped import new_case
    from agegrid.demography.leslie import leslie_matrix
    from agegrid.model.rate import hazard
    from agegrid.plots.animation import animate
    from agegrid.plots.draw import plot
    from agegrid.results.files import save
    from agegrid.results.windows import window_covariance, window_mean, window_variance
    from agegrid.solving.check import check
    from agegrid.solving.solve import solve
    from agegrid.studies.converge import converge
    from agegrid.studies.sweeps.sweep import sweep
    from agegrid.studies.validate import validate

# Imported on first use, so that the command starts quickly.
_HOMES = {
    "Case": "case.case",
    "load_case": "case.files",
    "new_case": "case.shipped",
    "hazard": "model.rate",
    "solve": "solving.solve",
    "check": "solving.check",
    "converge": "studies.converge",
    "validate": "studies.validate",
    "sweep": "studies.sweeps.sweep",
    "save": "results.files",
    "plot": "plots.draw",
    "animate": "plots.animation",
    "window_mean": "results.windows",
    "window_variance": "results.windows",
    "window_covariance": "results.windows",
    "leslie_matrix": "demography.leslie",
}

__all__ = [
    "AccuracyWarning",
    "AgegridError",
    "Case",
    "CaseError",
    "Refusal",
    "__version__",
    "animate",
    "check",
    "converge",
    "exact",
    "hazard",
    "leslie_matrix",
    "load_case",
    "new_case",
    "plot",
    "save",
    "solve",
    "sweep",
    "validate",
    "window_covariance",
    "window_mean",
    "window_variance",
]


def __getattr__(name: str) -> Any:
    if name == "exact":
        return importlib.import_module("agegrid.exact")
    if name not in _HOMES:
        raise AttributeError(f"module 'agegrid' has no attribute {name!r}")
    return getattr(importlib.import_module(f"agegrid.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
