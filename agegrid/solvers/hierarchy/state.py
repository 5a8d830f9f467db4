"""The probability of every state of one grid, and what can be read from it."""

import math

import numpy as np

from agegrid.arrays import Bools, Floats, Ints
from agegrid.compiled import inner_kernel, leaf_kernel, signed, unsigned, variable
from agegrid.grid.packed import Members, Multisets, Ranking, add_units
from agegrid.grid.shuffle import Kernels
from agegrid.model.founders import Founders
from agegrid.solvers.hierarchy.blocks import Blocks
from agegrid.solvers.observables import Snapshot


class State:
    def __init__(self, blocks: Blocks, sites: int) -> None:
        self.blocks, self.values, self.lost = blocks, np.zeros(blocks.start[-1]), 0.0
        self.sites = sites  # in use

    def matrices(self) -> list[tuple[int, Floats]]:
        rows = self.blocks.rows_in_use(self.sites)
        return [(block, self.blocks.matrix(self.values, block, rows[block])) for block in np.flatnonzero(rows).tolist()]

    @classmethod
    def initial(cls, blocks: Blocks, sites: int, founders: Founders) -> "State":
        """Drawn founders are multinomial, which is a product over the two halves."""
        state, sizes = cls(blocks, sites), blocks.levels.sizes
        columns = _log_weights(blocks, blocks.older, 0)
        rows = _log_weights(blocks, blocks.younger, blocks.split)
        drawn = np.arange(blocks.levels.top + 1)
        chances = founders.count_probabilities(drawn) if len(blocks.sites.drawn) else (drawn == 0) * 1.0
        given = int(founders.size_range[0] - founders.count_range[0] * bool(len(blocks.sites.drawn)))
        for block, matrix in state.matrices():
            count = sizes[blocks.level[block]] - given
            if count >= 0 and chances[count] > 0:
                row, column = (
                    blocks.younger.start[blocks.row_level[block]],
                    blocks.older.start[blocks.column_level[block]],
                )
                np.add.outer(rows[row : row + len(matrix)], columns[column : column + matrix.shape[1]], out=matrix)
                matrix += math.log(chances[count]) + math.lgamma(count + 1)
                np.exp(matrix, out=matrix)
        if founders.poisson:
            beyond = np.arange(max(0, len(drawn) - given), founders.count_range[1] + 1)
            state.lost = float(founders.count_probabilities(beyond).sum())
        return state

    def regrouped(self, blocks: Blocks) -> "State":
        """The same probabilities in a layout whose columns are all of this one's sites."""
        new, old = State(blocks, self.sites), self.blocks
        new.lost = self.lost
        targets = blocks.find(old.level, np.zeros_like(old.level))
        for block, matrix in self.matrices():
            if targets[block] >= 0:
                first_row, out = (
                    old.younger.start[old.row_level[block]],
                    blocks.matrix(new.values, targets[block], 1),
                )
                level = old.column_level[block]
                _append_rows(matrix, old.younger.members, first_row, old.split, blocks.older.ranking, level, out[0])
        return new

    def move(self, kernels: Kernels) -> None:
        """Every unit on its own, which acts on the columns and on the rows apart."""
        blocks = self.blocks
        for block, matrix in self.matrices():
            blocks.shuffle(True, int(blocks.column_level[block])).apply(matrix.T, kernels, of_multisets=True)
            blocks.shuffle(False, int(blocks.row_level[block])).apply(matrix, kernels, of_multisets=True)

    def cull(self, chances: Floats) -> None:
        """End each unit with its site's chance."""
        blocks = self.blocks
        for site in np.flatnonzero(chances).tolist():
            older = site < blocks.split
            half = blocks.older if older else blocks.younger
            units, fewer = half.without(site if older else site - blocks.split)
            matrices = {block: matrix if older else matrix.T for block, matrix in self.matrices()}
            for block, matrix in matrices.items():  # smaller levels first, so that nothing is culled twice
                pair = [blocks.column_level[block : block + 1], blocks.row_level[block : block + 1]]
                level = pair[not older][0]
                source = np.flatnonzero(units[half.start[level] :][: matrix.shape[1]])
                state = half.start[level] + source
                held = units[state].astype(np.int64)
                weights = _binomial(held, chances[site])
                for ended in range(1, held.max(initial=0) + 1):
                    state, level = (
                        fewer[np.maximum(state, 0)],
                        blocks.levels.below[blocks.sites.kind[site], level],
                    )
                    place = state - half.start[level]
                    pair[not older] = np.array([level])
                    some = (held >= ended) & (weights[:, ended] > 0)
                    if some.any():
                        matrices[blocks.find(*pair)[0]][:, place[some]] += (
                            matrix[:, source[some]] * weights[some, ended]
                        )
                matrix[:, source] *= weights[:, 0]

    def snapshot(self, with_pairs: bool) -> Snapshot:
        blocks, levels = self.blocks, len(self.blocks.levels)
        probability, first = np.zeros(levels), np.zeros((levels, self.sites))
        second = np.zeros((levels, self.sites, self.sites) if with_pairs else (levels, 0, 0))
        starts = np.column_stack(
            (
                blocks.start[:-1],
                blocks.older.start[blocks.column_level],
                blocks.younger.start[blocks.row_level],
            )
        )
        shapes = np.column_stack((blocks.rows_in_use(self.sites), blocks.columns, blocks.level))
        scratch = np.empty(blocks.columns.max()), np.empty(blocks.rows.max()), np.empty(blocks.split)
        halves = blocks.older.members, blocks.younger.members
        _moments(self.values, starts, shapes, *halves, blocks.split, *scratch, probability, first, second)
        return Snapshot(blocks.levels.counts, probability, first, second if with_pairs else None, self.lost)

    def chart(self, counts: Ints, axis_of_site: Ints, length: int) -> Floats:
        """One level's probabilities, each at the sorted tuple of its units' sites, singlets first."""
        blocks = self.blocks
        level, chart = blocks.levels.find(counts[None])[0], np.zeros((length,) * int(counts.sum()))
        for block, matrix in self.matrices():
            if blocks.level[block] == level:
                columns = _unit_sites(blocks.older, blocks.column_level[block], matrix.shape[1])
                rows = _unit_sites(blocks.younger, blocks.row_level[block], len(matrix)) + blocks.split
                for row, values in zip(rows, matrix, strict=True):
                    sites = np.hstack((columns, np.broadcast_to(row, (len(columns), len(row)))))
                    sites = np.take_along_axis(
                        sites, np.argsort(blocks.sites.kind[sites], axis=1, kind="stable"), axis=1
                    )
                    np.add.at(chart, tuple(axis_of_site[sites].T), values)
        return chart


