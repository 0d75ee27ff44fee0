"""A branch that the lanes take one after another, each in its own part of the arrays.

Side by side, a loop over a sparse list would gather and scatter every number, and run
as long as the longest list. In turn it is plain scalar code, and the processor still
overlaps one lane's waits with the next lane's work.
"""

import functools
from collections.abc import Sequence

from pdmpjax._compilers.native.code import ir
from pdmpjax._compilers.native.code.arrays import (
    Array,
    Buffer,
    computed,
    copy_of,
    loaded,
)
from pdmpjax._compilers.native.code.flow import for_each_lane
from pdmpjax._compilers.native.code.memory import LaneStorage
from pdmpjax._compilers.native.code.values import Value

from .carried import Carried
from .site import Site

# Larger arrays stay in memory, where one entry changes by one store.
_MOST_UNROLLED = 4


def cond_in_turn(site: Site, mask: Value, operands: Sequence[Array]) -> list[Array]:
    """The second branch for the lanes of `mask`, and the first for the rest."""
    skipped, taken = site.operation.programs
    first, results = site.frame.run(skipped, operands), list[Buffer]()
    for x in first:
        is_ours = isinstance(x, Buffer) and x.varies and site.may_overwrite(x.storage)
        is_ours = is_ours and not any(x.reads & other.reads for other in results)
        results.append(x if isinstance(x, Buffer) and is_ours else copy_of(x, True))
    # An operand that the first branch returns as it is gets updated in its result.
    homes = dict(zip(first, results, strict=True))
    inputs = [homes.get(x) or _in_memory(x) for x in operands]

    def turn(lane: Value) -> None:
        part_of = functools.cache(lambda storage: LaneStorage(storage, lane))

        def own(x: Buffer) -> Buffer:
            return Buffer(part_of(x.storage), x.shape, x.strides)

        with ir.setting(width=1, mask=None, most_unrolled=_MOST_UNROLLED):
            given = [
                loaded(own(x)) if isinstance(x, Buffer) and x.varies else x
                for x in inputs
            ]
            parts = [own(x) for x in results]
            state = Carried(parts, [False] * len(parts), lambda _: True)
            values = state.assign(lambda: site.frame.run(taken, given, state.storages))
            for part, x in zip(parts, state.arrays(values), strict=True):
                if x is not part:
                    part.copy_from(x)

    for_each_lane(mask, turn)
    return list(results)


def _in_memory(x: Array) -> Array:
    return copy_of(x) if x.varies and not isinstance(x, Buffer) else computed(x)
