"""List the flows between the hierarchy's blocks."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np

from agegrid.arrays import Ints, starts
from agegrid.grid.events import ARRIVAL, DOUBLET, NOBODY, SINGLET, Event, change_in_counts
from agegrid.grid.packed import UNAFFECTED, Changes
from agegrid.solvers.hierarchy import sweep
from agegrid.solvers.hierarchy.blocks import Blocks

_ANY = -1
FEWEST_DRAINED = 20_000  # fewer states do not repay the tables that draining needs


def spare_room(states: float) -> float:
    """What a drained top level's inflows may take, in values, beyond the room that its own terms leave."""
    return min(3 * states, states / 2 + 2e6)


class Variant(NamedTuple):
    """An event in one cell, which its newborns start in, and of one of two twins, who may be apart."""

    event: Event
    cell: int
    twin: int

    @property
    def change(self) -> tuple[int, int, int, int]:
        return self.event.kind, self.event.becomes, self.cell, self.twin

    @property
    def litter(self) -> tuple[int, int, int]:
        return (self.event.newborn_kind, self.event.newborns, self.cell) if self.event.newborns else (SINGLET, 0, 0)


def _variants(event: Event, cells: int) -> list[Variant]:
    apart = cells > 1 and event.kind == DOUBLET != event.becomes
    share = 1 / 2 if apart else 1
    return [
        Variant(event._replace(weight=share * event.weight), cell, twin)
        for cell, twin in product(range(cells) if event.newborns else [_ANY], (0, 1) if apart else [_ANY])
    ]


class Plan:
    """The tables that `sweep.uniformise` reads, which stay the same from step to step."""

    def __init__(
        self, blocks: Blocks, events: list[Event], in_place: bool, run_each: Callable[..., list[Changes]]
    ) -> None:
        self.blocks, levels = blocks, blocks.levels
        variants = [variant for event in events for variant in _variants(event, blocks.sites.cells)]
        self.changes = sorted({each.change for each in variants if each.event.kind != each.event.becomes})
        self.litters = sorted({(SINGLET, 0, 0), *(each.litter for each in variants)})
        self.overflow, growth = np.zeros((len(levels), 2)), []
        for event in events:
            growth.append(change_in_counts(event, len(levels.unit_sizes)) @ levels.unit_sizes)
            if event.kind in (SINGLET, NOBODY):
                self.overflow[levels.sizes + growth[-1] > levels.top, int(event.rate == ARRIVAL)] += event.weight
        # Nothing at the top level reads the top level, unless some event keeps the size.
        copied = (levels.sizes[blocks.level] < levels.top) | (0 in growth) | (not in_place)
        self.copied = int(np.count_nonzero(copied))
        # With units of one kind the top is one level, which may be drained.
        self.drains = len(levels.unit_sizes) == 1 and blocks.start[-1] - blocks.start[self.copied] >= FEWEST_DRAINED
        self.second_copies = int(blocks.start[-1] + self.drains * spare_room(blocks.start[-1]))

        flows = [flow for variant in variants for flow in self._flows(variant)]
        target = np.concatenate([np.empty(0, np.int64), *(flow[0] for flow in flows)])
        order = np.argsort(target, kind="stable")
        self.flows = np.vstack([np.empty((0, 6), np.int64), *(flow[1] for flow in flows)])[order]
        self.weights = np.concatenate([np.empty(0), *(np.full(len(flow[0]), flow[2]) for flow in flows)])[order]
        self.scattered_into = np.unique(target[order][self.flows[:, sweep.FORM] == sweep.OLDER])
        self.table = table = np.zeros((len(blocks) + 1, 9), dtype=np.int64)
        table[:, sweep.FIRST_TERM] = np.searchsorted(target[order], np.arange(len(table)))
        table[:, sweep.START], table[:-1, sweep.COPY] = blocks.start, copied * self.second_copies
        table[:, sweep.COLUMN_SUMS], table[:, sweep.ROW_SUMS] = starts(blocks.columns), starts(blocks.rows)
        table[:-1, sweep.LEVEL], table[:-1, sweep.COLUMNS] = blocks.level, blocks.columns
        table[:-1, sweep.FIRST_COLUMN] = blocks.older.start[blocks.column_level]
        table[:-1, sweep.FIRST_ROW] = blocks.younger.start[blocks.row_level]
        halves = (blocks.older, slice(0, blocks.split)), (blocks.younger, slice(blocks.split, blocks.stop))
        jobs = [partial(half.changes, self._outcomes(own), half is blocks.older) for half, own in halves]
        # Draining lists the columns by the state that a loss leaves, so that its sums can stay in registers.
        jobs += [partial(blocks.older.changes, np.full((1, blocks.split), NOBODY), False)] * int(self.drains)
        self.links = run_each(jobs)

    def _outcomes(self, own: slice) -> Ints:
        """[change, site]: what a unit becomes, for some sites that are counted from 0 again."""
        sites, table = self.blocks.sites, np.empty((len(self.changes), own.stop - own.start), dtype=np.int64)
        for row, (kind, becomes, cell, twin) in zip(table, self.changes, strict=True):
            affected = (sites.kind[own] == kind) & ((sites.cell[twin, own] == cell) | (cell == _ANY))
            outcome = NOBODY if becomes == NOBODY else sites.alone[(twin + 1) % 2, own] - own.start
            row[:] = np.where(affected, outcome, UNAFFECTED)
        return table

    def _flows(self, variant: Variant) -> Iterator[tuple[Ints, Ints, float]]:
        """For each form of an event: the blocks that it leads into, their terms, and its weight."""
        blocks, levels, event = self.blocks, self.blocks.levels, variant.event
        parent = change_in_counts(event._replace(newborns=0), len(levels.unit_sizes))
        newborns = change_in_counts(event, len(levels.unit_sizes)) - parent
        litter, rate = self.litters.index(variant.litter), event.rate % ARRIVAL + 2 * (variant.twin + 1)
        stays = event.kind == event.becomes
        change = 0 if stays else self.changes.index(variant.change)
        for form in (
            [sweep.ARRIVING if event.rate == ARRIVAL else sweep.BUDDING] if stays else [sweep.OLDER, sweep.YOUNGER]
        ):
            column = levels.find(levels.counts[blocks.column_level] + parent * (form == sweep.OLDER))
            between = levels.counts[blocks.row_level] + parent * (form == sweep.YOUNGER)
            target = blocks.find(column, levels.find(between + newborns))
            source = np.flatnonzero((target >= 0) & (between >= 0).all(axis=1))
            terms = np.empty((len(source), 6), dtype=np.int64)
            terms[:] = form, 0, rate, variant.cell if stays else change * len(blocks.younger), litter, 0
            terms[:, sweep.SOURCE], terms[:, sweep.BETWEEN] = (
                source,
                blocks.younger.start[levels.find(between[source])],
            )
            if form == sweep.OLDER:
                terms[:, sweep.TABLE] = change * len(blocks.older) + blocks.older.start[blocks.column_level[source]]
            yield target[source], terms, event.weight
