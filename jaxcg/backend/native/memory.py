"""Where buffers lie, and how they are read and written.

With several lanes, each entry of a buffer that varies is a vector with a place for each lane.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxcg.backend.native.graph import BOOL, INT, Buffer
from jaxcg.backend.native.instructions import Code, Value, constant, kind, suffix, vector

ALIGNMENT = 64
UNROLLED = 4  # the most entries that are copied without a loop
BYTE = np.dtype(np.int8)


@dataclasses.dataclass(eq=False)
class Storage:
    """The memory of a buffer.

    Attributes:
        first: Its first entry, counted in scalars from the `pointer`.
        mask: Outside these lanes it holds nothing that is wanted.
        room: The bytes of the workspace that it has, if it has any.
    """

    pointer: str
    dtype: np.dtype
    size: int
    width: int = 1
    first: int = 0
    mask: Value | None = None
    is_writable: bool = True
    room: int = 0

    @property
    def stored(self) -> np.dtype:
        """The dtype in memory. AVX2's masks are as wide as the numbers that they choose."""
        return self.dtype if self.dtype != BOOL else BYTE if self.width == 1 else INT


class Address(NamedTuple):
    """An `offset` and perhaps a computed `shift`, in entries, and the `run` that starts there."""

    offset: int
    shift: Value | None = None
    run: int = 1


class Memory:
    """Buffers of up to `most_on_stack` entries are on the stack. Others share the workspace."""

    def __init__(self, code: Code, lanes: int, most_on_stack: float) -> None:
        self.code, self.lanes, self.most_on_stack = code, lanes, most_on_stack
        self.bytes = 0
        self._vacant: dict[int, list[int]] = {}

    def allocate(self, like: Buffer, mask: Value | None = None) -> Storage:
        width = self.lanes if like.varies else 1
        storage = Storage("%room", like.dtype, like.size, width, mask=mask)
        if like.size <= self.most_on_stack:
            storage.pointer = self.code.slot(kind(storage.stored, width), like.size)
            return storage
        itemsize = storage.stored.itemsize
        storage.room = -(-like.size * width * itemsize // ALIGNMENT) * ALIGNMENT
        if vacant := self._vacant.get(storage.room):
            storage.first = vacant.pop() // itemsize
        else:
            storage.first, self.bytes = self.bytes // itemsize, self.bytes + storage.room
        return storage

    def release(self, storage: Storage) -> None:
        if storage.room:
            self._vacant.setdefault(storage.room, []).append(
                storage.first * storage.stored.itemsize
            )

    def pointer(self, storage: Storage, address: Address, lane: Value | None = None) -> str:
        """Where an entry starts, or one `lane` of it."""
        code, pointer, (offset, index, _) = self.code, storage.pointer, address
        if index is not None:
            entry = kind(storage.stored, storage.width)
            pointer = code.let(f"getelementptr {entry}, ptr {pointer}, {index}")
        pointer = code.offset(pointer, storage.stored, storage.first + offset * storage.width)
        return code.offset(pointer, storage.stored, lane) if lane and storage.width > 1 else pointer

    def load(self, storage: Storage, address: Address, guard: Value | None = None) -> Value:
        """Where the `guard` fails, the address may be out of range and nothing is read."""
        code, dtype = self.code, storage.stored
        width, pointers, guard = self._locate(storage, address, guard)
        if guard is None:
            value = code.load(pointers, dtype, width)
        else:
            blank, (name, at) = kind(dtype, width), self._masked(pointers, "load", "gather", width)
            args = at, f"i32 {dtype.itemsize}", guard, f"{blank} zeroinitializer"
            value = Value(code.call(name.format(suffix(dtype, width)), blank, *args), dtype, width)
        if storage.dtype != BOOL:
            return value
        return code.apply("ne" if dtype == BYTE else "lt", value, 0)

    def store(
        self,
        storage: Storage,
        address: Address,
        value: Value,
        guard: Value | None = None,
        mask: Value | None = None,
    ) -> None:
        """Nothing is written where the `guard` fails, or in lanes outside the `mask`."""
        code, dtype = self.code, storage.stored
        if storage.dtype == BOOL:
            value = code.convert(value, dtype, "zext" if dtype == BYTE else "sext")
        width, pointers, checked = self._locate(storage, address, guard)
        assert value.width <= width
        value = code.splat(value, width)
        if guard is not None:
            mask = guard if mask is None else code.apply("and", mask, guard)
        if checked is not None:
            name, at = self._masked(pointers, "store", "scatter", width)
            args = value, at, f"i32 {dtype.itemsize}", code.splat(mask or checked, width)
            code.call(name.format(suffix(dtype, width)), "void", *args)
            return
        if mask is not None:
            value = code.apply("select", mask, value, code.load(pointers, dtype, width))
        code.store(pointers, value)

    def _masked(self, pointers: str, run: str, each: str, width: int) -> tuple[str, str]:
        """The name of a masked access, with a gap for the type, and its pointers with theirs."""
        if pointers.startswith("<"):
            return f"llvm.masked.{each}.{{}}.v{width}p0", pointers
        return f"llvm.masked.{run}.{{}}.p0", f"ptr {pointers}"

    def _locate(
        self, storage: Storage, address: Address, guard: Value | None
    ) -> tuple[int, str, Value | None]:
        """The width of an access, its pointer or a typed vector of them, and any mask it needs."""
        code, (offset, index, run) = self.code, address
        if run > 1:
            return run, self.pointer(storage, address), guard and code.splat(guard, run)
        width = max(index.width if index else 1, guard.width if guard else 1)
        if width == 1:
            if guard is not None and index is not None:
                safe = code.apply("select", guard, index, constant(-offset, index.dtype))
                address = Address(offset, safe)
            return storage.width, self.pointer(storage, address), None
        index = code.splat(code.convert(index or constant(0), INT), width)
        if storage.width > 1:
            index = code.apply("add", code.apply("mul", index, width), vector(range(width)))
        start = self.pointer(storage, Address(offset))
        pointers = code.let(f"getelementptr {kind(storage.stored)}, ptr {start}, {index}")
        return width, f"<{width} x ptr> {pointers}", code.splat(guard or constant(1, BOOL), width)

    def copy(
        self, target: Storage, source: Storage, mask: Value | None = None, run: int = 1
    ) -> None:
        """All entries. With one lane, `run` of them go at a time."""
        self.each_entry(
            target.size,
            lambda at: self.store(target, at, self.load(source, at), None, mask),
            run if source.width == target.width == 1 else 1,
        )

    def each_entry(self, size: int, body: Callable[[Address], None], run: int = 1) -> None:
        """`body` for each address of a buffer, in a loop if there are many."""
        even = size // run * run if size > UNROLLED else 0
        if even:
            self.code.count(
                constant(0), constant(even), run, lambda at, _: body(Address(0, at, run))
            )
        for offset in range(even, size):
            body(Address(offset))
