"""The short cut for plain budding: candidates that a table decides, with no branch on their outcome.

A mispredicted branch costs as much as all the arithmetic of a candidate. This makes of each random number
just what the general loop would, and stops before any candidate that it cannot decide.
"""

from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from agegrid.arrays import Floats, Ints
from agegrid.compiled import inner_kernel, unsigned

# Columns of `verdicts`: heights below the first are births, between the next two deaths, above the last nothing.
BIRTH_BELOW, DEATH_FROM, DEATH_BELOW, NOTHING_FROM = range(4)


@intrinsic  # type: ignore[untyped-decorator]
def _prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start to bring one element into the cache."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data = context.make_array(array)(context, builder, arguments[0]).data
        byte, flag = ir.IntType(8).as_pointer(), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [byte, flag, flag, flag])
        function = numba.core.cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [builder.bitcast(builder.gep(data, [arguments[1]]), byte), flag(0), flag(3), flag(1)])

    return numba.void(array, numba.int64), generate


@inner_kernel
def dash(
    random: np.random.Generator,
    born: Floats,
    alive: int,
    fewest: int,
    most: int,
    row: int,
    rows_per_birth: int,
    levels: Floats,
    clocks: Ints,
    verdicts: Floats,
    scale: float,
    time: float,
    pause: float,
    hazard: float,
    pick: float,
    next_pick: float,
    allowed: int,
) -> tuple[int, float, float, float, float, int]:
    """Carry on while the size is from `fewest` to `most`, and its row has no clocks."""
    last = verdicts.shape[1] - 1
    while fewest <= alive <= most and allowed > 0 and clocks[unsigned(row)] == 0:
        level = levels[unsigned(row)]
        later = time + hazard / (alive * level)
        if not later < pause:
            break
        place = int(pick * alive)
        height, birthday = (pick * alive - place) * level, born[unsigned(place)]
        verdict = verdicts[unsigned(row), unsigned(min(int((later - birthday) * scale), last))]
        birth = int(height < verdict[BIRTH_BELOW])
        death = int(height >= verdict[DEATH_FROM]) & int(height < verdict[DEATH_BELOW])
        if birth + death + int(height >= verdict[NOTHING_FROM]) == 0:
            break
        born[unsigned(alive)] = later
        born[unsigned(place)] = born[unsigned(place + death * (alive - 1 - place))]
        alive, row, allowed = alive + birth - death, row + rows_per_birth * (birth - death), allowed - 1
        time, hazard, pick, next_pick = later, random.standard_exponential(), next_pick, random.random()
        _prefetch(born, int(next_pick * alive))
    return alive, time, hazard, pick, next_pick, allowed
