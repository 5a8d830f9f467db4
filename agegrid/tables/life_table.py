"""Rates that are constant over each age group, from the columns of a life table."""

import math
import re
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from agegrid.arrays import Bools, Floats
from agegrid.errors import show
from agegrid.model.expression import Steps
from agegrid.tables.cells import AgeGroup, age_group
from agegrid.tables.extract import Extract, turned_into_date
from agegrid.tables.request import Request, TableError

MOST_AGE_GROUPS = 5000
_PER_THOUSAND = "If the values are per 1,000, set per = 1000, and likewise for 100 or 100,000."


@dataclass(frozen=True)
class LifeTable:
    steps: Steps
    labels: list[str]  # from the youngest to the oldest
    notes: list[str]
    closed_at: float = math.inf  # the age by which, as the file has it, everyone has died
    inflated: bool = False  # the rates look as if they are per 1,000


def life_table(taken: Extract, request: Request) -> LifeTable:
    groups = _Groups(taken)
    values = np.array(taken.values)[groups.order] / (request.per or 1)
    groups.refuse(values < 0, values, "is negative. Correct it.")
    if request.kind == "fertility":
        return _fertility(groups, values)
    rates = values if request.kind == "mortality" else _death_rates(groups, values, request.kind)
    return _mortality(groups, rates, suspect=request.kind == "mortality")


class _Groups:
    """The age groups in order, checked against each other."""

    def __init__(self, taken: Extract) -> None:
        if len(taken.labels) > MOST_AGE_GROUPS:
            raise TableError(f"a table may have {MOST_AGE_GROUPS:,} age groups at most. Merge some, or check age.")
        groups = [group for label in taken.labels if (group := age_group(label))]
        _refuse_day_numbers(groups, taken)
        _refuse_thousands(groups, taken)
        self.order = sorted(range(len(groups)), key=lambda place: groups[place].start)
        self.groups, self.notes = [groups[place] for place in self.order], list[str]()
        self.rows, self.labels = [taken.rows[k] for k in self.order], [taken.labels[k] for k in self.order]
        self.starts = np.array([group.start for group in self.groups])
        self._check_joins()
        self.widths = np.append(np.diff(self.starts), self._last_width())
        for place in range(1, len(groups) - 2):
            before, own, after = self.widths[place - 1 : place + 2]
            if self.groups[place].last is None and math.isclose(before, after) and own > 1.9 * before:
                ages = f"age {self.labels[place]} is followed by {self.labels[place + 1]} (row {self.rows[place + 1]})"
                self.notes.append(f"{ages}, and so was read as one wide group. Is a row missing?")
                break

    def _check_joins(self) -> None:
        for place, (group, following) in enumerate(pairwise(self.groups)):
            pair = f"the age {show(self.labels[place])} is followed by {show(self.labels[place + 1])}"
            if group.short_unit != following.short_unit:
                raise TableError(f"{pair}, in another unit. Give every age in one unit.", self.rows[place + 1])
            if group.open and "+" in self.labels[place]:
                raise TableError(f"{pair}, but only the last group can be open. Delete one of them.", self.rows[place])
            if group.last is not None and not -1e-9 <= following.start - group.last <= 1 + 1e-9:
                fix = "Add the missing row." if following.start > group.last else "They overlap: delete one of them."
                raise TableError(f"{pair}. {fix}", self.rows[place + 1])

    def _last_width(self) -> float:
        last = self.groups[-1]
        if last.last is None:
            return float(self.starts[-1] - self.starts[-2]) if len(self.groups) > 1 else 1.0
        # "45-49" ends at 50, unless the other labels run as "40-45" does.
        pairs = [(group.last, following.start) for group, following in pairwise(self.groups) if not group.below]
        gaps = [start - end for end, start in pairs if end is not None]
        return last.last - last.start + (gaps[-1] if gaps else float(not last.below and last.last % 1 == 0)) or 1.0

    def refuse(self, wrong: Bools, values: Floats, problem: str) -> None:
        if wrong.any():
            place = int(np.argmax(wrong))
            raise TableError(f"the value {values[place]:.10g} at age {self.labels[place]} {problem}", self.rows[place])


def _refuse_day_numbers(groups: list[AgeGroup], taken: Extract) -> None:
    """A date that has lost its format is a count of days since 1900."""
    starts = [group.start for group in groups]
    others = [start for start in starts if not 4000 < start < 60_000]
    if others and max(others) < 200 and len(others) < len(starts):
        place = next(place for place, start in enumerate(starts) if start > 200)
        raise turned_into_date(taken.labels[place], taken.rows[place])


