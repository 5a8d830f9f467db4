"""The weights of uniformisation: exp(A t) is a Poisson mixture of powers of a stochastic matrix."""

import math
from itertools import count

import numpy as np

from agegrid.arrays import Floats


def jump_chances(expected: float, tail: float) -> Floats:
    """Poisson chances of 0, 1, 2, ... jumps, for up to 700 expected. The last takes the tail, so they sum to 1."""
    chances = [math.exp(-expected)]
    for jumps in count(1):
        chances.append(chances[-1] * expected / jumps)
        if jumps > expected and chances[-1] < 1e-3 * tail:
            break
    while len(chances) > 2 and chances[-1] < tail:
        chances[-2:] = [chances[-2] + chances[-1]]
    return np.asarray(np.divide(chances, math.fsum(chances)))
