"""Intact pairs of twins in space, without following two positions at once.

Twins start in one cell and then live independently, so a pair is intact with the square of the chance that one
individual born there is still alive. That chance comes from running the recorded steps backwards.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from agegrid.arrays import Floats
from agegrid.grid.heat import moved
from agegrid.grid.motion import Motion


class Stretch(NamedTuple):
    """Births and deaths between two moves, and then a cull at max_age."""

    halves: list[range]  # the half steps of motion that came first
    losses: Callable[[], Floats]  # [cohort, cell]: the exponents of survival
    newborn_pairs: Floats  # [cell], in the last cohort, at the end
    culled: Floats


def intact_pairs(motion: Motion, history: list[Stretch], last_moves: list[range], founding: Floats) -> Floats:
    """[cohort]. `last_moves` followed the history."""
    survival = np.ones((len(founding), len(motion.cells)))
    young_enough, pairs = np.ones(len(founding)), np.zeros(len(founding))

    def move_back(moves: list[range]) -> None:
        for halves in moves[::-1]:
            for cohorts, kernels in motion.moves(halves):
                survival[cohorts] = moved(survival[cohorts], [kernel.T for kernel in kernels])

    move_back(last_moves)
    for stretch in history[::-1]:
        young_enough[: len(stretch.culled)] *= 1 - stretch.culled  # twins reach max_age together
        newest = len(losses := stretch.losses()) - 1
        if newest >= 0:
            pairs[newest] += young_enough[newest] * stretch.newborn_pairs @ survival[newest] ** 2
        survival[: len(losses)] *= np.exp(-losses)
        move_back(stretch.halves)
    return np.asarray(pairs + founding * young_enough * (survival @ motion.start) ** 2)
