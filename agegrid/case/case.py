"""A case: a model, and how to solve and report it."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from agegrid.arrays import Floats, distinct
from agegrid.case.initial import read_founders
from agegrid.case.schema import METHODS, Settings
from agegrid.case.space import cell_edges, read_habitat
from agegrid.case.tables import Shelf, table_notes
from agegrid.case.validation import plain, validated
from agegrid.errors import AgegridError, bad_value, show, suggest
from agegrid.model.formula import RESERVED, Definitions
from agegrid.model.founders import AgeDistribution
from agegrid.model.population import Population, is_binary
from agegrid.model.rate import Rate, RateSource
from agegrid.model.survey import Survey, survey
from agegrid.tables.table import Table

DEFAULT_TOLERANCE = 1e-4
MOST_OUTPUT_TIMES = 100_000
MOST_AGE_CELLS = 1_000_000

Keys = Mapping[str, Any]


class Case:
    """A model with its output times and solver settings. Each argument is one section of `case.toml`.

    A rate may be a number, a formula, or a function whose arguments are named `a`, `n`, `t`, `a2`, `x` or `y`.
    A table has a `file`, or else `data`: a DataFrame, named arrays, or one array of durations.
    Bad input raises `CaseError`.
    """

    def __init__(
        self,
        *,
        title: str | None = None,
        parameters: Keys | None = None,
        tables: Keys | None = None,
        model: Keys | None = None,
        initial: Keys | None = None,
        space: Keys | None = None,
        time: Keys | None = None,
        solver: Keys | None = None,
        grid: Keys | None = None,
        output: Keys | None = None,
    ) -> None:
        keys = {"title": title, "parameters": parameters, "model": model, "initial": initial, "space": space}
        keys |= {"tables": tables, "time": time, "solver": solver, "grid": grid, "output": output}
        self._read(keys, None, Shelf(Path().absolute()))

    @classmethod
    def from_keys(cls, keys: Keys, source: str | None = None, shelf: Shelf | None = None) -> "Case":
        """A case from nested keys, as TOML gives them. Errors name `source`, and tables' paths start beside it."""
        case = cls.__new__(cls)
        case._read(keys, source, shelf or Shelf(Path(source or "case").absolute().parent))
        return case

    def _read(self, keys: Keys, source: str | None, shelf: Shelf) -> None:
        self.source = source
        self._keys: dict[str, Any] = plain(keys)
        with self.blamed():
            self.settings = validated(self._keys)
            _check_names(self.settings)
            self.shelf = shelf.holding(self.settings.tables)
            steps = {name: table.steps for name, table in self.tables.items()}
            self.population = _population(self.settings, {**self.settings.parameters, **steps})
            self.times = _output_times(self.settings)
            self.cell_edges = cell_edges(self.settings, self.population.habitat)
            _check_windows(self.settings)

    def with_settings(self, changes: Keys) -> "Case":
        """A copy with some keys changed, as in `{"solver.tolerance": 1e-6}`. None restores the default."""
        with self.blamed():
            changed = Case.from_keys(overridden(self._keys, changes), self.source, self.shelf)
        if "survey" in self.__dict__ and all(key.startswith(("solver.", "grid.", "output.")) for key in changes):
            changed.survey = self.survey
        return changed

    def __reduce__(self) -> tuple[Any, ...]:
        # The model holds closures, so it is built again from the keys and the tables already read.
        surveyed = {"survey": self.survey} if "survey" in self.__dict__ else None
        return Case.from_keys, (self._keys, self.source, self.shelf), surveyed

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Make any error raised inside name this case's file."""
        try:
            yield
        except AgegridError as error:
            error.source = error.source or self.source
            raise

    @property
    def title(self) -> str:
        return self.settings.title or "Untitled case"

    @property
    def tables(self) -> Mapping[str, Table]:
        return self.shelf.tables

    @property
    def end(self) -> float:
        return self.settings.time.end

    @property
    def tolerance(self) -> float | None:
        """None asks for one run with `grid.step`."""
        return None if self.settings.grid.step else self.settings.solver.tolerance or DEFAULT_TOLERANCE

    @cached_property
    def survey(self) -> Survey:
        with self.blamed():
            return survey(self.population, self.end)

    @cached_property
    def age_edges(self) -> Floats:
        """The edges of the result's age cells."""
        population, ages = self.population, self.population.founders.ages
        oldest = population.oldest(self.end)
        if isinstance(ages, AgeDistribution):
            eldest = max([ages.age_at(1 - 1e-6), *population.founders.twins])
            oldest = min(oldest, eldest + self.end)
        usual = 10 if self.cell_edges and self.settings.output.pairs else 40  # pairs in space have many axes
        width = self.settings.output.age_step or self.settings.grid.step or _round_width(oldest / usual)
        # Cells are [lo, hi), so an age exactly on the last edge needs a cell beyond it.
        on_edge = len(population.founders.exact_ages) and oldest < population.max_age
        cells = oldest / width + (1e-9 if on_edge else -1e-9)
        if cells > MOST_AGE_CELLS:
            key = "output.age_step" if self.settings.output.age_step else "grid.step"
            with self.blamed():
                raise bad_value(key, width, f"this makes more than {MOST_AGE_CELLS:,} age cells. Make it larger.")
        return _multiples(width, max(1, math.ceil(cells)))

    @property
    def notes(self) -> list[str]:
        """What the user should know about how the case was read."""
        ages, notes = self.population.founders.ages, []
        if isinstance(ages, AgeDistribution) and ages.share_too_old > 1e-9:
            notes.append(f"initial.age was cut off at model.max_age; {ages.share_too_old:.2g} of it lay beyond.")
        if self.settings.initial.twins and self.settings.initial.count is None and self.settings.initial.ages is None:
            notes.append("There is one singlet founder beside the twins; set initial.count = 0 for none.")
        if self.settings.grid.step and self.settings.solver.tolerance:
            notes.append("grid.step asks for a single run, so solver.tolerance is not enforced.")
        return [*table_notes(self.shelf, self.settings, self.population), *notes] if self.tables else notes

    def to_toml(self, changes: Keys | None = None) -> str:
        """The case as a file, defaults and the tables' contents included. A Python function is only named."""
        keys = self.settings.model_dump(exclude_none=True, warnings=False, exclude={"tables"})
        if self.tables:
            keys["tables"] = {name: self.shelf.stored(name) for name in self.tables}
        if self.population.habitat is None:
            del keys["space"]
        return tomli_w.dumps(_named(overridden(keys, changes or {})))

    def __repr__(self) -> str:
        return f"<agegrid.Case {self.title!r}>"