def _unit_sites(half: Multisets, level: int, states: int) -> Ints:
    """The site of every unit of a level's first states."""
    members, first = half.members, half.start[level]
    entries = slice(members.first[first], members.first[first + states])
    units = int(half.levels.counts[level].sum())
    return np.repeat(members.site[entries], members.units[entries]).reshape(states, units).astype(np.int64)


def _log_factorials(most: int) -> Floats:
    return np.array([math.lgamma(k + 1) for k in range(most + 1)])


def _binomial(trials: Ints, chance: float) -> Floats:
    """[trials, successes], for successes up to the most trials."""
    successes, logs = np.arange(trials.max(initial=0) + 1), _log_factorials(trials.max(initial=0))
    failures = trials[:, None] - successes
    if chance == 1:
        return np.asarray(failures == 0, dtype=float)
    ways = logs[trials, None] - logs[successes] - logs[np.maximum(failures, 0)]
    return np.exp(
        np.where(failures >= 0, ways + successes * math.log(chance) + failures * math.log1p(-chance), -np.inf)
    )


def _log_weights(blocks: Blocks, half: Multisets, first_site: int) -> Floats:
    """For each state of one half, the logarithm of its factor in the initial probability."""
    sites, own = blocks.sites, slice(first_site, first_site + half.sites)
    drawn = sites.is_drawn[own]
    units, initial = np.arange(blocks.levels.top + 1), sites.initial[own, None]
    with np.errstate(divide="ignore", invalid="ignore"):
        multinomial = np.where(units > 0, units * np.log(initial), 0.0) - _log_factorials(blocks.levels.top)
    table = np.where(drawn[:, None], multinomial, np.where(units == initial, 0.0, -np.inf))
    required = ~drawn & (sites.initial[own] > 0)
    weights = np.empty(len(half))
    _sum_over_members(half.members, table, required, weights)
    return weights


