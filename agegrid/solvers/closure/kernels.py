"""The closure's kernels. Arrays are [row, level] for a tile of levels, and every loop runs along the levels.

A row is a multiset s of sites, and holds rho(s): the chance of the level, and that units picked at random
from their classes are on s. The guide's rows come first, then those of the order asked for.
"""

import math
from typing import NamedTuple

import numpy as np

from agegrid.arrays import Floats, Ints
from agegrid.compiled import inner_kernel, leaf_kernel, unsigned
from agegrid.team import SIZE, meet

FINISHED, PAUSED, LEAKING = range(3)
# Columns of the table of fluxes, and of the table of events, which share fluxes.
RATE, CLASS, OUTCOME = range(3)
FLUX, NEWBORN_SITE, NEWBORNS = range(3)
LEAVES, STAYS, IS_BEREAVED = range(3)
# Sums over each tile, and the places in `clock`.
_FASTEST, _ERROR, _LEAK, _LOST = range(4)
REMAINING, STEP, LOST, EVALUATIONS = range(4)
_STABLE_STEP = 1.25  # in units of 1 / the largest total rate


class Rows(NamedTuple):
    start: Ints  # of each order
    first: Ints  # of each row's entries
    entries: Ints  # site, units, the row with one fewer, the row with one a doublet instead (or -1)
    up: Ints  # [row, site]: the row with one more
    mix: Ints  # [row]: which combination of counts per class it has
    tagged: Ints  # [mix, class]: those counts


@inner_kernel
def profile(guide: Floats, overall: Floats, site_class: Ints, totals: Floats, phi: Floats) -> None:
    """Each class's distribution over its sites. Where the guide has next to nothing, the overall one."""
    width = phi.shape[1]
    for group in range(len(totals)):
        for level in range(width):
            totals[group, level] = 0.0
    for site in range(len(phi)):
        for level in range(width):
            phi[site, level] = max(guide[1 + site, level], 0.0) + 1e-60 * overall[site]
            totals[site_class[site], level] += phi[site, level]
    for site in range(len(phi)):
        for level in range(width):
            phi[site, level] /= totals[site_class[site], level]


@inner_kernel
def contract(
    rho: Floats,
    rows: Rows,
    order: int,
    site_class: Ints,
    group: int,
    rate: Floats,
    phi: Floats,
    mean: Floats,
    spare: Floats,
    out: Floats,
) -> None:
    """out(s) = sum over one class's sites x of rate(x) rho(s + x), and mean = rate . phi.

    At the top order rho(s + x) is not stored, and follows from its central moment about phi being zero.
    """
    width, top = len(mean), rows.start[order]
    for level in range(width):
        mean[level] = 0.0
    for row in range(top):
        for level in range(width):
            out[row, level] = 0.0
    for site in range(len(site_class)):
        if site_class[site] == group:
            for level in range(width):
                mean[level] += rate[site, level] * phi[site, level]
            for row in range(top):
                above = unsigned(rows.up[row, site])
                for level in range(width):
                    out[row, level] += rate[site, level] * rho[above, level]
    # Horner's rule for the alternating sum over subsets.
    for size in range(order + 1):
        target, factor = (spare, -1 / (order - size + 1)) if size < order else (out, 1.0)
        for row in range(rows.start[size], rows.start[size + 1]):
            if size < order:
                for level in range(width):
                    spare[row, level] = out[row, level] - mean[level] * rho[row, level]
            else:
                for level in range(width):
                    out[row, level] = mean[level] * rho[row, level]
            for entry in range(rows.first[row], rows.first[row + 1]):
                site, below = unsigned(rows.entries[entry, 0]), unsigned(rows.entries[entry, 2])
                weight = factor * rows.entries[entry, 1]
                for level in range(width):
                    target[row, level] += weight * phi[site, level] * spare[below, level]


@inner_kernel
def _tagged_sum(rows: Rows, row: int, site_class: Ints, group: int, rate: Floats, out: Floats) -> None:
    """The rate summed over a row's own units of one class, or of all if that is -1."""
    for level in range(len(out)):
        out[level] = 0.0
    for entry in range(rows.first[row], rows.first[row + 1]):
        site, units = unsigned(rows.entries[entry, 0]), float(rows.entries[entry, 1])
        if group < 0 or site_class[site] == group:
            for level in range(len(out)):
                out[level] += units * rate[site, level]


