"""Budding and fission in one form: units of some kind, and events that change one and add newborns.

A unit is a single individual, or in binary fission a pair of twins.
"""

from typing import NamedTuple

import numpy as np

from agegrid.arrays import Floats, Ints
from agegrid.model.population import Population

# Rates. An arrival has no one parent: it is immigration, or the birth of a pair.
BIRTH, DEATH, ARRIVAL = 0, 1, 2
SINGLET, DOUBLET, NOBODY = 0, 1, -1


class Event(NamedTuple):
    rate: int
    weight: float  # multiplies the rate: the individuals in the unit, times the chance of this litter
    kind: int  # of the unit that it happens to
    becomes: int  # that unit's kind afterwards
    newborn_kind: int
    newborns: int  # units


def unit_sizes(population: Population) -> Ints:
    """The individuals in a unit of each kind."""
    return np.array([1, 2] if population.has_twins else [1])


def list_events(population: Population) -> list[Event]:
    events = []
    for kind, size in enumerate(unit_sizes(population).tolist()):
        bereaved = SINGLET if kind == DOUBLET else NOBODY
        if not population.death.is_zero or (population.habitat and population.habitat.absorbs):
            events.append(Event(DEATH, size, kind, bereaved, SINGLET, 0))
        for litter, chance in enumerate(() if population.birth.is_zero else population.offspring):
            if chance and (litter or population.fission):
                newborns = (DOUBLET, litter // 2) if population.has_twins else (SINGLET, litter)
                events.append(Event(BIRTH, size * chance, kind, bereaved if population.fission else kind, *newborns))
    if not (population.immigration.is_zero and population.pair_birth.is_zero):
        events.append(Event(ARRIVAL, 1.0, NOBODY, NOBODY, SINGLET, 1))
    return events


def change_in_counts(event: Event, kinds: int) -> Ints:
    """What an event adds to the count of each kind."""
    change = np.zeros(kinds + 1, dtype=np.int64)  # NOBODY lands in the spare last place
    change[event.kind] -= 1
    change[event.becomes] += 1
    change[event.newborn_kind] += event.newborns
    return change[:kinds]


def level_variables(counts: Ints | Floats) -> dict[str, Floats]:
    """The formula variables of levels that count each kind, as columns."""
    singlets = counts[:, :1].astype(float)
    doublets = counts[:, 1:].sum(axis=1, keepdims=True, dtype=float)
    return {"n": singlets + 2 * doublets, "singlets": singlets, "doublets": doublets}
