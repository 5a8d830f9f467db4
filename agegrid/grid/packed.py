"""Packed symmetric storage: one entry for each multiset of sites.

States are grouped by level, the count of each kind. Within a level they are in colexicographic order, so
those that use only the first sites come first, and a grid that gains a cohort only appends states.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from agegrid.arrays import Bools, Floats, Ints, starts
from agegrid.compiled import inner_kernel, kernel, leaf_kernel, signed, unsigned, variable

UNAFFECTED = -2


class Levels:
    """Every count of each kind that makes no more than `top` individuals, in order of size."""

    def __init__(self, unit_sizes: Ints, top: int) -> None:
        box = np.indices(tuple(top // unit_sizes + 1)).reshape(len(unit_sizes), -1).T
        box = box[box @ unit_sizes <= top]
        self.counts = box[np.argsort(box @ unit_sizes, kind="stable")]
        self.sizes, self.unit_sizes, self.top = self.counts @ unit_sizes, unit_sizes, top
        self._index = np.full(tuple(top // unit_sizes + 3), -1)  # with a border, for counts that are out of range
        self._index[tuple(self.counts.T + 1)] = np.arange(len(self.counts))
        units = np.eye(len(unit_sizes), dtype=np.int64)
        self.below = np.array([self.find(self.counts - unit) for unit in units])
        self.above = np.array([self.find(self.counts + unit) for unit in units])

    def __len__(self) -> int:
        return len(self.counts)

    def find(self, counts: Ints) -> Ints:
        """The level with each row of counts, or -1."""
        return np.asarray(self._index.take(np.ravel_multi_index(tuple(counts.T + 1), self._index.shape, mode="clip")))


class Members(NamedTuple):
    """For each state, its occupied sites in order, and the units on each."""

    first: Ints
    site: Ints
    units: Ints


class Ranking(NamedTuple):
    """What finds a state's place in its level."""

    states: Ints  # [sites used, level]
    kind: Ints
    capacity: Ints
    below: Ints
    above: Ints


class Changes(NamedTuple):
    """For each state, the others that it is linked to when one unit changes: their place, that site and its units."""

    first: Ints
    other: Ints
    site: Ints
    units: Ints


def count_states(levels: Levels, kind: Ints, capacity: Ints, founder_sites: int, most_founders: int) -> Floats:
    """How many states of each level use only the first 0, 1, 2, ... sites. Floats, so that none overflow."""
    return _count_states(levels.below, levels.sizes > most_founders, kind, capacity, founder_sites)


@kernel
def _count_states(below: Ints, too_many: Bools, kind: Ints, capacity: Ints, founder_sites: int) -> Floats:
    count = np.zeros((len(kind) + 1, len(too_many)))
    count[0, 0] = 1.0
    for site in range(len(kind)):
        for level in range(len(too_many)):
            if site < founder_sites and too_many[level]:
                break
            lower = below[kind[site], level]
            if capacity[site] >= len(too_many):
                count[site + 1, level] = count[site, level] + (count[site + 1, lower] if lower >= 0 else 0.0)
                continue
            lower, units = level, 0
            while lower >= 0 and units <= capacity[site]:
                count[site + 1, level] += count[site, lower]
                lower, units = below[kind[site], lower], units + 1
    return count


