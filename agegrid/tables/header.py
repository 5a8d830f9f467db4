"""Find the header among the titles, and the columns that a request names."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import takewhile

from agegrid.errors import show, suggest
from agegrid.tables.cells import age_group, is_error, is_number, is_spoilt, unmarked
from agegrid.tables.request import Column, NoSuchTable, Request, TableError
from agegrid.tables.sheets import Row
from agegrid.tables.text import folded, tidy

# What a column is called where the request does not say. Punctuation and case do not count.
USUAL_NAMES = {
    "age": ("age", "x"),
    "mortality": ("mx", "nmx", "mortality", "deathrate"),
    "qx": ("qx", "nqx"),
    "lx": ("lx", "survivors"),
    "fertility": ("asfr", "fertility", "fx"),
    "durations": ("duration", "durations"),
}
MOST_COLUMNS = 20_000
_MOST_LISTED = 30


@dataclass(frozen=True)
class Header:
    lines: tuple[list[str], ...]  # the rows that name columns, with the main one first
    row: int  # the number of the main one. Data may start after it
    width: int

    def name(self, place: int) -> str:
        return self.lines[0][place] if self.lines and place < len(self.lines[0]) else ""

    def describe(self, place: int) -> str:
        """The column's position and name, and where names repeat, the group that it stands under."""
        words = [name := self.name(place)]
        if name and self.lines[0].count(name) > 1:
            above = (next(filter(None, reversed(line[: place + 1])), "") for line in self.lines[1:])
            words += [word for word in above if word][:1]
        return f"column {place + 1}" + (f" ({', '.join(words)})" if name else "")

    def find(self, key: str, column: Column) -> int:
        if isinstance(column, int) and column <= self.width:
            return column - 1
        places = next(filter(None, (_matches(line, str(column)) for line in self.lines)), [])
        if len(places) > 1:
            raise self._tie(key, f"{key} = {show(column)} matches", places)
        if places:
            return places[0]
        if isinstance(column, int):
            raise NoSuchTable(f"{key} = {column}, but the table has {self.width} column(s). {self._choices()}")
        near = [place for place in range(self.width) if folded(column) in folded(self.name(place))]
        advice = f"Did you mean {' or '.join(map(self.describe, near[:6]))}?" if near else self._choices(column)
        raise NoSuchTable(f"no column is called {show(column)}, which {key} asks for. {advice}", self.row or None)

    def usual(self, key: str, role: str, taken: Sequence[int]) -> int:
        """The column for a key that was left out: one with a usual name, or the only one that it can be."""
        free = [place for place in range(self.width) if place not in taken and (self.name(place) or not self.lines)]
        places = [place for place in free if _is_usual(self.name(place), role)]
        if role == "lx":  # L(x) is the years lived
            places = [place for place in places if not self.name(place).startswith("L")] or places
        if role == "age" and not places:
            places = [place for place in free if re.match(r"(age|alter|âge|edad)", folded(self.name(place)))]
        if len(places) > 1:
            raise self._tie(key, f"{key} is not set, and could be", places)
        if places or len(free) == 1:
            return (places or free)[0]
        if role == "age" and not self.lines and self.width == 2:
            return free[0]
        problem = f"no column is called {' or '.join(USUAL_NAMES[role][:2])}. Set {key} to a name or a position."
        raise NoSuchTable(f"{problem} {self._choices()}", self.row or None)

    def _tie(self, key: str, start: str, places: Sequence[int]) -> TableError:
        both = " and ".join(map(self.describe, places[:6]))
        fix = "Rename one of them." if key == "where" else f"Give its position, as in {key} = {places[0] + 1}."
        return TableError(f"{start} {both} equally. {fix}", self.row or None)

    def _choices(self, wanted: str | None = None) -> str:
        names = [name[:60] for name in (self.lines[0] if self.lines else []) if name]
        if not names:
            return "No header was found, so give positions, counted from 1."
        if wanted and (advice := suggest(wanted, names)).startswith("Did"):
            return advice
        return f"The columns are: {', '.join(names[:_MOST_LISTED])}{', ...' * (len(names) > _MOST_LISTED)}."


def bare(name: str) -> str:
    return re.sub(r"[\W_]", "", folded(name))


def _is_usual(name: str, role: str) -> bool:
    return bare(unmarked(name)) in USUAL_NAMES[role]


def _matches(line: Sequence[str], name: str) -> list[int]:
    """The places of the exact matches, or else of the least loose ones."""
    for form in (tidy, folded, lambda text: unmarked(folded(text))):
        wanted = form(name)
        if places := [place for place, cell in enumerate(line) if cell and form(cell) == wanted]:
            return places
    return []


