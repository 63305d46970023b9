"""A method with its settings."""

import dataclasses
import difflib
import functools
import inspect
import math
import numbers
from collections.abc import Callable, Hashable
from typing import Any

from jaxcg.directions import auto
from jaxcg.directions.beale import Beale
from jaxcg.directions.catalog import CATALOG, CLASSICAL
from jaxcg.directions.conjugate import Conjugate
from jaxcg.directions.engine import Engine
from jaxcg.directions.products import Rule
from jaxcg.linesearch import LineSearch
from jaxcg.tree import Vector


def _not_negative(value: Any) -> bool:
    return isinstance(value, numbers.Real) and 0 <= float(value) < math.inf


def _is_count(value: Any, least: int) -> bool:
    whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    return whole and value >= least


# What the constants of the named methods may be.
_RANGES: dict[str, tuple[Callable[[Any], bool], str]] = {
    "mu": (lambda value: _not_negative(value) and value > 0, "a positive number"),
    "beta": (lambda value: value in ("ttumw", "umw"), "'ttumw' or 'umw'"),
    "theta": (lambda value: value in (1, 2), "1 or 2"),
}
_ANY_OTHER = (_not_negative, "a number, zero or more")
# SciPy's names for what the default method is when it stores all steps, SciPy's ten, or none.
_BY_MEMORY = {"bfgs": 2**31 - 1, "l-bfgs-b": 10, "cg": 0}


@dataclasses.dataclass(frozen=True, init=False, repr=False)
class Method:
    """A method with its settings, to pass as ``method=``.

    Args:
        rule: The name of a method, in any letter case, or a rule function.
        restart: When to go along -g again: ``None`` (never), an integer k (every k steps), or
            ``"powell"`` (when ``|g'p| >= 0.2 g'g``).
        memory: For ``"auto"``, how many past steps precondition the direction. ``None`` lets the
            method choose, and 0 gives CG in the measured units of the variables.
        **constants: Keyword arguments of the rule, such as FMSD's ``mu``.

    >>> from jaxcg import Method
    >>> Method("FMSD", mu=0.01, restart="powell")
    Method('fmsd', restart='powell', mu=0.01)
    """

    rule: str | Rule
    restart: int | str | None
    memory: int | None
    constants: tuple[tuple[str, Any], ...]

    def __init__(
        self,
        rule: str | Rule = "auto",
        *,
        restart: int | str | None = None,
        memory: int | None = None,
        **constants: Any,
    ) -> None:
        object.__setattr__(self, "rule", _known(rule))
        object.__setattr__(self, "restart", _policy(restart))
        object.__setattr__(self, "memory", memory)
        object.__setattr__(self, "constants", tuple(sorted(constants.items())))
        self._check_memory()
        self._check_constants()

    @property
    def name(self) -> str:
        """The method's name, or that of the rule function."""
        rule = self.rule
        return rule if isinstance(rule, str) else getattr(rule, "__name__", type(rule).__name__)

    def __repr__(self) -> str:
        settings = [("restart", self.restart), ("memory", self.memory)]
        given = [pair for pair in settings if pair[1] is not None] + list(self.constants)
        rule = repr(self.name) if isinstance(self.rule, str) else self.name
        return f"Method({', '.join([rule, *(f'{key}={value!r}' for key, value in given)])})"

    def _check_memory(self) -> None:
        if self.memory is not None and not _is_count(self.memory, 0):
            raise ValueError(f"memory must be None or an integer >= 0, not {self.memory!r}.")
        if self.memory and self.rule != "auto":
            raise ValueError(f"Only 'auto' stores curvature: leave out memory for {self.name!r}.")
        if self.memory and self.restart:
            raise ValueError("A restart policy is for plain CG: give restart or memory, not both.")

    def _check_constants(self) -> None:
        if not self.constants:
            return
        formula = _formula(self.rule)
        parameters = list(inspect.signature(formula).parameters.values())[1:] if formula else []
        names = [parameter.name for parameter in parameters]
        takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters)
        for key, value in self.constants:
            if key not in names and not takes_any:
                known = f"Its constants are: {', '.join(names)}." if names else "It has none."
                raise ValueError(f"{self.name!r} has no constant {key!r}. {known}")
            if not isinstance(value, Hashable):
                raise TypeError(f"{key} must be a plain number, not {type(value).__name__}.")
            allowed, wording = _RANGES.get(key, _ANY_OTHER)
            if isinstance(self.rule, str) and not allowed(value):
                raise ValueError(f"{key} of {self.name!r} must be {wording}, not {value!r}.")


def _known(rule: Any) -> str | Rule:
    if isinstance(rule, str):
        name = rule.strip().lower()
        if name not in CATALOG:
            nearest = difflib.get_close_matches(name, CATALOG)
            hint = f" Did you mean {' or '.join(map(repr, nearest))}?" if nearest else ""
            raise ValueError(f"Unknown method {rule!r}.{hint} The methods: {', '.join(CATALOG)}.")
        return name
    if not callable(rule):
        raise TypeError(f"A method is a name, a jaxcg.Method or a rule function, not {rule!r}.")
    return rule


def _policy(restart: Any) -> int | str | None:
    if _is_count(restart, 1):
        return int(restart)
    word = "none" if restart is None else str(restart).lower()
    if word not in ("none", "powell"):
        raise ValueError(f"restart must be None, an integer >= 1 or 'powell', not {restart!r}.")
    return None if word == "none" else word


def _formula(rule: str | Rule) -> Rule | None:
    return CATALOG[rule].rule if isinstance(rule, str) else rule


def as_method(method: str | Rule | Method) -> Method:
    """What the user passed as ``method=``, as a `Method`."""
    if isinstance(method, str) and (name := method.strip().lower()) in _BY_MEMORY:
        return Method(memory=_BY_MEMORY[name])
    return method if isinstance(method, Method) else Method(method)


def build(
    method: Method, x: Vector, cost: float, preconditioned: bool
) -> tuple[Engine, LineSearch]:
    """The method's engine and own line search, for vectors like `x` and an objective's `cost`."""
    if method.rule == "auto":
        return auto.choose(x, cost, method.memory, method.restart, preconditioned)
    own = CATALOG[method.rule].line_search if isinstance(method.rule, str) else None
    formula = _formula(method.rule)
    if formula is None:
        return Beale(method.restart), own or CLASSICAL
    rule = functools.partial(formula, **dict(method.constants))
    return Conjugate(rule, method.restart), own or CLASSICAL
