"""Count each census in cells, and add the counts and their squares to running sums.

A cell is `int(value * scale)`. The last one also holds what is beyond, and negative values are skipped.
"""

from agegrid.arrays import Floats, Ints
from agegrid.compiled import atomic_read, leaf_kernel, unsigned


@leaf_kernel
def count_singly(
    first: int, sizes: Ints, values: Floats, scale: float, seen: Ints, by_size: Floats, sums: Floats
) -> None:
    """`sums` is [size, time, cell, 2], with one size standing for all if it has no more. `by_size` may be empty."""
    largest, times = len(sums) - 1, sums.shape[1]
    person, time, last = 0, first % times, len(seen) - 1
    for census in range(len(sizes)):
        size, stamp = sizes[census], census << 32
        row = sums[unsigned(min(size, largest)), unsigned(time)]
        if by_size.size:
            by_size[unsigned(time), unsigned(size)] += 1
        for index in range(person, person + size):
            value = values[unsigned(index)]
            if value >= 0:
                # `seen` holds the latest census and its count, so it needs no clearing. (k + 1)^2 - k^2 = 2k + 1.
                cell = unsigned(min(int(value * scale), last))
                before = max(seen[cell], stamp)
                seen[cell] = before + 1
                row[cell, 0] += 1
                row[cell, 1] += 2 * (before - stamp) + 1
        person, time = person + size, (time + 1) * (time + 1 < times)


@leaf_kernel
def count_pairs(
    first: int,
    offsets: Ints,
    values: Floats,
    scale: float,
    held: Ints,
    occupied: Ints,
    as_shares: bool,
    sums: Floats,
    cancelled: Ints,
) -> int:
    """Ordered pairs of distinct individuals, into [time, cell, cell, 2]. Returns how many sums it added to."""
    last, added = len(held) - 1, 0
    for earliest in range(len(sums)):  # one time after another, so that its sums stay in the cache
        time = (first + earliest) % len(sums)
        for census in range(earliest, len(offsets) - 1, len(sums)):
            size = offsets[census + 1] - offsets[census]
            if size < 2 or atomic_read(cancelled, 0):
                continue
            used, share = 0, 1 / (size * (size - 1)) if as_shares else 1.0
            for value in values[offsets[census] : offsets[census + 1]]:
                cell = unsigned(min(int(value * scale), last))
                occupied[unsigned(used)] = cell
                used += held[cell] == 0
                held[cell] += 1
            for one in occupied[:used]:
                row = sums[unsigned(time), unsigned(one)]
                for other in occupied[:used]:
                    number = held[unsigned(one)] * (held[unsigned(other)] - (one == other)) * share
                    row[unsigned(other), 0] += number
                    row[unsigned(other), 1] += number * number
            for one in occupied[:used]:
                held[unsigned(one)] = 0
            added += used * used
    return added
