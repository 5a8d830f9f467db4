"""The kernel that takes most of the top level through a step in one pass, in place of one for each term.

A top state with none of the step's newborns gains nothing, so its k-th term is its probability times d^k, where
d is its chance of staying in one jump. What it gives the level below can thus be worked out beforehand. There
d = base + offset: the base belongs to the state that is left, and the offset to the site that lost someone.
So each state below sums its inflows times every power of the offset, with one power in each lane of a vector.
"""

from typing import NamedTuple

from agegrid.arrays import Floats, Ints
from agegrid.compiled import inner_kernel, leaf_kernel, signed, unsigned
from agegrid.grid.events import BIRTH
from agegrid.grid.packed import Changes
from agegrid.lanes import LANES, add, constant, get, put
from agegrid.solvers.hierarchy import sweep
from agegrid.solvers.hierarchy.tiles import Tile, as_one_row
from agegrid.team import claim, meet

MOST_PASSES = LANES - 1
_BASE = MOST_PASSES  # the row of work after the powers
ROWS_AT_ONCE = 4


class Below(NamedTuple):
    """The level below the top."""

    tasks: Ints  # block, first row, stop row, first column, width
    slots: Ints  # [0 or 1, block]: where its columns' and its rows' sums are
    column_losses: Floats  # at the top level's rates
    row_losses: Floats
    moments: Floats  # each thread's room: [state of a task, power]
    work: Floats


@leaf_kernel
def flow_out(
    member: int,
    gate: Ints,
    blocks: Ints,
    flows: Ints,
    weights: Floats,
    column_links: Changes,
    row_links: Changes,
    split: int,
    rows: Ints,
    below: Below,
    powers: Floats,  # [BIRTH or DEATH, site, power]: the chance in one jump, times that power of the site's offset
    idle: float,  # the chance of no arrival in one jump
    chances: Floats,
    scale: float,
    states: Floats,
    inflows: Floats,
) -> None:
    """Fill inflows[pass, state]: what the drained rows add to the level below in each pass of Horner's rule."""
    tasks, moments = below.tasks, below.moments[member]
    while True:
        task = claim(gate, member, len(tasks))
        if task < 0:
            break
        index, first, column, width = tasks[task, 0], tasks[task, 1], tasks[task, 3], tasks[task, 4]
        block, stop = blocks[index], min(tasks[task, 2], rows[sweep.CLOSED, index])
        if first >= stop:
            continue
        for state in range((stop - first) * width):
            put(moments, state, 0, 0.0)
        for term in range(block[sweep.FIRST_TERM], blocks[index + 1, sweep.FIRST_TERM]):
            flow = flows[term]
            parent, drained = blocks[flow[sweep.SOURCE]], rows[sweep.DRAINED, flow[sweep.SOURCE]]
            own, source = powers[flow[sweep.RATE]], Tile(parent[sweep.START], parent[sweep.COLUMNS], first, stop, width)
            if drained and flow[sweep.FORM] == sweep.OLDER:
                listed = column_links.first[block[sweep.FIRST_COLUMN] + column :]
                _from_columns(states, source, listed, column_links, weights[term], own, moments)
            elif drained:
                listed = row_links.first[flow[sweep.TABLE] + block[sweep.FIRST_ROW] :]
                _from_rows(states[column:], source, drained, listed, row_links, weights[term], own[split:], moments)
        losses = below.row_losses[below.slots[1, index] :], below.column_losses[below.slots[0, index] + column :]
        tile = Tile(rows[sweep.INFLOW, index] + column, block[sweep.COLUMNS], first, stop, width)
        _by_pass(moments, tile, idle, scale, *losses, chances, below.work[member], inflows)
    meet(gate)


@inner_kernel
def _from_columns(
    states: Floats, source: Tile, first: Ints, links: Changes, weight: float, powers: Floats, moments: Floats
) -> None:
    """Four rows at a time, which share the links."""
    stride, width, in_fours = (
        unsigned(source.stride),
        source.width,
        source.stop - (source.stop - source.first) % ROWS_AT_ONCE,
    )
    for row in range(source.first, in_fours, ROWS_AT_ONCE):
        origin, target = unsigned(source.origin + row * source.stride), (row - source.first) * width
        for column in range(width):
            a = b = c = d = constant(0.0)
            for entry in range(unsigned(first[column]), unsigned(first[column + 1])):
                rate, at = links.units[entry] * get(powers, links.site[entry], 0), origin + links.other[entry]
                a, b = a + rate * states[at], b + rate * states[at + stride]
                c, d = c + rate * states[at + stride + stride], d + rate * states[at + stride + stride + stride]
            add(moments, target + column, 0, weight * a)
            add(moments, target + width + column, 0, weight * b)
            add(moments, target + 2 * width + column, 0, weight * c)
            add(moments, target + 3 * width + column, 0, weight * d)
    for row in range(in_fours, source.stop):
        origin, target = unsigned(source.origin + row * source.stride), (row - source.first) * width
        for column in range(width):
            a = constant(0.0)
            for entry in range(unsigned(first[column]), unsigned(first[column + 1])):
                a = a + links.units[entry] * states[origin + links.other[entry]] * get(powers, links.site[entry], 0)
            add(moments, target + column, 0, weight * a)


