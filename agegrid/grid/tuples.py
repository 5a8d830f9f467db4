"""Every multiset of sites up to some size, in packed storage, with tables that add and remove a unit."""

import math
from functools import cache, cached_property, lru_cache

import numpy as np

from agegrid.arrays import Floats, Ints
from agegrid.grid.cohorts import UNLIMITED
from agegrid.grid.packed import Levels, Multisets


@cache
def _sizes_up_to(order: int) -> Levels:
    return Levels(np.ones(1, np.int64), order)


class Tuples:
    def __init__(self, sites: int, order: int) -> None:
        self.sites, self.order = sites, order
        packed = Multisets(_sizes_up_to(order), np.zeros(sites, np.int64), np.full(sites, UNLIMITED))
        self.members = packed.members
        self.start, self.first = packed.start, packed.members.first.astype(np.int64)
        self.site, self.units = packed.members.site.astype(np.int64), packed.members.units.astype(np.int64)
        self.below = packed.without_each().astype(np.int64)
        self.row = np.arange(len(self)).repeat(self.first[1:] - self.first[:-1])  # of each entry
        self.up = np.zeros((self.start[order], sites), dtype=np.int64)
        self.up[self.below, self.site] = self.row

    def __len__(self) -> int:
        return int(self.start[-1])

    def of_size(self, size: int) -> slice:
        return slice(self.start[size], self.start[size + 1])

    def listed(self, size: int) -> Ints:
        """The sorted sites of each row of one size."""
        rows = self.of_size(size)
        entries = slice(self.first[rows.start], self.first[rows.stop])
        return np.repeat(self.site[entries], self.units[entries]).reshape(rows.stop - rows.start, size)

    def find(self, sites: Ints) -> Ints:
        """The row of each tuple of sites, in any order."""
        rows = np.zeros(len(sites), dtype=np.int64)
        for column in sites.T:
            rows = self.up[rows, column]
        return rows

    def total(self, by_site: Floats | Ints) -> Floats:
        """For each row, the sum over its units."""
        return np.bincount(self.row, self.units * by_site[self.site], len(self)).astype(float)

    def product(self, by_entry: Floats) -> Floats:
        """For each row, the product over its entries."""
        result = np.ones(len(self))
        np.multiply.at(result, self.row, by_entry)
        return result

    @cached_property
    def repeats(self) -> Floats:
        """For each row, the product of the factorials of its units per site."""
        return self.product(np.cumprod(np.arange(self.order + 1.0).clip(1))[self.units])


_small, _large = lru_cache(maxsize=160)(Tuples), lru_cache(maxsize=2)(Tuples)


def tuples_of(sites: int, order: int) -> Tuples:
    """Every grid passes through the same small numbers of sites, and a long run stays at one large number."""
    return (_small if math.comb(sites + order, order) < 2000 else _large)(sites, order)
