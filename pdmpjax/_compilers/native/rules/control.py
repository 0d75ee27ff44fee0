"""Branches, loops, and the map that puts a batch into the lanes.

Lanes cannot go different ways. So where they disagree, all run every part that any of
them needs, and a mask says whose results count. A part that none needs is skipped.
"""

import functools
from collections.abc import Sequence

from pdmpjax._compilers.native.code import ir
from pdmpjax._compilers.native.code.arrays import (
    Array,
    Buffer,
    Shape,
    computed,
    indices,
    is_small,
    new_buffer,
    row_major,
    zeros,
)
from pdmpjax._compilers.native.code.flow import (
    Values,
    active_lanes,
    count,
    fold,
    in_chunks,
    repeat,
    when,
)
from pdmpjax._compilers.native.code.lanes import any_lane
from pdmpjax._compilers.native.code.memory import Storage
from pdmpjax._compilers.native.code.values import (
    INDEX,
    Value,
    constant,
    equal,
    maximum,
    minimum,
)
from pdmpjax._compilers.native.machine import Target
from pdmpjax._compilers.native.program import (
    CALL,
    MARKS,
    Program,
    varying_outputs,
)

from .carried import Carried
from .layout import part_of
from .site import Rule, Site
from .turns import cond_in_turn

# A branch of up to this many operations costs less to compute than to skip.
_CHEAP_BRANCH = 8
# A loop whose body computes fewer numbers does not check for Ctrl-C, since the check
# would slow it down.
_LEAST_STOPPED = 64
# The longest program, in numbers computed, for which `n_lanes` fills four registers.
_SHORT = 1600
# The most numbers that `most_unrolled` aims to write out. Hodgkin-Huxley has 12,000 in
# a pass, and fits. A neural network with two layers of 32 has 38,000, and its gradient
# would be slow to compile if written out.
_LONG = 16_000


def _varying(site: Site) -> Sequence[bool]:
    return varying_outputs(site.operation, [x.varies for x in site.operands])


def _takes(index: Value, branch: int) -> Value:
    if index.flag and branch < 2:
        return index.flag if branch else ~index.flag
    return equal(index, branch)


def _cond(site: Site, which: Array, *operands: Array) -> list[Array]:
    branches = site.operation.programs
    index = which.at(())
    if not (index.flag and len(branches) == 2):
        index = minimum(maximum(index, 0), len(branches) - 1)
    if index.width > 1 and branches[-1].is_taken_in_turn:
        return cond_in_turn(site, active_lanes() & _takes(index, 1), operands)
    if index.width > 1:
        return _cond_by_lane(site, index, operands)
    given = {s for x in operands for s in x.reads if site.may_overwrite(s)}
    if index.known is not None:
        return site.frame.run(branches[int(index.known)], operands, given)
    first_new, results = len(ir.current().storages), list[Carried]()

    def taken(k: int) -> Values:
        run = functools.partial(site.frame.run, branches[k], operands, given)
        if results:
            return results[0].assign(run)
        results.append(
            Carried(
                run(), _varying(site), lambda s: s in given or s.serial >= first_new
            )
        )
        return results[0].first

    def from_branch(k: int) -> Values:
        if k == len(branches) - 1:
            return taken(k)
        return when(_takes(index, k), lambda: taken(k), lambda: from_branch(k + 1))

    values = from_branch(0)
    return results[0].arrays(values)


def _cond_by_lane(site: Site, index: Value, operands: Sequence[Array]) -> list[Array]:
    branches = dict(enumerate(site.operation.programs))
    cheapest = min(branches, key=lambda k: branches[k].cost)
    if branches[cheapest].cost <= _CHEAP_BRANCH:
        first = site.frame.run(branches.pop(cheapest), operands)
    else:
        first = [zeros(x.shape, x.dtype) for x in site.operation.outputs]

    def may_keep(storage: Storage) -> bool:
        return site.may_overwrite(storage)

    results = Carried(first, [True] * len(first), may_keep)
    values = results.first
    for k, branch in branches.items():
        mask = active_lanes() & _takes(index, k)

        def taken(branch: Program = branch, mask: Value = mask, old: Values = values):
            with ir.setting(mask=mask):
                return results.assign(
                    lambda: site.frame.run(branch, operands), mask, old
                )

        if branch.cost <= _CHEAP_BRANCH:
            values = taken()
        else:
            values = when(any_lane(mask), taken, lambda old=values: old)
    return results.arrays(values)


def _loop_operands(site: Site) -> tuple[list[Array], Carried, list[Array]]:
    """The operands of a loop in three groups: fixed, carried and scanned."""
    n_fixed, n_carried = site.params["n_fixed"], site.params["n_carried"]
    fixed = [computed(x) for x in site.operands[:n_fixed]]
    first = site.operands[n_fixed : n_fixed + n_carried]
    state = Carried(first, _varying(site)[:n_carried], site.may_overwrite)
    return fixed, state, list(site.operands[n_fixed + n_carried :])


