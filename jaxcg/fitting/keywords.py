"""The keywords of SciPy's fitters. Each is honoured, or refused with its remedy."""

import functools
import inspect
import math
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg.fitting.sources import as_jacobian
from jaxcg.oracle.residuals import as_arrays
from jaxcg.solvers.least_squares.marquardt import Slack

# One Levenberg-Marquardt method, which takes bounds, serves all of these.
METHODS = (None, "lm", "trf", "dogbox")
DIFFERENCES = (None, "2-point", "3-point", "cs")
_SOLVERS = {None: None, "exact": "direct", "lsmr": "cg"}
_TUNING = "The trust region adapts by itself: drop it."
_REMEDIES = {
    "jac_sparsity": "Drop it, and pass solver='cg' to least_squares, which forms no Jacobian.",
    "callback": "Pass progress=True, or call again from x with a small maxiter.",
    "workers": "Drop it. For many fits at once, pass them as a batch.",
    "Dfun": "Pass it as jac.",
    "col_deriv": "Let jac return a row for each residual.",
    "args": "Bind them to the model with functools.partial.",
    **dict.fromkeys(["tr_options", "factor", "diag"], _TUNING),
}


class Keywords(NamedTuple):
    """What SciPy's keywords come to."""

    maxfev: Any
    slack: Slack | None
    solver: str | None
    step: Any  # of finite differences, relative to x
    verbose: bool


def read(caller: str, given: dict[str, Any], maxfev: Any) -> Keywords:
    """Take up all of `given`. `maxfev` is the caller's own, of which SciPy has another name."""
    if (method := given.pop("method", None)) not in METHODS:
        raise ValueError(f"method must be 'lm', 'trf' or 'dogbox', not {method!r}.")
    if (solver := given.pop("tr_solver", None)) not in _SOLVERS:
        raise ValueError(f"tr_solver must be None, 'exact' or 'lsmr', not {solver!r}.")
    if (verbose := given.pop("verbose", 0)) not in (0, 1, 2):
        raise ValueError(f"verbose must be 0, 1 or 2, not {verbose!r}.")
    _check_scale(given.pop("x_scale", None))
    ftol, xtol, gtol, epsfcn = (
        _tolerance(given, key) for key in ("ftol", "xtol", "gtol", "epsfcn")
    )
    ftol = max(ftol, gtol**2)  # MINPACK's gtol limits a cosine, whose square is a share of the cost
    step = given.pop("diff_step", math.sqrt(epsfcn) or None)
    maxfev = either(caller, "maxfev", maxfev, "max_nfev", given)
    for name, value in given.items():
        if name not in _REMEDIES:
            raise TypeError(f"{caller}() got an unexpected keyword argument {name!r}")
        if not (value is None or (isinstance(value, dict | tuple | int) and not value)):
            raise TypeError(f"{caller} cannot honour SciPy's {name}. {_REMEDIES[name]}")
    slack = Slack(ftol, xtol) if ftol or xtol else None
    return Keywords(maxfev, slack, _SOLVERS[solver], step, bool(verbose))


def either(caller: str, name: str, value: Any, alias: str, given: dict[str, Any]) -> Any:
    """An argument that SciPy calls `alias`."""
    other = given.pop(alias, None)
    if value is not None and other is not None:
        raise TypeError(f"{caller}() got both {name} and {alias}, which are the same. Drop one.")
    return value if other is None else other


def _tolerance(given: dict[str, Any], name: str) -> float:
    value = given.pop(name, None)
    if not (value is None or (isinstance(value, numbers.Real) and float(value) >= 0)):
        raise ValueError(f"{name} must be None or a plain number of at least 0, not {value!r}.")
    return float(value or 0)


def _check_scale(scale: Any) -> None:
    """No change of a variable's unit alters the iterates, so every scale is honoured as it is."""
    if scale is None or (isinstance(scale, str) and scale == "jac"):
        return
    values = np.asarray(scale)
    if not (values.dtype.kind in "iuf" and np.all((values > 0) & (values < math.inf))):
        raise ValueError(f"x_scale must be 'jac' or positive numbers, not {scale!r}.")


def args_and_jac(fun: Callable[..., Any], args: Any, jac: Any) -> tuple[Any, Any]:
    """SciPy's third argument is `jac`, and it spreads a list of `args` over several arguments.

    Here either is one argument of `fun`, unless `fun` cannot take one.
    """
    may_be_jac = jac is None and (callable(args) or isinstance(args, str))
    if not (may_be_jac or type(args) is list):
        return args, jac
    try:
        inspect.signature(fun).bind(None, args)
    except TypeError as error:
        if may_be_jac:
            return (), args
        raise TypeError(
            "args is a list, which counts as one argument, but the function cannot be called so: "
            f"{error}. To pass each entry as an argument, make args a tuple."
        ) from None
    except ValueError:  # a built-in that has no signature
        pass
    return args, jac


def check_jac(jac: Any) -> Callable[..., Any] | None:
    """The user's Jacobian. Exact derivatives, or else central differences, serve SciPy's names."""
    if not (callable(jac) or (isinstance(jac, str | None) and jac in DIFFERENCES)):
        raise ValueError(f"jac must be a function, '2-point', '3-point' or 'cs', not {jac!r}.")
    return jac if callable(jac) else None


def with_jac(fun: Callable[..., Any], jac: Callable[..., Any] | None) -> Callable[..., Any]:
    """``fun(x, *args)``, whose derivative in x JAX takes from ``jac(x, *args)``."""
    return fun if jac is None else functools.partial(_with_jac, fun, jac)


def _with_jac(fun: Callable[..., Any], jac: Callable[..., Any], x: Array, *args: Any) -> Array:
    values, *others = as_arrays(fun(lax.stop_gradient(x), *args))
    if others or not isinstance(x, jax.Array) or jnp.iscomplexobj(x) or jnp.iscomplexobj(values):
        raise TypeError("With jac, x and the residuals must each be one real array.")
    leaves, structure = jax.tree.flatten(args)
    arrays = {k: leaf for k, leaf in enumerate(leaves) if isinstance(leaf, jax.Array)}
    fixed = {k: leaf for k, leaf in enumerate(leaves) if k not in arrays}
    shape, dtype, places = values.shape, values.dtype, range(len(leaves))

    def matrix(x: Array, arrays: dict[int, Array]) -> Any:
        given = jax.tree.unflatten(structure, map((fixed | arrays).get, places))
        return as_jacobian(jac(x, *given), math.prod(shape), x.size, jnp).astype(dtype)

    @jax.custom_jvp
    def zeros(x: Array, arrays: dict[int, Array]) -> Array:
        return jnp.zeros(shape, dtype)

    @zeros.defjvp
    def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
        change = jnp.sum(matrix(*primals) * tangents[0].astype(dtype).reshape(1, -1), 1)
        return zeros(*primals), change.reshape(shape)

    matrix(x, arrays)  # now, so that a jac which JAX cannot trace is found out in time
    return values + zeros(x, arrays)
