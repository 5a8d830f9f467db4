"""Survival in a patch, for independent lives whose rates ignore age.

The chance w(x, t) that the line of one individual at x is still alive obeys the backward equation

    ∂w/∂t = D ∇²w + v·∇w − μ w + β [1 − G(1 − w) − w],   w = 0 on a lethal edge,

where G generates the number that a birth leaves in the parent's place. For budding the last term is β w (1 − w).
"""

import math

import numpy as np
from numpy.polynomial import Polynomial
from numpy.typing import ArrayLike
from scipy import integrate, optimize

from agegrid.arrays import Floats
from agegrid.case.case import Case
from agegrid.errors import Refusal
from agegrid.exact.elements import Elements
from agegrid.exact.form import ClosedForm, Fields, compared
from agegrid.exact.traits import constant, depends, independent, reaches_max_age, values

_MOST_CALLS = 20_000


def critical_patch_size(growth_rate: float, diffusion: float, drift: float = 0.0) -> float:
    """The length between lethal ends above which the mean grows: π √(D / (r − v²/4D)), or infinity.

    r is the growth rate without space. The rates may depend on age.
    """
    surplus = growth_rate - drift**2 / (4 * diffusion)
    return math.pi * math.sqrt(diffusion / surplus) if surplus > 0 else math.inf


def patch_extinction(x: ArrayLike, length: float, birth: float, death: float, diffusion: float) -> Floats:
    """The chance that a budding line from x in [0, length] ever dies out, between lethal ends and with no drift.

    It is 1 − w, where D w'' + (β − μ) w − β w² = 0. That is integrated from the middle, where w' = 0.
    """
    growth = birth - death
    away = abs(np.asarray(x, dtype=float) - length / 2)
    if length <= critical_patch_size(growth, diffusion):
        return np.ones(away.shape)
    scale = math.sqrt(growth / diffusion)

    # w = (1 − u) (β − μ)/β. In a long patch u is tiny in the middle, so it is sought by its logarithm.
    def shoot(middle: float, reach: float) -> tuple[float, Floats]:
        path = integrate.solve_ivp(
            lambda _, u: (u[1], u[0] * max(0, 1 - u[0])),
            (0, reach),
            (math.exp(middle), 0),
            "DOP853",
            dense_output=True,
            rtol=1e-12,
            atol=1e-14 * math.exp(middle),
        )
        return path.y[0, -1] - 1, path.sol(np.maximum(scale * away.ravel() + reach - scale * length / 2, 0))[0]

    reach = min(scale * length / 2, 40)  # further than this from an end, the end does not matter
    middle = optimize.brentq(lambda guess: shoot(guess, reach)[0], -reach - 5, -1e-9, xtol=1e-13)
    return np.asarray(1 - growth / birth * (1 - shoot(middle, reach)[1].clip(0, 1))).reshape(away.shape)


def _extinction(case: Case, diffusion: float, elements: Elements) -> Fields:
    population, founders = case.population, case.population.founders
    birth, death = elements.sample(population.birth), elements.sample(population.death)
    left = Polynomial([*[0.0] * (not population.fission), *population.offspring])
    gain = 1 - left(Polynomial([1, -1])) - Polynomial([0, 1])
    slope, linear = gain.deriv(), (diffusion * elements.spreading + elements.carrying - elements.times(death)).T
    calls = iter(range(_MOST_CALLS))

    # The last unknown is the expected number of immigrants whose lines are alive.
    arrivals = values(population.immigration) * elements.one / elements.weights.sum()

    def change(_: float, state: Floats) -> Floats:
        if next(calls, None) is None:
            raise Refusal("this form would take too long on this case.")
        w = state[:-1]
        return np.append(linear @ w + elements.project(birth * gain(elements.basis @ w)), arrivals @ w)

    def jacobian(_: float, state: Floats) -> Floats:
        inner = linear + elements.times(birth * slope(elements.basis @ state[:-1]))
        return np.pad(np.vstack((inner, arrivals)), ((0, 0), (0, 1)))

    start = np.append(elements.one, 0)
    path = integrate.solve_ivp(change, (0, case.end), start, "LSODA", case.times, jac=jacobian, rtol=1e-10, atol=1e-12)
    if not path.success:
        raise Refusal("the backward equation could not be integrated.")
    alive = np.append(1.0, elements.start @ path.y[:-1, 1:]).clip(0, 1)
    singles = np.exp(-founders.count * alive) if founders.poisson else (1 - alive) ** founders.count
    return {"extinction": singles * (1 - alive) ** (2 * len(founders.twins)) * np.exp(-path.y[-1])}


def patch_form(case: Case) -> ClosedForm | None:
    population, habitat = case.population, case.population.habitat
    if not (habitat and population.position_effect and independent(case)) or reaches_max_age(case):
        return None
    if any(depends(rate, "a", "t") for rate in population.rates) or not (
        diffusion := constant(case, habitat.diffusion)
    ):
        return None
    pieces = 8 if len(habitat.axes) == 1 else 1
    rough, fine = (_extinction(case, diffusion, Elements(case, degree, pieces)) for degree in (12, 16))
    form = compared("backward equation", rough, fine)
    # Both degrees share the error of the steps in time.
    return ClosedForm(
        form.name, form.fields, {"extinction": form.errors["extinction"] + 1e-8 * population.founders.mean_size}
    )
