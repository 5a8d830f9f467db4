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
_FEW = 8

Counters = tuple[int, int, int, int]  # the window, the next output time, and the censuses and ages recorded
Moment = tuple[float, float, float, float]  # as in `simulate`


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
    windows: Floats,
    epochs: Ints,
    outputs: Floats,
    sizes_out: Ints,
    ages_out: Floats,
    counters: Counters,
    moment: Moment,
    allowed: int,
) -> tuple[bool, int, Counters, Moment, int]:
    """Carry on within one epoch and replicate, while the size is from `fewest` to `most` and its row has no clocks.

    The first value returned says whether it stopped at a candidate or a census that the general loop must take.
    """
    (window, output, censuses, recorded), (time, hazard, pick, next_pick) = counters, moment
    last, epoch, stuck = verdicts.shape[1] - 1, epochs[unsigned(window)], False
    pause = min(outputs[unsigned(output)], windows[unsigned(window + 1)])
    while fewest <= alive <= most and allowed > 0 and clocks[unsigned(row)] == 0:
        level, gap = levels[unsigned(window), unsigned(row), 0], levels[unsigned(window), unsigned(row), 1]
        if not rows_per_birth:  # a division is slow, and the next candidate has to wait for it
            gap = 1 / (alive * level)
        later = time + hazard * gap
        if not later < pause:
            if pause == outputs[unsigned(output)]:
                stuck = recorded + alive + _FEW > len(ages_out) or censuses == len(sizes_out)
                if stuck:
                    break
                for place in range(_FEW):  # whether they are alive or not, to spare a branch on the size
                    ages_out[unsigned(recorded + place)] = pause - born[unsigned(place)]
                for place in range(_FEW, alive):
                    ages_out[unsigned(recorded + place)] = pause - born[unsigned(place)]
                sizes_out[unsigned(censuses)] = alive
                output, censuses, recorded, allowed = output + 1, censuses + 1, recorded + alive, allowed - alive // 16
            hazard, time, allowed = max(0.0, hazard - alive * level * (pause - time)), pause, allowed - 1
            window += time == windows[unsigned(window + 1)]
            if output == len(outputs) or epochs[unsigned(window)] != epoch:
                break
            pause = min(outputs[unsigned(output)], windows[unsigned(window + 1)])
            continue
        place = int(pick * alive)
        height, birthday = (pick * alive - place) * level, born[unsigned(place)]
        verdict = verdicts[unsigned(row), unsigned(min(int((later - birthday) * scale), last))]
        birth = int(height < verdict[BIRTH_BELOW])
        death = int(height >= verdict[DEATH_FROM]) & int(height < verdict[DEATH_BELOW])
        if birth + death + int(height >= verdict[NOTHING_FROM]) == 0:
            stuck = True
            break
        born[unsigned(alive)] = later
        born[unsigned(place)] = born[unsigned(place + death * (alive - 1 - place))]
        alive, row, allowed = alive + birth - death, row + rows_per_birth * (birth - death), allowed - 1
        time, hazard, pick, next_pick = later, random.standard_exponential(), next_pick, random.random()
        _prefetch(born, int(next_pick * alive))
    return stuck, alive, (window, output, censuses, recorded), (time, hazard, pick, next_pick), allowed
