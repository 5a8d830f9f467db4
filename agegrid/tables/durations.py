"""A hazard from measured waiting times: events over time at risk, in cells that follow the recording grid."""

import math
from dataclasses import dataclass

import numpy as np

from agegrid.arrays import Bools, Floats, sums_by
from agegrid.model.expression import Steps

_FEWEST_EVENTS = 5
_CELLS_IN_THE_MIDDLE_HALF = 8  # at most, however many times there are
_MOST_CELLS = 1e9


@dataclass(frozen=True)
class Hazard:
    steps: Steps
    grid: float | None  # the spacing on which the times were recorded


def estimate_hazard(times: Floats, censored: Bools) -> Hazard:
    """Some time must be positive, and some not censored."""
    events = times[~censored]
    grid = _recording_grid(events)
    edges = _bands(events, *_cells(events, grid))
    edges, rates = _rates(times, censored, edges)
    rates = rates * _keeping_the_mean(edges, rates, *_measured_mean(times, censored))
    if edges[0] > 0:
        edges, rates = np.append(0.0, edges), np.append(0.0, rates)
    return Hazard(Steps(tuple(edges[1:].tolist()), tuple(rates.tolist())), grid and grid[0])


def time_lived(edges: Floats, rates: Floats, until: float = math.inf) -> float:
    """The mean wait from the first edge, counted up to some age. Each rate starts at its edge."""
    widths = np.diff(np.minimum(np.append(edges, math.inf), until))
    with np.errstate(all="ignore"):
        hazards = np.where(rates > 0, rates * widths, 0.0)
        within = np.where(rates > 0, -np.expm1(-hazards) / rates, widths)
        entering = np.exp(-np.append(0.0, np.cumsum(hazards[:-1])))
        return float(np.sum(entering * within, where=entering > 0))


def _recording_grid(times: Floats) -> tuple[float, float] | None:
    """The spacing and one point of a grid that most times lie on. They may have been rounded, as 0.33 h is."""
    values, counts = np.unique(times, return_counts=True)
    common, anchor = values[counts >= 0.2 * counts.max()], float(values[np.argmax(counts)])
    for points in (common, values):
        gaps = np.diff(points)
        for rough in (float(np.median(gaps)), float(gaps.min())) if len(gaps) else ():
            if rough < 1e-9 * values[-1]:
                continue
            step = float(f"{gaps.sum() / np.rint(gaps / rough).sum():.10g}")
            if counts[abs((values - anchor) / step - np.rint((values - anchor) / step)) < 0.1].sum() > 0.8 * len(times):
                return step, anchor
    return None


def _cells(times: Floats, grid: tuple[float, float] | None) -> tuple[float, float]:
    """The width and one edge of equal cells, by Freedman and Diaconis's rule. Grid points are never split."""
    low, high = np.quantile(times, [0.25, 0.75])
    spread = float(high - low or np.ptp(times) or times[0] / 10 or 1.0)
    width = max(spread * max(2 / len(times) ** (1 / 3), 1 / _CELLS_IN_THE_MIDDLE_HALF), times.max() / _MOST_CELLS)
    if grid and high == low:
        width = max(grid[0], times.max() / _MOST_CELLS)
    if grid and width < 20 * grid[0]:
        (step, anchor), points = grid, max(1, round(width / grid[0]))
        return points * step, math.remainder(anchor, step) + step * ((points - 1) // 2 + 0.5)
    power = 10.0 ** math.floor(math.log10(width))
    width = power * min((1, 2, 5, 10), key=lambda multiple: abs(math.log(multiple * power / width)))
    return width, (float(times[0]) + width / 2) * (np.ptp(times) == 0)


def _bands(events: Floats, width: float, origin: float) -> Floats:
    """Where each run of cells starts, and where the last ends. A run has enough events for a steady rate."""
    cells, counts = np.unique(np.ceil((events - origin) / width - 1e-9) - 1, return_counts=True)
    most_needed = max(_FEWEST_EVENTS, math.sqrt(len(events)))
    bounds, before, pending = [cells[0]], 0, 0
    for cell, count in zip(cells.tolist(), counts.tolist(), strict=True):
        # The first bands need fewer, so that early events are not spread over ages that have next to none.
        needed = min(most_needed, max(_FEWEST_EVENTS, before))
        if count >= 2 * needed and cell > bounds[-1]:
            bounds.append(cell)
        pending += count
        if pending >= needed:
            bounds.append(cell + 1)
            before, pending = before + pending, 0
    bounds += [cells[-1] + 1] * (pending > 0)
    edges = np.unique([max(0.0, float(f"{origin + width * bound:.13g}")) for bound in bounds])
    return edges if len(edges) > 1 else np.append(edges, edges[0] + width)


def _rates(times: Floats, censored: Bools, edges: Floats) -> tuple[Floats, Floats]:
    """The start and the rate of each band. The last is open."""
    if times.max() <= edges[-1]:
        edges = edges[:-1]
    inside = (times > edges[0]) | ~censored
    times, censored = times[inside], censored[inside]
    band = (np.searchsorted(edges, times) - 1).clip(0)
    passing = len(times) - np.cumsum(np.bincount(band, minlength=len(edges)))
    exposure = sums_by(band, (times - edges[band]).clip(0), len(edges)) + passing * np.diff(edges, append=edges[-1])
    events = sums_by(band, 1.0 - censored, len(edges))
    # A few last events join the band before, unless they are a slow tail of their own.
    while len(edges) > 1 and events[-1] < _FEWEST_EVENTS and (exposure[-1] < 2 * exposure[-2] or not events[-2]):
        edges = edges[:-1]
        events, exposure = (np.append(sums[:-2], sums[-2:].sum()) for sums in (events, exposure))
    events[-1] = max(events[-1], 1.0)
    return edges, events / np.maximum(exposure, 1e-12 * times.max())


def _measured_mean(times: Floats, censored: Bools) -> tuple[float, float]:
    """Kaplan and Meier's mean, and the age up to which it counts: for ever, unless the longest time is censored."""
    order = np.lexsort((censored, times))
    survival = np.cumprod(1 - ~censored[order] / np.arange(len(times), 0, -1))
    mean = float(np.append(1.0, survival[:-1]) @ np.diff(times[order], prepend=0.0))
    return mean, float(times.max()) if survival[-1] > 0 else math.inf


def _keeping_the_mean(edges: Floats, rates: Floats, mean: float, until: float) -> float:
    """The one factor on every rate that gives this mean."""
    low, high = 0.25, 4.0
    for _ in range(60):
        middle = (low + high) / 2
        low, high = (middle, high) if edges[0] + time_lived(edges, middle * rates, until) > mean else (low, middle)
    # Where next to everything is censored, the mean says nothing about the rates.
    return low if 0.26 < low < 3.9 else 1.0
