"""The keys of a case. Each description says what is expected, and is quoted in errors."""

import math
import numbers
import re
from collections.abc import Callable
from typing import Annotated, Any, Literal

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainValidator,
    StrictBool,
    StrictInt,
)

from agegrid.tables.request import Kind

MOST_FOUNDERS = 10**9
MOST_TABLES = 100
METHODS = ("auto", "hierarchy", "closure", "moments", "meanfield", "branching", "master", "montecarlo")

_BYTES = {"b": 1, "kb": 1e3, "mb": 1e6, "gb": 1e9, "tb": 1e12, "kib": 2**10, "mib": 2**20, "gib": 2**30}


def as_number(value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not abs(float(str(value))) < 1e300:
        raise ValueError
    return float(value)


def _whole(value: Any) -> int:
    if as_number(value) != math.floor(value):
        raise ValueError
    return int(value)


def _rate(value: Any) -> Any:
    return value if isinstance(value, str) or callable(value) else as_number(value)


def size_in_bytes(text: str) -> int:
    match = re.fullmatch(r"\s*(\d+\.?\d*|\.\d+)\s*([a-z]+)\s*", text.lower())
    if not match or not float(match[1]) > 0 or not (unit := _BYTES.get(match[2], _BYTES.get(match[2] + "b"))):
        raise ValueError
    return int(float(match[1]) * unit)


def _memory(text: str) -> str:
    size_in_bytes(text)
    return text


Number = Annotated[float, BeforeValidator(as_number)]
Positive = Annotated[Number, Field(gt=0)]
NotNegative = Annotated[Number, Field(ge=0)]
Whole = Annotated[int, BeforeValidator(_whole), Field(ge=0, lt=2**63)]
Count = Annotated[Whole, Field(ge=1)]
Text = Annotated[str, Field(strict=True)]
RateValue = Annotated[float | str | Callable[..., Any], BeforeValidator(_rate)]


def _key(default: Any, expected: str) -> Any:
    return Field(default, description=expected)


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)


_RATE = 'a number, or a formula in quotes such as "0.2 * a"'


class ModelSection(Section):
    reproduction: Literal["budding", "fission"] = _key("budding", '"budding" or "fission"')
    birth: RateValue = _key(0.0, _RATE)
    death: RateValue = _key(0.0, _RATE)
    pair_birth: RateValue = _key(0.0, _RATE)
    immigration: RateValue = _key(0.0, _RATE)
    offspring: Annotated[list[NotNegative], Field(max_length=1000)] | None = _key(
        None, "a list of the chances of 0, 1, 2, ... newborns, such as [0, 0.7, 0.3]"
    )
    max_age: Positive | None = _key(None, "a positive number, such as 100")


class InitialSection(Section):
    count: Annotated[Whole, Field(le=MOST_FOUNDERS)] | dict[str, Any] | None = _key(
        None, f'a whole number from 0 to {MOST_FOUNDERS:,}, or {{ distribution = "poisson", mean = 10 }}'
    )
    age: NotNegative | dict[str, Any] | None = _key(
        None,
        'a number from 0 up, { distribution = "gamma", shape = 4, scale = 0.25 }, or '
        '{ density = "formula", range = [0, 1] }. For one age per founder, use initial.ages',
    )
    ages: list[NotNegative] | None = _key(None, "a list of ages from 0 up, one per founder, such as [0, 1.5]")
    twins: list[NotNegative] | None = _key(None, "a list of ages from 0 up, one per pair, such as [0.25]")
    position: Number | list[Number] | dict[str, Any] | None = _key(None, 'a number, [x, y] or { density = "formula" }')


Range = Annotated[list[Number], Field(min_length=2, max_length=2)]


class SpaceSection(Section):
    x: Range | None = _key(None, "[low, high], such as [0, 1]")
    y: Range | None = _key(None, "[low, high], such as [0, 1]")
    boundary: Literal["reflecting", "periodic", "absorbing"] = _key(
        "reflecting", '"reflecting", "periodic" or "absorbing"'
    )
    diffusion: RateValue = _key(0.0, 'a number from 0 up, or a formula in a such as "0.1 * (a < 1)"')
    drift: Number | list[Number] = _key(0.0, "a velocity, or [vx, vy] in two dimensions")


class TimeSection(Section):
    end: Positive = _key(..., "a positive number, such as 10")
    every: Positive | None = _key(None, "a positive number, such as 0.5")
    times: list[NotNegative] | None = _key(None, "a list of times from 0 to time.end, such as [0.5, 2]")
    unit: Text | None = _key(None, 'a label in quotes, such as "year"')


