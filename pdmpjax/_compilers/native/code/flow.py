"""Branches and loops over values."""

import math
from collections.abc import Callable, Sequence
from typing import TypeAlias, cast

from . import ir
from .lanes import as_bits
from .ranges import is_integer, range_of, spanning
from .values import (
    BOOL,
    INDEX,
    Value,
    as_mask,
    constant,
    equal,
    from_mask,
    intrinsic,
    lanes_from,
    minimum,
    unequal,
    uses_masks,
    widen,
)

Values: TypeAlias = Sequence[Value]
Position: TypeAlias = "int | Value"
Index: TypeAlias = "tuple[Position, ...]"


def active_lanes() -> Value:
    return cast(Value, ir.current().mask) or constant(True, BOOL)


def _phi(like: Value, owner: ir.Loop | ir.Branch, region: ir.Region) -> Value:
    phi = Value(like.dtype, like.width, "")
    phi.merges, phi.region = owner, region
    return phi


def _for_phi(x: Value, width: int) -> Value:
    """`x` as an operand of a phi. Without flag registers, flags become masks."""
    x = widen(x, width)
    return widen(as_mask(x, 4), width) if x.dtype == BOOL and uses_masks(x) else x


def _from_phi(phi: Value, like: Value) -> Value:
    return phi if phi.dtype == like.dtype else from_mask(phi)


def when(
    flag: Value,
    then: Callable[[], Values | None],
    otherwise: Callable[[], Values] = list,
) -> list[Value]:
    """What `then` or `otherwise` returns. `flag` is the same for all lanes."""
    if flag.known is not None:
        return list((then() if flag.known else otherwise()) or ())
    branch, sides = ir.Branch(ir.current().region, flag), []
    for region, fn in zip(branch.sides, (then, otherwise), strict=True):
        with ir.setting(region=region):
            sides.append(fn() or ())
    merged, phis = [], []
    for pair in zip(*sides, strict=True):
        if pair[0] is pair[1]:
            merged.append((pair[0], pair[0]))
            continue
        width, incoming = max(x.width for x in pair), []
        for region, x in zip(branch.sides, pair, strict=True):
            with ir.setting(region=region):
                incoming.append(_for_phi(x, width))
        phi = _phi(incoming[0], branch, branch.parent)
        phi.operands = incoming
        phis.append(phi)
        merged.append((phi, pair[0]))
    branch.phis = phis
    branch.parent.items.append(branch)
    return [_from_phi(*pair) for pair in merged]


def repeat(
    first: Values,
    goes_on: Callable[[Values], Value],
    step: Callable[[Values], Values],
    length: int | None = None,
    may_be_stopped: bool = False,
) -> list[Value]:
    """A while loop. A value that will differ by lane must do so in `first`."""
    starts = [_for_phi(x, x.width) for x in first]
    loop = ir.Loop(ir.current().region)
    loop.start, loop.length = ir.current().n_instructions, length
    loop.phis = phis = [_phi(x, loop, loop.body) for x in starts]
    with ir.setting(region=loop.body):
        state = list(map(_from_phi, phis, first))
        wanted = goes_on(state)
        loop.condition = wanted & _may_go_on() if may_be_stopped else wanted
        loop.n_testing = len(loop.body.items)
        _bound_counter(wanted, phis)
        for phi, start, new in zip(phis, starts, step(state), strict=True):
            phi.operands = start, _for_phi(new, phi.width)
    for phi in phis:
        phi.region, phi.within = loop.parent, None
    loop.end = ir.current().n_instructions
    loop.parent.items.append(loop)
    return list(map(_from_phi, phis, first))


def _may_go_on() -> Value:
    """A flag that is false once Ctrl-C has stopped all native code. The handler then
    raises an error, so no result of a loop that was cut short is ever used."""
    load = Value(INDEX, 1, "load volatile i32, ptr %stops")
    n_stops = cast(Value, ir.place_read(load, ir.current().n_instructions))
    return equal(n_stops & 1, 0)


def _bound_counter(goes_on: Value, phis: Values) -> None:
    """Inside `while i < n`, an index `i` needs no clamp if `n` needs none."""
    if goes_on.below and goes_on.below[0] in phis and is_integer(goes_on.below[0]):
        counter, end = goes_on.below
        spanning(counter, range_of(counter)[0], max(range_of(end)[1] - 1, 0))


def count(
    n: int, step: Callable[[Value, Values], Values | None], first: Values = ()
) -> list[Value]:
    """A loop over `range(n)` that carries values."""
    if n <= 1:
        return list((step(constant(0, INDEX), first) or ()) if n else first)

    def turn(state: Values) -> Values:
        i = spanning(state[0], 0, n - 1)
        return [i + 1, *(step(i, state[1:]) or ())]

    return repeat(
        [constant(0, INDEX), *first],
        lambda state: state[0] < n,
        turn,
        n,
    )[1:]


def fold(
    shape: Sequence[int],
    step: Callable[[Index, Values], Values | None],
    first: Values = (),
    most_unrolled: int | None = None,
) -> Values:
    """A loop over all indices of `shape`. Its last axes are unrolled, if short."""
    most = ir.current().most_unrolled if most_unrolled is None else most_unrolled

    def from_axis(index: Index, carried: Values) -> Values:
        rest = shape[len(index) :]
        if not rest:
            return step(index, carried) or ()
        if math.prod(rest) > most:
            return count(rest[0], lambda i, x: from_axis((*index, i), x), carried)
        for i in range(rest[0]):
            carried = from_axis((*index, i), carried)
        return carried

    return first if 0 in shape else from_axis((), first)


def for_each_where(
    n: int, holds: Callable[[Value], Value], body: Callable[[Value], None]
) -> None:
    """Call `body(i)`, in order, for each i in `range(n)` for which `holds(i)`.

    The lanes test many i at once, which spares an unpredictable branch for each i.
    """
    width = math.gcd(n, ir.current().target.most_lanes, 32)

    def chunk(i: Value, _: Values) -> None:
        with ir.setting(width=width):
            flags = widen(holds(lanes_from(i * width, width)), width)
        for_each_lane(flags, lambda lane: body(i * width + lane))

    count(n // width, chunk)


def for_each_lane(flags: Value, body: Callable[[Value], None]) -> None:
    """Call `body` with the number of each lane whose flag is set, in order."""

    def visit(bits: Values) -> Values:
        body(intrinsic("ctpop", ~bits[0] & (bits[0] - 1)))
        return [bits[0] & (bits[0] - 1)]

    repeat([as_bits(flags)], lambda bits: unequal(bits[0], 0), visit)


def in_chunks(n: int, most_lanes: int, body: Callable[[Value], None]) -> None:
    """Call `body` with the numbers up to `n`, one in each lane.

    The last chunk overlaps the one before it, so that no lane lies beyond the end.
    """
    width = min(most_lanes, 2 ** (max(n, 1).bit_length() - 1))

    def chunk(i: Value, _: Values) -> None:
        first = minimum(i * width, n - width) if n % width else i * width
        with ir.setting(width=width, mask=None):
            body(lanes_from(first, width))

    count(-(-n // width), chunk)
