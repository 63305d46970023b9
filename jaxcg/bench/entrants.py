"""The methods of a run: each with a label, a line search, and a description to store."""

import dataclasses
import functools
import inspect
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcg import Direction, Method, Products, Wolfe
from jaxcg.bench import changes
from jaxcg.bench.results import OWN_SEARCH
from jaxcg.directions.catalog import CATALOG, CLASSICAL
from jaxcg.directions.checking import call_rule
from jaxcg.directions.conjugate import coefficients
from jaxcg.directions.method import as_method
from jaxcg.directions.products import Rule
from jaxcg.linesearch import LineSearch
from jaxcg.problems import Suite

MethodLike = str | Rule | Method
Methods = MethodLike | Iterable[MethodLike] | Mapping[str, MethodLike]


class Entrant(NamedTuple):
    """A method and the line search that it runs with; None for one that it chooses itself."""

    method: Method
    line_search: LineSearch | None

    def describe(self) -> dict[str, str]:
        """What must be the same for a run to resume."""
        search = str(self.line_search or OWN_SEARCH)
        description = {"method": repr(self.method), "line_search": search}
        if callable(self.method.rule):
            description["trace"] = _trace(self.method.rule, dict(self.method.constants))
            description["code"] = changes.source_digest(self.method.rule)
        return description


def enter(
    methods: Methods | None, suite: Suite, line_search: LineSearch | None, refine: bool = True
) -> dict[str, Entrant]:
    """The entrants by label. ``methods`` is one method, several, or a mapping from labels."""
    if methods is None:
        methods = suite.methods
    if isinstance(methods, str) or not isinstance(methods, Iterable):
        methods = [methods]
    pairs = methods.items() if isinstance(methods, Mapping) else ((None, m) for m in methods)
    entrants = {
        label: Entrant(method, search_for(method, line_search, refine, suite))
        for label, method in labelled(pairs).items()
    }
    if not entrants:
        raise ValueError("There are no methods to run. Name some, or leave them to the suite.")
    return entrants


def labelled(pairs: Iterable[tuple[str | None, MethodLike]]) -> dict[str, Method]:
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


def search_for(
    method: Method, given: LineSearch | None, refine: bool, suite: Suite | None = None
) -> LineSearch | None:
    """The search that was given, or else that of the suite's paper, or else the method's own."""
    search = given or _usual_search(method, suite.wolfe if suite else {})
    if refine:
        return search
    if search is None:
        raise ValueError(
            f"{method.name!r} chooses a line search for each problem. To run it unrefined, name "
            "one: line_search=jaxcg.Wolfe(1e-4, 0.9), or --line-search 'wolfe(1e-4, 0.9)'."
        )
    return dataclasses.replace(search, refine=False)  # type: ignore[type-var]


def _usual_search(method: Method, wolfe: Mapping[str, tuple[float, float]]) -> LineSearch | None:
    if callable(method.rule):
        return CLASSICAL
    return Wolfe(*wolfe[method.rule]) if method.rule in wolfe else CATALOG[method.rule].line_search


def _trace(rule: Rule, constants: dict[str, Any]) -> str:
    """The digest of a rule's trace. A mistake in the rule is raised here, before any solve."""

    def checked(products: Products) -> Direction:
        returned = call_rule(functools.partial(rule, **constants), products)
        try:
            return coefficients(lambda _: returned, products)
        except TypeError as error:  # the rule has returned, so no traceback leads to it
            code = getattr(inspect.unwrap(rule), "__code__", None)
            place = f"{code.co_filename}, line {code.co_firstlineno}: " if code else ""
            raise TypeError(f"{place}{error}") from None

    with jax.enable_x64(True):
        ones = Products._make(np.ones(len(Products._fields)))
        return changes.trace_digest(jax.make_jaxpr(checked)(ones))
