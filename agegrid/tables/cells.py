"""What a cell can hold: a number in either convention, a missing value, or an age label."""

import html
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

from agegrid.errors import show
from agegrid.tables.request import TableError

_LONGEST_CELL = 60
_MISSING = {"", "-", "--", ":", "?", "x", "na", "n/a", "n.a", "nan", "<na>", "#n/a", "null", "none", "missing"}
_SHARES = {"%": 100, "‰": 1000}
_NUMBERS = {
    mark: re.compile(
        rf"[-+]?((\d+|[1-9]\d{{0,2}}([{group} ']\d{{3}})+)(\{mark}\d*)?|\{mark}\d+)([eE][-+]?\d+)?( ?[%‰])?", re.ASCII
    )
    for mark, group in (".,", ",.")
}

_AGE = r"(\d+(?:[.,]\d+)?|\.\d+)"
_LABEL = re.compile(rf"(\D*?){_AGE}(?:(\D+?){_AGE})?(\D*)", re.ASCII)
_INTERVAL = re.compile(r"[\[(](\d+\.?\d*) ?[,;] ?(\d+\.?\d*|inf)[\])]", re.ASCII)
_BELOW = re.compile(r"<|≤|under|unter|less|below|younger|up to|moins|menos|menor|meno|lt$|^bis")
_OPEN = re.compile(r"[+>≥]|over|older|above|more|plus|mehr|älter|über|más|_ge|and up|inf")
_MONTHS = "jan|feb|fév|fev|mar|mär|mrz|apr|avr|abr|may|mai|mag|mei|jun|jui|jul|aug|aoû|ago|sep|set|oct|okt|ott|out|nov"
_DATE = re.compile(rf"(?<![^\W\d])({_MONTHS}|dec|déc|dez|dic|ene|gen)|\d[-./]\d+[-./]\d|\d/\d|\d\.\d+\.|月|\d:\d\d")
_FOOTNOTE = re.compile(r"(?<=\S)( ?[*†‡]{1,3}| ?\[(note )?\w{1,2}\]| \(?\w\))$")
_SHORT_UNIT = re.compile(r"day|week|month|tage?\b|woche|monat|jour|mois")


def is_missing(cell: str) -> bool:
    return cell.lower().strip(". ") in _MISSING


def is_error(cell: str) -> bool:
    """As a spreadsheet shows a formula that failed."""
    return bool(re.fullmatch(r"#([a-z/0]+[!?]|n/a)", cell.lower()))


def is_spoilt(cell: str) -> bool:
    """Whether this was meant to be a number, and so is neither a name nor a unit."""
    failed = cell.lower().lstrip("+-") in ("inf", "infinity") or is_error(cell)
    return bool(failed or (is_missing(cell) and cell.lower() not in ("", "x")) or re.search(r"\d[.,]\d", cell))


def unmarked(cell: str) -> str:
    """Without a footnote's mark."""
    return _FOOTNOTE.sub("", cell)


def number_in(cell: str, decimal: str) -> float | None:
    """The value, if the cell is a number with this decimal mark."""
    if len(cell) > _LONGEST_CELL or not _NUMBERS[decimal].fullmatch(cell):
        return None
    digits = cell.rstrip("%‰").replace("," if decimal == "." else ".", "").replace(" ", "").replace("'", "")
    value = float(digits.replace(",", ".")) / _SHARES.get(cell[-1], 1)
    return value if abs(value) < 1e100 else None


def is_number(cell: str) -> bool:
    return number_in(cell, ".") is not None or number_in(cell, ",") is not None


def readings(cells: Sequence[str], rows: Sequence[int], marks: str) -> dict[str, list[float]]:
    """A column of numbers, under each decimal mark that makes sense of all of it."""
    found, failed = {}, []
    for mark in marks:
        known = {cell: number_in(cell, mark) for cell in set(cells)}
        values = [value for cell in cells if (value := known[cell]) is not None]
        if len(values) == len(cells):
            found[mark] = values
        else:
            failed.append((len(values), next(place for place, cell in enumerate(cells) if known[cell] is None)))
    if not found:
        place = max(failed)[1]
        problem = "the other rows do" if len(marks) > 1 else f'decimal = "{marks}" says'
        raise TableError(f"{show(cells[place])} does not mark decimals as {problem}. Make them agree.", rows[place])
    return found


@dataclass(frozen=True)
class AgeGroup:
    start: float
    last: float | None = None  # the label's second number, as the 4 of "1-4"
    open: bool = False  # as "110+"
    below: bool = False  # as "<1", whose `last` is 1
    short_unit: str = ""  # as the "month" of "1-11 months"


def is_date(cell: str) -> bool:
    if day_first := re.fullmatch(r"(\d\d?)-(\d\d?)", cell):
        return int(day_first[1]) > int(day_first[2])
    return bool(len(cell) < _LONGEST_CELL and re.search(r"\d", cell) and _DATE.search(cell.lower()))


def age_group(cell: str) -> AgeGroup | None:
    """The group that a label names. None if it is not an age label."""
    if len(cell) > _LONGEST_CELL or cell.startswith("-") or is_date(cell):
        return None
    if "%" not in cell and (plain := number_in(cell, ".") if "," not in cell else None) is not None:
        return AgeGroup(plain)
    label = html.unescape(cell.lower()).replace(" one ", " 1 ")
    if interval := _INTERVAL.fullmatch(label):
        end = float(interval[2])
        return AgeGroup(float(interval[1]), end if end < math.inf else None, open=end == math.inf)
    if not (parts := _LABEL.fullmatch(label)):
        return None
    before, first, _, second, after = parts.groups()
    start, unit = float(first.replace(",", ".")), found[0] if (found := _SHORT_UNIT.search(label)) else ""
    if second is not None:
        last = float(second.replace(",", "."))
        return AgeGroup(start, last, short_unit=unit[:3]) if last >= start else None
    if _BELOW.search(before):
        return AgeGroup(0.0, start, below=True, short_unit=unit[:3])
    return AgeGroup(start, open=bool(_OPEN.search(before + after)), short_unit=unit[:3])
