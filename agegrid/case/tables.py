"""The [tables] section: finding each file, remembering it, and storing what was read."""

import hashlib
import os
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

import numpy as np

from agegrid.case.schema import Settings, TableSection
from agegrid.errors import CaseError, bad_value, show, suggest
from agegrid.model.expression import variable
from agegrid.model.population import Population
from agegrid.model.rate import Rate
from agegrid.tables.request import Request, TableError
from agegrid.tables.sheets import LARGEST_FILE, sheet_of, sheets_in
from agegrid.tables.table import Table, read_table

# In double quotes, TOML reads the \t of "data\table.csv" as a tab.
_ESCAPED = str.maketrans({"\t": "/t", "\n": "/n", "\r": "/r", "\b": "/b", "\f": "/f", "\x1b": "/e", "\\": "/"})
_NOBODY = 1e-6


@dataclass(frozen=True)
class Shelf:
    """A case's tables, with their files' bytes. A copy of the case reads from here, and needs no disk."""

    directory: Path
    files: dict[str, bytes] = field(default_factory=dict)
    sections: dict[str, TableSection] = field(default_factory=dict)
    tables: dict[str, Table] = field(default_factory=dict)

    def holding(self, sections: Mapping[str, TableSection]) -> "Shelf":
        """A shelf with these tables, which reads only what this one lacks."""
        shelf = Shelf(self.directory, {}, dict(sections))
        for name, section in sections.items():
            _check_keys(name, section)
            if (file := section.file) is not None and file not in shelf.files:
                shelf.files[file] = self.files[file] if file in self.files else _read(name, file, self.directory)
            known = self.sections.get(name) == section
            shelf.tables[name] = self.tables[name] if known else _table(name, section, shelf.files)
        return shelf

    def origin(self, name: str) -> str:
        section, table = self.sections[name], self.tables[name]
        return section.origin or f"{_shown(section)}, {table.origin}"

    def stored(self, name: str) -> dict[str, Any]:
        """Keys that give the same table with no file."""
        section, table = self.sections[name], self.tables[name]
        keys = {"kind": table.kind, "per": section.per, "origin": self.origin(name), "data": table.data}
        if section.file is not None:
            keys["origin"] = f"{keys['origin']} (SHA-256 {hashlib.sha256(self.files[section.file]).hexdigest()[:16]})"
        return keys | ({"censored": "censored"} if "censored" in table.data else {})


def _shown(section: TableSection) -> str:
    return "data" if section.file is None else section.file.translate(_ESCAPED)


def _check_keys(name: str, section: TableSection) -> None:
    if (section.file is None) == (section.data is None):
        problem = "has neither file nor data. Give" if section.file is None else "has both file and data. Keep"
        raise CaseError(f'tables.{name} {problem} one, as in file = "life_table.csv".')
    if section.censored is not None and section.observed is not None:
        raise bad_value(f"tables.{name}.observed", section.observed, "censored says the same. Keep one of them.")
    if section.rows and section.rows[0] > section.rows[1]:
        raise bad_value(f"tables.{name}.rows", section.rows, "expected [first, last], with first no more than last.")
    for key in ("age", "per") if section.kind == "durations" else ("censored", "observed"):
        if (value := getattr(section, key)) is not None:
            raise bad_value(f"tables.{name}.{key}", value, f'kind = "{section.kind}" has no use for this. Remove it.')


def _read(name: str, file: str, directory: Path) -> bytes:
    def refused(problem: str) -> CaseError:
        return bad_value(f"tables.{name}.file", file, problem)

    try:
        paths = [directory / os.path.expanduser(form) for form in (file, file.translate(_ESCAPED).strip())]
        path = next((path for path in paths if path.exists()), paths[-1])
        if not path.exists():
            raise refused(f"there is no file {path}. {_lost_file_advice(file, path)}")
        if not path.is_file():
            raise refused(f"{path} is not an ordinary file. Name the table's file.")
        if path.stat().st_size > LARGEST_FILE:
            raise refused(f"a table may have {LARGEST_FILE:,} bytes at most. Cut it down to the years that you need.")
        return path.read_bytes()
    except CaseError:
        raise
    except (OSError, ValueError) as error:
        raise refused(f"this cannot be read: {getattr(error, 'strerror', None) or error}.") from None


