"""The simulation's kernel: thinning, with no time step.

It returns whenever it needs something from Python, and carries on from its saved place. Without space
`motion` is None, and numba leaves out every branch that needs it.
"""

import numpy as np

from agegrid.arrays import Floats, Ints
from agegrid.compiled import atomic_read, leaf_kernel, unsigned, variable
from agegrid.solvers.montecarlo.dash import dash
from agegrid.solvers.montecarlo.envelope import BIRTH, DEATH, IMMIGRATION, PAIR, SINGLE_SIZES
from agegrid.solvers.montecarlo.motion import ABSORBING, Motion, locate
from agegrid.solvers.montecarlo.people import (
    ABSORBED,
    DUE,
    DUE_AGE,
    MOTION_DUE,
    POSITION,
    SEEN,
    TWIN,
    age_cell,
    move,
    ringing_age,
    set_due,
    settle,
)
from agegrid.solvers.montecarlo.program import AGE, DOUBLETS, PARTNER_AGE, SINGLETS, SIZE, TIME, X, evaluate

FINISHED, PAUSED, NEEDS_BAND, NEEDS_ROOM, BUFFER_FULL, BAD_RATE, BOUND_BROKEN = range(7)
# Places in `saved`. REPLICATE has not begun while OUTPUT is -1.
REPLICATE, OUTPUT, ALIVE, PAIRS, BAND, WINDOW, CLOCK, FOUNDER, SNAPSHOTS, AGES, WORK, FAULT = range(12)
# Work is counted in candidates of `dash`. These take longer: any other, winding a clock, and a step in space.
_CANDIDATE_WORK, _CLOCK_WORK, _STEP_WORK = 2, 4, 2