@leaf_kernel
def _sum_over_members(members: Members, table: Floats, required: Bools, out: Floats) -> None:
    """Sum table[site, units]. A state that leaves a required site empty gets minus infinity."""
    needed = 0
    for site in range(len(required)):
        needed += required[site]
    for state in range(len(out)):
        total, found = 0.0, 0
        for entry in range(members.first[state], members.first[state + 1]):
            total += table[members.site[entry], members.units[entry]]
            found += required[members.site[entry]]
        out[state] = total if found == needed else -np.inf


@leaf_kernel
def _append_rows(
    matrix: Floats,
    rows: Members,
    first_row: int,
    split: int,
    ranking: Ranking,
    column_level: int,
    out: Floats,
) -> None:
    for row in range(len(matrix)):
        level, place = column_level, variable(0)
        for entry in range(rows.first[first_row + row], rows.first[first_row + row + 1]):
            level, place = add_units(ranking, level, place, rows.site[entry] + split, signed(rows.units[entry]))
        for column in range(matrix.shape[1]):
            out[place + column] = matrix[row, column]


@inner_kernel
def _spread(members: Members, state: int, shift: int, chances: Floats, first: Floats, second: Floats) -> None:
    """Add some states' units, and their ordered pairs of units, to one level's moments."""
    for offset in range(len(chances)):
        entries = range(members.first[unsigned(state + offset)], members.first[unsigned(state + offset + 1)])
        for entry in entries:
            site, units = unsigned(members.site[entry] + shift), chances[offset] * members.units[entry]
            first[site] += units
            if second.size:
                for other in entries:
                    second[site, members.site[other] + shift] += units * (members.units[other] - (other == entry))


@leaf_kernel
def _moments(
    values: Floats,
    starts: Ints,
    shapes: Ints,
    columns: Members,
    rows: Members,
    split: int,
    totals: Floats,
    by_row: Floats,
    older: Floats,
    probability: Floats,
    first: Floats,
    second: Floats,
) -> None:
    for block in range(len(starts)):
        height, width, level = shapes[block, 0], shapes[block, 1], shapes[block, 2]
        totals[:width] = 0.0
        for row in range(height):
            origin, state, chance = starts[block, 0] + row * width, starts[block, 2] + row, 0.0
            for column in range(width):
                chance += values[unsigned(origin + column)]
                totals[column] += values[unsigned(origin + column)]
            probability[level], by_row[row] = probability[level] + chance, chance
            if second.size:
                older[:] = 0.0
                for column in range(width):
                    for entry in range(
                        columns.first[starts[block, 1] + column], columns.first[starts[block, 1] + column + 1]
                    ):
                        older[columns.site[entry]] += columns.units[entry] * values[origin + column]
                for entry in range(rows.first[state], rows.first[state + 1]):
                    for site in range(split):
                        second[level, site, rows.site[entry] + split] += rows.units[entry] * older[site]
                        second[level, rows.site[entry] + split, site] += rows.units[entry] * older[site]
        if height:
            _spread(rows, starts[block, 2], split, by_row[:height], first[level], second[level])
            _spread(columns, starts[block, 1], variable(0), totals[:width], first[level], second[level])
