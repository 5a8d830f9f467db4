"""Erlang phase chains: exact size distributions with both ageing and interaction.

A life of k exponential stages has the gamma hazard of shape k. If no other rate depends on age, the counts
in each stage are a finite Markov chain.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from agegrid.arrays import Floats, Ints, ragged
from agegrid.errors import Refusal, bad_value
from agegrid.exact.markov import advance_steady, advance_varying

# A function of the size n and the time t. It need not accept arrays.
SizeRate = Callable[[Any, float], Any]

MOST_STATES = 1_000_000
_PROBES = 512


@dataclass(frozen=True)
class _Event:
    flows: Any  # column s: what leaves state s, and where it goes, at unit rate
    newborns: Floats  # made in each state, at unit rate
    rate: SizeRate
    fewest: int  # the smallest size at which it can happen


class PhaseChain:
    """The counts in each stage, for sizes up to `top`. A last, absorbing state holds what goes beyond.

    With `fission`, a `birth` replaces the parent. `allowance` is the work, in sparse multiplications, that
    rates which change in time may take; `work` is how much they have taken.
    """

    def __init__(
        self,
        *,
        phases: int,
        phase_rate: float,
        top: int,
        birth: SizeRate | None = None,
        death: SizeRate | None = None,
        pair_birth: SizeRate | None = None,
        immigration: SizeRate | None = None,
        offspring: Sequence[float] = (0, 1),
        divides: SizeRate | None = None,
        fission: bool = False,
        allowance: float = math.inf,
    ) -> None:
        if phases < 1 or top < 0 or not 0 <= phase_rate < math.inf:
            raise bad_value("phases, phase_rate, top", [phases, phase_rate, top], "expected ≥ 1, ≥ 0, ≥ 0.")
        if min(offspring) < 0 or abs(sum(offspring) - 1) > 1e-9:
            raise bad_value("offspring", list(offspring), "expected chances that add up to 1.")
        if (states := math.comb(top + phases, phases)) > MOST_STATES:
            raise Refusal(f"this chain has {states:,} states, more than {MOST_STATES:,}. Lower top or phases.")
        self.top, self.phases, self.states = top, phases, states
        self.allowance, self.work = allowance, 0.0
        self._ranks = np.array([[math.comb(s + j, j + 1) for s in range(top + 1)] for j in range(phases)])
        counts = _compositions(phases, top)
        self._counts = counts[np.argsort(self._index(counts))]
        self.sizes = sizes = self._counts.sum(axis=1)
        self._events: list[_Event] = []

        stages, last = list(enumerate(self._counts.T)), self._counts[:, -1]
        litters = [(size, chance) for size, chance in enumerate(offspring) if chance]
        self._add(lambda n, t: phase_rate, 1, [(count, j, j + 1, 1) for j, count in stages[:-1]])
        share = divides or (lambda n, t: 0.0)
        self._add(lambda n, t: phase_rate * (1 - share(n, t)), 1, [(last, phases - 1, 0, 0)])
        if divides:
            moves = [(last * chance, phases - 1, 0, size) for size, chance in litters]
            self._add(lambda n, t: phase_rate * share(n, t), 1, moves)
        if fission:
            self._add(birth, 1, [(count * chance, j, 0, size) for j, count in stages for size, chance in litters])
        else:
            self._add(birth, 1, [(sizes * chance, None, 0, size) for size, chance in litters if size])
        self._add(death, 1, [(count, j, 0, 0) for j, count in stages])
        self._add(pair_birth, 2, [(sizes * (sizes - 1) / 2, None, 0, 1)])
        self._add(immigration, 0, [(np.ones(states), None, 0, 1)])

    def _index(self, counts: Ints) -> Ints:
        """The combinatorial number of each row's partial sums; beyond `top`, the absorbing state."""
        sums = np.cumsum(counts, axis=1)
        ranks = self._ranks[np.arange(self.phases), np.minimum(sums, self.top)].sum(axis=1)
        return np.where(sums[:, -1] > self.top, self.states, ranks)

    def _moved(self, sources: Ints, leaves: int | None, enters: int, number: int) -> Ints:
        counts = self._counts[sources]
        if leaves is not None:
            counts[:, leaves] -= 1
        counts[:, enters] += number
        return self._index(counts)

    def _add(self, rate: SizeRate | None, fewest: int, moves: Sequence[tuple[Any, int | None, int, int]]) -> None:
        """A move is: its ways to happen in each state, the stage left, the stage entered, and by how many."""
        if rate is None or not moves:
            return
        rows, columns, values, newborns = [], [], [], np.zeros(self.states + 1)
        for ways, leaves, enters, number in moves:
            sources = np.flatnonzero(ways)
            rows += [self._moved(sources, leaves, enters, number), sources]
            columns += [sources, sources]
            values += [1.0 * ways[sources], -1.0 * ways[sources]]
            newborns[:-1] += ways * number * (enters == 0)
        entries = np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))
        flows = sparse.csr_array(entries, shape=(self.states + 1,) * 2)
        self._events.append(_Event(flows, newborns, rate, fewest))

    def _by_size(self, event: _Event, time: float) -> Floats:
        sizes, rates = np.arange(event.fewest, self.top + 1), np.zeros(self.top + 1)
        try:
            rates[event.fewest :] = event.rate(sizes.astype(float), time)
        except (TypeError, ValueError, IndexError):
            rates[event.fewest :] = [event.rate(int(size), time) for size in sizes]
        if not (sound := (rates >= 0) & (rates < np.inf)).all():
            problem = f"at n = {np.argmin(sound)}, t = {time:g}. Keep rates from 0 up, and divides at most 1."
            raise bad_value("a rate of the chain", float(rates[np.argmin(sound)]), problem)
        return rates

    def _by_state(self, event: _Event, time: float) -> Floats:
        return np.append(self._by_size(event, time)[self.sizes], 0.0)

    def generator(self, time: float) -> Any:
        """The sparse matrix Q(t) of dp/dt = Q p."""
        return sum(event.flows @ sparse.diags_array(self._by_state(event, time)) for event in self._events)

    def _change(self, time: float, state: Floats) -> Floats:
        self.work += sum(2 * event.flows.nnz + 3e4 for event in self._events)
        if self.work > self.allowance:
            raise Refusal("this chain would take too long. Lower top, or shorten the run.")
        return np.asarray(sum(event.flows @ (self._by_state(event, time) * state) for event in self._events))

    def _is_steady(self, low: float, high: float, probes: int) -> bool:
        # Steps of the golden ratio, so that no periodic rate looks constant.
        first, *others = low + (high - low) * (np.arange(1, probes + 1) * (math.sqrt(5) - 1) / 2 % 1)
        rates = [(event, self._by_size(event, first)) for event in self._events]
        return all((self._by_size(event, time) == rate).all() for event, rate in rates for time in others)

    def nobody(self) -> Floats:
        """The state with no one in it."""
        return np.append(1.0, np.zeros(self.states))

    def joined(self, state: Floats, stage_chances: Floats) -> Floats:
        """The state after one more individual joins, in each stage with these chances."""
        sources, after = np.flatnonzero(state[:-1]), np.zeros_like(state)
        after[-1] = state[-1]
        for stage in np.flatnonzero(stage_chances):
            np.add.at(after, self._moved(sources, None, int(stage), 1), stage_chances[stage] * state[sources])
        return after

    def evolve(self, state: Floats, times: Floats, breaks: ArrayLike = (), steady: bool = False) -> Iterator[Floats]:
        """The state at each of these ascending times. `steady` promises that no rate depends on time."""
        now, jumps = 0.0, np.unique(np.asarray(breaks, dtype=float))
        fixed = self.generator(0.0) if steady else None
        for time in times:
            gap = 1e-12 * time
            for low, high in pairwise([now, *jumps[(jumps > now + gap) & (jumps < time - gap)], time]):
                if high == low:
                    continue
                if fixed is not None:
                    state = advance_steady(fixed, state, high - low)
                elif self._is_steady(low, high, 8 + int(_PROBES * (high - low) / times[-1])):
                    state = advance_steady(self.generator((low + high) / 2), state, high - low)
                else:
                    state = advance_varying(self._change, self.generator, state, low, high)
            now = time
            yield state

    def size_distribution(self, state: Floats) -> Floats:
        return np.asarray(np.bincount(self.sizes, state[:-1], self.top + 1), dtype=float)

    def birth_flux(self, state: Floats, time: float) -> float:
        """Expected newborns per unit time."""
        return float(sum(event.newborns @ (self._by_state(event, time) * state) for event in self._events))


