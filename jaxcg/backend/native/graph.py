"""A program on scalars, in static single assignment form. Equal expressions are one node.

A node may depend on *axes*, the counters of loops over long arrays, and then stands for one value
at each count. Memory is a `Buffer`, which is written once. `schedule.py` makes the loops, and
`emit.py` finds which buffers can share their storage.
"""

from __future__ import annotations

import contextlib
import dataclasses
import operator
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

BOOL, INT = np.dtype(bool), np.dtype(np.int32)
# A node of up to this weight is computed again in each loop, since to store it costs as much.
LIGHT = 3
# LLVM would take seconds for more.
MAX_NODES = 120_000

_HEAVY = frozenset(["div", "rem", "sqrt", "call", "rarely"])
_COMPARISONS = {name: getattr(operator, name) for name in ("eq", "ne", "lt", "le", "gt", "ge")}
_FOLDS = _COMPARISONS | {
    **{"add": np.add, "sub": np.subtract, "mul": np.multiply, "neg": np.negative, "abs": np.abs},
    **{"and": np.bitwise_and, "or": np.bitwise_or, "xor": np.bitwise_xor},
    **{"max": np.maximum, "min": np.minimum},
}
_NO_AXES: frozenset[Node] = frozenset()


class UnsupportedError(Exception):
    """The program is one for XLA. The message says why."""


class Region:
    """The whole program, an arm of a branch, or the head of a loop."""

    def __init__(self, depth: int) -> None:
        self.depth, self.is_open = depth, True
        self.members: list[Node | Control] = []  # each after those that it reads


class Node:
    """One value. Its arithmetic rounds after each operation.

    Attributes:
        varies: Whether it may differ between the members of a batch.
        region: Where it is computed. None if it is so light that each reader computes it.
        value: Its number, if it is a constant.
    """

    __slots__ = (
        *("args", "axes", "detail", "dtype", "graph", "op"),
        *("region", "table", "value", "varies", "weight"),
    )
    __array_ufunc__ = None  # so that NumPy's scalars leave their arithmetic with a node to it

    def __init__(
        self, graph: Graph, op: str, dtype: np.dtype, args: tuple[Node, ...], detail: Any = None
    ) -> None:
        self.graph, self.op, self.dtype, self.args, self.detail = graph, op, dtype, args, detail
        self.axes, self.varies, self.weight = _NO_AXES, False, 0
        self.region: Region | None = None
        self.table: Buffer | None = None
        self.value: Any = None

    def like(self, other: Any) -> Node:
        """`other` as a node. A number gets this one's dtype."""
        return other if isinstance(other, Node) else self.graph.constant(other, self.dtype)

    def apply(self, op: str, *others: Any) -> Node:
        """The operation of that name, with this as its first operand."""
        return self.graph.apply(op, self, *map(self.like, others))

    def astype(self, dtype: Any) -> Node:
        """The number in another dtype. A float must fit an integer that it becomes."""
        graph, dtype = self.graph, np.dtype(dtype)
        if dtype == self.dtype:
            return self
        if dtype == BOOL:
            return self.apply("ne", 0)
        if self.value is None:
            return graph.node("convert", dtype, (self,))
        with np.errstate(all="ignore"):
            return graph.constant(self.value.astype(dtype), dtype, absorbs=self.absorbs)

    def view(self, dtype: Any) -> Node:
        """The same bits as another dtype."""
        if self.value is not None:
            return self.graph.constant(self.value.view(dtype), np.dtype(dtype))
        return self.graph.node("view", np.dtype(dtype), (self,))

    @property
    def absorbs(self) -> bool:
        """Whether this is a symbolic zero, whose product with even NaN is zero."""
        return self.op == "zero"

    def __add__(self, other: Any) -> Node:
        return self.apply("add", other)

    def __sub__(self, other: Any) -> Node:
        return self.apply("sub", other)

    def __rsub__(self, other: Any) -> Node:
        return self.like(other) - self

    def __mul__(self, other: Any) -> Node:
        return self.apply("mul", other)

    def __truediv__(self, other: Any) -> Node:
        return self.apply("div", other)

    def __rtruediv__(self, other: Any) -> Node:
        return self.like(other) / self

    def __and__(self, other: Any) -> Node:
        return self.apply("and", other)

    def __or__(self, other: Any) -> Node:
        return self.apply("or", other)

    def __xor__(self, other: Any) -> Node:
        return self.apply("xor", other)

    def __lshift__(self, other: Any) -> Node:
        return self.apply("shl", other)

    def __rshift__(self, other: Any) -> Node:
        return self.apply("ashr", other)

    def __lt__(self, other: Any) -> Node:
        return self.apply("lt", other)

    def __le__(self, other: Any) -> Node:
        return self.apply("le", other)

    def __gt__(self, other: Any) -> Node:
        return self.apply("gt", other)

    def __ge__(self, other: Any) -> Node:
        return self.apply("ge", other)

    def __neg__(self) -> Node:
        return self.apply("neg")

    def __abs__(self) -> Node:
        return self.apply("abs")

    def __invert__(self) -> Node:
        return self ^ np.invert(self.dtype.type(0))

    __radd__, __rmul__ = __add__, __mul__


