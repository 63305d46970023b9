"""The user's residuals as a function from one real vector to another, with its derivatives."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg import tree
from jaxcg.backend import absorbing, cost
from jaxcg.inputs.space import Space

Product = Callable[[Array], Array]

# With reverse mode alone, a Jacobian's rows may have to be found in turn: this many at once.
ROWS_AT_ONCE = 64


@dataclasses.dataclass(frozen=True, eq=False)
class Residuals:
    """It lives only while a solve is being traced."""

    function: Product
    x: jax.ShapeDtypeStruct
    count: int
    eps: float  # the rounding unit of the narrowest variable or residual
    forward: bool  # whether JAX can differentiate it in forward mode

    @classmethod
    def of(cls, fun: Callable[[Any], Any], space: Space, x: Array) -> "Residuals":
        """For a function of the user's variables that returns any pytree of numbers."""
        epsilons = [space.eps]

        @jax.jit  # so that it is traced, and differentiated, once for all its uses
        def flat(vector: Array) -> Array:
            parts = []
            for leaf in as_arrays(fun(space.unpack(vector))):
                epsilons.append(float(jnp.finfo(leaf.dtype).eps))
                parts += [leaf.real, leaf.imag] if jnp.iscomplexobj(leaf) else [leaf]
            return jnp.concatenate([part.ravel().astype(vector.dtype) for part in parts])

        traced = jax.make_jaxpr(flat)(x)
        return cls(
            flat,
            jax.ShapeDtypeStruct(x.shape, x.dtype),
            traced.out_avals[0].size,
            max(epsilons),
            not cost.has_reverse_rule(traced.jaxpr),
        )

    @property
    def size(self) -> int:
        """The number of variables."""
        return self.x.size

    def jacobian(self, x: Array, *, quick: bool = False) -> tuple[Array, Array]:
        """The residuals, and their Jacobian's columns. `quick` ones are without `absorbing`."""
        basis = tree.basis(self.size, x.dtype)
        if self.forward:
            along = (lambda x, v: jax.jvp(self.function, (x,), (v,))) if quick else self._along
            r, columns = jax.vmap(along, (None, 0), (None, 0))(x, basis)
            return r, columns
        r, forward, backward = self.products(x)
        if self._transposes and self.size < self.count:
            return r, jax.vmap(forward)(basis)

        def row(index: Array) -> Array:
            return backward((jnp.arange(self.count) == index).astype(x.dtype))

        return r, lax.map(row, jnp.arange(self.count), batch_size=ROWS_AT_ONCE).T

    @functools.cached_property
    def _along(self) -> Any:
        return jax.jit(functools.partial(absorbing.jvp, self.function))

    def products(self, x: Array) -> tuple[Array, Product, Product]:
        """The residuals, and the functions that multiply by their Jacobian and its transpose."""
        if self.forward:
            r, forward = jax.linearize(self.function, x)
            return r, forward, lambda v: jax.linear_transpose(forward, x)(v)[0]
        r, pullback = jax.vjp(self.function, x)

        def backward(v: Array) -> Array:
            return pullback(v)[0]

        def by_reverse_mode(u: Array) -> Array:
            if self._transposes:
                return jax.linear_transpose(backward, r)(u)[0]
            return jax.vjp(backward, jnp.ones_like(r))[1](u)[0]

        return r, by_reverse_mode, backward

    @functools.cached_property
    def _transposes(self) -> bool:
        """Whether the reverse pass is made of operations that JAX knows to be linear."""

        def attempt(x: Array) -> Any:
            r, pullback = jax.vjp(self.function, x)
            return jax.linear_transpose(pullback, r)((x,))

        try:
            jax.eval_shape(attempt, self.x)
        except Exception:  # each primitive refuses in its own way
            return False
        return True

    def cost_and_gradient(self, x: Array, *, by_columns: bool) -> tuple[Array, Array]:
        """Half the sum of squares, and its gradient: `by_columns` needs no reverse mode."""
        if by_columns and self.forward:
            r, columns = self.jacobian(x)
            return jnp.sum(r**2) / 2, jnp.sum(columns * r[None], 1)
        return jax.value_and_grad(lambda u: jnp.sum(self.function(u) ** 2) / 2)(x)


def as_arrays(returned: Any, library: Any = jnp) -> list[Array]:
    """The leaves of what a residual function returned, as arrays of floats."""
    try:
        leaves = [library.asarray(leaf) for leaf in jax.tree.leaves(returned)]
    except (TypeError, ValueError):
        leaves = []
    if not any(leaf.size for leaf in leaves) or any(a.dtype.kind in "OSU" for a in leaves):
        raise TypeError(
            "residuals must return an array, or a pytree of arrays, with at least one entry, but "
            f"returned {returned!r}."
        )
    return [a if jnp.issubdtype(a.dtype, jnp.inexact) else a.astype(float) for a in leaves]
