"""Loads and stores. They check no offset: the rules must keep each one in range."""

from collections.abc import Sequence
from typing import cast

import numpy as np

from . import ir
from .conversions import convert
from .flow import Position
from .ranges import range_of
from .values import (
    BOOL,
    INDEX,
    POINTER,
    TYPES,
    Value,
    call_text,
    constant,
    lanes_from,
    named,
    pure,
    recast,
    select,
    suffix,
    type_of,
    widen,
)

_CACHE_LINE = 64
_BYTE = np.dtype(np.uint8)
# A table is part of the program's text, at three characters for each byte.
_MOST_TABLE_BYTES = 2**22


class Storage:
    """Memory for `size` numbers in each of `width` lanes, with the lanes side by side.

    The address is assigned last, so that a result can be built in its final place.
    """

    def __init__(self, dtype: np.dtype, size: int, width: int = 1) -> None:
        if size * width >= 2**31:
            raise ir.Unsupported("an array is too large for 32-bit indices")
        function = ir.current()
        self.dtype, self.size, self.width = dtype, size, width
        self.spacing = width  # from one number of a lane to its next
        self.element = _BYTE if dtype == BOOL else dtype
        self.serial = len(function.storages)
        function.storages.append(self)
        self.pointer = Value(POINTER, 1, "")
        self.pointer.region = function.root
        function.root.items.append(self.pointer)
        self.is_constant = False  # then its loads may move out of loops
        self.version = 0
        self._host: Storage | None = None
        self._home, self._first = function.region, function.n_instructions
        self._last_use = function.region, function.n_instructions
        self._kept_until = 0.0

    def keep_during(self, first: float, last: float) -> None:
        """Reserve the bytes from instruction number `first` to `last`."""
        self._first = min(self._first, first)
        self._kept_until = max(self._kept_until, last)

    def lifetime(self) -> tuple[float, float]:
        """The numbers of the first and last instructions that need this storage.

        A use inside a loop lasts to the loop's end, unless that loop made the storage.
        """
        (region, last), around_home = self._last_use, set(self._home.and_outer())
        for outer in set(region.and_outer()) - around_home:
            if isinstance(outer.owner, ir.Loop):
                last = max(last, outer.owner.end)
        return self._first, max(last, self._kept_until)

    @property
    def n_bytes(self) -> int:
        return self.size * self.width * self.element.itemsize

    def lies_at(self, base: str, offset: int = 0) -> None:
        self.pointer.text = f"getelementptr i8, ptr {base}, i64 {offset}"

    @property
    def place(self) -> "Storage":
        """The storage whose memory this one uses: itself, unless it has moved."""
        return self._host.place if self._host else self

    def moves_into(self, host: "Storage") -> bool:
        """Coalescing: take over `host`'s memory, and return whether that was possible.

        `host` must have been unused since this storage was made. The effect is then
        that of a copy to `host` now.
        """
        is_alike = self.size == host.size and self.width == host.width == host.spacing
        if self.pointer.text or not is_alike or host._last_use[1] > self._first:
            return False
        self._host, self.pointer.operands = host, [host.pointer]
        self.lies_at("{0}")
        host.version += 1
        return True

    def touch(self) -> None:
        """Extend the lifetime to the present instruction."""
        self._last_use = ir.current().region, ir.current().n_instructions

    def _address(self, terms: Sequence[Position]) -> tuple[Value, int]:
        """The address of the offset `sum(terms)`, as one pointer or one for each lane,
        and how many consecutive numbers to access at each pointer."""
        shared, own = constant(0, INDEX), constant(0, INDEX)
        fixed = sum(x for x in terms if isinstance(x, int))
        for term in (x for x in terms if isinstance(x, Value)):
            if term.width == 1:
                shared += term
            else:
                own += term
        run = self.width
        if own.counts_from and self.spacing == 1:
            shared, own, run = shared + own.counts_from, constant(0, INDEX), own.width
        pointer = self._moved(self.pointer, shared * self.spacing)
        pointer = self._moved(pointer, constant(fixed * self.spacing, INDEX))
        if own.width == 1:
            return pointer, run
        own = own * self.spacing + lanes_from(constant(0, INDEX), self.width)
        return self._moved(pointer, own), 1

    def _moved(self, pointer: Value, offset: Value) -> Value:
        if offset.known == 0:
            return pointer
        if offset.width == 1 and offset.known is None and range_of(offset)[0] >= 0:
            # LLVM would extend the offset's sign, which takes an instruction.
            offset = recast("zext", offset, np.dtype(np.int64))
        text = f"getelementptr {TYPES[self.element]}, ptr {{0}}, {offset.type} {{1}}"
        return pure(POINTER, offset.width, text, pointer, offset)

    def load(self, terms: Sequence[Position]) -> Value:
        """The number whose offset is the sum of `terms`."""
        pointer, run = self._address(terms)
        width, align = max(run, pointer.width), self.element.itemsize
        kind, operands = type_of(self.element, width), [pointer]
        if pointer.width == 1:
            text = f"load {kind}, ptr {{0}}, align {align}"
        else:
            everywhere = widen(constant(True, BOOL), width)
            zeros = widen(constant(0, self.element), width)
            operands += constant(align, INDEX), everywhere, zeros
            name = f"llvm.masked.gather.{suffix(zeros)}.v{width}p0"
            text = call_text(name, kind, *(x.type for x in operands))
        new = Value(self.element, width, text, *operands)
        new = (
            ir.place_pure(new, self.element)
            if self.is_constant
            else ir.place_read(new, self.version)
        )
        self._note(new, terms, writes=False)
        return convert(cast(Value, new), self.dtype)

    def _note(self, new: ir.Instruction, terms: Sequence[Position], writes: bool):
        self.touch()
        ir.current().accesses[new] = ir.Access(self, writes, _per_turn(terms))

    def store(self, terms: Sequence[Position], x: Value, where: Value | None) -> None:
        """Write `x` at the offset `sum(terms)`, only in the lanes `where` if given."""
        assert not self.is_constant and x.dtype == self.dtype
        pointer, run = self._address(terms)
        width, align = max(run, pointer.width), self.element.itemsize
        if where and pointer.width == 1:
            x = select(where, x, self.load(terms))
        x = widen(convert(x, self.element), width)
        self.version += 1
        if pointer.width == 1:
            # LLVM would turn a load, a blend and a store into AVX2's masked store,
            # which is far slower on an AMD processor. `volatile` prevents that.
            target = ir.current().target
            is_at_risk = width > 1 and target.is_x86 and not target.has_flag_registers
            store = "store volatile" if is_at_risk else "store"
            operands, text = (
                (x, pointer),
                f"{store} {x.type} {{0}}, ptr {{1}}, align {align}",
            )
        else:
            where = widen(where or constant(True, BOOL), width)
            operands = x, pointer, constant(align, INDEX), where
            name = f"llvm.masked.scatter.{suffix(x)}.v{width}p0"
            text = call_text(name, "void", *(y.type for y in operands))
        self._note(ir.place_effect(text, *operands), terms, writes=True)


