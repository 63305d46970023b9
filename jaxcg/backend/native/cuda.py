"""Launches a kernel on an NVIDIA GPU, on XLA's own stream and buffers.

It has never run on a card, and so it is used only if ``JAXCG_NATIVE=cuda``.
"""

import ctypes
import functools
import hashlib
import os
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxcg.backend.native import llvm
from jaxcg.backend.native.graph import UnsupportedError
from jaxcg.backend.native.source import Source

TARGET = "jaxcg_ptx"
# A T4's. The driver compiles it for the card that it finds.
ARCHITECTURE = "sm_75"
BLOCK = 128

_pointer = ctypes.c_void_p
_Handler = ctypes.CFUNCTYPE(_pointer, _pointer)
# The offsets in bytes of what is read from the structures in jaxlib's xla/ffi/api/c_api.h.
_EXTENSION, _API, _CONTEXT, _ARGS, _RETS, _ATTRS = 8, 16, 24, 56, 96, 160
_LIST, _DATA, _METADATA, _SCALAR, _ERROR_CREATE, _STREAM_GET = 16, 24, 24, 8, 48, 80

_loaded: dict[int, _pointer] = {}  # the driver's handle of each kernel, by its key


def is_on() -> bool:
    """Whether the user has asked for it."""
    return os.environ.get("JAXCG_NATIVE") == "cuda"


@functools.cache
def _driver() -> Any:
    return ctypes.CDLL("libcuda.so.1")


def _call(name: str, *args: Any) -> None:
    if status := getattr(_driver(), name)(*args):
        raise RuntimeError(f"CUDA's {name} failed with the status {status}. Unset JAXCG_NATIVE.")


def _word(base: int, offset: int) -> int:
    return ctypes.c_uint64.from_address(base + offset).value


def _ask(frame: int, offset: int, size: int, *fields: int) -> tuple[int | None, Any]:
    """Call a function of XLA's on a structure of this size. Returns its error and the structure."""
    structure = (ctypes.c_uint64 * 4)(size, 0, *fields)
    return _Handler(_word(_word(frame, _API), offset))(structure), structure


def _launch(frame: int) -> int | None:
    attributes = (
        _word(_word(frame, _ATTRS), 8 * k) for k in range(2)
    )  # in the order of their names
    count, key = (_word(_word(scalar, _SCALAR), 0) for scalar in attributes)
    if key not in _loaded:
        raise RuntimeError(f"The kernel {key} for {count} solves is not in this process.")
    error, answer = _ask(frame, _STREAM_GET, 32, _word(frame, _CONTEXT))
    if error:
        return error
    buffers = [
        _word(_word(_word(frame, group + _LIST), 8 * k), _DATA)
        for group in (_ARGS, _RETS)
        for k in range(_word(frame, group))
    ]
    values = (ctypes.c_uint64 * (1 + len(buffers)))(count, *buffers)
    places = (_pointer * len(values))(
        *(ctypes.addressof(values) + 8 * k for k in range(len(values)))
    )
    shape = -(-count // BLOCK), 1, 1, BLOCK, 1, 1
    _call("cuLaunchKernel", _loaded[key], *shape, 0, _pointer(answer[3]), places, None)
    return None


@_Handler
def handler(frame: int) -> int | None:
    """What XLA calls. It only queues the kernel, so the host waits for nothing."""
    if extension := _word(frame, _EXTENSION):  # XLA asks for the version of its interface, 0.1
        (ctypes.c_uint32 * 3).from_address(_word(extension, _METADATA) + 24)[:] = [0, 1, 0]
        return None
    try:
        return _launch(frame)
    except Exception as error:  # one that left a callback would be dropped, and the results unset
        message = ctypes.create_string_buffer(str(error).encode())
        return _ask(frame, _ERROR_CREATE, 28, ctypes.addressof(message), 13)[0]


@functools.cache
def _register() -> None:
    jax.ffi.register_ffi_target(TARGET, jax.ffi.pycapsule(handler), platform="CUDA")


class Kernel:
    """A kernel that the driver has loaded, for all devices and for the life of the process."""

    def __init__(self, source: Source) -> None:
        self.key = int.from_bytes(hashlib.sha256(source.text.encode()).digest()[:7], "little")
        if self.key in _loaded:
            return
        ptx, library, kernel = llvm.ptx(source.text, ARCHITECTURE), _pointer(), _pointer()
        if ".extern" in ptx:
            raise UnsupportedError("an operation that LLVM leaves to a library")
        _call(
            "cuLibraryLoadData", ctypes.byref(library), ptx.encode(), None, None, 0, None, None, 0
        )
        _call("cuLibraryGetKernel", ctypes.byref(kernel), library, b"work")
        _register()
        _loaded[self.key] = kernel

    def call(self, operands: Sequence[Array], kinds: Sequence[Any], count: int, *_: int) -> Any:
        """The outputs, of these `kinds`, inside a program for XLA."""
        call = jax.ffi.ffi_call(TARGET, kinds)
        return call(*operands, count=np.uint64(count), key=np.uint64(self.key))