class Multisets:
    """The states of some sites. The first `founder_sites` hold `most_founders` individuals at most."""

    def __init__(self, levels: Levels, kind: Ints, capacity: Ints, founder_sites: int = 0, most_founders: int = 0):
        self.levels, self.sites = levels, len(kind)
        count = count_states(levels, kind, capacity, founder_sites, most_founders).astype(np.int64)
        self.ranking = Ranking(count, kind, capacity, levels.below, levels.above)
        self.count = count[-1]
        self.start = starts(self.count)  # of each level, among all states

    def __len__(self) -> int:
        return int(self.start[-1])

    @cached_property
    def members(self) -> Members:
        first = np.zeros(len(self) + 1, dtype=np.uint32)
        # Only the closure's lowest order, in two dimensions, has more sites than 16 bits can count.
        index = np.uint16 if self.sites <= 1 << 16 else np.uint32
        empty = np.empty(0, dtype=np.uint16)
        _enumerate(self.ranking, self.start, Members(first, empty, empty), True)
        np.cumsum(first, out=first)
        members = Members(first, np.empty(first[-1], dtype=index), np.empty(first[-1], dtype=np.uint16))
        _enumerate(self.ranking, self.start, members, False)
        return members

    def without_each(self) -> Ints:
        """For each entry of `members`, the state with one unit fewer there."""
        places = np.empty(len(self.members.site), dtype=np.int32)
        _without_each(self.ranking, self.start, self.members, places)
        return places

    def without(self, site: int) -> tuple[Ints, Ints]:
        """For each state: its units on one site, and the state with one fewer, or -1."""
        members, places = self.members, np.full(len(self), -1, dtype=np.int32)
        self.mark_without(site, 1, np.array([0 * self.count, self.count]), places)
        units = np.zeros(len(self), dtype=np.uint16)
        units[places >= 0] = members.units[members.site == site]
        return units, places

    def mark_without(self, site: int, units: int, spans: Ints, places: Ints) -> None:
        """For the states between spans[0] and spans[1] in each level: those with some `units` fewer on one site."""
        _mark_without(self.ranking, self.start, self.members, site, units, spans, places)

    def changes(self, table: Ints, by_source: bool) -> Changes:
        """The tables of several changes, end to end, listed by the state before the change or after it.

        table[change, site] is what a unit there becomes: an earlier site, NOBODY, or UNAFFECTED.
        """
        first = np.zeros(len(table) * len(self) + 2, dtype=np.uint32)
        nothing = np.empty(0, dtype=np.uint16)
        empty = Changes(first, np.empty(0, dtype=np.uint32), nothing, nothing)
        known = self.ranking, self.start, self.members, self.without_each(), table
        _changes(*known, empty, by_source, True)
        np.cumsum(first, out=first)
        changes = Changes(first, *(np.empty(first[-1], dtype=kind) for kind in (np.uint32, np.uint16, np.uint16)))
        _changes(*known, changes, by_source, False)
        return changes


@leaf_kernel
def _enumerate(ranking: Ranking, start: Ints, members: Members, only_lengths: bool) -> None:
    """Each state is an earlier one with some units added on a later site."""
    count, first = ranking.states, members.first
    for level in range(1, len(start) - 1):
        state = start[level]
        for site in range(len(ranking.kind)):
            lower, units = level, 0
            while state - start[level] < count[site + 1, level]:
                lower, units = ranking.below[ranking.kind[site], lower], units + 1
                for earlier in range(start[lower], start[lower] + count[site, lower]):
                    if only_lengths:
                        first[state + 1] = first[earlier + 1] + 1
                    else:
                        entry = signed(first[state])
                        for copied in range(first[earlier], first[earlier + 1]):
                            members.site[entry], members.units[entry] = (
                                members.site[copied],
                                members.units[copied],
                            )
                            entry += 1
                        members.site[entry], members.units[entry] = site, units
                    state += 1


@inner_kernel
def add_units(ranking: Ranking, level: int, place: int, site: int, units: int) -> tuple[int, int]:
    """The level and place of a state after units are put on a site that follows all of its own."""
    for _ in range(units):
        level = ranking.above[ranking.kind[site], level]
        place += ranking.states[site, level]
    return level, place


