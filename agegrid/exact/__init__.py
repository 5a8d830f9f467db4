"""Closed forms and exact reductions. They share nothing with the solvers but the model.

Labels such as MVFSOL name equations in Chou and Greenman, "A Hierarchical Kinetic Theory of Birth, Death and
Fission in Age-Structured Interacting Populations".
"""

from agegrid.exact.birth_death import birth_death_distribution, birth_death_mean, birth_death_variance
from agegrid.exact.brownian import cell_chances
from agegrid.exact.division import (
    division_density,
    division_mean,
    division_mean_series,
    division_rate,
    division_rate_series,
    galton_watson_mean,
    markov_mean,
)
from agegrid.exact.erlang import erlang_chain
from agegrid.exact.form import ClosedForm
from agegrid.exact.forms import closed_forms
from agegrid.exact.history import history_density
from agegrid.exact.patch import critical_patch_size, patch_extinction
from agegrid.exact.pure_birth import pure_birth_chart
from agegrid.exact.renewal import volterra
from agegrid.exact.spectral_form import spectral
from agegrid.exact.survivors import pure_death_chart, survivor_distribution
from agegrid.exact.yule import (
    yule_density,
    yule_distribution,
    yule_pair_density,
    yule_window_mean,
    yule_window_variance,
)

__all__ = [
    "ClosedForm",
    "birth_death_distribution",
    "birth_death_mean",
    "birth_death_variance",
    "cell_chances",
    "closed_forms",
    "critical_patch_size",
    "division_density",
    "division_mean",
    "division_mean_series",
    "division_rate",
    "division_rate_series",
    "erlang_chain",
    "galton_watson_mean",
    "history_density",
    "markov_mean",
    "patch_extinction",
    "pure_birth_chart",
    "pure_death_chart",
    "spectral",
    "survivor_distribution",
    "volterra",
    "yule_density",
    "yule_distribution",
    "yule_pair_density",
    "yule_window_mean",
    "yule_window_variance",
]
