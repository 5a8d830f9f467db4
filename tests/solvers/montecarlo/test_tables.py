import numpy as np
import pytest

from agegrid.model.expression import Steps, apply, look_up, number, variable
from agegrid.model.rate import Rate
from agegrid.solvers.montecarlo import program
from agegrid.solvers.montecarlo.intervals import bounds


@pytest.mark.parametrize("count", [0, 1, 2, 7, 128, 131])
def test_a_table_is_looked_up_and_bounded_exactly(count):
    random = np.random.default_rng(count)
    edges, values = np.sort(random.random(count)), random.random(count + 1)
    table = look_up(Steps(tuple(edges), tuple(values)), variable("a"))
    compiled = program.Program([Rate("rate", "2 * table(a)", ("a",), apply("multiply", number(2), table))])
    for age in [*edges, *random.uniform(-0.1, 1.1, 100)]:
        compiled.registers[program.AGE] = age
        program.evaluate(compiled.code, *compiled.entries[0, :2], compiled.registers)
        assert compiled.registers[compiled.entries[0, 2]] == 2 * values[(edges <= age).sum()]
    starts, stops = np.sort(random.uniform(-0.1, 1.1, (2, 200)), axis=0)
    for start, stop, low, high in zip(starts, stops, *bounds(table, {"a": (starts, stops)}), strict=True):
        spanned = values[(edges <= start).sum() : (edges <= stop).sum() + 1]
        assert (low, high) == (spanned.min(), spanned.max())