class SolverSection(Section):
    method: Text = _key("auto", f"one of {', '.join(METHODS)}, in quotes")
    tolerance: Annotated[Positive, Field(lt=1)] | None = _key(None, "a number between 0 and 1, such as 1e-4")
    order: Annotated[Count, Field(le=12)] | None = _key(None, "a whole number from 1 to 12")
    replicates: Annotated[Whole, Field(ge=2)] = _key(400_000, "a whole number from 2 up, such as 400000")
    seed: Whole | None = _key(None, "a whole number from 0 to 2^63 - 1, such as 1")
    memory: Annotated[Text, AfterValidator(_memory)] | None = _key(None, 'a size in quotes, such as "4 GB"')
    time_limit: Positive = _key(300.0, "a positive number of seconds, such as 600")
    threads: Annotated[Count, Field(le=1024)] | None = _key(None, "a whole number from 1 to 1024")


class GridSection(Section):
    step: Positive | None = _key(None, "a positive number, such as 0.1")
    cells: Count | list[Count] | None = _key(None, "a whole number from 1 up, such as 64, or one for each axis")
    max_population: Count | None = _key(None, "a whole number from 1 up, such as 8")


class OutputSection(Section):
    age_step: Positive | None = _key(None, "a positive number, such as 0.25")
    pairs: Annotated[bool, Field(strict=True)] = _key(False, "true or false, without quotes")
    charts: list[Annotated[Count, Field(le=20)]] = _key([], "a list of sizes from 1 to 20, such as [2, 3]")
    twin_charts: list[Annotated[list[Annotated[Whole, Field(le=10)]], Field(min_length=2, max_length=2)]] = _key(
        [], "a list of [singlets, pairs], each from 0 to 10, such as [[1, 1], [0, 2]]"
    )
    windows: list[Annotated[list[Annotated[float, Field(ge=0, strict=True)]], Field(min_length=2, max_length=2)]] = (
        _key([], "a list of [low, high] ages, such as [[0, 1], [1, inf]]")
    )
    meanfield: Annotated[bool, Field(strict=True)] = _key(False, "true or false, without quotes")
    paths: Whole = _key(0, "a whole number from 0 up, such as 20")


def _lower(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


def _columns(value: Any) -> dict[str, list[Any]]:
    columns = {"value": value} if isinstance(value, list) else value
    if not isinstance(columns, dict) or not all(isinstance(column, list) for column in columns.values()):
        raise ValueError
    if any(isinstance(cell, list | dict) for column in columns.values() for cell in column[:1]):
        raise ValueError
    return columns


Column = Count | Text
Wanted = Text | StrictBool | StrictInt | Number
_COLUMN = 'a header in quotes such as "{}", or a position counted from 1'


class TableSection(Section):
    file: Text | None = _key(None, 'a path in quotes, such as "life_table.csv"')
    data: Annotated[dict[str, list[Any]], PlainValidator(_columns)] | None = _key(
        None, "named columns such as { age = [0, 1], qx = [0.1, 0.2] }, a DataFrame, or one list of durations"
    )
    kind: Annotated[Kind, BeforeValidator(_lower)] = _key(..., '"mortality", "qx", "lx", "fertility" or "durations"')
    column: Column | None = _key(None, _COLUMN.format("mx"))
    age: Column | None = _key(None, _COLUMN.format("Age"))
    where: dict[str, Wanted | list[Wanted]] = _key({}, 'columns and their values, such as { Year = 2018, Sex = "f" }')
    censored: Column | None = _key(None, _COLUMN.format("censored"))
    observed: Column | None = _key(None, _COLUMN.format("event"))
    per: Annotated[Number, Field(ge=1e-9, le=1e12)] | None = _key(None, "a positive number, such as 1000")
    sheet: Column | None = _key(None, "a sheet's name in quotes, or its position counted from 1")
    rows: Annotated[list[Count], Field(min_length=2, max_length=2)] | None = _key(
        None, "[first, last], numbered as in the file, such as [4, 114]"
    )
    separator: Literal[",", ";", "|", "\t", " "] | None = _key(None, '",", ";", "|", "\\t" or " "')
    decimal: Literal[".", ","] | None = _key(None, '"." or ","')
    origin: Text | None = _key(None, "text in quotes")


class Settings(Section):
    title: Text | None = _key(None, "text in quotes")
    parameters: dict[str, Number] = _key({}, "a finite number, without quotes")
    tables: Annotated[dict[str, TableSection], Field(max_length=MOST_TABLES)] = _key(
        {}, f"up to {MOST_TABLES} sections such as [tables.mortality], each with its file and kind"
    )
    model: ModelSection = ModelSection()
    initial: InitialSection = InitialSection()
    space: SpaceSection = SpaceSection()
    time: TimeSection
    solver: SolverSection = SolverSection()
    grid: GridSection = GridSection()
    output: OutputSection = OutputSection()


SECTIONS: dict[str, type[Section]] = {
    name: field.annotation
    for name, field in Settings.model_fields.items()
    if isinstance(field.annotation, type) and issubclass(field.annotation, Section)
}
