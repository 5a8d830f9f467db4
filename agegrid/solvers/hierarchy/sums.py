"""The total rates of the hierarchy's states, summed over their members once for each step."""

from functools import partial
from typing import NamedTuple

import numpy as np

from agegrid.arrays import Floats, Ints
from agegrid.compiled import leaf_kernel, unsigned
from agegrid.grid.events import BIRTH
from agegrid.grid.packed import Members
from agegrid.solvers.hierarchy.sweep import COLUMNS, FIRST_COLUMN, FIRST_ROW, LEVEL, LOSS, START
from agegrid.team import Team

_SUMS_WORTH_SHARING = 50_000


class Half(NamedTuple):
    """What is summed over the states of the older or the younger sites."""

    members: Members
    spans: Ints  # first state, count, level, first slot
    birth: Floats  # [level, site], per unit
    loss: Floats
    sums: Floats


def member_sums(team: Team, halves: list[Half]) -> Floats:
    """Fill both halves' sums. Returns the largest loss that a state of each span can have."""
    shared = team.size > 1 and sum(half.spans[:, 1].sum() for half in halves) > _SUMS_WORTH_SHARING
    parts = team.size if shared else 1
    most = np.empty((2, parts, len(halves[0].spans)))

    def sum_part(part: int) -> None:
        for half, largest in zip(halves, most[:, part], strict=True):
            _member_sums(*half, part, parts, largest)

    team.each([partial(sum_part, part) for part in range(parts)], shared)
    return np.asarray(most.max(axis=1).sum(axis=0) if parts > 1 else most[0, 0] + most[1, 0])


@leaf_kernel
def _member_sums(
    members: Members, spans: Ints, birth: Floats, loss: Floats, sums: Floats, part: int, parts: int, most: Floats
) -> None:
    for span in range(len(spans)):
        level, count, largest = unsigned(spans[span, 2]), spans[span, 1], 0.0
        first, slot = unsigned(spans[span, 0]), unsigned(spans[span, 3])
        for offset in range(unsigned(count * part // parts), unsigned(count * (part + 1) // parts)):
            state, births, losses = first + offset, 0.0, 0.0
            entry, last = unsigned(members.first[state]), members.first[state + unsigned(1)]
            while entry < last:
                births += members.units[entry] * birth[level, members.site[entry]]
                losses += members.units[entry] * loss[level, members.site[entry]]
                entry += unsigned(1)
            sums[BIRTH, slot + offset], sums[LOSS, slot + offset] = births, losses
            largest = max(largest, losses)
        most[span] = largest


@leaf_kernel
def pair_sums(
    columns: Members,
    rows: Members,
    split: int,
    blocks: Ints,
    in_use: Ints,
    pair: Floats,
    within: Floats,
    with_row: Floats,
    out: Floats,
) -> float:
    """Each state's total rate of pair births, and the largest. `within` is the rate inside one unit."""
    largest = 0.0
    for index in range(len(in_use)):
        level, width = blocks[index, LEVEL], blocks[index, COLUMNS]
        for row in range(in_use[index]):
            state, among_rows = blocks[index, FIRST_ROW] + row, 0.0
            for site in range(len(with_row)):
                with_row[site] = within[level, site]
            for entry in range(rows.first[state], rows.first[state + 1]):
                site, units = rows.site[entry] + split, rows.units[entry]
                among_rows += units * (with_row[site] + (units - 1) / 2 * pair[level, site, site])
                for other in range(len(with_row)):
                    with_row[other] += units * pair[level, site, other]
            for column in range(width):
                state, total = blocks[index, FIRST_COLUMN] + column, among_rows
                for entry in range(columns.first[state], columns.first[state + 1]):
                    site, units = columns.site[entry], columns.units[entry]
                    total += units * (with_row[site] + (units - 1) / 2 * pair[level, site, site])
                    for earlier in range(columns.first[state], entry):
                        total += units * (columns.units[earlier] * pair[level, site, columns.site[earlier]])
                out[blocks[index, START] + row * width + column] = total
                largest = max(largest, total)
    return largest
