"""Split text into rows of cells, whatever separates them."""

import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence

from agegrid.tables.cells import is_number
from agegrid.tables.request import Request, TableError
from agegrid.tables.text import tidy

SPACES, GAPS, NOTHING = " ", "  ", ""  # any white space; two spaces or more; a single column
_SEPARATORS = ("\t", ";", "|", ",", SPACES, GAPS)
_SAMPLE, _LONGEST_SAMPLED = 300, 4000
_MOST_LINES_IN_A_CELL = 20
_GAP = re.compile(r"\s{2,}|\t")
_WORD = re.compile(r'"([^"]*)"(?!\S)|(\S+)')
# The spaces that belong to an age label, as in "0 Jahre", "< 1" and "85 and over".
_IN_LABEL = re.compile(
    r"(?:(?<=\d)|(?<=\d\+)) (?=(?:jahre?|years?|yrs?|ans?)\b|\+(?!\S))|(?:(?<=[<>≥])|(?<=under)|(?<=unter)) (?=\d)"
    r"|(?<=\S) (?=(?:and|or|und|&) (?:over|older|more|mehr|älter)\b)"
    r"|(?:(?<= and)|(?<= or)|(?<= und)|(?<= &)) (?=(?:over|older|more|mehr|älter)\b)",
    re.IGNORECASE,
)
_LETTER = re.compile(r"[^\d\s.,-]")


def split(line: str, separator: str) -> list[str]:
    if separator == SPACES:
        if not _LETTER.search(line):
            return line.split()
        return [(quoted or word).replace("\0", " ") for quoted, word in _WORD.findall(_joined_labels(line))]
    if separator == GAPS:
        return _GAP.split(line.strip())
    if separator == NOTHING:
        return [line.strip().strip('"')]
    if '"' in line:
        try:
            if line.count('"') % 2 == 0:
                return next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        except csv.Error:
            pass
        line = line.replace('"', "")
    return line.split(separator)


def _joined_labels(line: str) -> str:
    return _IN_LABEL.sub("\0", line.replace("\0", ""))


def without_dialect(text: str) -> str:
    """Eurostat's .tsv has commas between its keys, tabs between its values, and flags after them."""
    if not re.match(r"\w+(,\w+)+\\\w+ ?\t", text):
        return text
    return re.sub(r"(?<=[\d:]) [a-z]{1,3}(?=[\t\n]|$)", "", text).replace(",", "\t")


def rows_of(lines: Sequence[str], separator: str, width: int) -> Iterator[tuple[int, list[str]]]:
    """Each row, with the number of its first line."""
    resume = 0
    for index, line in enumerate(lines):
        if index < resume or not line:
            continue
        # A quoted cell may go on in the next line, but a stray quote must not swallow whole rows.
        if '"' in line and line.count('"') % 2 and separator.strip(" ") and line.count(separator) < width - 1:
            for stop in range(index + 1, min(len(lines), index + _MOST_LINES_IN_A_CELL)):
                if lines[stop].count('"') % 2:
                    line, resume = " ".join(lines[index : stop + 1]), stop + 1
                if resume > index or lines[stop].count(separator) >= width - 1:
                    break
        yield index + 1, split(line, separator)


def layout(lines: Sequence[str], request: Request) -> tuple[str, int]:
    """The separator that makes the most rows of numbers alike, and how many cells those rows have."""
    sample = [line[:_LONGEST_SAMPLED] for line in lines[: 10 * _SAMPLE] if line.strip()][:_SAMPLE]
    declared = re.fullmatch(r'"?sep=([\t;,|])"?', sample[0].strip(" ")) if sample else None
    if given := request.separator or (declared and declared[1]):
        return given, _body(sample, given)[1]
    if len(ends := {line.rstrip()[-1] for line in sample}) == 1 and (closing := ends.pop()) in ";,":
        return closing, _body(sample, closing)[1]
    keys = (request.by_age, request.where, request.censored, request.observed)
    single = not any(keys) and (request.column == 1 or not isinstance(request.column, int))
    bodies = {separator: _body(sample, separator) for separator in (*_SEPARATORS, *[NOTHING] * single)}
    most = max(len(body) for body, _ in bodies.values())
    fitting = [separator for separator, (body, _) in bodies.items() if len(body) > 0.6 * most] or [NOTHING]
    if fitting[0] == "," and len(fitting) > 1 and _commas_mark_decimals(sample, *bodies[","]):
        if fitting[1] == NOTHING and bodies[NOTHING][0][0] == 0 and request.decimal != ",":
            problem = 'may be one number or two. Set decimal = "," for one, or separator = "," for two.'
            raise TableError(f"{sample[0].strip()} {problem}", lines.index(sample[0]) + 1)
        fitting.pop(0)
    if fitting[0] in (SPACES, "\t"):
        # Names and labels may hold single spaces, and tabs may only be padding. The header tells.
        spaced = [each for each in fitting if each in ("\t", SPACES, GAPS, NOTHING)]
        fitting = [each for each in spaced if _fits(sample, each, *bodies[each])] or fitting
    return fitting[0], bodies.get(fitting[0], ((), 1))[1]


def _body(sample: Sequence[str], separator: str) -> tuple[list[int], int]:
    """The places of the rows that hold a number and have the commonest width, and that width."""
    widths = {}
    for place, line in enumerate(sample):
        cells = [tidy(cell) for cell in split(line, separator)]
        if (separator == NOTHING or sum(map(bool, cells)) > 1) and any(map(is_number, cells)):
            widths[place] = len(cells)
    width = Counter(reversed(widths.values())).most_common(1)[0][0] if widths else 1
    # Rows of a delimited file may leave out their last cells.
    return [place for place, own in widths.items() if own == width or separator.strip(" ")], width


def _fits(sample: Sequence[str], separator: str, body: list[int], width: int) -> bool:
    """Whether the rows of numbers and the line above them all have one width."""
    return all(len(split(line, separator)) == width for line in sample[max(0, body[0] - 1) : body[-1] + 1])


def _commas_mark_decimals(sample: Sequence[str], body: list[int], width: int) -> bool:
    loose = sum(bool(re.search(r"(?<!\d),|,(?!\d)", sample[place])) for place in body)
    named = body[0] > 0 and sample[body[0] - 1].count(",") == width - 1
    return 2 * loose < len(body) and not named
