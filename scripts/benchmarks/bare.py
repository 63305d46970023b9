"""Textbook loops with no safeguard and no verdict, compiled as jaxcg's solves are.

Each shows how fast a batch could be. None is a solver: it may stop anywhere, and does not say so.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcg import tree
from jaxcg.driver import whole
from jaxcg.solvers.contract import Stage

Function = Callable[[jax.Array], jax.Array]


class _Loop(NamedTuple):
    """A state whose first entry is x, whose last says whether to go on, and its step."""

    first: tuple[Any, ...]
    step: Callable[..., tuple[Any, ...]]
    most: int

    def begin(self) -> Any:
        return jnp.int32(0), self.first

    def stages(self, _: None) -> list[Stage]:
        return [
            Stage(lambda s: s[1][-1] & (s[0] < self.most), lambda s: (s[0] + 1, self.step(*s[1])))
        ]

    def finish(self, state: Any) -> tuple[jax.Array, jax.Array]:
        return state[1][0], state[0]


def _solve(matrix: jax.Array, b: jax.Array) -> jax.Array:
    """Gauss-Jordan elimination without pivoting."""
    rows = list(jnp.concatenate([matrix, b[:, None]], 1))
    for k in range(len(rows)):
        pivot = rows[k] / rows[k][k]
        rows = [pivot if j == k else row - row[k] * pivot for j, row in enumerate(rows)]
    return jnp.stack([row[-1] for row in rows])


def _linearised(fun: Function, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    along = jax.vmap(lambda v: jax.jvp(fun, (x,), (v,)), out_axes=(None, 0))
    return along(tree.basis(len(x), x.dtype))


def bfgs(fun: Function, x0: jax.Array, gtol: float, most: int) -> tuple[jax.Array, jax.Array]:
    """Self-scaled BFGS with backtracking. Returns x and the evaluations, as the others do."""

    def step(x: Any, f: Any, g: Any, inverse: Any, d: Any, is_scaled: Any, _: Any) -> Any:
        value, grad = jax.value_and_grad(fun)(x + d)
        is_first, slope, y = f == jnp.inf, g @ d, grad - g
        is_taken = value <= f + 1e-4 * slope + 8 * jnp.finfo(x.dtype).eps * abs(f)
        learns, hy = is_taken & (y @ d > 0), inverse @ y
        scale = jnp.where(learns, jnp.maximum((y @ d) / (y @ hy), 1.0 * is_scaled), 1)
        u = jnp.where(learns, d / (y @ d), 0)
        w = jnp.where(learns, (1 + scale * (y @ hy) / (y @ d)) / 2 * d - scale * hy, 0)
        first = jnp.where(is_first, jax.lax.rsqrt(grad @ grad), scale)
        inverse = first * inverse + jnp.outer(u, w) + jnp.outer(w, u)
        shorter = d * jnp.fmax(-slope / (2 * (value - f - slope)), 0.1)
        x, f, g, d = tree.where(is_taken, (x + d, value, grad, -inverse @ grad), (x, f, g, shorter))
        return x, f, g, inverse, d, is_scaled | learns, g @ g > gtol**2

    zeros, eye = jnp.zeros_like(x0), jnp.eye(len(x0), dtype=x0.dtype)
    first = x0, x0.dtype.type(jnp.inf), zeros, eye, zeros, False, True
    return whole.solve(_Loop(first, step, most), None, 0)


def marquardt(residuals: Function, x0: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Levenberg-Marquardt on the normal equations."""
    eye, eps = jnp.eye(len(x0), dtype=x0.dtype), jnp.finfo(x0.dtype).eps

    def step(x: Any, f: Any, g: Any, normal: Any, d: Any, damping: Any, _: Any) -> Any:
        r, columns = _linearised(residuals, x + d)
        new = x + d, r @ r, columns @ r, jnp.sum(columns[:, None] * columns[None], -1), damping / 10
        x, f, g, normal, damping = tree.where(r @ r <= f, new, (x, f, g, normal, 10 * damping))
        d = -_solve(normal * (1 + damping * eye), g)
        return x, f, g, normal, d, damping, -g @ d > 8 * eps * f

    real, zeros = x0.dtype.type, jnp.zeros_like(x0)
    first = x0, real(jnp.inf), zeros, eye, zeros, real(0.01), True
    return whole.solve(_Loop(first, step, 100), None, 0)


def newton(fun: Function, x0: jax.Array, tolerance: float) -> tuple[jax.Array, jax.Array]:
    """Newton's method with full steps."""

    def step(x: Any, _: Any) -> Any:
        r, columns = _linearised(fun, x)
        d = _solve(columns.T, r)
        return x - d, jnp.max(abs(d)) > tolerance

    return whole.solve(_Loop((x0, True), step, 100), None, 0)
