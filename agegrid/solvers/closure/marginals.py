"""The closure's unknowns as kernels see them, and the closing rule itself.

Matrices are [row, level]. A row is a multiset s of sites, and holds rho(s): the chance of the level, and that
units picked at random from their classes are on s. Each thread has its own, for a `span` of levels.
"""

from typing import NamedTuple

from agegrid.arrays import Floats, Ints
from agegrid.compiled import inner_kernel, leaf_kernel, unsigned
from agegrid.lanes import LANES, add, at_least, constant, get, put

# Columns of a row's entries. BELOW is the row with one unit fewer there.
SITE, UNITS, BELOW, SITE_CLASS = range(4)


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
    # [kind, site]: the cell whose newborns of that kind sit there; else -1, or -2 in a closed cohort.
    newborn_cell: Ints


@inner_kernel
def profile(guide: Floats, overall: Floats, sites: Ints, span: int, phi: Floats) -> None:
    """One class's distribution over its sites. Where the guide has next to nothing, the overall one."""
    for at in range(0, span, LANES):
        total = constant(1e-300)
        for site in sites:
            share = at_least(get(guide, 1 + site, at), 0.0) + 1e-60 * overall[site]
            put(phi, site, at, share)
            total = total + share
        total = 1 / total
        for site in sites:
            put(phi, site, at, get(phi, site, at) * total)


@inner_kernel
def contract(
    rho: Floats,
    rows: Rows,
    order: int,
    sizes: int,
    sites: Ints,
    rate: Floats,
    phi: Floats,
    span: int,
    spare: Floats,
    out: Floats,
) -> None:
    """out(s) = sum over one class's `sites` x of rate(x) rho(s + x), for rows of the first few `sizes`.

    At the top order rho(s + x) is not stored, and follows from its central moment about phi being zero:
    out(s) = mean rho(s) + sum over x in s of phi(x) spare(s - x). The last row of `spare` gets that mean rate.
    """
    entries, last = rows.entries, len(spare) - 1
    for at in range(0, span, LANES):
        mean = constant(0.0)
        for site in sites:
            mean = mean + get(rate, site, at) * get(phi, site, at)
        put(spare, last, at, mean)
    for size in range(sizes):
        share = 1 / (order - size + 1)
        for index in range(rows.start[size], rows.start[size + 1]):
            for at in range(0, span, LANES):
                # Horner's rule for the alternating sum over subsets.
                subsets = constant(0.0)
                for place in range(rows.first[index], rows.first[index + 1]):
                    entry = entries[unsigned(place)]
                    subsets = subsets + entry[UNITS] * get(phi, entry[SITE], at) * get(spare, entry[BELOW], at)
                closed = get(spare, last, at) * get(rho, index, at) + share * subsets
                if size == order:
                    put(out, index, at, closed)
                    continue
                total = constant(0.0)
                for site in sites:
                    total = total + get(rate, site, at) * get(rho, rows.up[unsigned(index), unsigned(site)], at)
                put(out, index, at, total)
                put(spare, index, at, total - closed)


@leaf_kernel
def centred_contractions(terms: Floats, rows: Rows, sites: Ints, rate: Floats, phi: Floats, spare: Floats) -> None:
    """Fill terms[q] by contracting terms[q - 1] with the rate less its mean."""
    order, width = len(terms) - 1, terms.shape[2]
    for q in range(order):
        rho, out = terms[q], terms[q + 1]
        contract(rho, rows, order, order + 1, sites, rate, phi, width, spare, out)
        for index in range(len(out)):
            for at in range(0, width, LANES):
                add(out, index, at, -1.0 * get(spare, len(spare) - 1, at) * get(rho, index, at))
