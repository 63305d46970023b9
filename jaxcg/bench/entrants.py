"""The methods of a run: each with a label, a line search, and a description to store."""

import hashlib
import inspect
import numbers
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from jaxcg import Method, Wolfe
from jaxcg.directions.catalog import CATALOG, CLASSICAL
from jaxcg.directions.method import as_method
from jaxcg.linesearch import LineSearch
from jaxcg.problems import Suite


class Entrant(NamedTuple):
    """A method and the line search that it runs with; None for one that it chooses itself."""

    method: Method
    line_search: LineSearch | None

    def describe(self) -> dict[str, str]:
        """What must be the same for a run to resume."""
        description = {"method": repr(self.method), "line_search": str(self.line_search or "own")}
        if callable(self.method.rule):
            code = "\n".join(_code(self.method.rule, set()))
            description["code"] = hashlib.sha256(code.encode()).hexdigest()[:16]
        return description


def enter(methods: Any, suite: Suite, line_search: LineSearch | None) -> dict[str, Entrant]:
    """The entrants by label. ``methods`` is one method, several, or a mapping from labels."""
    if methods is None:
        methods = suite.methods
    if isinstance(methods, str) or not isinstance(methods, Iterable):
        methods = [methods]
    pairs = methods.items() if isinstance(methods, Mapping) else ((None, m) for m in methods)
    entrants = {
        label: Entrant(method, line_search or _usual_search(method, suite))
        for label, method in labelled(pairs).items()
    }
    if not entrants:
        raise ValueError("There are no methods to run. Name some, or leave them to the suite.")
    return entrants


def labelled(pairs: Iterable[tuple[str | None, Any]]) -> dict[str, Method]:
    """Methods by label, from (label, method) pairs in which the label may be None."""
    methods: dict[str, Method] = {}
    for label, given in pairs:
        method = as_method(given)
        label = own_label(method) if label is None else label
        if not (isinstance(label, str) and label.strip()):
            raise ValueError(f"A method's label must be some text, not {label!r}.")
        if label in methods:
            raise ValueError(f"Two methods are called {label}. Drop one, or give it a label.")
        methods[label] = method
    return methods


def own_label(method: Method) -> str:
    """The name, with any settings: ``fmsd(mu=0.1)``."""
    settings = {"restart": method.restart, "memory": method.memory, **dict(method.constants)}
    given = ", ".join(f"{key}={value}" for key, value in settings.items() if value is not None)
    return f"{method.name}({given})" if given else method.name


def _usual_search(method: Method, suite: Suite) -> LineSearch | None:
    if callable(method.rule):
        return CLASSICAL
    if method.rule in suite.wolfe:
        return Wolfe(*suite.wolfe[method.rule])
    return CATALOG[method.rule].line_search


def _code(value: Any, seen: set[int]) -> Iterable[str]:
    """A rule's source, with the numbers and the helpers from its own module that it reads."""
    if isinstance(value, numbers.Number | str):
        yield repr(value)
        return
    function = inspect.unwrap(getattr(value, "func", value)) if callable(value) else value
    if not inspect.isfunction(function) or id(function) in seen:
        return
    seen.add(id(function))
    try:
        yield inspect.getsource(function)
    except OSError:  # typed at a prompt
        yield function.__code__.co_code.hex() + repr(function.__code__.co_names)
    reads = inspect.getclosurevars(function)
    used = {**reads.globals, **reads.nonlocals, **getattr(value, "keywords", {})}
    for item in [*(used[name] for name in sorted(used)), *function.__code__.co_consts]:
        if getattr(item, "__module__", function.__module__) == function.__module__:
            yield from _code(item, seen)
