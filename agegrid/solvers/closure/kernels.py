"""The closure's kernels. Arrays are [row, level] for a tile of levels, and arithmetic is on whole rows.

A row is a multiset s of sites, and holds rho(s): the chance of the level, and that units picked at random
from their classes are on s. The guide's rows come first, then those of the order asked for.
"""

import math
from typing import NamedTuple

from agegrid.arrays import Floats, Ints
from agegrid.compiled import inner_kernel, leaf_kernel, unsigned, variable
from agegrid.lanes import LANES, at_least, constant, gathered, row, set_row
from agegrid.team import SIZE, meet

FINISHED, PAUSED, LEAKING = range(3)
# Columns of the table of fluxes, and of the table of events, which share fluxes.
RATE, CLASS, OUTCOME, BREEDS = range(4)
FLUX, NEWBORN_KIND, NEWBORNS = range(3)
# Columns of a row's entries. BELOW is the row with one unit fewer there.
SITE, UNITS, BELOW, SITE_CLASS = range(4)
ARRIVALS, OTHER_RATES, ERROR_WEIGHT, EXITS = range(4)
LEAVES, STAYS, IS_BEREAVED = range(3)
# Sums over each tile, and the places in `clock`.
_FASTEST, _ERROR, _LEAK, _LOST = range(4)
REMAINING, STEP, LOST, EVALUATIONS = range(4)
_STABLE_STEP = 1.25  # in units of 1 / the largest total rate


class Rows(NamedTuple):
    start: Ints  # of each order
    first: Ints  # of each row's entries
    entries: Ints
    up: Ints  # [row, site]: the row with one more
    mix: Ints  # [row]: which combination of counts per class it has
    tagged: Ints  # [mix, class]: those counts
    sites: Ints  # sorted by class
    classes: Ints  # where each class's begin
    cell: Ints  # [twin, site], as in `Sites`
    alone: Ints
    with_twin: Ints  # [site, cell]: a singlet's site as a doublet with its twin in that cell, or -1
    newborn_cell: (
        Ints  # [kind, site]: the cell whose newborns of that kind sit there; else -1, or -2 in a closed cohort
    )


@inner_kernel
def _profile(guide: Floats, overall: Floats, site_class: Ints, totals: Floats, phi: Floats) -> None:
    """Each class's distribution over its sites. Where the guide has next to nothing, the overall one."""
    for group in range(len(totals)):
        set_row(totals, group, 1e-300)
    for site in range(len(phi)):
        share = at_least(row(guide, 1 + site), 0.0) + 1e-60 * overall[site]
        set_row(phi, site, share)
        set_row(totals, site_class[site], row(totals, site_class[site]) + share)
    for group in range(len(totals)):
        set_row(totals, group, 1 / row(totals, group))
    for site in range(len(phi)):
        set_row(phi, site, row(phi, site) * row(totals, site_class[site]))


@inner_kernel
def contract(
    rho: Floats, rows: Rows, order: int, sites: Ints, rate: Floats, phi: Floats, spare: Floats, out: Floats
) -> None:
    """out(s) = sum over one class's `sites` x of rate(x) rho(s + x). The last row of `spare` gets rate . phi.

    At the top order rho(s + x) is not stored, and follows from its central moment about phi being zero.
    """
    mean = constant(0.0)
    for site in sites:
        mean = mean + row(rate, site) * row(phi, site)
    set_row(spare, len(spare) - 1, mean)
    for size in range(order + 1):
        for index in range(rows.start[size], rows.start[size + 1]):
            # Horner's rule for the alternating sum over subsets.
            subsets, own = constant(0.0), unsigned(index)
            for entry in rows.entries[rows.first[own] : rows.first[own + unsigned(1)]]:
                subsets = subsets + entry[UNITS] * row(phi, entry[SITE]) * row(spare, entry[BELOW])
            if size == order:
                set_row(out, index, mean * row(rho, index) + subsets)
                continue
            total = constant(0.0)
            for site in sites:
                total = total + row(rate, site) * row(rho, rows.up[own, unsigned(site)])
            set_row(out, index, total)
            set_row(spare, index, total - mean * row(rho, index) - subsets * (1 / (order - size + 1)))


