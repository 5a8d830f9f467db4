"""The hierarchy's kernels: the generator of one step applied to every state, with no matrix.

The sites are split in two. A state is a multiset of the older sites (a column) and one of the younger sites
(a row), so each pair of levels is a dense block. An event among the younger sites adds whole rows together,
and one among the older sites scatters within rows. Only the two halves have index tables, and they are small.

Each loop is a kernel of its own with few arguments. That keeps short rows fast and compilation short.
"""

from typing import NamedTuple

from agegrid.arrays import Floats, Ints
from agegrid.compiled import inner_kernel, leaf_kernel, signed, unsigned
from agegrid.grid.events import BIRTH, DEATH
from agegrid.grid.packed import Changes, Members
from agegrid.lanes import LANES, add, gathered, put
from agegrid.team import claim, meet

# Columns of the table of blocks. Sums over a column's or a row's members start at COLUMN_SUMS and ROW_SUMS.
# COPY is how far on a block's second copy is; it is 0 for the top level, which is updated in place.
START, COPY, LEVEL, COLUMNS, FIRST_COLUMN, FIRST_ROW, COLUMN_SUMS, ROW_SUMS, FIRST_TERM = range(9)
# Columns of the table of terms, each a flow into one block. TABLE is the newborns' cell, where no unit changes.
FORM, SOURCE, RATE, TABLE, LITTER, BETWEEN = range(6)
# Forms of flow: a parent that stays, an arrival, and a unit that changes in either half.
BUDDING, ARRIVING, OLDER, YOUNGER = range(4)
# Sums are kept of the birth rate, and in DEATH's place of all that changes the state.
LOSS = DEATH
# A pass does the blocks that have a second copy, then the rest. Each time, events among the older sites come last.
_PHASES = 4
FEWEST_LANES = 4


class Tile(NamedTuple):
    """Part of a block: where its row 0 starts in the array, the rows, and the number of columns."""

    origin: int
    stride: int
    first: int
    stop: int
    width: int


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


@inner_kernel
def _decay(
    terms: Floats,
    states: Floats,
    tile: Tile,
    old: int,
    new: int,
    chance: float,
    scale: float,
    rows: Floats,
    columns: Floats,
) -> None:
    """The diagonal: what stays in each state, and the next term of Horner's rule."""
    for row in range(tile.first, tile.stop):
        start, stays = tile.origin + row * tile.stride, 1 - scale * rows[row]
        if old == new:  # written apart, so that the compiler sees that it can vectorise
            for column in range(tile.width):
                state = unsigned(start + column)
                terms[state] = (stays - scale * columns[column]) * terms[state] + chance * states[state]
        else:
            for column in range(tile.width):
                kept = (stays - scale * columns[column]) * terms[unsigned(start + old + column)]
                terms[unsigned(start + new + column)] = kept + chance * states[unsigned(start + column)]


@inner_kernel
def _weighted_total(terms: Floats, tile: Tile, constant: float, weight: float, rows: Floats, columns: Floats) -> float:
    total = 0.0
    for row in range(tile.first, tile.stop):
        start, own = tile.origin + row * tile.stride, constant + weight * rows[row]
        for column in range(tile.width):
            total += (own + weight * columns[column]) * terms[unsigned(start + column)]
    return total


@inner_kernel
def _add_births(
    terms: Floats,
    tile: Tile,
    origin: int,
    fewer: Ints,
    between: int,
    constant: float,
    weight: float,
    rows: Floats,
    columns: Floats,
) -> None:
    """Births that leave everyone else as they were."""
    for row in range(tile.first, tile.stop):
        if fewer[row] >= 0:
            source = fewer[row] - between
            start, target = origin + source * tile.stride, tile.origin + row * tile.stride
            own = constant + weight * rows[source]
            for column in range(tile.width):
                terms[unsigned(target + column)] += (own + weight * columns[column]) * terms[unsigned(start + column)]


@inner_kernel
def _add_pair_births(
    terms: Floats, tile: Tile, origin: int, fewer: Ints, between: int, weight: float, pairs: Floats
) -> float:
    """Add the source rows times their pair rates and `weight`. Returns the unweighted total."""
    total = 0.0
    for row in range(tile.first, tile.stop):
        if fewer[row] >= 0:
            start = (fewer[row] - between) * tile.stride
            for column in range(tile.width):
                flow = pairs[start + column] * terms[origin + start + column]
                total += flow
                terms[tile.origin + row * tile.stride + column] += weight * flow
    return total


