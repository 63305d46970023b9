"""The instructions for nodes, and the loops over long arrays.

With several lanes a vector holds one entry for each member. With one, it holds a run of entries
along the innermost loop.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from jaxcg.backend.native import library
from jaxcg.backend.native.arrays import identity
from jaxcg.backend.native.graph import INT, Buffer, Node, Store
from jaxcg.backend.native.instructions import LONG, Code, Value, constant, vector
from jaxcg.backend.native.memory import Address, Memory, Storage
from jaxcg.backend.native.schedule import Nest

# A sum is made in blocks of this many terms a lane, so that its rounding error grows slowly.
BLOCK = 64


class Write(NamedTuple):
    """A store into this storage, in the lanes of the `mask`."""

    storage: Storage
    store: Store
    join: str | None
    mask: Value | None
    is_first: bool  # whether a join has nothing to add to yet


def _may_clash(write: Write, inner: Node) -> bool:
    """Whether two entries of a run may have to be written to one address in turn."""
    address = write.store.address
    is_computed = any(inner in term.axes and term is not inner for term in address.args)
    return inner not in address.axes or (bool(write.join) and is_computed)


class Evaluator:
    """Knows the register of each node so far. A vector of `run` entries fills a register."""

    def __init__(
        self, code: Code, memory: Memory, storages: Mapping[Buffer, Storage], run: int, is_cpu: bool
    ) -> None:
        self.code, self.memory, self.storages = code, memory, storages
        self.run, self.is_cpu = run, is_cpu
        self.values: dict[Node, Value] = {}
        self.mask: Value | None = None  # the lanes whose values are wanted
        self._addresses: dict[Node, Address] = {}
        self._counts: dict[Node, tuple[Value, int]] = {}  # of each axis, and the entries a pass
        self._tail: Value | None = None  # the entries of a run that exist

    def evaluate(self, nodes: Sequence[Node], loads: Mapping[Node, Node] | None = None) -> None:
        code, values = self.code, self.values
        for node in nodes:
            op = node.op
            if loads and node in loads:
                values[node] = values[loads[node]]
            elif node.value is not None:
                if node not in values:
                    values[node] = constant(node.value, node.dtype)
            elif op == "address":
                self._addresses[node] = self._address(node)
            elif op == "load":
                buffer, address, guard = node.args
                at = self._addresses[address]
                values[node] = self.memory.load(self.storages[buffer], at, self._guard(guard, at))  # type: ignore[index]
            elif op == "axis":
                count, run = self._counts[node]
                first = code.convert(count, INT)
                values[node] = code.apply("add", first, vector(range(run))) if run > 1 else first
            else:
                args = [values[arg] for arg in node.args]
                if op in ("convert", "view"):
                    values[node] = code.convert(
                        args[0], node.dtype, "bitcast" * (op == "view") or None
                    )
                elif op == "call":
                    values[node] = library.call(code, node.detail, args, node.dtype, self.is_cpu)
                elif op == "rarely":
                    test, *others = args
                    if (wanted := self.mask or self._tail) and test.width > 1:
                        test = code.apply("and", test, wanted)
                    values[node] = library.rarely(code, node.detail, test, *others)
                else:
                    values[node] = code.apply(op, *args)

    def _address(self, node: Node) -> Address:
        code, (offset, steps) = self.code, node.detail
        terms = list(zip(node.args, steps, strict=True))
        wide = [(a, step) for a, step in terms if self.values[a].width > 1]
        is_run = len(wide) == 1 and wide[0][0].op == "axis" and wide[0][1] == 1
        index = None
        for term, step in terms:
            if wide and not is_run:
                part = self.values[term]
            elif term.op == "axis":
                part = self._counts[term][0]
            else:
                part = code.convert(self.values[term], LONG)
            part = part if step == 1 else code.apply("mul", part, step)
            index = part if index is None else code.apply("add", index, part)
        return Address(offset, index, self._counts[wide[0][0]][1] if is_run else 1)

    def _guard(self, guard: Node, address: Address) -> Value | None:
        given = None if guard.value else self.values[guard]
        is_wide = address.run > 1 or any(a and a.width > 1 for a in (address.shift, given))
        if self._tail is None or not is_wide:
            return given
        return self._tail if given is None else self.code.apply("and", given, self._tail)

    def nest(self, nest: Nest, writes: list[Write]) -> None:
        """The loops of `nest`, with these stores in the innermost."""
        if not nest.domain:
            for write in writes:
                self._write(write)
            return
        inner = nest.domain[-1]
        extent = inner.detail[1]
        sums = [w for w in writes if w.is_first and inner not in w.store.address.axes]
        others = [w for w in writes if not (w.is_first and inner not in w.store.address.axes)]
        clashes = any(_may_clash(write, inner) for write in others)
        run = 1 if clashes else min(self.run, 1 << (extent - 1).bit_length())
        span = BLOCK * run if sums else extent
        # A sum over the innermost loop alone is stored once, and needs nothing to start from.
        direct = [
            span >= extent and len(w.store.address.axes) == len(nest.domain) - 1 for w in sums
        ]
        starts = [w for w, once in zip(sums, direct, strict=True) if not once] + others
        for storage, join in {(w.storage, w.join): 0 for w in starts if w.is_first}:
            self._clear(storage, constant(identity(join or "", storage.dtype), storage.dtype))
        ranks = {node: min(axis.detail[0] for axis in node.axes) for node in nest.nodes}

        def evaluate(axis: Node, count: Value, run: int) -> None:
            self._counts[axis] = count, run
            self.evaluate([n for n in nest.nodes if ranks[n] == axis.detail[0]], nest.loads)

        def one_pass(count: Value, totals: list[Value]) -> list[Value]:
            if extent % run:
                left = self.code.convert(self.code.apply("sub", constant(extent), count), INT)
                self._tail = self.code.apply("gt", left, vector(range(run)))
            evaluate(inner, count, run)
            news = [self._joined(w, total) for w, total in zip(sums, totals, strict=True)]
            if tail := self._tail:
                news = [self.code.apply("select", tail, *p) for p in zip(news, totals, strict=True)]
            for write in others:
                self._write(write)
            self._tail = None
            return news

        def one_block(start: Value, _: list[Value]) -> None:
            code, stop = self.code, constant(extent)
            if span < extent:
                stop = code.apply("min", code.apply("add", start, span), stop)
            totals = [
                code.splat(
                    constant(identity(w.join or "", w.storage.dtype), w.storage.dtype),
                    max(run, w.storage.width),
                )
                for w in sums
            ]
            if extent > run:
                totals = code.count(start, stop, run, one_pass, totals)
            else:
                totals = one_pass(start, totals)
            for write, total, once in zip(sums, totals, direct, strict=True):
                total = code.across(write.join or "", total) if run > 1 else total
                self._write(write._replace(join=None) if once else write, total)

        def loops(axis: Node, *rest: Node) -> None:
            def body(count: Value, _: list[Value]) -> None:
                evaluate(axis, count, 1)
                loops(*rest)

            if rest:
                self.code.count(constant(0), constant(axis.detail[1]), 1, body)
            elif span < extent:
                self.code.count(constant(0), constant(extent), span, one_block)
            else:
                one_block(constant(0), [])

        loops(*nest.domain)

    def _clear(self, storage: Storage, value: Value) -> None:
        self.memory.each_entry(
            storage.size, lambda at: self.memory.store(storage, at, value), self.run
        )

    def _joined(self, write: Write, total: Value) -> Value:
        """`total`, with the value of a write joined to it."""
        (_, value, _, factor), code = write.store, self.code
        if factor.value == 1:
            return code.apply(write.join or "", total, self.values[value])
        return code.apply("fma", self.values[value], self.values[factor], total)

    def _write(self, write: Write, total: Value | None = None) -> None:
        """Make a store, or else put a `total` in its place."""
        storage, (address, value, guard, _), join, mask, _ = write
        at = self._addresses[address]
        checked = self._guard(guard, at)
        if join:
            old = self.memory.load(storage, at, checked)
            total = self.code.apply(join, old, total) if total else self._joined(write, old)
        self.memory.store(storage, at, total or self.values[value], checked, mask)
