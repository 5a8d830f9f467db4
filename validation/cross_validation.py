"""`agegrid validate` on every shipped case: each against simulation, closed forms and the other methods."""

import argparse
import sys

import agegrid
from agegrid.case.shipped import shipped_cases
from validation.benchmarks.table import markdown
from validation.chapter import Chapter, run_alone, verdict

_QUICK_CASES = ("ageing_capacity", "figure_3a", "logistic")
_QUICKLY = {"solver.tolerance": 1e-3, "solver.replicates": 20_000}
_RULE = "A case fails if any difference is more than is allowed, as docs/commands.md describes."


def study(options: argparse.Namespace) -> Chapter:
    rows, verdicts = [], []
    for name, directory in shipped_cases().items():
        if options.quick and name not in _QUICK_CASES:
            continue
        print(f"  {name}", file=sys.stderr, flush=True)
        settings = {"solver.seed": options.seed} | (_QUICKLY if options.quick else {})
        found = agegrid.validate(agegrid.load_case(directory, settings))
        verdicts.append(bool(found.attrs["passed"]))
        against = ", ".join(dict.fromkeys(found["against"].values))
        numbers = f"{int(found['values_compared'].sum()):,}", f"{float(found['worst'].max()):.2f}"
        rows.append([name, found.attrs["method"], against, *numbers, verdict(verdicts[-1])])
    table = markdown(["case", "method", "against", "values", "largest share of what is allowed", ""], rows)
    return Chapter([_RULE, table], all(verdicts))


if __name__ == "__main__":
    raise SystemExit(run_alone(study))
