"""Columns beside measured times that would change their meaning, and that the request leaves out."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence

from agegrid.errors import show
from agegrid.tables.header import Header, bare
from agegrid.tables.request import Request
from agegrid.tables.sheets import Row
from agegrid.tables.text import tidy

_CENSORING = {"censored": r"(is|right)?(cens(or(ed|ing)?)?|lost)", "observed": r"event|status|observed|divided"}
_WEIGHTS = r"counts?|freq(uency)?|weights?"
_GROUPS = r"sex|gender|year|strain|genotype|condition|treatment|medium|group|species|cellline"


def unused_columns(header: Header, data: Sequence[Row], used: Mapping[str, int], request: Request) -> Iterator[str]:
    filtered = {bare(name) for name in request.where}
    for place in sorted(set(range(header.width)) - set(used.values())):
        name, column = bare(header.name(place)), header.describe(place)
        for key, pattern in _CENSORING.items():
            if re.fullmatch(pattern, name) and used.keys().isdisjoint(_CENSORING) and name not in filtered:
                yield f"{column} is not used. If it marks the times that were {key}, set {key} = {place + 1}."
        if re.fullmatch(_WEIGHTS, name):
            yield f"{column} is not used, so each row counts once. If it counts times, give each its own row."
        if re.fullmatch(_GROUPS, name) and name not in filtered:
            values = Counter(tidy(cells[place]) for _, cells in data if place < len(cells))
            if len(values) > 1:
                example = f"where = {{ {show(header.name(place))} = {show(next(iter(values)))} }}"
                yield f"{column} has {len(values)} values, whose times were pooled. To take one, set {example}."