def _lost_file_advice(file: str, path: Path) -> str:
    if "://" in file:
        return "agegrid downloads nothing. Save the table beside the case, and give its name."
    if re.match(r"[A-Za-z]:|\\\\", file) and os.name != "nt":
        return "This is a path on a Windows machine. Copy the file beside the case, and give its name."
    advice = suggest(path.name, os.listdir(path.parent)) if path.parent.is_dir() else ""
    return advice if advice.startswith("Did") else "A relative path starts at the case's directory."


def _table(name: str, section: TableSection, files: Mapping[str, bytes]) -> Table:
    request = Request(**{key.name: getattr(section, key.name) for key in fields(Request)})
    try:
        if section.file is not None:
            return read_table(sheets_in(files[section.file], request), request)
        return read_table([sheet_of(section.data or {})], request)
    except TableError as error:
        row = f", row {error.row}" if error.row else ""
        stored = " Only the rows that were used are stored here: set file to read others." * bool(section.origin)
        raise CaseError(f"tables.{name}: {_shown(section)}{row}: {error}{stored}") from None


def table_notes(shelf: Shelf, settings: Settings, population: Population) -> Iterator[str]:
    """What to know about how each table was read and is used. The doubtful things start with "Warning"."""
    formulas = " ".join(map(str, [*dict(settings.model).values(), settings.initial, settings.space]))
    for name, table in shelf.tables.items():
        about = f"tables.{name} ({_shown(shelf.sections[name])})"
        warnings = [*table.warnings, *_unreached(table, population, settings.time.end, shelf)]
        if table.inflated and not re.search(rf"{name} *\([^()]*\)[^,]*?(/ *(1_?000|1e3)|\* *(0\.001|1e-3))", formulas):
            warnings.append(f"these rates look as if they are per 1,000 ({table.summary}). If so, set per = 1000.")
        if not re.search(rf"\b{name} *\(", formulas) and not any(rate.function for rate in population.rates):
            warnings.append(f'no formula uses it. Write "{name}(a)" in a rate under [model].')
        yield from (f"Warning: {about}: {warning}" for warning in warnings)
        yield from (f"{about}: {note}" for note in table.notes)


def _applies(table: Table, rate: Rate) -> bool:
    """Whether the rate looks the table up at the individual's own age."""
    nodes = rate.expression.walk() if rate.expression else ()
    return any(node.steps is table.steps and node.operands == (variable("a"),) for node in nodes)


def _unreached(table: Table, population: Population, end: float, shelf: Shelf) -> Iterator[str]:
    starts, rates = table.bands
    if table.kind != "fertility" or not rates.any() or not _applies(table, population.birth):
        return
    fertile, fix = starts[rates > 0], "Check that every age and time is in the same unit."
    closing = [other.closed_at for other in shelf.tables.values() if _applies(other, population.death)]
    limit = min([population.max_age, *closing])
    if set(population.death.variables) <= {"a", "n"}:
        edges = np.linspace(0, fertile[-1], 2001)
        deaths = np.nan_to_num(population.death(a=(edges[1:] + edges[:-1]) / 2, n=1.0)).clip(0, 1e100)
        gone = np.cumsum(deaths * np.diff(edges)) > -np.log(_NOBODY)
        limit = min([limit, *edges[1:][gone][:1]])
    if (late := fertile[fertile >= limit]).size:
        yield f"there is fertility from age {show(float(late[0]))} on, which next to nobody reaches. {fix}"
    elif fertile[0] >= population.oldest(end):
        yield f"fertility starts at age {show(float(fertile[0]))}, which nobody reaches by time.end. {fix}"
