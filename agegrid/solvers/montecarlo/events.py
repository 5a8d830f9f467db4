"""The simulation's kernel: thinning, with no time step.

The individuals form a binary heap, ordered by when their own clocks ring. Any order serves for picking one
at random. The kernel returns whenever it needs something from Python, and carries on from its saved place.
"""

import numpy as np

from agegrid.arrays import Floats, Ints
from agegrid.compiled import inner_kernel, leaf_kernel, unsigned, variable
from agegrid.solvers.montecarlo.envelope import BIRTH, DEATH, IMMIGRATION, PAIR, SINGLE_SIZES
from agegrid.solvers.montecarlo.program import AGE, DOUBLETS, PARTNER_AGE, SINGLETS, SIZE, TIME, evaluate

FINISHED, PAUSED, NEEDS_BAND, NEEDS_ROOM, BUFFER_FULL, BAD_RATE, BOUND_BROKEN, _CANDIDATE = range(8)
# Places in `saved`. REPLICATE has not begun while OUTPUT is -1.
REPLICATE, OUTPUT, ALIVE, PAIRS, BAND, WINDOW, CLOCK, FOUNDER, SNAPSHOTS, AGES, WORK, FAULT = range(12)
# Columns of `people`: the time of birth, when the clock rings, at what age, and the twin's place or -1.
BORN, DUE, DUE_AGE, TWIN = range(4)


@inner_kernel
def _move(people: Floats, source: int, target: int) -> None:
    for column in range(4):
        people[unsigned(target), column] = people[unsigned(source), column]
    if people[target, TWIN] >= 0:
        people[int(people[target, TWIN]), TWIN] = target


