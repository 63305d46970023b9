"""The arguments that all drivers share: checked, split into fixed and variable, and planned."""

import functools
import math
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg import tree
from jaxcg.directions.method import Method, as_method, build
from jaxcg.inputs.bounds import pack_bounds
from jaxcg.inputs.box import Box
from jaxcg.inputs.limits import Limits
from jaxcg.inputs.space import Space
from jaxcg.linesearch import LineSearch
from jaxcg.oracle import advice
from jaxcg.solvers.minimiser.state import Plan, Point, Tally
from jaxcg.tree import Vector

UNLIMITED = 2**31 - 2  # counts are int32
_BY_SIZE = -(2**31)  # stands for the default of maxiter until the size is known


class Iterate(NamedTuple):
    """What a callback receives after each iteration. The fields are those of `Result`."""

    x: Any
    fun: Array
    jac: Any
    grad_norm: Array
    nit: Array
    nfev: Array
    aux: Any


class Options(NamedTuple):
    """The arguments that decide what is compiled, as the user gave them."""

    method: Any = "auto"
    line_search: LineSearch | None = None
    norm: float = 2
    jac: Callable[..., Any] | bool | None = None
    has_aux: bool = False
    precondition: Callable[..., Any] | None = None
    history: int = 0
    callback: Callable[[Iterate], Any] | None = None
    progress: bool = False


def check(options: Options) -> Options:
    """Refuse what cannot work. The method comes back as a `Method`."""
    if not isinstance(options.line_search, LineSearch | None):
        raise TypeError(
            "line_search must be None or an instance such as jaxcg.Wolfe(), StrongWolfe(), "
            f"ApproximateWolfe(), Exact() or Armijo(), not {options.line_search!r}."
        )
    if not (isinstance(options.norm, numbers.Real) and options.norm in (2, math.inf)):
        raise ValueError(f"norm must be 2 or jnp.inf, not {options.norm!r}.")
    if not (isinstance(options.jac, bool | None) or callable(options.jac)):
        raise TypeError(
            f"jac must be None (for jax.grad), a gradient function or True, not {options.jac!r}."
        )
    for name in ("precondition", "callback"):
        given = getattr(options, name)
        if not (given is None or callable(given)):
            raise TypeError(f"{name} must be None or a function, not {type(given).__name__}.")
    history = options.history
    if isinstance(history, bool) or not isinstance(history, numbers.Integral) or history < 0:
        raise ValueError(
            "history is how many iterations to record, a plain integer such as history=100, "
            f"not {history!r}."
        )
    return options._replace(method=as_method(options.method), history=int(history))


def check_limits(gtol: Any, ftarget: Any, maxiter: Any, maxfev: Any) -> Limits:
    """The thresholds, checked unless they are traced.

    A limit that is not given becomes a number too, so that giving it later compiles nothing. Only
    `gtol` stays None: the default test costs two inner products that no other solve should pay.
    """
    if maxiter is None and maxfev is not None:
        maxiter = UNLIMITED
    return Limits(
        _threshold("gtol", gtol, 0.0),
        -math.inf if ftarget is None else _threshold("ftarget", ftarget, -math.inf),
        _BY_SIZE if maxiter is None else _count("maxiter", maxiter, 0),
        UNLIMITED if maxfev is None else _count("maxfev", maxfev, 1),
    )


def _threshold(name: str, value: Any, least: float) -> Any:
    if value is None or (isinstance(value, jax.core.Tracer) and value.ndim == 0):
        return value
    if np.ndim(value) or jnp.iscomplexobj(value) or isinstance(value, str):
        raise TypeError(f"{name} must be None or one real number, not {value!r}.")
    if not float(value) >= least:
        bound = f" of at least {least:g}" if least > -math.inf else ""
        raise ValueError(f"{name} must be None or a number{bound}, not {value!r}.")
    return float(value)