@inner_kernel
def _scatter_row(
    terms: Floats, start: int, target: int, first: Ints, links: Changes, weight: float, rates: Floats
) -> None:
    entry = unsigned(first[0])
    for column in range(len(first) - 1):
        value, last = weight * terms[unsigned(start + column)], first[column + 1]
        while entry < last:
            terms[unsigned(target + links.other[entry])] += rates[links.site[entry]] * links.units[entry] * value
            entry += unsigned(1)


@inner_kernel
def _scatter_rows(terms: Floats, starts: Ints, first: Ints, links: Changes, rates: Floats, panel: Floats) -> None:
    """Into panel[column, lane], with a row in each lane, so that they share every index and rate."""
    for column in range(len(panel)):
        put(panel, column, 0, 0.0)
    for column in range(len(first) - 1):
        if first[column] < first[column + 1]:
            values = gathered(terms, column, starts)
            for entry in range(unsigned(first[column]), unsigned(first[column + 1])):
                add(panel, links.other[entry], 0, rates[links.site[entry]] * links.units[entry] * values)


@inner_kernel
def _add_columns(
    terms: Floats,
    tile: Tile,
    origin: int,
    fewer: Ints,
    between: int,
    first: Ints,
    links: Changes,
    weight: float,
    rates: Floats,
    panel: Floats,
    places: Ints,
) -> None:
    """Events among the older sites, in whole rows. The sources are read in order, which memory favours."""
    starts, targets, row = places[:LANES], places[LANES:], tile.first
    while row < tile.stop:
        count = 0
        while row < tile.stop and count < LANES:
            starts[count] = origin + (fewer[row] - between) * (len(first) - 1)
            targets[count] = tile.origin + row * tile.stride
            count, row = count + (fewer[row] >= 0), row + 1
        if count < FEWEST_LANES:
            for lane in range(count):
                _scatter_row(terms, starts[lane], targets[lane], first, links, weight, rates)
            continue
        for lane in range(count, LANES):
            starts[lane] = starts[0]
        _scatter_rows(terms, starts, first, links, rates, panel[: tile.width])
        for column in range(tile.width):
            for lane in range(count):
                terms[unsigned(targets[lane] + column)] += weight * panel[column, lane]


@inner_kernel
def _add_rows(
    terms: Floats,
    sources: Floats,
    tile: Tile,
    in_use: int,
    fewer: Ints,
    inflows: Changes,
    table: int,
    weight: float,
    rates: Floats,
) -> None:
    """Events among the younger sites. `sources` starts at the source block's first row."""
    source, site, units, stride = inflows.other, inflows.site, inflows.units, unsigned(tile.stride)
    for row in range(tile.first, tile.stop):
        if fewer[row] < 0:
            continue
        first, last = signed(inflows.first[table + fewer[row]]), signed(inflows.first[table + fewer[row] + 1])
        while last > first and source[unsigned(last - 1)] >= in_use:
            last -= 1
        target = unsigned(tile.origin + row * tile.stride)
        if tile.width < 4:
            for column in range(tile.width):
                total = 0.0
                for entry in range(unsigned(first), unsigned(last)):
                    total += rates[site[entry]] * units[entry] * sources[source[entry] * stride + unsigned(column)]
                terms[target + unsigned(column)] += weight * total
            continue
        # Four rows at a time. Where there are fewer, the last comes again with no weight.
        for entry in range(first, last, 4):
            a, b = unsigned(entry), unsigned(min(entry + 1, last - 1))
            c, d = unsigned(min(entry + 2, last - 1)), unsigned(min(entry + 3, last - 1))
            of_a, of_b = rates[site[a]] * units[a], rates[site[b]] * units[b] * (b > a)
            of_c, of_d = rates[site[c]] * units[c] * (c > b), rates[site[d]] * units[d] * (d > c)
            a, b, c, d = source[a] * stride, source[b] * stride, source[c] * stride, source[d] * stride
            for column in range(tile.width):
                at = unsigned(column)
                flow = of_a * sources[a + at] + of_b * sources[b + at] + of_c * sources[c + at] + of_d * sources[d + at]
                terms[target + at] += weight * flow


