"""A user's model as the host evaluates it, whether or not JAX can trace it."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg.backend import xla
from jaxcg.fitting import sources
from jaxcg.fitting.sources import Program
from jaxcg.inputs import call
from jaxcg.inputs.options import Options
from jaxcg.inputs.space import Space
from jaxcg.oracle import advice, untraced
from jaxcg.oracle.capture import UntraceableError

Model = Callable[..., Any]


def shape_at(model: Model, params: Any, x: Any) -> tuple[int, ...]:
    """The shape of what the model returns. JAX finds it without computing, if it can."""
    try:
        with advice.on_concrete_use("fun"):
            kind = jax.ShapeDtypeStruct(params.shape, jnp.result_type(params))
            return tuple(jax.eval_shape(lambda p: jnp.asarray(model(x, *p)), kind).shape)
    except Exception:
        if not xla.is_outermost():
            raise
    with np.errstate(all="ignore"):
        return np.shape(model(x, *np.asarray(params, float)))


def flat(model: Model, shape: tuple[int, ...], params: Any, x: Any) -> Any:
    """The model's values as a vector, where the data has this shape."""
    values = model(x, *params)
    xp = jnp if isinstance(values, jax.Array) or isinstance(params, jax.Array) else np
    return xp.broadcast_to(xp.asarray(values), shape).ravel()


class Traced(NamedTuple):
    """A function of the parameters, to be called under ``jax.enable_x64(wide)``."""

    now: call.Call
    program: Program
    wide: bool


def trace(fun: Model, n: int, x: Any, widens: bool) -> Traced | None:
    """``fun(params, x)``, in float64 if it `widens` and can. None if JAX cannot trace it."""
    for wide in dict.fromkeys([widens or jax.enable_x64.value, jax.enable_x64.value]):
        with jax.enable_x64(wide), contextlib.suppress(UntraceableError):
            params = np.ones(n, float if wide else np.float32)
            now = call.capture(fun, Options(), params, (x,), optional=True)
            return Traced(now, Program.of(now, Space.flat(params)), wide)
    return None


def lineariser(model: Model, shape: tuple[int, ...], x: Any, near: Any) -> Callable[[Any], Any]:
    """From parameters, such as those `near`, to the Jacobian's columns and then the `flat` values.

    Imaginary parts follow the real ones. The numbers are float64.
    """
    fun = functools.partial(flat, model, shape)
    if (traced := trace(fun, len(near), x, widens=True)) is None:
        space, start = untraced.flatten(near)
        source, _ = sources.in_python(fun, None, (x,), space, start, None)
        return lambda params: source.read(np.asarray(params, float))
    with jax.enable_x64(traced.wide):
        read = traced.program.source(traced.now.args).read

    def linearise(params: Any) -> Any:
        with jax.enable_x64(traced.wide):
            return read(np.asarray(params, float if traced.wide else np.float32)).astype(float)

    return linearise