@inner_kernel
def _changed(ranking: Ranking, members: Members, state: int, changed: int, receiver: int) -> tuple[int, int]:
    """The level and place of a state after one entry loses a unit, to an earlier site."""
    level, place = variable(0), variable(0)
    for entry in range(members.first[state], members.first[state + 1]):
        site, units = signed(members.site[entry]), signed(members.units[entry])
        if site == receiver:
            units, receiver = units + 1, variable(-1)
            if units > ranking.capacity[site]:
                return -1, -1
        elif 0 <= receiver < site:
            level, place = add_units(ranking, level, place, receiver, variable(1))
            receiver = variable(-1)
        if entry == changed:
            units -= 1
        level, place = add_units(ranking, level, place, site, units)
    return level, place


@inner_kernel
def _shift(ranking: Ranking, start: Ints, level: int, site: int, units: int) -> int:
    """How much further on, among all states, those of one level are with some units on a later site."""
    if level < 0:
        return 0
    higher, place = add_units(ranking, level, variable(0), site, units)
    return int(start[higher] + place - start[level])


@leaf_kernel
def _without_each(ranking: Ranking, start: Ints, members: Members, places: Ints) -> None:
    """In the order of `_enumerate`: a state less one unit is the earlier state less that unit, with the same added."""
    count, kind, below, entry = ranking.states, ranking.kind, ranking.below, 0
    for level in range(1, len(start) - 1):
        for site in range(len(kind)):
            lower, units, left = level, 0, count[site + 1, level] - count[site, level]
            while left > 0:
                lower, units = below[kind[site], lower], units + 1
                own, left = _shift(ranking, start, lower, site, units - 1), left - count[site, lower]
                single = _shift(ranking, start, below[0, lower], site, units)
                paired = _shift(ranking, start, below[-1, lower], site, units)
                for earlier in range(start[lower], start[lower] + count[site, lower]):
                    for copied in range(members.first[earlier], members.first[earlier + 1]):
                        places[unsigned(entry)] = places[copied] + (paired if kind[members.site[copied]] else single)
                        entry += 1
                    places[unsigned(entry)], entry = earlier + own, entry + 1


@leaf_kernel
def _mark_without(
    ranking: Ranking, start: Ints, members: Members, site: int, units: int, spans: Ints, places: Ints
) -> None:
    for own in range(spans.shape[1]):
        for state in range(start[own] + spans[0, own], start[own] + spans[1, own]):
            level, place, enough = variable(0), variable(0), False
            for entry in range(members.first[state], members.first[state + 1]):
                here, held = signed(members.site[entry]), signed(members.units[entry])
                if here == site:
                    held, enough = held - units, held >= units
                level, place = add_units(ranking, level, place, here, held)
            places[state] = start[level] + place if enough else -1


@leaf_kernel
def _changes(
    ranking: Ranking,
    start: Ints,
    members: Members,
    fewer: Ints,
    table: Ints,
    out: Changes,
    by_source: bool,
    only_lengths: bool,
) -> None:
    """A counting sort. Sources come in order, so those that use the first sites come first."""
    first, below, kind = out.first, ranking.below, ranking.kind
    for change in range(len(table)):
        outcomes, origin = table[change], change * start[-1]
        for own_level in range(len(start) - 1):
            for state in range(start[own_level], start[own_level + 1]):
                for entry in range(
                    unsigned(members.first[unsigned(state)]), unsigned(members.first[unsigned(state + 1)])
                ):
                    site, after = members.site[entry], signed(fewer[entry])
                    if outcomes[site] == UNAFFECTED:
                        continue
                    level = below[unsigned(kind[site]), unsigned(own_level)]
                    if outcomes[site] >= 0:
                        level, place = _changed(ranking, members, state, signed(entry), outcomes[site])
                        if level < 0:
                            continue
                        after = start[level] + place
                    key = unsigned(origin + (state if by_source else after) + 1 + only_lengths)
                    slot = first[key]
                    first[key] = slot + 1
                    if not only_lengths:
                        out.other[slot] = after - start[unsigned(level)] if by_source else state - start[own_level]
                        out.site[slot], out.units[slot] = site, members.units[entry]
