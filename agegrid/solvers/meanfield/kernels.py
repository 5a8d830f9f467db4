"""The mean field's births and deaths, exact for a step's frozen rates.

Exponents are rates times the step. The open cohort grows by its own births, and everyone born into it
during the step is carried to the step's end at that growth.
"""

import math

from agegrid.arrays import Floats, Ints
from agegrid.compiled import inner_kernel, leaf_kernel
from agegrid.grid.events import BIRTH, DEATH

# Rows of the open cohort's table in space: two exponents, each followed by its exponential.
GROWTH, GROWN, PAIR_LOSS, KEPT = range(4)


@inner_kernel
def _mean_decay(exponent: float, decay: float) -> float:
    """The mean of exp(-exponent s) for s from 0 to 1, given exp(-exponent)."""
    if abs(exponent) > 0.02:
        return (1 - decay) / exponent
    return 1 - exponent / 2 * (1 - exponent / 3 * (1 - exponent / 4 * (1 - exponent / 5 * (1 - exponent / 6))))


@inner_kernel
def _relay(parent: float, parent_decay: float, child: float, child_decay: float) -> float:
    """The mean of exp(-parent s - child (1 - s)): a parent lives to a birth, and its child from then on."""
    if parent > child:
        return child_decay * _mean_decay(parent - child, parent_decay / max(child_decay, 1e-300))
    return parent_decay * _mean_decay(child - parent, child_decay / max(parent_decay, 1e-300))


@inner_kernel
def _decayed(alive: float, decay: float) -> float:
    return alive * decay if alive * decay > 1e-290 else 0.0


@leaf_kernel
def advance(
    alive: Floats,
    pairs: Floats,
    rates: Floats,
    arrivals: Floats,
    durations: Floats,
    counts: Ints,
    litter: float,
    fission: bool,
    newborns: bool,
) -> None:
    """Some steps without space. The last cohort of each is open if there are `newborns`."""
    for step in range(len(durations)):
        duration, closed = durations[step], counts[step] - newborns
        birth, death = rates[BIRTH, step], rates[DEATH, step]
        loss = (death[closed] + fission * birth[closed]) * duration if newborns else 0.0
        growth = litter * birth[closed] * duration - loss if newborns else 0.0
        grown, kept, born, twins = math.exp(growth), math.exp(-2 * loss), 0.0, 0.0
        for cohort in range(closed):
            if alive[cohort] > 0:
                own = (death[cohort] + fission * birth[cohort]) * duration
                decay, births = math.exp(-own), litter * birth[cohort] * duration * alive[cohort]
                born += births * _relay(own, decay, -growth, grown)
                if pairs.size:
                    twins += births * _relay(own, decay, 2 * loss, kept)
                    pairs[cohort] *= decay * decay
                alive[cohort] = _decayed(alive[cohort], decay)
        if newborns:
            before = alive[closed]
            alive[closed] = before * grown + born + arrivals[step] * duration * _relay(0.0, 1.0, -growth, grown)
            if pairs.size:  # the open cohort's own litters, by the trapezoidal rule
                twins += litter * birth[closed] * duration * (before * kept + alive[closed]) / 2
                pairs[closed] = min(pairs[closed] * kept + twins / 2, alive[closed] / 2)


@leaf_kernel
def advance_cells(alive: Floats, births: Floats, losses: Floats, decays: Floats, newest: Floats, born: Floats) -> None:
    """One step of some closed cohorts, as [cohort, cell]. Adds their newborns to born[0], and twins to born[1]."""
    for cohort in range(len(alive)):
        for cell in range(alive.shape[1]):
            own, decay, newborns = (
                losses[cohort, cell],
                decays[cohort, cell],
                births[cohort, cell] * alive[cohort, cell],
            )
            born[0, cell] += newborns * _relay(own, decay, -newest[GROWTH, cell], newest[GROWN, cell])
            if len(born) > 1:
                born[1, cell] += newborns * _relay(own, decay, newest[PAIR_LOSS, cell], newest[KEPT, cell])
            alive[cohort, cell] = _decayed(alive[cohort, cell], decay)
