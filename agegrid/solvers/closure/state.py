"""The marginal densities of every level in the window, and their rearrangement between steps."""

from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from agegrid.arrays import Bools, Floats, Ints, starts, sums_by
from agegrid.grid.events import DOUBLET
from agegrid.grid.shuffle import Kernels, Shuffle
from agegrid.grid.sites import Sites
from agegrid.grid.tuples import Tuples, tuples_of
from agegrid.grid.window import NEGLIGIBLE, Window
from agegrid.model.founders import Founders
from agegrid.solvers.closure.marginals import Rows
from agegrid.solvers.observables import Snapshot


@dataclass(frozen=True)
class State:
    class_kind: Ints
    sites: Sites  # of the whole grid
    first_site: int  # those before it have been retired
    site_class: Ints  # of the sites in use
    window: Window
    systems: tuple[Floats, ...]  # rho[row, level] of the guide and, past order 1, of the closure itself
    order: int
    lost: float = 0.0

    @property
    def in_use(self) -> slice:
        return slice(self.first_site, self.first_site + len(self.site_class))

    @property
    def oldest(self) -> int:
        """The first cohort in use."""
        return int(self.sites.cohort[self.in_use][:1].sum())

    @property
    def orders(self) -> tuple[int, ...]:
        return (1, self.order)[: len(self.systems)]

    @cached_property
    def tuples(self) -> Tuples:
        return tuples_of(len(self.site_class), self.order)

    @cached_property
    def rows(self) -> Rows:
        return _rows(self.tuples, self.site_class, len(self.class_kind), self.sites, self.in_use)

    @cached_property
    def ways(self) -> Floats:
        return self.window.ways(self.rows.tagged)

    @cached_property
    def kind_counts(self) -> Ints:
        return np.asarray(self.window.counts @ np.eye(self.class_kind.max() + 1, dtype=np.int64)[self.class_kind])

    def moments(self, rows: slice | Ints, system: int = -1) -> Floats:
        """Factorial moments, jointly with each level."""
        return np.asarray(self.systems[system][rows] * self.ways[self.rows.mix[rows]])

    def with_moments(self, moments: list[Floats]) -> "State":
        per_way = 1 / np.where(self.ways > 0, self.ways, np.inf)
        return self.with_systems([each * per_way[self.rows.mix[: len(each)]] for each in moments])

    def with_systems(self, systems: list[Floats], lost: float = 0.0) -> "State":
        changed = replace(self, systems=tuple(systems), lost=self.lost + lost)
        return self._sharing(changed, "tuples", "rows", "ways", "kind_counts")

    def _sharing(self, changed: "State", *tables: str) -> "State":
        """Hand on the cached tables that a change leaves as they were."""
        changed.__dict__.update({name: self.__dict__[name] for name in tables if name in self.__dict__})
        return changed

    def overall_profile(self) -> Floats:
        return np.asarray(np.maximum(self.systems[0][1:].sum(axis=1), 0) + 1e-30)

    def occupied(self) -> Bools:
        return np.asarray(np.maximum(abs(self.systems[0][0]), abs(self.systems[-1][0])) > NEGLIGIBLE)

    def on(self, window: Window) -> "State":
        """The same, on other levels. What is left behind is lost."""
        place = self.window.find(window.counts)
        dropped = self.systems[-1][0][window.find(self.window.counts) < 0].sum()
        systems = tuple(rho[:, place] * (place >= 0) for rho in self.systems)
        return self._sharing(replace(self, window=window, systems=systems, lost=self.lost + dropped), "tuples", "rows")

    def resited(self, retired: int, new_classes: Ints) -> "State":
        """With some empty new sites, and the oldest few merged into the next of their class."""
        site_class = np.append(self.site_class[retired:], new_classes)
        new, old = replace(self, first_site=self.first_site + retired, site_class=site_class), self.tuples
        systems = [np.zeros((new.tuples.start[order + 1], len(self.window))) for order in self.orders]
        if retired:
            heirs = [int(np.argmax(site_class == group)) for group in self.site_class[:retired]]
            site = np.append(heirs, np.arange(old.sites - retired)).astype(np.int64)
            target = np.concatenate([new.tuples.find(site[old.listed(size)]) for size in range(self.order + 1)])
            for rho, merged in zip(self.systems, systems, strict=True):
                rows = target[: len(rho)]
                np.add.at(merged, rows, rho * (new.tuples.repeats[rows] / old.repeats[: len(rho)])[:, None])
        else:  # each size's rows only gain more at their end
            for order, rho, longer in zip(self.orders, self.systems, systems, strict=True):
                for size in range(order + 1):
                    rows = rho[old.of_size(size)]
                    longer[new.tuples.of_size(size)][: len(rows)] = rows
        return self._sharing(new.with_systems(systems), "ways", "kind_counts")

    def moved(self, kernels: Kernels) -> "State":
        """Every unit on its own, which needs no closure."""
        systems, tuples = [rho.copy() for rho in self.systems], self.tuples
        for size in range(1, self.order + 1):
            shuffle = Shuffle(tuples.members, tuples.of_size(size), self.sites, self.first_site)
            for rho in systems:
                shuffle.apply(rho[tuples.of_size(size)], kernels, of_multisets=False)
        return self.with_systems(systems)

    def snapshot(self, with_pairs: bool) -> Snapshot:
        tuples, second = self.tuples, None
        if with_pairs and self.order > 1:
            second = np.moveaxis(self.moments(tuples.up[tuples.of_size(1)]), 2, 0)
        first = self.moments(tuples.of_size(1)).T
        return Snapshot(self.kind_counts, self.systems[-1][0], first, second, self.lost, self.first_site)

    def chart(self, counts: Ints, axis_of_site: Ints, length: int) -> Floats:
        size = int(counts.sum())
        rows, chart = self.tuples.of_size(size), np.zeros((length,) * size)
        chances = (
            self.moments(rows)[:, (self.kind_counts == counts).all(axis=1)].sum(axis=1) / self.tuples.repeats[rows]
        )
        sites = self.tuples.listed(size) + self.first_site
        sites = np.take_along_axis(sites, np.argsort(self.sites.kind[sites], axis=1, kind="stable"), axis=1)
        np.add.at(chart, tuple(axis_of_site[sites].T), chances)
        return chart


