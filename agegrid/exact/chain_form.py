"""Recognise a case that is an Erlang phase chain, and solve it."""

import math
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy import special

from agegrid.arrays import Floats
from agegrid.case.case import Case
from agegrid.errors import Refusal
from agegrid.exact.erlang import PhaseChain, SizeRate
from agegrid.exact.form import FLOOR, MOST_VALUES, ClosedForm, bounded
from agegrid.exact.hazards import fit_gamma, gamma_hazard
from agegrid.exact.lives import density_knots
from agegrid.exact.markov import squaring_work, sweeping_work
from agegrid.exact.quadrature import rule
from agegrid.exact.traits import (
    AGREEMENT,
    age_probes,
    depends,
    independent,
    reaches_max_age,
    time_probes,
    values,
)
from agegrid.model.rate import Rate

_MOST_COUNTS = 3e6  # states times stages
_MOST_WORK = 2.5e9  # sparse multiplications
_MOST_PROBES = 2e7
# The flux may jump at an output time, so it is read on both sides.
_SIDES = (1 - 1e-13, 1 + 1e-13)


@dataclass(frozen=True)
class _Ageing:
    """Birth and death, each as r(0, n, t) + share(n, t) h(a), with h the hazard of an Erlang life."""

    case: Case
    phases: int
    phase_rate: float

    def hazard(self, ages: Floats) -> Floats:
        return gamma_hazard(ages, self.phases, self.phase_rate) if self.phases > 1 else 0 * ages

    def divides(self) -> SizeRate | None:
        """Birth's share of the hazard. Death has the rest."""
        population, ages = self.case.population, np.array([[0.0], [self.case.survey.ages.knots[-1]]])
        if self.phases == 1 or not population.fission:
            return None
        full = self.hazard(ages)[1]
        return lambda n, t: np.clip(np.diff(values(population.birth, a=ages, n=n, t=t), axis=0)[0] / full, 0, 1)

    def holds_up_to(self, top: int) -> int:
        """The largest size, at most `top`, below which no probe contradicts this."""
        population, divides = self.case.population, self.divides()
        if not any(depends(rate, "a") for rate in population.rates):
            return top
        rates = population.birth, population.death
        sizes = np.arange(1.0, top + 1) if any(depends(rate, "n") for rate in rates) else np.ones(1)
        # The survey looks at few sizes, so add where the formulas switch at any of these.
        oldest = self.case.survey.ages.knots[-1]
        breaks = [rate.breaks("a", 0.0, oldest, {"n": sizes}) for rate in rates]
        knots = np.unique(np.concatenate(([0.0, oldest], *breaks)))
        ages = np.append(age_probes(self.case), (knots[1:] + knots[:-1]) / 2)[:, None]
        times, hazard, sound = time_probes(self.case, *rates), self.hazard(ages), np.ones(len(sizes), bool)
        if len(times) * len(ages) * len(sizes) > _MOST_PROBES:
            return 0
        for time in times:
            share = divides(sizes, time) if divides else 0.0
            for rate, part in zip(rates, (share, 1 - share), strict=True):
                found = values(rate, a=ages, n=sizes, t=time)
                expected = values(rate, n=sizes, t=time) + part * hazard
                sound &= (abs(found - expected) <= AGREEMENT * (expected + hazard.max())).all(axis=0)
        return top if sound.all() else int(np.argmin(sound))

    def stage_chances(self, ages: Floats) -> Floats:
        """P(stage j | alive at age a) ∝ (λa)^j/j!, as [age, stage]."""
        stages = np.arange(self.phases)
        logs = special.xlogy(stages, self.phase_rate * ages[:, None]) - special.gammaln(stages + 1)
        return np.asarray(special.softmax(logs, axis=1))

    def chain(self, top: int, allowance: float) -> PhaseChain:
        def age_free(rate: Rate) -> SizeRate | None:
            if depends(rate, "t"):
                return lambda n, t: values(rate, n=n, t=t)
            table = values(rate, n=np.arange(top + 1))
            return (lambda n, t: table[np.asarray(n, dtype=int)]) if table.any() else None

        population = self.case.population
        birth, death, pair_birth, immigration = map(age_free, population.rates)
        return PhaseChain(
            phases=self.phases,
            phase_rate=self.phase_rate,
            top=top,
            birth=birth,
            death=death,
            pair_birth=pair_birth,
            immigration=immigration,
            offspring=population.offspring,
            divides=self.divides(),
            fission=population.fission,
            allowance=allowance,
        )

    def start(self, chain: PhaseChain) -> Floats:
        founders, state = self.case.population.founders, chain.nobody()
        for stages in self.stage_chances(np.repeat(np.array(founders.twins, dtype=float), 2)):
            state = chain.joined(state, stages)
        if isinstance(founders.ages, tuple):
            each = self.stage_chances(np.array(founders.ages, dtype=float))
        else:
            spread = founders.ages
            cuts = [density_knots(spread), np.geomspace(1e-9 * spread.high, spread.high, 200)]
            _, ages, weights = rule(spread.low, spread.high, cuts, 12)
            each = (weights * spread.pdf(ages) @ self.stage_chances(ages))[None]
        chances = founders.count_probabilities(np.arange(founders.count_range[1] + 1))
        mixed = chances[0] * state
        for count, chance in enumerate(chances[1:]):
            state = chain.joined(state, each[count % len(each)])
            mixed += chance * state
        return np.asarray(mixed)