def where(test: Node, yes: Any, no: Any) -> Node:
    """`yes` or `no`, of which one may be a number."""
    some = yes if isinstance(yes, Node) else no
    yes, no = some.like(yes), some.like(no)
    if test.value is not None or yes is no:
        return yes if test.value else no  # type: ignore[no-any-return]
    return test.graph.node("select", some.dtype, (test, yes, no))


def both(first: Node | None, second: Node) -> Node:
    """Their conjunction, where None is true."""
    return second if first is None else first & second


class Affine(NamedTuple):
    """An index: `offset` plus multiples of 32-bit nodes."""

    offset: int
    terms: tuple[tuple[Node, int], ...]

    def __add__(self, other: Place) -> Affine:  # type: ignore[override]
        if isinstance(other, Affine):
            return Affine(self.offset + other.offset, self.terms + other.terms)
        return Affine(self.offset + other, self.terms)

    def __mul__(self, factor: int) -> Affine:  # type: ignore[override]
        return Affine(self.offset * factor, tuple((a, k * factor) for a, k in self.terms))

    def __radd__(self, other: int) -> Affine:
        return self + other


Place = int | Affine


def as_place(node: Node) -> Place:
    """An integer node as an index."""
    return Affine(0, ((node.astype(INT), 1),)) if node.value is None else int(node.value)


class Store(NamedTuple):
    """A value for an address, to be dropped unless the `guard` holds. A sum may have a `factor`."""

    address: Node
    value: Node
    guard: Node
    factor: Node


class Fill(NamedTuple):
    """Stores at each count of some nested loops. With `join`, each adds to what is there."""

    domain: tuple[Node, ...]
    stores: tuple[Store, ...]
    join: str | None = None

    @property
    def nodes(self) -> list[Node]:
        return [node for store in self.stores for node in store]


class Buffer(Node):
    """A vector in memory: an input, a result of control flow, or the work of its `fills`.

    Attributes:
        base: What it holds before them. Otherwise a join starts from its identity.
        heir_of: A buffer that it may be equal to, so that sharing its storage saves a copy.
    """

    __slots__ = ("base", "fills", "heir_of", "size")

    def __init__(self, graph: Graph, dtype: np.dtype, size: int, varies: bool) -> None:
        super().__init__(graph, "buffer", dtype, ())
        self.size, self.varies, self.region = size, varies, graph.region
        self.fills: tuple[Fill, ...] = ()
        self.base: Buffer | None = None
        self.heir_of: Buffer | None = None


# What a buffer is to hold: a copy of another, or these entries.
Move = Buffer | Fill