@inner_kernel
def _unit_flux(
    rho: Floats,
    rows: Rows,
    count: int,
    site_class: Ints,
    group: int,
    outcome: int,
    weight: float,
    rate: Floats,
    contracted: Floats,
    counts: Floats,
    ways: Floats,
    own: Floats,
    slope: Floats,
    flux: Floats,
) -> None:
    """An event that happens to one unit: what each row loses, and what it hands to the next level."""
    width, stays = len(own), 1.0 * (outcome == STAYS)
    for row in range(count):
        mix = unsigned(rows.mix[row])
        tagged = float(rows.tagged[mix, group])
        _tagged_sum(rows, row, site_class, group, rate, own)
        for level in range(width):
            others = max(counts[group, level] - tagged, 0.0) * contracted[row, level]
            theirs = own[level] * rho[row, level]
            slope[row, level] -= weight * (others + theirs)
            flux[row, level] = ways[mix, level] * (others + stays * theirs)
        for entry in range(rows.first[row], rows.first[row + 1] if outcome == IS_BEREAVED else 0):
            site, before = rows.entries[entry, 0] + 1, rows.entries[entry, 3]
            for level in range(width if before >= 0 else 0):
                flux[row, level] += (
                    rows.entries[entry, 1]
                    * rate[site, level]
                    * ways[rows.mix[before], level]
                    * rho[before, level]
                )


@inner_kernel
def _pair_rates(
    rho: Floats,
    rows: Rows,
    order: int,
    site_class: Ints,
    shapes: Floats,
    phi: Floats,
    counts: Floats,
    work: Floats,
    lines: Floats,
    out: Floats,
) -> None:
    """Add the rate of pair births to each row. It is a sum of terms sign * v(x) v(y), with sign in v's last row."""
    width, classes, own = rho.shape[1], len(counts), lines[1]
    for term in range(len(shapes)):
        shape, sign = shapes[term], shapes[term, -1]
        for group in range(classes):
            contract(rho, rows, order, site_class, group, shape, phi, lines[0], work[0], work[1])
            for other in range(classes):
                contract(work[1], rows, order, site_class, other, shape, phi, lines[0], work[0], work[2])
                for row in range(rows.start[order + 1]):
                    tagged = rows.tagged[rows.mix[row]]
                    _tagged_sum(rows, row, site_class, np.int64(-1), shape, own)
                    for level in range(width):
                        free = max(counts[group, level] - tagged[group], 0.0)
                        total = (
                            free
                            * max(counts[other, level] - tagged[other] - (other == group), 0.0)
                            / 2
                            * work[2, row, level]
                        )
                        if other == 0:
                            total += free * own[level] * work[1, row, level]
                        if other + group == 0:
                            among = own[level] ** 2
                            for entry in range(rows.first[row], rows.first[row + 1]):
                                among -= rows.entries[entry, 1] * shape[rows.entries[entry, 0], level] ** 2
                            total += among / 2 * rho[row, level]
                        out[row, level] += sign[level] * total


@inner_kernel
def _gain(
    flux: Floats,
    shift: int,
    rows: Rows,
    count: int,
    source: Ints,
    weight: float,
    newborn: int,
    newborns: int,
    per_way: Floats,
    slope: Floats,
) -> None:
    """What one event brings to a tile. A row's units on the newborns' site may be the newborns themselves."""
    for row in range(count):
        mix, parent, factor, left = unsigned(rows.mix[row]), row, weight, newborns
        while parent >= 0:
            origin = unsigned((shift + parent) * len(source))
            for level in range(len(source)):
                slope[row, level] += factor * per_way[mix, level] * flux[origin + source[level]]
            entries, parent = (rows.first[parent], rows.first[parent + 1] if left else 0), -1
            for entry in range(*entries):
                if rows.entries[entry, 0] == newborn:
                    factor *= rows.entries[entry, 1] * left / (newborns - left + 1)
                    parent, left = rows.entries[entry, 2], left - 1


