"""The keys of one table, and the errors that refer to them."""

from dataclasses import dataclass, field
from typing import Literal

from agegrid.errors import CaseError

Kind = Literal["mortality", "qx", "lx", "fertility", "durations"]
Column = str | int  # a header, or a position counted from 1
Wanted = str | float | bool


@dataclass(frozen=True)
class Request:
    """What to take from a file."""

    kind: Kind
    column: Column | None = None
    age: Column | None = None
    where: dict[str, Wanted | list[Wanted]] = field(default_factory=dict)
    censored: Column | None = None
    observed: Column | None = None
    per: float | None = None
    sheet: Column | None = None
    rows: list[int] | None = None
    separator: str | None = None
    decimal: str | None = None

    @property
    def by_age(self) -> bool:
        return self.kind != "durations"


class TableError(CaseError):
    """A table that cannot be used. Whoever knows the file's name adds it."""

    def __init__(self, message: str, row: int | None = None) -> None:
        super().__init__(message)
        self.row = row


class NoSuchTable(TableError):
    """What was asked for is not on this sheet at all."""
