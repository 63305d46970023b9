"""The instructions for a schedule: its control flow, and which storage each buffer gets.

With several lanes, a branch or a loop runs while any lane wants it, and a *mask* says which do. A
write to storage that outlives the mask leaves the other lanes as they are. So each lane runs the
scalar program, and a buffer that is dead may be overwritten in place just as it could be there.
"""

from typing import NamedTuple

from jaxcg.backend.native import job, library
from jaxcg.backend.native.graph import Assembled, Branch, Buffer, KernelCall, Loop
from jaxcg.backend.native.instructions import LONG, Code, Value, constant
from jaxcg.backend.native.memory import Address, Memory, Storage
from jaxcg.backend.native.nests import Evaluator, Write
from jaxcg.backend.native.schedule import Block, Schedule, Step


class Yield(NamedTuple):
    """Pointers to the lanes that a turn has advanced so far, and to the passes that took."""

    lanes: str
    passes: str


class _Repeat(NamedTuple):
    """What the body of a loop must know of it."""

    top: str
    entered: Value | None  # the passes of the turn so far, if the loop yields


class Emitter:
    """`storages` must come to hold those of the inputs, and of the targets of the last moves."""

    def __init__(
        self, code: Code, memory: Memory, schedule: Schedule, run: int, is_cpu: bool
    ) -> None:
        self.code, self.memory, self.schedule, self.run = code, memory, schedule, run
        self.storages: dict[Buffer, Storage] = {}
        self.evaluator = Evaluator(code, memory, self.storages, run, is_cpu)
        self.done = Yield(code.slot("i64"), code.slot("i64"))
        self.mask: Value | None = None
        self.callees: dict[int, Assembled] = {}
        self._owned: list[Storage] = []  # by the block that is being written

    def block(self, block: Block, live: set[Buffer], repeat: _Repeat | None = None) -> None:
        """The steps of a block, after which the `live` buffers are still wanted."""
        lives, later = [], live
        for step in reversed(block.steps):
            lives.append(later)
            later = later | step.reads
        outer, self._owned = self._owned, []
        for step, after in zip(block.steps, reversed(lives), strict=True):
            self.evaluator.mask = self.mask
            self.evaluator.evaluate(step.scalars)
            is_last = step is block.steps[-1]
            if isinstance(step.control, Loop):
                self._loop(step, step.control, after)
            elif isinstance(step.control, KernelCall):
                self._call(step.control, after)
            elif is_last and repeat and step.control:
                self._repeat(step, step.control, after, repeat)
            elif step.control:
                self._branch(step, step.control, after)
            elif is_last:
                self._move(step)
            else:
                self._fill(step, after)
            kept = {self.storages.get(buffer) for buffer in after}
            for storage in self._owned:
                if storage not in kept:
                    self.memory.release(storage)
            self._owned = [storage for storage in self._owned if storage in kept]
        self._owned = outer

    def _fresh(self, like: Buffer) -> Storage:
        self._owned.append(self.memory.allocate(like, self.mask))
        return self._owned[-1]

    def _place(self, buffer: Buffer, old: Buffer | None, live: set[Buffer]) -> bool:
        """Give `buffer` the storage of an `old` one that is not `live`, or else one of its own."""
        storage = self.storages.get(old) if old and old not in live else None
        lanes = self.memory.lanes
        # What all lanes share cannot be changed by some of them.
        fits = storage and storage.is_writable and storage.width == lanes
        if old and storage and fits and (buffer.varies or lanes == 1):
            self.storages[buffer] = storage
            live.add(old)
            return True
        self.storages[buffer] = self._fresh(buffer)
        return False

    def _mask_for(self, storage: Storage) -> Value | None:
        return self.mask if storage.width > 1 and storage.mask != self.mask else None

    def _copy(self, target: Storage, source: Storage) -> None:
        if target is not source:
            self.memory.copy(target, source, self._mask_for(target), self.run)

    def _nests(self, step: Step, targets: dict[Buffer, Storage]) -> None:
        for nest in step.nests:
            writes = [
                Write(
                    targets[buffer], store, fill.join, self._mask_for(targets[buffer]),
                    bool(fill.join) and buffer.base is None,
                )
                for buffer, fill in nest.fills
                for store in fill.stores
            ]  # fmt: skip
            self.evaluator.nest(nest, writes)

    def _fill(self, step: Step, live: set[Buffer]) -> None:
        loads = (n.args[0] for nest in step.nests for n in nest.nodes if n.op == "load")
        live = live.union(buffer for buffer in loads if isinstance(buffer, Buffer))
        for buffer in step.made:
            self._place(buffer, buffer.base, live)
            if buffer.base:
                self._copy(self.storages[buffer], self.storages[buffer.base])
        self._nests(step, self.storages)

    def _move(self, step: Step) -> None:
        """Make moves as if at once. A target that another move reads is written last."""
        storages = self.storages
        for table in step.made:
            storages[table] = self._fresh(table)
        copies = [(new, old) for new, old in step.copies if storages[new] is not storages[old]]
        read = {storages[old] for _, old in copies}
        for nest in step.nests:
            own = {(storages[b], store.address) for b, fill in nest.fills for store in fill.stores}
            loads = ((storages[n.args[0]], n.args[1]) for n in nest.nodes if n.op == "load")  # type: ignore[index]
            read.update(load[0] for load in loads if load not in own)
        written = [new for new, _ in copies] + [b for nest in step.nests for b, _ in nest.fills]
        targets = {b: self._fresh(b) if storages[b] in read else storages[b] for b in written}
        self._nests(step, targets)
        for new, old in copies:
            self._copy(targets[new], storages[old])
        for buffer, target in targets.items():
            self._copy(storages[buffer], target)

    def _call(self, call: KernelCall, live: set[Buffer]) -> None:
        code, callee, taken = self.code, call.callee, set(live)
        for buffer in (*call.results, call.room):
            self._place(buffer, buffer.heir_of, taken)
        *pointers, room = (
            self.memory.pointer(self.storages[buffer], Address(0))
            for buffer in (*call.args, *call.results, call.room)
        )
        arrays, words = code.slot("ptr", len(pointers)), code.slot("i64", job.WORDS)
        for k, pointer in enumerate(pointers):
            code.do(f"store ptr {pointer}, ptr {code.offset(arrays, LONG, k)}")
        code.do(f"store ptr {arrays}, ptr {code.offset(words, LONG, job.ARRAYS)}")
        fields = {job.NEXT: constant(0), job.COUNT: constant(1), job.GRAIN: constant(1)}
        fields |= {place: code.load(job.word(code, place)) for place in (job.STOPS, job.SEEN)}
        for place, value in fields.items():
            code.store(code.offset(words, LONG, place), value)
        self.callees[callee.key] = callee
        code.definitions[f"@{callee.symbol} = dso_local global ptr null"] = None
        work = code.let(f"load ptr, ptr @{callee.symbol}")
        code.do(f"call void {work}(ptr {words}, ptr {room}, ptr {library.TABLE})")

    def _branch(self, step: Step, branch: Branch, live: set[Buffer]) -> None:
        taken, results = set(live), [b for b in branch.results if b in self.schedule.needed]
        fresh = [self.storages[b] for b in results if not self._place(b, b.heir_of, taken)]
        for arm, block in zip(branch.arms, step.blocks, strict=True):
            last = block.steps[-1]
            is_idle = all(self.storages[new] is self.storages.get(old) for new, old in last.copies)
            if is_idle and len(block.steps) == 1 and not last.nests:
                continue
            outer, some = self._narrow(self.evaluator.values[arm.test])
            for storage in fresh:  # the first arm may write every lane
                storage.mask = self.mask
            with self.code.when(some):
                self.block(block, live)
            for storage in fresh:
                storage.mask = outer
            self.mask, fresh = outer, []

    def _narrow(self, test: Value) -> tuple[Value | None, Value]:
        """Keep the lanes that pass `test`. Returns the mask as it was, and whether any is left."""
        outer = self.mask
        if test.width == 1:
            return outer, test
        self.mask = test if outer is None else self.code.apply("and", outer, test)
        return outer, self.code.any(self.mask)

    def _loop(self, step: Step, loop: Loop, live: set[Buffer]) -> None:
        live, carried = live | step.inside, set()
        taken = set(live)
        for inner, result in zip(loop.body.results, loop.results, strict=True):
            if inner in self.schedule.needed:
                self._place(inner, result.heir_of, taken)
                self.storages[result] = self.storages[inner]
                carried.add(inner)
        self._move(step)
        entered = self.code.load(self.done.passes) if loop.yields else None
        self.block(step.blocks[0], live | carried, _Repeat(self.code.go_on(), entered))

    def _repeat(self, step: Step, body: Branch, live: set[Buffer], repeat: _Repeat) -> None:
        outer, some = self._narrow(self.evaluator.values[body.arms[0].test])
        if repeat.entered and self.mask:
            some = self.code.apply("and", some, self._pays(self.mask, repeat.entered))
        if self.evaluator.is_cpu:
            some = self.code.apply("and", some, job.goes_on(self.code))
        with self.code.when(some, then=repeat.top):
            if repeat.entered and self.mask:
                for pointer, more in zip(
                    self.done, (self._count(self.mask), constant(1)), strict=True
                ):
                    self.code.store(pointer, self.code.apply("add", self.code.load(pointer), more))
            self.block(step.blocks[0], live.difference(body.results))
        self.mask = outer

    def _count(self, mask: Value) -> Value:
        return Value(self.code.call("llvm.ctpop.i64", "i64", self.code.bits(mask)), LONG)

    def _pays(self, mask: Value, entered: Value) -> Value:
        """Whether this is the first pass, or would advance as many lanes as the turn's average."""
        code = self.code
        lanes, passes = map(code.load, self.done)
        is_above = code.apply("ge", code.apply("mul", self._count(mask), passes), lanes)
        return code.apply("or", is_above, code.apply("eq", passes, entered))

    def begin_turn(self, mask: Value | None, passes: int) -> None:
        """Start on these lanes, after a refill that cost as much as so many passes."""
        self.mask = mask
        self.code.store(self.done.lanes, constant(0))
        self.code.store(self.done.passes, constant(passes))
