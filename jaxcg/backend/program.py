"""What a function computes at this moment, apart from the data that it reads.

Two programs are equal if they do the same operations, so one compilation serves a new lambda, or
an old one whose arrays and numbers have changed.
"""

import contextlib
import functools
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

from jaxcg.backend import cost, internals, interpreter, sharding, signature, xla

# JAX traces the function inside each of these once, for as long as that lives.
_REMEMBERING = frozenset(["scan", "while", "cond", "remat2", internals.LATE])


class Program:
    """A pure function of some arrays and of its data. It keeps none of them alive."""

    def __init__(self, reader: "_Reader", outputs: list[Any]) -> None:
        self.signature = reader.signature
        self._types, self._steps, self._outputs = reader.types, reader.steps, outputs
        self._inputs, self._numbers = reader.inputs, reader.number_slots
        self._debug_info = reader.debug_info

    def __hash__(self) -> int:
        return hash(self.signature)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self.signature == other.signature

    def __call__(self, *operands: Any) -> list[Any]:
        """The outputs, for the inputs followed by the data."""
        count = len(self._inputs)
        numbers = [
            lax.index_in_dim(vector, index, keepdims=False)
            for vector, slots in zip(operands[count:], self._numbers.values(), strict=True)
            for index in range(len(slots))
        ]
        inputs = [*operands[:count], *numbers]
        if not sharding.is_manual():
            return jax.core.eval_jaxpr(self._jaxpr, [], *inputs)
        types = (sharding.of_type(variable.aval) for variable in self._jaxpr.invars)
        outputs = jax.core.eval_jaxpr(self._jaxpr, [], *map(sharding.retype, inputs, types))
        return list(sharding.retype(outputs, sharding.NONE))

    @functools.cached_property
    def _jaxpr(self) -> core.Jaxpr:
        variables = list(map(core.Var, self._types))

        def atoms(slots: Sequence[Any]) -> list[Any]:
            return [variables[slot] if type(slot) is int else slot for slot in slots]

        equations = [
            equation.replace(invars=atoms(operands), outvars=atoms(results))
            for equation, operands, results in self._steps
        ]
        inputs = atoms([*self._inputs, *(slot for row in self._numbers.values() for slot in row)])
        return core.Jaxpr([], inputs, atoms(self._outputs), equations, debug_info=self._debug_info)


def trace(
    function: Callable[..., list[Any]],
    inputs: Sequence[Any],
    differentiated: int = 0,
    indexed: int | None = None,
) -> tuple[Program, list[Any]]:
    """The program of a function from arrays to a list of arrays, and its data.

    Args:
        inputs: Arrays, or their types.
        differentiated: How many of the first inputs it will be differentiated in.
        indexed: If indices are likely to change, the first of the inputs that they may pick from.
    """
    closed = _jaxpr(function, inputs)
    if _refresh(closed.jaxpr):
        closed = _jaxpr(function, inputs)
    lifts = not _is_being_compiled()
    reader = _Reader(closed, lifts, indexed if lifts else None)
    slots = [reader.input(variable.aval) for variable in closed.jaxpr.invars]
    outputs = reader.read(closed, slots)
    reader.signature.parts.append(_names(outputs))
    data = reader.arrays + [np.array(values, dtype) for dtype, values in reader.numbers.items()]
    program = Program(reader, outputs)
    if reader.signature.hides_rules:
        _show_rules(program, [*inputs, *data], differentiated)
    return program, data


def _jaxpr(function: Callable[..., list[Any]], inputs: Sequence[Any]) -> core.ClosedJaxpr:
    """A new trace. An error is carried past JAX, which takes milliseconds to tidy a traceback."""
    errors: list[Exception] = []

    @functools.wraps(function)
    def caught(*arrays: Any) -> list[Any]:
        try:
            return function(*arrays)
        except Exception as error:
            errors.append(error)
            return []

    closed = jax.make_jaxpr(caught)(*inputs)
    if errors:
        raise errors.pop()
    return closed


