"""Check a case against the schema, and word each fault with its key, value and fix."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
from pydantic import ValidationError
from pydantic_core import ErrorDetails

from agegrid.case.schema import SECTIONS, Settings, TableSection
from agegrid.errors import CaseError, bad_value, suggest


def plain(value: Any) -> Any:
    """A copy made of what TOML has: lists for arrays, Python's numbers, text for paths, and no None."""
    if isinstance(value, str | int | float) and not isinstance(value, np.generic):
        return value
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if type(value).__module__.startswith(("pandas", "xarray")):
        return _from_pandas(value)
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items() if item is not None}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, list | tuple | range):
        return [plain(item) for item in value]
    return value


def _from_pandas(value: Any) -> Any:
    """A frame as named columns, with its index if that has a name. Anything else as its values."""
    if not hasattr(value, "columns"):
        return np.asarray(value).tolist()
    names = [name for name in value.index.names if name is not None and name not in value.columns]
    frame = value.reset_index(names) if names else value
    if frame.columns.has_duplicates:
        raise CaseError(
            f"the DataFrame has two columns called {frame.columns[frame.columns.duplicated()][0]}. Rename one."
        )
    return {str(name): column.tolist() for name, column in frame.items()}


def validated(keys: dict[str, Any]) -> Settings:
    try:
        return Settings.model_validate({"time": {}} | keys)
    except ValidationError as invalid:
        # A misspelt key also leaves the right one missing, so missing keys come last.
        faults = sorted(invalid.errors(), key=lambda fault: fault["type"] == "missing")
        messages = dict.fromkeys(str(_explain(fault, keys)) for fault in faults)
        raise CaseError("\n".join(list(messages)[:10])) from None


def _explain(fault: ErrorDetails, keys: dict[str, Any]) -> CaseError:
    section = str(fault["loc"][0])
    if section == "tables" and len(fault["loc"]) > 1:
        return _explain_table(fault, keys["tables"])
    has_keys = section in SECTIONS or section == "parameters"
    name = str(fault["loc"][1]) if has_keys and len(fault["loc"]) > 1 else None
    key = f"{section}.{name}" if name else section
    fields = SECTIONS[section].model_fields if name and section in SECTIONS else Settings.model_fields
    if fault["type"] == "missing":
        return CaseError(f"{key} is missing. Under [{section}], set {name} to {fields[str(name)].description}.")
    value = keys[section][name] if name else keys[section]
    if fault["type"] == "extra_forbidden":
        return bad_value(key, value, f"there is no such key. {_nearest(name or section, fields)}")
    if has_keys and not name:
        return bad_value(key, value, f"expected a section. Write [{section}] on a line, with its keys below.")
    return bad_value(
        key,
        value,
        f"expected {fields[name if name in fields and section in SECTIONS else section].description}.",
    )


def _explain_table(fault: ErrorDetails, tables: dict[str, Any]) -> CaseError:
    name, fields = str(fault["loc"][1]), TableSection.model_fields
    if len(fault["loc"]) == 2:
        problem = "expected a section with a name, such as [tables.mortality], that has a kind and a file or data."
        return bad_value(f"tables.{name}", tables[name], problem)
    key = str(fault["loc"][2])
    if fault["type"] == "missing":
        return CaseError(f"tables.{name}.{key} is missing. Under [tables.{name}], set it to {fields[key].description}.")
    problem = (
        f"expected {fields[key].description}." if key in fields else f"there is no such key. {_nearest(key, fields)}"
    )
    if key == "file" and isinstance(tables[name][key], dict | list):
        problem += " Columns in memory go under the key data."
    return bad_value(f"tables.{name}.{key}", tables[name][key], problem)


def _nearest(name: str, siblings: Mapping[str, object]) -> str:
    for section, schema in SECTIONS.items():
        if name in schema.model_fields:
            return f"Did you mean {section}.{name}? It goes under [{section}]."
    if name == "title":
        return "The title goes at the top of the file, before any [section]."
    return suggest(name, siblings)
