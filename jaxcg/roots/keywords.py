"""The call forms of SciPy's `root`. Each is honoured, or refused with its remedy."""

import numbers
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg.fitting.keywords import either
from jaxcg.oracle.residuals import as_arrays

# One method serves all of these.
METHODS = (
    *("hybr", "lm", "broyden1", "broyden2", "anderson", "linearmixing", "diagbroyden"),
    *("excitingmixing", "krylov", "df-sane"),
)
# Our names for SciPy's options.
_OPTIONS = {"tol": "xtol", "ftarget": "fatol", "maxiter": "maxiter", "maxfev": "maxfev"}


def thresholds(method: Any, options: Mapping[str, Any] | None, **own: Any) -> tuple[Any, ...]:
    """``(tol, ftarget, maxiter, maxfev)``, from our `own` keywords and SciPy's `options`."""
    if not (method is None or (isinstance(method, str) and method.lower() in METHODS)):
        raise ValueError(f"method must be None or one of SciPy's, such as 'hybr', not {method!r}.")
    # Zero, like False and None, is how SciPy asks for an option's default.
    left = {name: value for name, value in (options or {}).items() if np.any(value)}
    tol, *rest = (either("root", name, own[name], alias, left) for name, alias in _OPTIONS.items())
    if left:
        raise ValueError(
            f"root takes the options {', '.join(_OPTIONS.values())}, and adapts the rest by "
            f"itself. Drop {', '.join(left)}."
        )
    if not (isinstance(tol, jax.Array | None) or (isinstance(tol, numbers.Real) and tol >= 0)):  # type: ignore[operator]
        raise ValueError(f"tol must be None or a number of at least 0, not {tol!r}.")
    return 0.0 if tol is None else tol, *rest


def functions(fun: Any, jac: Any) -> tuple[Callable[..., Any], Callable[..., Any] | None]:
    """The function of the residuals, and that of their Jacobian if the user has one."""
    if not callable(fun):
        raise TypeError(f"fun must be a function, not {type(fun).__name__}. Pass f, not f(x).")
    if not (isinstance(jac, bool | None) or callable(jac)):
        raise TypeError(f"jac must be None, a function, or True if fun returns it, not {jac!r}.")
    if jac is not True:
        return (lambda x, *args: _joined(fun(x, *args))) if jac else fun, jac or None
    last: list[Any] = [None, None]

    def both(x: Any, *args: Any) -> Any:
        if isinstance(x, np.ndarray) and np.array_equal(x, last[0]):
            return last[1]
        at = x.copy() if isinstance(x, np.ndarray) else None
        pair = fun(x, *args)
        if not (isinstance(pair, tuple | list) and len(pair) == 2):
            raise TypeError("With jac=True, fun must return a pair (residuals, Jacobian).")
        if at is not None:
            last[:] = at, pair
        return pair

    return lambda x, *args: _joined(both(x, *args)[0]), lambda x, *args: both(x, *args)[1]


def arrays(returned: Any, library: Any = jnp) -> Any:
    """What a function returned, as a pytree of inexact arrays. A list of numbers is one array."""
    returned = _joined(returned)
    return jax.tree.unflatten(jax.tree.structure(returned), as_arrays(returned, library))


def _joined(returned: Any) -> Any:
    if type(returned) not in (list, tuple) or not jax.tree_util.all_leaves(returned):
        return returned
    is_traced = any(isinstance(entry, jax.core.Tracer) for entry in returned)
    return returned if any(map(np.ndim, returned)) else (jnp if is_traced else np).asarray(returned)
