"""The weights of uniformisation: exp(A t) is a Poisson mixture of powers of a stochastic matrix."""

import math

import numpy as np

from agegrid.arrays import Floats
from agegrid.compiled import leaf_kernel

_NODES = 4


def jump_chances(expected: float, tail: float) -> Floats:
    """Weights of 0, 1, 2, ... jumps, for up to 700 expected: Poisson chances, until at most `tail` is left.

    The powers left out are extrapolated from a few that are kept. Counting them as the last one would err in
    every step by an amount that no comparison of grids shows. The weights stay positive, and sum to 1.
    """
    room = np.empty((2, int(expected + 12 * math.sqrt(expected)) + 28))
    return room[1, : _fill(expected, tail, room[0], room[1])]


@leaf_kernel
def _fill(expected: float, tail: float, poisson: Floats, weights: Floats) -> int:
    poisson[0], total = math.exp(-expected), 0.0
    for jumps in range(1, len(poisson)):
        poisson[jumps] = poisson[jumps - 1] * expected / jumps
    last = 1
    for jumps in range(len(poisson) - 1, -1, -1):
        total += poisson[jumps]
        last = max(last, jumps) if total >= tail else last
    # Nodes further apart have more weight to give. If they do not fit, the last power stands for the rest.
    nodes, stride, lowest = min(_NODES, last + 1), 1, -1.0
    while lowest < 0:
        if stride * (nodes - 1) > last:
            nodes = 1
        lowest = 0.0
        for jumps in range(last + 1):
            weights[jumps] = poisson[jumps] / total
        for node in range(nodes):
            for jumps in range(last + 1, len(poisson)):
                share = poisson[jumps] / total
                for other in range(nodes):
                    share *= ((jumps - last) / stride + other) / (other - node) if other != node else 1.0
                weights[last - node * stride] += share
            lowest = min(lowest, weights[last - node * stride])
        stride += 1
    return last + 1
