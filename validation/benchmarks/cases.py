"""The benchmarks' cases, as plain keys, so that every timed solve builds its own `Case`."""

from typing import Any

Keys = dict[str, dict[str, Any]]

_AGEING = {"birth": "1.5 * a * exp(-a/2) * max(0, 1 - n/K)", "death": "0.2 * a"}


def changed(keys: Keys, **sections: dict[str, Any]) -> Keys:
    """A copy with some keys of some sections replaced."""
    return keys | {name: keys.get(name, {}) | section for name, section in sections.items()}


def on_threads(keys: Keys, threads: int) -> Keys:
    return changed(keys, solver={"threads": threads})


def simulated(keys: Keys, replicates: int) -> Keys:
    return changed(keys, solver={"method": "montecarlo", "replicates": replicates, "seed": 1})


def on_one_grid(keys: Keys, steps: int, **solver: Any) -> Keys:
    return keys | {"solver": solver, "grid": {"step": keys["time"]["end"] / steps}}


def crowded(capacity: int, founders: int, phases: int, tolerance: float) -> Keys:
    """Births that stop at a capacity, and Erlang lives of mean 2."""
    return {
        "parameters": {"K": capacity, "phases": phases},
        "model": {"birth": "1.2 * max(0, 1 - n/K)", "death": f"gamma_hazard(a, {phases}, 2/{phases})"},
        "initial": {"count": founders, "age": 0},
        "time": {"end": 6},
        "solver": {"method": "auto", "tolerance": tolerance},
    }


def colony(capacity: int, end: float, method: str, tolerance: float) -> Keys:
    """Cells that divide or, the more crowded they are, die at the end of a gamma cycle of mean 1."""
    return {
        "parameters": {"K": capacity, "alpha": 4},
        "model": {
            "reproduction": "fission",
            "birth": "gamma_hazard(a, alpha, 1/alpha) * max(0, 1 - n/K)",
            "death": "gamma_hazard(a, alpha, 1/alpha) * min(1, n/K)",
        },
        "initial": {"count": 1, "age": 0},
        "time": {"end": end},
        "solver": {"method": method, "tolerance": tolerance},
    }


AGEING_CAPACITY: Keys = {
    "parameters": {"K": 5},
    "model": _AGEING,
    "initial": {"count": 1, "age": 0},
    "time": {"end": 5, "every": 1},
    "solver": {"method": "hierarchy", "tolerance": 1e-6},
}
MANY_FOUNDERS: Keys = {
    "parameters": {"K": 500_000},
    "model": _AGEING,
    "initial": {"count": 100_000, "age": 0},
    "time": {"end": 5},
}
CAPACITY_100 = crowded(100, founders=5, phases=3, tolerance=3e-4)
CAPACITY_1000 = crowded(1000, founders=50, phases=2, tolerance=3e-4)
SMALL_COLONY = colony(5, end=3, method="hierarchy", tolerance=1e-5)
COLONY = colony(24, end=5, method="closure", tolerance=1e-3)
MCKENDRICK: Keys = {
    "model": {"birth": "1.5 * a * exp(-a/2)", "death": "0.2 * a"},
    "initial": {"count": 1, "age": {"distribution": "gamma", "shape": 4, "scale": 0.25}},
    "time": {"end": 10},
    "solver": {"method": "meanfield", "tolerance": 1e-6},
}
LOGISTIC: Keys = {
    "parameters": {"b": 1.2, "d": 0.5, "K": 199},  # sizes 0 to 199
    "model": {"birth": "b * max(0, 1 - n/K)", "death": "d"},
    "initial": {"count": 10},
    "time": {"end": 6},
    "solver": {"method": "master", "tolerance": 1e-8},
}
