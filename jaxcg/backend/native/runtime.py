"""Runs a kernel on a CPU's cores: for Python, or inside a program of XLA's.

XLA knows one handler, which finds a kernel by its digest. So a program names no address, and one
that outlives its kernel, or is loaded by another process, gets an error.
"""

import ctypes
import functools
import hashlib
import os
import string
import threading
import weakref
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxcg.backend import cache
from jaxcg.backend.native import library, llvm
from jaxcg.backend.native.graph import Assembled
from jaxcg.backend.native.job import ARRAYS, COUNT, GRAIN, NEXT, ROOM, SEEN, STOPS, WORDS, WORK
from jaxcg.backend.native.source import Source

TARGET, POLL = "jaxcg_native", "jaxcg_poll"
# A thread claims members in runs of up to this many, and in about that many runs or more.
MAX_GRAIN, RUNS = 256, 32
# LLVM's best allocation of registers takes a time that grows with the lines times the basic blocks.
# Beyond this, which is some two seconds, its quick one is used, whose code is a few times slower.
MOST_OPTIMISED, LEAST_BLOCKS = 6e7, 1000
# Linux allows a process some 65,000 memory maps, and each kernel takes three.
MAX_KERNELS = 2**14
# A row of the table that the handler searches. It ends at a key of 0.
_KEY, _FUNCTION, _BYTES, _USERS = range(4)
_VACANT = 1
_SYSTEM = ("aligned_alloc", "free", "pthread_create", "pthread_join")
_PYTHON = ("PyErr_SetInterruptEx",)
STOPPED = "The solve was interrupted."
_ERRORS = {
    "missing": "The solve's kernel is not in this process, or has no memory. Trace it again.",
    "stopped": STOPPED,
}
_MESSAGES = "\n".join(
    f'@{name} = private constant [{len(text) + 1} x i8] c"{text}\\00"'
    for name, text in _ERRORS.items()
)

# How many requests to stop there have been, and how many of them a new solve is to ignore.
Stops = ctypes.c_int64 * 2
# Those that plain calls heed, and those of a kernel that nothing stops.
PLAIN_STOPS, _NO_STOPS = Stops(), Stops()

