"""Do the error estimates tell the truth? True against estimated error, on seeded random models.

python -m validation.error_study [--quick] [--seed N] [--out DIR]
"""

import argparse
import time
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import agegrid
from agegrid.arrays import padded
from agegrid.plots.style import COLOURS, logarithmic, panels, styled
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
    worst_value: float  # the largest ratio of one probability's error to its own estimate
    seconds: float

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
    about = result.attrs
    numbers = about["tolerance"], about["estimated_error"], true, max(0.0, true - noise), max(0.0, worst)
    return Outcome(problem.family, about["method"], *numbers, seconds)


def draw(outcomes: list[Outcome], file: Path) -> None:
    with styled():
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
        figure.savefig(file, dpi=130)


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one model of each exact family")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--out", type=Path, default=Path("validation/output"))
    options = parser.parse_args(arguments)
    outcomes, refused = [], 0
    for problem in problems(*((1, 1, 0, 0) if options.quick else (6, 10, 10, 2_000_000)), options.seed):
        try:
            outcomes.append(each := judge(problem))
        except agegrid.Refusal as refusal:
            refused += 1
            print(f"{problem.family:18} refused: {refusal}")
            continue
        numbers = f"tolerance {each.tolerance:.0e}  estimated {each.estimated:.1e}  true {each.true:.1e}"
        print(
            f"{each.family:18} {each.method:10} {numbers}  worst value {each.worst_value:5.2f}  {each.seconds:5.1f} s",
            flush=True,
        )
    missed = sum(each.estimated > each.tolerance for each in outcomes)
    options.out.mkdir(parents=True, exist_ok=True)
    draw(outcomes, options.out / "error_study.png")
    honest, broken = sum(each.honest for each in outcomes), sum(each.broke_its_word for each in outcomes)
    print(f"{len(outcomes)} solved and {refused} refused; {missed} reported a miss.")
    print(f"True error within 3 times the estimate: {honest} of {len(outcomes)}.")
    print(f"Largest ratio of true to estimated: {max(each.resolved / each.estimated for each in outcomes):.2f}.")
    print(f"Every single probability within 3 times its own estimate: {sum(e.worst_value <= 3 for e in outcomes)}.")
    print(f"Claimed a tolerance and missed it by more than 3 times: {broken}.")
    return int(broken > 0 or honest < 0.95 * len(outcomes))


if __name__ == "__main__":
    raise SystemExit(main())