def _could_name(cells: Sequence[str]) -> bool:
    """A first row of data whose number is missing must not pass for the header."""
    labelled = cells[0][:1] in tuple("<0123456789") and age_group(cells[0])
    return not labelled and not any(map(is_spoilt, cells))


def _filled(cells: Sequence[str]) -> int:
    """The width without empty cells at the end."""
    return max((place + 1 for place, cell in enumerate(cells) if cell), default=0)


def find_header(top: Sequence[Row], request: Request, aligned: bool) -> Header:
    """`top` is the first rows. The header is the one that has most of the names asked for, or else most names."""
    for number, raw in top:
        if len(raw) > MOST_COLUMNS:
            raise TableError(f"a table may have {MOST_COLUMNS:,} columns at most. Put its values in a column.", number)
    rows = [(number, cells) for number, raw in top if any(cells := _uncommented(raw, aligned))]
    if not rows:
        raise NoSuchTable("this is empty. Save or download it again.")
    if rows[0][0] == 0:
        return Header((rows[0][1],), 0, len(rows[0][1]))
    numeric = [(number, cells) for number, cells in rows if any(map(is_number, cells))]
    if not numeric:
        advice = "If this is the right file, write them without units or colons, or set separator."
        raise NoSuchTable(f"no row of plain numbers was found. {advice}")
    width = Counter(_filled(cells) for _, cells in numeric[::-1]).most_common(1)[0][0]
    first = next(number for number, cells in numeric if _filled(cells) > 0.7 * width)
    names = [key for key in (request.column, request.age, request.censored, request.observed) if isinstance(key, str)]
    names += request.where

    roles = [role for role in ("age", request.kind) if role != "age" or request.by_age]
    named, unnamed = [], []
    for number, cells in rows:
        asked = sum(bool(_matches(cells, name)) for name in names)
        usual = sum(any(_is_usual(cell, role) for cell in cells if cell != "x" or number < first) for role in roles)
        # Where spaces separate the cells, a title is many of them, and may have the word "age".
        shaped = not aligned or width - 1 <= len(cells) <= width + 3
        # Below the first numbers, only a clear match is a header and not a footnote.
        if shaped and asked + usual and (number < first or asked == len(names) > 0 or usual > (number > first)):
            fit = -abs(_filled(cells) - width) if number <= first else -math.inf
            named.append(((asked + usual, fit, -number), number, cells))
        elif number < first and (len(cells) == width if aligned else 0.7 * width < _filled(cells)):
            unnamed.append(((int(_could_name(cells)), float(len(set(cells) - {""})), number), number, cells))
    if not named and not unnamed:
        return Header((), 0, width)
    _, number, main = max(named or unnamed)
    below = [cells for row, cells in rows if row > number]
    if below and len(main) == len(below[0]) - 1 and [cells[0] for cells in below[:3]] == list("123")[: len(below)]:
        main = ["", *main]  # R numbers the rows, and gives that column no name
    if aligned:
        return Header((main,), number, len(main))
    above = [cells for row, cells in rows if row < number and any(cells[1:])][:-4:-1]
    units = takewhile(lambda cells: not any(map(is_number, cells)), below[:3])
    for over, under in ((main, next(iter(below), [])), *((line, main) for line in above)):
        _refuse_groups(number, over, under, [name for name in names if over is main or not _matches(main, name)])
    return Header((main, *above, *units), number, max(_filled(main), min(len(main), width)))


def _uncommented(raw: Sequence[str], aligned: bool) -> list[str]:
    """The cells without a comment sign, which some programs put before the header."""
    cells = [tidy(cell) for cell in raw]
    if cells and cells[0].startswith("#") and not is_error(cells[0]) and len(cells) > aligned:
        return cells[1:] if aligned and cells[0] == "#" else [cells[0].lstrip("# "), *cells[1:]]
    return cells


def _refuse_groups(number: int, over: list[str], under: list[str], names: Sequence[str]) -> None:
    """A name such as "Females" may stand over several columns, which have names of their own."""
    for name in names if not any(map(is_number, under)) else ():
        for place in _matches(over, name):
            stop = next((later for later in range(place + 1, len(over)) if over[later]), len(under))
            if len(own := list(dict.fromkeys(filter(None, under[place:stop])))) > 1:
                problem = f"{show(name)} stands over several columns ({', '.join(own[:2])}, ...). Give a position."
                raise TableError(f"{problem} The first is {place + 1}.", number)