def _per_turn(terms: Sequence[Position]) -> int:
    """n, if turn i of the present loop touches the n numbers from i * n on. Else 0."""
    loop, moving = ir.current().region.owner, [x for x in terms if x != 0]
    if not (isinstance(loop, ir.Loop) and loop.length and len(moving) == 1):
        return 0
    index, counter = moving[0], cast(Value, loop.phis[0])
    if isinstance(index, Value) and index.counts_from:
        return index.width * (index.counts_from is counter * index.width)
    return int(index is counter)


class LaneStorage(Storage):
    """The numbers of one lane of `whole`. It takes no memory of its own, so it is not
    among the function's storages."""

    def __init__(self, whole: Storage, lane: Value) -> None:
        self.dtype, self.element, self.size = whole.dtype, whole.element, whole.size
        self.width, self.spacing, self.serial = 1, whole.width, whole.serial
        self.pointer, self._whole = whole._moved(whole.pointer, lane), whole
        self.is_constant, self.version = False, 0

    @property
    def place(self) -> Storage:
        return self._whole.place

    def keep_during(self, first: float, last: float) -> None:
        self._whole.keep_during(first, last)

    def touch(self) -> None:
        self._whole.touch()

    def store(self, terms: Sequence[Position], x: Value, where: Value | None) -> None:
        super().store(terms, x, where)
        self._whole.version += 1


def share_scratch(storages: Sequence[Storage], base: str) -> int:
    """Give each storage an offset from `base`, and return the total bytes.

    The allocation is first fit. Storages whose lifetimes are disjoint may overlap, so
    that more stays in the cache.
    """
    size, in_use = 0, list[tuple[int, int, float]]()
    for storage in sorted(storages, key=Storage.lifetime):
        (first, last), offset = storage.lifetime(), 0
        n_bytes = storage.n_bytes + -storage.n_bytes % _CACHE_LINE
        in_use = sorted(x for x in in_use if x[2] >= first)
        for start, end, _ in in_use:
            if offset + n_bytes <= start:
                break
            offset = max(offset, end)
        in_use.append((offset, offset + n_bytes, last))
        storage.lies_at(base, offset)
        size = max(size, offset + n_bytes)
    return size


def table(numbers: np.ndarray) -> Storage:
    """Constants that are looked up at run time."""
    if numbers.nbytes > _MOST_TABLE_BYTES:
        raise ir.Unsupported("a constant array is too large")
    # Each stage of a step reads the same table, and copies would crowd the cache.
    made, data = ir.current().copies, numbers.tobytes()
    if (key := (numbers.dtype, data)) in made:
        return made[key]
    storage = made[key] = Storage(numbers.dtype, numbers.size)
    name, storage.is_constant = f"@table{storage.serial}", True
    storage.pointer = named(POINTER, 1, name)
    escaped = "\\" + data.hex("\\")
    ir.current().symbols[name] = (
        f'{name} = private constant [{numbers.nbytes} x i8] c"{escaped}", align 64'
    )
    return storage
