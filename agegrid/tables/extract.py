"""Take the rows that a request asks for from a sheet, and refuse whatever could be misread."""

import re
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from itertools import chain, islice, pairwise, takewhile

from agegrid.errors import show
from agegrid.tables.cells import (
    age_group,
    is_date,
    is_error,
    is_missing,
    is_number,
    is_spoilt,
    number_in,
    readings,
    unmarked,
)
from agegrid.tables.header import Header, find_header
from agegrid.tables.request import NoSuchTable, Request, TableError, Wanted
from agegrid.tables.sheets import Row, Sheet
from agegrid.tables.text import folded, tidy
from agegrid.tables.unused import unused_columns

_TOP_ROWS = 300
_SUMMARY = re.compile(
    r"(grand |sub)?totals?\b|(sum|summe|gesamt|insgesamt|zusammen|ensemble|all( ages)?|tfr|unk|unknown|not stated)\b"
    r"|(mean|average|avg|median|mittelwert|sd|std|stdev|sem|cv|variance|min|max|count|n)\W*$"
)
_REMARK = re.compile(r"©|(sources?|notes?|quelle|stand)\b|.*:$")
_YES, _NO = {"1", "true", "t", "yes", "y", "ja", "wahr"}, {"0", "false", "f", "no", "n", "nein", "falsch"}
_MARKED = {"x", "+", "*", "c", "censored"}


@dataclass
class Extract:
    """The rows of one table."""

    rows: list[int]
    values: list[float]
    labels: list[str]  # of the ages
    censored: list[bool]
    columns: dict[str, str]  # what each was taken from, in words
    notes: list[str]
    warnings: list[str]
    in_shares: bool = False  # the values had signs such as %, and are divided already


def extract(sheet: Sheet, request: Request) -> Extract:
    first, last = request.rows or (0, float("inf"))
    source = iter(sheet.rows())
    top = list(islice(source, _TOP_ROWS))
    reader = _block_reader(sheet, request, first) or _Reader(sheet, find_header(top, request, sheet.aligned), request)
    return reader.read(row for row in chain(top, source) if row[0] > reader.header.row and first <= row[0] <= last)


def _block_reader(sheet: Sheet, request: Request, first: int) -> "_Reader | None":
    """Chosen rows may have a header of their own just above them, with other columns than the file's first."""
    source, before = iter(sheet.rows() if first else ()), deque[Row](maxlen=10)
    for row in source:
        if row[0] >= first:
            words = list(takewhile(lambda row: not any(is_number(tidy(cell)) for cell in row[1]), reversed(before)))
            with suppress(NoSuchTable):
                header = find_header([*words[::-1], row, *islice(source, 20)], request, sheet.aligned)
                return _Reader(sheet, header, request) if 0 < header.row < first else None
            break
        before.append(row)
    return None


