"""A user's function, and what an oracle for it answers. x is a packed vector throughout."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg import tree
from jaxcg.inputs import constraints
from jaxcg.tree import Vector

Product = Callable[[Array], Array]


class Function(NamedTuple):
    """``fun(x, *args)``, which returns a scalar objective or else a vector of residuals.

    Attributes:
        jac: ``jac(x, *args)`` or, for an objective, True if `fun` returns the gradient too.
        outer: ``outer(returned, *args)``, written with JAX, such as a loss. It takes the place of
            what `fun` returned.
        part: The field of that which holds the residuals, if there are others.
        prefers_jax: Whether `jac` serves only if JAX cannot trace `fun`.
    """

    fun: Any
    jac: Any = None
    is_scalar: bool = False
    has_aux: bool = False
    outer: Callable[..., Any] | None = None
    part: str | None = None
    prefers_jax: bool = False
    name: str = "the objective"

    def as_one(self) -> "Function":
        """With `outer`, and a vector's `jac`, made part of `fun`, as JAX traces it."""
        if self.is_scalar or not (self.jac or self.outer):
            return self
        fun = self.fun
        if self.jac and not self.prefers_jax:
            fun = functools.partial(_with_jac, fun, self.jac)
        if self.outer:
            fun = functools.partial(_composed, self.outer, fun)
        return self._replace(fun=fun, jac=None, outer=None)


class Point(NamedTuple):
    """A point with all that the objective says of it."""

    x: Vector
    fun: Array
    jac: Vector
    aux: Any


class ScalarOracle(Protocol):
    """An objective."""

    @property
    def eps(self) -> float:
        """The rounding unit of the narrowest variable, or of the value."""

    @property
    def cost(self) -> float:
        """An estimate of the work in one evaluation."""

    @property
    def aux_types(self) -> Any:
        """The shapes and dtypes of aux, inside a trace."""

    def gradient(self, x: Vector) -> Point:
        """The value, the gradient and aux."""


class VectorOracle(Protocol):
    """Residuals or constraints, as one real vector."""

    @property
    def eps(self) -> float:
        """The rounding unit of the narrowest variable or residual."""

    @property
    def jacobian_eps(self) -> float:
        """The same for the Jacobian, which differences make coarser."""

    @property
    def count(self) -> int:
        """The length of the vector."""

    @property
    def live(self) -> Any:
        """How many of its entries are the user's. The rest are zeros, as padding."""

    @property
    def types(self) -> Any:
        """A pytree with the shapes and dtypes that the user's residuals have."""

    def returned(self, x: Array) -> Any:
        """All that the function returns."""

    def jacobian(self, x: Array) -> tuple[Array, Array]:
        """The vector, and its Jacobian's columns."""

    def gradients(self, x: Array) -> tuple[Array, Array]:
        """The vector, and the gradient of each entry. There may be few of those."""

    def pullback(self, x: Array) -> tuple[Array, Product]:
        """The vector, and the product with its Jacobian's transpose."""

    def of_part(self, part: str) -> "VectorOracle":
        """The oracle of another field of what the function returns."""


def checked(fun: Any, name: str = "fun") -> Any:
    """`fun`, if it can be called."""
    if not callable(fun):
        kind = "None" if fun is None else type(fun).__name__
        raise TypeError(f"{name} must be a function, not {kind}. Pass f, not f(x).")
    return fun


def of_constraints(given: Any, warm: Any = None) -> tuple[Function, ...]:
    """A function for each of the constraints, in any of their forms. `warm` is a result."""
    each = constraints.gather(given)
    multipliers = constraints.earlier_multipliers(warm, len(each))
    return tuple(
        Function(
            constraints.with_limits(one, k, multipliers[k]), one.jac, part="values",
            prefers_jax=True, name=constraints.name(k),
        )
        for k, one in enumerate(each)
    )  # fmt: skip


def as_arrays(returned: Any, xp: Any = jnp) -> Any:
    """What a residual function returned, as a pytree of floats. A list of numbers is one array."""
    try:
        arrays = jax.tree.map(xp.asarray, returned)
        is_row = type(arrays) in (list, tuple) and all(getattr(a, "ndim", 1) == 0 for a in arrays)
        arrays = xp.stack(arrays) if is_row else arrays
    except (TypeError, ValueError):
        arrays = None
    leaves = jax.tree.leaves(arrays)
    if not any(leaf.size for leaf in leaves) or any(a.dtype.kind in "OSU" for a in leaves):
        raise TypeError(
            "residuals must return an array, or a pytree of arrays, with at least one entry, but "
            f"returned {returned!r}."
        )
    return jax.tree.map(as_inexact_array, arrays)


def as_inexact_array(array: Any) -> Any:
    """Integers as floats."""
    return array if jnp.issubdtype(array.dtype, jnp.inexact) else array.astype(float)


def chosen(returned: Any, part: str | None, xp: Any = jnp) -> Any:
    """The residuals among what a function returned."""
    if part is None:
        return as_arrays(returned, xp)
    return as_inexact_array(xp.asarray(getattr(returned, part)))


def joined(residuals: Any, dtype: np.dtype) -> Any:
    """`chosen` residuals as one vector. Imaginary parts follow the real ones of their array."""
    leaves = jax.tree.leaves(residuals)
    parts = [p for a in leaves for p in ((a.real, a.imag) if a.dtype.kind == "c" else (a,))]
    return tree.library(*parts).concatenate([part.ravel().astype(dtype) for part in parts])


def rounding_unit(arrays: Any) -> float:
    """That of the narrowest of these inexact arrays, or their types."""
    return max(float(jnp.finfo(leaf.dtype).eps) for leaf in jax.tree.leaves(arrays))


def as_jacobian(returned: Any, count: int, size: int, xp: Any, name: str = "jac") -> Any:
    """What a user's `jac` returned, as a real matrix with a row for each entry of the value."""
    is_sparse = hasattr(returned, "toarray")
    matrix = returned if is_sparse and xp is np else xp.asarray(dense(returned))
    if matrix.dtype.kind == "c":
        matrix = xp.concatenate([dense(matrix).real, dense(matrix).imag])
    is_misshapen = min(count, size) > 1 and matrix.ndim > 1 and matrix.shape[-1] != size
    if math.prod(matrix.shape) != count * size or is_misshapen:
        raise ValueError(
            f"{name} must return the shape {(count, size)}, a row for each entry of the value and "
            f"a column for each variable, but returned shape {np.shape(returned)}."
        )
    return matrix.reshape(count, size)


def dense(matrix: Any) -> Any:
    """One of SciPy's sparse matrices as an array. Anything else stays as it is."""
    return matrix.toarray() if hasattr(matrix, "toarray") else matrix


def _composed(outer: Callable[..., Any], fun: Callable[..., Any], x: Any, *args: Any) -> Any:
    return outer(fun(x, *args), *args)


def _with_jac(fun: Callable[..., Any], jac: Callable[..., Any], x: Array, *args: Any) -> Array:
    """``fun(x, *args)``, whose derivative in x JAX takes from ``jac(x, *args)``."""
    values, *others = jax.tree.leaves(as_arrays(fun(lax.stop_gradient(x), *args)))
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
