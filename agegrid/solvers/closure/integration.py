"""Runge-Kutta steps of the closure. The guide's rows come first, then those of the order asked for."""

import math
from typing import NamedTuple

import numpy as np

from agegrid.arrays import Floats, Ints
from agegrid.compiled import inner_kernel, leaf_kernel, unsigned, variable
from agegrid.lanes import LANES, add, at_least, gathered, get, put
from agegrid.solvers.closure.arrivals import arrival_flux
from agegrid.solvers.closure.fluxes import (
    BREEDS,
    CLASS,
    EVEN,
    IS_BEREAVED,
    OUTCOME,
    RATE,
    bereavements,
    flux_by_cell,
    unit_flux,
)
from agegrid.solvers.closure.marginals import BELOW, SITE, UNITS, Rows, contract, profile
from agegrid.team import meet

FINISHED, PAUSED, LEAKING = range(3)
# Columns of the table of events. HANDED is the first row of the event's flux, which others may share.
HANDED, NEWBORN_KIND, NEWBORNS = range(3)
# Rows of what is known of each level, and of what a step finds out about it.
ARRIVALS, OTHER_RATES, ERROR_WEIGHT = range(3)
_FASTEST, _ERROR, _LEAK, _LOST = range(4)
REMAINING, STEP, LOST, EVALUATIONS = range(4)
_START, _STAGE, _SAVED, _SLOPE = range(4)

# A stage is a sum of its input, the step times its slope, the step's start, and an earlier stage that was saved.
# The slope also has a weight in the whole step, and in the estimate of its error.
_OF_INPUT, _OF_SLOPE, _OF_START, _OF_SAVED, _SAVES, _IN_STEP, _IN_ERROR = range(7)
# Ketcheson's ten stages of order 4 keep a Markov chain positive for steps of 6 / its largest total rate, so they
# go twice as far for their cost as the classical four.
RUNGE_KUTTA = np.tile([1, 1 / 6, 0, 0, 0, 0.1, 0.1], (10, 1))
RUNGE_KUTTA[4, :5], RUNGE_KUTTA[9, :5] = (2 / 5, 1 / 15, 3 / 5, 0, 1), (3 / 5, 1 / 10, -1 / 2, 9 / 10, 0)
RUNGE_KUTTA[[0, 3, 6, 8], _IN_ERROR] -= 0.2, 0.3, 0.2, 0.3
# Where nothing is closed the system is linear, and the exponential's series gives it to rounding.
SERIES = np.array([[0, 1 / term, 1, 0, 0, term == 1, 0] for term in range(22, 0, -1)])
# In units of 1 / the largest total rate.
RUNGE_KUTTA_STEP, SERIES_STEP = 5.4, 1.25


class Links(NamedTuple):
    """How one window's levels feed each other."""

    events: Ints
    sources: Ints  # [event, level]: where it comes from
    runs: Ints  # [event, vector]: the first of these sources, if the rest follow it; else -1
    gains: Floats  # [event, mix, level]: the event's weight over `ways`, and 0 where it has no source
    exits: Floats  # [0 or 1, flux, level]: the weight of leaks from the window, and of all losses
    free: Floats  # [class, mix, level]: the units that are not tagged
    ways: Floats  # [mix, level]: the ordered ways to pick those that are


class Border(NamedTuple):
    """One thread's place among the others. The levels that any of them needs from another are numbered in order."""

    first_vector: int
    first_given: int
    given: Ints  # its own levels among those
    taken: Ints  # the numbers of those that it needs


@inner_kernel
def _exchange(gate: Ints, border: Border, handed: Floats, width: int, passed: Floats) -> None:
    for row in range(len(handed)):
        for index in range(len(border.given)):
            passed[unsigned(border.first_given + index), row] = handed[row, unsigned(border.given[index])]
    meet(gate)
    for row in range(len(handed)):
        for index in range(len(border.taken)):
            handed[row, unsigned(width + index)] = passed[unsigned(border.taken[index]), row]


