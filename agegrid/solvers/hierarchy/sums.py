"""The total rates of the hierarchy's states, summed over their members once for each step."""

from agegrid.arrays import Floats, Ints
from agegrid.compiled import leaf_kernel, unsigned
from agegrid.grid.events import BIRTH
from agegrid.grid.packed import Members
from agegrid.solvers.hierarchy.sweep import COLUMNS, FIRST_COLUMN, FIRST_ROW, LEVEL, LOSS, START


@leaf_kernel
def member_sums(members: Members, spans: Ints, birth: Floats, loss: Floats, sums: Floats, most: Floats) -> None:
    """Sum per-unit rates over the members of states. A span is: first state, count, level, first slot."""
    for span in range(len(spans)):
        level, largest = spans[span, 2], 0.0
        for offset in range(spans[span, 1]):
            state, births, losses = unsigned(spans[span, 0] + offset), 0.0, 0.0
            entry, last = unsigned(members.first[state]), members.first[state + unsigned(1)]
            while entry < last:
                births += members.units[entry] * birth[level, members.site[entry]]
                losses += members.units[entry] * loss[level, members.site[entry]]
                entry += unsigned(1)
            sums[BIRTH, spans[span, 3] + offset], sums[LOSS, spans[span, 3] + offset] = births, losses
            largest = max(largest, losses)
        most[span] += largest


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
