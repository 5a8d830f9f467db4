"""A table as a case uses it: its rate, what was read, and what to warn of."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from agegrid.arrays import Floats
from agegrid.errors import show
from agegrid.model.expression import Steps
from agegrid.tables.durations import estimate_hazard, time_lived
from agegrid.tables.extract import Extract, extract
from agegrid.tables.life_table import life_table
from agegrid.tables.request import Kind, NoSuchTable, Request, TableError
from agegrid.tables.sheets import Sheet

_KINDS_BY_NAME = {"mx": "mortality", "qx": "qx", "lx": "lx", "ex": "", "dx": "", "px": "", "ax": "", "tx": ""}


@dataclass(frozen=True, eq=False)
class Table:
    kind: Kind
    steps: Steps
    data: dict[str, list[Any]]  # the columns that were used, from which the same table is read again
    origin: str  # which sheet, columns and rows those were
    summary: str
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    closed_at: float = math.inf  # the age by which, as the file has it, everyone has died
    inflated: bool = False  # the rates look as if they are per 1,000

    @property
    def bands(self) -> tuple[Floats, Floats]:
        """Where each rate starts, and the rates, from the first age that has one."""
        return _bands(self.steps)


def _bands(steps: Steps) -> tuple[Floats, Floats]:
    starts, rates = np.array([0.0, *steps.edges]), np.array(steps.values)
    return starts[~np.isnan(rates)], rates[~np.isnan(rates)]


def read_table(sheets: Sequence[Sheet], request: Request) -> Table:
    sheet, taken = _only_match(sheets, request)
    origin = [f"sheet {show(sheet.name)}"] * bool(sheet.name)
    origin += [f"{'values' if key == 'column' else key} in {column}" for key, column in taken.columns.items()]
    origin += [f"{name} = {show(value)}" for name, value in request.where.items()]
    origin.append(f"rows {taken.rows[0]} to {taken.rows[-1]}")
    return (_by_age if request.by_age else _durations)(taken, request, ", ".join(origin))


def _only_match(sheets: Sequence[Sheet], request: Request) -> tuple[Sheet, Extract]:
    """A workbook may have a cover and notes beside the table, but not a second table that fits as well."""
    outcomes: list[tuple[Sheet, Extract | TableError]] = []
    for sheet in sheets:
        try:
            outcomes.append((sheet, extract(sheet, request)))
        except TableError as error:
            outcomes.append((sheet, error))
    fitting = [outcome for outcome in outcomes if not isinstance(outcome[1], NoSuchTable)]
    if len(fitting) > 1:
        names = [show(sheet.name) for sheet, _ in fitting]
        raise TableError(f"the sheets {', '.join(names[:12])} fit equally. Choose one, as in sheet = {names[0]}.")
    if not outcomes:
        raise TableError("this workbook has no sheet of cells. Is this the right file?")
    sheet, outcome = (fitting or sorted(outcomes, key=lambda each: getattr(each[1], "row", None) is None))[0]
    if isinstance(outcome, Extract):
        return sheet, outcome
    if len(sheets) > 1:
        outcome.args = (f"on the sheet {show(sheet.name)}, {outcome.args[0]}",)
    raise outcome


def _by_age(taken: Extract, request: Request, origin: str) -> Table:
    life, warnings = life_table(taken, request), list[str]()
    header = re.sub(r"^column \d+", "", taken.columns["column"])
    name = re.sub(r"[\W_]", "", header.lower()).removeprefix("n")
    if request.kind != "fertility" and (kind := _KINDS_BY_NAME.get(name, request.kind)) != request.kind:
        fix = f'Set kind = "{kind}", or choose' if kind else "Choose"
        warnings.append(f'{taken.columns["column"]} does not look like kind = "{request.kind}". {fix} another column.')
    if request.kind == "lx" and re.search(r"\(n?L\W?x", header):
        warnings.append(f"{taken.columns['column']} is usually the years lived. The survivors are lx.")
    starts, rates = _bands(life.steps)
    summary = f"{len(life.labels)} age group{'s' * (len(life.labels) > 1)}, {life.labels[0]} to {life.labels[-1]}; "
    if request.kind == "fertility":
        births = rates[:-1] * np.diff(starts)
        summary += f"total fertility {births.sum():.5g}"
        if births.any():
            summary += f", at a mean age of {births @ (starts[1:] + starts[:-1]) / 2 / births.sum():.4g}"
    else:
        summary += f"life expectancy {time_lived(starts, rates):.5g} at age {starts[0]:.6g}"
    per = None if request.kind == "lx" or request.per or taken.in_shares else _base_named(header.lower())
    if per and per != 1000:
        warnings.append(f"{taken.columns['column']} seems to be per {per:,}, and was read as per 1. Set per = {per}.")
    inflated = request.per is None and (per == 1000 or (life.inflated and not per))
    data: dict[str, list[Any]] = {"age": taken.labels, "value": taken.values}
    notes = (*taken.notes, *life.notes)
    return Table(request.kind, life.steps, data, origin, summary, notes, tuple(warnings), life.closed_at, inflated)


def _base_named(header: str) -> int | None:
    """The 100 of "qx (%)", or the 1000 of "1000qx" or "deaths per 1,000"."""
    words = {"%|per ?cent|prozent|pour ?cent": 100, "‰|per ?mil(le)?\\b|promille|thousand|tausend|pour mille": 1000}
    if power := re.search(r"(?<![\d.,])(100|10{0,2}[ ,.']?000|1([ ,.']?000){2})(?![ ,.']?\d)", header):
        return int(re.sub(r"\D", "", power[1]))
    return next((base for pattern, base in words.items() if re.search(pattern, header)), None)


def _durations(taken: Extract, request: Request, origin: str) -> Table:
    times = np.array(taken.values)
    censored = np.array(taken.censored or [False] * len(times))
    if (wrong := (times < 0) | ((times > 0) & (times < 1e-100))).any():
        place = int(np.argmax(wrong))
        raise TableError(
            f"the time {times[place]:g} is negative or next to 0. Correct or delete it.", taken.rows[place]
        )
    if len(times) > 4 and times[-1] > 0 and math.isclose(times[:-1].sum(), times[-1], rel_tol=1e-6):
        raise TableError(f"{times[-1]:g} is the sum of the times above it. Delete this total.", taken.rows[-1])
    if not times[~censored].any():
        problem = "every time is censored or 0, so there is no hazard to estimate. Check the columns."
        raise TableError(problem, taken.rows[0])
    hazard, warnings = estimate_hazard(times, censored), list(taken.warnings)
    starts, rates = _bands(hazard.steps)
    summary = f"{len(times):,} times" + f" ({censored.sum():,} censored)" * bool(taken.censored)
    summary += f" from {times.min():g} to {times.max():g}"
    summary += f", on a grid of {hazard.grid:.4g}" if hazard.grid and len(np.unique(times)) < len(times) / 2 else ""
    summary += f"; mean {time_lived(starts, rates):.5g}; {len(rates)} bands, the last with rate {rates[-1]:.4g}"
    if re.search(r"\((event|status|observed|divided|died|dead)", taken.columns.get("censored", "").lower()):
        problem = "usually has 1 for a time that was seen to end. If so, name it with observed, not censored."
        warnings.append(f"{taken.columns['censored']} {problem}")
    apart = len(times) > 4 and taken.rows[-1] - taken.rows[-2] > 1 and taken.rows[-2] - taken.rows[0] == len(times) - 2
    if apart or (len(times) > 10 and times[-1] > 0.5 * times[:-1].sum()):
        fix = "If it is a total or an average, delete it."
        warnings.append(f"row {taken.rows[-1]} stands apart, and its {times[-1]:g} was read as a time. {fix}")
    if (seen := int((~censored).sum())) < 20:
        warnings.append(f"only {seen} time(s) were seen to end, so the hazard is rough.")
    if (
        beyond := math.exp(-float(rates @ np.diff(starts, append=max(starts[-1], times.max()))))
    ) > 0.05 and censored.any():
        warnings.append(f"{beyond:.0%} wait beyond the longest time, {times.max():g}, where the last rate is a guess.")
    data: dict[str, list[Any]] = {"value": taken.values} | ({"censored": taken.censored} if taken.censored else {})
    return Table("durations", hazard.steps, data, origin, summary, tuple(taken.notes), tuple(warnings))
