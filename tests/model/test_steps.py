import numpy as np
import pytest

from agegrid.model.expression import Steps, look_up, number, variable
from agegrid.model.formula import parse
from agegrid.model.rate import Rate

STEPS = Steps((1.0, 1.0001, 1.0002, 3.0, 5.0), (0.5, 2.0, 0.5, 1.0, 1.0, 0.0))


def test_a_step_starts_at_its_edge_and_passes_nan_on():
    values = look_up(STEPS, variable("a")).evaluate({"a": np.array([-1, 0.999, 1, 4.999, 5, np.inf, np.nan])})
    np.testing.assert_array_equal(values, [0.5, 0.5, 2, 1, 0, 0, np.nan])
    assert look_up(STEPS, number(1)) == number(2)


@pytest.mark.parametrize(
    ("argument", "inverse"),
    [("a", lambda x: x), ("2 * a + 0.5", lambda x: (x - 0.5) / 2), ("9 - a^2", lambda x: np.sqrt(9 - x))],
)
def test_every_jump_is_a_break_however_close_to_the_next(argument, inverse):
    rate = Rate("model.death", argument, ("a",), look_up(STEPS, parse(argument, ["a"], {})))
    expected = np.sort(inverse(np.array([1, 1.0001, 1.0002, 5])))
    np.testing.assert_allclose(np.sort(rate.breaks("a", 0, 100, {})), expected, rtol=1e-15)
