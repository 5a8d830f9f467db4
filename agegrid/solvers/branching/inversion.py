"""From a generating function to probabilities, at a cost that hardly grows with the population."""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev

from agegrid.arrays import Floats
from agegrid.errors import Refusal
from agegrid.solvers.base import in_bytes
from agegrid.solvers.branching.generating import Complexes, GeneratingFunction

_NODES = chebyshev.chebpts1(24)
_TO_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(_NODES, len(_NODES) - 1))
_POINTS_AT_ONCE = 256
BYTES_PER_SIZE = 100


def on_circle(function: Callable[[Floats], Complexes], points: int) -> Complexes:
    """A function's rows at the angles 2 pi k / points, for k up to points / 2.

    Where it is smooth over many of them, a Chebyshev interpolant that is good to rounding stands in.
    """
    angle, found = 2 * np.pi / points, []
    edges = np.append(0, 2 ** np.arange(5, int(np.log2(points)) - 1))
    panels = list(zip(edges.tolist(), [*edges[1:].tolist(), points // 2 + 1], strict=True))
    while panels:
        direct = [stop - first <= 2 * len(_NODES) for first, stop in panels]
        asked = [
            np.arange(first, stop) if exact else first + (stop - 1 - first) * (_NODES + 1) / 2
            for (first, stop), exact in zip(panels, direct, strict=True)
        ]
        angles, halves = angle * np.concatenate(asked), []
        values = np.hstack(
            [function(angles[at : at + _POINTS_AT_ONCE]) for at in range(0, len(angles), _POINTS_AT_ONCE)]
        )
        for (first, stop), exact, part in zip(
            panels, direct, np.split(values, np.cumsum([len(x) for x in asked])[:-1], axis=1), strict=True
        ):
            series = None if exact else _TO_COEFFICIENTS @ part.T
            if series is None:
                found.append((first, part))
            elif (abs(series[-4:]).max(axis=0) <= 1e-13 * abs(part).max(axis=1)).all():
                found.append(
                    (first, np.asarray(chebyshev.chebval(np.linspace(-1, 1, stop - first), series), dtype=complex))
                )
            else:
                halves += [(first, (first + stop) // 2), ((first + stop) // 2, stop)]
        panels = halves
    return np.hstack([part for _, part in sorted(found, key=lambda item: item[0])])


def distribution(
    generating: GeneratingFunction,
    points: int,
    mean: float,
    allowed: float,
    memory: float,
    tick: Callable[[], None],
) -> tuple[Floats, float, int]:
    """P(n), the chance that may have been aliased into it, and the FFT length, which is at least `points`."""

    def parts(angles: Floats) -> Complexes:
        tick()
        return generating.parts(angles)

    while True:
        if points * BYTES_PER_SIZE > memory:
            raise Refusal(
                f"over {points // 2:,} sizes are likely, and need {in_bytes(points * BYTES_PER_SIZE)}; "
                f"solver.memory allows {in_bytes(memory)}. Raise it, or lower time.end."
            )
        probability = np.fft.irfft(generating.less_one(on_circle(parts, points)).conj(), points)
        sizes, noise = np.arange(points), 1e-13 * max(1.0, mean**0.5) * abs(probability).sum()
        # Sizes past the end wrap round to small ones. The last quarter bounds them, unless they come in a lump
        # beyond a gap; that would show as a mean well short of the mean field's.
        tail = abs(probability[3 * points // 4 :].sum())
        if tail <= max(allowed * min(1.0, mean / points), noise) and probability @ sizes >= 0.7 * mean - 1e-9:
            break
        points *= 2
    beyond = np.cumsum(probability[:0:-1])[::-1]
    kept = 1 + np.count_nonzero(np.maximum.accumulate(abs(beyond)[::-1])[::-1] > noise / 10)
    probability[0] += 1
    probability[abs(probability) < noise / 20] = 0  # or rounding would pass for a rare event
    return probability[:kept], tail + noise, points
