"""Where compiled solves are kept."""

import contextlib
import threading
import weakref
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any

import jax

from jaxcg.backend import internals, precision

# A compiled solve takes a few megabytes, and some hundreds of the 65,000 memory maps that Linux
# allows a process. A program seldom takes turns with more than this many.
CAPACITY = 64


class Recent:
    """A mapping that forgets what has gone unused for longest."""

    def __init__(self) -> None:
        self._entries: OrderedDict[Hashable, tuple[Hashable, Any]] = OrderedDict()
        self._lock = threading.RLock()

    def get(self, key: Hashable, make: Callable[..., Any], *arguments: Any) -> Any:
        """The value for `key`. If there is none yet, it is ``make(*arguments)``."""
        with self._lock:
            entry = self._entries.get(key)
            if entry is not None:
                self._entries.move_to_end(entry[0])  # the stored key is the quicker to compare
                return entry[1]
            value = make(*arguments)
            self._entries[key] = key, value
            if len(self._entries) > CAPACITY:
                self._entries.popitem(last=False)
            return value


class Reference:
    """Stands for a jitted function without keeping it alive. Its solves go when it does."""

    def __init__(self, function: Any) -> None:
        self._function: Any = weakref.ref(function)
        self._settings = internals.jit_settings(function)
        self._witness: weakref.ref[object] | None = None  # of a trace that its solves have used
        self.solves, self.is_spare = Recent(), False
        # Whether it is known to close over no array on a mesh.
        self.is_local = jax.device_count() == 1

    def __call__(self, *args: Any) -> Any:
        function = self._function()
        with precision.in_full():
            outputs = function(*args)
            if self._witness is None and not jax.config.jax_disable_jit:
                witness = internals.witness(function.__wrapped__)
                self._witness = None if witness is None else weakref.ref(witness)
        return outputs

    def is_stale(self) -> bool:
        """Whether JAX has forgotten the function's traces, as after its ``clear_cache()``."""
        return self._witness is not None and self._witness() is None

    def passes_to(self, function: Any) -> bool:
        """Stand for `function` from now on, if the last has gone and was jitted alike."""
        passes = self._function() is None and not self.is_stale()
        passes = passes and self._settings == internals.jit_settings(function)
        if passes:
            self._function = weakref.ref(function)
        return passes


_references: "weakref.WeakKeyDictionary[Any, Reference]" = weakref.WeakKeyDictionary()
# A function that serves one call may have been jitted just for it, as in ``minimize(jit(f), x0)``.
# Until it serves another, its reference is kept here under f, by which JAX too knows its trace.
_spare: "weakref.WeakKeyDictionary[Any, Reference]" = weakref.WeakKeyDictionary()


def reference(function: Any) -> Reference | None:
    """The one `Reference` to `function`, if that is jitted and has no static arguments."""
    if type(function) is not internals.JITTED:
        return None
    found = _references.get(function)
    inner: Any = getattr(function, "__wrapped__", None)
    if found is None or found.is_stale():
        if internals.jit_settings(function) is None:
            return None
        found = Reference(function)
        with contextlib.suppress(TypeError):  # not every f can be such a key
            last = _spare.get(inner)
            found = last if last and last.passes_to(function) else found
            _spare[inner], found.is_spare = found, True
        _references[function] = found
    elif found.is_spare:
        found.is_spare = False
        _spare.pop(inner, None)
    return found
