"""From a public call to a cached, compiled driver."""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np

from jaxcg.core import cache
from jaxcg.core.options import Options, check, check_limits
from jaxcg.core.stopping import Limits
from jaxcg.directions.method import Method

# Called under `jit` as driver(fun, options, x0, args, limits, *extra).
Driver = Callable[..., Any]
_TRACED = (jax.Array, np.ndarray, np.number, int, float, complex)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Fixed:
    """A leaf of `args` that is no array, such as a string or a function."""

    value: Hashable


def wrap_args(args: Any) -> tuple[Any, ...]:
    """`args` as a tuple that `jit` accepts. Anything but a tuple is one argument, as in SciPy."""
    args = args if isinstance(args, tuple) else (args,)
    if all(isinstance(arg, jax.Array) for arg in args):
        return args
    return jax.tree.map(_fix, args)


def _fix(leaf: Any) -> Any:
    if isinstance(leaf, _TRACED) and not isinstance(leaf, bool):
        return leaf
    if not isinstance(leaf, Hashable):
        raise TypeError(
            f"args holds a {type(leaf).__name__}, which is neither an array, a pytree nor hashable. "
            "Convert it with jnp.asarray, or let the objective close over it."
        )
    return _Fixed(leaf)


def unwrap_args(args: tuple[Any, ...]) -> tuple[Any, ...]:
    """The inverse of `wrap_args`."""

    def is_fixed(node: Any) -> bool:
        return isinstance(node, _Fixed)

    return jax.tree.map(lambda leaf: leaf.value if is_fixed(leaf) else leaf, args, is_leaf=is_fixed)


def limits(gtol: Any, ftarget: Any, maxiter: Any, maxfev: Any) -> Limits:
    """The checked thresholds."""
    return check_limits(gtol, ftarget, maxiter, maxfev)


def compiled(driver: Driver, fun: Any, options: Options, *extra: Hashable) -> Callable[..., Any]:
    """`driver` as a jitted function of ``(x0, wrapped args, limits)``, the same one each time."""
    if not callable(fun):
        raise TypeError(f"fun must be a function of x, not {type(fun).__name__}. Pass f, not f(x).")
    # The functions are taken out of the options, so that the cache does not keep them alive.
    method = options.method
    rule, settings = method, None
    if isinstance(method, Method):
        rule, settings = method.rule, (method.restart, method.memory, method.constants)
    parts = {
        "method": rule,
        "jac": options.jac,
        "precondition": options.precondition,
        "callback": options.callback,
    }
    functions = {name: part for name, part in parts.items() if callable(part)}
    rest = options._replace(**parts | dict.fromkeys(functions))
    key = (driver, rest, settings, extra, *functions)
    try:
        hash(key)
    except TypeError:
        check(options)
        raise TypeError(f"The constants of {method!r} must be plain numbers, not arrays.") from None
    make = functools.partial(_compile, driver, rest, settings, list(functions), extra)
    return cache.lookup([fun, *functions.values()], key, make)


def _compile(
    driver: Driver,
    rest: Options,
    settings: Any,
    names: list[str],
    extra: tuple[Hashable, ...],
    getters: list[cache.Getter],
) -> Callable[..., Any]:
    def restore() -> tuple[Any, Options]:
        fun, *functions = (get() for get in getters)
        options = rest._replace(**dict(zip(names, functions, strict=True)))
        if settings is not None:
            restart, memory, constants = settings
            method = Method(options.method, restart=restart, memory=memory, **dict(constants))
            options = options._replace(method=method)
        return fun, check(options)

    def solve(x0: Any, args: tuple[Any, ...], limits: Limits) -> Any:
        return driver(*restore(), x0, unwrap_args(args), limits, *extra)

    restore()  # so that bad options raise here, and are not cached
    return jax.jit(solve)
