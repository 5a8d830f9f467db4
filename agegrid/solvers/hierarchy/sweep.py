"""The hierarchy's kernel: the generator of one step applied to every state, with no matrix.

The sites are split in two. A state is a multiset of the older sites (a column) and one of the younger sites
(a row), so each pair of levels is a dense block. An event among the younger sites adds whole rows together,
and one among the older sites scatters within rows. Only the two halves have index tables, and they are small.
"""

from agegrid.arrays import Floats, Ints
from agegrid.compiled import leaf_kernel, variable
from agegrid.grid.events import BIRTH, DEATH
from agegrid.grid.packed import Changes
from agegrid.solvers.hierarchy.tiles import (
    Tile,
    add_births,
    add_columns,
    add_pair_births,
    add_rows,
    add_tile,
    copy_tile,
    decay,
    weighted_total,
)
from agegrid.team import claim, meet

# Columns of the table of blocks. Sums over a column's or a row's members start at COLUMN_SUMS and ROW_SUMS.
# COPY is how far on a block's second copy is; it is 0 for the top level, which is updated in place.
START, COPY, LEVEL, COLUMNS, FIRST_COLUMN, FIRST_ROW, COLUMN_SUMS, ROW_SUMS, FIRST_TERM = range(9)
# Columns of the table of terms, each a flow into one block. TABLE is the newborns' cell, where no unit changes.
FORM, SOURCE, RATE, TABLE, LITTER, BETWEEN = range(6)
# Rows of the table of each block's first rows: those without this step's newborns, all in use, and those that
# `outflow` has drained, which the passes skip. Two more say where a block's inflows from those are, and how much
# further on its terms are than its states.
CLOSED, IN_USE, DRAINED, INFLOW, SHIFT = range(5)
# Forms of flow: a parent that stays, an arrival, and a unit that changes in either half.
BUDDING, ARRIVING, OLDER, YOUNGER = range(4)
# Sums are kept of the birth rate, and in DEATH's place of all that changes the state.
LOSS = DEATH
# A pass does the blocks that have a second copy, then the rest. Each time, events among the older sites come last.
_PHASES = 4


