"""One compiled program for any number of data points, if each point is treated by itself.

Every axis of a trace whose length is that number counts as an axis of points. If no equation looks
along such an axis, longer arrays give the same entries first, whatever follows them.
"""

from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

from jaxcg.backend import cost, interpreter, signature

_ELEMENTWISE = frozenset(
    """
    abs acos acosh add add_any and asin asinh atan atan2 atanh bessel_i0e bessel_i1e cbrt ceil clamp
    complex conj convert_element_type copy cos cosh digamma div eq erf erf_inv erfc exp exp2 expm1
    floor ge gt igamma igamma_grad_a igammac imag integer_pow is_finite le lgamma log log1p log2
    logistic lt max min mul ne neg nextafter not one_minus_square or polygamma pow real rem round
    rsqrt select_n sign sin sinh sqrt square stop_gradient sub tan tanh xor zeta
    broadcast_in_dim iota optimization_barrier squeeze stack transpose
    """.split()  # noqa: SIM905
)
# For other operations, the parameter that holds the axes along which they look.
_AXES = {
    **dict.fromkeys(["reduce_sum", "reduce_prod", "reduce_max", "reduce_min"], "axes"),
    **{"concatenate": "dimension", "split": "axis", "unstack": "axis"},
}
_SHAPES = ("shape", "new_sizes", "limit_indices")  # the parameters that hold lengths


def key(closed: core.ClosedJaxpr, points: int, sums: bool = False) -> Hashable | None:
    """What a trace computes, apart from the number of `points`. None unless it is pointwise.

    With `sums` it may also add the points up, which is right if `lengthened` is given their count.
    """
    jaxpr: Any = closed.jaxpr
    keys = signature.Signature()
    if closed.consts:
        return None
    numbers = {var: k for k, var in enumerate(jaxpr.invars)}

    def name(atom: Any) -> Hashable:
        return signature.of_literal(atom) if isinstance(atom, core.Literal) else numbers[atom]

    parts: list[Any] = [(_resized(v.aval.shape, points, -1), v.aval.dtype) for v in jaxpr.invars]
    for equation in jaxpr.eqns:
        if not _has_points(equation, points):
            keys.add(equation, ())
        elif (body := _body(equation)) is not None:
            if (
                inner := key(body, points, sums and _is_call(equation))
            ) is None or not _has_plain_rule(equation):
                return None
            parts.append((inner, body.jaxpr.debug_info.func_src_info))
        elif _is_pointwise(equation, points) or (sums and equation.primitive.name == "reduce_sum"):
            params = equation.params | _lengths(equation, points, -1)
            parts.append(keys.of(list(params.values())))
        else:
            return None
        parts.append((equation.primitive, *map(name, equation.invars)))
        numbers.update((var, len(numbers)) for var in equation.outvars)
    if keys.hides_rules:
        return None
    return keys, *parts, *map(name, jaxpr.outvars)


def lengthened(closed: core.ClosedJaxpr, points: int, length: int) -> Callable[..., list[Any]]:
    """A pointwise trace as a function of arrays with `length` points.

    Given the `count` of the true ones, the others are zeros in its sums and in what it returns.
    """

    def function(*arrays: Any, count: Any = None) -> list[Any]:
        def masked(array: Any, was: Any) -> Any:
            for axis, size in enumerate(was.shape):
                if size == points and count is not None:
                    places = lax.broadcasted_iota(np.int32, array.shape, axis)
                    array = jnp.where(places < count, array, jnp.zeros_like(array))
            return array

        def apply(equation: Any, operands: list[Any]) -> list[Any]:
            if (body := _body(equation)) is not None and _has_points(equation, points):
                if _is_call(equation):
                    return interpreter.evaluate(body, operands, apply, enters=False)
                return _with_rule(equation, points, length)(*operands)  # type: ignore[no-any-return]
            if equation.primitive.name == "reduce_sum":
                operands = [masked(operands[0], equation.invars[0].aval)]
            return interpreter.bind(equation, operands, **_lengths(equation, points, length))

        outputs = interpreter.evaluate(closed, arrays, apply, enters=False)
        return list(map(masked, outputs, closed.out_avals))

    return function


