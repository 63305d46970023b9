"""What a user's functions return at chosen points. The points are part of a checkpoint's format."""

import functools
import zlib
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg.backend import cache
from jaxcg.directions import Method, Products
from jaxcg.driver.task import Task
from jaxcg.inputs.options import Options
from jaxcg.inputs.space import Space, as_inexact, in_float64
from jaxcg.oracle.caller import Caller
from jaxcg.oracle.capture import Axes, Call
from jaxcg.oracle.function import Function
from jaxcg.sweep import inputs
from jaxcg.sweep.checkpoint import sketch
from jaxcg.sweep.job import Job

# The probes cost about as much as one short solve.
PROBES = 16
# Each probe has a neighbour this far off, which gives a scale where the value happens to be zero.
NUDGE = 0.01


class Prober:
    """Reads the functions of a staged job.

    Attributes:
        dtype: The working dtype.
        eps: The rounding unit of the variables or the value, whichever is coarser.
    """

    def __init__(self, job: Job, now: Call) -> None:
        self._job = job
        self._read = _reader(now.functions, now.options, job.axes)
        self._sample = job.rows(np.arange(PROBES) * (job.size - 1) // (PROBES - 1))
        space = Space.of(jax.eval_shape(as_inexact, self._sample[0]))
        value = self._read.eval_shape(0.0, *self._sample)["objective"]
        self.dtype, self.eps = space.dtype, max(space.eps, float(jnp.finfo(value.dtype).eps))

    def at_starts(self) -> dict[str, Any]:
        """For each function, a row for each of some starts: a reading there, and one beside it."""
        there, beside = (self._read(nudge, *self._sample) for nudge in (0.0, NUDGE))
        return {name: np.stack([there[name], beside[name]], axis=1) for name in there}

    def values(self, x: Any, rows: np.ndarray) -> np.ndarray:
        """The objectives of these members, each at its own row of `x`."""
        if not len(rows):
            return np.empty(0)
        return np.asarray(self._read(0.0, x, *self._job.rows(rows)[1:])["objective"], float)

    def constants(self) -> Iterable[Any]:
        """The arrays and numbers in a trace of the functions."""
        return sketch.constants(self._read.trace(0.0, *self._sample).jaxpr)


class PythonProber:
    """Calls functions that JAX cannot trace, once at each start. Only their values can be seen."""

    # Such a function may do some of its work in float32.
    dtype, eps = np.dtype(float), 1e-10

    def __init__(self, job: Job, task: Task) -> None:
        self._points = [job.rows(np.asarray(row))[0] for row in range(job.size)]
        self._task = task

    def at_starts(self) -> dict[str, Any]:
        """For each function, a row for each start: the objective, or all that a constraint has."""
        readings = {}
        for index, function in enumerate(self._task.functions):
            space, _ = in_float64(self._points[0])
            call = Caller(function.fun, space, self._task.args, widens=False)
            each = (jax.tree.leaves(call(in_float64(x)[1])) for x in self._points)
            rows = [np.concatenate(leaves if index else leaves[:1], axis=None) for leaves in each]
            readings[f"constraint {index - 1}" if index else "objective"] = rows
        return readings

    def constants(self) -> Iterable[Any]:
        return ()


@functools.lru_cache(maxsize=cache.CAPACITY)
def _reader(functions: tuple[Function, ...], options: Options, axes: Axes) -> Any:
    def read(nudge: Array, points: Any, *others: Any) -> dict[str, Array]:
        points = jax.tree.map(functools.partial(_beside, nudge), as_inexact(points))
        leaves, structure = jax.tree.flatten((points, *others))

        def one(own: dict[int, Array]) -> dict[str, Array]:
            x, args, limits = jax.tree.unflatten(
                structure, (dict(enumerate(leaves)) | own).values()
            )
            if limits.bounds is not None:
                x = jax.tree.map(_clip, x, *limits.bounds)
            of_rows = _of_constraints([one.fun(x, *args) for one in functions[1:]])
            return _readings(functions[0], options, x, args) | of_rows

        mapped = {k: axis for k, axis in enumerate(axes) if axis is not None}
        return lax.map(one, {k: jnp.moveaxis(leaves[k], axis, 0) for k, axis in mapped.items()})

    return jax.jit(read)


def _readings(
    function: Function, options: Options, x: Any, args: tuple[Any, ...]
) -> dict[str, Array]:
    value, readings = function.fun(x, *args), {}
    try:
        if function.jac is True:
            value, _ = value
        if function.has_aux:
            value, aux = value
            readings["aux"] = _magnitude(aux)
    except (TypeError, ValueError):
        pass  # the solve reports a wrong form
    is_scalar = isinstance(value, jax.Array) and value.size == 1 and value.dtype.kind in "fV"
    readings["objective"] = value.reshape(()) if is_scalar else _magnitude(value)
    if options.precondition is not None:
        pushed = options.precondition(x, jax.tree.map(_pattern, x), *args)
        readings["preconditioner"] = _magnitude(pushed)
    if callable(function.jac):
        function.jac(x, *args)  # for its constants
    return readings


def _of_constraints(each: list[Any]) -> dict[str, Array]:
    """For each constraint, a number for its values, and two for each side: finite, and open."""

    def mixed(entries: Array) -> Array:
        entries = entries.astype(float)
        return jnp.sum((2 + _pattern(entries)) * entries)

    readings = {}
    for index, one in enumerate(each):
        readings[f"constraint {index}"] = mixed(one.values)
        for name, side in (("lower", one.lower), ("upper", one.upper)):
            readings[f"constraint {index} {name}"] = mixed(jnp.where(jnp.isinf(side), 0, side))
            readings[f"constraint {index} no {name}"] = mixed(jnp.isinf(side))
    return readings


def _beside(nudge: Array, x: Array) -> Array:
    return jnp.where(nudge == 0, x, x + nudge * (abs(x) + (x == 0)) * _pattern(x))


def _clip(x: Array, lower: Array, upper: Array) -> Array:
    return jnp.clip(x, jnp.broadcast_to(lower, x.shape), jnp.broadcast_to(upper, x.shape))


def _pattern(like: Array) -> Array:
    """Fixed numbers between -1 and 1, with no symmetry."""
    return ((jnp.arange(like.size) % 7 - 2.6) / 3.4).reshape(like.shape).astype(like.dtype)


def _magnitude(values: Any) -> Array:
    leaves = [leaf for leaf in jax.tree.leaves(values) if not inputs.is_key(leaf)]
    return sum((jnp.sum(jnp.abs(leaf).astype(float)) for leaf in leaves), jnp.zeros(()))


def read_rule(method: Method, dtype: Any) -> Array:
    """A rule's coefficients for made-up products, each of which follows from its name alone."""

    def made_up(name: str) -> Array:
        shares = [zlib.crc32(f"{name}{k}".encode()) / 2**32 for k in range(PROBES)]
        signed = len(name) == 2 and name[0] != name[1]
        return jnp.array([2 * share - 1 if signed else share for share in shares], dtype)

    def coefficients(products: Products) -> Array:
        direction = method.rule(products, **dict(method.constants))  # type: ignore[operator]
        return jnp.array([direction.beta, direction.theta, direction.spectral], float)

    return lax.map(coefficients, Products._make(map(made_up, Products._fields)))