@inner_kernel
def _from_rows(
    states: Floats,
    source: Tile,
    drained: int,
    first: Ints,
    links: Changes,
    weight: float,
    powers: Floats,
    moments: Floats,
) -> None:
    other, site, units, stride = links.other, links.site, links.units, unsigned(source.stride)
    for row in range(source.first, source.stop):
        begin, last, target = signed(first[row]), signed(first[row + 1]), (row - source.first) * source.width
        while last > begin and other[unsigned(last - 1)] >= drained:
            last -= 1
        # Four rows at a time. Where there are fewer, the last comes again with no weight.
        for entry in range(begin, last, 4):
            a, b = unsigned(entry), unsigned(min(entry + 1, last - 1))
            c, d = unsigned(min(entry + 2, last - 1)), unsigned(min(entry + 3, last - 1))
            of_a, of_b = (
                weight * units[a] * get(powers, site[a], 0),
                weight * units[b] * (b > a) * get(powers, site[b], 0),
            )
            of_c, of_d = (
                weight * units[c] * (c > b) * get(powers, site[c], 0),
                weight * units[d] * (d > c) * get(powers, site[d], 0),
            )
            a, b, c, d = other[a] * stride, other[b] * stride, other[c] * stride, other[d] * stride
            for column in range(source.width):
                at = unsigned(source.origin + column)
                flow = get(moments, target + column, 0) + of_a * states[a + at] + of_b * states[b + at]
                put(moments, target + column, 0, flow + of_c * states[c + at] + of_d * states[d + at])


@inner_kernel
def _by_pass(
    moments: Floats,
    tile: Tile,
    idle: float,
    scale: float,
    rows: Floats,
    columns: Floats,
    chances: Floats,
    work: Floats,
    inflows: Floats,
) -> None:
    """Horner's rule on the moments. Multiplying by d is multiplying by the base, and adding the next power."""
    passes, count, given, terms = len(chances) - 1, (tile.stop - tile.first) * tile.width, work[0], work[1]
    for row in range(tile.first, tile.stop):
        start, stays = (row - tile.first) * tile.width, idle - scale * rows[row]
        for column in range(tile.width):
            terms[_BASE, unsigned(start + column)] = max(0.0, stays - scale * columns[column])
    for power in range(passes):
        for state in range(count):
            given[power, state] = moments[state, power]
            terms[power, state] = chances[passes] * given[power, state]
    for number in range(passes):
        for row in range(tile.first, tile.stop):
            start, target = (row - tile.first) * tile.width, tile.origin + row * tile.stride
            for column in range(tile.width):
                inflows[number, unsigned(target + column)] = terms[0, unsigned(start + column)]
        for power in range(passes - 1 - number):
            for at in range(0, count, LANES):
                kept = get(terms, _BASE, at) * get(terms, power, at) + get(terms, power + 1, at)
                put(terms, power, at, kept + chances[passes - 1 - number] * get(given, power, at))


@leaf_kernel
def thin(
    member: int,
    gate: Ints,
    blocks: Ints,
    rows: Ints,
    tasks: Ints,
    column_sums: Floats,
    row_sums: Floats,
    staying: tuple[float, ...],
    waiting: tuple[float, ...],
    passing: tuple[float, float],
    scale: float,
    states: Floats,
    lost: Floats,
) -> None:
    """Multiply the drained rows by their chance of `staying` through the step, a polynomial in d.

    `waiting` is the sum of their terms. They pass the top at passing[0], plus passing[1] times their birth rate.
    """
    while True:
        task = claim(gate, member, len(tasks))
        if task < 0:
            break
        index, column = tasks[task, 0], tasks[task, 3]
        block, stop = blocks[index], min(tasks[task, 2], rows[sweep.DRAINED, index])
        if tasks[task, 1] >= stop:
            continue
        tile = Tile(block[sweep.START] + column, block[sweep.COLUMNS], tasks[task, 1], stop, tasks[task, 4])
        row_slot, column_slot = block[sweep.ROW_SUMS], block[sweep.COLUMN_SUMS] + column
        losses = row_sums[sweep.LOSS, row_slot:], column_sums[sweep.LOSS, column_slot:]
        if passing[0] + passing[1] > 0:
            births = row_sums[BIRTH, row_slot:], column_sums[BIRTH, column_slot:]
            lost[task] += _passed(states, tile, waiting, scale, *losses, *passing, *births)
        _multiply(states, tile, staying, scale, *losses)
    meet(gate)


@inner_kernel
def _polynomial(coefficients: tuple[float, ...], x: float) -> float:
    """Of the highest power first. Their number is fixed, so that the loop over states is vectorised."""
    square, odd, even = x * x, 0.0, 0.0
    for index in range(0, LANES, 2):
        odd, even = odd * square + coefficients[index], even * square + coefficients[index + 1]
    return odd * x + even


@inner_kernel
def _multiply(states: Floats, tile: Tile, by: tuple[float, ...], scale: float, rows: Floats, columns: Floats) -> None:
    if tile.stride == 1:
        tile, rows, columns = as_one_row(tile), columns, rows[tile.first :]
    for row in range(tile.first, tile.stop):
        start, stays = tile.origin + row * tile.stride, 1 - scale * rows[row]
        for column in range(tile.width):
            states[unsigned(start + column)] *= _polynomial(by, stays - scale * columns[column])


@inner_kernel
def _passed(
    states: Floats,
    tile: Tile,
    waiting: tuple[float, ...],
    scale: float,
    rows: Floats,
    columns: Floats,
    arriving: float,
    weight: float,
    row_births: Floats,
    column_births: Floats,
) -> float:
    total = 0.0
    for row in range(tile.first, tile.stop):
        start, stays, own = tile.origin + row * tile.stride, 1 - scale * rows[row], arriving + weight * row_births[row]
        for column in range(tile.width):
            waited = states[unsigned(start + column)] * _polynomial(waiting, stays - scale * columns[column])
            total += (own + weight * column_births[column]) * waited
    return total
