"""The mean of a population of independent lives, from the renewal equation (MVFSOL, PHIEQN).

    B(t) = I(t) + ∫₀ᵗ B(t − a) β(a) U(0, a) da + ∫ g(a) β(a + t) U(a, a + t) da

B counts newborns, so β includes the mean litter. It is collocated at Gauss nodes, on panels that end at its
jumps and kinks and are halved until a polynomial fits.
"""

import numpy as np
from numpy.polynomial import legendre

from agegrid.arrays import Floats, distinct
from agegrid.case.case import Case
from agegrid.errors import Refusal
from agegrid.exact.form import ClosedForm, Fields, by_quadrature
from agegrid.exact.lives import Lives
from agegrid.exact.quadrature import cell_of, gauss, locate, piecewise, to_legendre, totals

_MOST_STOPS = 250
_MOST_PANELS = 3000
_NO_CUTS = np.empty(0)


def _stops(case: Case) -> Floats:
    """The times at which B may jump or bend, and enough others that no brief feature is stepped over."""
    end, survey, founders = case.end, case.survey, case.population.founders
    breaks = np.append(survey.ages.breaks, case.population.max_age)
    starts = np.append(founders.exact_ages, 0.0)
    if spread := founders.spread:
        starts = np.concatenate((starts, spread.breaks, [spread.low, spread.high]))

    def within(times: Floats, gap: float = 1e-11) -> Floats:
        return distinct(times[(times > gap * end) & (times < (1 - gap) * end)], gap * end)

    corners = np.subtract.outer(survey.times.breaks, np.append(breaks, 0.0))
    stops = within(np.append(np.subtract.outer(breaks, starts), corners))
    # Each generation repeats the last one's breaks, one derivative smoother.
    for _ in range(8):
        if len(later := within(np.add.outer(stops, np.append(breaks, 0.0)).ravel())) <= _MOST_STOPS:
            stops = later
    features = within(np.append(np.subtract.outer(survey.ages.knots, starts), survey.times.knots), 1e-3)
    known = np.append(stops, end)
    return np.sort(np.append(known, features[abs(features[:, None] - known).min(axis=1) > 1e-3 * end]))


class _Flux:
    """B(t), as a Legendre series on each panel."""

    def __init__(self, lives: Lives) -> None:
        self.lives, order, end = lives, lives.order, lives.case.end
        self.edges, self.series = np.zeros(1), np.zeros((order, 0))
        tolerance, width = 10.0 ** (-1 - 0.75 * order), end / 4
        so_far = lives.population.founders.mean_size
        for stop in _stops(lives.case):
            while (low := self.edges[-1]) < stop:
                high = stop if low + 1.2 * width >= stop else low + width
                series = self._collocate(low, high)
                born, misfit = (high - low) * abs(series[0]), (high - low) * abs(series[-2:]).sum()
                if (
                    misfit > tolerance * (so_far + min(born, 1e3 * so_far + 1))
                    and high - low > 1e-13 * high + 1e-30 * end
                ):
                    width = (high - low) / (8 if low == 0 else 2)
                    continue
                self.edges, self.series = np.append(self.edges, high), np.column_stack((self.series, series))
                so_far += born
                width = max(width, (high - low) * (2 if misfit < 0.05 * tolerance * so_far else 1))
                if len(self.edges) > _MOST_PANELS or not so_far < 1e250:
                    raise Refusal("the birth flux changes too much for this form. Shorten the run.")

    def __call__(self, times: Floats) -> Floats:
        return piecewise(self.edges, self.series, times)

    def _forcing(self, times: Floats) -> Floats:
        lives = self.lives
        row, group, age, mass = lives.founders(times, _NO_CUTS)
        children = lives.counts[group] * mass * lives.fertility(age, times[row])
        return lives.immigration(times) + totals(row, children, len(times))

    def _collocate(self, low: float, high: float) -> Floats:
        lives, order = self.lives, self.lives.order
        times = low + (high - low) * gauss(order)[0]
        row, age, born, mass = lives.newborns(times, self.edges, _NO_CUTS)
        kernel = mass * lives.fertility(age, times[row])
        known, past = self._forcing(times), (born < low) & (low > 0)
        if past.any():
            known += totals(row[past], kernel[past] * self(born[past]), order)
        basis = legendre.legvander(locate(np.array([low, high]), born[~past])[1], order - 1)
        feedback = ((row[~past] == np.arange(order)[:, None]) * kernel[~past]) @ basis @ to_legendre(order)
        return np.asarray(to_legendre(order) @ np.linalg.solve(np.eye(order) - feedback, known))

    def at(self, time: float) -> float:
        """B from the equation's right-hand side, which is more accurate than the series."""
        times = np.array([time])
        row, age, born, mass = self.lives.newborns(times, self.edges, _NO_CUTS)
        return float(self._forcing(times)[0] + mass * self.lives.fertility(age, times[row]) @ self(born))


def _fields(lives: Lives) -> Fields:
    case, population, flux = lives.case, lives.population, _Flux(lives)
    widths = np.diff(case.age_edges)
    counts = lives.newborn_cells(flux, flux.edges) + np.tensordot(lives.counts, lives.founder_cells(), 1)
    fields = {"mean": counts.sum(axis=1), "density": counts / widths}
    # B may jump at an output time. Orders read it from different sides, so its error then covers both.
    nudge = 1 + (-1) ** lives.order * 1e-13
    fields["birth_flux"] = np.array([flux.at(time * nudge) for time in case.times])
    first = population.birth(a=population.founders.exact_ages, t=0, n=1, singlets=1, doublets=0)
    if not np.isfinite(first).all():
        fields["birth_flux"][0] = np.inf
    if population.has_twins:
        pairs = lives.newborn_cells(lambda born: (flux(born) - lives.immigration(born)) / 2, flux.edges, 2)
        for age in population.founders.twins:
            cells = cell_of(age + case.times, case.age_edges, True)
            pairs[np.arange(len(cells)), cells] += lives.survival(age, 0, case.times) ** 2
        fields |= {"doublet_density": pairs / widths, "singlet_density": (counts - 2 * pairs) / widths}
    return fields


def volterra(case: Case) -> ClosedForm:
    """X(a, t) = B(t − a) U(0, a) for a < t, and g(a − t) U(a − t, a) otherwise.

    Gives `birth_flux`, `mean` and `density`, and in binary fission the singlets (XXSOL) and pairs (YYSOL).
    Rates may depend on age and time. Raises `Refusal` if individuals interact, or if it would take too long.
    """
    return by_quadrature("Volterra", lambda order: _fields(Lives(case, order)))