def nodes_of(move: Move) -> list[Node]:
    """What a move reads."""
    return [move] if isinstance(move, Buffer) else move.nodes


class Arm(NamedTuple):
    """A region that runs if `test` holds, and ends with a move for each result."""

    test: Node
    region: Region
    moves: list[Move]


@dataclasses.dataclass(eq=False)
class Branch:
    """Arms that exclude each other."""

    arms: list[Arm]
    results: list[Buffer]


@dataclasses.dataclass(eq=False)
class Loop:
    """Its `head` ends with a branch of one arm, the `body`, which renews the carry and repeats.

    A loop that `yields` may also end because too few lanes still want it.
    """

    starts: list[Move]
    head: Region
    body: Branch
    results: list[Buffer]
    yields: bool


class Assembled(NamedTuple):
    """A kernel as an object file.

    Attributes:
        key: A digest of its text.
        room: The bytes of workspace that each thread needs.
        callees: The kernels that it calls.
    """

    key: int
    code: bytes
    room: int
    callees: tuple[Assembled, ...]

    @property
    def symbol(self) -> str:
        """The variable in which a caller keeps its address."""
        return f"callee{self.key}"


@dataclasses.dataclass(eq=False)
class KernelCall:
    """A run of another kernel for one member, in a `room` that is part of the caller's."""

    callee: Assembled
    args: list[Buffer]
    results: list[Buffer]
    room: Buffer


Control = Branch | Loop | KernelCall