@inner_kernel
def _combine(out: Floats, base: Floats, factor: float, slope: Floats) -> None:
    for index in range(len(out)):
        out[index] = base[index] + factor * slope[index]


@inner_kernel
def _accumulate(out: Floats, factor: float, slope: Floats) -> None:
    for index in range(len(out)):
        out[index] += factor * slope[index]


@leaf_kernel
def advance(
    member: int,
    gate: Ints,
    rows: Rows,
    orders: Ints,  # [system]: its order and its first row
    site_class: Ints,
    overall: Floats,
    fluxes: Ints,  # the one after these is of arrivals, if there are any
    flux_weights: Floats,
    events: Ints,
    event_weights: Floats,
    sources: Ints,  # [tile, event, level]: where in a flux's array the level that it comes from is
    rates: Floats,  # [tile, rate, site, level]
    shapes: Floats,
    by_level: Floats,  # [tile, which, level]: arrivals, other fast rates, the error's weight; leaks and losses by flux
    counts: Floats,
    ways: Floats,  # [tile, 0 or 1, mix, level]: the ordered ways to pick the units, and 1 / that
    tableau: Floats,  # [stage]: the next stage's share of the step, the weight, and the error estimate's weight
    allowed: Floats,  # the error and the leak in one step, and the evaluations in one call
    states: Floats,  # [0 to 3, tile, row, level]: the state, the next one, a stage's input, and its slope
    flat: Floats,  # the same, with the last two axes as one
    handed: Floats,  # [flux, tile, row, level], with a last tile of zeros
    handed_flat: Floats,
    work: Floats,
    lines: Floats,
    phis: Floats,
    sums: Floats,  # [parity, tile, which]
    estimate: Floats,
    clock: Floats,
) -> int:
    """Explicit Runge-Kutta steps, as long as stability and accuracy allow, until the clock runs out."""
    tiles, width, arrivals = len(rates), rates.shape[3], len(fluxes)
    remaining, step, lost, evaluations, parity = clock[REMAINING], clock[STEP], 0.0, 0, 0
    phi, mean, own, totals, scratch = (
        phis[member],
        lines[member, 0],
        lines[member, 1],
        lines[member, 2:],
        work[member],
    )
    status, mine = FINISHED, range(member * tiles // gate[SIZE], (member + 1) * tiles // gate[SIZE])
    while remaining > 0 and status == FINISHED:
        parity, taken = 1 - parity, 0.0
        for stage in range(len(tableau)):
            for tile in mine:
                state, slope, total = states[2 if stage else 0, tile], states[3, tile], sums[parity, tile]
                profile(state, overall, site_class, totals, phi)
                for level in range(width):
                    totals[0, level] = by_level[tile, 0, level] + by_level[tile, 1, level]
                for system in range(len(orders)):
                    order, shift = orders[system, 0], orders[system, 1]
                    rho, change, count = state[shift:], slope[shift:], rows.start[order + 1]
                    for row in range(count):
                        for level in range(width):
                            change[row, level] = by_level[tile, 0, level] * rho[row, level]
                    _pair_rates(
                        rho,
                        rows,
                        order,
                        site_class,
                        shapes[tile],
                        phi,
                        counts[tile],
                        scratch,
                        lines[member],
                        change,
                    )
                    for row in range(count):
                        for level in range(width if len(handed) > arrivals else 0):
                            handed[arrivals, tile, shift + row, level] = (
                                ways[tile, 0, rows.mix[row], level] * change[row, level]
                            )
                        for level in range(width):
                            change[row, level] = -change[row, level]
                    for flux in range(arrivals):
                        rate, group, weight = (
                            rates[tile, fluxes[flux, RATE]],
                            fluxes[flux, CLASS],
                            flux_weights[flux],
                        )
                        contract(rho, rows, order, site_class, group, rate, phi, mean, scratch[0], scratch[1])
                        out = handed[flux, tile, shift:]
                        _unit_flux(
                            rho,
                            rows,
                            count,
                            site_class,
                            group,
                            fluxes[flux, OUTCOME],
                            weight,
                            rate,
                            scratch[1],
                            counts[tile],
                            ways[tile, 0],
                            own,
                            change,
                            out,
                        )
                        for level in range(width if system == 0 else 0):
                            totals[0, level] += weight * counts[tile, group, level] * mean[level]
                if stage == 0:
                    total[_FASTEST], total[_LEAK], total[_LOST] = 0.0, 0.0, 0.0
                    for level in range(width):
                        total[_FASTEST], estimate[tile, level] = max(total[_FASTEST], totals[0, level]), 0.0
                for flux in range(len(handed)):
                    for level in range(width):
                        leaving = tableau[stage, 1] * handed[flux, tile, orders[-1, 1], level]
                        total[_LEAK] += by_level[tile, 3 + 2 * flux, level] * abs(leaving)
                        total[_LOST] += by_level[tile, 4 + 2 * flux, level] * leaving
            meet(gate)
            if stage == 0:
                fastest = 1e-300
                for tile in range(tiles):
                    fastest = max(fastest, sums[parity, tile, _FASTEST])
                step = min(step, _STABLE_STEP / fastest)
                taken = remaining / math.ceil(min(remaining / step, 1e18))
            for tile in mine:
                for system in range(len(orders)):
                    shift, count = orders[system, 1], rows.start[orders[system, 0] + 1]
                    for event in range(len(events)):
                        flux, newborns = (
                            handed_flat[events[event, FLUX]],
                            (events[event, NEWBORN_SITE], events[event, NEWBORNS]),
                        )
                        _gain(
                            flux,
                            shift,
                            rows,
                            count,
                            sources[tile, event],
                            event_weights[event],
                            *newborns,
                            ways[tile, 1],
                            states[3, tile, shift:],
                        )
                error = 0.0
                for level in range(width):
                    estimate[tile, level] += taken * tableau[stage, 2] * states[3, tile, orders[-1, 1], level]
                    error += by_level[tile, 2, level] * abs(estimate[tile, level])
                sums[parity, tile, _ERROR] = error
                if stage == 0:
                    _combine(flat[1, tile], flat[0, tile], taken * tableau[0, 1], flat[3, tile])
                else:
                    _accumulate(flat[1, tile], taken * tableau[stage, 1], flat[3, tile])
                if stage + 1 < len(tableau):
                    _combine(flat[2, tile], flat[0, tile], taken * tableau[stage, 0], flat[3, tile])
            meet(gate)

        error, leak, leaving, evaluations = 1e-300, 0.0, 0.0, evaluations + len(tableau)
        for tile in range(tiles):
            error, leak, leaving = (
                error + sums[parity, tile, _ERROR],
                leak + sums[parity, tile, _LEAK],
                leaving + sums[parity, tile, _LOST],
            )
        step = max(
            step if error < allowed[0] / 20 else 0.0,
            taken * min(3.0, max(0.2, 0.85 * (allowed[0] / error) ** 0.25)),
        )
        if leak * taken > allowed[1]:
            status = LEAKING
        elif not error > 2 * allowed[0]:
            remaining, lost = 0.0 if taken == remaining else remaining - taken, lost + taken * leaving
            for tile in mine:
                _combine(flat[0, tile], flat[1, tile], 0.0, flat[1, tile])
        if status == FINISHED and remaining > 0 and evaluations >= allowed[2]:
            status = PAUSED
    meet(gate)
    if member == 0:
        clock[REMAINING], clock[STEP], clock[LOST], clock[EVALUATIONS] = remaining, step, lost, evaluations
    return status


@leaf_kernel
def centred_contraction(
    rho: Floats,
    rows: Rows,
    order: int,
    site_class: Ints,
    group: int,
    rate: Floats,
    phi: Floats,
    mean: Floats,
    spare: Floats,
    out: Floats,
) -> None:
    """`contract` with the rate less its mean."""
    contract(rho, rows, order, site_class, group, rate, phi, mean, spare, out)
    for row in range(len(out)):
        for level in range(len(mean)):
            out[row, level] -= mean[level] * rho[row, level]
