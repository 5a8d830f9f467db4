"""The loops over one tile of a block of states.

Each loop is a kernel of its own with few arguments. That keeps short rows fast and compilation short.
"""

from typing import NamedTuple

from agegrid.arrays import Floats, Ints
from agegrid.compiled import inner_kernel, signed, unsigned, variable
from agegrid.grid.packed import Changes
from agegrid.lanes import LANES, add, gathered, put

# With fewer rows than this, most lanes of a vector would be wasted.
FEWEST_LANES = 4


class Tile(NamedTuple):
    """Part of a block: where its row 0 starts in the array, the rows, and the number of columns."""

    origin: int
    stride: int
    first: int
    stop: int
    width: int


@inner_kernel
def as_one_row(column: Tile) -> Tile:
    """A block of one column lies in memory as one row would, and one long loop is faster than many short ones."""
    return Tile(column.origin + column.first, column.stride, variable(0), variable(1), column.stop - column.first)


@inner_kernel
def decay(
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
    if tile.stride == 1:
        tile, rows, columns = as_one_row(tile), columns, rows[tile.first :]
    for row in range(tile.first, tile.stop):
        start, stays = tile.origin + row * tile.stride, 1 - scale * rows[row]
        if old == new:  # written apart, so that the compiler sees that it can vectorise
            for column in range(tile.width):
                term = unsigned(start + old + column)
                terms[term] = (stays - scale * columns[column]) * terms[term] + chance * states[
                    unsigned(start + column)
                ]
        else:
            for column in range(tile.width):
                kept = (stays - scale * columns[column]) * terms[unsigned(start + old + column)]
                terms[unsigned(start + new + column)] = kept + chance * states[unsigned(start + column)]


@inner_kernel
def weighted_total(terms: Floats, tile: Tile, constant: float, weight: float, rows: Floats, columns: Floats) -> float:
    total = 0.0
    for row in range(tile.first, tile.stop):
        start, own = tile.origin + row * tile.stride, constant + weight * rows[row]
        for column in range(tile.width):
            total += (own + weight * columns[column]) * terms[unsigned(start + column)]
    return total


@inner_kernel
def add_births(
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
def add_pair_births(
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
def add_columns(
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
def add_rows(
    terms: Floats,
    origin: int,
    tile: Tile,
    swept: tuple[int, int],
    fewer: Ints,
    inflows: Changes,
    table: int,
    weight: float,
    rates: Floats,
) -> None:
    """Events among the younger sites. `origin` is the source block's, of whose rows only some are `swept`."""
    source, site, units, stride = inflows.other, inflows.site, inflows.units, unsigned(tile.stride)
    start = unsigned(origin)
    for row in range(tile.first, tile.stop):
        if fewer[row] < 0:
            continue
        first, last = signed(inflows.first[table + fewer[row]]), signed(inflows.first[table + fewer[row] + 1])
        while last > first and source[unsigned(last - 1)] >= swept[1]:
            last -= 1
        if swept[0]:
            first, earliest = last, first
            while first > earliest and source[unsigned(first - 1)] >= swept[0]:
                first -= 1
        target = unsigned(tile.origin + row * tile.stride)
        if tile.width == 1:
            total = 0.0
            for entry in range(unsigned(first), unsigned(last)):
                total += rates[site[entry]] * units[entry] * terms[start + source[entry] * stride]
            terms[target] += weight * total
            continue
        # Four rows at a time. Where there are fewer, the last comes again with no weight.
        for entry in range(first, last, 4):
            a, b = unsigned(entry), unsigned(min(entry + 1, last - 1))
            c, d = unsigned(min(entry + 2, last - 1)), unsigned(min(entry + 3, last - 1))
            of_a, of_b = rates[site[a]] * units[a], rates[site[b]] * units[b] * (b > a)
            of_c, of_d = rates[site[c]] * units[c] * (c > b), rates[site[d]] * units[d] * (d > c)
            a, b, c, d = source[a] * stride, source[b] * stride, source[c] * stride, source[d] * stride
            for column in range(tile.width):
                at = start + unsigned(column)
                flow = of_a * terms[a + at] + of_b * terms[b + at] + of_c * terms[c + at] + of_d * terms[d + at]
                terms[target + unsigned(column)] += weight * flow


@inner_kernel
def add_tile(source: Floats, tile: Tile, shift: int, target: Floats) -> None:
    if tile.stride == 1:
        tile = as_one_row(tile)
    for row in range(tile.first, tile.stop):
        start = tile.origin + row * tile.stride
        for column in range(tile.width):
            target[unsigned(start + column)] += source[unsigned(start + shift + column)]


@inner_kernel
def copy_tile(source: Floats, tile: Tile, shift: int, factor: float, target: Floats, target_shift: int) -> None:
    if tile.stride == 1:
        tile = as_one_row(tile)
    for row in range(tile.first, tile.stop):
        start = tile.origin + row * tile.stride
        for column in range(tile.width):
            target[unsigned(start + target_shift + column)] = factor * source[unsigned(start + shift + column)]
