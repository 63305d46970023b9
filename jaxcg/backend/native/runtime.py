"""Runs a kernel on a CPU's cores: for Python, or inside a program of XLA's.

XLA knows one handler, which finds a kernel by its digest. So a program names no address, and one
that outlives its kernel, or is loaded by another process, gets an error.
"""

import ctypes
import functools
import hashlib
import threading
import weakref
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxcg.backend import cache
from jaxcg.backend.native import llvm
from jaxcg.backend.native.source import ARRAYS, COUNT, GRAIN, NEXT, ROOM, STOP, WORDS, WORK, Source

TARGET = "jaxcg_native"
# A thread claims members in runs of up to this many, and in about that many runs or more.
MAX_GRAIN, RUNS = 256, 32
# Linux allows a process some 65,000 memory maps, and each kernel takes three.
MAX_KERNELS = 2**14
# A row of the table that the handler searches. It ends at a key of 0.
_KEY, _FUNCTION, _BYTES, _USERS = range(4)
_VACANT = 1
_MISSING = b"The solve's native kernel is not in this process, or has no memory. Trace it again.\0"

# The offsets in the handler are those of the structures in jaxlib's xla/ffi/api/c_api.h.
_TEXT = f"""
declare ptr @jaxcg.aligned_alloc(i64, i64)
declare void @jaxcg.free(ptr)
declare i32 @jaxcg.pthread_create(ptr, ptr, ptr, ptr)
declare i32 @jaxcg.pthread_join(i64, ptr)
declare void @llvm.x86.sse.stmxcsr(ptr)
declare void @llvm.x86.sse.ldmxcsr(ptr)
declare i64 @llvm.umin.i64(i64, i64)
@table = global ptr null
@missing = private constant [{len(_MISSING)} x i8] c"{_MISSING[:-1].decode()}\\00"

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
  %room = call ptr @jaxcg.aligned_alloc(i64 64, i64 %bytes)
  %failed = icmp eq ptr %room, null
  br i1 %failed, label %end, label %work
work:
  call void @llvm.x86.sse.stmxcsr(ptr %saved)
  store i32 {0x9FC0}, ptr %flushing
  call void @llvm.x86.sse.ldmxcsr(ptr %flushing)
  %function = call ptr @field(ptr %job, i64 {8 * WORK})
  call void %function(ptr %job, ptr %room)
  call void @llvm.x86.sse.ldmxcsr(ptr %saved)
  call void @jaxcg.free(ptr %room)
  br label %end
end:
  ret ptr null
}}

; Each thread starts the next and then works. If one cannot be started, the others do its share.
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
  %error = call i32 @jaxcg.pthread_create(ptr %thread, ptr null, ptr @chain, ptr %job)
  %started = icmp eq i32 %error, 0
  br i1 %started, label %together, label %alone
together:
  call ptr @worker(ptr %job)
  %other = load i64, ptr %thread
  call i32 @jaxcg.pthread_join(i64 %other, ptr null)
  ret ptr null
alone:
  call ptr @worker(ptr %job)
  ret ptr null
}}

; Returns whether every member was taken up. The job's STOP is the caller's to set.
define i32 @launch(ptr %job, ptr %row, ptr %arrays, i64 %count, i64 %threads) {{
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
  call void @set(ptr %job, i64 {ARRAYS}, i64 %address)
  call void @set(ptr %job, i64 {WORK}, i64 %function)
  call void @set(ptr %job, i64 {ROOM}, i64 %bytes)
  call void @set(ptr %job, i64 {WORDS}, i64 %threads)
  call ptr @chain(ptr %job)
  %next = call i64 @get(ptr %job, i64 {NEXT})
  %all = icmp sge i64 %next, %count
  %answer = zext i1 %all to i32
  ret i32 %answer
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

; The first operand holds the key, the count of members and that of threads.
define ptr @handler(ptr %frame) {{
entry:
  %job = alloca i64, i64 {WORDS + 1}, align 64
  %extension = call ptr @field(ptr %frame, i64 8)
  %asks = icmp ne ptr %extension, null
  br i1 %asks, label %version, label %call
version:
  %metadata = call ptr @field(ptr %extension, i64 24)
  call void @set(ptr %metadata, i64 3, i64 {1 << 32})
  call void @set(ptr %metadata, i64 4, i64 0)
  ret ptr null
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
  %first = load ptr, ptr @table
  br label %search
search:
  %row = phi ptr [%first, %call], [%below, %other]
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
  br i1 %same, label %run, label %leave
run:
  %sizes = getelementptr i64, ptr %order, i64 1
  %both = load i64, ptr %sizes, align 4
  %count = and i64 %both, {2**32 - 1}
  %threads = lshr i64 %both, 32
  %arrays = getelementptr ptr, ptr %all, i64 1
  call void @set(ptr %job, i64 {STOP}, i64 0)
  %answer = call i32 @launch(ptr %job, ptr %row, ptr %arrays, i64 %count, i64 %threads)
  br label %leave
leave:
  %solved = phi i32 [0, %claim], [%answer, %run]
  atomicrmw sub ptr %users, i64 1 seq_cst
  %succeeded = icmp ne i32 %solved, 0
  br i1 %succeeded, label %end, label %fail
fail:
  %message = ptrtoint ptr @missing to i64
  call void @set(ptr %job, i64 0, i64 28)
  call void @set(ptr %job, i64 1, i64 0)
  call void @set(ptr %job, i64 2, i64 %message)
  call void @set(ptr %job, i64 3, i64 9)
  %api = call ptr @field(ptr %frame, i64 16)
  %create = call ptr @field(ptr %api, i64 48)
  %error = call ptr %create(ptr %job)
  ret ptr %error
end:
  ret ptr null
}}
"""