def _ageing(case: Case) -> _Ageing | None:
    """The only chain that the case could be, judged at one size and time."""
    population = case.population
    if reaches_max_age(case) or depends(population.pair_birth, "a", "a2"):
        return None
    if any(depends(rate, "singlets", "doublets") for rate in population.rates):
        return None
    if case.survey.moving_breaks and population.uses("a"):
        return None
    exits = [population.death, *[population.birth] * population.fission]
    ages = age_probes(case)

    def total(a: Floats) -> Floats:
        return np.asarray(sum(values(rate, a=a, t=case.end / math.pi) for rate in exits))

    if np.ptp(total(ages)) <= AGREEMENT * total(ages).max():
        return _Ageing(case, 1, 0.0)
    fit = fit_gamma(lambda a: total(a) - total(np.zeros(1)), ages)
    return _Ageing(case, int(fit[0]), fit[1]) if fit and fit[0] > 1 and fit[0].is_integer() else None


def _expected_work(case: Case, chain: PhaseChain, steady: bool) -> float:
    """What is known in advance. Where rates change in time, the chain counts the rest as it goes."""
    generator, intervals = chain.generator(0.0), len(case.times) - 1
    jumps = -generator.diagonal().min() * case.end / intervals
    building = 600 * generator.nnz + 3e5 * intervals + 2e5 * case.population.founders.count_range[1]
    stepping = min(sweeping_work(generator.nnz, jumps), squaring_work(chain.states, jumps))
    return float(building + steady * intervals * stepping)


def _first_top(case: Case, phases: int) -> int:
    """The size at which births stop, if that makes a small chain. Otherwise the founders' number."""
    population, founders = case.population, case.population.founders
    start = max(1, int(2 * founders.mean_size) if founders.poisson else founders.size_range[1])
    sizes, births = (
        np.arange(start, start + 300),
        (population.birth, population.pair_birth, population.immigration),
    )
    times = time_probes(case, *births)[:, None]
    fertile = sum(values(rate, a=case.end / 2, a2=case.end / 2, n=sizes, t=times) for rate in births)
    barren = sizes[~np.any(fertile, axis=0)]
    return int(barren[0]) if len(barren) and math.comb(int(barren[0]) + phases, phases) <= 5000 else start


def _run(ageing: _Ageing, chain: PhaseChain, steady: bool) -> tuple[Floats, float, Floats]:
    """P(n, t), the probability lost, and the birth flux on both sides of each time."""
    case, sizes = ageing.case, np.arange(chain.top + 1.0)
    breaks = [rate.breaks("t", 0.0, case.end, {"n": sizes}) for rate in case.population.rates]
    states = chain.evolve(ageing.start(chain), case.times, np.concatenate((case.survey.times.breaks, *breaks)), steady)
    rows = [
        (chain.size_distribution(state), state[-1], [chain.birth_flux(state, time * side) for side in _SIDES])
        for time, state in zip(case.times, states, strict=True)
    ]
    chances, lost, flux = map(np.array, zip(*rows, strict=True))
    return chances, float(lost.max()), flux


def chain_form(case: Case) -> ClosedForm | None:
    """The chain's answer, with `top` raised until next to nothing is lost or the work runs out."""
    if (ageing := _ageing(case)) is None:
        return None
    phases, steady = ageing.phases, not any(depends(rate, "t") for rate in case.population.rates)
    # Independent lives have other forms, and often more sizes than any chain can hold.
    budget = _MOST_WORK / (4 if independent(case) else 1)
    best, smaller, top = None, 0, _first_top(case, phases)
    with suppress(Refusal):
        while math.comb(top + phases, phases) * phases <= _MOST_COUNTS and top * len(case.times) <= MOST_VALUES:
            if (top := ageing.holds_up_to(top)) <= smaller:
                break
            chain = ageing.chain(top, budget)
            if (budget := budget - _expected_work(case, chain, steady)) < 0:
                break
            best, smaller = _run(ageing, chain, steady), top
            budget -= chain.work
            if best[1] <= 1e-15:
                break
            while math.comb(top + phases, phases) < 2 * chain.states:
                top += 1
    return _form(phases, *best) if best and best[1] <= 1e-7 else None


def _form(phases: int, chances: Floats, lost: float, flux: Floats) -> ClosedForm:
    sizes = np.arange(chances.shape[1])
    fields, errors = {"probability": chances}, {"probability": lost + FLOOR}
    # Nothing bounds how large the lost populations grow, so moments are given only if they are very rare.
    if lost <= 1e-13:
        mean, weight = chances @ sizes, 1e3 * lost + FLOOR / 10
        variance = ((sizes - mean[:, None]) ** 2 * chances).sum(axis=1)
        fields |= {"mean": mean, "variance": variance, "birth_flux": flux.mean(axis=1)}
        errors |= {"mean": weight * len(sizes), "variance": weight * len(sizes) ** 2}
        errors["birth_flux"] = float(np.ptp(flux, axis=1).max() + weight * len(sizes) * flux.max())
    return bounded("Erlang phase chain" if phases > 1 else "Markov chain", fields, errors)
