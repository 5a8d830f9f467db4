"""Every shipped case gives the number that its opening comment promises."""

import numpy as np
import pytest

import agegrid
from agegrid.case.shipped import shipped_cases

# The variable at the last time, its value, and where that value comes from.
PINNED = {
    "ageing_capacity": ("mean", 1.695045967, "the scheme on sparse matrices, extrapolated"),
    "cell_division": ("mean", 6.431734189, "the series in incomplete gamma functions"),
    "clustering": ("variance", 90.0, "the closed form"),
    "critical_patch": ("extinction", 0.24658099, "the backward equation on spectral elements"),
    "crowded_colony": ("mean", 5.370090960, "an exact Erlang chain"),
    "division_times": ("mean", 12.6852, "1,000,000 simulations, with a standard error of 0.003"),
    "figure_3a": ("mean", 0.26732895, "quadrature of the founders' survival"),
    "figure_3b": ("mean", 4.52269338, "the master equation"),
    "habitat_gradient": ("mean", 40.667326, "the renewal equation on spectral elements"),
    "life_table": ("mean", 12.149, "1,000,000 simulations, with a standard error of 0.011"),
    "logistic": ("mean", 14.48326596, "an exact Erlang chain"),
    "mating_allee": ("extinction", 0.33884106, "an exact Erlang chain"),
    "mckendrick": ("mean", 169.0661476, "the Volterra equation"),
    "river": ("mean", 175.561976, "the Volterra equation, times a path's chance of staying in the reach"),
    "viability": ("mean", 191.15, "20,000 simulations, with a standard error of 0.11"),
    "yule_windows": ("mean", np.exp(2), "the closed form"),
}


@pytest.mark.parametrize("name", shipped_cases())
def test_shipped_case(name, tmp_path):
    case, (variable, value, _) = agegrid.load_case(shipped_cases()[name]), PINNED[name]
    result = agegrid.solve(case)
    assert result[variable].values[-1] == pytest.approx(value, rel=case.tolerance)
    if name in ("crowded_colony", "yule_windows", "logistic"):  # between them they have every kind of plot
        assert len(agegrid.plot(result, tmp_path)) >= 4
