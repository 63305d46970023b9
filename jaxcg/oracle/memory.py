"""What a function remembers between calls: the lists, dicts, attributes and names it can reach."""

import collections
import functools
import itertools
import operator
import sys
import types
from collections.abc import Iterable, Iterator
from typing import Any

import jax

# The search goes breadth first through this many objects, and into the last entries of each.
MOST_OBJECTS, LAST_ENTRIES = 2000, 32
# The insides of these are not the user's.
_LIBRARIES = {"jax", "jaxcg", "jaxlib", "numpy", "pandas", "scipy", *sys.stdlib_module_names}
_LIBRARIES.remove("types")  # for SimpleNamespace
_UNBOUND = object()


class Snapshot:
    """All that can be reached from `root`, as it is before a trace."""

    def __init__(self, root: object) -> None:
        self._root, reached = root, list(_reached(root))
        self._tracers = {id(node): node for node in reached if isinstance(node, jax.core.Tracer)}
        self._kept = [(node, was) for node in reached if (was := _state(node)) is not None]

    def has_leaked(self) -> bool:
        """Whether a new tracer is there now."""
        tracers = (node for node in _reached(self._root) if isinstance(node, jax.core.Tracer))
        return any(id(tracer) not in self._tracers for tracer in tracers)

    def restore(self) -> None:
        """Undo what has changed since."""
        for node, was in self._kept:
            now: Any = _state(node)
            if len(now) != len(was) or not all(map(operator.is_, _flat(now), _flat(was))):
                _put(node, was)


def globals_of(function: types.FunctionType) -> dict[str, Any]:
    """The globals that a function, or one that it defines, may read."""
    scope = function.__globals__
    return {name: scope[name] for name in _used(function.__code__) if name in scope}


def content(cell: types.CellType, default: object = None) -> Any:
    """What a closure's name refers to, if it is bound yet."""
    try:
        return cell.cell_contents
    except ValueError:
        return default


def _used(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        yield from _used(constant) if isinstance(constant, types.CodeType) else ()


def _reached(root: object) -> Iterator[Any]:
    queue, seen = collections.deque([root]), {id(root): root}
    for _ in range(MOST_OBJECTS):
        if not queue:
            return
        yield (node := queue.popleft())
        for part in _parts(node):
            if not isinstance(part, int | float | str) and id(part) not in seen:
                seen[id(part)] = part
                queue.append(part)


def _parts(node: Any) -> Iterable[Any]:
    if isinstance(node, list | tuple | collections.deque | dict):
        entries = node.values() if isinstance(node, dict) else node
        return itertools.islice(reversed(entries), LAST_ENTRIES)
    if isinstance(node, types.CellType):
        return [content(node)]
    if isinstance(node, types.MethodType):
        return node.__self__, node.__func__
    if isinstance(node, functools.partial):
        return node.func, node.args, node.keywords
    if isinstance(node, types.FunctionType):
        if not _is_users(node):  # one of ours may wrap the user's
            return [node.__closure__] if str(node.__module__).startswith("jaxcg.") else []
        own = node.__closure__, node.__defaults__, node.__kwdefaults__, vars(node)
        return *own, *globals_of(node).values()
    if not _is_users(node):
        return ()
    return getattr(node, "__dict__", None), vars(type(node)).get("__call__")


def _is_users(node: Any) -> bool:
    owner = node if isinstance(node, types.FunctionType) else type(node)
    return str(owner.__module__).partition(".")[0] not in _LIBRARIES


def _state(node: Any) -> list[Any] | dict[Any, Any] | None:
    """A shallow copy of what may change."""
    if isinstance(node, list | collections.deque):
        return list(node)
    if isinstance(node, dict):
        return dict(node)
    if isinstance(node, types.CellType):
        return [content(node, _UNBOUND)]
    return globals_of(node) if isinstance(node, types.FunctionType) and _is_users(node) else None


def _flat(state: Any) -> Iterable[Any]:
    return state.values() if isinstance(state, dict) else state  # type: ignore[no-any-return]


def _put(node: Any, was: Any) -> None:
    if isinstance(node, types.FunctionType):
        for name in globals_of(node).keys() - was.keys():
            del node.__globals__[name]
        node.__globals__.update(was)
    elif isinstance(node, types.CellType):
        if was[0] is _UNBOUND:
            del node.cell_contents
        else:
            node.cell_contents = was[0]
    else:
        node.clear()
        (node.update if isinstance(node, dict) else node.extend)(was)
