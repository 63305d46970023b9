"""Where compiled solves are kept."""

import contextlib
import threading
import weakref
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any

import jax

from jaxcg.backend import precision

# A compiled solve takes a few megabytes, and some hundreds of the 65,000 memory maps that Linux
# allows a process. A program seldom takes turns with more than this many.
CAPACITY = 64

_JITTED = type(jax.jit(abs))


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
        self._settings = tuple(getattr(function, "_jit_info", (object(),)))
        self.solves, self.is_spare = Recent(), False
        # Whether it is known to close over no array on a mesh.
        self.is_local = jax.device_count() == 1

    def __call__(self, *args: Any) -> Any:
        with precision.in_full():
            return self._function()(*args)

    def passes_to(self, function: Any) -> bool:
        """Stand for `function` from now on, if the last has gone and was jitted alike."""
        passes = self._function() is None and self._settings == Reference(function)._settings
        if passes:
            self._function = weakref.ref(function)
        return passes


_references: "weakref.WeakKeyDictionary[Any, Reference]" = weakref.WeakKeyDictionary()
# A function that serves one call may have been jitted just for it, as in ``minimize(jit(f), x0)``.
# Until it serves another, its reference is kept here under f, by which JAX too knows its trace.
_spare: "weakref.WeakKeyDictionary[Any, Reference]" = weakref.WeakKeyDictionary()


def reference(function: Any) -> Reference | None:
    """The one `Reference` to `function`, if that is jitted and has no static arguments."""
    if type(function) is not _JITTED:
        return None
    found = _references.get(function)
    inner: Any = getattr(function, "__wrapped__", None)
    if found is None:
        if getattr(getattr(function, "_jit_info", None), "static_argnums", None):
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
