"""Each test sets the right form, and the printed one, against independent truth. See docs/misprints.md."""

import math
from collections import defaultdict
from itertools import combinations_with_replacement, permutations, product

import numpy as np
import pytest
from pytest import approx
from scipy import integrate, linalg, special, stats

from agegrid import exact
from agegrid.case.case import Case


def quad(function, low, high, **options):
    return integrate.quad(function, low, high, epsabs=1e-12, epsrel=1e-12, **options)[0]


def typeset_poles(t, shape, outer_weight=1.0):
    """The sums in PHIFORMULA and MFORMULA1, term by term."""
    n, c = np.arange(-(shape // 2), shape // 2 + 1), 2 ** (1 / shape)
    angle = 2 * np.pi * n / shape
    size = np.where(2 * abs(n) == shape, outer_weight, 1) * np.exp((c * np.cos(angle) - 1) * shape * t)
    phase = c * shape * t * np.sin(angle)
    mean = c / (2 * shape) * (c * np.cos(phase) - np.cos(phase + angle)) / (c**2 - 2 * c * np.cos(angle) + 1)
    return np.array([size @ np.cos(phase + angle) * c / 2, size @ mean])


def series(t, shape):
    return np.array([exact.division_rate_series(t, shape), exact.division_mean_series(t, shape)])


def test_signs_of_the_cut_integrals():
    t, shape = 0.25, 2.5

    def cut(r):
        u = r**shape
        return (
            np.exp(-shape * t * (r + 1))
            * u
            * np.sin(np.pi * shape)
            / (u * u - 4 * u * np.cos(np.pi * shape) + 4)
            / np.pi
        )

    cuts = np.array([shape * quad(cut, 0, np.inf), -quad(lambda r: cut(r) / (r + 1), 0, np.inf)])
    assert typeset_poles(t, shape) + cuts == approx(series(t, shape), rel=1e-10)
    assert series(t, shape) == approx([0.5145324, 1.0609613], abs=1e-7)
    assert typeset_poles(t, shape) - cuts == approx([0.379, 1.084], abs=1e-3)


def test_even_shapes_share_a_pole():
    assert typeset_poles(0.25, 2, outer_weight=0.5) == approx(series(0.25, 2), rel=1e-12)
    assert series(0.25, 2) == approx([0.6583536, 1.0937644], abs=1e-7)
    assert (abs(typeset_poles(0.25, 2) - series(0.25, 2)) > 0.04).all()


def test_pair_of_residues():
    shape, t = 5, 0.7
    c, angle = 2 ** (1 / shape), 2 * np.pi / shape
    circle = 0.1 * np.exp(2j * np.pi * np.arange(64) / 64)
    s = c * np.exp(1j * angle) + circle
    truth = 2 * np.mean(circle * np.exp(s * t) / (s**shape - 2)).real
    assert c / shape * np.exp(c * t * np.cos(angle)) * np.cos(c * t * np.sin(angle) + angle) == approx(truth)
    assert c / shape * np.exp(c * np.cos(angle * t)) * np.cos(c * np.sin(angle) + angle) != approx(truth, rel=0.1)


def test_volterra_kernels_include_the_birth_rate():
    birth, death, t = 2.0, 0.5, 1.0

    def flux(s):
        return birth * exact.birth_death_mean(s, birth, death)

    printed = quad(lambda a: flux(t - a) * np.exp(-death * a), 0, t) + np.exp(-death * t)
    assert birth * printed == approx(flux(t), rel=1e-11)
    assert printed != approx(flux(t), rel=0.1)
    case = Case(model={"birth": birth, "death": death}, time={"end": t})
    assert exact.volterra(case).fields["birth_flux"][-1] == approx(flux(t), rel=1e-10)


def test_only_fission_makes_twins():
    birth, death = 0.5, 0.3

    def growth(boundary_rate):
        """T' = T(t, t) - γT, where the boundary value is `boundary_rate` times T."""
        return np.exp(boundary_rate - birth - death)

    chances = exact.erlang_chain(
        [1], phases=1, phase_rate=birth + death, founders=1, top=40,
        offspring=(0, 0, 1), divides=lambda n, t: birth / (birth + death),
    )[0]  # fmt: skip
    truth = chances @ np.arange(41)
    assert growth(2 * birth) == approx(truth, rel=1e-11)
    assert growth(2 * (birth + death)) != approx(truth, rel=0.1)
    assert growth(birth + death) != approx(truth, rel=0.1)


def test_age_distribution_uses_the_flux_at_birth():
    shape, t = 3, 1.5
    founder, truth = special.gammaincc(shape, shape * t), exact.division_mean_series(t, shape)
    assert founder + quad(lambda a: exact.division_density(a, t, shape), 0, t) == approx(truth, rel=1e-10)
    printed = 2 * exact.division_rate(t, shape) * quad(lambda a: special.gammaincc(shape, shape * a), 0, t)
    assert founder + printed != approx(truth, rel=0.1)


OLD, NOW = (0, 1), 2  # times of birth: two earlier ones, and the present


def beta(m, n, born):
    return 1 + 0.3 * m + 0.7 * n + born


def mu(m, n, born):
    return 0.5 + 0.2 * m * n + 0.4 * born * (1 + m)


def gamma(m, n, born):
    return beta(m, n, born) + mu(m, n, born)


def without(items, index):
    return items[:index] + items[index + 1 :]


@pytest.fixture(scope="module")
def colony():
    """A random distribution over singlets and doublets, and its rate of change, event by event."""
    groups = [group for size in range(4) for group in combinations_with_replacement(OLD, size)]
    chances = dict(zip(product(groups, groups), np.random.default_rng(2).dirichlet(np.ones(100)), strict=True))
    change = defaultdict(float)
    for (singles, pairs), chance in chances.items():
        m, n = len(singles), len(pairs)
        cells = [(born, 1, without(singles, i), pairs) for i, born in enumerate(singles)]
        cells += [(born, 2, (*singles, born), without(pairs, j)) for j, born in enumerate(pairs)]
        for born, ways, other_singles, other_pairs in cells:
            change[singles, pairs] -= ways * gamma(m, n, born) * chance
            change[other_singles, other_pairs] += ways * mu(m, n, born) * chance
            change[other_singles, (*other_pairs, NOW)] += ways * beta(m, n, born) * chance
    return chances, change


def marginal(measure, m, n, x, y):
    """The weight of m singlets and n doublets, of which some drawn in turn were born at x and y."""

    def drawn(group, wanted):
        return np.mean([draw == wanted for draw in permutations(group, len(wanted))] or [0])

    return sum(w * drawn(s, x) * drawn(d, y) for (s, d), w in measure.items() if (len(s), len(d)) == (m, n))


def new_doublet(p, m, n, x, y):
    """FISSMARGBC: the marginal with singlets x, doublets y, and one more doublet born now."""
    named = sum(marginal(p, m - 1, n, without(x, i), (*y, z)) * beta(m - 1, n, z) for i, z in enumerate(x))
    unnamed = sum(marginal(p, m - 1, n, x, (*y, z)) * beta(m - 1, n, z) for z in OLD)
    singlet = sum(marginal(p, m + 1, n - 1, (*x, z), y) * beta(m + 1, n - 1, z) for z in OLD)
    return 2 / m * (named + (m - len(x)) * unnamed) + (m + 1) / n * singlet


MARGINALS = [(2, 2, (), ()), (2, 2, (0,), ()), (1, 2, (), (1,)), (2, 2, (1,), (0,)), (2, 3, (0, 1), (1,))]


@pytest.mark.parametrize(("m", "n", "x", "y"), MARGINALS)
def test_fission_boundary_condition(colony, m, n, x, y):
    p, change = colony
    assert new_doublet(p, m, n, x, y) == approx(marginal(change, m, n, x, (*y, NOW)), rel=1e-12)
    if x:
        # A singlet born now, as the printed first term has, does not exist.
        assert marginal(p, m - 1, n, (*x[1:], NOW), (*y, x[0])) == 0


@pytest.mark.parametrize(("m", "n", "x", "y"), MARGINALS)
def test_fission_marginals(colony, m, n, x, y):
    p, change = colony
    here, unnamed_singlets, unnamed_doublets = marginal(p, m, n, x, y), m - len(x), n - len(y)
    singlet_loss, doublet_loss = (here * sum(gamma(m, n, z) for z in named) for named in (x, y))
    rest = sum(
        -unnamed_singlets * marginal(p, m, n, (*x, z), y) * gamma(m, n, z)
        - 2 * unnamed_doublets * marginal(p, m, n, x, (*y, z)) * gamma(m, n, z)
        + (m + 1) * marginal(p, m + 1, n, (*x, z), y) * mu(m + 1, n, z)
        + 2 * (n + 1) / m * unnamed_singlets * marginal(p, m - 1, n + 1, x, (*y, z)) * mu(m - 1, n + 1, z)
        for z in OLD
    ) + sum(
        2 * (n + 1) / m * marginal(p, m - 1, n + 1, without(x, i), (*y, z)) * mu(m - 1, n + 1, z)
        for i, z in enumerate(x)
    )
    gain, truth = unnamed_doublets * new_doublet(p, m, n, x, y), marginal(change, m, n, x, y)
    assert rest - singlet_loss - 2 * doublet_loss + gain == approx(truth, rel=1e-11)
    assert rest - singlet_loss - 2 * doublet_loss != approx(truth, rel=1e-3)
    if x or y:
        assert rest - 3 * singlet_loss + gain != approx(truth, rel=1e-3)


def test_window_variance():
    birth, t = 1.2, 1.0
    nodes, weights = np.polynomial.legendre.leggauss(40)
    ages, weights = np.append((nodes + 1) / 2, 1 + 10 * (nodes + 1)), np.append(weights / 2, 10 * weights)
    mean = weights @ exact.yule_density(ages, t, birth, 2)
    pairs = weights @ exact.yule_pair_density(ages[:, None], ages, t, birth, 2) @ weights
    truth = stats.geom.var(np.exp(-birth * t))
    assert pairs + mean - mean**2 == approx(truth, rel=1e-10)
    # As printed, the one-age density is integrated over both ages, which brings in the window's width.
    assert pairs + weights.sum() * mean - mean**2 != approx(truth, rel=0.1)


def test_lambda_is_a_rate():
    assert quad(lambda a: a * exact.yule_density(a, 0, 1, age_rate=4), 0, np.inf) == approx(1 / 4)


@pytest.mark.parametrize("a", [0.4, 1.7])
def test_appendix_boundary_value_is_half(a):
    birth, rate, t = 1.2, 2.0, 1.0
    partners = quad(lambda b: exact.yule_pair_density(a, b, t, birth, rate), 0, 30, points=[t])
    truth = birth * (exact.yule_density(a, t, birth, rate) + partners)  # FMBC
    assert exact.yule_pair_density(a, 0, t, birth, rate) == approx(truth, rel=1e-10)
    founder = birth * rate / 2 * np.exp(-rate * a + (rate + birth) * t)
    assert (founder if a > t else birth**2 * np.exp(birth * (2 * t - a))) == approx(truth / 2, rel=1e-10)


def test_contour_integral_power():
    p, z = np.exp(-1), 0.5 * np.exp(2j * np.pi * np.arange(64) / 64)
    generating = p * z / (1 - (1 - p) * z)
    found = [np.mean(z * generating / z ** (n + 1)).real for n in range(6)]
    assert found == approx(exact.yule_distribution(np.arange(6), 1, 1), abs=1e-13)


def over_two_times(function):
    """The integral over 0 < first < second < 1."""
    nodes, weights = np.polynomial.legendre.leggauss(14)
    first, second = np.broadcast_arrays(np.outer(nodes + 1, nodes + 1) / 4, (nodes + 1) / 2)
    return weights @ (second * function(np.stack((first, second), axis=-1))) @ weights / 4


def test_deaths_use_the_size_at_death():
    case = Case(model={"death": "n"}, initial={"count": 2}, time={"end": 1})
    truth = exact.erlang_chain([1], phases=1, phase_rate=0, founders=2, top=2, death=lambda n, t: n)[0, 0]
    assert 2 * over_two_times(lambda died: exact.history_density(case, [0, 0], died)) == approx(truth, rel=1e-11)
    # With the size held at 2, both in the rates and in the propagators:
    printed = 2 * over_two_times(lambda died: (2 * np.exp(-2 * died)).prod(axis=-1))
    assert printed != approx(truth, rel=0.1)


def test_the_dead_are_unlabelled():
    initial = {"count": 2, "age": {"distribution": "uniform", "low": 0, "high": 1}}
    case = Case(model={"death": 1}, initial=initial, time={"end": 1})
    # f_2 at time 0 is 2! times the labelled density, and either founder can die first.
    labelled = 2 * 2 * over_two_times(lambda died: exact.history_density(case, [-0.3, -0.6], died))
    assert labelled / math.factorial(2) == approx((1 - np.exp(-1)) ** 2, rel=1e-11)


def test_heat_kernel_variance():
    diffusion, death, start, t, q = 0.5, 0.8, 0.4, 1.0, 0.3

    def spread(variance):
        return stats.norm.pdf(q, scale=np.sqrt(1 + variance))

    def one_of_two(s):
        return 2 * np.exp(-death * s) * -np.expm1(-death * s)

    def recursion(elapsed):
        def widowed(s):
            return 2 * death * np.exp(-death * (t + s)) * spread(2 * diffusion * (s + elapsed(s)))

        return one_of_two(start) * np.exp(-death * (t - start)) * spread(2 * diffusion * t) + quad(widowed, start, t)

    truth = one_of_two(t) * spread(2 * diffusion * t)  # two independent walkers
    assert recursion(lambda s: t - s) == approx(truth, rel=1e-11)
    assert recursion(lambda s: t - start - s) != approx(truth, rel=0.01)


def test_survival_and_diffusion_commute_only_for_uniform_rates():
    walk = 2 * (linalg.circulant([-2.0, 1, 0, 0, 0, 1]))

    def gap(deaths, steps):
        half = linalg.expm(walk / (2 * steps))
        split = np.linalg.matrix_power(half * np.exp(-deaths / steps) @ half, steps)
        printed = np.exp(-deaths)[:, None] * linalg.expm(walk)
        return [abs(form - linalg.expm(walk - np.diag(deaths))).max() for form in (printed, split)]

    assert gap(np.full(6, 0.7), 1)[0] < 1e-14
    (printed, coarse), (_, fine) = gap(np.arange(6.0), 32), gap(np.arange(6.0), 64)
    assert printed > 0.1
    assert coarse / fine == approx(4, rel=0.01)


def test_spatial_rates():
    sites, generator = range(3), np.random.default_rng(3)
    birth, death, one = (
        generator.random((3, 3)),
        generator.random((3, 3)),
        generator.random(3),
    )  # by size, site
    two = (lambda table: table + table.T)(generator.random((3, 3)))
    into_one, into_two = np.zeros(3), np.zeros((3, 3))
    for q in sites:
        into_two[q, q] += one[q] * birth[1, q]
    for pair in product(sites, sites):
        for dies in (0, 1):
            into_one[pair[1 - dies]] += two[pair] * death[2, pair[dies]]
    assert 2 * two @ death[2] == approx(into_one)
    assert 2 * two @ death[1] != approx(into_one, rel=0.01)
    # The newborn takes either label, so the boundary term counts twice.
    assert 2 * np.diag(one * birth[1]) / 2 == approx(into_two)
    assert 2 * np.diag(one * birth[2]) / 2 != approx(into_two, rel=0.01)


def test_figure_3a():
    initial = {"count": 10, "age": {"distribution": "gamma", "shape": 4, "scale": 0.25}}
    case, ages = Case(model={"death": "a"}, initial=initial, time={"end": 2}), np.linspace(2, 9, 1401)
    density = exact.pure_death_chart(case, ages[:, None], 2)
    assert ages[density.argmax()] == approx(2.5)
    assert ages @ density / density.sum() == approx(8 / 3)
    chances = exact.closed_forms(case)[0].fields["probability"][-1]
    assert chances == approx(stats.binom.pmf(np.arange(11), 10, np.exp(-2) * (2 / 3) ** 4), rel=1e-9, abs=0)
    assert chances[[5, 9]] == approx([3e-6, 7e-14], rel=0.05, abs=0)


def test_capacity_rate_is_negative_above_the_capacity():
    with pytest.raises(ValueError, match="negative"):
        exact.closed_forms(Case(model={"birth": "1 - n / 5"}, initial={"count": 6}, time={"end": 1}))