class _Runtime:
    """The code above, and the table of kernels."""

    def __init__(self) -> None:
        self._code = llvm.Loaded(llvm.machine_code(_TEXT, level=0))
        self.table = np.zeros((MAX_KERNELS + 1, 4), np.uint64)
        self._rows: list[tuple[weakref.ref[Kernel], llvm.Loaded] | None] = []
        ctypes.c_void_p.from_address(self._code.global_address("table")).value = self.table.ctypes.data
        pointer, number = ctypes.c_void_p, ctypes.c_int64
        signature = ctypes.CFUNCTYPE(ctypes.c_int32, pointer, pointer, pointer, number, number)
        self.launch = signature(self._code.address("launch"))
        handler = ctypes.CFUNCTYPE(None)(self._code.address("handler"))
        jax.ffi.register_ffi_target(TARGET, jax.ffi.pycapsule(handler), platform="cpu")
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(self))  # XLA may still run as Python ends

    def enter(self, kernel: "Kernel", code: llvm.Loaded, room: int) -> np.ndarray:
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
        return self.table[k]  # type: ignore[no-any-return]


_runtime = functools.cache(_Runtime)
_lock = threading.RLock()
_recent = cache.Recent()
_alive: "weakref.WeakValueDictionary[int, Kernel]" = weakref.WeakValueDictionary()


class Kernel:
    """A compiled kernel, which stays loaded for as long as this lives."""

    def __init__(self, source: Source, key: int) -> None:
        self.key = key
        code = llvm.Loaded(llvm.machine_code(source.text))
        self._row = _runtime().enter(self, code, source.room)

    def run(self, arrays: Sequence[np.ndarray], count: int, threads: int) -> None:
        """Fill the outputs, which follow the inputs. All are contiguous. Ctrl-C stops it."""
        job = np.zeros(WORDS + 1, np.int64)
        pointers = np.array([array.ctypes.data for array in arrays], np.uintp)
        answers = []

        def launch(_: Any) -> None:
            places = (array.ctypes.data for array in (job, self._row, pointers))
            answers.append(_runtime().launch(*places, count, threads))
            done.release()

        # Python hears a signal only while it waits. The thread holds the arrays for as long as it runs.
        (done := threading.Lock()).acquire()
        try:
            threading.Thread(target=launch, args=(arrays,), name="jaxcg").start()
            done.acquire()
        finally:
            job[STOP] = 1
        if answers != [1]:
            raise MemoryError("There is no memory for the workspace of the solves.")

    def call(self, operands: Sequence[Array], kinds: Sequence[Any], count: int, threads: int) -> Any:
        """The outputs, of these `kinds`, inside a program for XLA. That must keep this alive."""
        order = np.array([self.key % 2**32, self.key >> 32, count, threads], np.uint32)
        return jax.ffi.ffi_call(TARGET, kinds)(order, *operands)


def load(source: Source) -> Kernel:
    """The kernel of this text, compiled unless it is at hand."""
    digest = hashlib.sha256(source.text.encode()).digest()
    key = int.from_bytes(digest[:8], "little") | 2
    with _lock:
        kernel: Kernel = _recent.get(key, lambda: _alive.get(key) or Kernel(source, key))
        _alive[key] = kernel
    return kernel
