"""The text of a kernel: a program for one member, and around it the loop over a batch."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jax.core import AbstractValue

from jaxcg.backend.native import job, library, stages, translate
from jaxcg.backend.native.arrays import Arrays
from jaxcg.backend.native.control import Carry
from jaxcg.backend.native.emit import Emitter
from jaxcg.backend.native.graph import BOOL, INT, Assembled, Buffer, Graph, UnsupportedError
from jaxcg.backend.native.instructions import LONG, Code, Value, constant
from jaxcg.backend.native.memory import Address, Memory, Storage
from jaxcg.backend.native.schedule import Schedule
from jaxcg.backend.native.targets import Target
from jaxcg.backend.native.translate import Rules, Translator

# Delivering results and refilling lanes take about as long as this many passes of a stage.
REFILL_PASSES = 1
# With one lane, a buffer of up to this many entries is left to LLVM to keep in registers.
MOST_IN_REGISTERS = 2


class Members(NamedTuple):
    """The members of a batch form a grid. An input leads with those of its axes that it has."""

    inner: tuple[int, ...]  # the grid's shape, but for its first axis
    mapped: tuple[tuple[bool, ...], ...]  # for each input, whether it has each axis


class Source(NamedTuple):
    """LLVM's text for the function ``work``. Its arrays are the inputs, `constants` and outputs."""

    text: str
    room: int  # the bytes of workspace that each thread needs
    constants: list[np.ndarray]
    callees: tuple[Assembled, ...]


def write(
    program: Callable[[Translator, Carry], Carry],
    kinds: Sequence[AbstractValue],
    members: Members,
    target: Target,
    rules: Rules,
) -> Source:
    """The kernel of `program`, whose inputs for one member are of these `kinds`."""
    graph = Graph()
    arrays = Arrays(graph, stages.RARE, target.run)
    turn = stages.Turn(arrays, resumes=target.lanes > 1)
    shaped = list(map(translate.check, kinds))
    inputs = [
        graph.given(kind.dtype, kind.size, varies=any(axes) or target.lanes == 1)
        for kind, axes in zip(shaped, members.mapped, strict=True)
    ]
    given = [arrays.of_buffer(kind.shape, b) for kind, b in zip(shaped, inputs, strict=True)]
    try:
        found = turn.outputs(program(Translator(turn, target, rules), given))
        *outputs, ended = map(arrays.stored, [*found, arrays.full((), turn.has_ended)])
    except RecursionError:
        raise UnsupportedError("too long a chain of views") from None
    schedule = Schedule(graph, turn.kept, [*outputs, ended])
    constants = {b: values for b, values in graph.constants.items() if b in schedule.needed}
    members = members._replace(mapped=members.mapped + ((False,),) * len(constants))
    shell = _Shell(schedule, [*inputs, *constants], outputs, members, target)
    if target.platform != "cpu":
        head = shell.by_threads()
    else:
        head = shell.in_lanes(turn, ended) if target.lanes > 1 else shell.in_turn()
    text, callees = shell.code.function(head), tuple(shell.emitter.callees.values())
    return Source(text, shell.memory.bytes, list(constants.values()), callees)