class Graph:
    """Makes nodes, in the region that is current."""

    def __init__(self) -> None:
        self.root = self.region = Region(0)
        self.constants: dict[Buffer, np.ndarray] = {}
        self._nodes: dict[Any, Node] = {}
        self.true = self.constant(True, BOOL)

    def constant(self, value: Any, dtype: np.dtype, absorbs: bool = False) -> Node:
        number = dtype.type(value)
        key = (dtype, number.tobytes(), absorbs)
        if (node := self._nodes.get(key)) is None:
            node = self._nodes[key] = Node(self, "zero" if absorbs else "constant", dtype, ())
            node.value = number
        return node

    def axis(self, rank: int, extent: int) -> Node:
        """The counter of a loop that has `rank` loops inside it."""
        if (node := self._nodes.get((rank, extent))) is None:
            node = self._nodes[rank, extent] = Node(self, "axis", INT, (), (rank, extent))
            node.axes = frozenset([node])
        return node

    def apply(self, op: str, *args: Node, detail: Any = None) -> Node:
        """An operation of `instructions.py`, simplified where that changes no value."""
        first, last = args[0], args[-1]
        has_constant = first.value is not None or last.value is not None
        if has_constant and (simple := self._simplified(op, args)):
            return simple
        return self.node(op, BOOL if op in _COMPARISONS else first.dtype, args, detail)

    def _simplified(self, op: str, args: tuple[Node, ...]) -> Node | None:
        a, b = args[0], args[-1]
        if a.absorbs or b.absorbs:
            if op in ("mul", "neg") or (op == "div" and a.absorbs):
                return a if a.absorbs else b
            if op in ("add", "sub"):
                return a if b.absorbs else b if op == "add" else -b
        if op in _FOLDS and a.value is not None and b.value is not None:
            with np.errstate(all="ignore"):
                value = _FOLDS[op](*(arg.value for arg in args))
            return self.constant(value, value.dtype)
        for known, other in ((b, a), (a, b)):
            if known.value is None:
                continue
            if op == "mul" and known.value == 1:
                return other
            if op == "add" and known.dtype.kind != "f" and known.value == 0:
                return other
            if op in ("and", "or") and known.dtype == BOOL:
                return other if known.value == (op == "and") else known
        return None

    def node(self, op: str, dtype: np.dtype, args: tuple[Node, ...], detail: Any = None) -> Node:
        key = (op, dtype, args, detail)
        node = self._nodes.get(key)
        if node is not None and (
            node.region is None or (node.region.is_open and node.region.depth <= self.region.depth)
        ):
            return node
        if len(self._nodes) > MAX_NODES:
            raise UnsupportedError("the program is too long")
        axes, varies, weight = _NO_AXES, False, 0
        for arg in args:
            axes, varies = axes | arg.axes if arg.axes else axes, varies or arg.varies
        if axes:
            args = tuple(self.within(arg, None if op == "address" else axes) for arg in args)
            weight = sum(arg.weight for arg in args if arg.axes)
        node = self._nodes[key] = Node(self, op, dtype, args, detail)
        node.axes, node.varies = axes, varies
        node.weight = weight if op == "address" else weight + 1 + LIGHT * (op in _HEAVY)
        is_light = node.weight <= LIGHT if axes else op == "load" and not args[1].args
        if not (is_light or op == "address"):
            node.region = self.region
            self.region.members.append(node)
        return node

    def within(self, node: Node, axes: frozenset[Node] | None) -> Node:
        """`node` as loops over these axes read it: from memory, unless they can compute it."""
        if not node.axes or node.region is None:
            return node
        if node.axes == axes and node.region is self.region:
            return node
        return self.from_table(node)

    def from_table(self, node: Node) -> Node:
        """A load of all that `node` stands for, from a buffer that is made for it."""
        place: Place = 0
        domain, size = tuple(sorted(node.axes, key=lambda axis: axis.detail, reverse=True)), 1
        for axis in domain:
            place, size = place * axis.detail[1] + as_place(axis), size * axis.detail[1]
        if node.table is None:
            with self.inside(node.region):
                fill = Fill(domain, (Store(self.address(place), node, self.true, self.true),))
                node.table = self.buffer(node.dtype, size, [fill])
        return self.load(node.table, place)

    def address(self, place: Place) -> Node:
        offset, terms = place if isinstance(place, Affine) else (place, ())
        steps = tuple(step for _, step in terms)
        return self.node("address", INT, tuple(term for term, _ in terms), (offset, steps))

    def as_node(self, place: Place) -> Node:
        """An index as a number."""
        if not isinstance(place, Affine):
            return self.constant(place, INT)
        return sum((a * step for a, step in place.terms), self.constant(place.offset, INT))

    def load(self, buffer: Buffer, place: Place, guard: Node | None = None) -> Node:
        """An entry. Unless the `guard` holds, `place` may be out of range and the value is any."""
        if not isinstance(place, Affine):
            place, guard = min(max(place, 0), buffer.size - 1), None
            if buffer in self.constants:
                return self.constant(self.constants[buffer][place], buffer.dtype)
        return self.node("load", buffer.dtype, (buffer, self.address(place), guard or self.true))

    def buffer(
        self, dtype: np.dtype, size: int, fills: list[Fill], base: Buffer | None = None
    ) -> Buffer:
        reads = [node for fill in fills for node in fill.nodes] + ([base] if base else [])
        buffer = Buffer(self, dtype, size, any(node.varies for node in reads))
        buffer.args, buffer.fills, buffer.base = tuple(reads), tuple(fills), base
        buffer.heir_of = base
        self.region.members.append(buffer)
        return buffer

    def given(self, dtype: np.dtype, size: int, varies: bool) -> Buffer:
        """A buffer that is filled before the program runs."""
        with self.inside(self.root):
            return Buffer(self, dtype, size, varies)

    def enter(self) -> Region:
        """Begin a region inside the current one, which is returned for `leave`."""
        outer, self.region = self.region, Region(self.region.depth + 1)
        return outer

    def leave(self, outer: Region) -> Region:
        """End the current region, and return it."""
        inner, self.region = self.region, outer
        inner.is_open = False
        return inner

    @contextlib.contextmanager
    def inside(self, region: Region | None) -> Iterator[None]:
        """Add to a region that was begun earlier."""
        current, self.region = self.region, region or self.region
        yield
        self.region = current