def _refresh(jaxpr: core.Jaxpr) -> bool:
    """Make JAX forget the bodies in this trace if any has changed since. Returns whether it did.

    Only then, since the user's own calls must compile anew whatever is forgotten.
    """
    origins = set(_origins(jaxpr))
    traces = [each for each in internals.remembered() if each.is_of(origins)] if origins else []
    is_stale = any(map(_has_changed, traces))
    for each in traces if is_stale else ():
        internals.forget(each.function)
    return is_stale


def _origins(jaxpr: core.Jaxpr) -> Iterator[tuple[str, str]]:
    """Those of the user's bodies of loops, branches and checkpoints."""
    for equation in jaxpr.eqns:
        for body in internals.bodies(equation) if equation.primitive.name in _REMEMBERING else ():
            if internals.FOLDER not in internals.source(body):
                yield internals.origin(body)
            yield from _origins(body)


def _has_changed(old: internals.Remembered) -> bool:
    try:
        new = old.trace(lambda *given, **named: old.function(*given, **named))
    except Exception:  # the user's function can no longer take the data that it was traced for
        return True
    return signature.Signature().of(new) != signature.Signature().of(old.trace(old.function))


def _is_being_compiled() -> bool:
    """Whether the caller is under `jax.jit`, where a constant is better left for XLA to fold."""
    return not xla.is_outermost() and isinstance(jax.device_put(np.int32(0)), jax.core.Tracer)


class _Reader:
    """Lists the equations of a trace, with a numbered slot for each value and the data apart."""

    def __init__(self, closed: core.ClosedJaxpr, lifts_numbers: bool, indexed: int | None) -> None:
        self.signature = signature.Signature()
        self.debug_info = closed.jaxpr.debug_info.with_unknown_names()
        self.types: list[Any] = []  # of each slot
        self.steps: list[tuple[Any, list[Any], range]] = []
        self.inputs: list[int] = []
        self.arrays: list[Any] = []
        # Numbers travel as one vector for each dtype: every argument adds to the cost of a call.
        self.numbers: dict[np.dtype, list[Any]] = {}
        self.number_slots: dict[np.dtype, list[int]] = {}
        self._lifts_numbers, self._indexed = lifts_numbers, indexed

    def input(self, aval: Any) -> int:
        self.inputs.append(len(self.types))
        self.types.append(aval)
        self.signature.parts.append(aval)
        return self.inputs[-1]

    def read(self, closed: core.ClosedJaxpr, operands: list[Any]) -> list[Any]:
        """Take in the equations. Operands and results are slots, or literals that stay."""
        jaxpr = closed.jaxpr
        slots = dict(zip(jaxpr.invars, operands, strict=True))
        for variable, value in zip(jaxpr.constvars, closed.consts, strict=True):
            slots[variable] = self._array(variable.aval, value)
        for equation in jaxpr.eqns:
            given = [
                self._literal(atom, equation) if type(atom) is core.Literal else slots[atom]
                for atom in equation.invars
            ]
            if self._indexed is not None:
                equation, given = self._with_free_indices(equation, given)
            if _encloses_data(equation):
                results: Any = self.read(equation.params["jaxpr"], given)
            else:
                results = range(len(self.types), len(self.types) + len(equation.outvars))
                self.types += [variable.aval for variable in equation.outvars]
                self.steps.append((equation, given, results))
                self.signature.add(equation, _names(given))
            slots.update(zip(equation.outvars, results, strict=True))
        return [atom if type(atom) is core.Literal else slots[atom] for atom in jaxpr.outvars]

    def _array(self, aval: Any, value: Any) -> int:
        self.arrays.append(value)
        return self.input(aval)

    def _literal(self, literal: Any, equation: core.JaxprEqn) -> Any:
        aval = literal.aval
        if aval.shape:
            return self._array(aval, literal.val)
        if not (self._lifts_numbers and _is_datum(literal, equation)):
            return literal
        return self._number(aval, literal.val)

    def _number(self, aval: Any, value: Any) -> int:
        self.numbers.setdefault(aval.dtype, []).append(value)
        self.number_slots.setdefault(aval.dtype, []).append(len(self.types))
        self.signature.parts.append((aval,))
        self.types.append(aval)
        return len(self.types) - 1

    def _with_free_indices(
        self, equation: core.JaxprEqn, given: list[Any]
    ) -> tuple[Any, list[Any]]:
        """A fixed slice of the data, as in ``rows[i]``, with its place as a number."""
        is_slice = equation.primitive is lax.slice_p and set(equation.params["strides"] or ()) <= {
            1
        }
        if not (is_slice and given[0] in self.inputs[self._indexed :]):
            return equation, given
        if not self.types[given[0]].sharding.mesh.empty:
            return equation, given
        index = jax.typeof(np.int32(0))
        starts = [self._number(index, start) for start in equation.params["start_indices"]]
        sizes = {"slice_sizes": cost.shape(equation.outvars[0])}
        return equation.replace(primitive=lax.dynamic_slice_p, params=sizes), [*given, *starts]