class _Reader:
    def __init__(self, sheet: Sheet, header: Header, request: Request) -> None:
        self.sheet, self.header, self.request, self.notes = sheet, header, request, list[str]()
        self.filters = {header.find("where", name): _matcher(wanted) for name, wanted in request.where.items()}
        given = {key: getattr(request, key) for key in ("age", "column", "censored", "observed")}
        self.places = {key: header.find(key, column) for key, column in given.items() if column is not None}
        for key, role in (("age", "age"), ("column", request.kind))[not request.by_age :]:
            if key not in self.places:
                self.places[key] = header.usual(key, role, [*self.filters, *self.places.values()])
        if len(set(self.places.values())) < len(self.places):
            raise TableError(f"{' and '.join(self.places)} name the same column. Give each its own.")
        self.value, self.age = self.places["column"], self.places.get("age", 0)
        self.group, self.is_number = cache(age_group), cache(is_number)

    def read(self, rows: Iterable[Row]) -> Extract:
        chosen = self._filtered(rows)
        kept = self._without_summaries(list(map(self._unmarked, chosen) if self.request.by_age else chosen))
        data = self._by_age(kept) if self.request.by_age else self._times(kept)
        for row in data:
            self._check_width(row)
        self._check_ending(data)
        return Extract(
            rows=[number for number, _ in data],
            values=self._numbers(data),
            labels=[_cell(row, self.age) for row in data if self.request.by_age],
            censored=self._censored(data),
            columns={key: self.header.describe(self.places[key]) for key in sorted(self.places, key="age".__ne__)},
            notes=self.notes,
            warnings=[] if self.request.by_age else list(unused_columns(self.header, data, self.places, self.request)),
            in_shares=any(_cell(row, self.value).endswith(("%", "‰")) for row in data[:20]),
        )

    def _unmarked(self, row: Row) -> Row:
        """Not for measured times, where a star may say that one was cut short."""
        cells = list(row[1])
        for place in (self.age, self.value):
            if (plain := unmarked(cell := _cell(row, place))) != cell and (is_number(plain) or self.group(plain)):
                cells[place] = plain
                if not self.notes:
                    self.notes.append(f"{show(cell)} in row {row[0]} was read as {plain} with a footnote's mark.")
        return row[0], cells

    def _check_ending(self, data: list[Row]) -> None:
        """A download that broke off may end inside a number."""
        widths = {len(cells) for _, cells in data[:-1]}
        if self.sheet.unfinished and len(data) > 2 and len(data[-1][1]) == self.value + 1 < min(widths):
            problem = "this row is shorter than all the others, as if the file were cut off."
            raise TableError(f"{problem} Complete the row, or download the file again.", data[-1][0])

    def _filtered(self, rows: Iterable[Row]) -> Iterator[Row]:
        seen = {place: Counter[str]() for place in self.filters}
        neighbours, ages, before, matched = list[tuple[Row, Row]](), set[str](), None, False
        for row in rows:
            matches = True
            for place, accepts in self.filters.items():
                seen[place][cell := row[1][place] if place < len(row[1]) else ""] += 1
                matches &= accepts(cell)
            if before and matches != matched and self.request.by_age:
                neighbours.append((before, row) if matches else (row, before))
            before, matched = row, matches
            if matches:
                ages.add(_cell(row, self.age))
                yield row
        if self.filters and not ages:
            raise self._nothing_left(seen)
        # A row beside the chosen ones, with an age that they lack, may have lost its year or sex.
        for stray, chosen in neighbours:
            if _cell(stray, self.age) not in ages and self._is_data(stray) and not self._is_summary(stray, 1):
                self._check_width(stray)
                for place, accepts in self.filters.items():
                    cell = stray[1][place] if place < len(stray[1]) else ""
                    if not accepts(cell) and (not tidy(cell) or (seen[place][cell] == 1 and len(ages) > 1)):
                        problem = f"{self.header.describe(place)} has {show(cell)}, and beside it row {chosen[0]} has"
                        raise TableError(f"{problem} {show(_cell(chosen, place))}. Fill it in on every row.", stray[0])

    def _nothing_left(self, seen: dict[int, Counter[str]]) -> TableError:
        offers = []
        for place, counts in seen.items():
            usual = [tidy(cell)[:40] for cell, count in counts.items() if count > 1 or counts.total() < 20]
            values = list(dict.fromkeys(filter(None, usual or map(tidy, counts))))
            listed = values if len(values) <= 12 else [*values[:6], "...", *values[-4:]]
            offers.append(f"{self.header.name(place)} has {', '.join(listed) or 'no values'}")
        wanted = ", ".join(f"{name} = {show(value)}" for name, value in self.request.where.items())
        problem = f"where = {{ {wanted} }} leaves no rows below this header. {'; '.join(offers)}."
        return NoSuchTable(f"{problem} Choose values that occur together.", self.header.row or None)

    def _is_data(self, row: Row) -> bool:
        has_age = not self.request.by_age or self.group(_cell(row, self.age)) is not None
        return has_age and self.is_number(_cell(row, self.value))

    def _is_summary(self, row: Row, repeats: int) -> bool:
        """A total or a remark. A word that starts many rows, as the sex "Total" does, is not one."""
        lead, label = _lead(row), folded(_cell(row, self.age)) if self.request.by_age else ""
        comment = lead[:1] == "#" and not is_error(lead)
        return bool(
            _SUMMARY.match(label) or comment or (repeats == 1 and (_SUMMARY.match(lead) or _REMARK.match(lead)))
        )

    def _without_summaries(self, rows: list[Row]) -> list[Row]:
        leads = [_lead(row) for row in rows]
        counts, kept = Counter(leads), []
        for row, lead in zip(rows, leads, strict=True):
            if not lead:
                continue
            plain = lead[0].isdigit() and (not self.request.by_age or self.group(_cell(row, self.age)))
            # In a column of times, the word "mean" may stand above its number.
            caption = not (plain or self.request.by_age) and _SUMMARY.match(_cell(row, self.value).lower())
            if plain or caption or len(rows) == 1 or not self._is_summary(row, counts[lead]):
                kept.append(row)
            elif self.is_number(_cell(row, self.value)) and lead[0] != "#" and len(self.notes) < 5:
                self.notes.append(f"row {row[0]} was left out as a total or a remark.")
        if kept and len(kept[0][1]) > 2 and all(tidy(cell) == str(k) for k, cell in enumerate(kept[0][1], 1)):
            return kept[bool(self.header.lines) and self.request.by_age :]  # it numbers the columns
        return kept

    def _span(self, rows: list[Row]) -> tuple[int, int]:
        """Where the data start and stop."""
        places = [place for place, row in enumerate(rows) if self._is_data(row)]
        if not places:
            for row in rows:
                self._check_label(row)
            ages = f" beside an age in {self.header.describe(self.age)}" * self.request.by_age
            problem = f"{self.header.describe(self.value)} has no number{ages}. Check the keys, and the file."
            raise NoSuchTable(problem, rows[0][0] if rows else None)
        return places[0], places[-1] + 1

    def _by_age(self, rows: list[Row]) -> list[Row]:
        start, stop = self._span(rows)
        starts = [group.start for row in rows[start:stop] if (group := self.group(_cell(row, self.age)))]
        data, youngest, oldest = [], min(starts), max(starts)
        found: dict[float, Row] = {}
        absent: list[Row] = []
        for place, row in enumerate(rows):
            group, inside = self.group(label := _cell(row, self.age)), start <= place < stop
            alone = sum(map(bool, row[1])) == 1
            if group is None:
                if inside or place >= stop or self.header.lines:
                    self._check_label(row)
            elif self._is_data(row):
                if group.start in found:
                    raise self._repeated(found[group.start], row)
                found[group.start] = row
                data.append(row)
            else:
                # Titles and footnotes have numbers too, but not ones that continue the ages.
                continues = inside or (group.start < youngest if place < start else group.start > oldest)
                heading = alone and (group.start > 2 * oldest + 10 or len(label) > 15)
                if continues and not heading and (label[0] in "<0123456789" or (inside and not alone)):
                    absent.append(row)
        self._judge_absent(absent, youngest, oldest)
        return data

    def _judge_absent(self, rows: list[Row], youngest: float, oldest: float) -> None:
        """Rows that have an age and no number."""
        for row in rows:
            group = self.group(_cell(row, self.age))
            assert group is not None
            spare = group.start > oldest or (group.start < youngest and self.request.kind == "fertility")
            if not spare or not is_missing(_cell(row, self.value)):
                raise self._no_value(row)
            if len(row[1]) > 1 and self.sheet.aligned:
                self._check_width(row)
        if rows:
            ages = ", ".join(_cell(row, self.age) for row in rows[:8]) + ", ..." * (len(rows) > 8)
            self.notes.append(f"there is no value for age {ages} (row {rows[0][0]} on), so the table stops short.")

    def _times(self, rows: list[Row]) -> list[Row]:
        start, stop = self._span(rows)
        names = {self.header.name(self.value)} - {""}
        for place, row in enumerate(rows):
            if not self.is_number(cell := _cell(row, self.value)) and cell not in names:
                like_data = re.match(r"[<>~]? ?\d[\d.,]*\D{0,12}$", cell) or is_error(cell)
                beside_data = any(map(is_number, map(tidy, row[1]))) and len(row[1]) == len(rows[start][1])
                first = place < start and self.header.lines and (beside_data or is_spoilt(cell) or not cell)
                if start <= place < stop or like_data or first:
                    raise self._no_value(row)
                if beside_data and place >= stop and len(self.notes) < 1:
                    self.notes.append(f"the times stop at row {rows[stop - 1][0]}, before the other columns do.")
        return [row for row in rows[start:stop] if self._is_data(row)]

    def _no_value(self, row: Row) -> TableError:
        self._check_width(row)
        cell, column = _cell(row, self.value), self.header.describe(self.value)
        problem = "is missing" if is_missing(cell) else f"is {show(cell)}, which is not a number"
        if self.request.by_age:
            fix = "Fill it in, or choose the rows with rows = [first, last]."
            return TableError(f"the value for age {_cell(row, self.age)} in {column} {problem}. {fix}", row[0])
        fix = "Fill it in or delete the row. For a wait that was cut short, give its length and set censored."
        return TableError(f"the time in {column} {problem}. {fix}", row[0])

    def _check_label(self, row: Row) -> None:
        """A row with a number in the right place must have an age."""
        label = _cell(row, self.age)
        if not self.request.by_age or not self.is_number(_cell(row, self.value)) or self.group(label):
            return
        if is_date(label):
            raise turned_into_date(label, row[0])
        if label != self.header.name(self.age) or not label:
            problem = f"{show(label)} in {self.header.describe(self.age)} is not an age such as 5, 5-9, <1 or 85+"
            raise TableError(f"{problem}. Correct it, or leave the row out with rows = [first, last].", row[0])

    def _check_width(self, row: Row) -> None:
        number, cells = row
        width = self.header.width
        if self.sheet.aligned and len(cells) != width:
            fix = 'Write "." in an empty cell and quotes around words with spaces, or save it as .csv.'
        elif len(cells) > width and self.sheet.separator and any(map(is_number, map(tidy, cells[width:]))):
            fix = "Name every column. If commas mark decimals, separate the cells with semicolons."
        else:
            return
        raise TableError(f"this row has {len(cells)} cells, and the table has {width} columns. {fix}", number)

    def _repeated(self, first: Row, again: Row) -> TableError:
        """Several years or sexes. Columns of words or whole numbers that differ are likely to tell them apart."""
        differing = [
            (self.header.name(place), cell)
            for place in range(self.header.width)
            if place not in self.places.values() and (cell := _cell(first, place)) != _cell(again, place)
            if cell and self.header.name(place) and (cell.isdigit() or not is_number(cell))
        ]
        early = [pair for pair in differing if self.header.lines[0].index(pair[0]) < self.value]
        wanted = {name: show(value) for name, value in self.request.where.items()}
        wanted |= {name: cell if cell.isdigit() else show(cell) for name, cell in (early or differing[:1])[:3]}
        keys = ", ".join(f"{name if name.isidentifier() else show(name)} = {value}" for name, value in wanted.items())
        fix = f"where = {{ {keys} }}" if differing else "rows = [first, last]"
        problem = f"age {_cell(again, self.age)} is here again, after row {first[0]}"
        return TableError(f"{problem}. If there are several years or sexes, choose one, as in {fix}.", again[0])

    def _numbers(self, data: list[Row]) -> list[float]:
        cells, numbers = [_cell(row, self.value) for row in data], [number for number, _ in data]
        found = readings(cells, numbers, self.request.decimal or ".,")
        if len(found) == 1 or found["."] == found[","]:
            return next(iter(found.values()))
        # Every mark has three digits after it, as in 1,234.
        if self.request.kind == "lx":
            ages = [group.start for row in data if (group := self.group(_cell(row, self.age)))]
            falling = [mark for mark, values in found.items() if _falls(ages, values)]
            if len(falling) == 1:
                return found[falling[0]]
        others = [tidy(cell) for _, row in data[:200] for cell in row]
        clues = {mark for cell in others if len(marks := _marks_of(cell)) == 1 for mark in marks}
        if len(clues) == 1:
            return found[clues.pop()]
        place = next(place for place, (point, comma) in enumerate(zip(*found.values(), strict=True)) if point != comma)
        whole = [point for point, comma in zip(*found.values(), strict=True) if point == comma > 0]
        dwarfed = "." in cells[place] and len(whole) > 0 and min(whole) > 30 * found["."][place]  # 980 beside 1.200
        if self.sheet.separator == "," or (self.sheet.separator != ";" and "." in cells[place] and not dwarfed):
            return found["."]
        if self.request.kind == "lx" and all(re.search("[.,]", cell) or cell == "0" for cell in cells):
            return found["."]  # the radix does not matter
        problem = f"{show(cells[place])} may mean {found['.'][place]:g} or {found[','][place]:g}"
        raise TableError(f'{problem}. Set decimal = "." or decimal = ",".', numbers[place])

    def _censored(self, data: list[Row]) -> list[bool]:
        key = next((key for key in ("censored", "observed") if key in self.places), None)
        if key is None:
            return []
        yes, no = (_YES | _MARKED, _NO | {""}) if key == "censored" else (_YES, _NO)

        @cache
        def word(cell: str) -> str:
            return f"{value:g}" if (value := number_in(cell, ".")) is not None else cell.lower()

        for row in data:
            if word(cell := _cell(row, self.places[key])) not in yes and word(cell) not in no:
                problem = f"{self.header.describe(self.places[key])} has {show(cell)}"
                raise TableError(f"{problem}. Write 1 where the time is {key}, and 0 where it is not.", row[0])
        return [(word(_cell(row, self.places[key])) in yes) == (key == "censored") for row in data]


