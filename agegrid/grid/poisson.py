"""The weights of uniformisation: exp(A t) is a Poisson mixture of powers of a stochastic matrix."""

import math

import numpy as np

from agegrid.arrays import Floats


def jump_chances(expected: float, tail: float) -> Floats:
    """Poisson chances of 0, 1, 2, ... jumps, for up to 700 expected. The last takes the tail, so they sum to 1."""
    chances = [math.exp(-expected)]
    while len(chances) <= max(1, expected) or chances[-1] > 1e-6 * tail:
        chances.append(chances[-1] * expected / len(chances))
    while len(chances) > 2 and chances[-1] < tail:
        chances[-2:] = [chances[-2] + chances[-1]]
    return np.array(chances) / math.fsum(chances)
