"""The options that decide what is compiled."""

import math
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxcg.directions.method import as_method
from jaxcg.linesearch import LineSearch


class Iterate(NamedTuple):
    """What a callback receives after each iteration. The fields are those of `Result`.

    In a fit `fun` is the cost. In `root` it is the norm of the residuals, and `jac` holds them.
    """

    x: Any
    fun: Array
    jac: Any
    grad_norm: Array
    nit: Array
    nfev: Array
    aux: Any


class Options(NamedTuple):
    """As the user gave them. The first four are for the solvers that search along lines."""

    method: Any = "auto"
    line_search: LineSearch | None = None
    norm: float = 2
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


def check_jit(jit: object) -> None:
    """Refuse a `jit` that is none of its three values."""
    if not (jit is None or isinstance(jit, bool | np.bool_)):
        raise TypeError(f"jit must be None, True or False, not {jit!r}.")