def _with_rule(equation: Any, points: int, length: int) -> Any:
    """One of JAX's own functions that has a rule for its derivative, with both lengthened."""
    kinds = [atom.aval for atom in equation.invars]
    moving = [k for k, kind in enumerate(kinds) if jnp.issubdtype(kind.dtype, jnp.inexact)]

    def derivative(primals: list[Any], tangents: list[Any]) -> Any:
        def of_moving(*moved: Any) -> list[Any]:
            given = dict(enumerate(primals)) | dict(zip(moving, moved, strict=True))
            return interpreter.bind(equation, list(given.values()))

        return jax.jvp(of_moving, [primals[k] for k in moving], tangents)[1]

    function = jax.custom_jvp(lambda *a: lengthened(_body(equation), points, length)(*a))

    @function.defjvp
    def _(primals: Any, tangents: Any) -> Any:
        rule = jax.make_jaxpr(derivative)(kinds, [kinds[k] for k in moving])
        moved = (tangents[k] for k in moving)
        return function(*primals), lengthened(rule, points, length)(*primals, *moved)

    return function


def pad(array: Any, points: int, length: int) -> Any:
    """`array` with its last point repeated."""
    for axis, size in enumerate(np.shape(array)):
        if size == points:
            array = np.asarray(array).take(np.arange(length), axis, mode="clip")
    return array


def counts_points(closed: core.ClosedJaxpr, points: int) -> bool:
    """Whether a trace numbers its points, so that more may be added but none left out."""
    found = (e for e, _ in cost.equations(closed.jaxpr) if e.primitive.name == "iota")
    return any(e.params["shape"][e.params["dimension"]] == points for e in found)


def _has_points(equation: Any, points: int) -> bool:
    return any(points in atom.aval.shape for atom in (*equation.invars, *equation.outvars))


def _body(equation: Any) -> Any:
    if equation.primitive.name == "custom_jvp_call":
        return equation.params["call_jaxpr"]
    return equation.params["jaxpr"] if interpreter.is_plain_call(equation) else None


def _is_call(equation: Any) -> bool:
    return bool(equation.primitive.name != "custom_jvp_call")


def _has_plain_rule(equation: Any) -> bool:
    """A user's rule for a derivative may look along the points, though the function does not."""
    if equation.primitive.name != "custom_jvp_call":
        return True
    keys = signature.Signature()
    keys.add(equation, ())
    return not keys.hides_rules


def _is_pointwise(equation: Any, points: int) -> bool:
    name, params = equation.primitive.name, equation.params
    if any(points in a.aval.shape and isinstance(a, core.Literal) for a in equation.invars):
        return False
    if name in _ELEMENTWISE:
        return name != "stack" or len(equation.invars) != points
    given, made = equation.invars[0].aval.shape, equation.outvars[0].aval.shape
    if name == "reshape":
        same = [size for size in given if size != 1] == [size for size in made if size != 1]
        return same and params["dimensions"] is None
    if name == "slice":
        return all((a == points) == (b == points) for a, b in zip(given, made, strict=True))
    if name == "dot_general":
        return all(given[axis] != points for axis in params["dimension_numbers"][0][0])
    if name not in _AXES:
        return False
    shapes = [atom.aval.shape for atom in equation.invars]
    if name in ("concatenate", "split"):
        shapes += [atom.aval.shape for atom in equation.outvars]
    return all(shape[axis] != points for shape in shapes for axis in np.ravel(params[_AXES[name]]))


def _lengths(equation: Any, points: int, length: int) -> dict[str, Any]:
    """The parameters of an equation that change with the number of points."""
    made, params = equation.outvars[0].aval.shape if equation.outvars else (), equation.params
    return {
        name: tuple(length if b == points else a for a, b in zip(params[name], made, strict=True))
        for name in _SHAPES
        if name in params and points in made
    }


def _resized(shape: tuple[int, ...], points: int, length: int) -> tuple[int, ...]:
    return tuple(length if size == points else size for size in shape)
