"""Lay the hierarchy's states out in blocks."""

import numpy as np

from agegrid.arrays import Floats, Ints, ragged, starts
from agegrid.grid.packed import Levels, Multisets
from agegrid.grid.shuffle import Shuffle
from agegrid.grid.sites import Sites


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
        self._shuffles: dict[tuple[bool, int], Shuffle] = {}

    def __len__(self) -> int:
        return len(self.level)

    def find(self, column_level: Ints, row_level: Ints) -> Ints:
        """The block with each pair of levels, or -1."""
        keys = column_level * len(self.levels) + row_level
        place = np.minimum(np.searchsorted(self._keys, keys), len(self) - 1)
        return np.where((column_level >= 0) & (row_level >= 0) & (self._keys[place] == keys), self._by_key[place], -1)

    def tiles(self, listed: Ints, heights: Ints, widths: Ints) -> tuple[Ints, Ints]:
        """Some blocks in tiles: block, first row, stop row, first column, width. Also each one's place in the list."""
        across = -(-self.columns[listed] // widths)
        own, place = ragged(-(-self.rows[listed] // heights) * across)
        row, column = place // across[own] * heights[own], place % across[own] * widths[own]
        width = np.minimum(widths[own], self.columns[listed[own]] - column)
        return np.column_stack((listed[own], row, row + heights[own], column, width)), own

    def shuffle(self, older: bool, level: int) -> Shuffle:
        """Of one level of either half."""
        if (older, level) not in self._shuffles:
            half, first_site = (self.older, 0) if older else (self.younger, self.split)
            states = slice(*half.start[level : level + 2])
            self._shuffles[older, level] = Shuffle(half.members, states, self.sites, first_site)
        return self._shuffles[older, level]

    def rows_in_use(self, sites: int) -> Ints:
        return np.asarray(self.younger.ranking.states[max(0, sites - self.split), self.row_level])

    def matrix(self, states: Floats, block: int, rows: int) -> Floats:
        """The first rows of one block, as a view."""
        first, columns = self.start[block], self.columns[block]
        return states[first : first + rows * columns].reshape(rows, columns)
