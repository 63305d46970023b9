"""Constraints that JAX can trace, as one function whose derivatives a solver reads."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg.inputs import call
from jaxcg.inputs import constraints as forms
from jaxcg.inputs.constraints import Constraint
from jaxcg.inputs.options import Options
from jaxcg.inputs.space import Space
from jaxcg.oracle.capture import UNREAD, Axes, Captured
from jaxcg.results.constrained import Shapes
from jaxcg.solvers.constrained.base import Request, Rows


def function(constraints: Sequence[Constraint], first: int = 0) -> Any:
    """From ``(x, *args)`` to the `Rows` of each constraint. `first` is the first one's index."""

    def each(x: Any, *args: Any) -> list[Rows]:
        return [checked(one, one.fun(x, *args), k, jnp) for k, one in enumerate(constraints, first)]

    return each


def checked(one: Constraint, returned: Any, index: int, xp: Any) -> Rows:
    """What a constraint returned, as an array of the library `xp`, with its limits."""
    name = forms.name(index)
    xp = np if isinstance(returned, int | float) else xp  # JAX would keep it as a Python number
    is_plain = isinstance(returned, list | tuple) or jax.tree_util.all_leaves([returned])
    values = xp.asarray(returned) if is_plain and not isinstance(returned, str) else None
    if values is None or values.dtype.kind not in "fiuV":
        kind = type(returned).__name__ if values is None else values.dtype
        raise TypeError(
            f"{name} must return a real number or array, not {kind}. For g(x) <= 1, write "
            "jaxcg.Constraint(g, upper=1)."
        )
    shape = np.broadcast_shapes(one.lower.shape, one.upper.shape)
    sizes = zip(shape[::-1], values.shape[::-1], strict=False)
    if len(shape) > values.ndim or any(size not in (1, wanted) for size, wanted in sizes):
        if values.size != 1 or np.prod(shape) != 1:
            raise ValueError(
                f"{name} returns the shape {values.shape}, to which its limits, of the shape "
                f"{shape}, do not broadcast. Give one number, or one for each entry."
            )
        return Rows(values, one.lower.reshape(()), one.upper.reshape(()))
    return Rows(values, xp.asarray(one.lower), xp.asarray(one.upper))


def join(parts: Sequence[Rows], dtype: Any, xp: Any = jnp) -> Rows:
    """One vector of values, and one for each side. With no entries at all, one row is left open."""

    def flat(field: int) -> Any:
        full = (xp.broadcast_to(part[field], part.values.shape) for part in parts)
        return xp.concatenate([a.ravel().astype(dtype) for a in full])

    if not any(part.values.size for part in parts):
        return Rows(*(xp.full(1, value, dtype) for value in (0, -np.inf, np.inf)))
    return Rows(flat(0), flat(1), flat(2))


def capture(
    now: call.Call,
    constraints: Sequence[Constraint],
    x0: Any,
    args: Any,
    axes: Axes | None = None,
    **how: bool,
) -> tuple[call.Call, Captured]:
    """The constraints, and `now` with their data. That was captured alike, with ``always=True``."""
    theirs = call.capture(function(constraints), Options(), x0, args, axes, **how)
    given = len(theirs.args) - theirs.closed
    shared = [b if a is UNREAD else a for a, b in zip(now.args, theirs.args[:given], strict=False)]
    reads = tuple(k if k < given else k - given + len(now.args) for k in theirs.fun.reads)
    both = now._replace(
        args=(*shared, *now.args[given:], *theirs.args[given:]),
        axes=now.axes + theirs.axes[given:],
        closed=now.closed + theirs.closed,
    )
    return both, dataclasses.replace(theirs.fun, reads=reads)


@dataclasses.dataclass(frozen=True, eq=False)
class Joined:
    """Captured constraints on their data, as functions of a flat x."""

    captured: Any
    space: Space
    args: tuple[Any, ...]

    @functools.cached_property
    def _types(self) -> list[Any]:
        x = jax.ShapeDtypeStruct((self.space.size,), self.space.dtype)
        return [part.values for part in jax.eval_shape(self._parts, x)]

    @property
    def shapes(self) -> Shapes:
        """Of what each returns."""
        return tuple(kind.shape for kind in self._types)

    @property
    def eps(self) -> float:
        """The rounding unit of the narrowest value."""
        floats = (a.dtype for a in self._types if jnp.issubdtype(a.dtype, jnp.floating))
        return max((float(jnp.finfo(dtype).eps) for dtype in floats), default=0.0)

    def _parts(self, x: Any) -> list[Rows]:
        return self.captured(self.space.unpack(x), *self.args)  # type: ignore[no-any-return]

    def rows(self, x: Any) -> Rows:
        """The values and the limits."""
        return join(self._parts(x), self.space.dtype)

    def read(self, request: Request) -> tuple[Rows, Any]:
        """The rows, and the normals that are asked for."""

        def values(x: Any) -> tuple[Any, Rows]:
            rows = self.rows(x)
            return rows.values, rows

        if request.multipliers is not None:
            _, pull, rows = jax.vjp(values, request.x, has_aux=True)
            return rows, pull(request.multipliers + request.shift(rows))[0]
        is_tall = sum(kind.size for kind in self._types) >= self.space.size
        cheaper, other = (jax.jacfwd, jax.jacrev) if is_tall else (jax.jacrev, jax.jacfwd)
        try:
            jax.eval_shape(cheaper(values, has_aux=True), request.x)
        except (TypeError, ValueError, NotImplementedError):  # a `custom_vjp`, or a `while_loop`
            cheaper = other
        jacobian, rows = cheaper(values, has_aux=True)(request.x)
        return rows, jacobian