# The offsets in the handler are those of the structures in jaxlib's xla/ffi/api/c_api.h.
# Each $name becomes an address in this process.
_TEXT = f"""
declare void @llvm.x86.sse.stmxcsr(ptr)
declare void @llvm.x86.sse.ldmxcsr(ptr)
declare i64 @llvm.umin.i64(i64, i64)
{_MESSAGES}

define internal ptr @field(ptr %base, i64 %offset) {{
  %at = getelementptr i8, ptr %base, i64 %offset
  %value = load ptr, ptr %at
  ret ptr %value
}}
define internal void @set(ptr %base, i64 %word, i64 %value) {{
  %at = getelementptr i64, ptr %base, i64 %word
  store i64 %value, ptr %at
  ret void
}}
define internal i64 @get(ptr %base, i64 %word) {{
  %at = getelementptr i64, ptr %base, i64 %word
  %value = load volatile i64, ptr %at
  ret i64 %value
}}

; One thread's share, with subnormal numbers flushed to zero as XLA has them.
define internal ptr @worker(ptr %job) {{
  %saved = alloca i32
  %flushing = alloca i32
  %bytes = call i64 @get(ptr %job, i64 {ROOM})
  %room = call ptr $aligned_alloc(i64 64, i64 %bytes)
  %failed = icmp eq ptr %room, null
  br i1 %failed, label %end, label %work
work:
  call void @llvm.x86.sse.stmxcsr(ptr %saved)
  store i32 {0x9FC0}, ptr %flushing
  call void @llvm.x86.sse.ldmxcsr(ptr %flushing)
  %function = call ptr @field(ptr %job, i64 {8 * WORK})
  call void %function(ptr %job, ptr %room, ptr $library)
  call void @llvm.x86.sse.ldmxcsr(ptr %saved)
  call void $free(ptr %room)
  br label %end
end:
  ret ptr null
}}

; Each thread starts the next and then works. If one cannot be started, the others do its share.
; The word after the job counts those that are yet to start.
define internal ptr @chain(ptr %job) {{
  %thread = alloca i64
  %at = getelementptr i64, ptr %job, i64 {WORDS}
  %left = atomicrmw sub ptr %at, i64 1 seq_cst
  %next = call i64 @get(ptr %job, i64 {NEXT})
  %count = call i64 @get(ptr %job, i64 {COUNT})
  %may = icmp sgt i64 %left, 1
  %remains = icmp slt i64 %next, %count
  %wanted = and i1 %may, %remains
  br i1 %wanted, label %start, label %alone
start:
  %error = call i32 $pthread_create(ptr %thread, ptr null, ptr @chain, ptr %job)
  %started = icmp eq i32 %error, 0
  br i1 %started, label %together, label %alone
together:
  call ptr @worker(ptr %job)
  %other = load i64, ptr %thread
  call i32 $pthread_join(i64 %other, ptr null)
  ret ptr null
alone:
  call ptr @worker(ptr %job)
  ret ptr null
}}

; Returns null, or else the message that says why not every member was solved.
define ptr @launch(ptr %row, ptr %arrays, i64 %count, i64 %threads, ptr %stops) {{
  %job = alloca i64, i64 {WORDS + 1}, align 64
  %seen = call i64 @get(ptr %stops, i64 1)
  %counter = ptrtoint ptr %stops to i64
  %runs = mul i64 %threads, {RUNS}
  %share = udiv i64 %count, %runs
  %some = add i64 %share, 1
  %grain = call i64 @llvm.umin.i64(i64 %some, i64 {MAX_GRAIN})
  %function = call i64 @get(ptr %row, i64 {_FUNCTION})
  %bytes = call i64 @get(ptr %row, i64 {_BYTES})
  %address = ptrtoint ptr %arrays to i64
  call void @set(ptr %job, i64 {NEXT}, i64 0)
  call void @set(ptr %job, i64 {COUNT}, i64 %count)
  call void @set(ptr %job, i64 {GRAIN}, i64 %grain)
  call void @set(ptr %job, i64 {STOPS}, i64 %counter)
  call void @set(ptr %job, i64 {SEEN}, i64 %seen)
  call void @set(ptr %job, i64 {ARRAYS}, i64 %address)
  call void @set(ptr %job, i64 {WORK}, i64 %function)
  call void @set(ptr %job, i64 {ROOM}, i64 %bytes)
  call void @set(ptr %job, i64 {WORDS}, i64 %threads)
  call ptr @chain(ptr %job)
  %next = call i64 @get(ptr %job, i64 {NEXT})
  %all = icmp sge i64 %next, %count
  %shortfall = select i1 %all, ptr null, ptr @missing
  %now = call i64 @get(ptr %stops, i64 0)
  %undisturbed = icmp eq i64 %now, %seen
  %message = select i1 %undisturbed, ptr %shortfall, ptr @stopped
  ret ptr %message
}}

; The handler of SIGINT during a plain call. Python hears of it when the call has returned.
define void @on_signal(i32 %number) {{
  call i32 $PyErr_SetInterruptEx(i32 %number)
  atomicrmw add ptr $plain_stops, i64 1 seq_cst
  ret void
}}

; Whether XLA only asks for the version of its interface, and if so the answer.
define internal i1 @answers(ptr %frame) {{
  %extension = call ptr @field(ptr %frame, i64 8)
  %asks = icmp ne ptr %extension, null
  br i1 %asks, label %version, label %end
version:
  %metadata = call ptr @field(ptr %extension, i64 24)
  call void @set(ptr %metadata, i64 3, i64 {1 << 32})
  call void @set(ptr %metadata, i64 4, i64 0)
  br label %end
end:
  ret i1 %asks
}}

; An error of XLA's, which ends its whole program.
define internal ptr @error(ptr %frame, ptr %message) {{
  %fields = alloca i64, i64 4
  %address = ptrtoint ptr %message to i64
  call void @set(ptr %fields, i64 0, i64 28)
  call void @set(ptr %fields, i64 1, i64 0)
  call void @set(ptr %fields, i64 2, i64 %address)
  call void @set(ptr %fields, i64 3, i64 9)
  %api = call ptr @field(ptr %frame, i64 16)
  %create = call ptr @field(ptr %api, i64 48)
  %error = call ptr %create(ptr %fields)
  ret ptr %error
}}

; For XLA's own loops: it fails if plain calls are to stop.
define ptr @poll(ptr %frame) {{
  %asks = call i1 @answers(ptr %frame)
  %now = call i64 @get(ptr $plain_stops, i64 0)
  %seen = call i64 @get(ptr $plain_stops, i64 1)
  %undisturbed = icmp eq i64 %now, %seen
  %passes = or i1 %asks, %undisturbed
  br i1 %passes, label %end, label %fail
fail:
  %error = call ptr @error(ptr %frame, ptr @stopped)
  ret ptr %error
end:
  ret ptr null
}}

; Copy the data pointers of a list of XLA's buffers.
define internal void @gather(ptr %to, ptr %list, i64 %count) {{
entry:
  br label %top
top:
  %k = phi i64 [0, %entry], [%then, %copy]
  %more = icmp slt i64 %k, %count
  br i1 %more, label %copy, label %end
copy:
  %offset = mul i64 %k, 8
  %buffer = call ptr @field(ptr %list, i64 %offset)
  %data = call i64 @get(ptr %buffer, i64 3)
  call void @set(ptr %to, i64 %k, i64 %data)
  %then = add i64 %k, 1
  br label %top
end:
  ret void
}}

; The first operand holds the key, the counts of members and threads, and if the call is plain.
define ptr @handler(ptr %frame) {{
entry:
  %asks = call i1 @answers(ptr %frame)
  br i1 %asks, label %end, label %call
call:
  %inputs = call i64 @get(ptr %frame, i64 7)
  %outputs = call i64 @get(ptr %frame, i64 12)
  %total = add i64 %inputs, %outputs
  %all = alloca ptr, i64 %total
  %args = call ptr @field(ptr %frame, i64 72)
  %rets = call ptr @field(ptr %frame, i64 112)
  %later = getelementptr ptr, ptr %all, i64 %inputs
  call void @gather(ptr %all, ptr %args, i64 %inputs)
  call void @gather(ptr %later, ptr %rets, i64 %outputs)
  %order = load ptr, ptr %all
  %key = load i64, ptr %order, align 4
  br label %search
search:
  %row = phi ptr [$table, %call], [%below, %other]
  %held = call i64 @get(ptr %row, i64 {_KEY})
  %found = icmp eq i64 %held, %key
  br i1 %found, label %claim, label %other
other:
  %below = getelementptr i64, ptr %row, i64 4
  %ended = icmp eq i64 %held, 0
  br i1 %ended, label %fail, label %search
claim:
  %users = getelementptr i64, ptr %row, i64 {_USERS}
  atomicrmw add ptr %users, i64 1 seq_cst
  %still = call i64 @get(ptr %row, i64 {_KEY})
  %same = icmp eq i64 %still, %key
  br i1 %same, label %run, label %gone
gone:
  atomicrmw sub ptr %users, i64 1 seq_cst
  br label %other
run:
  %sizes = getelementptr i64, ptr %order, i64 1
  %both = load i64, ptr %sizes, align 4
  %count = and i64 %both, {2**32 - 1}
  %threads = lshr i64 %both, 32
  %arrays = getelementptr ptr, ptr %all, i64 1
  %last = getelementptr i32, ptr %order, i64 4
  %flag = load i32, ptr %last
  %is_plain = icmp ne i32 %flag, 0
  %stops = select i1 %is_plain, ptr $plain_stops, ptr $no_stops
  %failure = call ptr @launch(ptr %row, ptr %arrays, i64 %count, i64 %threads, ptr %stops)
  atomicrmw sub ptr %users, i64 1 seq_cst
  %succeeded = icmp eq ptr %failure, null
  br i1 %succeeded, label %end, label %fail
fail:
  %message = phi ptr [@missing, %other], [%failure, %run]
  %error = call ptr @error(ptr %frame, ptr %message)
  ret ptr %error
end:
  ret ptr null
}}
"""