@inner_kernel
def _copy(source: Floats, tile: Tile, shift: int, factor: float, target: Floats) -> None:
    for row in range(tile.first, tile.stop):
        start = tile.origin + row * tile.stride
        for column in range(tile.width):
            target[unsigned(start + column)] = factor * source[unsigned(start + shift + column)]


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
    rows: Ints,  # [0 or 1, block]: the rows without this step's newborns, and all in use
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
    panels: Floats,  # each thread's room for `_add_columns`
    places: Ints,
    states: Floats,
    terms: Floats,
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
            if tasks[task, 1] >= rows[1, index]:
                continue
            block, level, stride = blocks[index], blocks[index, LEVEL], blocks[index, COLUMNS]
            last = min(tasks[task, 2], rows[1, index])
            whole = Tile(block[START] + column, stride, tasks[task, 1], last, tasks[task, 4])
            old = number % 2 * block[COPY]
            new = block[COPY] - old
            if number < 0 or number == passes:
                source, target = (states, terms) if number < 0 else (terms, states)
                _copy(source, whole, 0 if number < 0 else old, chances[passes] if number < 0 else 1.0, target)
                continue
            before = Tile(whole.origin + old, stride, whole.first, whole.stop, whole.width)
            after = Tile(whole.origin + new, stride, whole.first, whole.stop, whole.width)
            row_slot, column_slot = block[ROW_SUMS], block[COLUMN_SUMS] + column
            if not of_older:
                if overflow[level, 0] + overflow[level, 1] > 0:
                    births = row_sums[BIRTH, row_slot:], column_sums[BIRTH, column_slot:]
                    arriving = overflow[level, 1] * arrival[level]
                    lost[task] += _weighted_total(terms, before, arriving, overflow[level, 0], *births)
                losses = row_sums[LOSS, row_slot:], column_sums[LOSS, column_slot:]
                _decay(terms, states, whole, old, new, chances[passes - 1 - number], scale, *losses)
                if pairs.size:
                    same, paired = fewer[0, block[FIRST_ROW] :], pairs[whole.origin :]
                    flow = _add_pair_births(terms, after, before.origin, same, block[FIRST_ROW], -scale, paired)
                    lost[task] += overflow[level, 1] * flow

            for term in range(block[FIRST_TERM], blocks[index + 1, FIRST_TERM]):
                form, between, weight = flows[term, FORM], flows[term, BETWEEN], scale * weights[term]
                if (form == OLDER) != of_older:
                    continue
                parent, less = blocks[flows[term, SOURCE]], fewer[flows[term, LITTER], block[FIRST_ROW] :]
                origin, in_use = parent[START] + number % 2 * parent[COPY], rows[1, flows[term, SOURCE]]
                first = max(whole.first, rows[0, index]) if flows[term, LITTER] else whole.first
                tile, own = (
                    Tile(after.origin, stride, first, whole.stop, whole.width),
                    rates[flows[term, RATE], parent[LEVEL]],
                )
                if in_use == 0 or first >= whole.stop:
                    continue
                if form == OLDER:
                    listed = column_links.first[flows[term, TABLE] :][: parent[COLUMNS] + 1]
                    room = panels[member], places[member]
                    _add_columns(terms, tile, origin, less, between, listed, column_links, weight, own, *room)
                elif form == YOUNGER:
                    _add_rows(
                        terms,
                        terms[origin + column :],
                        tile,
                        in_use,
                        less,
                        row_links,
                        flows[term, TABLE],
                        weight,
                        own[split:],
                    )
                else:
                    cell = flows[term, TABLE]
                    births = row_births[cell, parent[ROW_SUMS] :], column_births[cell, parent[COLUMN_SUMS] + column :]
                    constant = weight * cell_share * arrival[parent[LEVEL]] * (form == ARRIVING)
                    _add_births(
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
                        _add_pair_births(
                            terms,
                            tile,
                            origin + column,
                            less,
                            between,
                            weight,
                            pair_births[cell, parent[START] + column :],
                        )
        meet(gate)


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
