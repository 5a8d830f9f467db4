import ast
from itertools import combinations
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from agegrid import exact
from agegrid.arrays import padded
from agegrid.case.case import Case
from agegrid.model.rate import hazard

LINEAR, YULE, VOLTERRA, GAMMA = "linear birth and death", "Yule-Furry", "Volterra", "gamma division"
MARKOV, ERLANG, BIRTH = "Markov chain", "Erlang phase chain", "pure birth"
DEATH, IMMIGRATION = "pure death", "immigration and death"
FISSION = {"reproduction": "fission"}
POISSON = {"count": {"distribution": "poisson", "mean": 0.8}}
DRAWN = {"age": {"distribution": "uniform", "low": 0.1, "high": 0.9}}
CYCLE = "gamma_hazard(a, 2, 0.8)"

CASES = [
    ({"birth": 0.5}, DRAWN, {YULE, BIRTH, VOLTERRA, MARKOV}),
    ({"birth": 0.5}, {"ages": [0, 0.3]}, {YULE, BIRTH, VOLTERRA, MARKOV}),
    ({"birth": 0.5, "offspring": [0.5, 0.5]}, POISSON, {YULE, BIRTH, VOLTERRA, MARKOV}),
    ({"birth": "0.5 * (1 - 0 * n)", "death": lambda a: 0.5}, POISSON, {LINEAR, VOLTERRA, MARKOV}),
    ({"birth": 0.3, "offspring": [0, 0.5, 0.5]}, {}, {VOLTERRA, MARKOV}),
    ({"birth": 0.5, "max_age": 0.7}, {}, {VOLTERRA}),
    ({"birth": 0.5, "death": 1, "max_age": 5}, {}, {LINEAR, VOLTERRA, MARKOV}),
    ({"birth": "0.1 * (t > 0.7)", "immigration": "0.3 * (t < 0.4)"}, {}, {BIRTH, VOLTERRA, MARKOV}),
    ({"birth": "0.5 + (0.41 < a < 0.4101)", "death": 1}, {}, {VOLTERRA}),
    ({"death": 1}, {"count": 3}, {LINEAR, DEATH, VOLTERRA, MARKOV}),
    ({"death": CYCLE}, {"count": 3} | DRAWN, {DEATH, VOLTERRA, ERLANG}),
    ({"death": hazard(stats.gamma(3))}, {"ages": [0.2, 1, 1]}, {DEATH, VOLTERRA, ERLANG}),
    ({"death": "a / (1 + a)", "immigration": 0.4}, POISSON | DRAWN, {IMMIGRATION, VOLTERRA, ERLANG}),
    ({"death": "a / (1.000001 + a)"}, {}, {DEATH, VOLTERRA}),
    ({"death": "a", "max_age": 1.2}, {"count": 2} | DRAWN, {DEATH, VOLTERRA}),
    ({"death": f"{CYCLE} + 0.3 * t"}, {"ages": [0, 0.5]}, {DEATH, VOLTERRA, ERLANG}),
    ({"death": f"{CYCLE} * n"}, {"count": 2}, set()),
    ({"death": f"{CYCLE} * (1 + (n == 7))"}, {"count": 7}, set()),
    ({"death": f"{CYCLE} * (1 + t) + 0 * a", "pair_birth": "n < 3"}, {"count": 2}, set()),
    ({"death": 1, "pair_birth": "a * a2 * (n < 4)"}, {"count": 2}, set()),
    ({"death": CYCLE, "birth": "1 - n / 4"}, {}, {ERLANG}),
    (FISSION | {"birth": 0.5}, {}, {YULE, GAMMA, VOLTERRA, MARKOV}),
    (FISSION | {"birth": 0.5, "offspring": [0.3, 0.2, 0.5]}, {"count": 2}, {LINEAR, VOLTERRA, MARKOV}),
    (FISSION | {"birth": CYCLE}, {"count": 0, "twins": [0]}, {GAMMA, VOLTERRA, ERLANG}),
    (FISSION | {"birth": "gamma_hazard(a, 1.5, 1)"}, POISSON, {GAMMA, VOLTERRA}),
    (FISSION | {"birth": CYCLE}, {"twins": [0.3]}, {VOLTERRA, ERLANG}),
    (FISSION | {"birth": 0.3, "death": CYCLE, "immigration": 0.1}, {}, {VOLTERRA, ERLANG}),
    (FISSION | {"birth": CYCLE, "offspring": [0.5, 0, 0.5]}, {}, {VOLTERRA, ERLANG}),
    (FISSION | {"birth": "(n < 4) * (1 + doublets)"}, {}, set()),
]