def _refuse_thousands(groups: list[AgeGroup], taken: Extract) -> None:
    """After an age of 900 days, 1,000 is not 1."""
    for (before, group), label, row in zip(pairwise(groups), taken.labels[1:], taken.rows[1:], strict=True):
        if re.match(r"[1-9]\d{0,2}[.,]\d{3}(?!\d)", label) and before.start > 10 * group.start:
            raise TableError(f"the age {show(label)} seems to mark thousands. Write it without the mark.", row)


def _death_rates(groups: _Groups, values: Floats, kind: str) -> Floats:
    """Infinite in a group that nobody leaves alive, and no further."""
    if kind == "qx":
        groups.refuse(values > 1, values, f"is a chance of dying, which lies from 0 to 1. Check kind. {_PER_THOUSAND}")
        after = np.maximum.accumulate(values) == 1
        problem = "follows a chance of 1, which nobody survives. Correct that row, or end the table there."
        groups.refuse(after & (values > 0) & (values < 1), values, problem)
        chances = values
    else:
        problem = "is more than the survivors at the age before. Survivors cannot rise: correct it, or check column."
        groups.refuse(np.diff(values, prepend=np.inf) > 0, values, problem)
        if len(values) < 2 or values[0] == 0:
            raise TableError("survivors are needed at two ages or more, the first above 0. Add them.", groups.rows[0])
        alive = values[:-1][values[:-1] > 0]
        chances = (alive - values[1 : len(alive) + 1]) / alive
    if (chances == 1).any():
        chances = chances[: int(np.argmax(chances == 1)) + 1]
    with np.errstate(divide="ignore"):
        return np.asarray(0.0 - np.log1p(-chances) / groups.widths[: len(chances)])


def _mortality(groups: _Groups, rates: Floats, suspect: bool) -> LifeTable:
    starts, widths, notes = groups.starts[: len(rates)], groups.widths[: len(rates)], groups.notes
    hazard = np.append(0.0, np.cumsum(rates * widths))
    surviving, last, closed_at = math.exp(-hazard[-2]), groups.labels[len(rates) - 1], math.inf
    if rates[-1] == math.inf:
        # With no finite rate to keep, those who enter the group live for half of it on average.
        rates[-1] = rates[-2] if len(rates) > 1 and rates[-2] > 0 else 2 / widths[-1]
        if not groups.groups[len(rates) - 1].open:
            closed_at = float(starts[-1] + widths[-1])
        if surviving > 0.01:
            notes.append(
                f"{surviving:.1%} reach age {last}, where the table gives no finite rate, so {rates[-1]:.4g} holds "
                "from there on. To end every life at some age, set model.max_age."
            )
    elif rates[-1] == 0 and surviving < 0.01:
        starts, rates = np.append(starts, starts[-1] + widths[-1]), np.append(rates, rates[rates > 0][-1])
        notes.append(f"the rate at age {last} is 0, so the last positive one, {rates[-1]:.4g}, holds after that group.")
    elif rates[-1] == 0:
        notes.append(f"the last rate is 0, so from age {last} on it ends no life.")
    if starts[0] > 0:
        notes.append(f"it starts at age {groups.labels[0]}, and gives no rate before that.")
        # The margin keeps a founder of just that age inside the table, whatever the rounding.
        starts, rates = np.concatenate(([0, starts[0] * (1 - 1e-13)], starts[1:])), np.append(math.nan, rates)
    inflated = suspect and bool(hazard[-2] > 50 or hazard[len(hazard) // 2] > 5 * (1 + (len(hazard) < 3)))
    return LifeTable(
        Steps(tuple(starts[1:].tolist()), tuple(rates.tolist())), groups.labels, notes, closed_at, inflated
    )


def _fertility(groups: _Groups, rates: Floats) -> LifeTable:
    edges, notes = np.append(groups.starts, groups.starts[-1] + groups.widths[-1]), groups.notes
    if groups.groups[0].below and len(rates) > 1 and edges[1] > groups.widths[1]:
        edges[0] = edges[1] - groups.widths[1]  # "under 15" does not make mothers of newborns
        notes.append(f"the group {show(groups.labels[0])} was taken to start at {edges[0]:g}, as wide as the next.")
    if not (np.diff(edges) > 0).all():
        raise TableError("this group has no width. Correct its age.", groups.rows[-1])
    fertile = edges[:-1][rates > 0]
    human = len(fertile) > 0 and fertile[0] >= 10 and fertile[-1] <= 60
    inflated = bool(rates @ np.diff(edges) > (30 if human else 500))

    steps = Steps(tuple(edges.tolist()), (0.0, *rates.tolist(), 0.0))
    return LifeTable(steps, groups.labels, notes, inflated=inflated)