@cache
def _mixes(base: int, classes: int) -> Ints:
    """[mix, class]: its digits."""
    return np.asarray(np.arange(base**classes)[:, None] // base ** np.arange(classes) % base)


def _rows(tuples: Tuples, site_class: Ints, classes: int, sites: Sites, used: slice) -> Rows:
    base = tuples.order + 1
    mix = tuples.total(base**site_class).astype(np.int64)
    tagged = _mixes(base, classes)
    kind, cell, alone = sites.kind[used], sites.cell[:, used].copy(), sites.alone[:, used] - used.start
    with_twin, doublets = np.full((len(kind), sites.cells), -1), (kind == DOUBLET).nonzero()[0]
    if len(doublets):
        with_twin[alone[:, doublets], cell[::-1, doublets]] = doublets
    newborn = sites.newborn_cell[:, used].copy()
    newborn[:, sites.cohort[used] < sites.cohort[used][-1:]] = -2
    entries = np.array([tuples.site, tuples.units, tuples.below, site_class[tuples.site]]).T.copy()
    by_class = site_class.argsort(kind="stable"), starts(np.bincount(site_class, minlength=classes))
    return Rows(tuples.start, tuples.first, entries, tuples.up, mix, tagged, *by_class, cell, alone, with_twin, newborn)


def initial_state(founders: Founders, sites: Sites, site_class: Ints, class_kind: Ints, order: int) -> State:
    """Drawn founders are multinomial over their sites, and the rest are where they were put."""
    classes, initial = len(class_kind), sites.initial[: len(site_class)]
    drawn = sites.is_drawn[: len(site_class)]
    shares = sums_by(site_class, initial * drawn, classes)
    fixed = np.bincount(site_class, initial * ~drawn, classes).astype(np.int64)
    numbers, chances = _drawn_numbers(founders, shares)
    window = Window(numbers + fixed)
    state = State(class_kind, sites, 0, site_class, window, (np.zeros(0),) * min(order, 2), order)
    tuples, by_level = state.tuples, np.zeros(len(window))
    by_level[window.find(numbers + fixed)] = chances

    falling = np.cumprod(
        np.column_stack((np.ones(len(initial)), (initial[:, None] - np.arange(order)).clip(0))), axis=1
    )
    within = initial / np.maximum(shares[site_class], 1e-300)
    factor = tuples.product(
        np.where(
            drawn[tuples.site],
            (within * drawn)[tuples.site] ** tuples.units,
            falling[tuples.site, tuples.units],
        )
    )
    mix = tuples.total(drawn * (order + 1) ** site_class).astype(np.int64)
    moments = factor[:, None] * (Window(window.counts - fixed).ways(state.rows.tagged) * by_level)[mix]
    return state.with_moments([moments[: tuples.start[each + 1]] for each in state.orders])


def _drawn_numbers(founders: Founders, shares: Floats) -> tuple[Ints, Floats]:
    """The numbers of drawn founders that the classes can have, and the chance of each."""
    if not shares.any():
        return np.zeros((1, len(shares)), dtype=np.int64), np.ones(1)
    totals = np.arange(founders.count_range[0], founders.count_range[1] + 1)
    chances = founders.count_probabilities(totals)
    if np.count_nonzero(shares) == 1:
        return totals[:, None] * (shares > 0), chances
    from scipy import stats

    adults = np.arange(totals[-1] + 1)
    chances = chances[:, None] * stats.binom.pmf(adults, totals[:, None], shares[1] / shares.sum())
    total, adults = np.nonzero(chances > NEGLIGIBLE / 100)
    return np.column_stack((totals[total] - adults, adults)), chances[total, adults]
