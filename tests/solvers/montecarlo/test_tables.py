import numpy as np
import pytest

import agegrid
from agegrid.model.expression import Steps, apply, look_up, number, variable
from agegrid.model.rate import Rate
from agegrid.solvers.base import workspace
from agegrid.solvers.montecarlo import program
from agegrid.solvers.montecarlo.intervals import bounds
from agegrid.solvers.montecarlo.solver import MonteCarlo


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


def test_a_life_table_is_simulated_exactly_in_a_few_candidates_a_life():
    ages = np.arange(111)
    rates = 1e-4 * np.exp(0.08 * ages) + 0.02 * (ages == 0)
    case = agegrid.Case(
        tables={"mortality": {"kind": "mortality", "data": {"age": ages, "mx": rates}, "column": "mx"}},
        model={"death": "mortality(a)"},
        time={"end": 110, "every": 55},
        solver={"replicates": 100_000, "seed": 1},
    )
    with workspace(case) as space:
        solver = MonteCarlo(case, space)
        alive = solver.solve().fields["mean"][1:]
    expected = np.exp(-np.cumsum(rates))[[54, 109]]
    assert (abs(alive - expected) < 4 * np.sqrt(expected * (1 - expected) / 100_000)).all()
    assert solver.tally.work < 25 * 100_000  # a flat bound would draw 50 candidates a life
