"""Keeps compiled solves for as long as the user's functions live, and no longer."""

import dis
import functools
import threading
import types
import weakref
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import numpy as np

# Functions that cannot be weakly referenced, or that their own compiled code refers to, never
# die. Beyond this many entries the oldest goes.
CAPACITY = 256

Getter = Callable[[], Any]
_SMALL = (int, float, complex, str, np.number, type(None))

_entries: dict[Hashable, "_Entry"] = {}
_lock = threading.RLock()


class _Entry:
    def __init__(self, value: Any, captured: list[Any]) -> None:
        self.value, self.captured = value, captured


def lookup(
    functions: Sequence[Any], settings: Hashable, make: Callable[[list[Getter]], Any]
) -> Any:
    """The value made for these very functions and equal settings.

    `make` gets a getter for each function, and must not keep what they return. A value is made
    anew if a name that a function reads from its closure or its globals has been bound again,
    where `jax.jit` would go on with the old one.
    """
    key = (settings, *map(_identity, functions))
    captured = [mark for function in functions for mark in _captured(function)]
    entry = _entries.get(key)
    if entry is None or entry.captured != captured:
        entry = _Entry(make([_getter(function, key) for function in functions]), captured)
        with _lock:
            _entries[key] = entry
            while len(_entries) > CAPACITY:
                _entries.pop(next(iter(_entries.copy())), None)
    return entry.value


def _identity(function: Any) -> Hashable:
    # A bound method is a new object at each access.
    if type(function) is types.MethodType:
        return id(function.__self__), id(function.__func__)
    return id(function)


def _getter(function: Any, key: Hashable) -> Getter:
    reference = weakref.WeakMethod if type(function) is types.MethodType else weakref.ref
    entries = _entries  # the module's names may be gone when the last function dies
    try:
        return reference(function, lambda _: entries.pop(key, None))
    except TypeError:
        return lambda: function


def _captured(function: Any) -> Iterator[Any]:
    """A mark of each value that a plain function reads from outside itself."""
    if type(function) is not types.FunctionType:
        return
    cells, names = _outside_names(function.__code__)
    for index in cells:
        try:
            yield _mark(function.__closure__[index].cell_contents)  # type: ignore[index]
        except ValueError:  # the name is not bound yet
            yield None
    for name in names:
        yield _mark(function.__globals__.get(name))


def _mark(value: Any) -> Any:
    """Something that is equal only for the same value, and keeps no large object alive."""
    if isinstance(value, _SMALL):
        return value
    if type(value).__weakrefoffset__:
        # While it is kept, this reference is the one that Python hands out for the object.
        return _Same(weakref.ref(value))
    return _Same(value)


class _Same:
    """Compares by identity, which arrays do not."""

    __slots__ = ("value",)

    def __init__(self, value: Any) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and self.value is other.value


@functools.lru_cache(maxsize=CAPACITY)
def _outside_names(code: types.CodeType) -> tuple[list[int], list[str]]:
    """The cells and globals that `code` reads. Those it writes, such as counters, are left out."""
    instructions = list(_instructions(code))
    written = {i.argval for i in instructions if i.opname in ("STORE_DEREF", "STORE_GLOBAL")}
    read = {i.argval for i in instructions if i.opname == "LOAD_GLOBAL"}
    cells = [index for index, name in enumerate(code.co_freevars) if name not in written]
    return cells, sorted(read - written)


def _instructions(code: types.CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _instructions(constant)