def _count(name: str, value: Any, least: int) -> Any:
    value = _threshold(name, value, least)
    if not isinstance(value, float):
        return value
    if value < math.inf and not value.is_integer():
        raise ValueError(f"{name} must be a whole number, not {value!r}.")
    return int(min(value, UNLIMITED))


def fill_limits(limits: Limits, x: Vector, space: Space | None = None) -> Limits:
    """Checked thresholds as arrays of the working dtypes. Bounds are packed into `space`."""
    gtol, ftarget, maxiter, maxfev, bounds = limits
    box = None if bounds is None else pack_bounds(bounds, space or Space.of(x))
    real = functools.partial(jnp.asarray, dtype=tree.dtype(x))
    maxiter, maxfev = jnp.asarray(maxiter, jnp.int32), jnp.asarray(maxfev, jnp.int32)
    maxiter = jnp.where(maxiter == _BY_SIZE, _iterations(tree.size(x)), maxiter)
    return Limits(None if gtol is None else real(gtol), real(ftarget), maxiter, maxfev, box)


def padded_limits(limits: Limits, space: Space, size: int, free: float = math.inf) -> Limits:
    """`fill_limits` in NumPy, for a flat x padded to `size`. The padding is within ±`free`."""
    gtol, ftarget, maxiter, maxfev, bounds = limits
    with np.errstate(over="ignore"):
        gtol, ftarget = (a if a is None else np.asarray(a, space.dtype) for a in (gtol, ftarget))
    maxiter = _iterations(space.size) if int(maxiter) == _BY_SIZE else int(maxiter)

    def side(bound: Any, fill: float) -> np.ndarray:
        pairs = zip(jax.tree.leaves(bound), space.shapes, strict=True)
        parts = [np.broadcast_to(np.asarray(a), shape).ravel() for a, shape in pairs]
        return np.concatenate([*parts, np.full(size - space.size, fill)], dtype=space.dtype)

    box = bounds and Box(side(bounds.lower, -free), side(bounds.upper, free))
    return Limits(gtol, ftarget, np.int32(maxiter), np.asarray(maxfev, np.int32), box)


def _iterations(n: int) -> int:
    """SciPy's 200 n, but generous for small n, and finite in practice for large n."""
    return min(max(200 * n, 10_000), 100_000)


def make_plan(
    options: Options, space: Space, x: Vector, args: tuple[Any, ...], *, cost: float, eps: float
) -> Plan:
    """The plan for checked options, points like `x`, and an objective of this cost and rounding."""
    method: Method = options.method
    engine, own_search = build(method, x, cost, options.precondition is not None)
    return Plan(
        engine=engine,
        line_search=options.line_search or own_search,
        rescales=method.rule == "auto" and options.precondition is None,
        lenient=method.rule == "auto" and options.line_search is None,
        max_norm=options.norm == math.inf,
        eps=eps,
        size=tree.size(x),
        precondition=options.precondition
        and functools.partial(_precondition, options.precondition, space, args),
        callback=options.callback and functools.partial(_call_back, options.callback, space),
    )


def _precondition(
    function: Callable[..., Any], space: Space, args: tuple[Any, ...], x: Vector, g: Vector
) -> Vector:
    returned = function(space.unpack(x), space.unpack(g), *args)
    space.check(returned, "What precondition returns")
    z = space.pack(returned)
    # Where it is not positive definite, or not finite, do without it.
    gz = tree.dot(g, z)
    return tree.where((gz > 0) & jnp.isfinite(gz), z, g)


def _call_back(
    function: Callable[[Iterate], Any], space: Space, point: Point, tally: Tally
) -> Array:
    x, jac = space.unpack(point.x), space.unpack(point.jac, conjugate=True)
    with advice.on_concrete_use("callback"):
        stop = function(
            Iterate(x, point.fun, jac, tally.grad_norm, tally.nit, tally.nfev, point.aux)
        )
    stop = jnp.asarray(False if stop is None else stop)
    if stop.shape:
        raise TypeError(f"The callback must return None or one boolean, not shape {stop.shape}.")
    return stop.astype(bool)
