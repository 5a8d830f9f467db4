"""The closure's newborns with no single parent: immigrants, and those of pairs."""

from agegrid.arrays import Floats
from agegrid.compiled import inner_kernel, variable
from agegrid.lanes import LANES, add, at_least, constant, get, put
from agegrid.solvers.closure.fluxes import share_out
from agegrid.solvers.closure.marginals import SITE, UNITS, Rows, contract


@inner_kernel
def _pair_rates(
    rho: Floats,
    rows: Rows,
    order: int,
    shape: Floats,
    phi: Floats,
    free: Floats,
    span: int,
    work: Floats,
    out: Floats,
    local: Floats,
) -> None:
    """Add one term of the rate of pair births to each row: sign * v(x) v(y), with the sign in v's last row.

    In space `local` gets it by the newborn's cell, which is that of either parent.
    """
    classes, cells, factors, once, twice = len(free), rows.with_twin.shape[1], work[0], work[1], work[2]
    for step in range(classes * classes):
        group, other = divmod(step, classes)
        for again in range(other > 0, 2):
            of = other if again else group
            sites = rows.sites[rows.classes[of] : rows.classes[of + 1]]
            contract(once if again else rho, rows, order, order + 1, sites, shape, phi, span, factors, work[1 + again])
        for index in range(rows.start[order + 1]):
            mix, entries = rows.mix[index], rows.entries[rows.first[index] : rows.first[index + 1]]
            for at in range(0, span, LANES):
                own, squares, sign = constant(0.0), constant(0.0), get(shape, len(shape) - 1, at)
                for entry in entries:
                    value = get(shape, entry[SITE], at)
                    own, squares = own + entry[UNITS] * value, squares + entry[UNITS] * value * value
                untagged = get(free[group], mix, at)
                partners = at_least(get(free[other], mix, at) - (1.0 if other == group else 0.0), 0.0)
                total = 0.5 * untagged * partners * get(twice, index, at)
                if other == 0:
                    total = total + untagged * own * get(once, index, at)
                if step == 0:
                    total = total + 0.5 * (own * own - squares) * get(rho, index, at)
                add(out, index, at, sign * total)
                if cells == 1 or index >= rows.start[order]:
                    continue
                # The newborn starts at one parent: first where the other is untagged, of class `group`; then tagged.
                half, by_cell = 0.5 * sign, local[index * cells :]
                put(factors, 0, at, half * untagged * partners)
                put(factors, 1, at, half * untagged * (1.0 if other == 0 else 0.0))
                share_out(once, rows, index, other, shape, variable(False), factors, at, by_cell)
                if other == 0:
                    put(factors, 0, at, half * untagged * own)
                    put(factors, 1, at, half * own * (1.0 if group == 0 else 0.0))
                    share_out(rho, rows, index, group, shape, variable(False), factors, at, by_cell)
                for entry in entries[: len(entries) if step == 0 else 0]:
                    value = get(shape, entry[SITE], at)
                    for cell in rows.cell[:, entry[SITE]]:
                        add(by_cell, cell, at, -0.5 * entry[UNITS] * half * value * value * get(rho, index, at))


@inner_kernel
def arrival_flux(
    rho: Floats,
    rows: Rows,
    order: int,
    arrival: Floats,
    shapes: Floats,
    phi: Floats,
    free: Floats,
    ways: Floats,
    span: int,
    work: Floats,
    slope: Floats,
    handed: Floats,
    local: Floats,
) -> None:
    """arrival[0] is each level's rate that ignores age, and whose newborns start anywhere."""
    cells, count = rows.with_twin.shape[1], rows.start[order + 1]
    places = rows.start[order] * cells if cells > 1 else 0
    for index in range(count):
        for at in range(0, span, LANES):
            put(handed, index, at, get(arrival, 0, at) * get(rho, index, at))
    for place in range(places):
        for at in range(0, span, LANES):
            put(local, place, at, get(handed, place // cells, at) * (1 / cells))
    for term in range(len(shapes)):
        _pair_rates(rho, rows, order, shapes[term], phi, free, span, work, handed, local)
    for place in range(places):
        for at in range(0, span, LANES):
            put(local, place, at, get(local, place, at) * get(ways, rows.mix[place // cells], at))
    for index in range(count):
        for at in range(0, span, LANES):
            add(slope, index, at, -1.0 * get(handed, index, at))
            put(handed, index, at, get(handed, index, at) * get(ways, rows.mix[index], at))