@leaf_kernel
def uniformise(
    member: int,
    gate: Ints,
    blocks: Ints,
    flows: Ints,
    weights: Floats,
    overflow: Floats,  # [level, 0 or 1]: the weight of births, and of arrivals, that pass the top level
    column_links: Changes,  # by source
    row_links: Changes,  # by target
    split: int,
    rows: Ints,
    rates: Floats,  # [BIRTH or DEATH, level, site]; then the same of each twin, if they can be apart
    arrival: Floats,
    pairs: Floats,  # each state's rate of pair births, if that depends on age
    column_sums: Floats,
    row_sums: Floats,
    pair_births: Floats,  # `pairs`, and the two sums of birth rates, by the newborns' cell
    column_births: Floats,
    row_births: Floats,
    cell_share: float,
    fewer: Ints,  # [litter, row state]: the row state without those newborns, or -1
    tasks: Ints,  # block, first row, stop row, first column, width
    phases: Ints,  # where the tasks of each begin
    panels: Floats,  # each thread's room for `add_columns`
    places: Ints,
    states: Floats,
    terms: Floats,
    inflows: Floats,  # [pass, state]
    chances: Floats,
    done: int,
    stop: int,
    scale: float,
    lost: Floats,
) -> None:
    """states <- sum over k of chances[k] (1 + scale * generator)^k states, by Horner's rule.

    Pass -1 starts the sum and the last one hands it back. A long step makes a few passes in each call.
    """
    passes = len(chances) - 1
    for stage in range(_PHASES * done, _PHASES * stop):
        number, phase, of_older = stage // _PHASES, stage % _PHASES, stage % 2 == 1
        if phases[phase] == phases[phase + 1] or (of_older and not 0 <= number < passes):
            continue
        while True:
            task = phases[phase] + claim(gate, member, phases[phase + 1] - phases[phase])
            if task < phases[phase]:
                break
            index, column = tasks[task, 0], tasks[task, 3]
            first, last = max(tasks[task, 1], rows[DRAINED, index]), min(tasks[task, 2], rows[IN_USE, index])
            if first >= last:
                continue
            block, level, stride = blocks[index], blocks[index, LEVEL], blocks[index, COLUMNS]
            whole = Tile(block[START] + column, stride, first, last, tasks[task, 4])
            old = rows[SHIFT, index] + number % 2 * block[COPY]
            new = rows[SHIFT, index] + (number + 1) % 2 * block[COPY]
            if number < 0:
                copy_tile(states, whole, variable(0), chances[passes], terms, new)
                continue
            if number == passes:
                copy_tile(terms, whole, old, 1.0, states, variable(0))
                continue
            before = Tile(whole.origin + old, stride, whole.first, whole.stop, whole.width)
            after = Tile(whole.origin + new, stride, whole.first, whole.stop, whole.width)
            row_slot, column_slot = block[ROW_SUMS], block[COLUMN_SUMS] + column
            if not of_older:
                if overflow[level, 0] + overflow[level, 1] > 0:
                    births = row_sums[BIRTH, row_slot:], column_sums[BIRTH, column_slot:]
                    arriving = overflow[level, 1] * arrival[level]
                    lost[task] += weighted_total(terms, before, arriving, overflow[level, 0], *births)
                losses = row_sums[LOSS, row_slot:], column_sums[LOSS, column_slot:]
                decay(terms, states, whole, old, new, chances[passes - 1 - number], scale, *losses)
                if len(inflows) and level == len(arrival) - 2 and first < rows[CLOSED, index]:
                    closed = Tile(after.origin, stride, first, min(last, rows[CLOSED, index]), whole.width)
                    add_tile(inflows[number], closed, rows[INFLOW, index] + column - after.origin, terms)
                if pairs.size:
                    same, paired = fewer[0, block[FIRST_ROW] :], pairs[whole.origin :]
                    flow = add_pair_births(terms, after, before.origin, same, block[FIRST_ROW], -scale, paired)
                    lost[task] += overflow[level, 1] * flow

            for term in range(block[FIRST_TERM], blocks[index + 1, FIRST_TERM]):
                form, between, weight = flows[term, FORM], flows[term, BETWEEN], scale * weights[term]
                if (form == OLDER) != of_older:
                    continue
                parent, less = blocks[flows[term, SOURCE]], fewer[flows[term, LITTER], block[FIRST_ROW] :]
                origin = parent[START] + rows[SHIFT, flows[term, SOURCE]] + number % 2 * parent[COPY]
                swept = rows[DRAINED, flows[term, SOURCE]], rows[IN_USE, flows[term, SOURCE]]
                first = max(whole.first, rows[CLOSED, index] if flows[term, LITTER] else swept[0] * of_older)
                tile, own = (
                    Tile(after.origin, stride, first, whole.stop, whole.width),
                    rates[flows[term, RATE], parent[LEVEL]],
                )
                if swept[0] == swept[1] or first >= whole.stop:
                    continue
                if form == OLDER:
                    listed = column_links.first[flows[term, TABLE] :][: parent[COLUMNS] + 1]
                    room = panels[member], places[member]
                    add_columns(terms, tile, origin, less, between, listed, column_links, weight, own, *room)
                elif form == YOUNGER:
                    table = flows[term, TABLE]
                    add_rows(terms, origin + column, tile, swept, less, row_links, table, weight, own[split:])
                else:
                    cell = flows[term, TABLE]
                    births = row_births[cell, parent[ROW_SUMS] :], column_births[cell, parent[COLUMN_SUMS] + column :]
                    constant = weight * cell_share * arrival[parent[LEVEL]] * (form == ARRIVING)
                    add_births(
                        terms,
                        tile,
                        origin + column,
                        less,
                        between,
                        constant,
                        weight * (form == BUDDING),
                        *births,
                    )
                    if form == ARRIVING and pairs.size:
                        add_pair_births(
                            terms,
                            tile,
                            origin + column,
                            less,
                            between,
                            weight,
                            pair_births[cell, parent[START] + column :],
                        )
        meet(gate)