@leaf_kernel
def simulate(
    random: np.random.Generator,
    saved: Ints,
    moment: Floats,  # the time, the hazard left until the next candidate, and the numbers that pick the next two
    born: Floats,
    people: Floats,
    founder_counts: Ints,
    founder_ages: Floats,
    twin_ages: Floats,
    founder_places: Floats,
    litters: Floats,  # the chance of at most 0, 1, 2, ... newborns
    fission: bool,
    twins: bool,
    plain: bool,  # `dash` applies wherever there are no clocks
    max_age: float,
    outputs: Floats,
    motion: Motion | None,
    ages: Floats,
    guide: Ints,
    windows: Floats,
    epochs: Ints,
    bands: Ints,  # nominal first size, and the least and most that each may hold
    first_band: int,
    levels: Floats,
    limits: Floats,
    verdicts: Floats,
    excess: Floats,
    clocks: Ints,
    code: Ints,
    entries: Ints,
    registers: Floats,
    sizes_out: Ints,
    ages_out: Floats,  # negative for a twin
    places_out: Floats,
    work_limit: int,
    cancelled: Ints,
) -> int:
    output, alive, pairs, band, window = saved[OUTPUT], saved[ALIVE], saved[PAIRS], saved[BAND], saved[WINDOW]
    time, hazard, pick, next_pick = moment[0], moment[1], moment[2], moment[3]
    censuses, recorded, work, clock = saved[SNAPSHOTS], saved[AGES], saved[WORK], saved[CLOCK]
    scale, even_scale = (len(guide) - 1) / ages[-1], verdicts.shape[2] / ages[-1]
    timed, absorbing, room = max_age <= ages[-1], variable(False), len(born) - len(litters) - 2
    if motion is not None:
        absorbing = motion.boundary == ABSORBING
    while True:
        if output == len(outputs):
            saved[REPLICATE], output = saved[REPLICATE] + 1, -1
        if output < 0:
            if saved[REPLICATE] == len(founder_counts):
                status = FINISHED
                break
            singles = founder_counts[saved[REPLICATE]]
            pairs, alive = len(twin_ages), singles + 2 * len(twin_ages)
            if alive > room:
                status = NEEDS_ROOM
                break
            for place in range(alive):
                twin = place < 2 * pairs
                born[place] = -(twin_ages[place // 2] if twin else founder_ages[saved[FOUNDER] + place - 2 * pairs])
                if twins:
                    people[place, TWIN] = place ^ 1 if twin else -1
                if motion is not None:  # the census at time 0 sets their clocks
                    people[place, SEEN], people[place, MOTION_DUE] = -born[place], np.inf
                    for axis in range(len(motion.axes)):
                        founder = saved[FOUNDER] + 2 * pairs * saved[REPLICATE] + place
                        people[place, POSITION + axis] = founder_places[founder, axis]
            saved[FOUNDER] += singles
            output, window, time, band, clock = 0, 0, 0.0, -1, -1 if timed or absorbing else 0

        if alive < SINGLE_SIZES:
            band = min(alive, len(bands) - 1)
        elif band < 0 or not bands[band, 1] <= alive <= bands[band, 2]:
            band = min(len(bands) - 1, SINGLE_SIZES - 1)
            while band + 1 < len(bands) and bands[band + 1, 0] <= alive:
                band += 1
        row, epoch = band - first_band, unsigned(epochs[unsigned(window)])
        if not 0 <= row < levels.shape[1] or alive > room or work >= work_limit:
            status = PAUSED if work >= work_limit else NEEDS_ROOM if alive > room else NEEDS_BAND
            break
        if clocks[epoch, unsigned(row)] != clock:
            clock, work = clocks[epoch, row], work + _CLOCK_WORK * alive
            for place in range(alive - 1, -1, -1):
                age = time - born[place]
                cell, wound = age_cell(ages, guide, scale, age), random.standard_exponential()
                people[place, DUE_AGE] = ringing_age(age, wound, ages, cell, excess[epoch, row], max_age)
                set_due(born, people, place)
                settle(born, people, alive, place, variable(False))
        heaped = timed or absorbing or clock > 0

        if motion is None and plain and not heaped:
            single = int(len(bands) > 1 and band < SINGLE_SIZES)
            fewest = first_band if single else bands[band, 1]
            most = min(room, min(SINGLE_SIZES, first_band + levels.shape[1]) - 1 if single else bands[band, 2])
            stuck, alive, (window, output, censuses, recorded), (time, hazard, pick, next_pick), left = dash(
                random, born, alive, fewest, most, row, single, levels, clocks[epoch], verdicts[epoch], even_scale,
                windows, epochs, outputs, sizes_out, ages_out, (window, output, censuses, recorded),
                (time, hazard, pick, next_pick), work_limit - work,
            )  # fmt: skip
            work, band = work_limit - left, alive if single else band
            if not stuck:
                continue
            row = band - first_band

        pause = min(outputs[unsigned(output)], windows[unsigned(window + 1)])
        level, bounds = levels[unsigned(window), unsigned(row), 0], limits[epoch, unsigned(row)]
        own, matings = alive * level, alive * (alive - 1) / 2 * bounds[0, PAIR, 1]
        total, due = own + matings + bounds[0, IMMIGRATION, 1], people[0, DUE] if heaped and alive else np.inf
        age, partner, place, cell, rate, height, rang, located = 0.0, 0.0, 0, 0, DEATH, -1.0, False, False
        later, work = time + hazard / total, work + _CANDIDATE_WORK
        if later < pause and later < due:
            spot, time = pick * total, later
            hazard, pick, next_pick = random.standard_exponential(), next_pick, random.random()
            if spot < own:  # one number picks the individual, and the height under the level
                place = min(int(spot / level), alive - 1)
                age, height = time - born[unsigned(place)], max(0.0, spot - place * level)
            elif spot < own + matings:  # the pair is ordered, so its first is either one with equal chance
                rate, height = PAIR, (spot - own) / matings * bounds[0, PAIR, 1]
                place, other = int(random.random() * alive), int(random.random() * (alive - 1))
                age, partner = time - born[place], time - born[other + (other >= place)]
            else:
                rate, height = IMMIGRATION, spot - own - matings
        elif due <= pause:
            hazard, time = max(0.0, hazard - total * max(0.0, due - time)), max(time, due)
            age, rang = people[0, DUE_AGE], due < people[0, MOTION_DUE]
            if motion is not None and not rang and not people[0, ABSORBED]:
                work += _STEP_WORK * locate(random, motion, born, people, variable(0), time, outputs[output])
                settle(born, people, alive, variable(0), variable(False))
                continue
            if rang and age < max_age:
                cell = age_cell(ages, guide, scale, age)
                height = level + random.random() * max(0.0, bounds[cell, BIRTH, 1] + bounds[cell, DEATH, 1] - level)
        else:
            hazard, time = max(0.0, hazard - total * (pause - time)), pause
            if time == outputs[unsigned(output)]:
                if recorded + alive > len(ages_out) or censuses == len(sizes_out):
                    status, work = BUFFER_FULL, work - _CANDIDATE_WORK
                    break
                output += 1
                for place in range(alive):
                    age = time - born[unsigned(place)]
                    ages_out[unsigned(recorded + place)] = -age - 1e-300 if twins and people[place, TWIN] >= 0 else age
                if motion is not None:
                    for place in range(alive - 1, -1, -1):  # settling moves only those already recorded
                        if atomic_read(cancelled, 0):  # a census of millions takes seconds
                            return PAUSED
                        until = outputs[min(output, len(outputs) - 1)]
                        work += _STEP_WORK * locate(random, motion, born, people, place, time, until)
                        for axis in range(len(motion.axes)):
                            places_out[recorded + place, axis] = people[place, POSITION + axis]
                        if absorbing:
                            settle(born, people, alive, place, variable(False))
                sizes_out[unsigned(censuses)] = alive
                recorded, censuses, work = recorded + alive, censuses + 1, work + alive // 16
            window += time == windows[unsigned(window + 1)]
            continue

        if rate == DEATH and height >= 0:  # the bound on death lies on top of that on birth
            cell = age_cell(ages, guide, scale, age)
            rate = int(height >= bounds[unsigned(cell), BIRTH, 1])
            height -= rate * bounds[unsigned(cell), BIRTH, 1]
        # Most candidates lie below the lower bound or above the upper one, and need no evaluation.
        low, high = bounds[unsigned(cell), unsigned(rate), 0], bounds[unsigned(cell), unsigned(rate), 1]
        happens = height < 0 or height < low
        if not (happens or height < high or rang):
            continue
        if motion is not None:
            located = rate != IMMIGRATION and (rate != DEATH if happens else height < high)
            if located:
                work += _STEP_WORK * locate(random, motion, born, people, place, time, outputs[output])
            for axis in range(len(motion.axes)):  # the rate is evaluated here, and newborns start here
                start, length = motion.axes[axis, 0], motion.axes[axis, 1] - motion.axes[axis, 0]
                registers[X + axis] = people[place, POSITION + axis] if located else start + length * random.random()
        if not happens and height < high:
            registers[AGE], registers[PARTNER_AGE], registers[SIZE], registers[TIME] = age, partner, alive, time
            registers[SINGLETS], registers[DOUBLETS] = alive - 2 * pairs, pairs
            evaluate(code, entries[rate, 0], entries[rate, 1], registers)
            value, work = registers[entries[rate, 2]], work + entries[rate, 3]
            if not low <= value <= high or value < 0:
                saved[FAULT], status = rate, BOUND_BROKEN if 0 <= value < np.inf else BAD_RATE
                break
            happens = height < value

        if happens and (rate == DEATH or (rate == BIRTH and fission)):
            if twins and people[place, TWIN] >= 0:
                people[int(people[place, TWIN]), TWIN], pairs = -1, pairs - 1
            alive -= 1
            if place < alive:
                move(born, people, alive, place)
                if heaped:
                    settle(born, people, alive, place, variable(True))
        elif rang or (located and absorbing):
            if rang:
                wound, work = random.standard_exponential(), work + _CLOCK_WORK
                people[place, DUE_AGE] = ringing_age(age, wound, ages, cell, excess[epoch, row], max_age)
                set_due(born, people, place)
            settle(born, people, alive, place, variable(True))
        if not happens or rate == DEATH:
            continue
        newborns = 1
        if rate == BIRTH:
            chance, newborns = random.random() if litters[-2] > 0 else 0.5, 0
            while litters[newborns] <= chance:
                newborns += 1
        paired = twins and newborns == 2
        pairs += paired
        for sibling in range(newborns):
            born[unsigned(alive + sibling)] = time
            if twins:
                people[alive + sibling, TWIN] = alive + 1 - sibling if paired else -1
        for place in range(alive, alive + newborns):
            if heaped:
                wound, work = random.standard_exponential(), work + _CLOCK_WORK
                people[place, DUE_AGE] = ringing_age(0.0, wound, ages, variable(0), excess[epoch, row], max_age)
                set_due(born, people, place)
            if motion is not None:
                people[place, SEEN] = 0.0
                for axis in range(len(motion.axes)):
                    people[place, POSITION + axis] = registers[X + axis]
                work += _STEP_WORK * locate(random, motion, born, people, place, time, outputs[output])
            if heaped:
                settle(born, people, place + 1, place, variable(True))
        alive += newborns
    saved[OUTPUT], saved[ALIVE], saved[PAIRS], saved[BAND], saved[WINDOW] = output, alive, pairs, band, window
    moment[0], moment[1], moment[2], moment[3] = time, hazard, pick, next_pick
    saved[SNAPSHOTS], saved[AGES], saved[WORK], saved[CLOCK] = censuses, recorded, work, clock
    return status
