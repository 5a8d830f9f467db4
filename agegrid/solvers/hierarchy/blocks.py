"""Lay the hierarchy's states out in blocks, and list the flows between the blocks."""

from collections.abc import Iterator

import numpy as np

from agegrid.arrays import Floats, Ints, starts
from agegrid.grid.cohorts import Sites
from agegrid.grid.events import ARRIVAL, NOBODY, SINGLET, Event, change_in_counts
from agegrid.grid.packed import Levels, Multisets
from agegrid.solvers.hierarchy import sweep


class Blocks:
    """Every state of the sites before `stop`, with those before `split` as columns and the rest as rows."""

    def __init__(self, levels: Levels, sites: Sites, founders: tuple[int, int], split: int, stop: int) -> None:
        """`founders` is how many sites the founders have, and how many founders there can be."""
        self.levels, self.sites, self.split, self.stop = levels, sites, split, stop
        self.older = Multisets(levels, sites.kind[:split], sites.capacity[:split], *founders)
        younger = slice(split, stop)
        self.younger = Multisets(levels, sites.kind[younger], sites.capacity[younger], founders[0] - split, founders[1])
        older_levels, younger_levels = np.flatnonzero(self.older.count), np.flatnonzero(self.younger.count)
        column, row = np.nonzero(levels.sizes[older_levels, None] + levels.sizes[younger_levels] <= levels.top)
        column, row = older_levels[column], younger_levels[row]
        level = levels.find(levels.counts[column] + levels.counts[row])
        order = np.argsort(level, kind="stable")
        self.column_level, self.row_level, self.level = column[order], row[order], level[order]
        self.columns, self.rows = self.older.count[self.column_level], self.younger.count[self.row_level]
        self.start = starts(self.columns * self.rows)
        keys = self.column_level * len(levels) + self.row_level
        self._by_key = np.argsort(keys)
        self._keys = keys[self._by_key]

    def __len__(self) -> int:
        return len(self.level)

    def find(self, column_level: Ints, row_level: Ints) -> Ints:
        """The block with each pair of levels, or -1."""
        keys = column_level * len(self.levels) + row_level
        place = np.minimum(np.searchsorted(self._keys, keys), len(self) - 1)
        return np.where((column_level >= 0) & (row_level >= 0) & (self._keys[place] == keys), self._by_key[place], -1)

    def rows_in_use(self, sites: int) -> Ints:
        return np.asarray(self.younger.ranking.states[max(0, sites - self.split), self.row_level])

    def matrix(self, states: Floats, block: int, rows: int) -> Floats:
        """The first rows of one block, as a view."""
        first, columns = self.start[block], self.columns[block]
        return states[first : first + rows * columns].reshape(rows, columns)


class Plan:
    """The tables that `sweep.uniformise` reads, which stay the same from step to step."""

    def __init__(self, blocks: Blocks, events: list[Event], in_place: bool) -> None:
        self.blocks, levels = blocks, blocks.levels
        self.changes = sorted({(event.kind, event.becomes) for event in events if event.kind != event.becomes})
        self.litters = sorted({(SINGLET, 0), *((e.newborn_kind, e.newborns) for e in events if e.newborns)})
        self.overflow, growth = np.zeros((len(levels), 2)), []
        for event in events:
            growth.append(change_in_counts(event, len(levels.unit_sizes)) @ levels.unit_sizes)
            if event.kind in (SINGLET, NOBODY):
                self.overflow[levels.sizes + growth[-1] > levels.top, int(event.rate == ARRIVAL)] += event.weight
        # Nothing at the top level reads the top level, unless some event keeps the size.
        copied = (levels.sizes[blocks.level] < levels.top) | (0 in growth) | (not in_place)
        self.copied = int(np.count_nonzero(copied))

        flows = [flow for event in events for flow in self._flows(event)]
        target = np.concatenate([np.empty(0, np.int64), *(flow[0] for flow in flows)])
        order = np.argsort(target, kind="stable")
        self.flows = np.vstack([np.empty((0, 6), np.int64), *(flow[1] for flow in flows)])[order]
        self.weights = np.concatenate([np.empty(0), *(np.full(len(flow[0]), flow[2]) for flow in flows)])[order]
        self.table = table = np.zeros((len(blocks) + 1, 9), dtype=np.int64)
        table[:, sweep.FIRST_TERM] = np.searchsorted(target[order], np.arange(len(table)))
        table[:, sweep.START], table[:-1, sweep.COPY] = blocks.start, copied * blocks.start[-1]
        table[:, sweep.COLUMN_SUMS], table[:, sweep.ROW_SUMS] = starts(blocks.columns), starts(blocks.rows)
        table[:-1, sweep.LEVEL], table[:-1, sweep.COLUMNS] = blocks.level, blocks.columns
        table[:-1, sweep.FIRST_COLUMN] = blocks.older.start[blocks.column_level]
        table[:-1, sweep.FIRST_ROW] = blocks.younger.start[blocks.row_level]
        self.inflows = blocks.older.inflows(self.changes), blocks.younger.inflows(self.changes)

    def _flows(self, event: Event) -> Iterator[tuple[Ints, Ints, float]]:
        """For each form of an event: the blocks that it leads into, their terms, and its weight."""
        blocks, levels = self.blocks, self.blocks.levels
        parent = change_in_counts(event._replace(newborns=0), len(levels.unit_sizes))
        newborns = change_in_counts(event, len(levels.unit_sizes)) - parent
        litter = self.litters.index((event.newborn_kind, event.newborns)) if event.newborns else 0
        stays = event.kind == event.becomes
        change = 0 if stays else self.changes.index((event.kind, event.becomes))
        for form in (
            [sweep.ARRIVING if event.rate == ARRIVAL else sweep.BUDDING] if stays else [sweep.OLDER, sweep.YOUNGER]
        ):
            column = levels.find(levels.counts[blocks.column_level] + parent * (form == sweep.OLDER))
            between = levels.counts[blocks.row_level] + parent * (form == sweep.YOUNGER)
            target = blocks.find(column, levels.find(between + newborns))
            source = np.flatnonzero((target >= 0) & (between >= 0).all(axis=1))
            terms = np.empty((len(source), 6), dtype=np.int64)
            terms[:] = form, 0, event.rate % ARRIVAL, change * len(blocks.younger), litter, 0
            terms[:, sweep.SOURCE], terms[:, sweep.BETWEEN] = (
                source,
                blocks.younger.start[levels.find(between[source])],
            )
            if form == sweep.OLDER:
                terms[:, sweep.TABLE] = change * len(blocks.older) + blocks.older.start[column[source]]
            yield target[source], terms, event.weight
