"""The forms in which constraints are given, checked and brought to one."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg import tree

_SIDES = {"eq": (0.0, 0.0), "ineq": (0.0, math.inf)}  # SciPy's types
_KEYS = {"type", "fun", "jac", "args"}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Constraint:
    """``lower <= fun(x, *args) <= upper``, to pass as ``constraints=``. It is a pytree.

    Attributes:
        fun: It takes the objective's arguments, and returns a real number or array.
        lower: A number or an array that broadcasts to that, and may be traced. None or an infinity
            leaves this side open.
        upper: Likewise. Equal limits make an equality.
        jac: ``jac(x, *args)``, the Jacobian of a `fun` that JAX cannot trace. By default such a
            function is differenced.

    >>> import jax.numpy as jnp
    >>> import jaxcg
    >>> disc = jaxcg.Constraint(lambda x: x @ x, upper=2)
    >>> jaxcg.minimize(jnp.sum, jnp.zeros(2), constraints=disc).x.round(6).tolist()
    [-1.0, -1.0]
    """

    fun: Callable[..., Any] = dataclasses.field(metadata={"static": True})
    lower: Any = -math.inf
    upper: Any = math.inf
    jac: Callable[..., Any] | None = dataclasses.field(
        default=None, kw_only=True, metadata={"static": True}
    )


class Limited(NamedTuple):
    """What a constraint returned, as an array, its limits, and any multipliers to start from."""

    values: Any
    lower: Any
    upper: Any
    warm: Any = None


def gather(given: Any) -> tuple[Constraint, ...]:
    """None, one constraint or several, each in any form, as `Constraint`s with checked limits."""
    if given is None or (type(given) is tuple and not given):
        return ()
    several = given if isinstance(given, list | tuple) else [given]
    return tuple(_checked(_convert(one, name(k)), name(k)) for k, one in enumerate(several))


def name(index: int) -> str:
    """What messages call a constraint."""
    return f"constraints[{index}]"


def with_limits(one: Constraint, index: int, warm: Any = None) -> Callable[..., Limited]:
    """A checked constraint as a function of ``(x, *args)``, for JAX's arrays or NumPy's."""
    limited = functools.partial(_evaluate, one.fun, one.lower, one.upper, name(index))
    return limited if warm is None else functools.partial(_warmed, limited, warm, name(index))


def earlier_multipliers(warm: Any, count: int) -> list[Any]:
    """From a result, the multipliers of each of so many constraints. None gives None for each."""
    if warm is None:
        return [None] * count
    if not hasattr(warm, "multipliers"):
        raise TypeError(f"warm must be an earlier result of minimize, not {type(warm).__name__}.")
    if (had := len(warm.multipliers or ())) != count or not count:
        raise ValueError(
            f"warm passes on the multipliers of constraints, but its solve had {had} and this one "
            f"has {count}. Drop warm: x0=warm.x alone starts from its point."
        )
    return list(warm.multipliers)


def _warmed(limited: Callable[..., Limited], warm: Any, name: str, *given: Any) -> Limited:
    returned: Limited = limited(*given)
    if np.shape(warm) != returned.values.shape:
        raise ValueError(
            f"warm has multipliers of the shape {np.shape(warm)} for {name}, which returns the "
            f"shape {returned.values.shape}. Pass one result of a problem of the same shape."
        )
    return returned._replace(warm=warm)


def _evaluate(fun: Any, lower: Any, upper: Any, name: str, x: Any, *args: Any) -> Limited:
    returned = fun(x, *args)
    is_number = isinstance(returned, int | float)  # JAX would keep it as a Python number
    xp: Any = jnp if tree.is_traced(x) and not is_number else np
    is_plain = isinstance(returned, list | tuple) or jax.tree_util.all_leaves([returned])
    values = xp.asarray(returned) if is_plain and not isinstance(returned, str) else None
    if values is None or values.dtype.kind not in "fiuV":
        kind = type(returned).__name__ if values is None else values.dtype
        raise TypeError(
            f"{name} must return a real number or array, not {kind}. For g(x) <= 1, write "
            "jaxcg.Constraint(g, upper=1)."
        )
    shape = np.broadcast_shapes(lower.shape, upper.shape)
    sizes = zip(shape[::-1], values.shape[::-1], strict=False)
    if len(shape) > values.ndim or any(size not in (1, wanted) for size, wanted in sizes):
        if values.size != 1 or np.prod(shape) != 1:
            raise ValueError(
                f"{name} returns the shape {values.shape}, to which its limits, of the shape "
                f"{shape}, do not broadcast. Give one number, or one for each entry."
            )
        return Limited(values, lower.reshape(()), upper.reshape(()))
    return Limited(values, xp.asarray(lower), xp.asarray(upper))


def _convert(one: Any, name: str) -> Constraint:
    if isinstance(one, Constraint):
        if one.lower is Constraint.lower and one.upper is Constraint.upper:
            raise ValueError(
                f"{name} has no limit. For g(x) <= 0 write jaxcg.Constraint(g, upper=0), and for "
                "g(x) = 0 jaxcg.Constraint(g, 0, 0)."
            )
        return one
    if isinstance(one, Mapping):
        return _from_dict(one, name)
    if not (hasattr(one, "lb") and (hasattr(one, "A") or hasattr(one, "fun"))):
        raise TypeError(
            f"{name} is a {type(one).__name__}. Pass jaxcg.Constraint(fun, lower, upper), or "
            "SciPy's dict, LinearConstraint or NonlinearConstraint. Bounds go in bounds=."
        )
    if np.any(one.keep_feasible):
        raise ValueError(
            f"{name} has keep_feasible=True, but only bounds hold at every evaluation. Drop it, "
            "or state the constraint in bounds=."
        )
    # SciPy turns a number into an array of one entry.
    limits = [np.reshape(a, ()) if np.size(a) == 1 else a for a in (one.lb, one.ub)]
    if hasattr(one, "A"):
        return Constraint(_linear(one.A, name), *limits)
    return Constraint(_with_own(one.fun), *limits, jac=_jacobian(one.jac))


def _from_dict(one: Mapping[str, Any], name: str) -> Constraint:
    kind = str(one.get("type")).lower()
    if kind not in _SIDES or "fun" not in one or not _KEYS.issuperset(one):
        raise ValueError(
            f"{name} must have a 'type', 'eq' or 'ineq', and a 'fun', and may have 'jac' and "
            f"'args'. It has the keys {list(one)}, and the type {one.get('type')!r}."
        )
    args = one.get("args", ())
    args = args if isinstance(args, tuple | list) else (args,)
    jac = _jacobian(one.get("jac"), *args)
    return Constraint(_with_own(one["fun"], *args), *_SIDES[kind], jac=jac)


def _with_own(function: Any, *own: Any) -> Any:
    """SciPy's constraints take their own arguments, and not the objective's."""
    return (lambda x, *_: function(x, *own)) if callable(function) else function


def _jacobian(jac: Any, *own: Any) -> Any:
    return _with_own(jac, *own) if callable(jac) else None


def _linear(matrix: Any, name: str) -> Callable[..., Any]:
    if hasattr(matrix, "tocoo"):
        product = functools.partial(_sparse_product, matrix.tocoo())
    else:
        product = functools.partial(jnp.matmul, np.asarray(matrix, float), precision="highest")

    def fun(x: Any, *_: Any) -> Any:
        if getattr(x, "size", None) != matrix.shape[1]:
            raise ValueError(
                f"The matrix of {name} has {matrix.shape[1]} columns, so x0 must be one array "
                "with as many entries."
            )
        return product(x.ravel())

    return fun


def _sparse_product(matrix: Any, x: Any) -> Any:
    terms = jnp.asarray(matrix.data, x.dtype) * x[matrix.col]
    return jax.ops.segment_sum(terms, matrix.row, matrix.shape[0])


def _checked(one: Constraint, name: str) -> Constraint:
    if not callable(one.fun):
        raise TypeError(f"The fun of {name} must be a function, not {type(one.fun).__name__}.")
    lower, upper = _limit(one.lower, -math.inf, name), _limit(one.upper, math.inf, name)
    try:
        np.broadcast_shapes(lower.shape, upper.shape)
    except ValueError:
        raise ValueError(
            f"The limits of {name} have the shapes {lower.shape} and {upper.shape}, which differ."
        ) from None
    if not tree.is_traced(lower, upper):
        _check_values(name, *np.broadcast_arrays(lower, upper))
    return dataclasses.replace(one, lower=lower, upper=upper)


def _limit(given: Any, absent: float, name: str) -> Any:
    if isinstance(given, jax.Array):
        return given
    filled = jax.tree.map(lambda a: absent if a is None else a, given, is_leaf=lambda a: a is None)
    try:
        return (jnp if tree.is_traced(filled) else np).asarray(filled, float)
    except (TypeError, ValueError):
        raise TypeError(f"A limit of {name} must be real numbers or None, not {given!r}.") from None


def _check_values(name: str, lower: np.ndarray, upper: np.ndarray) -> None:
    valid = (lower <= upper) & (lower < math.inf) & (upper > -math.inf)
    if valid.all():
        return
    index = tuple(np.argwhere(~valid)[0].tolist())
    low, high = float(lower[index]), float(upper[index])
    fault = "the lower is above the upper" if low > high else "no finite number lies between them"
    raise ValueError(f"The limits of {name}{list(index) or ''} are ({low}, {high}): {fault}.")
