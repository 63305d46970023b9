"""When a solve must stop, and where it may go."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg import tree
from jaxcg.inputs.bounds import pack_bounds
from jaxcg.inputs.box import Box
from jaxcg.inputs.space import Space
from jaxcg.tree import Vector

UNLIMITED = 2**31 - 2  # counts are int32
_BY_SIZE = -(2**31)  # stands for the default of maxiter until the size is known


class Limits(NamedTuple):
    """The user's thresholds: numbers or arrays. Changing them compiles nothing."""

    gtol: Any = None  # None selects the default test
    ftarget: Any = None
    maxiter: Any = None
    maxfev: Any = None
    bounds: Any = None  # as given, then a checked `Bounds`, and in a solver a `Box`


class Slack(NamedTuple):
    """SciPy's tolerances, which let a fit end before the dtype's digits are used up."""

    ftol: Any  # on the share of the cost that a step could remove
    xtol: Any  # on that step, as a share of each variable


def check_limits(limits: Limits) -> Limits:
    """The thresholds, checked unless they are traced. The bounds stay as they are.

    A limit that is not given becomes a number too, so that giving it later compiles nothing. Only
    `gtol` stays None: the default test costs two inner products that no other solve should pay.
    """
    gtol, ftarget, maxiter, maxfev, bounds = limits
    if maxiter is None and maxfev is not None:
        maxiter = UNLIMITED
    return Limits(
        _threshold("gtol", gtol, 0.0),
        -math.inf if ftarget is None else _threshold("ftarget", ftarget, -math.inf),
        _BY_SIZE if maxiter is None else _count("maxiter", maxiter, 0),
        UNLIMITED if maxfev is None else _count("maxfev", maxfev, 1),
        bounds,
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


def fill_limits(limits: Limits, x: Vector, space: Space) -> Limits:
    """Checked limits as arrays like the packed `x`, NumPy's or JAX's. The bounds become a `Box`."""
    gtol, ftarget, maxiter, maxfev, bounds = limits
    xp = tree.library(*jax.tree.leaves(x))
    with np.errstate(over="ignore"):
        gtol, ftarget = (a if a is None else xp.asarray(a, space.dtype) for a in (gtol, ftarget))
    maxiter, maxfev = xp.asarray(maxiter, np.int32), xp.asarray(maxfev, np.int32)
    # SciPy's 200 n, but generous for small n, and finite in practice for large n.
    usual = np.int32(min(max(200 * space.size, 10_000), 100_000))
    maxiter = xp.where(maxiter == _BY_SIZE, usual, maxiter)
    return Limits(gtol, ftarget, maxiter, maxfev, pack_bounds(bounds, space, xp))


def pad_limits(limits: Limits, x: Any, size: int, *, pins: bool = False) -> Limits:
    """Filled limits for a flat `x` that is padded to `size`.

    The padding is free, or else the bounds, which there then always are, pin it to zero.
    """
    if limits.bounds is None and not pins:
        return limits
    xp, free = tree.library(x), 0 if pins else math.inf
    sides = limits.bounds or (-math.inf, math.inf)
    lower, upper = (xp.broadcast_to(xp.asarray(side, x.dtype), x.shape) for side in sides)
    return limits._replace(bounds=Box(tree.pad(lower, size, -free), tree.pad(upper, size, free)))
