"""Rows of cells, from text, a workbook, or columns in memory."""

import io
import zipfile
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import Any

from agegrid.errors import show, suggest
from agegrid.locks import ignoring_warnings
from agegrid.tables.delimited import GAPS, SPACES, layout, rows_of, without_dialect
from agegrid.tables.request import Request, TableError
from agegrid.tables.text import decode, folded

LARGEST_FILE = 200_000_000
MOST_ROWS = 3_000_000
MOST_WORKBOOK_CELLS = 20_000_000
LONGEST_LINE = 1_000_000

Row = tuple[int, list[str]]  # its number as an editor shows it, and its cells

_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old .xls workbook, or one with a password. Save it as .xlsx or .csv",
    b"\x1f\x8b": "compressed. Unpack it",
    b"%PDF": "a PDF. Download the table as text or .xlsx",
    b"<!doctype html": "a web page, perhaps a login page. Download the table as text or .xlsx",
    b"<html": "a web page, perhaps a login page. Download the table as text or .xlsx",
}


@dataclass(frozen=True)
class Sheet:
    rows: Callable[[], Iterable[Row]]
    name: str = ""
    separator: str | None = None
    unfinished: bool = False  # its last line has no line end

    @property
    def aligned(self) -> bool:
        """Whether an empty cell leaves no trace, so that the cells after it shift."""
        return self.separator in (SPACES, GAPS)


def sheets_in(data: bytes, request: Request) -> list[Sheet]:
    if data.startswith(b"PK\x03\x04"):
        return _workbook(data, request)
    for start, problem in _OTHER_FORMATS.items():
        if data[:100].lstrip().lower().startswith(start.lower()):
            raise TableError(f"this is {problem}.")
    if request.sheet is not None:
        raise TableError("this is text, which has no sheets. Remove the key sheet.")
    text = without_dialect(decode(data))
    _check_rows(text.count("\n"))
    lines = text.split("\n")
    if max(map(len, lines)) > LONGEST_LINE:
        raise TableError(f"a line has more than {LONGEST_LINE:,} characters. Is this the right file?")
    separator, width = layout(lines, request)
    return [Sheet(partial(rows_of, lines, separator, width), separator=separator, unfinished=bool(lines[-1]))]


def sheet_of(columns: Mapping[str, Sequence[Any]]) -> Sheet:
    """Named columns. The names are row 0."""
    if len(lengths := {len(column) for column in columns.values()}) > 1:
        raise TableError(f"its columns have {' and '.join(map(str, sorted(lengths)))} values. Make them as long.")
    _check_rows(max(lengths, default=0))

    def rows() -> Iterator[Row]:
        body = ([_as_text(value) or "NA" for value in row] for row in zip(*columns.values(), strict=True))
        return enumerate(chain([list(columns)], body))

    return Sheet(rows)


def _check_rows(count: int) -> None:
    if count > MOST_ROWS:
        raise TableError(f"a table may have {MOST_ROWS:,} rows at most. Cut it down to the years that you need.")


def _as_text(value: object) -> str:
    if isinstance(value, float):
        text = repr(float(value)).removesuffix(".0")
        return text + "0" * (text[-4:-3] == ".")  # 1.234 could pass for a thousand and more
    return "" if value is None else str(value)


def _workbook(data: bytes, request: Request) -> list[Sheet]:
    try:
        import openpyxl
    except ImportError:
        raise TableError("reading .xlsx needs openpyxl. Run `pip install openpyxl`, or save it as .csv.") from None
    try:
        if sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(data)).infolist()) > 2 * LARGEST_FILE:
            raise TableError(f"this unpacks to more than {2 * LARGEST_FILE:,} bytes. Save the table alone as .csv.")
        with ignoring_warnings():  # about styles and extensions, which are not read
            pages = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True).worksheets
    except TableError:
        raise
    except Exception:  # openpyxl passes on whatever its parsers raise
        raise TableError("this is not an .xlsx workbook, or is damaged. Unpack it, or save it as .csv.") from None
    sheets = [Sheet(partial(_worksheet_rows, page), page.title) for page in pages]
    if request.sheet is None:
        return sheets
    chosen = [
        sheet
        for position, sheet in enumerate(sheets, 1)
        if request.sheet == position or folded(sheet.name) == folded(str(request.sheet))
    ]
    if len(chosen) != 1:
        names = suggest(str(request.sheet), [sheet.name for sheet in sheets])
        raise TableError(f"sheet = {show(request.sheet)} does not pick one sheet. {names}")
    return chosen


def _worksheet_rows(page: Any) -> list[Row]:
    rows, cells = [], 0
    try:
        page.reset_dimensions()  # some programs record too few rows
        with ignoring_warnings():
            for number, values in enumerate(page.iter_rows(values_only=True), 1):
                _check_rows(number)
                if (cells := cells + len(values)) > MOST_WORKBOOK_CELLS:
                    raise TableError(f"a sheet may have {MOST_WORKBOOK_CELLS:,} cells at most. Save it as .csv.")
                if values:
                    rows.append((number, [_as_text(value) for value in values]))
    except TableError:
        raise
    except Exception:
        raise TableError("this sheet is damaged. Save the table as .csv.") from None
    return rows
