"""Finished points on disk, each under a digest of everything that decides its numbers."""

import hashlib
from functools import cache
from pathlib import Path

import xarray as xr

from agegrid.case.case import Case
from agegrid.errors import AgegridError
from agegrid.results.files import load_result


def file_for(case: Case, directory: Path | None) -> Path | None:
    """None where a result cannot be kept: a Python function may change and keep its name."""
    if directory is None or '"<function ' in (text := case.to_toml()):
        return None
    return directory / f"{hashlib.sha256(_code_digest() + text.encode()).hexdigest()[:24]}.nc"


def kept(file: Path | None) -> xr.Dataset | None:
    try:
        return load_result(file) if file else None
    except AgegridError:  # missing or damaged, so it is solved again
        return None


@cache
def _code_digest() -> bytes:
    """The version alone would not tell two commits apart."""
    files = sorted(Path(__file__).resolve().parents[2].rglob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).digest()