def turned_into_date(label: str, row: int) -> TableError:
    problem = f"the age {show(label)} looks like a date. A spreadsheet turns labels such as 1-4 into dates."
    return TableError(f"{problem} Type the group's first age there, or import the column as text.", row)


def _cell(row: Row, place: int) -> str:
    return tidy(row[1][place]) if place < len(row[1]) else ""


def _lead(row: Row) -> str:
    """The first cell that is not empty, in lower case."""
    return next(filter(None, map(tidy, row[1])), "").lower()


def _marks_of(cell: str) -> list[str]:
    return [mark for mark in ".," if number_in(cell, mark) is not None]


def _falls(ages: Sequence[float], values: Sequence[float]) -> bool:
    return all(later <= earlier for (_, earlier), (_, later) in pairwise(sorted(zip(ages, values, strict=True))))


def _matcher(wanted: Wanted | list[Wanted]) -> Callable[[str], bool]:
    choices = wanted if isinstance(wanted, list) else [wanted]
    words = {folded(str(choice)) for choice in choices}
    numbers = {number_in(word, ".") for word in words} - {None}

    @cache
    def accepts(cell: str) -> bool:
        marks = "." if number_in(tidy(cell), ".") is not None else ","
        return folded(cell) in words or number_in(tidy(cell), marks) in numbers

    return accepts