@inner_kernel
def _losses(
    state: Floats,
    rows: Rows,
    orders: Ints,
    fluxes: Ints,
    weights: Floats,
    rates: Floats,
    shapes: Floats,
    by_level: Floats,
    links: Links,
    phi: Floats,
    span: int,
    work: Floats,
    slope: Floats,
    handed: Floats,
    found: Floats,
) -> None:
    """What each row loses, and what each flux hands on. Each level's total rate goes into `found`."""
    spare, contracted, ways, cells = work[0], work[1], links.ways, rows.with_twin.shape[1]
    for at in range(0, span, LANES):
        put(found, _FASTEST, at, get(by_level, ARRIVALS, at) + get(by_level, OTHER_RATES, at))
    for system in range(len(orders)):
        order, shift, local = orders[system, 0], orders[system, 1], orders[system, 2]
        rho, change = state[shift:], slope[shift:]
        if len(handed) > len(fluxes):
            out = handed[-1, shift:], handed[-1, local:]
            arrival_flux(rho, rows, order, by_level, shapes, phi, links.free, ways, span, work, change, *out)
        for index in range(len(fluxes)):
            flux, weight, whole, by_cell = fluxes[index], weights[index], handed[index, shift:], handed[index, local:]
            rate, free = rates[flux[RATE]], links.free[flux[CLASS]]
            sites = rows.sites[rows.classes[flux[CLASS]] : rows.classes[flux[CLASS] + 1]]
            if not flux[EVEN]:
                contract(rho, rows, order, order, sites, rate, phi, span, spare, contracted)
            unit_flux(rho, rows, order, flux, weight, rate, phi, spare, contracted, free, ways, span, change, whole)
            for at in range(0, span if system == 0 else 0, LANES):
                mean = get(rate, sites[0], at) if flux[EVEN] else get(spare, len(spare) - 1, at)
                add(found, _FASTEST, at, weight * get(free, 0, at) * mean)
            if flux[OUTCOME] == IS_BEREAVED:
                bereavements(rho, rows, rows.start[order + 1], rate, ways, variable(False), span, whole)
            if cells > 1 and flux[BREEDS]:
                flux_by_cell(rho, rows, order, flux, rate, free, ways, span, spare, by_cell)
                if flux[OUTCOME] == IS_BEREAVED:
                    bereavements(rho, rows, rows.start[order], rate, ways, variable(True), span, by_cell)


