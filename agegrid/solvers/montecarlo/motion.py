"""Drift and diffusion, drawn only at the moments when a position is needed.

Diffusion is Brownian motion on the clock V(a) = 2 * integral of D. What a path did at a wall between two
points is drawn from the Brownian bridge that joins them.
"""

import math
from typing import NamedTuple

import numpy as np

from agegrid.arrays import Floats, Ints
from agegrid.compiled import inner_kernel, unsigned, variable
from agegrid.solvers.montecarlo.people import ABSORBED, MOTION_DUE, POSITION, SEEN, last_at_most, set_due

REFLECTING, PERIODIC, ABSORBING = range(3)
# Columns of `curve`: ages; V at those ages, and it is linear between them; and for the interval that starts at
# each, the age up to which V is as good as linear for a drifting path.
AGES, VARIANCES, BENDS = range(3)
# Over a step, neither the drift nor the standard deviation exceeds this share of a distance. The chance of
# covering that distance is then below 1e-11.
_STRIDE = 1 / 8
# Between reflecting walls a path forgets its start after this variance, or this drift, in lengths of the habitat.
_MIXING_VARIANCE, _MIXING_DRIFT = 6.0, 40.0
_MOST_TRIES = 10_000_000
_NEXT_FLOAT = 1 + 2e-15


class Motion(NamedTuple):
    boundary: int
    axes: Floats  # [axis, (low, high, drift, a hair's breadth)]
    curve: Floats  # [column, point]
    guides: Ints  # for AGES and VARIANCES, the intervals that hold evenly spaced values of them


@inner_kernel
def _interval(motion: Motion, column: int, value: float) -> int:
    """The last one that starts at or below a value of AGES or VARIANCES."""
    known, guide = motion.curve[unsigned(column)], motion.guides[unsigned(column)]
    part = min(int(value * (len(guide) - 1) / known[-1]), len(guide) - 2)
    return last_at_most(known[: guide[unsigned(part + 1)] + 3], value, max(0, guide[unsigned(part)] - 1))


@inner_kernel
def _convert(motion: Motion, column: int, value: float) -> float:
    """V at an age, or the last age at which V is no more than a value."""
    curve, known, sought = motion.curve, unsigned(column), unsigned(1 - column)
    cell = _interval(motion, column, value) if curve.shape[1] > 2 else 0
    first, last = unsigned(cell), unsigned(cell + 1)
    share = (value - curve[known, first]) / (curve[known, last] - curve[known, first])
    return float(curve[sought, first] + share * (curve[sought, last] - curve[sought, first]))


@inner_kernel
def _variance_at(motion: Motion, age: float) -> float:
    return _convert(motion, variable(AGES), age)


@inner_kernel
def _age_at(motion: Motion, variance: float) -> float:
    return _convert(motion, variable(VARIANCES), variance) if variance < motion.curve[VARIANCES, -1] else math.inf


@inner_kernel
def _short_of(motion: Motion, distance: float, drift: float, age: float, variance: float) -> float:
    """An age by which a path will not have covered this distance."""
    diffused = _age_at(motion, variance + (_STRIDE * distance) ** 2)
    return min(diffused, age + _STRIDE * distance / abs(drift)) if drift else diffused


@inner_kernel
def _share_before_touching(random: np.random.Generator, before: float, after: float, variance: float) -> float:
    """When a bridge between these distances from a wall first touches it. The odds of that share of its variance
    are inverse Gaussian, which is drawn by the method of Michael, Schucany and Haas."""
    if before <= 0 or after == 0:
        return 0.0 if before <= 0 else 1.0
    skew = random.standard_normal() ** 2 * variance / (2 * before * after)
    root = 1 / (1 + skew + math.sqrt(skew * (skew + 2)))
    odds = before * (root if random.random() * (1 + root) <= 1 else 1 / root)
    return odds / (odds + after)