def _names(slots: list[Any]) -> tuple[Hashable, ...]:
    return tuple([slot if type(slot) is int else signature.of_literal(slot) for slot in slots])


def _is_datum(literal: core.Literal, equation: core.JaxprEqn) -> bool:
    """Whether a number can be an argument at no cost. An index or a simple exponent cannot."""
    name, kind = equation.primitive.name, cost.dtype(literal).kind
    if kind in "iu":
        return name in ("convert_element_type", "jit", "random_seed")
    if kind == "f" and name == "pow" and equation.invars[1] is literal:
        return not (2 * float(literal.val)).is_integer()
    return kind in "fc"


def _encloses_data(equation: core.JaxprEqn) -> bool:
    """Whether this calls a jitted function that closes over arrays, and can be written out."""
    if not interpreter.is_plain_call(equation):
        return False
    body = equation.params["jaxpr"]
    return bool(body.consts) or any(map(_encloses_data, body.eqns))


def _show_rules(program: Program, operands: list[Any], leading: int) -> None:
    """Add to the key what custom rules compute, in each derivative that may be taken."""
    key, moving = program.signature, list(range(leading))
    if not xla.is_outermost():  # a transformation may differentiate the solve in what it traces
        unknown = (jax.core.Tracer, jax.ShapeDtypeStruct)
        moving = [k for k, a in enumerate(operands) if k < leading or isinstance(a, unknown)]
    moving = [k for k in moving if _is_inexact(operands[k])]
    function: Any = program
    shown: set[str] = set()
    while moving and key.rules - shown:  # a rule may call on other rules
        is_first, shown = not shown, set(key.rules)
        derivative = _derivative(function, operands, moving)
        if derivative is None and is_first and moving[-1] >= leading:
            # The derivative in just some of them may exist, so this program serves only now.
            key.parts.append(object())
            key.holds_tracers = True
        if derivative is None:
            return
        key.parts += [tuple(moving), key.of(derivative)]
        function = core.jaxpr_as_fun(derivative)


def _derivative(function: Any, operands: list[Any], moving: list[int]) -> core.ClosedJaxpr | None:
    """A trace of the derivative in the `moving` operands. None if there is none."""

    def split(given: Sequence[Any]) -> tuple[Callable[..., Any], list[Any]]:
        def of_moving(x: list[Any]) -> list[Any]:
            moved = dict(zip(moving, x, strict=True))
            return list(filter(_is_inexact, function(*(moved.get(*p) for p in enumerate(given)))))

        return of_moving, [given[k] for k in moving]

    def reverse(*given: Any) -> Any:
        outputs, pull_back = jax.vjp(*split(given))
        return pull_back(outputs)

    def forward(*given: Any) -> Any:
        of_moving, x = split(given)
        return jax.jvp(of_moving, (x,), (x,))

    for mode in (reverse, forward):
        # What JAX raises for a mode that a function lacks. A real fault recurs in the solve.
        with contextlib.suppress(TypeError, ValueError, NotImplementedError, RuntimeError):
            return jax.make_jaxpr(mode)(*operands)
    return None


def _is_inexact(value: Any) -> bool:
    return bool(jnp.issubdtype(jax.typeof(value).dtype, jnp.inexact))


def separate(closed: core.ClosedJaxpr) -> tuple[core.Jaxpr, list[Any]]:
    """A traced function that holds none of the values it closed over, and those values."""
    # Since JAX 0.12 a jaxpr carries its constants, unless their variables are replaced.
    return closed.jaxpr.replace(constvars=closed.jaxpr.constvars), list(closed.consts)
