"""Exact simulation in numba, written for one model: birth 1.5 a exp(-a/2) (1 - n/K), and death 0.2 a."""

import math

import numba
import numpy as np
from numpy.typing import NDArray

_PEAK_FERTILITY = 3 / math.e  # at age 2


@numba.njit(fastmath=True, error_model="numpy")
def small_populations(
    random: np.random.Generator, replicates: int, capacity: int, times: NDArray[np.float64]
) -> NDArray[np.int64]:
    """How many replicates have each size, as [time, n], from one newborn.

    A lifetime is drawn at birth by inverting its hazard, so only births need thinning.
    """
    counts = np.zeros((len(times), capacity + 1), np.int64)
    born, dies = np.empty(capacity), np.empty(capacity)
    bounds = np.array([n * _PEAK_FERTILITY * (1 - n / capacity) for n in range(capacity + 1)])
    for _ in range(replicates):
        now, size, recorded, next_to_die = 0.0, 1, 0, 0
        born[0], dies[0] = 0.0, math.sqrt(10 * random.standard_exponential())
        while size:
            death = dies[next_to_die]
            candidate = now + random.standard_exponential() / bounds[size] if size < capacity else death
            now = min(candidate, death)
            while recorded < len(times) and times[recorded] < now:
                counts[recorded, size] += 1
                recorded += 1
            if recorded == len(times):
                break
            if candidate < death:
                # One number picks the parent, and its fraction decides on the birth.
                pick = random.random() * size
                age = now - born[int(pick)]
                if (pick - int(pick)) * _PEAK_FERTILITY < 1.5 * age * math.exp(-age / 2):
                    born[size], dies[size] = now, now + math.sqrt(10 * random.standard_exponential())
                    if dies[size] < death:
                        next_to_die = size
                    size += 1
            else:
                size -= 1
                born[next_to_die], dies[next_to_die] = born[size], dies[size]
                next_to_die = 0
                for other in range(1, size):
                    if dies[other] < dies[next_to_die]:
                        next_to_die = other
        for later in range(recorded, len(times)):
            counts[later, 0] += 1
    return counts


@numba.njit(fastmath=True, error_model="numpy")
def large_populations(
    random: np.random.Generator, replicates: int, founders: int, capacity: int, end: float
) -> tuple[NDArray[np.int64], int]:
    """Each replicate's last size, and the number of births and deaths in all, from newborn founders.

    Both events are thinned, on one individual picked at random, so an event's cost ignores the size.
    """
    sizes, born, events = np.empty(replicates, np.int64), np.empty(capacity), 0
    windows = math.ceil(10 * end)
    for replicate in range(replicates):
        born[:founders], size = 0.0, founders
        for window in range(windows):
            now, horizon = end * window / windows, end * (window + 1) / windows
            # No one is older than the run, which keeps both bounds tight early on.
            prime = min(horizon, 2.0)
            most_births, most_deaths = 1.5 * prime * math.exp(-prime / 2), 0.2 * horizon
            while size:
                room = 1 - size / capacity
                bound = most_births * room + most_deaths
                now += random.standard_exponential() / (size * bound)
                if now > horizon:
                    break
                pick = random.random() * size
                chosen = int(pick)
                age = now - born[chosen]
                level = (pick - chosen) * bound - 0.2 * age
                if level < 0:
                    size -= 1
                    born[chosen] = born[size]
                    events += 1
                elif level < most_births * room and level < 1.5 * age * math.exp(-age / 2) * room:
                    born[size] = now
                    size += 1
                    events += 1
        sizes[replicate] = size
    return sizes, events
