"""What the events of single units take from each row of the closure, and hand on to other levels."""

from agegrid.arrays import Floats, Ints
from agegrid.compiled import inner_kernel, unsigned, variable
from agegrid.lanes import LANES, add, constant, get, put
from agegrid.solvers.closure.marginals import BELOW, SITE, SITE_CLASS, UNITS, Rows

# Columns of the table of fluxes. A flux is EVEN if all of its class have one rate, which leaves nothing to close.
RATE, CLASS, OUTCOME, BREEDS, EVEN = range(5)
LEAVES, STAYS, IS_BEREAVED = range(3)


@inner_kernel
def unit_flux(
    rho: Floats,
    rows: Rows,
    order: int,
    flux: Ints,
    weight: float,
    rate: Floats,
    phi: Floats,
    spare: Floats,
    contracted: Floats,
    free: Floats,
    ways: Floats,
    span: int,
    slope: Floats,
    handed: Floats,
) -> None:
    """`free` is [mix, level]: the class's units that a row leaves untagged. The top order is closed here."""
    group, stays, even, mean = flux[CLASS], flux[OUTCOME] == STAYS, flux[EVEN], len(spare) - 1
    entries, anyone = rows.entries, rows.sites[rows.classes[group]]
    for index in range(rows.start[order + 1]):
        mix, top, first, last = rows.mix[index], index >= rows.start[order], rows.first[index], rows.first[index + 1]
        tagged = 1.0 * rows.tagged[mix, group]
        for at in range(0, span, LANES):
            if even:
                others = get(rate, anyone, at) * get(rho, index, at)
                own = tagged * others
            else:
                own = constant(0.0)
                others = get(spare, mean, at) * get(rho, index, at) if top else get(contracted, index, at)
                for place in range(first, last):
                    entry = entries[unsigned(place)]
                    if entry[SITE_CLASS] == group:
                        own = own + entry[UNITS] * get(rate, entry[SITE], at)
                    if top:
                        others = others + entry[UNITS] * get(phi, entry[SITE], at) * get(spare, entry[BELOW], at)
                own = own * get(rho, index, at)
            others = others * get(free, mix, at)
            add(slope, index, at, -weight * (others + own))
            put(handed, index, at, get(ways, mix, at) * (others + own if stays else others))


@inner_kernel
def bereavements(
    rho: Floats, rows: Rows, count: int, rate: Floats, ways: Floats, by_cell: bool, span: int, handed: Floats
) -> None:
    """Add what reaches the first rows when one of their singlets has just lost its twin, in some cell."""
    cells = rows.with_twin.shape[1]
    for index in range(count):
        for entry in rows.entries[rows.first[index] : rows.first[index + 1]]:
            site, own = entry[SITE], rows.cell[0, entry[SITE]]
            for cell in range(cells if rows.with_twin[site, 0] >= 0 else 0):
                before, twin = rows.up[entry[BELOW], rows.with_twin[site, cell]], site - own + cell
                weight, mix = entry[UNITS] * (1.0 if cell == own else 0.5), rows.mix[before]
                target = index * cells + cell if by_cell else index
                for at in range(0, span, LANES):
                    add(handed, target, at, weight * get(rate, twin, at) * get(ways, mix, at) * get(rho, before, at))


@inner_kernel
def share_out(
    values: Floats,
    rows: Rows,
    index: int,
    group: int,
    rate: Floats,
    by_twin: bool,
    factors: Floats,
    at: int,
    out: Floats,
) -> None:
    """Add to out[cell] what the units in that cell do: the untagged ones of a class, times factors[0], and
    the row's own, times factors[1]. With `by_twin`, each individual has the rate that it would have alone.
    """
    untagged, tagged = 0.5 * get(factors, 0, at), 0.5 * get(factors, 1, at) * get(values, index, at)
    for twin in range(2):
        for site in rows.sites[rows.classes[group] : rows.classes[group + 1]]:
            own = get(rate, rows.alone[twin, site] if by_twin else site, at)
            add(out, rows.cell[twin, site], at, untagged * own * get(values, rows.up[index, site], at))
        for entry in rows.entries[rows.first[index] : rows.first[index + 1]]:
            site = entry[SITE]
            if entry[SITE_CLASS] == group or not by_twin:
                own = get(rate, rows.alone[twin, site] if by_twin else site, at)
                add(out, rows.cell[twin, site], at, entry[UNITS] * tagged * own)


@inner_kernel
def flux_by_cell(
    rho: Floats,
    rows: Rows,
    order: int,
    flux: Ints,
    rate: Floats,
    free: Floats,
    ways: Floats,
    span: int,
    factors: Floats,
    handed: Floats,
) -> None:
    """`unit_flux` by the parent's cell. Only rows that can gain a newborn need it, and those need no closure."""
    cells = rows.with_twin.shape[1]
    for index in range(rows.start[order]):
        mix, own = rows.mix[index], handed[index * cells :]
        for at in range(0, span, LANES):
            for cell in range(cells):
                put(own, cell, at, 0.0)
            put(factors, 0, at, get(ways, mix, at) * get(free, mix, at))
            put(factors, 1, at, get(ways, mix, at) * (1.0 if flux[OUTCOME] == STAYS else 0.0))
            share_out(rho, rows, index, flux[CLASS], rate, variable(True), factors, at, own)
