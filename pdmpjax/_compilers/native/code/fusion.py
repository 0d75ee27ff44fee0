"""Loop fusion: neighbouring loops over arrays of one length become one loop.

An element is then used while it is still in a register, and the processor has other
work to do while each addition of a sum waits for the one before.
"""

from collections.abc import Sequence

from .ir import Access, Function, Instruction, Item, Loop, Region


def fuse_loops(function: Function, needed: set[Item]) -> None:
    """Fuse the loops of every region, and drop the items that are not `needed`."""

    def visit(region: Region) -> None:
        for item in region.items:
            if item in needed and not isinstance(item, Instruction):
                for inner in (item.body,) if isinstance(item, Loop) else item.sides:
                    visit(inner)
        loop = region.owner if isinstance(region.owner, Loop) else None
        n_testing = loop.n_testing if loop else 0
        testing, rest = (
            _fused([x for x in part if x in needed], function.accesses)
            for part in (region.items[:n_testing], region.items[n_testing:])
        )
        region.items = testing + rest
        if loop:
            loop.n_testing = len(testing)

    visit(function.root)


def _fused(items: Sequence[Item], accesses: dict[Instruction, Access]) -> list[Item]:
    done: list[Item] = []
    # The loop that later loops may still join, then the instructions that use its
    # results.
    open_items: list[Item] = []
    results: set[Item] = set()
    for item in items:
        first = open_items[0] if open_items else None
        if isinstance(item, Instruction) and item not in accesses:
            waits = not results.isdisjoint(item.operands)
            (open_items if waits else done).append(item)
            results.update([item] * waits)
        elif (
            isinstance(first, Loop)
            and isinstance(item, Loop)
            and _may_join(first, item, results, accesses)
        ):
            results.update(item.phis)
            _join(first, item, accesses)
        else:
            done += open_items
            open_items = [item]
            results = set(item.phis) if isinstance(item, Loop) else set()
            if not isinstance(item, Loop):
                done.append(open_items.pop())
    return done + open_items


def _may_join(
    first: Loop, second: Loop, results: set[Item], accesses: dict[Instruction, Access]
) -> bool:
    """Whether turn i of `second` needs nothing but turn i of `first`."""
    if first.length is None or first.length != second.length:
        return False
    both = [x for loop in (first, second) for x in loop.body.items]
    if not all(isinstance(x, Instruction) for x in both):
        return False
    own = [x for x in (*second.phis, *second.body.items) if isinstance(x, Instruction)]
    if any(operand in results for x in own for operand in x.operands):
        return False
    sides = [
        [accesses[x] for x in loop.body.items if x in accesses]
        for loop in (first, second)
    ]
    shared = {x.storage.place for x in sides[0]} & {x.storage.place for x in sides[1]}
    written = shared & {x.storage.place for side in sides for x in side if x.writes}
    paces = {x.per_turn for side in sides for x in side if x.storage.place in written}
    return len(paces) <= 1 and 0 not in paces


def _join(first: Loop, second: Loop, accesses: dict[Instruction, Access]) -> None:
    counter, *carried = second.phis
    counter.text, counter.operands = "add i32 {0}, 0", first.phis[:1]
    first.phis = [*first.phis, *carried]
    first.body.items += [counter, *second.body.items[second.n_testing :]]
    for item in first.body.items:
        if item in accesses:
            accesses[item].storage.place.keep_during(first.start, second.end)
