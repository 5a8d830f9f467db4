"""The mean field's births and deaths, exact for a step's frozen rates.

Exponents are rates times the step. The open cohort grows by its own births, and everyone born into it
during the step is carried to the step's end at that growth.
"""

import math

from agegrid.arrays import Floats, Ints
from agegrid.compiled import inner_kernel, leaf_kernel, unsigned
from agegrid.grid.events import BIRTH, DEATH

# Rows of the open cohort's table in space: two exponents, each followed by its exponential.
GROWTH, GROWN, PAIR_LOSS, KEPT = range(4)
# Rows of the fates by age.
_DECAY, _BORN, _TWINS, _EXPONENTS = range(4)
FATES = _EXPONENTS + 2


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


@inner_kernel
def _open_cohort(birth: float, death: float, litter: float, fission: bool) -> tuple[float, float, float, float]:
    """Its GROWTH, GROWN, PAIR_LOSS and KEPT, from the exponents of its rates."""
    loss = death + fission * birth
    return litter * birth - loss, math.exp(litter * birth - loss), 2 * loss, math.exp(-2 * loss)


@inner_kernel
def _fate(
    birth: float, death: float, litter: float, fission: bool, newest: tuple[float, float, float, float], paired: bool
) -> tuple[float, float, float]:
    """Of one individual in a closed cohort: its survival, and its newborns and twins at the step's end."""
    own = death + fission * birth
    decay = math.exp(-own)
    twins = litter * birth * _relay(own, decay, newest[PAIR_LOSS], newest[KEPT]) if paired else 0.0
    return decay, litter * birth * _relay(own, decay, -newest[GROWTH], newest[GROWN]), twins


@leaf_kernel
def fates_by_age(exponents: Floats, litter: float, fission: bool, fates: Floats) -> None:
    """For rates that stay the same from step to step. The last age is the open cohort's."""
    newest = _open_cohort(exponents[BIRTH, -1], exponents[DEATH, -1], litter, fission)
    for age in range(exponents.shape[1]):
        fates[_DECAY, age], fates[_BORN, age], fates[_TWINS, age] = _fate(
            exponents[BIRTH, age], exponents[DEATH, age], litter, fission, newest, fission
        )
        fates[_EXPONENTS + BIRTH, age], fates[_EXPONENTS + DEATH, age] = exponents[BIRTH, age], exponents[DEATH, age]


@leaf_kernel
def advance(
    alive: Floats,
    pairs: Floats,
    rates: Floats,  # [rate, step, cohort], of the oldest cohorts
    fates: Floats,  # of the others, by age
    place: int,  # among those ages, of the first such cohort in the first step
    arrivals: Floats,
    durations: Floats,
    counts: Ints,
    litter: float,
    fission: bool,
    newborns: bool,
) -> None:
    """Some steps without space. The last cohort of each is open if there are `newborns`."""
    tabled = rates.shape[2]
    for step in range(len(durations)):
        duration, closed = durations[step], counts[step] - newborns
        birth, death, own_birth, own_death = rates[BIRTH, step], rates[DEATH, step], 0.0, 0.0
        if newborns and closed < tabled:
            own_birth, own_death = birth[closed] * duration, death[closed] * duration
        elif newborns:
            own_birth, own_death = fates[_EXPONENTS + BIRTH, -1], fates[_EXPONENTS + DEATH, -1]
        newest, born, twins = _open_cohort(own_birth, own_death, litter, fission), 0.0, 0.0
        for cohort in range(min(closed, tabled)):
            if alive[cohort] > 0:
                exponents = birth[cohort] * duration, death[cohort] * duration
                decay, its_born, its_twins = _fate(*exponents, litter, fission, newest, pairs.size > 0)
                born, twins = born + its_born * alive[cohort], twins + its_twins * alive[cohort]
                if pairs.size:
                    pairs[cohort] *= decay * decay
                alive[cohort] = _decayed(alive[cohort], decay)
        for index in range(closed - tabled if pairs.size else 0):
            at, age = unsigned(tabled + index), unsigned(place - step + index)
            twins += fates[_TWINS, age] * alive[at]
            pairs[at] = _decayed(pairs[at], fates[_DECAY, age] * fates[_DECAY, age])
        for index in range(closed - tabled):
            at, age = unsigned(tabled + index), unsigned(place - step + index)
            born += fates[_BORN, age] * alive[at]
            alive[at] = _decayed(alive[at], fates[_DECAY, age])
        if newborns:
            before, (growth, grown, _, kept) = alive[closed], newest
            alive[closed] = before * grown + born + arrivals[step] * duration * _relay(0.0, 1.0, -growth, grown)
            if pairs.size:  # the open cohort's own litters, by the trapezoidal rule
                twins += litter * own_birth * (before * kept + alive[closed]) / 2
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
