"""The instructions of one LLVM function, as a tree of regions, and their text.

LLVM's own optimiser would take most of the compile time. So the three passes that
matter happen here, as instructions are written: an instruction that was already written
is reused, one that does not change in a loop moves out of it, and unused ones are
dropped.
"""

import contextlib
import dataclasses
import itertools
import threading
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, Protocol, TypeAlias

from pdmpjax._compilers.native.machine import Target


class Unsupported(Exception):
    """The program must run through XLA. The message says why."""


class Instruction:
    """`text` has a `{0}`, `{1}`, ... for the name of each operand.

    One with no region is a constant, and its text is its name.
    """

    __slots__ = ("merges", "operands", "region", "text", "type")

    def __init__(self, type: str, text: str, operands: Sequence["Instruction"]) -> None:
        self.type, self.text, self.operands = type, text, operands
        self.region: Region | None = None
        self.merges: Loop | Branch | None = None  # the loop or branch of a phi


class Region:
    """The body of the function, of a loop, or of one side of a branch."""

    def __init__(self, parent: "Region | None", owner: "Loop | Branch | None") -> None:
        self.parent, self.owner = parent, owner
        self.depth: int = parent.depth + 1 if parent else 0
        self.items: list[Item] = []
        self.written: dict[tuple, Instruction] = {}

    def and_outer(self) -> Iterator["Region"]:
        yield self
        if self.parent:
            yield from self.parent.and_outer()


class Loop:
    """A while loop. The first `n_testing` items of its body compute `condition`."""

    def __init__(self, parent: Region) -> None:
        self.parent, self.body = parent, Region(parent, self)
        self.phis: Sequence[Instruction] = ()
        self.condition: Instruction
        self.n_testing = 0
        # How many instructions had been written when it was opened, and closed.
        self.start = self.end = 0
        self.length: int | None = None  # the number of turns, if `phis[0]` counts them


class Branch:
    def __init__(self, parent: Region, condition: Instruction) -> None:
        self.parent, self.condition = parent, condition
        self.sides = Region(parent, self), Region(parent, self)
        self.phis: Sequence[Instruction] = ()


Item: TypeAlias = Instruction | Loop | Branch


class Memory(Protocol):
    @property
    def place(self) -> "Memory":
        """The owner of the bytes. Two storages that share bytes have the same one."""
        ...

    def keep_during(self, first: int, last: int) -> None:
        """Reserve the bytes from instruction number `first` to `last`."""


class Access(NamedTuple):
    """What a load or a store touches."""

    storage: Memory
    writes: bool
    per_turn: int  # numbers touched in each turn of a loop that goes in order, or 0


@dataclasses.dataclass
class Function:
    """The state of the LLVM function that is being written."""

    target: Target
    runs_alone: bool = False  # batches are loops, which leaves the lanes to the arrays
    root: Region = dataclasses.field(default_factory=lambda: Region(None, None))
    effects: list[Instruction] = dataclasses.field(default_factory=list)
    accesses: dict[Instruction, Access] = dataclasses.field(default_factory=dict)
    # Declarations and tables, each under its name.
    symbols: dict[str, str] = dataclasses.field(default_factory=dict)
    constants: dict[tuple, Instruction] = dataclasses.field(default_factory=dict)
    # Tables of constants, and matrices in another layout, each made only once.
    copies: dict = dataclasses.field(default_factory=dict)
    storages: list = dataclasses.field(default_factory=list)
    n_instructions: int = 0
    n_uses: Counter[Callable] = dataclasses.field(default_factory=Counter)
    # `setting` changes the fields below while the function is written.
    width: int = 1  # how many lanes run side by side
    mask: Instruction | None = None  # the lanes whose results count, if not all
    most_unrolled: int = 0  # a larger array is a loop over memory

    def __post_init__(self) -> None:
        self.region = self.root


# A longer program goes to XLA, since LLVM would take too long to compile it.
_MOST_INSTRUCTIONS = 400_000
_local = threading.local()


def current() -> Function:
    return _local.function


@contextlib.contextmanager
def writing(function: Function) -> Iterator[None]:
    before, _local.function = getattr(_local, "function", None), function
    try:
        yield
    finally:
        _local.function = before


@contextlib.contextmanager
def setting(**fields: object) -> Iterator[None]:
    function = current()
    before = {name: getattr(function, name) for name in fields}
    vars(function).update(fields)
    try:
        yield
    finally:
        vars(function).update(before)


