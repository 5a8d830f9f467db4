"""The weights of uniformisation: exp(A t) is a Poisson mixture of powers of a stochastic matrix."""

import math

import numpy as np

from agegrid.arrays import Floats


def jump_chances(expected: float, tail: float) -> Floats:
    """Poisson chances of 0, 1, 2, ... jumps, for up to 700 expected. The last takes the tail, so they sum to 1."""
    steps = expected / np.arange(0.0, expected + 12 * math.sqrt(expected) + 28).clip(1)
    steps[0] = math.exp(-expected)
    chances = steps.cumprod()
    beyond = chances[::-1].cumsum()[::-1]
    last = max(1, int(np.count_nonzero(beyond >= tail)) - 1)
    chances[last] = beyond[last]
    return np.asarray(chances[: last + 1] / beyond[0])
