"""The levels that are being followed. A level is a count for each class."""

import numpy as np

from agegrid.arrays import Floats, Ints, ragged

# Levels less likely than this are dropped, which is far below any rare event that anyone asks about.
NEGLIGIBLE = 1e-22


def _keys(counts: Ints) -> Ints:
    return np.asarray(counts @ (1 << 31) ** np.arange(counts.shape[1], dtype=np.int64))


class Window:
    def __init__(self, counts: Ints) -> None:
        """`counts` may be in any order, and repeat."""
        self._keys, first = np.unique(_keys(counts), return_index=True)
        self.counts = counts[first]

    def __len__(self) -> int:
        return len(self.counts)

    def find(self, counts: Ints) -> Ints:
        """The place of each row of counts, or -1."""
        keys = _keys(counts)
        place = np.minimum(np.searchsorted(self._keys, keys), len(self) - 1)
        return np.where((self._keys[place] == keys) & (counts >= 0).all(axis=1), place, -1)

    def widened(self, least: int, share: float, sizes: Ints, top: float) -> "Window":
        """With a margin along each class's axis, as far as the size `top`."""
        counts = self.counts
        for axis in range(counts.shape[1]):
            margin = int(least + share * np.ptp(counts[:, axis]))
            # Each line of levels along this axis becomes one unbroken run.
            lines, line = np.unique(_keys(np.delete(counts, axis, axis=1)), return_inverse=True)
            low, high, example = (
                np.full(len(lines), 2**40),
                np.zeros(len(lines), np.int64),
                np.zeros(len(lines), np.int64),
            )
            np.minimum.at(low, line, np.maximum(counts[:, axis] - margin, 0))
            np.maximum.at(high, line, counts[:, axis] + margin)
            example[line] = np.arange(len(counts))
            run, place = ragged(high - low + 1)
            counts = counts[example[run]]
            counts[:, axis] = low[run] + place
        return Window(counts[counts @ sizes <= top])

    def ways(self, tagged: Ints) -> Floats:
        """[mix, level]: the ordered ways to pick each mix's numbers of units from the classes."""
        picks = np.arange(tagged.max(initial=0))[:, None, None]
        falling = np.cumprod(
            np.concatenate((np.ones((1, *self.counts.shape)), np.maximum(self.counts - picks, 0))), axis=0
        )
        return np.asarray(falling[tagged, :, np.arange(tagged.shape[1])].prod(axis=1))
