"""Does each value keep within its own error? Random models of independent individuals, against closed forms."""

import argparse
import warnings
from collections import defaultdict
from typing import Any

import numpy as np

import agegrid
from agegrid.arrays import aligned
from validation.benchmarks.table import markdown
from validation.chapter import Chapter, run_alone


def random_case(random: np.random.Generator) -> agegrid.Case:
    def between(low: float, high: float) -> float:
        return float(f"{random.uniform(low, high):.3g}")

    def one_of(*choices: Any) -> Any:
        return choices[random.integers(len(choices))]

    birth = one_of(
        between(0.3, 1.2),
        f"{between(0.5, 2)} * a * exp(-a / {between(1, 3)})",
        f"{between(1, 3)} * exp(-((a - {between(0.5, 2)}) / {between(0.2, 1)})^2)",
        f"{between(0.5, 2)} * (a >= {one_of(0.5, 1, between(0.3, 1.5))})",
        f"{between(0.5, 2)} * ({one_of(0.5, between(0.2, 1))} <= a < {one_of(2, between(1.3, 3))})",
        f"gamma_hazard(a, {one_of(2, 4, between(1.2, 6))}, {between(0.2, 0.6)})",
    )
    death = one_of(
        0,
        between(0.1, 0.8),
        f"{between(0.1, 0.5)} * a",
        f"{between(0.02, 0.1)} * exp({between(0.3, 0.8)} * a)",
        f"weibull_hazard(a, {between(0.6, 3)}, {between(1, 3)})",
    )
    age = one_of(
        0,
        between(0, 2),
        {"distribution": "gamma", "shape": one_of(4, between(1, 5)), "scale": between(0.1, 0.5)},
        {"distribution": "uniform", "low": 0, "high": one_of(1, between(0.5, 2))},
        {"distribution": "exponential", "scale": between(0.2, 1)},
    )
    model = {"birth": birth, "death": death, "reproduction": one_of("budding", "budding", "fission")}
    end, method = one_of(2, 3, 4, between(1, 5)), one_of("meanfield", "branching", "moments")
    return agegrid.Case(
        model=model | {"immigration": one_of(0, 0, 0, between(0.1, 1))},
        initial={"count": one_of(1, 2, 3), "age": age},
        time={"end": end, "every": end / one_of(1, 2, 4, 5)},
        solver={"method": method, "tolerance": 10 ** -between(3, 7), "time_limit": 2},
    )


def worst_ratios(case: agegrid.Case) -> dict[str, float]:
    """For each variable that has a closed form, the largest ratio of a value's error to its own estimate."""
    with warnings.catch_warnings(action="ignore", category=agegrid.AccuracyWarning):
        result = agegrid.solve(case)
    worst = defaultdict[str, float](float)
    for form in agegrid.exact.closed_forms(case):
        for name in (name for name in form.fields if name + "_error" in result):
            found, error, exact = aligned((result[name].values, result[name + "_error"].values, form.fields[name]))
            judged = np.isfinite(found) & (error > 0)  # a closed form may go on to sizes that the result leaves out
            ratios = np.maximum(abs(found - exact)[judged] - form.errors[name], 0) / error[judged]
            worst[name] = max(worst[name], ratios.max(initial=0.0))
    return worst


def study(options: argparse.Namespace) -> Chapter:
    random, ratios, refused = np.random.default_rng(options.seed), defaultdict[str, list[float]](list), 0
    for _ in range(count := 6 if options.quick else 600):
        try:
            for name, ratio in worst_ratios(random_case(random)).items():
                ratios[name].append(ratio)
        except agegrid.Refusal:
            refused += 1
    honest = {name: sum(ratio <= 3 for ratio in each) for name, each in ratios.items()}
    rows = [[f"`{name}`", str(len(each)), str(honest[name]), f"{max(each):.2f}"] for name, each in ratios.items()]
    headings = ["variable", "models", "every value within 3 times its error", "largest ratio"]
    return Chapter(
        [markdown(headings, sorted(rows)), f"Of {count} models, {refused} were refused. 99% of each row must hold."],
        all(honest[name] >= 0.99 * len(each) for name, each in ratios.items()),
    )


if __name__ == "__main__":
    raise SystemExit(run_alone(study))