@inner_kernel
def _walk(
    random: np.random.Generator, motion: Motion, axis: int, position: float, age: float, until: float, inset: float
) -> tuple[float, float, int]:
    """Along one axis: where the path ends, the age at which it is absorbed or else infinity, and the steps taken."""
    low, high, drift = motion.axes[axis, 0] + inset, motion.axes[axis, 1] - inset, motion.axes[axis, 2]
    length, variance, steps = high - low, _variance_at(motion, age), 1
    final = _variance_at(motion, until)
    if motion.boundary == PERIODIC or (motion.boundary == REFLECTING and drift == 0):
        position += drift * (until - age) + math.sqrt(max(0.0, final - variance)) * random.standard_normal()
        if not low <= position < high:
            period = length if motion.boundary == PERIODIC else 2 * length
            offset = position - low - period * np.floor((position - low) / period)
            position = max(low, min(high, low + (offset if offset <= length else period - offset)))
        return position, math.inf, steps
    if motion.boundary == REFLECTING:
        if final - variance > _MIXING_VARIANCE * length**2:
            age = _age_at(motion, final - _MIXING_VARIANCE * length**2)
        age = max(age, until - _MIXING_DRIFT * length / abs(drift))
        variance = _variance_at(motion, age)
    bent = drift != 0 and motion.curve[BENDS, 0] < math.inf
    while age < until:
        stop = min(until, _short_of(motion, length, drift, age, variance))
        bend = motion.curve[BENDS, _interval(motion, variable(AGES), age)] if bent else math.inf
        if bend < stop:
            stop = min(stop, max(bend, _short_of(motion, min(position - low, high - position), drift, age, variance)))
        stop = min(until, max(stop, age * _NEXT_FLOAT + 1e-300))
        gained = max(0.0, (final if stop == until else _variance_at(motion, stop)) - variance)
        end = position + drift * (stop - age) + math.sqrt(gained) * random.standard_normal()
        inwards, wall = (1.0, low) if position + end < low + high else (-1.0, high)
        before, after = inwards * (position - wall), inwards * (end - wall)
        # The bridge touches the wall with chance exp(-2 * before * after / gained).
        reach = gained * random.standard_exponential() if before * after <= 20 * gained else 0.0
        if 2 * before * after <= reach:
            if motion.boundary == ABSORBING:
                share = _share_before_touching(random, before, abs(after), gained)
                touch = _age_at(motion, variance + share * gained) if gained else age + share * (stop - age)
                return position, max(age, min(stop, touch)), steps
            # The wall pushes it in by as much as the free path went beyond.
            end += inwards * (math.sqrt((after - before) ** 2 + 2 * reach) - before - after) / 2
        position, age, variance, steps = max(low, min(high, end)), stop, variance + gained, steps + 1
    return position, math.inf, steps


@inner_kernel
def locate(
    random: np.random.Generator, motion: Motion, born: Floats, people: Floats, place: int, time: float, pause: float
) -> int:
    """Bring a living individual's position up to date, and set the clock of its motion. Returns the steps taken.

    That clock rings when a trial path, drawn a little way ahead, is absorbed or ends. The trial is then
    forgotten: all that it has shown by a later call is that the individual is still alive. So the position is
    drawn anew until its path survives, which takes one try on average over all trials. The caller restores the heap.
    """
    age, seen, steps = time - born[place], people[place, SEEN], 0
    for axis in range(len(motion.axes)):
        for _ in range(_MOST_TRIES if age > seen else 0):
            position, touch, taken = _walk(random, motion, axis, people[place, POSITION + axis], seen, age, 0.0)
            steps += taken
            if touch == math.inf:
                people[place, POSITION + axis] = position
                break
    people[place, SEEN] = age
    if motion.boundary != ABSORBING:
        return steps
    last = horizon = min(pause - born[place], motion.curve[AGES, -1])
    variance, first_touch = _variance_at(motion, age), math.inf
    for axis in range(len(motion.axes)):
        low, high, drift = motion.axes[axis, 0], motion.axes[axis, 1], motion.axes[axis, 2]
        horizon = min(horizon, _short_of(motion, high - low, drift, age, variance))
    horizon = min(last, max(horizon, age + (_NEXT_FLOAT - 1) * (time + age)))
    for axis in range(len(motion.axes)):
        # The walls are a hair inside, so that one who drifts into them at an output time is dead by then.
        start, until = people[place, POSITION + axis], min(horizon, first_touch)
        _, touch, taken = _walk(random, motion, axis, start, age, until, motion.axes[axis, 3])
        first_touch, steps = min(first_touch, touch), steps + taken
    if first_touch < math.inf:
        people[place, ABSORBED], people[place, MOTION_DUE] = 1, min(pause, born[place] + first_touch)
    else:
        people[place, ABSORBED], people[place, MOTION_DUE] = 0, born[place] + horizon if horizon < last else math.inf
    set_due(born, people, place)
    return steps
