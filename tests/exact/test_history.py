from functools import cache

import numpy as np
import pytest
from scipy import stats

import agegrid
from agegrid import exact
from agegrid.case.case import Case
from agegrid.errors import CaseError, Refusal


def summed_histories(case, top, mortal, order=5):
    """P(n) at the end, from every order of events, each integrated over its times by nested Gauss rules.

    Births stop at size `top`, and only the founders in `mortal` can die, so the histories are finitely many.
    """
    nodes, weights = np.polynomial.legendre.leggauss(order)
    nodes, weights, chances = (nodes + 1) / 2, weights / 2, np.zeros(top + 1)

    def visit(born, died, now, weight, living):
        size = np.isinf(died[0]).sum()
        chances[size] += weight @ exact.history_density(case, born, died)
        if size == top and not living:
            return
        later = (now[:, None] + np.outer(case.end - now, nodes)).ravel()
        weight = np.outer(weight * (case.end - now), weights).ravel()
        born, died = np.repeat(born, order, axis=0), np.repeat(died, order, axis=0)
        if size < top:
            visit(np.column_stack((born, later)), np.column_stack((died, later + np.inf)), later, weight, living)
        for who in living:
            after = died.copy()
            after[:, who] = later
            visit(born, after, later, weight, living - {who})

    born = -np.array([case.population.founders.ages])
    visit(born, born + np.inf, np.zeros(1), np.ones(1), set(mortal))
    return chances


@cache
def interacting():
    """Only the elder founder is old enough to die."""
    model = {
        "birth": "0.3 * (1 + a) * max(0, 1 - n / 3)",
        "death": "(a > 1) * 0.1 * a * (n + t)",
        "pair_birth": "0.1 * (a + a2) * (n < 3)",
        "immigration": "0.2 * t * (n < 3)",
    }
    case = Case(model=model, initial={"ages": [0.2, 1.5]}, time={"end": 0.5})
    return case, summed_histories(case, top=3, mortal=[1], order=6)


def test_histories_add_up_to_one():
    assert interacting()[1].sum() == pytest.approx(1, abs=1e-10)


def test_histories_give_the_hierarchy():
    case, chances = interacting()
    result = agegrid.solve(case.with_settings({"solver.method": "hierarchy", "solver.tolerance": 1e-7}))
    np.testing.assert_allclose(result["probability"].values[-1, :4], chances, rtol=0, atol=1e-7)


def test_histories_give_the_master_equation():
    model = {"birth": "(1 + t) * max(0, 1 - n / 4)", "pair_birth": "0.3 * (n < 4)"}
    truth = exact.erlang_chain(
        [0.8], phases=1, phase_rate=0, founders=1, top=4,
        birth=lambda n, t: (1 + t) * (1 - n / 4), pair_birth=lambda n, t: 0.3 * (n < 4),
    )  # fmt: skip
    found = summed_histories(Case(model=model, time={"end": 0.8}), top=4, mortal=[], order=9)
    np.testing.assert_allclose(found, truth[0], atol=1e-11)


def test_litters_and_max_age():
    model = {"birth": 2, "death": "0.1 * n", "offspring": [0.25, 0.25, 0.5], "max_age": 1}
    case = Case(model=model, initial={"age": 0.4}, time={"end": 1})
    # Twins come at 0.2, the founder reaches max_age at 0.6, and one twin dies at 0.9.
    exposure = sum(span * n * (1.5 + 0.1 * n) for span, n in [(0.2, 1), (0.4, 3), (0.3, 2), (0.1, 1)])
    found = exact.history_density(case, [-0.4, 0.2, 0.2], [np.inf, 0.9, np.inf])
    assert found == pytest.approx(2 * 0.5 * 0.2 * np.exp(-exposure), rel=1e-12)


def test_impossible_histories_have_no_density():
    case = Case(model={"birth": 1, "death": 1, "max_age": 1}, initial={"age": 0.4}, time={"end": 1})
    assert exact.history_density(case, [-0.3]) == 0
    assert exact.history_density(case, [-0.4], [0.8]) == 0
    assert exact.history_density(case, [-0.4, 0.7]) == 0
    assert exact.history_density(case, [-0.4, 0.2, 0.2]) == 0


def test_a_switch_that_moves():
    case = Case(model={"death": "a + t > 1"}, initial={"age": 0.4}, time={"end": 1})
    assert exact.history_density(case, [-0.4]) == pytest.approx(np.exp(-0.7), rel=1e-10)


def test_pure_birth_chart():
    initial = {"count": 2, "age": {"distribution": "exponential", "scale": 1}}
    case = Case(model={"birth": 1.5}, initial=initial, time={"end": 1})
    founders = 2 * stats.expon.pdf([0.3, 1.0]).prod()
    truth = founders * 3 * np.exp(-1.5 * (2 * 0.4 + 3 * 0.6))
    assert exact.pure_birth_chart(case, [1.3, 0.6, 2.0], 1) == pytest.approx(truth, rel=1e-12)


def test_bad_input():
    with pytest.raises(Refusal):
        exact.history_density(Case(model={"reproduction": "fission", "birth": 1}, time={"end": 1}), [0])
    with pytest.raises(CaseError):
        exact.history_density(Case(model={"birth": 1}, time={"end": 1}), [0, 0.5], [np.inf, 0.4])
