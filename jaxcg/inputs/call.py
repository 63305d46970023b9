"""From a public call to a cached, compiled driver.

`capture` reads the user's functions as they are now, and `compiled` finds the solve for what they
compute. `run` calls it, or leaves a plain call to the shared solver.
"""

import functools
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import numpy as np

from jaxcg.backend import cache, precision, sharding, xla
from jaxcg.directions.method import Method
from jaxcg.driver import stepwise
from jaxcg.inputs.limits import Limits
from jaxcg.inputs.options import Options, check, check_limits
from jaxcg.oracle.arguments import unwrap_args, wrap_args
from jaxcg.oracle.capture import FUNCTIONS, PLAIN, Call, Captured, capture

__all__ = [
    "Call",
    "bind",
    "capture",
    "check_jit",
    "compiled",
    "helper",
    "limits",
    "run",
    "unwrap_args",
    "wrap_args",
]

# Called under `jit` as driver(fun, options, x0, args, limits, *extra).
Driver = Callable[..., Any]

T = TypeVar("T")

_solves, _helpers = cache.Recent(), cache.Recent()


def run(
    driver: Driver,
    now: Call,
    x0: Any,
    limits: Limits,
    *extra: Hashable,
    jit: bool | None = True,
    in_steps: Callable[[], tuple[Any, int] | None] | None = None,
) -> Any:
    """One solve, whole or stepwise. For a small problem, each line here adds to its time.

    Args:
        driver: The whole solve, as for `compiled`.
        now: The user's functions, from `capture`.
        jit: The user's choice. By default a plain call runs stepwise until it has earned more.
        in_steps: Makes the solve stepwise. Returns its result, in NumPy's arrays, and the number of
            steps; or None if it is too large to gain by that.
    """
    check_jit(jit)
    solve, operands = compiled(driver, now.fun, now.options, *extra), (x0, now.args, limits)
    if jit or in_steps is None or not xla.is_outermost():
        return solve(*operands)
    if jit is None and (tuned := solve.earned(operands, stepwise.EARNED)):
        return tuned(*operands)
    leaves = jax.tree.leaves(operands)
    with xla.beside(leaves):
        found = None if xla.is_spread(leaves) else in_steps()
    if found is None:
        return solve(*operands)
    solve.owe(operands, found[1] + stepwise.STEPS_PER_CALL)
    return xla.hand_back(found[0], leaves)


def check_jit(jit: Any) -> None:
    """Refuse a `jit` that is none of its three values."""
    if not (jit is None or isinstance(jit, bool | np.bool_)):
        raise TypeError(f"jit must be None, True or False, not {jit!r}.")


def limits(*thresholds: Any) -> Limits:
    """The checked `Limits`. Plain numbers are kept on the device from one call to the next."""
    if not (PLAIN.issuperset(map(type, thresholds)) and xla.is_outermost()):
        return check_limits(*thresholds)
    stored = _stored_limits(thresholds, jax.enable_x64.value)
    if stored.maxfev.is_deleted():  # as by a loop over `jax.live_arrays()`, to free a device
        _stored_limits.cache_clear()
        return _stored_limits(thresholds, jax.enable_x64.value)
    return stored


@functools.lru_cache(maxsize=cache.CAPACITY)
def _stored_limits(given: tuple[Any, ...], x64: bool) -> Limits:
    return jax.device_put(check_limits(*given))


def compiled(driver: Driver, fun: Any, options: Options, *extra: Hashable) -> xla.Jitted:
    """`driver` as a jitted function of ``(x0, args, limits)``, the same one each time.

    `fun`, `options` and `args` are those of a `Call`. Any other function is known by its identity,
    and is kept alive.
    """
    key = (driver, fun, options, extra)
    solves = _solves
    if type(fun) is cache.Reference:
        solves = fun.solves
    elif _holds_tracers(fun, options, extra):
        return _compile(*key)
    found: xla.Jitted = solves.get(key, _compile, *key)
    return found


def helper(make: Callable[..., T], now: Call, *extra: Hashable) -> T:
    """``make(fun, options, *extra)``, kept for as long as a solve of these functions would be."""
    key = (make, now.fun, now.options, extra)
    if _holds_tracers(now.fun, now.options, extra):
        return make(now.fun, now.options, *extra)
    kept = now.fun.solves if type(now.fun) is cache.Reference else _helpers
    found: T = kept.get(key, make, now.fun, now.options, *extra)
    return found


def _holds_tracers(fun: Any, options: Options, extra: tuple[Hashable, ...]) -> bool:
    functions = (fun, *extra, *(getattr(options, name) for name in FUNCTIONS))
    return any(type(f) is Captured and f.program.signature.holds_tracers for f in functions)


def _compile(driver: Driver, fun: Any, given: Options, extra: tuple[Hashable, ...]) -> xla.Jitted:
    options = check(given)

    def solve(x0: Any, args: tuple[Any, ...], limits: Limits) -> Any:
        with precision.in_full():  # for the rules of derivatives, which JAX traces late
            return placed(x0, args, limits)

    def placed(x0: Any, args: tuple[Any, ...], limits: Limits) -> Any:
        if not sharding.is_manual():
            mesh = sharding.explicit_mesh((x0, args))
            with sharding.using(mesh):
                x0 = x0 if mesh is None else sharding.on_mesh(x0, mesh)
                return driver(fun, bind(options, args), x0, args, limits, *extra)
        names = sharding.varying((x0, limits)) | getattr(fun, "varying", sharding.NONE)
        limits = sharding.share_out(limits, names)
        x0, args, limits = sharding.retype((x0, args, limits), sharding.NONE)
        return sharding.retype(driver(fun, bind(options, args), x0, args, limits, *extra), names)

    return xla.Jitted(solve)


def bind(options: Options, args: tuple[Any, ...]) -> Options:
    """Give their data to the callback and the rule, which the iteration calls without `args`."""
    callback, method = options.callback, options.method
    if type(callback) is Captured:
        options = options._replace(callback=lambda iterate: callback(iterate, *args))
    if type(method.rule) is Captured:
        bound = Method(lambda products: method.rule(products, *args), restart=method.restart)
        options = options._replace(method=bound)
    return options
