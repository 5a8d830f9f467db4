"""Do the error estimates tell the truth in space? Seeded random models, against exact answers and simulation."""

import argparse
import sys
import time
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

import agegrid
from agegrid.arrays import Floats, padded
from agegrid.exact import ClosedForm, closed_forms
from agegrid.solving.solve import solve_quietly
from agegrid.studies.batches import simulate
from agegrid.studies.comparisons import against_simulation
from validation.benchmarks.table import markdown
from validation.chapter import Chapter, run_alone

Keys = dict[str, Any]
_SECONDS_FOR_EACH = 6


@dataclass(frozen=True)
class Dice:
    random: np.random.Generator

    def number(self, low: float, high: float) -> float:
        """Uniform in its logarithm, and of two digits."""
        return float(f"{np.exp(self.random.uniform(np.log(low), np.log(high))):.2g}")

    def pick(self, *options: Any) -> Any:
        return options[self.random.integers(len(options))]


def _habitat(dice: Dice, ageless: bool) -> tuple[Keys, Any]:
    """The [space] section, and where the founders start."""
    diffusion, drift = dice.number(0.01, 1), dice.pick(0, 0, 1, -1) * dice.number(0.1, 1.5)
    by_age = dice.pick(diffusion, diffusion, f"{diffusion} * (0.2 + exp(-a))", f"{diffusion} * (1 + 2 * (a >= 0.5))")
    space = {
        "x": [0, 2],
        "boundary": dice.pick("reflecting", "periodic", "absorbing"),
        "diffusion": diffusion if ageless else by_age,
        "drift": drift,
    }
    point = dice.pick(1.0, dice.number(0.1, 1.9))
    if dice.pick(False, False, False, True):
        space, point = space | {"y": [-0.5, 1], "drift": [drift, dice.pick(0, -0.2)]}, [point, 0.2]
    return space, dice.pick(point, point, None, {"density": "1 + x^2"}, {"density": "exp(-8 * (x - 0.8)^2)"})


def _profile(dice: Dice, flat: bool) -> str:
    """How a rate varies with position."""
    edge = dice.pick(0.5, 1, dice.number(0.4, 1.6))
    along_x = dice.pick("1", "(0.2 + x)", "(1 + 0.8 * sin(pi * x))", f"(0.3 + 1.5 * (x < {edge}))")
    return along_x + dice.pick("", " * (1 + y)") * flat


def random_case(dice: Dice, interacting: bool) -> agegrid.Case:
    ageless = dice.pick(False, False, True)  # which gives the chance of extinction an exact answer too
    space, position = _habitat(dice, ageless)
    fertile = "1" if ageless else dice.pick("2 * a * exp(-a)", "a / (1 + a)", "(a >= 0.5)")
    ageing = "1" if ageless else dice.pick("1", "a")
    model = {
        "reproduction": dice.pick("budding", "budding", "fission"),
        "birth": f"{dice.number(0.4, 1.3)} * {fertile} * {_profile(dice, 'y' in space)}",
        "death": f"{dice.number(0.2, 1)} * {ageing} * {_profile(dice, 'y' in space)}",
        "immigration": dice.pick(0, 0, 0, 0.5),
    }
    methods, digits = ("meanfield", "meanfield", "moments", "branching", "auto"), (2.5, 5)
    if interacting:
        room = f" * max(0, 1 - n / {dice.pick(3, 3, 8)})"
        model |= {"pair_birth": dice.pick("0", "0", "0.5", "a + a2")}
        present = [key for key in ("birth", "immigration", "pair_birth") if model[key] not in (0, "0")]
        model |= {key: f"({model[key]}){room}" for key in present}
        methods, digits = ("auto", "closure", "hierarchy"), (2, 3)
    return agegrid.Case(
        model=model,
        space=space,
        initial={"count": dice.pick(1, 2), "age": dice.pick(0, 0, 0.25), "position": position},
        time={"end": dice.pick(1, 2), "times": dice.pick([], [0.5])},
        solver={
            "method": dice.pick(*methods),
            "tolerance": dice.number(10 ** -digits[1], 10 ** -digits[0]),
            "time_limit": _SECONDS_FOR_EACH,
            "replicates": 100_000,
            "seed": 1,
        },
        grid={"cells": 6 if "y" in space else dice.pick(10, 40)},
        output={"age_step": 0.25},
    )


def _errors(result: xr.Dataset, form: ClosedForm, name: str) -> Floats:
    """The part of a variable's error that the exact answer's own cannot explain."""
    ours = result[name].values
    truth = padded(form.fields[name][tuple(map(slice, ours.shape))], ours.shape)
    return np.maximum(abs(ours - truth) - form.errors[name], 0)


def judge(result: xr.Dataset, forms: list[ClosedForm]) -> tuple[float, dict[str, float]]:
    """The true error as a tolerance counts it, and each variable's worst ratio of true to estimated error.

    A density is judged by its largest error and estimate at each time.
    """
    true, ratios = 0.0, dict[str, float]()
    for form in forms:
        for name in ("mean", "probability", "extinction", "density"):
            if name not in form.fields or name + "_error" not in result:
                continue
            errors, estimates = _errors(result, form, name), result[name + "_error"].values + 1e-13
            if name == "density":
                errors, estimates = (each.reshape(len(each), -1).max(axis=1) for each in (errors, estimates))
            else:
                true = max(true, (errors / (result["mean"].values if name == "mean" else 1)).max())
            ratios[name] = max(ratios.get(name, 0.0), (errors / estimates).max())
    return true, ratios


def _outcome(case: agegrid.Case) -> tuple[str, str]:
    """A verdict, and the figures behind it. Simulation is the judge where the mean has no exact answer."""
    started = time.process_time()
    result = solve_quietly(case)
    about, seconds = result.attrs, time.process_time() - started
    figures = f"{about['method']:10} {seconds:4.1f} s  tolerance {case.tolerance:.0e}  "
    figures += f"estimated {about['estimated_error']:.1e}  "
    if about["method"] == "montecarlo":
        return "simulated", figures
    forms = closed_forms(case)
    if not any("mean" in form.fields for form in forms):
        simulation = simulate(case)
        worst = max(against_simulation(result, simulation.result, simulation.sums), key=lambda each: each.worst)
        honest, figures = worst.passed, figures + f"{worst.variable}: {worst.worst:.2f} of what is allowed"
    else:
        true, ratios = judge(result, forms)
        honest = max(ratios.values(), default=0) <= 3 and ("shortfall" in about or true <= about["tolerance"])
        figures += f"true {true:.1e}  " + "  ".join(f"{name} {ratio:.2f}" for name, ratio in ratios.items())
    return "WRONG" if not honest else "reported a miss" if "shortfall" in about else "met", figures


def study(options: argparse.Namespace) -> Chapter:
    lines = []
    for interacting, count in ((False, 2 if options.quick else 60), (True, 0 if options.quick else 20)):
        for seed in range(options.seed, options.seed + count):
            print(f"  model {seed}", file=sys.stderr, flush=True)
            try:
                verdict, figures = _outcome(random_case(Dice(np.random.default_rng(seed)), interacting))
            except agegrid.Refusal as refusal:
                verdict, figures = "refused", str(refusal).partition(". ")[0]
            lines.append([str(seed), "yes" if interacting else "no", verdict, figures])
    verdicts = Counter(line[2] for line in lines)
    counted = "; ".join(f"{verdict}: {count}" for verdict, count in verdicts.items())
    return Chapter([markdown(["seed", "interacting", "verdict", "figures"], lines), counted], "WRONG" not in verdicts)


if __name__ == "__main__":
    raise SystemExit(run_alone(study))
