"""The weights of uniformisation: exp(A t) is a Poisson mixture of powers of a stochastic matrix."""

import math

import numpy as np

from agegrid.arrays import Floats


def jump_chances(expected: float, tail: float) -> Floats:
    """Poisson chances of 0, 1, 2, ... jumps, for up to 700 expected. The last takes the tail, so they sum to 1."""
    jumps = np.arange(1, int(expected + 13 * math.sqrt(expected) + 30))
    chances = np.cumprod(np.append(math.exp(-expected), expected / jumps))
    beyond = np.cumsum(chances[::-1])[::-1]
    last = max(1, int(np.argmax(beyond < tail)) - 1)
    return np.asarray(np.append(chances[:last], beyond[last]) / beyond[0])
