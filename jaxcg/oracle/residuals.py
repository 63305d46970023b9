"""Residuals or constraints inside a trace: a function from one real vector to another."""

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
from jaxcg.oracle.function import Product, chosen, joined, rounding_unit
from jaxcg.oracle.sparsity import Sparsity, find

# With reverse mode alone, a Jacobian's rows may have to be found in turn: this many at once.
ROWS_AT_ONCE = 64


@dataclasses.dataclass(frozen=True, eq=False)
class Residuals:
    """A `VectorOracle`, which also has products. It lives only while a solve is being traced."""

    function: Product
    x: jax.ShapeDtypeStruct
    count: int
    eps: float
    forward: bool  # whether JAX can differentiate it in forward mode
    live: Any
    types: Any
    source: Callable[[Any], Any]  # of the user's variables
    space: Space

    @classmethod
    def of(
        cls, fun: Callable[[Any], Any], space: Space, part: str | None = None, live: Any = None
    ) -> "Residuals":
        """For a function of the user's variables. It returns the residuals, or has such a part."""
        x, types = jax.ShapeDtypeStruct((space.size,), space.dtype), []

        @jax.jit  # so that it is traced, and differentiated, once for all its uses
        def flat(vector: Array) -> Array:
            residuals = chosen(fun(space.unpack(vector)), part)
            types.append(jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), residuals))
            return joined(residuals, vector.dtype)  # type: ignore[no-any-return]

        traced = jax.make_jaxpr(flat)(x)
        count, eps = traced.out_avals[0].size, max(space.eps, rounding_unit(types[0]))
        forward = not cost.has_reverse_rule(traced.jaxpr)
        live = count if live is None else live
        return cls(flat, x, count, eps, forward, live, types[0], fun, space)

    @property
    def jacobian_eps(self) -> float:
        return self.eps

    def returned(self, x: Array) -> Any:
        return self.source(self.space.unpack(x))

    def of_part(self, part: str) -> "Residuals":
        return Residuals.of(self.source, self.space, part, self.live)

    def values(self, x: Array) -> Array:
        """The vector alone."""
        return self.function(x)

    def gradients(self, x: Array) -> tuple[Array, Array]:
        if self.forward and (self.count >= self.size or not self._reverses):
            r, columns = self.jacobian(x, quick=True)
            return r, columns.T
        rows, r = jax.jacrev(lambda u: (self.function(u),) * 2, has_aux=True)(x)
        return r, rows

    def pullback(self, x: Array) -> tuple[Array, Product]:
        if not self._reverses:
            r, rows = self.gradients(x)
            return r, lambda y: jnp.matmul(y, rows, precision="highest")
        r, pull = jax.vjp(self.function, x)
        return r, lambda y: pull(y)[0]

    def pulled(self, x: Array, y: Array) -> Array:
        """The product of the Jacobian's transpose with `y`."""
        return self.pullback(x)[1](y)

    def along(self, x: Array, directions: Array, *, quick: bool = False) -> tuple[Array, Array]:
        """The vector, and its derivative along each row of `directions`, in forward mode."""
        along = (lambda x, v: jax.jvp(self.function, (x,), (v,))) if quick else self._along
        r, columns = jax.vmap(along, (None, 0), (None, 0))(x, directions)
        return r, columns

    @functools.cached_property
    def _reverses(self) -> bool:
        """Whether JAX can differentiate it in reverse mode, as it cannot a `lax.while_loop`."""
        try:
            jax.eval_shape(jax.grad(lambda u: jnp.sum(self.function(u))), self.x)
        except ValueError:
            return False
        return True

    @property
    def size(self) -> int:
        """The number of variables."""
        return self.x.size

    def jacobian(self, x: Array, *, quick: bool = False) -> tuple[Array, Array]:
        """The residuals, and their Jacobian's columns. `quick` ones are without `absorbing`."""
        basis = tree.basis(self.size, x.dtype)
        if self.forward:
            return self.along(x, basis, quick=quick)
        r, forward, backward = self.products(x)
        if self._transposes and self.size < self.count:
            return r, jax.vmap(forward)(basis)

        def row(index: Array) -> Array:
            return backward((jnp.arange(self.count) == index).astype(x.dtype))

        return r, lax.map(row, jnp.arange(self.count), batch_size=ROWS_AT_ONCE).T

    @functools.cached_property
    def sparsity(self) -> Sparsity | None:
        """The pattern of the Jacobian, if it is sparse and not empty."""
        found = find(self.function, self.x)
        return found if found and len(found.rows) else None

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
        except (
            AssertionError,
            NotImplementedError,
            TypeError,
            ValueError,
        ):  # each primitive refuses in its own way
            return False
        return True

    def cost_and_gradient(self, x: Array, *, by_columns: bool) -> tuple[Array, Array]:
        """Half the sum of squares, and its gradient: `by_columns` needs no reverse mode."""
        if by_columns and self.forward:
            r, columns = self.jacobian(x)
            return jnp.sum(r**2) / 2, jnp.sum(columns * r[None], 1)
        return jax.value_and_grad(lambda u: jnp.sum(self.function(u) ** 2) / 2)(x)