class _Shell:
    """Each of its ways writes the function's body, and returns its first line."""

    def __init__(
        self,
        schedule: Schedule,
        inputs: list[Buffer],
        outputs: list[Buffer],
        members: Members,
        target: Target,
    ) -> None:
        is_cpu, self.code = target.platform == "cpu", Code()
        on_stack = math.inf if not is_cpu else MOST_IN_REGISTERS if target.lanes == 1 else -1
        self.memory = Memory(self.code, target.lanes, on_stack)
        self.emitter = Emitter(self.code, self.memory, schedule, target.run, is_cpu)
        self.schedule, self.members, self.target = schedule, members, target
        self.inputs, self.outputs, self.storages = inputs, outputs, self.emitter.storages
        self._range = [self.code.slot("i64") for _ in "ab"]  # of the members that are claimed

    def by_threads(self) -> str:
        """On a GPU, where each thread has one member."""
        code = self.code
        block, size, thread = (
            code.convert(Value(code.call(f"llvm.nvvm.read.ptx.sreg.{name}.x", "i32"), INT), LONG)
            for name in ("ctaid", "ntid", "tid")
        )
        member = code.apply("add", code.apply("mul", block, size), thread)
        with code.when(code.apply("lt", member, Value("%count", LONG))):
            self._solve(member)
        code.do("ret void")
        arrays = (f"ptr noalias %array{k}" for k in range(len(self.inputs) + len(self.outputs)))
        return f"define ptx_kernel void @work({', '.join(['i64 %count', *arrays])})"

    def in_turn(self) -> str:
        """One member after another."""
        code, head = self.code, self._begin()
        top = code.go_on()
        member, exists = self._claim()
        with code.when(code.apply("and", exists, job.goes_on(code)), then=top):
            self._solve(member)
        code.do("ret void")
        return head

    def in_lanes(self, turn: stages.Turn, ended: Buffer) -> str:
        """A member to each lane, and the next one as soon as it has ended."""
        code, memory, lanes, head = self.code, self.memory, self.target.lanes, self._begin()
        own = [k for k, b in enumerate(self.inputs) if b.varies and b in self.schedule.needed]
        for k, buffer in enumerate(self.inputs):
            is_shared = not buffer.varies and buffer in self.schedule.needed
            if is_shared or k in own:
                self.storages[buffer] = (
                    self._row(k, buffer) if is_shared else memory.allocate(buffer)
                )
                self.storages[buffer].is_writable = False
        for buffer in (turn.is_new, *(buffer for buffer, _ in turn.kept)):
            self.storages[buffer] = memory.allocate(buffer)
        numbers, busy = code.slot("i64", lanes), code.slot("i64")
        code.store(busy, constant(0))
        top, before = code.go_on(), code.load(busy)

        def load(lane: Value) -> None:
            member, exists = self._claim()
            with code.when(exists):
                code.store(code.offset(numbers, LONG, lane), member)
                code.store(
                    busy, code.apply("or", code.load(busy), code.apply("shl", constant(1), lane))
                )
                for k in own:
                    buffer = self.inputs[k]
                    self._transfer(self.storages[buffer], self._row(k, buffer, member), lane)

        def deliver(lane: Value) -> None:
            member = code.load(code.offset(numbers, LONG, lane))
            for k, buffer in enumerate(self.outputs, len(self.inputs)):
                self._transfer(self._row(k, buffer, member), self.storages[buffer], lane)

        self._each_lane(code.apply("xor", before, 2**lanes - 1), load)
        now = code.load(busy)
        with code.when(code.apply("and", code.apply("ne", now, 0), job.goes_on(code)), then=top):
            is_new = code.flags(code.apply("xor", now, before), lanes)
            memory.store(self.storages[turn.is_new], Address(0), is_new)
            self.emitter.begin_turn(code.flags(now, lanes), REFILL_PASSES)
            for buffer, _ in turn.kept:
                self.storages[buffer].mask = self.emitter.mask
            self.emitter.block(self.schedule.root, {*self.outputs, ended})
            flags = code.splat(memory.load(self.storages[ended], Address(0)), lanes)
            done = code.apply("and", code.bits(flags), now)
            code.store(busy, code.apply("xor", now, done))
            self._each_lane(done, deliver)
        code.do("ret void")
        return head

    def _begin(self) -> str:
        for pointer in self._range:
            self.code.store(pointer, constant(0))
        wide = '"min-legal-vector-width"="1024" "prefer-vector-width"="512"'
        arguments = f"ptr %job, ptr noalias align 64 %room, ptr {library.TABLE}"
        return f"define void @work({arguments}) nounwind {wide}"

    def _claim(self) -> tuple[Value, Value]:
        """The number of the next member, and whether there is one. They are claimed in runs."""
        code, (first, end) = self.code, self._range
        with code.when(code.apply("ge", code.load(first), code.load(end))):
            grain = code.load(job.word(code, job.GRAIN))
            start = Value(
                code.let(f"atomicrmw add ptr {job.word(code, job.NEXT)}, {grain} monotonic"), LONG
            )
            code.store(first, start)
            count = code.load(job.word(code, job.COUNT))
            code.store(end, code.apply("min", code.apply("add", start, grain), count))
        member = code.load(first)
        code.store(first, code.apply("add", member, 1))
        return member, code.apply("lt", member, code.load(end))

    def _row(self, k: int, like: Buffer, member: Value | None = None) -> Storage:
        """Where array k of the caller's has what belongs to a member."""
        code, pointer = self.code, f"%array{k}"
        if self.target.platform == "cpu":
            arrays = code.let(f"load ptr, ptr {job.word(code, job.ARRAYS)}")
            pointer = code.let(f"load ptr, ptr {code.offset(arrays, LONG, k)}")
        storage = Storage(pointer, like.dtype, like.size, is_writable=False)
        axes = self.members.mapped[k] if k < len(self.inputs) else (True,)
        if member is not None and any(axes):
            row = member if all(axes) else self._place(member, axes)
            storage.pointer = code.offset(
                pointer, storage.stored, code.apply("mul", row, like.size)
            )
        return storage

    def _place(self, member: Value, axes: tuple[bool, ...]) -> Value:
        """A member's row in an array that has only these axes of the grid."""
        code, row, stride = self.code, constant(0), 1
        for size, has in zip(reversed((0, *self.members.inner)), reversed(axes), strict=True):
            place = code.apply("rem", member, size) if size else member
            if has:
                row, stride = (
                    code.apply("add", row, code.apply("mul", place, stride)),
                    stride * size,
                )
            member = code.apply("div", member, size) if size else member
        return row

    def _solve(self, member: Value) -> None:
        for k, buffer in enumerate(self.inputs):
            if buffer in self.schedule.needed:
                self.storages[buffer] = self._row(k, buffer, member)
        self.emitter.block(self.schedule.root, set(self.outputs))
        for k, buffer in enumerate(self.outputs, len(self.inputs)):
            self.memory.copy(
                self._row(k, buffer, member), self.storages[buffer], run=self.target.run
            )

    def _each_lane(self, bits: Value, body: Callable[[Value], None]) -> None:
        code, left = self.code, self.code.slot("i64")
        code.store(left, bits)
        top, bits = code.go_on(), code.load(left)
        with code.when(code.apply("ne", bits, 0), then=top):
            code.store(left, code.apply("and", bits, code.apply("sub", bits, 1)))
            body(Value(code.call("llvm.cttz.i64", "i64", bits, constant(1, BOOL)), LONG))

    def _transfer(self, target: Storage, source: Storage, lane: Value) -> None:
        """Copy between a row of the caller's and one lane."""
        code, at = self.code, functools.partial(self.memory.pointer, lane=lane)

        def copy(address: Address) -> None:
            value = code.load(at(source, address), source.stored)
            if source.dtype == BOOL:
                op = "zext" if target.width == 1 else "sext"
                value = code.convert(code.apply("ne", value, 0), target.stored, op)
            code.store(at(target, address), value)

        self.memory.each_entry(source.size, copy)