@inner_kernel
def _settle(people: Floats, alive: int, place: int, may_rise: bool) -> None:
    """Restore the heap around one individual. The last row is free to hold it meanwhile."""
    spare, due = len(people) - 1, people[place, DUE]
    _move(people, place, spare)
    while may_rise and place > 0 and people[(place - 1) // 2, DUE] > due:
        _move(people, (place - 1) // 2, place)
        place = (place - 1) // 2
    while 2 * place + 1 < alive:
        child = 2 * place + 1
        child += child + 1 < alive and people[child + 1, DUE] < people[child, DUE]
        if not people[child, DUE] < due:
            break
        _move(people, child, place)
        place = child
    _move(people, spare, place)


@inner_kernel
def _cell(ages: Floats, guide: Ints, scale: float, age: float) -> int:
    cell = guide[unsigned(min(int(age * scale), len(guide) - 1))]
    while cell < len(ages) - 2 and ages[unsigned(cell + 1)] <= age:
        cell += 1
    return int(cell)


@inner_kernel
def _wind(
    people: Floats,
    place: int,
    age: float,
    hazard: float,
    ages: Floats,
    cell: int,
    excess: Floats,
    max_age: float,
) -> None:
    """Set a clock to ring once the excess from this age on adds up to `hazard`, or at the greatest age."""
    share = min(1.0, (age - ages[cell]) / (ages[cell + 1] - ages[cell]))
    goal, due = excess[cell] + share * (excess[cell + 1] - excess[cell]) + hazard, max_age
    if goal < excess[-1]:
        high = len(ages) - 1
        while high - cell > 1:
            middle = (cell + high) // 2
            cell, high = (middle, high) if excess[middle] <= goal else (cell, middle)
        share = (goal - excess[cell]) / (excess[high] - excess[cell])
        due = min(max_age, max(age, ages[cell] + share * (ages[high] - ages[cell])))
    people[place, DUE_AGE], people[place, DUE] = due, people[place, BORN] + due


@leaf_kernel
def simulate(
    random: np.random.Generator,
    saved: Ints,
    moment: Floats,  # the time, and the hazard left until the next candidate
    people: Floats,
    founder_counts: Ints,
    founder_ages: Floats,
    twin_ages: Floats,
    litters: Floats,  # the chance of at most 0, 1, 2, ... newborns
    fission: bool,
    twins: bool,
    max_age: float,
    outputs: Floats,
    ages: Floats,
    guide: Ints,
    windows: Floats,
    bands: Ints,  # nominal first size, and the least and most that each may hold
    first_band: int,
    flat: Floats,
    limits: Floats,
    excess: Floats,
    clocks: Ints,
    code: Ints,
    entries: Ints,
    registers: Floats,
    sizes_out: Ints,
    ages_out: Floats,  # negative for a twin
    work_limit: int,
) -> int:
    output, alive, pairs, band, window = saved[OUTPUT], saved[ALIVE], saved[PAIRS], saved[BAND], saved[WINDOW]
    time, hazard, work, clock = moment[0], moment[1], saved[WORK], saved[CLOCK]
    censuses, recorded = saved[SNAPSHOTS], saved[AGES]
    scale, mortal = (len(guide) - 1) / ages[-1], max_age <= ages[-1]
    while True:
        if output < 0:
            if saved[REPLICATE] == len(founder_counts):
                status = FINISHED
                break
            singles = founder_counts[saved[REPLICATE]]
            pairs, alive = len(twin_ages), singles + 2 * len(twin_ages)
            if alive >= len(people):
                status = NEEDS_ROOM
                break
            for place in range(alive):
                twin = place < 2 * pairs
                people[place, BORN] = -(
                    twin_ages[place // 2] if twin else founder_ages[saved[FOUNDER] + place - 2 * pairs]
                )
                people[place, DUE], people[place, TWIN] = np.inf, place ^ 1 if twin else -1
            saved[FOUNDER] += singles
            output, window, time, hazard, clock = (
                0,
                0,
                0.0,
                random.standard_exponential(),
                -1 if mortal else 0,
            )
            band = -1

        if band < 0 or not bands[band, 1] <= alive <= bands[band, 2]:
            band = min(alive, len(bands) - 1, SINGLE_SIZES)
            while band + 1 < len(bands) and bands[band + 1, 0] <= alive:
                band += 1
        row = (band - first_band) * (len(windows) - 1) + window
        if not 0 <= row < len(flat):
            status = NEEDS_BAND
            break
        if alive + len(litters) + 1 >= len(people) or work >= work_limit:
            status = PAUSED if work >= work_limit else NEEDS_ROOM
            break
        if clocks[row] != clock:
            clock = clocks[row]
            for place in range(alive):
                age = time - people[place, BORN]
                _wind(
                    people,
                    place,
                    age,
                    random.standard_exponential(),
                    ages,
                    _cell(ages, guide, scale, age),
                    excess[row],
                    max_age,
                )
            for place in range(alive // 2 - 1, -1, -1):
                _settle(people, alive, place, variable(False))
        heaped = mortal or clock > 0

        births, deaths = alive * flat[row, BIRTH], alive * flat[row, DEATH]
        matings = alive * (alive - 1) / 2 * flat[row, PAIR]
        total, own = births + deaths + matings + flat[row, IMMIGRATION], flat[row, BIRTH] + flat[row, DEATH]
        due = people[0, DUE] if heaped and alive else np.inf
        age, partner, place, cell, rate, threshold, bounds = 0.0, 0.0, 0, 0, DEATH, -1.0, limits[unsigned(row)]
        wait, per_own, status = 1 / total, 1 / own, PAUSED
        while work < work_limit:  # until something may have changed
            work, pause = work + 1, min(outputs[unsigned(output)], windows[unsigned(window + 1)])
            if time + hazard * wait < min(pause, due):
                time += hazard * wait
                hazard, pick = random.standard_exponential(), random.random() * total
                if pick < births + deaths:
                    # One number picks the individual, the rate and the height under that rate's level.
                    place = min(int(pick * per_own), alive - 1)
                    age, threshold = time - people[unsigned(place), BORN], max(0.0, pick - place * own)
                    rate, cell = int(threshold >= flat[row, BIRTH]), _cell(ages, guide, scale, age)
                    threshold -= rate * flat[row, BIRTH]
                elif pick < births + deaths + matings:
                    rate, threshold, cell = PAIR, (pick - births - deaths) / matings * flat[row, PAIR], 0
                    place, other = int(random.random() * alive), int(random.random() * (alive - 1))
                    age, partner = time - people[place, BORN], time - people[other + (other >= place), BORN]
                else:
                    rate, threshold, cell = IMMIGRATION, pick - births - deaths - matings, 0
                if threshold < bounds[unsigned(cell), unsigned(rate), 1]:
                    status = _CANDIDATE
                    break
            elif due <= pause:
                hazard, time = max(0.0, hazard - total * max(0.0, due - time)), max(time, due)
                age, place, rate, threshold, status = people[0, DUE_AGE], 0, DEATH, -1.0, _CANDIDATE
                if age < max_age:
                    cell = _cell(ages, guide, scale, age)
                    births = max(0.0, bounds[cell, BIRTH, 1] - flat[row, BIRTH])
                    pick = random.random() * (births + max(0.0, bounds[cell, DEATH, 1] - flat[row, DEATH]))
                    rate = int(pick >= births)
                    threshold = flat[row, rate] + pick - rate * births
                break
            else:
                hazard, time = max(0.0, hazard - total * (pause - time)), pause
                if time < outputs[unsigned(output)]:
                    window += 1
                    break
                if recorded + alive > len(ages_out) or censuses == len(sizes_out):
                    status = BUFFER_FULL
                    break
                for place in range(alive):
                    age = time - people[place, BORN]
                    ages_out[unsigned(recorded + place)] = -age - 1e-300 if people[place, TWIN] >= 0 else age
                sizes_out[unsigned(censuses)] = alive
                recorded, censuses, work, output = recorded + alive, censuses + 1, work + alive // 4, output + 1
                if output == len(outputs):
                    saved[REPLICATE], output = saved[REPLICATE] + 1, -1
                    break
        if status == BUFFER_FULL:
            break
        if status != _CANDIDATE:
            continue

        # Most candidates lie below the lower bound or above the upper one, and need no evaluation.
        low, high = bounds[unsigned(cell), unsigned(rate), 0], bounds[unsigned(cell), unsigned(rate), 1]
        happens = threshold < 0 or threshold < low
        if not happens and threshold < high:
            registers[AGE], registers[PARTNER_AGE], registers[SIZE], registers[TIME] = (
                age,
                partner,
                alive,
                time,
            )
            registers[SINGLETS], registers[DOUBLETS] = alive - 2 * pairs, pairs
            evaluate(code, entries[rate, 0], entries[rate, 1], registers)
            value = registers[entries[rate, 2]]
            if not low <= value <= high or value < 0:
                saved[FAULT], status = rate, BOUND_BROKEN if 0 <= value < np.inf else BAD_RATE
                break
            happens = threshold < value

        if happens and (rate == DEATH or (rate == BIRTH and fission)):
            if people[place, TWIN] >= 0:
                people[int(people[place, TWIN]), TWIN], pairs = -1, pairs - 1
            alive -= 1
            if place < alive:
                _move(people, alive, place)
                if heaped:
                    _settle(people, alive, place, variable(True))
        elif time >= due:
            _wind(people, place, age, random.standard_exponential(), ages, cell, excess[row], max_age)
            _settle(people, alive, place, variable(False))
        if happens and rate != DEATH:
            newborns = 1
            if rate == BIRTH:
                pick, newborns = random.random() if litters[-2] > 0 else 0.5, 0
                while litters[newborns] <= pick:
                    newborns += 1
            paired = twins and newborns == 2
            pairs += paired
            for sibling in range(newborns):
                people[alive + sibling, BORN], people[alive + sibling, DUE] = time, np.inf
                people[alive + sibling, TWIN] = alive + 1 - sibling if paired else -1
            for _ in range(newborns):
                alive += 1
                if heaped:
                    _wind(
                        people,
                        alive - 1,
                        0.0,
                        random.standard_exponential(),
                        ages,
                        variable(0),
                        excess[row],
                        max_age,
                    )
                    _settle(people, alive, alive - 1, variable(True))
    saved[OUTPUT], saved[ALIVE], saved[PAIRS], saved[BAND], saved[WINDOW] = output, alive, pairs, band, window
    moment[0], moment[1], saved[WORK], saved[CLOCK] = time, hazard, work, clock
    saved[SNAPSHOTS], saved[AGES] = censuses, recorded
    return status
