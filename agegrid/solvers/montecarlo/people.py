"""The individuals of one simulated population, as a binary heap ordered by when their own clocks ring.

Any order serves for picking one at random. Their times of birth have an array of their own, as most
candidates need nothing else.
"""

import numpy as np

from agegrid.arrays import Floats, Ints
from agegrid.compiled import inner_kernel, unsigned, variable

# Columns of `people`: when the first of its two clocks rings; the age at which the clock of its rates does;
# the twin's place, or -1; and when the clock of its motion rings.
DUE, DUE_AGE, TWIN, MOTION_DUE = range(4)
# With space: whether that ring is its death at an edge; and the age at which it was last seen, and where.
ABSORBED, SEEN, POSITION = range(4, 7)


def room_for(count: int, dimensions: int) -> tuple[Floats, Floats]:
    """Times of birth, and the other columns."""
    people = np.zeros((count, POSITION + dimensions if dimensions else ABSORBED))
    people[:, TWIN], people[:, MOTION_DUE] = -1, np.inf
    return np.zeros(count), people


@inner_kernel
def move(born: Floats, people: Floats, source: int, target: int) -> None:
    born[unsigned(target)] = born[unsigned(source)]
    for column in range(ABSORBED):  # apart from the rest, so that it is unrolled
        people[unsigned(target), column] = people[unsigned(source), column]
    for column in range(ABSORBED, people.shape[1]):
        people[unsigned(target), unsigned(column)] = people[unsigned(source), unsigned(column)]
    if people[unsigned(target), TWIN] >= 0:
        people[unsigned(people[unsigned(target), TWIN]), TWIN] = target


@inner_kernel
def settle(born: Floats, people: Floats, alive: int, place: int, may_rise: bool) -> None:
    """Restore the heap around one individual. The last row is free to hold it meanwhile."""
    spare, due, hole = len(people) - 1, people[unsigned(place), DUE], place
    while True:
        other = (hole - 1) >> 1
        if not (may_rise and hole > 0 and people[unsigned(other), DUE] > due):
            other = 2 * hole + 1
            other += other + 1 < alive and people[unsigned(other + 1), DUE] < people[unsigned(other), DUE]
            if not (other < alive and people[unsigned(other), DUE] < due):
                break
            may_rise = variable(False)
        if hole == place:
            move(born, people, place, spare)
        move(born, people, other, hole)
        hole = other
    if hole != place:
        move(born, people, spare, hole)


@inner_kernel
def last_at_most(values: Floats, goal: float, first: int) -> int:
    """The interval of rising values that holds `goal`, from `first` on. The last one also holds what is beyond."""
    count = len(values) - 1 - first
    while count > 1:
        half = count >> 1
        first += half * (values[unsigned(first + half)] <= goal)
        count -= half
    return first


@inner_kernel
def age_cell(ages: Floats, guide: Ints, scale: float, age: float) -> int:
    cell = guide[unsigned(min(int(age * scale), len(guide) - 1))]
    while cell < len(ages) - 2 and ages[unsigned(cell + 1)] <= age:
        cell += 1
    return int(cell)


@inner_kernel
def ringing_age(age: float, hazard: float, ages: Floats, cell: int, excess: Floats, max_age: float) -> float:
    """When the excess from this age on adds up to `hazard`, or else the greatest age."""
    share = min(1.0, (age - ages[cell]) / (ages[cell + 1] - ages[cell]))
    goal = excess[cell] + share * (excess[cell + 1] - excess[cell]) + hazard
    if not goal < excess[-1]:
        return max_age
    cell = last_at_most(excess, goal, cell)
    share = (goal - excess[cell]) / (excess[cell + 1] - excess[cell])
    return float(min(max_age, max(age, ages[cell] + share * (ages[cell + 1] - ages[cell]))))


@inner_kernel
def set_due(born: Floats, people: Floats, place: int) -> None:
    row = unsigned(place)
    people[row, DUE] = min(born[row] + people[row, DUE_AGE], people[row, MOTION_DUE])
