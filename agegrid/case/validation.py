"""Check a case against the schema, and word each fault with its key, value and fix."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from pydantic import ValidationError
from pydantic_core import ErrorDetails

from agegrid.case.schema import SECTIONS, UNSUPPORTED, Settings
from agegrid.errors import CaseError, bad_value, suggest


def plain(value: Any) -> Any:
    """A copy in which arrays and tuples are lists, NumPy numbers are Python's, and None is left out."""
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items() if item is not None}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, list | tuple | range):
        return [plain(item) for item in value]
    return value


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
    has_keys = section in SECTIONS or section == "parameters"
    name = str(fault["loc"][1]) if has_keys and len(fault["loc"]) > 1 else None
    key = f"{section}.{name}" if name else section
    fields = SECTIONS[section].model_fields if name and section in SECTIONS else Settings.model_fields
    if fault["type"] == "missing":
        return CaseError(f"{key} is missing. Under [{section}], set {name} to {fields[str(name)].description}.")
    value = keys[section][name] if name else keys[section]
    if key in UNSUPPORTED:
        return bad_value(key, value, f"this version of agegrid does not support {UNSUPPORTED[key]}. Remove it.")
    if fault["type"] == "extra_forbidden":
        return bad_value(key, value, f"there is no such key. {_nearest(name or section, fields)}")
    if has_keys and not name:
        return bad_value(key, value, f"expected a section. Write [{section}] on a line, with its keys below.")
    return bad_value(
        key,
        value,
        f"expected {fields[name if name in fields and section in SECTIONS else section].description}.",
    )


def _nearest(name: str, siblings: Mapping[str, object]) -> str:
    for section, schema in SECTIONS.items():
        if name in schema.model_fields:
            return f"Did you mean {section}.{name}? It goes under [{section}]."
    if name == "title":
        return "The title goes at the top of the file, before any [section]."
    return suggest(name, siblings)
