"""A user's model as the host evaluates it, whether or not JAX can trace it."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxcg.backend import cost, interpreter, xla
from jaxcg.inputs.bounds import flat_bounds
from jaxcg.inputs.options import Options
from jaxcg.inputs.space import Space, in_float64
from jaxcg.oracle import advice, compiled, padding, python
from jaxcg.oracle.capture import Call, UntraceableError, capture
from jaxcg.oracle.function import Function

Model = Callable[..., Any]


def shape_at(model: Model, params: Any, x: Any) -> tuple[int, ...]:
    """The shape of what the model returns. JAX finds it without computing, if it can."""
    try:
        with advice.on_concrete_use("fun"):
            kind = jax.ShapeDtypeStruct(params.shape, jnp.result_type(params))
            return tuple(jax.eval_shape(lambda p: jnp.asarray(model(x, *p)), kind).shape)
    except Exception:  # the user's code refuses a tracer in any way
        if not xla.is_outermost():
            raise
    with np.errstate(all="ignore"):
        return np.shape(model(x, *np.asarray(params, float)))


def flat(model: Model, shape: tuple[int, ...], params: Any, x: Any) -> Any:
    """The model's values as a vector, where the data has this shape."""
    values = model(x, *params)
    xp = jnp if isinstance(values, jax.Array) or isinstance(params, jax.Array) else np
    return xp.broadcast_to(xp.asarray(values), shape).ravel()


class Flat(NamedTuple):
    """The residuals of a captured function, as a trace of a flat x and the leaves of its args.

    Attributes:
        narrows: Whether the function itself rounds a float64 to fewer digits.
    """

    closed: core.ClosedJaxpr
    eps: float
    narrows: bool

    @classmethod
    def of(cls, call: Call, x: np.ndarray) -> "Flat":
        """For points like `x`."""
        return call.kept(_flat, Space.flat(x), *call.types)


def _flat(call: Call, space: Space, structure: Any, *types: Any) -> Flat:
    epsilons = []

    def values(x: Any, *leaves: Any) -> Any:
        oracle: Any = compiled.traced(call.functions[0], space, x, structure.unflatten(leaves))
        epsilons.append(oracle.eps)
        return oracle.values(x)

    x = jax.ShapeDtypeStruct((space.size,), space.dtype)
    closed = interpreter.pruned(jax.make_jaxpr(values)(x, *types))
    return Flat(closed, epsilons[0], any(_narrows(e) for e, _ in cost.equations(closed.jaxpr)))


def _narrows(equation: Any) -> bool:
    if equation.primitive.name != "convert_element_type":
        return False
    given, made = equation.invars[0].aval, equation.outvars[0].aval
    is_wide = given.dtype in (np.float64, np.complex128) and not given.weak_type
    return is_wide and jnp.issubdtype(made.dtype, jnp.inexact) and jnp.finfo(made.dtype).bits < 64


class Traced(NamedTuple):
    """A function of the parameters, to be called under ``jax.enable_x64(wide)``."""

    call: Call
    flat: Flat
    wide: bool


def trace(fun: Model, n: int, x: Any, widens: bool) -> Traced | None:
    """``fun(params, x)``, in float64 if it `widens` and can. None if JAX cannot trace it."""
    for wide in dict.fromkeys([widens or jax.enable_x64.value, jax.enable_x64.value]):
        with jax.enable_x64(wide), contextlib.suppress(UntraceableError):
            params = np.ones(n, float if wide else np.float32)
            call = capture((Function(fun),), Options(), params, (x,), optional=True)
            return Traced(call, Flat.of(call, params), wide)
    return None


def lineariser(model: Model, shape: tuple[int, ...], x: Any, near: Any) -> Callable[[Any], Any]:
    """From parameters, such as those `near`, to the Jacobian's columns and then the `flat` values.

    Imaginary parts follow the real ones. The numbers are float64.
    """
    fun = functools.partial(flat, model, shape)
    oracle: Any
    if (traced := trace(fun, len(near), x, widens=True)) is None:
        space, start = in_float64(near)
        oracle = python.oracle(
            Function(fun), python.Site(space, start, (x,), flat_bounds(None, space))
        )
        count = oracle.count
    else:
        with jax.enable_x64(traced.wide):
            space = Space.flat(np.ones(len(near), float if traced.wide else np.float32))
            count = traced.flat.closed.out_avals[0].size
            is_complex = count > np.prod(shape)
            call = traced.call if is_complex else padding.pad(traced.call, space)
            oracle = compiled.Compiled(call, call.functions[0], space)

    def linearise(params: Any) -> Any:
        values, columns = oracle.jacobian(np.asarray(params, space.dtype))
        return np.vstack([columns, values])[:, :count].astype(float)

    return linearise
