"""Solve dp/dt = Q p for a finite Markov chain, keeping tiny probabilities right in relative terms."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import integrate, sparse

from agegrid.arrays import Floats
from agegrid.errors import Refusal

_SMALLEST_WEIGHT = 1e-45
_MOST_DENSE_STATES = 2000
_STIFF = 5e3  # jumps of the fastest state, beyond which implicit steps are cheaper


def _poisson_weights(mean: float) -> Floats:
    """Poisson chances from 0 up, by ratios from the mode: logarithms lose digits at a large mean."""
    mode = int(mean)
    below = np.cumprod(np.arange(mode, 0, -1) / mean)[::-1]
    above = np.cumprod(mean / np.arange(mode + 1, mode + 15 * math.sqrt(mean) + 80))
    weights = np.concatenate((below, [1.0], above[above > _SMALLEST_WEIGHT]))
    return np.asarray(weights / weights.sum())


def _uniformised(jump: Any, start: Floats, mean: float) -> Floats:
    total, term = np.zeros_like(start), start
    for weight in _poisson_weights(mean):
        if weight > _SMALLEST_WEIGHT:
            total += weight * term
        term = jump @ term
    return total


def squaring_work(states: int, jumps: float) -> float:
    """The cost of squaring a dense propagator, in sparse multiplications."""
    return math.inf if states > _MOST_DENSE_STATES else (states**3 / 10 + 1e4) * (math.log2(jumps + 2) + 40)


def sweeping_work(entries: float, jumps: float) -> float:
    """The cost of uniformisation on a vector, in sparse multiplications."""
    return (entries + 8e3) * (jumps + 15 * math.sqrt(jumps) + 20)


def advance_steady(generator: Any, start: Floats, duration: float) -> Floats:
    """exp(Q t) p = Σ_k Poisson(k; Λt) (1 + Q/Λ)^k p. No term is negative, so nothing cancels."""
    fastest = float(-generator.diagonal().min())
    if (jumps := fastest * duration) == 0:
        return start
    jump = sparse.csr_array(sparse.eye_array(len(start)) + generator / fastest)
    if sweeping_work(jump.nnz, jumps) <= squaring_work(len(start), jumps):
        return _uniformised(jump, start, jumps)
    halvings = max(0, math.ceil(math.log2(jumps)))
    propagator = _uniformised(jump, np.eye(len(start)), jumps / 2**halvings)
    for _ in range(halvings):
        propagator = propagator @ propagator
        propagator /= propagator.sum(axis=0)  # or each squaring would double the rounding
    return np.asarray(propagator @ start)


def advance_varying(
    change: Callable[[float, Floats], Floats],
    generator: Callable[[float], Any],
    start: Floats,
    low: float,
    high: float,
) -> Floats:
    """Integrate dp/dt = change(t, p) = generator(t) p from `low` to `high`."""
    # A rate may jump at either end, so read it just inside.
    inset = 1e-14 * high

    def inside(time: float) -> float:
        return min(max(time, low + inset), high - inset)

    fastest = max(-generator(inside(time)).diagonal().min() for time in np.linspace(low, high, 5))
    stepper, options = integrate.DOP853, dict[str, Any](rtol=1e-12, atol=1e-24)
    if fastest * (high - low) > _STIFF:
        stepper = integrate.Radau
        options = {"rtol": 1e-9, "atol": 1e-20, "jac": lambda t, _: sparse.csc_matrix(generator(inside(t)))}

    def run(floor: float) -> Any:
        steps = stepper(lambda t, p: change(inside(t), p), low, start, high, **options | {"atol": floor})
        while steps.status == "running":
            steps.step()
        return steps

    # No step across an unlisted jump can be right in relative terms for a state that was empty.
    for floor in (options["atol"], 1e-14):
        if (steps := run(floor)).status == "finished":
            return np.asarray(np.maximum(steps.y, 0))
    raise Refusal(f"the chain cannot be followed past t = {steps.t:g}. Check its rates there.")