def _addresses(file: str | None, names: Sequence[str]) -> list[int | None]:
    functions = ctypes.CDLL(file)
    return [ctypes.cast(functions[name], ctypes.c_void_p).value for name in names]


class _Runtime:
    """The code above, and the table of kernels."""

    def __init__(self) -> None:
        self.table = np.zeros((MAX_KERNELS + 1, 4), np.uint64)
        self._library = np.array(_addresses("libm.so.6", library.FUNCTIONS), np.uintp)
        self._rows: list[tuple[weakref.ref[Kernel], llvm.Loaded] | None] = []
        places = dict(zip(_SYSTEM, _addresses("libpthread.so.0", _SYSTEM), strict=True))
        places |= {"table": self.table.ctypes.data, "library": self._library.ctypes.data}
        places |= {"plain_stops": ctypes.addressof(PLAIN_STOPS)}
        places |= {"no_stops": ctypes.addressof(_NO_STOPS)}
        places |= dict(zip(_PYTHON, _addresses(None, _PYTHON), strict=True))
        pointers = {name: f"inttoptr (i64 {at} to ptr)" for name, at in places.items()}
        text = string.Template(_TEXT).substitute(pointers)
        self._code = llvm.Loaded(llvm.machine_code(text, level=0), {})
        pointer, number = ctypes.c_void_p, ctypes.c_int64
        signature = ctypes.CFUNCTYPE(pointer, pointer, pointer, number, number, pointer)
        self.launch = signature(self._code.address("launch"))
        self.on_signal = self._code.address("on_signal")
        for target, name in {TARGET: "handler", POLL: "poll"}.items():
            handler = ctypes.CFUNCTYPE(None)(self._code.address(name))
            jax.ffi.register_ffi_target(target, jax.ffi.pycapsule(handler), platform="cpu")
        for kept in (self, PLAIN_STOPS, _NO_STOPS):  # XLA may still run as Python ends
            ctypes.pythonapi.Py_IncRef(ctypes.py_object(kept))

    def enter(self, kernel: "Kernel", code: llvm.Loaded, room: int) -> int:
        """Give a kernel its row. Those that nothing holds or runs any more are let go."""
        for k, row in enumerate(self._rows):
            if row and row[0]() is None:
                self.table[k, _KEY] = _VACANT
                self._rows[k] = row if self.table[k, _USERS] else None
        if None not in self._rows:
            if len(self._rows) == MAX_KERNELS:
                raise MemoryError(f"{MAX_KERNELS} compiled solves are alive. Drop some of them.")
            self._rows.append(None)
        k = self._rows.index(None)
        self._rows[k] = weakref.ref(kernel), code
        self.table[k, [_FUNCTION, _BYTES]] = code.address("work"), room + 64
        self.table[k, _KEY] = kernel.key
        return int(self.table[k].ctypes.data)


