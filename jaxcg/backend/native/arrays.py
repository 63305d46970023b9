"""Arrays as functions from an index to a node.

A short axis is unrolled: each of its entries is a node of its own. A long one is a loop, whose
counter is the index. An array is stored only if it is read at some other index than that.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxcg.backend.native.graph import (
    Affine,
    Buffer,
    Fill,
    Graph,
    Move,
    Node,
    Place,
    Store,
    as_place,
    both,
    where,
)

Shape = tuple[int, ...]
Index = tuple[Place, ...]
# The guard is false where the index may be out of range. The value is then not used.
Read = Callable[[Index, Node | None], Node]

# To choose among this many entries in turn is faster than for each lane to read its own address.
MAX_CHOICES = 16
FUSES = "fuses"  # marks a product that only a sum reads, and that need not be rounded


class Unrolling(NamedTuple):
    """The longest axis that is unrolled, and the most entries of an array that are."""

    extent: int
    entries: int


class Array:
    """`whole` is a buffer that holds just its entries, in row-major order, if there is one."""

    def __init__(
        self, graph: Graph, shape: Shape, dtype: np.dtype, read: Read, whole: Buffer | None = None
    ) -> None:
        self.shape, self.dtype, self.size = shape, dtype, math.prod(shape)
        self.read, self.whole, self.region = read, whole, graph.region

    def __getitem__(self, index: Index) -> Node:
        return self.read(index, None)


def flat(shape: Shape, index: Index) -> Place:
    """The place of an entry in row-major order."""
    place: Place = 0
    for extent, part in zip(shape, index, strict=True):
        place = place * extent + part
    return place


def identity(join: str, dtype: np.dtype) -> Any:
    """The number that a reduction starts from."""
    if join in ("max", "min"):
        limits = (
            (-np.inf, np.inf) if dtype.kind == "f" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
        )
        return dtype.type(limits[join == "min"])
    return np.invert(dtype.type(0)) if join == "and" else dtype.type(join == "mul")


def joined(join: str, a: Node, b: Node) -> Node:
    """One step of a reduction, or one sum. It takes in a product that `FUSES`."""
    if join == "add" and a is not b and not (a.absorbs or b.absorbs):
        for product, other in ((b, a), (a, b)):
            if product.detail == FUSES:
                return a.graph.apply("fma", *product.args, other)
    return a.graph.apply(join, a, b)


class Arrays:
    """Makes the arrays of a graph, for vectors that hold a `run` of entries along the last axis."""

    def __init__(self, graph: Graph, unrolling: Unrolling, run: int) -> None:
        self.graph, self.unrolling, self.run = graph, unrolling, run
        self.transposes: dict[tuple[Buffer, Shape], Array] = {}
        self._domains: dict[tuple[Shape, Unrolling], tuple[tuple[Node, ...], list[Index]]] = {}

    def domain(self, shape: Shape) -> tuple[tuple[Node, ...], list[Index]]:
        """The loops over such an array, outermost first, and the indices in their body."""
        key = shape, self.unrolling
        if key not in self._domains:
            loops: list[Node] = []
            ranges: list[Sequence[Place]] = []
            room = self.unrolling.entries
            for extent in reversed(shape):
                if extent <= 1 or extent <= min(self.unrolling.extent, room):
                    ranges.insert(0, range(extent))
                    room //= max(extent, 1)
                else:
                    loops.insert(0, self.graph.axis(len(loops), extent))
                    ranges.insert(0, [as_place(loops[0])])
            self._domains[key] = tuple(loops), list(itertools.product(*ranges))
        return self._domains[key]

    def view(self, shape: Shape, dtype: np.dtype, read: Read) -> Array:
        """An array that costs so little that each reader finds its entries anew."""
        return Array(self.graph, shape, dtype, read)

    def full(self, shape: Shape, node: Node) -> Array:
        return self.view(shape, node.dtype, lambda index, guard: node)

    def literal(self, values: np.ndarray) -> Array:
        entries = values.ravel()
        if values.size == 1:
            return self.full(values.shape, self.graph.constant(entries[0], values.dtype))
        buffer = self.graph.given(values.dtype, values.size, varies=False)
        self.graph.constants[buffer] = entries
        return self.of_buffer(values.shape, buffer)

    def of_buffer(self, shape: Shape, buffer: Buffer) -> Array:
        def read(index: Index, guard: Node | None) -> Node:
            return self.graph.load(buffer, flat(shape, index), guard)

        return Array(self.graph, shape, buffer.dtype, read, buffer)

    def compute(self, shape: Shape, dtype: np.dtype, entry: Callable[[Index], Node]) -> Array:
        """The array of these entries, each of which is computed once."""
        if not shape:
            return self.full((), entry(()))
        entries, unrolling = (
            {index: entry(index) for index in self.domain(shape)[1]},
            self.unrolling,
        )

        def read(index: Index, guard: Node | None) -> Node:
            if (node := entries.get(index)) is not None:
                return node
            current, self.unrolling = self.unrolling, unrolling
            buffer = self.stored(array)
            self.unrolling = current
            return self.graph.load(buffer, flat(shape, index), guard)

        array = self.view(shape, dtype, read)
        return array

    def fill(
        self,
        shape: Shape,
        store: Callable[[Index], tuple[Place, Node, Node | None]],
        join: str | None = None,
    ) -> Fill:
        """For each index of this shape, a value with its place and its guard."""
        loops, indices = self.domain(shape)
        return Fill(loops, tuple(self._store(loops, *store(i)) for i in indices), join)

    def _store(
        self,
        loops: tuple[Node, ...],
        at: Place,
        value: Node,
        guard: Node | None = None,
        is_summed: bool = False,
    ) -> Store:
        graph, axes = self.graph, frozenset(loops)
        value, factor = value.args if is_summed and value.detail == FUSES else (value, graph.true)
        parts = (graph.within(node, axes) for node in (value, guard or graph.true, factor))
        return Store(graph.address(at), *parts)

    def move(self, array: Array) -> Move:
        """What puts `array` into a buffer."""
        return array.whole or self._entries(array)

    def _entries(self, array: Array) -> Fill:
        return self.fill(array.shape, lambda i: (flat(array.shape, i), array[i], None))

    def stored(self, array: Array) -> Buffer:
        """A buffer that holds `array`."""
        if array.whole is None:
            with self.graph.inside(array.region):
                array.whole = self.graph.buffer(array.dtype, array.size, [self._entries(array)])
        return array.whole

    def take(self, array: Array, index: Index, guard: Node | None = None) -> Node:
        """An entry at an index that the program computes."""
        chosen = [k for k, place in enumerate(index) if _varies(place)]
        if not chosen or math.prod(array.shape[k] for k in chosen) > MAX_CHOICES:
            return array.read(index, guard)
        k, wanted = chosen[0], self.graph.as_node(index[chosen[0]])
        first, *others = (
            self.take(array, (*index[:k], at, *index[k + 1 :]), guard)
            for at in range(array.shape[k])
        )
        for at, other in enumerate(others, 1):
            first = where(wanted.apply("eq", at), other, first)
        return first

    def reduce(
        self,
        shape: Shape,
        dtype: np.dtype,
        term: Callable[[Index], Node],
        axes: Sequence[int],
        join: str,
    ) -> Array:
        """The terms of this shape, joined along these axes in ascending order."""
        kept = [k for k in range(len(shape)) if k not in axes]
        small = tuple(shape[k] for k in kept)
        loops, indices = self.domain(shape)
        if not indices:
            return self.full(small, self.graph.constant(identity(join, dtype), dtype))
        add = functools.partial(joined, join)

        if not any(isinstance(indices[0][k], Affine) for k in axes):

            def entry(index: Index) -> Node:
                ranges: list[Sequence[Place]] = [range(extent) for extent in shape]
                for k, place in zip(kept, index, strict=True):
                    ranges[k] = [place]
                return functools.reduce(add, map(term, itertools.product(*ranges)))

            return self.compute(small, dtype, entry)

        totals: dict[Place, Node] = {}
        for index in indices:
            at, node = flat(small, tuple(index[k] for k in kept)), term(index)
            totals[at] = add(totals[at], node) if at in totals else node
        stores = [self._store(loops, *pair, is_summed=join == "add") for pair in totals.items()]
        fill = Fill(loops, tuple(stores), join)
        return self.of_buffer(small, self.graph.buffer(dtype, math.prod(small), [fill]))

    def update(
        self,
        base: Array,
        values: Array,
        locate: Callable[[Index], tuple[Index, Node | None]],
        join: str | None,
    ) -> Array:
        """`base`, with each of `values` put or joined where `locate` says, if its guard holds."""
        if not values.size or not base.size:
            return base
        (loops, places), (more, indices) = self.domain(base.shape), self.domain(values.shape)
        if loops or more or base.size * values.size > MAX_CHOICES**2:
            if more and join and self.run > 1:  # the stores go one by one, but the values need not
                values = self.of_buffer(values.shape, self.stored(values))

            def store(index: Index) -> tuple[Place, Node, Node | None]:
                target, guard = locate(index)
                return flat(base.shape, target), values[index], guard

            fills = [self.fill(values.shape, store, join)]
            buffer = self.graph.buffer(base.dtype, base.size, fills, self.stored(base))
            return self.of_buffer(base.shape, buffer)
        entries = {place: base[place] for place in places}
        for index in indices:
            target, guard = locate(index)
            wanted = list(map(self.graph.as_node, target))
            for place, old in entries.items():
                tests = (a.apply("eq", at) for a, at in zip(wanted, place, strict=True))
                new = old.apply(join, values[index]) if join else values[index]
                entries[place] = where(
                    functools.reduce(both, tests, guard or self.graph.true), new, old
                )
        return self.compute(base.shape, base.dtype, entries.__getitem__)


def _varies(place: Place) -> bool:
    return isinstance(place, Affine) and any(term.varies for term, _ in place.terms)
