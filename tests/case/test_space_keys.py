"""Bad habitats, positions and cells get an error that names the key."""

import pytest

import agegrid

LINE, SQUARE = {"x": [0, 1]}, {"x": [0, 1], "y": [0, 1]}


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"space": LINE, "initial": {"position": 1.5}}, ["initial.position", "outside the habitat"]),
        ({"space": SQUARE, "initial": {"position": [0.5, -1]}}, ["initial.position", "space.y"]),
        ({"space": SQUARE, "initial": {"position": 0.5}}, ["initial.position", "[x, y]"]),
        ({"space": LINE, "initial": {"position": [0.5, 0.5]}}, ["initial.position", "one dimension"]),
        ({"space": LINE | {"boundary": "absorbing"}, "initial": {"position": 0}}, ["lethal edge"]),
        ({"space": LINE, "initial": {"position": {"density": "x - 0.5"}}}, ["initial.position.density", "negative"]),
        ({"space": LINE, "initial": {"position": {"density": "x > 2"}}}, ["0 all over"]),
        ({"space": LINE, "initial": {"position": {"densty": "x"}}}, ["Did you mean density"]),
        ({"space": LINE | {"diffusion": -0.1}}, ["space.diffusion", "negative"]),
        ({"space": LINE | {"diffusion": "0.5 - a"}}, ["space.diffusion", "negative", "a = "]),
        ({"space": LINE | {"diffusion": "x"}}, ["space.diffusion", "you can use a"]),
        ({"space": LINE | {"drift": [1, 2]}}, ["space.drift", "one dimension"]),
        ({"space": SQUARE | {"drift": 1}}, ["space.drift", "[vx, vy]"]),
        ({"space": LINE, "model": {"death": "y"}}, ["model.death", "space.y"]),
        ({"space": {"x": [-2, -1]}, "model": {"death": "x + 1.1"}}, ["model.death", "negative", "x = -"]),
        ({"space": {"y": [0, 1]}}, ["space.y", "set x"]),
        ({"space": {"x": [1, 0]}}, ["space.x", "below high"]),
        ({"initial": {"position": 0.5}}, ["initial.position", "needs a habitat"]),
        ({"grid": {"cells": 8}}, ["grid.cells", "needs a habitat"]),
        ({"space": SQUARE, "grid": {"cells": 10_000}}, ["grid.cells", "fewer"]),
    ],
)
def test_bad_space_is_explained(keys, words):
    with pytest.raises(agegrid.CaseError) as error:
        _ = agegrid.Case(time={"end": 1}, **keys).survey
    assert all(word in str(error.value) for word in words), str(error.value)


def test_births_in_a_narrow_patch_are_found():
    case = agegrid.Case(
        model={"birth": "(0.501 < x < 0.504) * (a > 0.5) * (n < 4)"}, space=SQUARE | {"diffusion": 1}, time={"end": 1}
    )
    assert case.survey.reach.largest == 4
