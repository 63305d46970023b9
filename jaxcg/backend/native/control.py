"""Branches, loops and calls on arrays. What crosses them does so in buffers."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jax.core import ShapedArray

from jaxcg.backend.native.arrays import Array, Arrays
from jaxcg.backend.native.graph import (
    Arm,
    Assembled,
    Branch,
    Buffer,
    KernelCall,
    Loop,
    Move,
    Node,
    Region,
    nodes_of,
)

Carry = list[Array]


class Outcome(NamedTuple):
    """An arm that has been built, and the arrays that it gives."""

    arm: Arm
    arrays: Carry


def begin_arm(arrays: Arrays, test: Node) -> Callable[[Carry], Outcome]:
    """Begin an arm. The function that is returned ends it."""
    outer = arrays.graph.enter()

    def end(results: Carry) -> Outcome:
        moves = list(map(arrays.move, results))
        return Outcome(Arm(test, arrays.graph.leave(outer), moves), results)

    return end


def branch(arrays: Arrays, arms: Sequence[tuple[Node, Callable[[], Carry]]]) -> Carry:
    """What the one arm gives whose test holds."""
    for test, build in arms:
        if test is arrays.graph.true:
            return build()
    return merge(arrays, [begin_arm(arrays, test)(build()) for test, build in arms])


def merge(arrays: Arrays, outcomes: Sequence[Outcome]) -> Carry:
    """The results of some arms. They are undefined where no test holds."""
    graph, arms = arrays.graph, [outcome.arm for outcome in outcomes]
    tests = [arm.test for arm in arms]
    control = Branch(arms, [])
    graph.region.members.append(control)
    results = []
    for k, (first, *others) in enumerate(zip(*(o.arrays for o in outcomes), strict=True)):
        moves = [arm.moves[k] for arm in arms]
        reads = (*tests, *(node for move in moves for node in nodes_of(move)))
        buffer = Buffer(graph, first.dtype, first.size, any(node.varies for node in reads))
        buffer.args, buffer.detail = reads, control
        buffer.heir_of = next(filter(None, (_ancestor(m, graph.region) for m in moves)), None)
        control.results.append(buffer)
        is_passed_on = bool(others) and all(other is first for other in others)
        results.append(first if is_passed_on else arrays.of_buffer(first.shape, buffer))
    return results


def _ancestor(move: Move, region: Region) -> Buffer | None:
    """The buffer from `region` or further out that a move inside it may hand back unchanged."""
    buffer = move if isinstance(move, Buffer) else None
    while buffer is not None and buffer.region is not None and buffer.region.depth > region.depth:
        buffer = buffer.heir_of
    return buffer


def loop(
    arrays: Arrays,
    start: Carry,
    test: Callable[[Carry], Node],
    body: Callable[[Carry], Carry],
    *,
    counts: bool = False,
    yields: bool = False,
) -> Carry:
    """`lax.while_loop`. If it `counts`, the first of its carry is the same for all members."""
    graph, starts = arrays.graph, list(map(arrays.move, start))

    def blank() -> list[Buffer]:
        return [Buffer(graph, a.dtype, a.size, k > 0 or not counts) for k, a in enumerate(start)]

    def shaped(buffers: list[Buffer]) -> Carry:
        return [arrays.of_buffer(a.shape, b) for a, b in zip(start, buffers, strict=True)]

    outer, carried = graph.enter(), blank()
    carry = shaped(carried)
    arm, _ = begin_arm(arrays, test(carry))(body(carry))
    head, results = graph.leave(outer), blank()
    control = Loop(starts, head, Branch([arm], carried), results, yields)
    graph.region.members.append(control)
    for inner, result, first, then in zip(carried, results, starts, arm.moves, strict=True):
        inner.args = (arm.test, *nodes_of(first), *nodes_of(then))
        result.args, result.detail = (inner,), control
        result.heir_of = first if isinstance(first, Buffer) else None
    return shaped(results)


def call(arrays: Arrays, callee: Assembled, operands: Carry, kinds: Sequence[ShapedArray]) -> Carry:
    """The outputs, of these `kinds`, of a kernel that is already compiled."""
    graph, args = arrays.graph, list(map(arrays.stored, operands))
    results = [Buffer(graph, kind.dtype, kind.size, varies=True) for kind in kinds]
    control = KernelCall(
        callee, args, results, Buffer(graph, np.dtype("i1"), callee.room, varies=True)
    )
    graph.region.members.append(control)
    for result in results:
        result.args, result.detail = tuple(args), control
    # A kernel writes its last output when it has read all else, so that may replace an input.
    for last in results[-1:]:
        last.heir_of = next((a for a in args if (a.dtype, a.size) == (last.dtype, last.size)), None)
    return [arrays.of_buffer(kind.shape, b) for kind, b in zip(kinds, results, strict=True)]
