"""Puts the nodes of a graph in order, with all that can share a loop in one.

Each buffer is filled as early as it can be. Those of one level whose loops are alike share them, so
a pass over some vectors gives all their sums. Any other node is computed when it is first read.
"""

import dataclasses
from collections.abc import Iterable, Sequence

from jaxcg.backend.native.graph import (
    Branch,
    Buffer,
    Control,
    Fill,
    Graph,
    KernelCall,
    Loop,
    Move,
    Node,
    Region,
    nodes_of,
)

Moves = list[tuple[Buffer, Move]]


@dataclasses.dataclass
class Nest:
    """Nested loops. Each pass computes the `nodes`, and then makes its stores."""

    domain: tuple[Node, ...]
    fills: list[tuple[Buffer, Fill]] = dataclasses.field(default_factory=list)
    nodes: list[Node] = dataclasses.field(default_factory=list)
    loads: dict[Node, Node] = dataclasses.field(default_factory=dict)  # stand for earlier nodes


@dataclasses.dataclass
class Step:
    """The `scalars`, then the `nests` and `copies` as if at once, then any `control`.

    Attributes:
        made: The buffers that it fills, apart from the results of control flow.
        blocks: The arms of a branch, or the head of a loop.
        reads: The buffers that it reads, at any depth.
        inside: Those that its blocks read.
    """

    scalars: list[Node] = dataclasses.field(default_factory=list)
    nests: list[Nest] = dataclasses.field(default_factory=list)
    copies: list[tuple[Buffer, Buffer]] = dataclasses.field(default_factory=list)
    made: list[Buffer] = dataclasses.field(default_factory=list)
    control: Control | None = None
    blocks: list["Block"] = dataclasses.field(default_factory=list)
    reads: set[Buffer] = dataclasses.field(default_factory=set)
    inside: set[Buffer] = dataclasses.field(default_factory=set)


@dataclasses.dataclass
class Block:
    """A region in order. Its last step makes its moves, or is the body of its loop."""

    steps: list[Step]
    free: dict[Node, None]  # what it reads from outside, in order


class Schedule:
    """The `root` block of a program that makes these moves, and keeps these buffers."""

    def __init__(self, graph: Graph, moves: Moves, kept: Sequence[Buffer]) -> None:
        self.graph = graph
        self.needed: set[Node] = set()
        pending = [*kept, *(node for _, move in moves for node in nodes_of(move))]
        while pending:
            if (node := pending.pop()) not in self.needed:
                self.needed.add(node)
                pending += node.args
        self.root = _Orderer(self, graph.root).block(moves)
        self.root.steps[-1].reads.update(kept)

    def wanted(self, buffers: Sequence[Buffer], moves: Sequence[Move]) -> Moves:
        return [pair for pair in zip(buffers, moves, strict=True) if pair[0] in self.needed]