def _compositions(phases: int, top: int) -> Ints:
    """Every row of `phases` counts whose sum is at most `top`."""
    counts = np.zeros((1, 0), dtype=np.int32)
    for _ in range(phases):
        row, count = ragged(top - counts.sum(axis=1) + 1)
        counts = np.column_stack((counts[row], count.astype(np.int32)))
    return counts


def erlang_chain(
    times: ArrayLike,
    *,
    phases: int,
    phase_rate: float,
    founders: int,
    top: int,
    birth: SizeRate | None = None,
    death: SizeRate | None = None,
    pair_birth: SizeRate | None = None,
    immigration: SizeRate | None = None,
    offspring: Sequence[float] = (0, 1),
    divides: SizeRate | None = None,
    breaks: ArrayLike = (),
) -> Floats:
    """P(n, t) as [time, n] for n = 0..top, where a life is `phases` stages of rate `phase_rate`.

    `founders` newborns start at t = 0. The rates are functions of (n, t): `birth` (of a litter from
    `offspring`) and `death` per individual, `pair_birth` per pair, and `immigration` in total.
    The last stage ends in death or, with chance `divides`, in replacement by a litter. Probability that
    passes `top` is lost, so a row's shortfall from 1 bounds the truncation error. List in `breaks` the times
    at which a rate jumps: a brief pulse can otherwise be missed.
    """
    moments = np.atleast_1d(np.asarray(times, dtype=float))
    if not (np.isfinite(moments) & (moments >= 0)).all():
        raise bad_value("times", moments.tolist(), "expected finite times from 0 up.")
    if not 0 <= founders <= top:
        raise bad_value("founders", founders, f"expected 0 to top, which is {top}.")
    chain = PhaseChain(
        phases=phases,
        phase_rate=phase_rate,
        top=top,
        birth=birth,
        death=death,
        pair_birth=pair_birth,
        immigration=immigration,
        offspring=offspring,
        divides=divides,
    )
    state = chain.nobody()
    for _ in range(founders):
        state = chain.joined(state, np.eye(phases)[0])
    ascending, order = np.unique(moments, return_inverse=True)
    rows = [chain.size_distribution(later) for later in chain.evolve(state, ascending, breaks)]
    return np.array(rows).reshape(-1, top + 1)[order]
