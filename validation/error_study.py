"""Do the error estimates tell the truth? True against estimated error, on seeded random models."""

import argparse
import sys
import time
import warnings
from dataclasses import dataclass

import numpy as np
from matplotlib.figure import Figure

import agegrid
from agegrid.arrays import padded
from agegrid.plots.style import COLOURS, logarithmic, panels
from validation.benchmarks.table import markdown
from validation.chapter import Chapter, picture, run_alone
from validation.random_models import Problem, problems

# The exact chains are good to about this.
_TRUTH_ERROR = 2e-10


@dataclass(frozen=True)
class Outcome:
    family: str
    method: str
    tolerance: float
    estimated: float
    true: float  # the largest of the errors that a tolerance covers
    resolved: float  # the part of that which the truth's own noise cannot explain
    worst_value: float  # the largest ratio of one probability's, mean's or variance's error to its own estimate
    seconds: float

    @property
    def cells(self) -> list[str]:
        errors = [f"{error:.1e}" for error in (self.tolerance, self.estimated, self.true)]
        return [self.family, self.method, *errors, f"{self.worst_value:.2f}", f"{self.seconds:.1f}"]

    @property
    def honest(self) -> bool:
        return self.resolved <= 3 * self.estimated

    @property
    def broke_its_word(self) -> bool:
        return self.estimated <= self.tolerance and self.resolved > 3 * self.tolerance


def judge(problem: Problem) -> Outcome:
    started = time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=agegrid.AccuracyWarning):
        result = agegrid.solve(problem.case)
    seconds, truth = time.perf_counter() - started, problem.truth()
    shape = len(truth), max(truth.shape[1], result.sizes["n"])
    truth, noise = padded(truth, shape), problem.noise + _TRUTH_ERROR
    errors, mean = padded(result["probability"].values, shape) - truth, truth @ np.arange(shape[1])
    true = max(abs(errors).max(), abs(np.cumsum(errors, axis=1)).max(), abs(result["mean"].values / mean - 1).max())
    worst = ((abs(errors) - noise) / (padded(result["probability_error"].values, shape) + 1e-300)).max()
    sizes = np.arange(shape[1])
    for name, exact in (("mean", mean), ("variance", truth @ sizes**2 - mean**2)):
        unexplained = abs(result[name].values - exact) - noise * shape[1] ** (1 + (name == "variance"))
        worst = max(worst, (unexplained / (result[name + "_error"].values + 1e-300)).max())
    about = result.attrs
    numbers = about["tolerance"], about["estimated_error"], true, max(0.0, true - noise), max(0.0, worst)
    return Outcome(problem.family, about["method"], *numbers, seconds)


def draw(outcomes: list[Outcome]) -> Figure:
    figure, (axes,) = panels("True against estimated error, on random models")
    figure.set_size_inches(7.4, 4.4)
    for index, family in enumerate(dict.fromkeys(outcome.family for outcome in outcomes)):
        points = np.array([(each.estimated, each.true) for each in outcomes if each.family == family])
        axes.plot(*points.T, "os^Dv<>P*"[index], color=COLOURS[index % len(COLOURS)], ms=5, label=family)
    ends = np.array([min(each.estimated for each in outcomes) / 3, 3e-2])
    axes.plot(ends, ends, "-", color="0.4", lw=1, label="true = estimated")
    axes.plot(ends, 3 * ends, "--", color="0.4", lw=1, label="true = 3 × estimated")
    axes.set(xlabel="estimated error", ylabel="true error")
    logarithmic(axes, "x")
    logarithmic(axes)
    figure.legend(loc="outside right center")
    return figure


def study(options: argparse.Namespace) -> Chapter:
    outcomes, refusals = [], []
    for problem in problems(*((1, 1, 0, 0) if options.quick else (6, 10, 10, 2_000_000)), options.seed):
        print(f"  {problem.family}", file=sys.stderr, flush=True)
        try:
            outcomes.append(judge(problem))
        except agegrid.Refusal as refusal:
            refusals.append(f"Refused, in {problem.family}: {refusal}")
    missed = sum(each.estimated > each.tolerance for each in outcomes)
    honest, broken = sum(each.honest for each in outcomes), sum(each.broke_its_word for each in outcomes)
    trusted = sum(each.worst_value <= 3 for each in outcomes)
    findings = [
        f"{len(outcomes)} solved and {len(refusals)} refused; {missed} reported a miss.",
        f"True error within 3 times the estimate: {honest} of {len(outcomes)}; 95% must be.",
        f"Largest ratio of true to estimated: {max(each.resolved / each.estimated for each in outcomes):.2f}.",
        f"Every probability, mean and variance within 3 times its own estimate: {trusted} of {len(outcomes)}.",
        f"Claimed a tolerance and missed it by more than 3 times: {broken}; none may.",
    ]
    headings = ["family", "method", "tolerance", "estimated", "true", "worst value", "seconds"]
    return Chapter(
        [markdown(headings, (each.cells for each in outcomes)), *refusals, "\n".join(f"- {f}" for f in findings)],
        broken == 0 and honest >= 0.95 * len(outcomes),
        [picture(lambda: draw(outcomes), "error_study", options, dpi=130)],
    )


if __name__ == "__main__":
    raise SystemExit(run_alone(study))
