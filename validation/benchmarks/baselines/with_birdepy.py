"""A logistic birth and death process in BirDePy, by its default method, the matrix exponential."""

import birdepy
import numpy as np
from numpy.typing import NDArray


def size_distribution(birth: float, death: float, capacity: int, founders: int, end: float) -> NDArray[np.float64]:
    """P(n) at `end`, where each individual gives birth at the rate birth (1 - n/capacity)."""
    parameters = [birth, death, 1 / capacity, 0]
    # The default truncation would add a hundred sizes that cannot occur.
    return birdepy.probability(
        founders, np.arange(capacity + 1), end, parameters, model="Verhulst", z_trunc=[0, capacity]
    )[0]