@pytest.mark.parametrize(("model", "initial", "names"), CASES)
def test_the_right_forms_are_found_and_agree(model, initial, names):
    output = {"age_step": 0.25} | ({} if "reproduction" in model else {"pairs": True, "charts": [1, 2]})
    case = Case(model=model, initial=initial, time={"end": 1, "every": 0.5}, output=output)
    forms = exact.closed_forms(case)
    assert {form.name for form in forms} == names
    for first, second in combinations(forms, 2):
        for key in first.fields.keys() & second.fields.keys():
            a, b = first.fields[key], second.fields[key]
            shape = tuple(map(max, a.shape, b.shape)) if key == "probability" else a.shape
            gap, allowed = (
                abs(padded(a, shape) - padded(b, shape)).max(),
                first.errors[key] + second.errors[key],
            )
            assert gap <= allowed + 1e-15 < 1e-6, (first.name, second.name, key)

    # Each field of several ages integrates to a property of the sizes.
    chances = next((form.fields["probability"] for form in forms if "probability" in form.fields), None)
    for form in forms if chances is not None else ():
        chances = np.pad(chances, ((0, 0), (0, 2)))
        n = np.arange(chances.shape[1])
        truths = {"f1": chances[:, 1], "f2": 2 * chances[:, 2], "pair_density": chances @ (n * (n - 1))}
        for key in truths.keys() & form.fields.keys():
            field = form.fields[key]
            total = field.reshape(3, -1).sum(axis=1) * 0.25 ** (field.ndim - 1)
            np.testing.assert_allclose(total, truths[key], atol=1e-9, err_msg=f"{form.name} {key}")


def test_yule_pairs_are_cell_averages_of_the_second_moment():
    initial = {"age": {"distribution": "exponential", "scale": 0.5}}
    case = Case(model={"birth": 0.4}, initial=initial, time={"end": 1}, output={"age_step": 0.5, "pairs": True})
    nodes, weights = np.polynomial.legendre.leggauss(10)
    ages = 0.5 * (np.arange(4)[:, None] + (nodes + 1) / 2)
    values = exact.yule_pair_density(ages[:, None, :, None], ages[None, :, None, :], 1, 0.4, 2)
    found = exact.closed_forms(case)[0].fields["pair_density"][-1, :4, :4]
    np.testing.assert_allclose(found, values @ weights @ weights / 4, atol=1e-11)


def test_a_huge_population_keeps_its_moments():
    case = Case(model={"birth": 3, "death": 1}, initial={"count": 100_000}, time={"end": 10})
    forms = {form.name: form for form in exact.closed_forms(case)}
    assert set(forms) == {LINEAR, VOLTERRA}
    assert "probability" not in forms[LINEAR].fields
    np.testing.assert_allclose(forms[VOLTERRA].fields["mean"], 1e5 * np.exp(2 * case.times), rtol=1e-9)


def test_a_moving_switch_hidden_in_a_function_gives_no_wrong_answer():
    case = Case(model={"death": lambda a, t: a + t > 1.2}, time={"end": 1}, output={"age_step": 2})
    for form in exact.closed_forms(case):
        assert abs(form.fields["mean"][-1] - np.exp(-0.4)) <= form.errors["mean"]


def test_nothing_is_imported_from_the_solvers():
    for file in Path(exact.__file__).parent.glob("*.py"):
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("agegrid"):
                assert node.module.split(".")[1] in {"arrays", "case", "errors", "exact", "model"}
