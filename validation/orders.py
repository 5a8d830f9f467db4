"""The order that each grid method shows as its step shrinks, beside the 2 that it declares."""

import argparse

import xarray as xr
from matplotlib.figure import Figure

import agegrid
from agegrid.plots.style import COLOURS, MARKERS, logarithmic, panels
from validation.benchmarks.table import markdown
from validation.chapter import Chapter, picture, run_alone, verdict

ORDER, ALLOWED = 2, 0.1
_FERTILITY, _ROOM, _CYCLE = "1.5 * a * exp(-a / 2)", " * max(0, 1 - n / 3)", "gamma_hazard(a, 3, 1 / 3)"
_LINE = {"space": {"x": [0, 1], "diffusion": 0.05}, "initial": {"position": {"density": "1 + cos(pi * x)"}}}
_INTERACTING, _INDEPENDENT = ("hierarchy", "closure"), ("meanfield", "moments", "branching")
# Each model's keys, and the methods to try on it.
MODELS = {
    "crowded budding": ({"model": {"birth": _FERTILITY + _ROOM, "death": "0.2 * a"}}, _INTERACTING),
    "free budding": ({"model": {"birth": _FERTILITY, "death": "0.2 * a"}}, _INDEPENDENT),
    "crowded fission": ({"model": {"reproduction": "fission", "birth": _CYCLE + _ROOM, "death": 0.2}}, _INTERACTING),
    "free fission": ({"model": {"reproduction": "fission", "birth": _CYCLE, "death": 0.2}}, _INDEPENDENT),
    "budding on a line": ({"model": {"birth": _FERTILITY, "death": "0.3 * (1 + cos(pi * x))"}} | _LINE, ("meanfield",)),
}

Studies = dict[str, dict[str, xr.Dataset]]


def measure(keys: dict, method: str, grids: int) -> xr.Dataset:
    """The errors of the mean, which every method gives."""
    case = agegrid.Case(**keys, time={"end": 2}, solver={"method": method}, grid={"step": 0.2}, output={"age_step": 1})
    found = agegrid.converge(case, grids)
    return found.isel(quantity=found["quantity_name"].values.tolist().index("mean"))


def draw(studies: Studies) -> Figure:
    figure, axes = panels("Error of the mean against the step; the dashed line has slope 2", 3, 2)
    methods = [*_INTERACTING, *_INDEPENDENT]
    for panel, (model, by_method) in zip(axes, studies.items(), strict=False):
        for method, found in by_method.items():
            look = methods.index(method)
            panel.plot(found["step"], found["error"], color=COLOURS[look], marker=MARKERS[look], label=method)
        steps, errors = found["step"].values, found["error"].values
        panel.plot(steps, errors[0] / 2 * (steps / steps[0]) ** ORDER, "--", color="0.4", lw=1)
        panel.set(title=model, xlabel="step", ylabel="relative error")
        logarithmic(panel, "x")
        logarithmic(panel)
        panel.legend()
    for spare in axes[len(studies) :]:
        spare.remove()
    return figure


def study(options: argparse.Namespace) -> Chapter:
    studies = {
        model: {method: measure(keys, method, 4 if options.quick else 6) for method in methods}
        for model, (keys, methods) in MODELS.items()
    }
    rows, verdicts = [], []
    for model, by_method in studies.items():
        for method, found in by_method.items():
            steps, orders = found["steps"].values, found["observed_order"].values[1:]
            verdicts.append(abs(orders[-1] - ORDER) <= ALLOWED)
            numbers = f"{steps[0]} to {steps[-1]}", f"{found['error'].values[-1]:.1e}"
            rows.append([model, method, *numbers, ", ".join(f"{order:.2f}" for order in orders), verdict(verdicts[-1])])
    rule = f"Errors of the mean, against its extrapolated value. The last order must be {ORDER} ± {ALLOWED}."
    table = markdown(["model", "method", "steps", "last error", "observed orders", ""], rows)
    return Chapter([rule, table], all(verdicts), [picture(lambda: draw(studies), "orders", options, dpi=130)])


if __name__ == "__main__":
    raise SystemExit(run_alone(study))