class _Orderer:
    """Orders one region."""

    def __init__(self, schedule: Schedule, region: Region) -> None:
        self.schedule, self.region = schedule, region
        self.levels: dict[Node | Control, int] = {}
        self.homes: dict[Node, tuple[Step, Nest | None]] = {}
        self.filled: set[Buffer] = set()
        self.free: dict[Node, None] = {}

    def block(self, moves: Moves, body: Branch | None = None) -> Block:
        together: dict[int, list[Buffer]] = {}
        apart: dict[int, list[Buffer | tuple[Step, list[Node], Moves]]] = {}
        for member in list(self.region.members):
            if not isinstance(member, Node):
                if self.schedule.needed.isdisjoint(member.results):
                    continue
                prepared = self._control(member)
                level = self._level(prepared[1])
                apart.setdefault(level, []).append(prepared)
                self.levels.update(dict.fromkeys(member.results, level + 1))
            elif member in self.schedule.needed:
                level = self._level(member.args)
                self.levels[member] = level + isinstance(member, Buffer)
                if isinstance(member, Buffer):
                    (apart if member.base else together).setdefault(level, []).append(member)
        steps = []
        for level in sorted(together.keys() | apart.keys()):
            if level in together:
                steps.append(self._fill(together[level]))
            for item in apart.get(level, ()):
                steps.append(self._fill([item]) if isinstance(item, Buffer) else self._step(*item))
        steps.append(self._step(*self._control(body)) if body else self._step(Step(), [], moves))
        return Block(steps, self.free)

    def _level(self, nodes: Iterable[Node]) -> int:
        """The first level at which all these can be read."""
        levels, most = self.levels, 0
        for node in nodes:
            if (level := levels.get(node)) is None:
                level = levels[node] = self._level(node.args) if node.region is None else 0
            most = level if level > most else most
        return most

    def _control(self, control: Control) -> tuple[Step, list[Node], Moves]:
        """A step for it, what that reads, and the moves that come first."""
        schedule, moves = self.schedule, []
        if isinstance(control, KernelCall):
            return Step(control=control), list(control.args), []
        if isinstance(control, Loop):
            blocks = [_Orderer(schedule, control.head).block([], control.body)]
            moves = schedule.wanted(control.body.results, control.starts)
            for carried in control.body.results:
                blocks[0].free.pop(carried, None)
            reads = [node for _, move in moves for node in nodes_of(move)]
        else:
            blocks = [
                _Orderer(schedule, arm.region).block(schedule.wanted(control.results, arm.moves))
                for arm in control.arms
            ]
            reads = [arm.test for arm in control.arms]
        free = [node for block in blocks for node in block.free]
        inside = {node for node in free if isinstance(node, Buffer)}
        return Step(control=control, blocks=blocks, inside=inside), reads + free, moves

    def _fill(self, buffers: list[Buffer]) -> Step:
        buffers = [buffer for buffer in buffers if buffer not in self.filled]
        self.filled.update(buffers)
        bases: list[Node] = [buffer.base for buffer in buffers if buffer.base]
        moves: Moves = [(buffer, fill) for buffer in buffers for fill in buffer.fills]
        return self._step(Step(made=buffers), bases, moves)

    def _step(self, step: Step, reads: list[Node], moves: Moves) -> Step:
        nests: dict[tuple[Node, ...], Nest] = {}
        for buffer, move in moves:
            if isinstance(move, Buffer):
                step.copies.append((buffer, move))
            else:
                nests.setdefault(move.domain, Nest(move.domain)).fills.append((buffer, move))
        step.nests, scalars = list(nests.values()), set[Node]()
        for nest in step.nests:
            self._visit(step, nest, [n for _, fill in nest.fills for n in fill.nodes], scalars)
        outside = [node for node in reads if not node.axes]
        self._visit(step, Nest(()), outside + [source for _, source in step.copies], scalars)
        return step

    def _visit(self, step: Step, nest: Nest, roots: list[Node], scalars: set[Node]) -> None:
        """List what these nodes need, each after what it reads."""
        looped: set[Node] = set()
        pending = [(node, False) for node in reversed(roots)]
        while pending:
            node, is_ready = pending.pop()
            seen = looped if node.axes else scalars
            if is_ready:
                (nest.nodes if node.axes else step.scalars).append(node)
                continue
            if node in seen:
                continue
            seen.add(node)
            if node.region is not None and node.region is not self.region:
                self.free[node] = None
            if isinstance(node, Buffer):
                step.reads.add(node)
            elif node.region is None or (node.region is self.region and node not in self.homes):
                if node.region is not None:
                    self.homes[node] = step, nest
                pending += [(node, True), *((arg, False) for arg in reversed(node.args))]
            elif node.axes:
                nest.loads[node] = load = self._spilled(node)
                pending += [(node, True), (load, False)]

    def _spilled(self, node: Node) -> Node:
        """A load of a node that an earlier loop computes. That loop is told to store it."""
        load, (step, nest) = self.schedule.graph.from_table(node), self.homes[node]
        assert node.table is not None and nest is not None
        if node.table not in self.filled:
            self.filled.add(node.table)
            step.made.append(node.table)
            nest.fills.append((node.table, fill := node.table.fills[0]))
            ((address, _, guard, _),) = fill.stores
            nest.nodes += [n for n in (*address.args, address) if n not in nest.nodes]
            step.scalars.append(guard)
        return load
