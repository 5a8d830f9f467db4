"""Seeded random models, each with an answer that owes nothing to the grid solvers."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

import agegrid
from agegrid.arrays import Floats
from agegrid.exact import erlang_chain


@dataclass(frozen=True)
class Problem:
    family: str
    case: agegrid.Case
    truth: Callable[[], Floats]  # P(n) at each output time
    noise: float = 0.0  # of the truth, on the scale of a tolerance


def _round(value: float) -> float:
    return float(f"{value:.3g}")


def _case(random: np.random.Generator, model: dict[str, Any], founders: int, end: float, capacity: int) -> agegrid.Case:
    digits = random.uniform(3, 6) if capacity <= 6 else random.uniform(2.7, 4)
    method = str(random.choice(["hierarchy", "closure"])) if capacity <= 6 else "closure"
    return agegrid.Case(
        model=model,
        initial={"count": founders},
        time={"end": end, "times": [_round(end * random.uniform(0.3, 0.7))]},
        solver={"method": method, "tolerance": _round(10**-digits), "time_limit": 20},
    )


def budding(random: np.random.Generator, family: str) -> Problem:
    """Erlang lifetimes make the counts per phase a small Markov chain."""
    sharp = family == "sharp lifetimes"
    phases = int(random.integers(6, 11) if sharp else random.integers(2, 4))
    capacity = int(random.integers(4, 9) if sharp else random.choice([4, 5, 6, 12, 25, 40]))
    life, fertility = _round(random.uniform(1, 2.5)), _round(random.uniform(0.8, 2))
    crowding = _round(random.uniform(0.2, 1) / capacity) if family == "crowded deaths" else 0.0
    threshold = _round(capacity * random.uniform(0.1, 0.3)) if family == "Allee effect" else 0.0
    swing, period = (_round(random.uniform(0.5, 1)) if family == "seasons" else 0.0), _round(random.uniform(0.8, 2))
    fast = _round(random.uniform(8, 25)) if family == "fast and slow" else 0.0
    litters = [0.0, 0.6, 0.4] if family == "litters" else [0.0, 1.0]
    top, fertility = capacity + len(litters) - 2, fertility + 2 * fast
    season = f" * (1 + {swing} * sin(2 * pi * t / {period}))" if swing else ""
    model = {
        "birth": f"{fertility} * max(0, 1 - n / {capacity}) * n / (n + {threshold}){season}",
        "death": f"gamma_hazard(a, {phases}, {life} / {phases}) + {crowding} * (n - 1) + {fast}",
        "offspring": litters,
    }
    founders = int(random.integers(1, max(3, capacity // 3)))
    case = _case(random, model, founders, _round(random.uniform(1.5, 4)), top)

    def birth(n: Any, t: float) -> Any:
        seasonal = 1 + swing * np.sin(2 * np.pi * t / period)
        return fertility * np.maximum(0, 1 - n / capacity) * n / np.maximum(n + threshold, 1e-9) * seasonal

    rates = {"birth": birth, "death": lambda n, t: crowding * np.maximum(n - 1, 0) + fast, "offspring": litters}
    chain = partial(erlang_chain, case.times, phases=phases, phase_rate=phases / life, founders=founders, top=top)
    return Problem(family, case, partial(chain, **rates))


def fission(random: np.random.Generator) -> Problem:
    """At the end of an Erlang cycle a cell divides or, if crowded, dies."""
    phases, capacity = int(random.integers(2, 7)), int(random.choice([4, 5, 6, 8, 12]))
    extra, hazard = _round(random.uniform(0, 0.2)), f"gamma_hazard(a, {phases}, 1 / {phases})"
    model = {
        "reproduction": "fission",
        "birth": f"{hazard} * max(0, 1 - n / {capacity})",
        "death": f"{hazard} * min(1, n / {capacity}) + {extra}",
    }
    case = _case(random, model, 1, _round(random.uniform(1.5, 3.5)), capacity)
    rates = {"death": lambda n, t: extra, "divides": lambda n, t: np.maximum(0, 1 - n / capacity)}
    chain = partial(erlang_chain, case.times, phases=phases, phase_rate=phases, founders=1, top=capacity)
    return Problem("fission", case, partial(chain, offspring=(0, 0, 1), **rates))


def delayed(random: np.random.Generator, replicates: int) -> Problem:
    """Fertility that starts late or lasts briefly has no exact answer, so a long simulation judges it."""
    capacity, age = int(random.integers(10, 30)), _round(random.uniform(0.6, 1.2))
    width, size = _round(random.uniform(0.15, 0.35)), _round(random.uniform(2, 5))
    fertility = f"{size} * (a >= {age})" if random.random() < 0.5 else f"{2 * size} * exp(-((a - {age}) / {width})^2)"
    case = agegrid.Case(
        model={
            "birth": f"{fertility} * max(0, 1 - n / {capacity})",
            "death": f"{_round(random.uniform(0.5, 4))} * exp(-4 * a) + 0.3 * a",
        },
        initial={"count": int(random.integers(3, 8))},
        time={"end": _round(random.uniform(2, 3))},
        solver={"method": "closure", "tolerance": _round(random.uniform(3e-3, 1e-2)), "time_limit": 20},
    )
    simulated = {"solver.method": "montecarlo", "solver.replicates": replicates, "solver.seed": 1}

    def truth() -> Floats:
        return agegrid.solve(case.with_settings(simulated))["probability"].values

    return Problem("delayed fertility", case, truth, noise=1.5 / replicates**0.5)


FAMILIES = (
    "crowded births",
    "crowded deaths",
    "Allee effect",
    "seasons",
    "sharp lifetimes",
    "fast and slow",
    "litters",
)


def problems(each: int, with_fission: int, with_delay: int, replicates: int, seed: int) -> list[Problem]:
    random = np.random.default_rng(seed)
    return [
        *(budding(random, family) for _ in range(each) for family in FAMILIES),
        *(fission(random) for _ in range(with_fission)),
        *(delayed(random, replicates) for _ in range(with_delay)),
    ]
