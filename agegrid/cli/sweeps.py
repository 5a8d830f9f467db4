"""What `sweep` reads from its flags, and what it prints."""

import math
import re
from collections import Counter
from itertools import islice
from typing import Any

import numpy as np
import xarray as xr

from agegrid.cli.session import parse_value
from agegrid.cli.summary import table, with_error
from agegrid.errors import CaseError
from agegrid.results.sweeps import at_end, error_at_end, value_label, when
from agegrid.solvers.base import in_time
from agegrid.studies.sweeps.axes import check_size
from agegrid.studies.sweeps.collection import FAILED

_EXAMPLE = "such as --vary parameters.K=3,4,5 or --vary parameters.mu=0.1:0.5:9"
_STATUSES = ("", "misses its tolerance", "FAILED")
_MOST_ROWS, _MOST_NOTES = 30, 5


def parse_varied(flags: list[str]) -> dict[str, list[Any]]:
    varied: dict[str, list[Any]] = {}
    for flag in flags:
        key, _, text = (part.strip() for part in flag.partition("="))
        if not (key and text):
            raise CaseError(f"--vary {flag}: expected section.key=values, {_EXAMPLE}.")
        if key in varied:
            raise CaseError(f"--vary {flag}: {key} is varied twice. Give all its values in one list.")
        items = _split(text)
        if not all(items):
            raise CaseError(f"--vary {flag}: a value is missing beside a comma. Give a list, {_EXAMPLE}.")
        varied[key] = []
        for item in items:
            varied[key] += _range(flag, item) if re.match(r"[-+.\deE\s]*:(?![\\/])", item) else [parse_value(key, item)]
            check_size(len(varied[key]))
    return varied


def _split(text: str) -> list[str]:
    """At the commas outside brackets and quotes, so that a value may be a formula or a list."""
    items, depth = [""], 0
    for token in re.findall(r""""[^"]*"|'[^']*'|.""", text, re.DOTALL):
        depth += (token in "([{") - (token in ")]}")
        if token == "," and not depth:
            items.append("")
        else:
            items[-1] += token
    return [item.strip() for item in items]


def _range(flag: str, text: str) -> list[float] | list[int]:
    try:
        low, high, count = map(float, text.split(":"))
        if not (math.isfinite(high - low) and count.is_integer() and count >= 1 + (low != high)):
            raise ValueError
    except ValueError:
        raise CaseError(
            f"--vary {flag}: a range is lo:hi:count, with a whole count from 2 up and both ends included, {_EXAMPLE}."
        ) from None
    check_size(count)
    # As they would be typed: 0.3, not 0.30000000000000004.
    digits = 14 - math.floor(math.log10(max(abs(low), abs(high)) or 1))
    values = [round(value, digits) + 0.0 for value in np.linspace(low, high, int(count)).tolist()]
    return list(map(int, values)) if all(value.is_integer() and abs(value) < 2**53 for value in values) else values


def sweep_summary(study: xr.Dataset, seconds: float) -> str:
    status, names = study["status"], [name for name in ("mean", "extinction") if name in study]
    keys = [study[key] for key in status.dims]
    columns = [(at_end(study, name), error_at_end(study, name)) for name in names]
    rows = [
        [
            *(value_label(key.values[place]) for key, place in zip(keys, index, strict=True)),
            *(with_error(float(values[index]), float(errors[index])) for values, errors in columns),
            str(study["method"].values[index]),
            _STATUSES[status.values[index]],
        ]
        for index in islice(np.ndindex(status.shape), _MOST_ROWS)
    ]
    header = [*(key.attrs["long_name"] for key in keys), *names, "method", ""]
    lines = [study.attrs["title"], f"At {when(study)}:", "", table(header, rows)]
    if status.size > _MOST_ROWS:
        lines.append(f"  and {status.size - _MOST_ROWS:,} more")
    said = Counter(note for message in study["message"].values[status.values == 0] for note in message.splitlines())
    notes = [*study.attrs.get("notes", "").splitlines(), *(note for note, _ in said.most_common(_MOST_NOTES))]
    failed, reused = int((status == FAILED).sum()), study.attrs["points_reused"]
    counts = f"Solved {status.size - failed - reused:,} of {status.size:,} points in {in_time(seconds)}"
    counts += f"; {reused:,} reused from an earlier run" * bool(reused) + f"; {failed:,} failed" * bool(failed)
    return "\n".join([*lines, "", *(f"Note: {note}" for note in notes), counts + "."])