def overridden(keys: Keys, changes: Keys) -> dict[str, Any]:
    """A copy of nested keys with some replaced, each named by its dotted path."""
    result: dict[str, Any] = plain(keys)
    for path, value in changes.items():
        *parents, last = path.split(".")
        table = result
        for parent in parents:
            if not isinstance(table.setdefault(parent, {}), dict):
                raise bad_value(path, value, f"{parent} is {show(table[parent])}, and has no keys. Set it whole.")
            table = table[parent]
        if parents == ["parameters"] and last not in table:
            known = suggest(last, table) if table else "Add it under [parameters]."
            raise bad_value(path, value, f"the case has no such parameter. {known}")
        if len(parents) == 2 and parents[0] == "tables" and last in ("file", "data") and value is not None:
            for replaced in {"file", "data", "origin"} - {key.rpartition(".")[2] for key in changes}:
                table.pop(replaced, None)
        table[last] = value
    # A step and a tolerance exclude each other, so the one that is set replaces the other.
    for chosen, other in (("grid.step", "solver.tolerance"), ("solver.tolerance", "grid.step")):
        section, name = other.split(".")
        if changes.get(chosen) is not None and other not in changes and isinstance(result.get(section), dict):
            result[section].pop(name, None)
    return dict(plain(result))


def _named(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _named(item) for key, item in value.items()}
    return show(value) if callable(value) else value


