"""Figures, animations and windows of results with position axes, made from exact answers."""

import numpy as np
import pytest
from PIL import Image

import agegrid
from agegrid.errors import AgegridError
from agegrid.plots import ages
from agegrid.plots.animation import animate
from agegrid.plots.space import SPACE_FIGURES
from agegrid.results.dataset import build_dataset
from agegrid.results.positions import pairs_by_distance
from agegrid.results.windows import window_fields


def yule_on(cells, **space):
    return agegrid.Case(
        model={"birth": 0.8},
        initial={"count": 2},
        space={"x": [0, 2], "boundary": "periodic", "diffusion": 0.02} | space,
        time={"end": 1, "every": 0.5},
        grid={"cells": cells},
        output={"pairs": True, "age_step": 0.5},
    )


@pytest.fixture(scope="module", params=[1, 2])
def known(request):
    case = yule_on(8) if request.param == 1 else yule_on([4, 3], y=[0, 3])
    fields = {name: field for form in agegrid.exact.closed_forms(case) for name, field in form.fields.items()}
    return case, fields, build_dataset(case, fields, {"method": "exact"})


def test_figures_show_what_the_result_has(known):
    case, _, result = known
    figures = {name: draw(result) for name, draw in SPACE_FIGURES.items()}
    assert (figures.pop("maps") is None) == (len(case.cell_edges) == 1)
    assert all(figures.values()) and ages.pair_correlation(result)
    correlation = figures["pairs_and_distance"].axes[-1].lines[1].get_ydata()
    assert correlation[0] > 1 > correlation[-1]
    by_age, edges, _ = ages.age_density(result).axes[0].patches[-1].get_data()
    assert by_age @ np.diff(edges) == pytest.approx(2 * np.exp(0.8))


def test_windows_count_over_the_whole_habitat(known):
    case, fields, result = known
    found = window_fields(fields, case.age_edges, [[0, 0.5], [0, np.inf]], case.cell_edges)
    young = 2 * np.exp(0.8) * -np.expm1(-0.4)
    assert found["window_mean"][-1, 0] == pytest.approx(young)
    assert agegrid.window_mean(result, (0, 0.5)).values[-1] == pytest.approx(young)
    assert found["window_variance"][:, 1] == pytest.approx(fields["variance"], abs=1e-9)
    assert agegrid.window_variance(result, (0, np.inf)).values == pytest.approx(fields["variance"], abs=1e-9)


def test_distance_goes_the_shorter_way_round_a_ring():
    for boundary, expected in (("periodic", [4, 8, 4]), ("reflecting", [4, 6, 4, 2])):
        result = build_dataset(yule_on(4, boundary=boundary), {"density": np.ones((3, 3, 4))}, {})
        distances, sums = pairs_by_distance(result, np.ones((4, 4)))
        assert list(sums) == expected and list(distances) == list(0.5 * np.arange(len(expected)))


def test_an_animation_has_a_frame_for_each_time(known, tmp_path):
    with Image.open(animate(known[2], tmp_path / "run.gif")) as picture:
        assert picture.n_frames == 3
    with pytest.raises(AgegridError, match=r"ends in \.gif"):
        animate(known[2], tmp_path / "run.mp4")
    with pytest.raises(AgegridError, match="no density"):
        animate(known[2].drop_vars("density"), tmp_path / "run.gif")
