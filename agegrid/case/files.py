"""Read a case from its directory, or from a result that holds it."""

import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from agegrid.case.case import Case, Keys, overridden
from agegrid.errors import CaseError
from agegrid.locks import NETCDF
from agegrid.tables.table import Table
from agegrid.tables.text import decode, foreign_line
from agegrid.version import format_problem

CASE_FILE = "case.toml"
LARGEST_CASE_FILE = 20_000_000


def load_case(path: str | os.PathLike[str], settings: Keys | None = None) -> Case:
    """Read a case directory, its `case.toml`, or a `result.nc` that agegrid wrote.

    `settings` replaces keys by their dotted names, as in `{"parameters.K": 8}`.
    """
    file = Path(path) / CASE_FILE if Path(path).is_dir() else Path(path)
    try:
        text = _stored_case(file) if file.suffix.lower() == ".nc" else _text(_read(file))
        keys = overridden({"title": file.resolve().parent.name} | _parse(text), settings or {})
    except CaseError as error:
        error.source = str(file)
        raise
    return Case.from_keys(keys, str(file))


def stored_tables(case: str) -> Mapping[str, Table]:
    """The tables of the case that a result holds, even where its rates were Python functions."""
    return Case(tables=tomllib.loads(case).get("tables"), time={"end": 1}).tables


def _read(file: Path) -> bytes:
    try:
        if file.exists() and not file.is_file():
            raise CaseError(f"this is not an ordinary file. A case is a directory that holds {CASE_FILE}.")
        if file.stat().st_size > LARGEST_CASE_FILE:
            raise CaseError(f"a case file may have {LARGEST_CASE_FILE:,} bytes at most. Is this the right file?")
        return file.read_bytes()
    except FileNotFoundError:
        similar = sorted(file.parent.glob("*.[tT][oO][mM][lL]*")) if file.name == CASE_FILE else []
        advice = f"Rename {similar[0].name} to {CASE_FILE}." if similar else "`agegrid new DIR` starts one."
        raise CaseError(f"not found. A case is a directory that holds {CASE_FILE}. {advice}") from None
    except OSError as error:
        raise CaseError(f"cannot be read: {error.strerror}.") from None


def _text(data: bytes) -> str:
    if line := foreign_line(data):
        raise CaseError(f"line {line} is not text in UTF-8, UTF-16 or cp1252. Save the file as UTF-8.")
    return decode(data)


def _parse(text: str) -> dict[str, Any]:
    _refuse_decimal_commas(text)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        lines = text.split("\n")
        place = re.search(r"at line (\d+)", str(error))
        line = lines[int(place[1]) - 1] if place else text.rstrip().rpartition("\n")[2]
        raise CaseError(f"{error}: {line.strip()[:120]}\n{_advice(line, str(error))}") from None
    except (RecursionError, ValueError):
        raise CaseError("a value is nested too deeply or is too long. Simplify it.") from None


def _refuse_decimal_commas(text: str) -> None:
    """TOML would read the list [0,5, 1,5] as four numbers. Whole numbers that rise are taken as they stand."""
    for number, line in enumerate(text.split("\n"), 1):
        for listed in re.findall(r"\[([-\d ,]{,2000})\]", re.split("[#\"']", line)[0]):
            paired = (
                re.search(r"\d,\d", listed) and re.search(r", +-?\d", listed) and not re.search(r"\d,\d+,\d", listed)
            )
            if paired and (whole := [int(each) for each in re.findall(r"-?\d+", listed)]) != sorted(whole):
                advice = "Write decimals with a point, as in 0.5, and a space after every comma between numbers."
                raise CaseError(f"line {number} seems to have a decimal comma: {line.strip()[:120]}\n{advice}")


def _advice(line: str, error: str) -> str:
    value = line.partition("=")[2].partition("#")[0].strip()
    if line.lstrip().startswith("```"):
        return "This line is a code fence, copied with the text. Delete it, and the one at the end."
    if re.search("[“”„‘’«»]", line):
        return 'This line has curly quotes, as word processors type them. Use straight ones: "like this".'
    if invisible := re.search("[\u00a0\u2000-\u200f\u202f\u2212\u2013\ufeff]", line):
        return f"This line has the special space or dash U+{ord(invisible[0]):04X}. Type a plain one instead."
    if re.fullmatch(r"[-+]?\d+,\d+([eE][-+]?\d+)?", value) or re.search(r"=\s*\d+,\d+\s*[,}]", line):
        return "This looks like a decimal comma. Write decimals with a point, as in 0.5, and thousands unmarked."
    if "\\" in value:
        return "A backslash starts an escape in double quotes. Use / in paths, or single quotes."
    if "overwrite" in error or "twice" in error:
        return "This key or section is there twice. Keep one."
    if re.fullmatch(r"[-+]?(\.\d+|\d+\.)([eE][-+]?\d+)?", value):
        return "A decimal point needs a digit on each side, as in 0.5."
    if value in ("True", "False", "TRUE", "FALSE"):
        return "Write true and false in lower case."
    if value and value[0] not in "\"'[{":
        return f'Formulas and words go in quotes, as in "{value}".'
    return "Each line is a [section] or key = value, with its quotes and brackets closed."


def _stored_case(file: Path) -> str:
    import netCDF4

    try:
        with NETCDF, netCDF4.Dataset(file) as result:
            if problem := format_problem(result.getncattr("format_version")):
                raise CaseError(problem)
            text = str(result.getncattr("case"))
    except (OSError, AttributeError):
        raise CaseError("this is not a result of agegrid. Give a case directory or a result.nc.") from None
    if '"<function ' in text:
        raise CaseError("this result's rates were Python functions. Run the program that made it.")
    return text
