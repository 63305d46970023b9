"""Keys that are equal for two traces only if they compute the same.

A Python object in a trace, such as a callback, counts by its own equality. So a new closure is a
new program, and is compiled again.
"""

import hashlib
import weakref
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxcg.backend import internals

_PLAIN = frozenset([type(None), bool, int, float, str])

_known: "weakref.WeakKeyDictionary[Any, Signature]" = weakref.WeakKeyDictionary()


class Signature:
    """A key that is built up from parts, and hashed once."""

    def __init__(self) -> None:
        self.parts: list[Hashable] = []
        self.rules: set[str] = set()  # where the derivative rules that it cannot see are written
        self.holds_tracers = False  # whether it is void once the present transformation ends
        self._hash: int | None = None

    @property
    def hides_rules(self) -> bool:
        """Whether the derivative can change while the key does not."""
        return bool(self.rules)

    def __hash__(self) -> int:
        if self._hash is None:
            self._hash = hash(tuple(self.parts))
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Signature) and self.parts == other.parts

    def add(self, equation: core.JaxprEqn, operands: tuple[Hashable, ...]) -> None:
        """Note an equation, with names for its operands."""
        params = equation.params
        # A derivative rule is a Python function that JAX calls later, so a trace does not show what
        # it reads. Those of JAX's own mathematics read only their arguments.
        if (custom := internals.custom_rule(equation)) is not None:
            function, source = custom
            if not _is_jaxs_own(source, function.jaxpr):
                self.rules.add(source)
            params = {"function": function, "rule": source}
        elif "policy" in params:  # what a checkpoint saves has no bearing on any value
            params = params | {"policy": None}
        settings = params and map(self.of, params.values())
        self.parts.append((equation.primitive, equation.ctx, operands, *params, *settings))

    def of(self, value: Any) -> Hashable:
        """The key of anything that a trace may hold."""
        if type(value) in _PLAIN:
            return value  # type: ignore[no-any-return]
        if isinstance(value, tuple | list):
            return tuple(map(self.of, value))
        if isinstance(value, core.ClosedJaxpr | core.Jaxpr):
            inner = _known.get(value) or _known.setdefault(value, _of_jaxpr(value))
            self.rules |= inner.rules
            self.holds_tracers |= inner.holds_tracers
            return inner
        if isinstance(value, jax.core.Tracer):
            self.holds_tracers = True
            return object()
        if isinstance(value, np.ndarray | jax.Array):
            return _of_array(value)
        if (state := internals.late_state(value)) is not None:
            kind: Any = type(value)
            return kind, self.of(state)
        if internals.is_converted(value):
            return value.__code__, self.of([cell.cell_contents for cell in value.__closure__])
        try:
            hash(value)
        except TypeError:
            return _Same(value)
        return value  # type: ignore[no-any-return]


class _Same:
    """A key that is equal only for the very same object, which it keeps alive."""

    def __init__(self, value: Any) -> None:
        self._value = value

    def __hash__(self) -> int:
        return id(self._value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and self._value is other._value


def _is_jaxs_own(rule: str, function: core.Jaxpr) -> bool:
    """Whether the rule written at this place belongs to JAX's mathematics."""
    if rule.partition(" at ")[2].startswith(internals.MATHEMATICS):
        return True
    # The rule of `relu` is wrapped in a way that hides its place. It may have been given another.
    name, _, place = internals.source(function).partition(" at ")
    is_relu = name in ("relu", "relu6") and place.startswith(internals.MATHEMATICS)
    return is_relu and not any(map(internals.custom_rule, function.eqns))


def of_literal(literal: Any) -> Hashable:
    """The key of a number that is written into a trace."""
    return literal.aval, np.asarray(literal.val).tobytes()


def _of_array(array: Any) -> Hashable:
    if isinstance(array, jax.Array):
        if jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
            with jax.core.eval_context():
                return array.dtype, _of_array(jax.random.key_data(array))
        if not array.is_fully_addressable:
            return _Same(array)
    entries = np.ascontiguousarray(array).reshape(-1).view(np.uint8)
    return array.dtype, array.shape, hashlib.sha256(entries.data).digest()


def _of_constant(signature: Signature, value: Any) -> Hashable:
    if not isinstance(value, jax.Array) and hasattr(value, "__array__"):
        value = np.asarray(value)
    return signature.of(value)


def _of_jaxpr(closed: Any) -> Signature:
    """The key of a whole trace, with the values of its constants."""
    signature, jaxpr = Signature(), getattr(closed, "jaxpr", closed)
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    numbers = {variable: number for number, variable in enumerate(inputs)}

    def name(atom: Any) -> Hashable:
        return of_literal(atom) if isinstance(atom, core.Literal) else numbers[atom]

    signature.parts += [variable.aval for variable in inputs]
    signature.parts += [_of_constant(signature, value) for value in getattr(closed, "consts", ())]
    for index, equation in enumerate(jaxpr.eqns):
        signature.add(equation, tuple(map(name, equation.invars)))
        numbers.update((out, (index, place)) for place, out in enumerate(equation.outvars))  # type: ignore[misc]
    signature.parts.append(tuple(map(name, jaxpr.outvars)))
    return signature