@inner_kernel
def _before_loss(rows: Rows, entry: Ints, cell: int) -> tuple[int, int, float]:
    """For a singlet that has just lost a twin in this cell: the row before, the twin's own site, and a weight."""
    site, own = entry[SITE], rows.cell[0, entry[SITE]]
    before = rows.up[entry[BELOW], rows.with_twin[site, cell]]
    return before, site - own + cell, entry[UNITS] * (1.0 if cell == own else 0.5)


@inner_kernel
def _share_out(
    values: Floats, rows: Rows, index: int, group: int, rate: Floats, by_twin: bool, factors: Floats, out: Floats
) -> None:
    """Add to out[cell] what the units in that cell do: the untagged ones of a class, times factors[0], and
    the row's own, times factors[1]. With `by_twin`, each individual has the rate that it would have alone.
    """
    untagged, tagged = 0.5 * row(factors, 0), 0.5 * row(factors, 1) * row(values, index)
    for twin in range(2):
        for site in rows.sites[rows.classes[group] : rows.classes[group + 1]]:
            cell, own = rows.cell[twin, site], row(rate, rows.alone[twin, site] if by_twin else site)
            set_row(out, cell, row(out, cell) + untagged * own * row(values, rows.up[index, site]))
        for entry in rows.entries[rows.first[index] : rows.first[index + 1]]:
            site = entry[SITE]
            if entry[SITE_CLASS] == group or not by_twin:
                cell, own = rows.cell[twin, site], row(rate, rows.alone[twin, site] if by_twin else site)
                set_row(out, cell, row(out, cell) + entry[UNITS] * tagged * own)


@inner_kernel
def _flux_by_cell(
    rho: Floats,
    rows: Rows,
    order: int,
    group: int,
    outcome: int,
    rate: Floats,
    counts: Floats,
    ways: Floats,
    factors: Floats,
    out: Floats,
) -> None:
    """`_unit_flux` by the parent's cell. Only rows that can gain a newborn need it, and those need no closure."""
    cells = rows.with_twin.shape[1]
    for index in range(rows.start[order]):
        mix, own = rows.mix[index], out[index * cells :]
        for cell in range(cells):
            set_row(own, cell, 0.0)
        set_row(factors, 0, row(ways, mix) * at_least(row(counts, group) - rows.tagged[mix, group], 0.0))
        set_row(factors, 1, row(ways, mix) * (1.0 if outcome == STAYS else 0.0))
        _share_out(rho, rows, index, group, rate, variable(True), factors, own)
        for entry in rows.entries[rows.first[index] : rows.first[index + 1]]:
            for cell in range(cells if outcome == IS_BEREAVED and rows.with_twin[entry[SITE], 0] >= 0 else 0):
                before, twin, weight = _before_loss(rows, entry, cell)
                flow = weight * row(rate, twin) * row(ways, rows.mix[before]) * row(rho, before)
                set_row(own, cell, row(own, cell) + flow)


@inner_kernel
def _unit_flux(
    rho: Floats,
    rows: Rows,
    count: int,
    group: int,
    outcome: int,
    weight: float,
    rate: Floats,
    contracted: Floats,
    counts: Floats,
    ways: Floats,
    slope: Floats,
    flux: Floats,
) -> None:
    """An event that happens to one unit: what each row loses, and what it hands to the next level."""
    for index in range(count):
        mix, own, bereaved = unsigned(rows.mix[index]), constant(0.0), constant(0.0)
        for entry in rows.entries[rows.first[index] : rows.first[index + 1]]:
            if entry[SITE_CLASS] == group:
                own = own + entry[UNITS] * row(rate, entry[SITE])
            elif outcome == IS_BEREAVED and rows.with_twin[entry[SITE], 0] >= 0:
                for cell in range(rows.with_twin.shape[1]):
                    before, twin, weight_of = _before_loss(rows, entry, cell)
                    bereaved = bereaved + weight_of * row(rate, twin) * row(ways, rows.mix[before]) * row(rho, before)
        others = at_least(row(counts, group) - rows.tagged[mix, unsigned(group)], 0.0) * row(contracted, index)
        everyone = others + own * row(rho, index)
        set_row(slope, index, row(slope, index) - weight * everyone)
        set_row(flux, index, row(ways, mix) * (everyone if outcome == STAYS else others) + bereaved)


