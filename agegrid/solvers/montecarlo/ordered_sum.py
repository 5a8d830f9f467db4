"""A sum of fractions whose rounding does not depend on the order in which its terms arrive."""

from dataclasses import dataclass, field

import numpy as np

from agegrid.arrays import Floats


@dataclass
class OrderedSum:
    """Numbered terms, added along one fixed binary tree. A run of consecutive terms holds only a few nodes."""

    nodes: dict[tuple[int, int], Floats] = field(default_factory=dict)  # by height, and place at that height

    def add(self, place: int, values: Floats, height: int = 0) -> None:
        """This takes over `values`."""
        while (sibling := self.nodes.pop((height, place ^ 1), None)) is not None:
            values, height, place = np.add(values, sibling, out=values), height + 1, place // 2
        self.nodes[height, place] = values

    def merge(self, other: "OrderedSum") -> None:
        for (height, place), values in other.nodes.items():
            self.add(place, values, height)

    def total(self) -> Floats:
        first, *rest = (self.nodes[key] for key in sorted(self.nodes))
        total = first + rest.pop(0) if rest else first
        for values in rest:
            total += values
        return total