def _while(site: Site, *_operands: Array) -> list[Array]:
    (test, body), n_tested = site.operation.programs, site.params["n_tested"]
    (fixed, state, _), going = _loop_operands(site), list[Value]()

    def goes_on(values: Values) -> Value:
        flag = site.frame.run(test, fixed[:n_tested] + state.arrays(values))[0].at(())
        going.append(flag & active_lanes() if flag.width > 1 else flag)
        return any_lane(going[0])

    def step(values: Values) -> Values:
        inputs, mask = fixed[n_tested:] + state.arrays(values), going[0]
        if mask.width == 1:
            return state.assign(lambda: site.frame.run(body, inputs, state.storages))
        with ir.setting(mask=mask):
            return state.assign(lambda: site.frame.run(body, inputs), mask, values)

    is_long = body.has_while or body.length >= _LEAST_STOPPED
    may_be_stopped = is_long and not ir.current().target.is_gpu
    return state.arrays(repeat(state.first, goes_on, step, None, may_be_stopped))


def _put_part(whole: Buffer, i: Value, part: Array) -> None:
    if is_small(part.shape):
        for index in indices(part.shape):
            whole.put((i, *index), part.at(index))
    else:
        fold(part.shape, lambda index, _: whole.put((i, *index), part.at(index)), (), 1)


def _scan(site: Site, *_: Array) -> list[Array]:
    n, n_carried = site.params["length"], site.params["n_carried"]
    fixed, state, scanned = _loop_operands(site)
    outputs = list(zip(site.operation.outputs, _varying(site), strict=True))[n_carried:]
    stacked = [new_buffer(x.shape, x.dtype, varies) for x, varies in outputs]

    def step(i: Value, values: Values) -> Values:
        i = n - 1 - i if site.params["reverse"] else i
        inputs = fixed + state.arrays(values) + [part_of(x, i) for x in scanned]

        def turn() -> Sequence[Array]:
            results = site.frame.run(site.operation.programs[0], inputs, state.storages)
            for whole, part in zip(stacked, results[n_carried:], strict=True):
                _put_part(whole, i, part)
            return results[:n_carried]

        return state.assign(turn)

    if site.params["unroll"] not in (0, n):
        return [*state.arrays(count(n, step, state.first)), *stacked]
    values = state.first
    for i in range(n):
        values = step(constant(i, INDEX), values)
    return [*state.arrays(values), *stacked]


def _call(site: Site, *arrays: Array) -> Sequence[Array]:
    """Run a program on each member of a batch: in the lanes, if they are free."""
    (program,), n = site.operation.programs, site.params["size"]
    if n is None:
        given = {s for x in arrays for s in x.reads if site.may_overwrite(s)}
        return site.frame.run(program, arrays, given)
    operands, function = [computed(x) for x in arrays], ir.current()
    takes_lanes = (
        function.width == 1 and program.suits_lanes and not function.runs_alone
    )
    results = [
        new_buffer(
            x.shape,
            x.dtype,
            varies,
            None if function.runs_alone else _batch_last(x.shape),
        )
        for x, varies in zip(site.operation.outputs, _varying(site), strict=True)
    ]

    def members(i: Value) -> None:
        with ir.setting(most_unrolled=most_unrolled(program)):
            pairs = zip(operands, site.params["batched"], strict=True)
            inputs = [part_of(x, i) if is_batched else x for x, is_batched in pairs]
            for whole, part in zip(
                results, site.frame.run(program, inputs), strict=True
            ):
                _put_part(whole, i, part)

    if takes_lanes:
        in_chunks(n, n_lanes(program, function.target), members)
    else:
        count(n, lambda i, _: members(i))
    return results


def _batch_last(shape: Shape) -> Shape:
    """The strides with which the lanes lie side by side in memory."""
    return (1, *row_major((*shape[1:], shape[0]))[:-1])


def n_lanes(program: Program, target: Target) -> int:
    """How many members of a batch run side by side.

    The lanes fill two registers, so that one works while the other waits. Four
    registers are faster still for a short program, but slower once the code outgrows
    the processor's instruction cache.
    """
    is_short = program.length <= _SHORT and not program.has_inner_while
    is_wide = is_short or program.float_bytes == 4
    return target.most_lanes if is_wide else target.usual_lanes


def most_unrolled(program: Program) -> int:
    """The size of the largest array to write out number by number, in registers.

    Unrolled code is the fastest to run and the slowest to compile. So the size is
    smaller for a long program, and for the code around a batch, which runs seldom.
    """
    if program.has_batch:
        return 4
    fitting = (n for n in (32, 16, 8) if program.written_length(n) <= _LONG)
    return next(fitting, 4)


RULES: dict[str, Rule] = {
    "cond": _cond,
    "scan": _scan,
    "while": _while,
    CALL: _call,
    **dict.fromkeys(MARKS, lambda site, *arrays: arrays),
}