def place_pure(new: Instruction, meaning: object) -> Instruction:
    """Write an instruction that is safe to run early, or find its equal.

    Equal instructions may differ in `meaning`, since LLVM's integers have no sign.
    """
    key, region = (new.text, meaning, *new.operands), _local.function.region
    needed = 0
    for x in new.operands:
        if x.region and x.region.depth > needed:
            needed = x.region.depth
    outer = region
    while outer and outer.depth >= needed:
        if found := outer.written.get(key):
            return found
        outer = outer.parent
    # Move the instruction out of every loop that defines none of its operands. It
    # leaves a branch only to leave a loop around that branch, and then runs even if the
    # branch is never taken.
    outer = region
    while outer.depth > needed:
        is_loop, outer = isinstance(outer.owner, Loop), outer.parent
        region = outer if is_loop else region
    region.written[key] = new
    return _append(region, new)


def place_read(new: Instruction, version: int) -> Instruction:
    """Write a load from memory that has been written `version` times."""
    key, region = (new.text, version, *new.operands), current().region
    if key not in region.written:
        region.written[key] = _append(region, new)
    return region.written[key]


def place_effect(text: str, *operands: Instruction) -> Instruction:
    function = current()
    function.effects.append(_append(function.region, Instruction("", text, operands)))
    return function.effects[-1]


def _append(region: Region, new: Instruction) -> Instruction:
    function = _local.function
    function.n_instructions += 1
    if function.n_instructions > _MOST_INSTRUCTIONS:
        raise Unsupported("the program is too long")
    new.region = region
    region.items.append(new)
    return new


def needed_by(effects: Sequence[Instruction]) -> set[Item]:
    needed, waiting = set(), list[Item | None](effects)
    while waiting:
        item = waiting.pop()
        if item is None or item in needed:
            continue
        needed.add(item)
        if isinstance(item, Instruction):
            waiting += *item.operands, item.merges, item.region and item.region.owner
        else:
            waiting += item.condition, item.parent.owner
    return needed


class _Printer:
    def __init__(self, needed: set) -> None:
        self.needed, self.lines, self.block = needed, [], "entry"
        numbers = itertools.count()
        self.labels = (f"b{n}" for n in numbers)
        self.names: dict[Instruction, str] = {}

    def name(self, x: Instruction) -> str:
        # Numbered in the order of the text, so that equal programs give equal text.
        if x.region is None:
            return x.text
        return self.names.get(x) or self.names.setdefault(x, f"%v{len(self.names)}")

    def begin(self, label: str) -> None:
        self.lines.append(f"{label}:")
        self.block = label

    def items(self, items: Sequence[Item]) -> None:
        for item in filter(self.needed.__contains__, items):
            if isinstance(item, Instruction):
                text = item.text.format(*map(self.name, item.operands))
                self.lines.append(f"{self.name(item)} = {text}" if item.type else text)
            elif isinstance(item, Loop):
                self.loop(item)
            else:
                self.branch(item)

    def phis(self, phis: Sequence[Instruction], blocks: Sequence[str]) -> list[str]:
        return [
            f"{self.name(phi)} = phi {phi.type} "
            + ", ".join(
                f"[{self.name(x)}, %{block}]"
                for x, block in zip(phi.operands, blocks, strict=True)
            )
            for phi in phis
            if phi in self.needed
        ]

    def fork(self, condition: Instruction, yes: str, no: str) -> None:
        self.lines.append(f"br i1 {self.name(condition)}, label %{yes}, label %{no}")

    def loop(self, loop: Loop) -> None:
        before, (head, body, after) = self.block, itertools.islice(self.labels, 3)
        self.lines.append(f"br label %{head}")
        self.begin(head)
        top = len(self.lines)
        self.items(loop.body.items[: loop.n_testing])
        self.fork(loop.condition, body, after)
        self.begin(body)
        self.items(loop.body.items[loop.n_testing :])
        self.lines.append(f"br label %{head}")
        self.lines[top:top] = self.phis(loop.phis, (before, self.block))
        self.begin(after)

    def branch(self, branch: Branch) -> None:
        ends, (yes, no, after) = [], itertools.islice(self.labels, 3)
        self.fork(branch.condition, yes, no)
        for label, side in zip((yes, no), branch.sides, strict=True):
            self.begin(label)
            self.items(side.items)
            self.lines.append(f"br label %{after}")
            ends.append(self.block)
        self.begin(after)
        self.lines += self.phis(branch.phis, ends)


def body_text(function: Function, needed: set[Item]) -> str:
    printer = _Printer(needed)
    printer.items(function.root.items)
    return "\n".join(["entry:", *printer.lines])