def _check_names(settings: Settings) -> None:
    if (method := settings.solver.method) not in METHODS:
        raise bad_value("solver.method", method, f"there is no such method. {suggest(method, METHODS)}")
    named = [("parameters", name, value) for name, value in settings.parameters.items()]
    for section, name, value in [*named, *(("tables", name, {"kind": t.kind}) for name, t in settings.tables.items())]:
        if name in RESERVED or (section == "tables" and name in settings.parameters):
            raise bad_value(f"{section}.{name}", value, f"formulas already use the name {name}. Rename it.")
        if not re.fullmatch(r"[^\W\d]\w*", name):
            problem = "a name has letters, digits and _, and does not start with a digit. Rename it."
            raise bad_value(f"{section}.{name}", value, problem)


def _population(settings: Settings, definitions: Definitions) -> Population:
    model, fission = settings.model, settings.model.reproduction == "fission"
    offspring = [0.0] * (1 + fission) + [1.0] if model.offspring is None else model.offspring
    if abs(sum(offspring) - 1) > 1e-6:
        problem = f"these chances add up to {sum(offspring):.9g}. Make them add up to 1."
        raise bad_value("model.offspring", offspring, problem)
    chances = tuple(float(chance / sum(offspring)) for chance in offspring[: np.flatnonzero(offspring)[-1] + 1])
    binary = fission and is_binary(chances)
    if settings.initial.twins and not binary:
        problem = 'only binary fission has twins. Set model.reproduction = "fission", or use initial.ages.'
        raise bad_value("initial.twins", settings.initial.twins, problem)
    if (charts := settings.output.twin_charts) and (not binary or [0, 0] in charts):
        raise bad_value(
            "output.twin_charts",
            charts,
            "this needs binary fission, and someone in each. Or use output.charts.",
        )
    shared = ["n", "t", "singlets", "doublets"] if binary else ["n", "t"]

    def read_rate(key: str, source: RateSource, variables: Sequence[str]) -> Rate:
        return Rate.read(key, source, variables, definitions)

    habitat = read_habitat(settings, read_rate)
    personal = ["a", *(habitat.axes if habitat else ())]
    traits = {"birth": personal, "death": personal, "pair_birth": ["a", "a2"], "immigration": []}
    rates = {name: read_rate(f"model.{name}", getattr(model, name), own + shared) for name, own in traits.items()}
    max_age = model.max_age or math.inf
    founders = read_founders(settings.initial, definitions, max_age)
    return Population(**rates, founders=founders, offspring=chances, max_age=max_age, fission=fission, habitat=habitat)


def _output_times(settings: Settings) -> Floats:
    time = settings.time
    if time.every is not None and time.times is not None:
        raise bad_value("time.times", time.times, "time.every is set too. Keep one of them.")
    if time.times and max(time.times) > time.end * (1 + 1e-12):
        raise bad_value("time.times", time.times, f"these go past time.end, which is {time.end:g}. Raise that.")
    if (time.end / time.every if time.every else len(time.times or ())) > MOST_OUTPUT_TIMES:
        key, value = ("time.every", time.every) if time.every else ("time.times", time.times)
        raise bad_value(key, value, f"this makes more than {MOST_OUTPUT_TIMES:,} output times. Ask for fewer.")
    inner = _multiples(time.every, int(time.end / time.every)) if time.every else np.array(time.times or [])
    gap = 1e-10 * time.end
    return np.append(distinct(np.append(inner[inner < time.end - gap], 0.0), gap), time.end)


def _check_windows(settings: Settings) -> None:
    windows, width = settings.output.windows, settings.output.age_step
    ends = np.array([end for window in windows for end in window if end < math.inf])
    if any(low >= high for low, high in windows):
        raise bad_value("output.windows", windows, "each window is [low, high], with low below high.")
    if windows and (not width or abs(ends / width - np.rint(ends / width)).max() > 1e-9):
        raise bad_value("output.windows", windows, "set output.age_step to a width that divides all these ages.")


def _multiples(step: float, count: int) -> Floats:
    """0, step, ..., count * step, as they would be typed: 0.3, not 0.30000000000000004."""
    return np.array([float(f"{k * step:.15g}") for k in range(count + 1)])


def _round_width(rough: float) -> float:
    power = 10.0 ** math.floor(math.log10(rough))
    return float(f"{min((1, 2, 2.5, 5, 10), key=lambda m: abs(math.log(m * power / rough))) * power:.3g}")