@inner_kernel
def _newborn_gains(
    handed: Floats, rows: Rows, system: Ints, links: Links, event: int, span: int, slope: Floats
) -> None:
    """A row's units on the newborns' site may be the newborns themselves."""
    newborns, newborn_cell = links.events[event, NEWBORNS], rows.newborn_cell[links.events[event, NEWBORN_KIND]]
    gain, sources, runs, local = links.gains[event], links.sources[event], links.runs[event], system[2]
    for index in range(rows.start[system[0] + 1] if newborns else 0):
        entry, mix = rows.first[index + 1] - 1, rows.mix[index]
        while entry >= rows.first[index] and newborn_cell[rows.entries[entry, SITE]] >= -1:
            site, parent, factor = rows.entries[entry, SITE], index, 1.0
            for taken in range(min(newborns, rows.entries[entry, UNITS]) if newborn_cell[site] >= 0 else 0):
                for each in rows.entries[rows.first[parent] : rows.first[parent + 1]]:
                    if each[SITE] == site:
                        parent, factor = each[BELOW], factor * each[UNITS] * (newborns - taken) / (taken + 1)
                place = links.events[event, HANDED] + local + parent * rows.with_twin.shape[1] + newborn_cell[site]
                for at in range(0, span, LANES):
                    run = runs[unsigned(at // LANES)]
                    flow = get(handed, place, run) if run >= 0 else gathered(handed, place, sources[at:])
                    add(slope, system[1] + index, at, factor * get(gain, mix, at) * flow)
            entry -= 1


@inner_kernel
def _finish_stage(
    handed: Floats,
    mixes: Ints,
    shift: int,
    links: Links,
    stage: Floats,
    step: float,
    span: int,
    source: Floats,
    states: Floats,
    found: Floats,
    judged: bool,
) -> None:
    """Add one system's other gains to its slope, take the stage, and leave the slope at 0 for the next."""
    start, result, saved, slope = states[_START], states[_STAGE], states[_SAVED], states[_SLOPE]
    lead, kept, events, runs = step * stage[_OF_SLOPE], stage[_OF_INPUT], links.events, links.runs
    of_start, of_saved, saves = stage[_OF_START], stage[_OF_SAVED], stage[_SAVES]
    for index in range(shift, shift + len(mixes)):
        mix = mixes[unsigned(index - shift)]
        for at in range(0, span, LANES):
            total = get(slope, index, at)
            put(slope, index, at, 0.0)
            for each in range(len(events)):
                event = unsigned(each)
                run, place = runs[event, unsigned(at) // unsigned(LANES)], events[event, HANDED] + index
                flow = get(handed, place, run) if run >= 0 else gathered(handed, place, links.sources[event, at:])
                total = total + get(links.gains[event], mix, at) * flow
            if judged and index == shift:
                add(found, _ERROR, at, step * stage[_IN_ERROR] * total)
            total = kept * get(source, index, at) + lead * total
            if of_start:
                total = total + of_start * get(start, index, at)
                if of_saved:
                    total = total + of_saved * get(saved, index, at)
                if saves:
                    put(saved, index, at, total)
            put(result, index, at, total)


@leaf_kernel
def advance(
    gate: Ints,
    rows: Rows,
    orders: Ints,  # [system]: its order, its first row, and the first of its fluxes by cell
    overall: Floats,
    fluxes: Ints,  # the one after these is of arrivals, if there are any
    weights: Floats,
    stages: Floats,
    allowed: Floats,  # the error and the leak in one step, the evaluations in one call, and the stable step
    links: Links,
    border: Border,
    levels: int,  # of this thread
    rates: Floats,  # [rate, site, level]
    shapes: Floats,
    by_level: Floats,
    states: Floats,
    handed: Floats,  # [flux, row, level]
    all_handed: Floats,  # the same as one matrix
    work: Floats,
    phi: Floats,
    found: Floats,
    passed: Floats,  # [parity, level, row]: fluxes on their way between threads
    sums: Floats,  # [parity, vector, which], so that no total depends on the number of threads
    clock: Floats,
) -> int:
    """Steps as long as stability and accuracy allow, until the clock runs out."""
    span, chance, status = LANES * -(-levels // LANES), orders[-1, 1], FINISHED
    remaining, step, lost, evaluations, parity = clock[REMAINING], clock[STEP], 0.0, 0, 0
    while remaining > 0 and status == FINISHED:
        parity, taken = 1 - parity, 0.0
        for number in range(len(stages)):
            state, stage = states[_STAGE if number else _START], stages[number]
            for group in range(len(rows.classes) - 1):
                profile(state, overall, rows.sites[rows.classes[group] : rows.classes[group + 1]], span, phi)
            model = fluxes, weights, rates, shapes, by_level, links, phi
            _losses(state, rows, orders, *model, span, work, states[_SLOPE], handed, found)
            for at in range(0, span, LANES):
                for flux in range(len(handed)):
                    flow = stage[_IN_STEP] * get(handed[flux], chance, at)
                    add(found, _LEAK, at, get(links.exits[0], flux, at) * at_least(flow, 0.0 - flow))
                    add(found, _LOST, at, get(links.exits[1], flux, at) * flow)
                if number == 0:
                    fastest = 0.0
                    for level in range(at, at + LANES):
                        fastest = max(fastest, found[_FASTEST, level])
                    sums[parity, border.first_vector + at // LANES, _FASTEST] = fastest
            _exchange(gate, border, all_handed, states.shape[2], passed[number % 2])
            if number == 0:
                fastest = 1e-300
                for vector in range(sums.shape[1]):
                    fastest = max(fastest, sums[parity, vector, _FASTEST])
                step = min(step, allowed[3] / fastest)
                taken = remaining / math.ceil(min(remaining / step, 1e18))
            for system in orders:
                for event in range(len(links.events)):
                    _newborn_gains(all_handed, rows, system, links, event, span, states[_SLOPE])
                mixes, judged = rows.mix[: rows.start[system[0] + 1]], system[1] == chance
                _finish_stage(all_handed, mixes, system[1], links, stage, taken, span, state, states, found, judged)
            for at in range(0, span if number == len(stages) - 1 else 0, LANES):
                error, leak, leaving = 0.0, 0.0, 0.0
                for level in range(at, at + LANES):
                    error += by_level[ERROR_WEIGHT, level] * abs(found[_ERROR, level])
                    leak, leaving = leak + found[_LEAK, level], leaving + found[_LOST, level]
                total = sums[parity, border.first_vector + at // LANES]
                total[_ERROR], total[_LEAK], total[_LOST] = error, leak, leaving
                for which in range(_ERROR, _LOST + 1):
                    put(found, which, at, 0.0)
        meet(gate)

        error, leak, leaving, evaluations = 1e-300, 0.0, 0.0, evaluations + len(stages)
        for total in sums[parity]:
            error, leak, leaving = error + total[_ERROR], leak + total[_LEAK], leaving + total[_LOST]
        change = min(3.0, max(0.2, 0.85 * (allowed[0] / error) ** 0.25))
        step = max(step if error < allowed[0] / 20 else 0.0, taken * change)
        if leak * taken > allowed[1]:
            status = LEAKING
        elif not error > 2 * allowed[0]:
            remaining, lost = 0.0 if taken == remaining else remaining - taken, lost + taken * leaving
            for index in range(states.shape[1]):
                for at in range(0, span, LANES):
                    put(states[_START], index, at, get(states[_STAGE], index, at))
        if status == FINISHED and remaining > 0 and evaluations >= allowed[2]:
            status = PAUSED
    clock[REMAINING], clock[STEP], clock[LOST], clock[EVALUATIONS] = remaining, step, lost, evaluations
    return status