@inner_kernel
def _pair_rates(
    rho: Floats,
    rows: Rows,
    order: int,
    shapes: Floats,
    phi: Floats,
    counts: Floats,
    work: Floats,
    out: Floats,
    local: Floats,
) -> None:
    """Add the rate of pair births to each row: a sum of terms sign * v(x) v(y), with the sign in v's last row.

    In space `local` gets it by the newborn's cell, which is that of either parent.
    """
    classes, cells = len(counts), rows.with_twin.shape[1]
    for step in range(len(shapes) * classes * classes):
        shape, group, other = shapes[step // classes**2], step // classes % classes, step % classes
        if other == 0:
            contract(
                rho,
                rows,
                order,
                rows.sites[rows.classes[group] : rows.classes[group + 1]],
                shape,
                phi,
                work[0],
                work[1],
            )
        contract(
            work[1],
            rows,
            order,
            rows.sites[rows.classes[other] : rows.classes[other + 1]],
            shape,
            phi,
            work[0],
            work[2],
        )
        for index in range(rows.start[order + 1]):
            tagged, own, squares = rows.tagged[rows.mix[index]], constant(0.0), constant(0.0)
            for entry in rows.entries[rows.first[index] : rows.first[index + 1]]:
                value = row(shape, entry[SITE])
                own, squares = own + entry[UNITS] * value, squares + entry[UNITS] * value * value
            free = at_least(row(counts, group) - tagged[group], 0.0)
            total = (
                0.5
                * free
                * at_least(row(counts, other) - (tagged[other] + (other == group)), 0.0)
                * row(work[2], index)
            )
            if other == 0:
                total = total + free * own * row(work[1], index)
            if other + group == 0:
                total = total + 0.5 * (own * own - squares) * row(rho, index)
            set_row(out, index, row(out, index) + row(shape, len(shape) - 1) * total)
            if cells == 1 or index >= rows.start[order]:
                continue
            # The newborn starts at one parent: first where the other is untagged and of class `group`, then tagged.
            half, factors, by_cell = 0.5 * row(shape, len(shape) - 1), work[0], local[index * cells :]
            others = at_least(row(counts, other) - (tagged[other] + (other == group)), 0.0)
            set_row(factors, 0, half * free * others)
            set_row(factors, 1, half * free * (1.0 if other == 0 else 0.0))
            _share_out(work[1], rows, index, other, shape, variable(False), factors, by_cell)
            if other == 0:
                set_row(factors, 0, half * free * own)
                set_row(factors, 1, half * own * (1.0 if group == 0 else 0.0))
                _share_out(rho, rows, index, group, shape, variable(False), factors, by_cell)
            for entry in rows.entries[rows.first[index] : rows.first[index + 1 if other + group == 0 else index]]:
                itself = 0.5 * entry[UNITS] * half * row(shape, entry[SITE]) * row(shape, entry[SITE]) * row(rho, index)
                for cell in rows.cell[:, entry[SITE]]:
                    set_row(by_cell, cell, row(by_cell, cell) - itself)


@inner_kernel
def _gain(
    flux: Floats,
    shift: int,
    local: int,
    rows: Rows,
    count: int,
    source: Ints,
    weight: float,
    newborn_cell: Ints,
    newborns: int,
    per_way: Floats,
    slope: Floats,
) -> None:
    """What one event brings to a tile. A row's units on the newborns' site may be the newborns themselves."""
    for index in range(count):
        total, entry = gathered(flux, (shift + index) * LANES, source), rows.first[index + 1] - 1
        while newborns and entry >= rows.first[index] and newborn_cell[rows.entries[entry, SITE]] >= -1:
            site, parent, factor = rows.entries[entry, SITE], index, 1.0
            for taken in range(min(newborns, rows.entries[entry, UNITS]) if newborn_cell[site] >= 0 else 0):
                for each in rows.entries[rows.first[parent] : rows.first[parent + 1]]:
                    if each[SITE] == site:
                        parent, factor = each[BELOW], factor * each[UNITS] * (newborns - taken) / (taken + 1)
                place = local + parent * rows.with_twin.shape[1] + newborn_cell[site]
                total = total + factor * gathered(flux, place * LANES, source)
            entry -= 1
        set_row(slope, index, row(slope, index) + weight * row(per_way, rows.mix[index]) * total)


@inner_kernel
def _slopes(
    state: Floats,
    rows: Rows,
    orders: Ints,
    fluxes: Ints,
    weights: Floats,
    rates: Floats,
    shapes: Floats,
    by_level: Floats,
    counts: Floats,
    ways: Floats,
    phi: Floats,
    work: Floats,
    slope: Floats,
    handed: Floats,
    total_rate: Floats,
) -> None:
    """What each row of a tile loses, and what each flux hands on. `total_rate` gets each level's."""
    fastest = row(by_level, ARRIVALS) + row(by_level, OTHER_RATES)
    for system in range(len(orders)):
        order, shift, local, cells = orders[system, 0], orders[system, 1], orders[system, 2], rows.with_twin.shape[1]
        rho, change, count = state[shift:], slope[shift:], rows.start[order + 1]
        for index in range(count):
            set_row(change, index, row(by_level, ARRIVALS) * row(rho, index))
        if len(handed) > len(fluxes):
            arriving = handed[-1, local:]
            for place in range(rows.start[order] * cells if cells > 1 else 0):
                set_row(arriving, place, row(change, place // cells) * (1 / cells))
            _pair_rates(rho, rows, order, shapes, phi, counts, work, change, arriving)
            for place in range(rows.start[order] * cells if cells > 1 else 0):
                set_row(arriving, place, row(arriving, place) * row(ways, rows.mix[place // cells]))
            for index in range(count):
                set_row(handed[-1], shift + index, row(ways, rows.mix[index]) * row(change, index))
                set_row(change, index, 0.0 - row(change, index))
        for flux in range(len(fluxes)):
            rate, group = rates[fluxes[flux, RATE]], fluxes[flux, CLASS]
            contract(
                rho, rows, order, rows.sites[rows.classes[group] : rows.classes[group + 1]], rate, phi, work[0], work[1]
            )
            _unit_flux(
                rho,
                rows,
                count,
                group,
                fluxes[flux, OUTCOME],
                weights[flux],
                rate,
                work[1],
                counts,
                ways,
                change,
                handed[flux, shift:],
            )
            if system == 0:
                fastest = fastest + weights[flux] * row(counts, group) * row(work[0], work.shape[1] - 1)
            if cells > 1 and fluxes[flux, BREEDS]:
                outcome = fluxes[flux, OUTCOME]
                _flux_by_cell(rho, rows, order, group, outcome, rate, counts, ways, work[0], handed[flux, local:])
    set_row(total_rate, 0, fastest)


@inner_kernel
def _stage(states: Floats, first: bool, lead: float, weight: float) -> None:
    """Add a stage's slope to the next state, and make the next stage's input."""
    state, following, trial, slope = states[0], states[1], states[2], states[3]
    for index in range(len(state)):
        set_row(following, index, row(state if first else following, index) + weight * row(slope, index))
        set_row(trial, index, row(state, index) + lead * row(slope, index))


@leaf_kernel
def advance(
    member: int,
    gate: Ints,
    rows: Rows,
    orders: Ints,  # [system]: its order, its first row, and the first of its fluxes by cell
    site_class: Ints,
    overall: Floats,
    fluxes: Ints,  # the one after these is of arrivals, if there are any
    flux_weights: Floats,
    events: Ints,
    event_weights: Floats,
    sources: Ints,  # [tile, event, level]: where in `handed` the level that it comes from is
    rates: Floats,  # [tile, rate, site, level]
    shapes: Floats,
    by_level: Floats,  # [tile, which, level]; after EXITS, each flux's weight of leaks and of all losses
    counts: Floats,
    ways: Floats,  # [tile, 0 or 1, mix, level]: the ordered ways to pick the units, and 1 / that
    tableau: Floats,  # [stage]: the next stage's share of the step, the weight, and the error estimate's weight
    allowed: Floats,  # the error and the leak in one step, and the evaluations in one call
    states: Floats,  # [tile, 0 to 3, row, level]: the state, the next one, a stage's input, and its slope
    handed: Floats,  # [tile, flux, row, level], with a last tile of zeros
    handed_flat: Floats,
    work: Floats,
    phis: Floats,
    totals: Floats,
    sums: Floats,  # [parity, tile, which]
    estimate: Floats,
    clock: Floats,
) -> int:
    """Explicit Runge-Kutta steps, as long as stability and accuracy allow, until the clock runs out."""
    tiles, chance, phi, total_rate = len(rates), orders[-1, 1], phis[member], totals[member]
    remaining, step, lost, evaluations, parity = clock[REMAINING], clock[STEP], 0.0, 0, 0
    status, mine = FINISHED, range(member * tiles // gate[SIZE], (member + 1) * tiles // gate[SIZE])
    while remaining > 0 and status == FINISHED:
        parity, taken = 1 - parity, 0.0
        for stage in range(len(tableau)):
            for tile in mine:
                state, total, levels = states[tile, 2 if stage else 0], sums[parity, tile], by_level[tile]
                _profile(state, overall, site_class, total_rate, phi)
                model = rates[tile], shapes[tile], levels, counts[tile], ways[tile, 0], phi
                _slopes(
                    state,
                    rows,
                    orders,
                    fluxes,
                    flux_weights,
                    *model,
                    work[member],
                    states[tile, 3],
                    handed[tile],
                    total_rate,
                )
                if stage == 0:
                    total[_FASTEST], total[_LEAK], total[_LOST] = 0.0, 0.0, 0.0
                    for lane in range(LANES):
                        total[_FASTEST], estimate[tile, lane] = max(total[_FASTEST], total_rate[0, lane]), 0.0
                for flux in range(handed.shape[1]):
                    leak, leaving = 0.0, 0.0
                    for lane in range(LANES):
                        leak += levels[EXITS + 2 * flux, lane] * abs(handed[tile, flux, chance, lane])
                        leaving += levels[EXITS + 2 * flux + 1, lane] * handed[tile, flux, chance, lane]
                    total[_LEAK] += tableau[stage, 1] * leak
                    total[_LOST] += tableau[stage, 1] * leaving
            meet(gate)
            if stage == 0:
                fastest = 1e-300
                for tile in range(tiles):
                    fastest = max(fastest, sums[parity, tile, _FASTEST])
                step = min(step, _STABLE_STEP / fastest)
                taken = remaining / math.ceil(min(remaining / step, 1e18))
            for tile in mine:
                slope, error = states[tile, 3], 0.0
                for index in range(len(orders) * len(events)):
                    system, event = divmod(index, len(events))
                    shift, newborns = (
                        orders[system, 1],
                        (rows.newborn_cell[events[event, NEWBORN_KIND]], events[event, NEWBORNS]),
                    )
                    count, weight = rows.start[orders[system, 0] + 1], event_weights[event]
                    _gain(
                        handed_flat,
                        shift,
                        orders[system, 2],
                        rows,
                        count,
                        sources[tile, event],
                        weight,
                        *newborns,
                        ways[tile, 1],
                        slope[shift:],
                    )
                for lane in range(LANES):
                    estimate[tile, lane] += taken * tableau[stage, 2] * slope[chance, lane]
                    error += by_level[tile, ERROR_WEIGHT, lane] * abs(estimate[tile, lane])
                sums[parity, tile, _ERROR] = error
                _stage(states[tile], stage == 0, taken * tableau[stage, 0], taken * tableau[stage, 1])
            meet(gate)

        error, leak, leaving, evaluations = 1e-300, 0.0, 0.0, evaluations + len(tableau)
        for total in sums[parity]:
            error, leak, leaving = error + total[_ERROR], leak + total[_LEAK], leaving + total[_LOST]
        change = min(3.0, max(0.2, 0.85 * (allowed[0] / error) ** 0.25))
        step = max(step if error < allowed[0] / 20 else 0.0, taken * change)
        if leak * taken > allowed[1]:
            status = LEAKING
        elif not error > 2 * allowed[0]:
            remaining, lost = 0.0 if taken == remaining else remaining - taken, lost + taken * leaving
            for tile in mine:
                for index in range(states.shape[2]):
                    set_row(states[tile, 0], index, row(states[tile, 1], index))
        if status == FINISHED and remaining > 0 and evaluations >= allowed[2]:
            status = PAUSED
    meet(gate)
    if member == 0:
        clock[REMAINING], clock[STEP], clock[LOST], clock[EVALUATIONS] = remaining, step, lost, evaluations
    return status


@leaf_kernel
def centred_contractions(terms: Floats, rows: Rows, sites: Ints, rate: Floats, phi: Floats, spare: Floats) -> None:
    """Fill terms[tile, q] by contracting terms[tile, q - 1] with the rate less its mean."""
    order = terms.shape[1] - 1
    for tile in range(len(terms)):
        for q in range(order):
            rho, out = terms[tile, q], terms[tile, q + 1]
            contract(rho, rows, order, sites, rate, phi[tile], spare, out)
            for index in range(len(out)):
                set_row(out, index, row(out, index) - row(spare, len(spare) - 1) * row(rho, index))