_runtime = functools.cache(_Runtime)
_lock = threading.RLock()
_recent = cache.Recent()
_in_memory: weakref.WeakValueDictionary[int, llvm.Loaded] = weakref.WeakValueDictionary()


def _loaded(assembled: Assembled) -> llvm.Loaded:
    """Its code in memory, where each kernel is just once however many call it."""
    if (code := _in_memory.get(assembled.key)) is None:
        callees = {callee.symbol: _loaded(callee) for callee in assembled.callees}
        code = _in_memory[assembled.key] = llvm.Loaded(assembled.code, callees)
    return code


class Kernel:
    """A compiled kernel, which stays loaded for as long as this lives."""

    def __init__(self, assembled: Assembled) -> None:
        self.key = assembled.key
        with _lock:
            self._row = _runtime().enter(self, _loaded(assembled), assembled.room)

    def launch(
        self,
        arrays: Sequence[np.ndarray],
        count: int,
        threads: int,
        stops: "ctypes.Array[ctypes.c_int64]" = _NO_STOPS,
    ) -> None:
        """Fill the outputs, which follow the inputs. All are contiguous."""
        pointers = (ctypes.c_void_p * len(arrays))(*[array.ctypes.data for array in arrays])
        if _runtime().launch(self._row, pointers, count, threads, stops) and not stops[0]:
            raise MemoryError("There is no memory for the workspace of a solve.")

    def run(self, arrays: Sequence[np.ndarray], count: int, threads: int) -> None:
        """`launch`, which Ctrl-C stops. Python hears a signal only while this thread waits."""
        if threading.current_thread() is not threading.main_thread():
            return self.launch(arrays, count, threads)
        stops = Stops()
        failures: list[MemoryError] = []

        def launch() -> None:
            try:
                self.launch(arrays, count, threads, stops)
            except MemoryError as error:
                failures.append(error)

        thread = threading.Thread(target=launch, name="jaxcg")
        try:
            thread.start()
            thread.join()
        finally:
            stops[0] = 1
        if failures:
            raise failures[0]

    def call(
        self,
        operands: Sequence[jax.typing.ArrayLike],
        kinds: Sequence[Any],
        count: int,
        threads: int,
        is_plain: bool = False,
    ) -> Sequence[jax.Array]:
        """The outputs, of these `kinds`, inside a program for XLA. That must keep this alive.

        If it `is_plain`, it fails as soon as `PLAIN_STOPS` grows.
        """
        order = np.array([self.key % 2**32, self.key >> 32, count, threads, is_plain], np.uint32)
        return jax.ffi.ffi_call(TARGET, kinds)(order, *operands)


def poll(value: jax.Array) -> jax.Array:
    """`value`, inside a program for XLA, which fails here if `PLAIN_STOPS` has grown."""
    _runtime()
    call = jax.ffi.ffi_call(POLL, jax.typeof(value), input_output_aliases={0: 0})
    return call(value)


def signal_handler() -> int:
    """The address of a function that passes a signal on to Python, and adds to `PLAIN_STOPS`."""
    return _runtime().on_signal


def is_on() -> bool:
    """Whether this machine and its user allow native kernels."""
    return os.environ.get("JAXCG_NATIVE") != "0" and llvm.vector_bytes() > 0


def _key(source: Source) -> int:
    return int.from_bytes(hashlib.sha256(source.text.encode()).digest()[:8], "little") | 2


def assemble(source: Source) -> Assembled:
    lines, blocks = source.text.count("\n"), source.text.count(":\n")
    level = 0 if lines * max(blocks, LEAST_BLOCKS) > MOST_OPTIMISED else 1
    code = llvm.machine_code(source.text, level=level)
    return Assembled(_key(source), code, source.room, source.callees)


def load(source: Source) -> Kernel:
    """The kernel of this text, compiled unless it is among the recent ones."""
    kernel: Kernel = _recent.get(_key(source), lambda: Kernel(assemble(source)))
    return kernel
