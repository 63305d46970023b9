"""Linear solves that give NaN rather than a wrong answer.

A zero right-hand side always gives zero. So in reverse mode a failed member of a batch spoils only
the derivatives of what was computed from it.
"""

import functools
from typing import Any, Literal

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg import tree
from jaxcg.linalg import krylov, linear_cg, lu
from jaxcg.linalg.linear_cg import Operator
from jaxcg.oracle.sparsity import Sparsity
from jaxcg.tree import Vector

Kind = Literal["positive", "symmetric", "general"]

# A matrix is formed up to these sizes. CG often needs few products, so forming pays only for few
# variables. The other iterations are slow enough to lose to a factorisation.
MOST_DENSE = {"positive": 32, "symmetric": 1024, "general": 1024}
# Forming it takes the memory of this many products.
COLUMNS_AT_ONCE = 32
# The solve aims at a relative residual of eps to this power: 2e-12 in float64, 6e-6 in float32.
AIM = 0.75
# A derivative is no more accurate than the minimiser. So under a loose gtol the aim eases to this
# fraction of gtol, but no further than eps to this power: 1e-8 in float64, 3e-4 in float32.
GTOL_FRACTION, LOOSEST_AIM = 0.01, 0.5
# Rounding keeps the true residual above that by up to the condition number, so the answer is taken
# if it is within eps to this power: 5e-7 in float64, 2e-3 in float32.
ACCEPT = 0.4
# Rounding makes CG take many times n steps on an ill-conditioned matrix. The cap ends a hopeless
# solve on a large one.
STEPS_PER_VARIABLE, MAX_STEPS = 200, 100_000
# A sparse factor is applied this many times, each to the residual of the last.
REFINEMENTS = 3


def tolerance(eps: float, gtol: Array | None) -> Array | float:
    """The relative residual to aim at, for the derivative of a solve with this `gtol`."""
    return eps**AIM if gtol is None else jnp.clip(GTOL_FRACTION * gtol, eps**AIM, eps**LOOSEST_AIM)


def solve(
    kind: Kind,
    matrix: Operator,
    b: Vector,
    valid: Array,
    eps: float,
    aim: Any,
    precondition: Operator | None,
) -> Vector:
    """A solution of ``matrix(u) = b``, or NaN if none is found or it is not `valid`."""
    steps = min(STEPS_PER_VARIABLE * tree.size(b), MAX_STEPS)
    is_flat = isinstance(b, jax.Array) and b.ndim == 1 and not tree.is_sharded(b)
    is_dense = is_flat and len(b) <= MOST_DENSE[kind] and precondition is None
    if is_dense:
        matrix = functools.partial(_times, _entries(matrix, b))

    def inverse(matrix: Operator, b: Vector) -> Vector:
        if kind == "positive":
            return linear_cg.solve(matrix, b, aim, steps, precondition)
        if not is_dense:
            return (krylov.minres if kind == "symmetric" else krylov.general)(matrix, b, aim, steps)
        if kind == "general":
            return jnp.linalg.solve(_entries(matrix, b), b)
        return _times(jnp.linalg.pinv(_entries(matrix, b), rtol=eps, hermitian=True), b)

    def checked(matrix: Operator, b: Vector) -> Vector:
        rows = columns = jax.tree.map(jnp.ones_like, b)
        if precondition is None:
            rows, columns = _balance(kind, matrix, rows, is_dense)
        matrix, b = krylov.scaled(rows, matrix, columns), tree.multiply(rows, b)
        # An iteration squares the right-hand side, which could underflow or overflow as it stands.
        size = tree.max_norm(b)
        is_zero = jnp.all(jnp.stack([jnp.all(leaf == 0) for leaf in jax.tree.leaves(b)]))
        unit = jax.tree.map(lambda leaf: jnp.where(valid & ~is_zero, leaf / size, 0), b)
        u = inverse(matrix, unit)
        residual = tree.subtract(matrix(u), unit)
        small = tree.dot(residual, residual) <= eps ** (2 * ACCEPT) * tree.dot(unit, unit)
        answer = tree.scale(jnp.where(valid & small, size, jnp.nan), tree.multiply(columns, u))
        return tree.where(is_zero, b, answer)

    return lax.custom_linear_solve(jax.jit(matrix), b, checked, checked, kind != "general")


def solve_sparse(
    pattern: Sparsity, square: lu.Square, matrix: Operator, b: Array, valid: Array, eps: float
) -> Array:
    """`solve`, for a matrix of this pattern."""
    entries = lax.stop_gradient(pattern.evaluate(matrix, jnp.zeros_like(b))[1])

    def checked(transposed: bool, matrix: Operator, b: Array) -> Array:
        def refine(_: int, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            change = square.solve(entries, carry[1], transposed=transposed)
            return (u := carry[0] + change), b - matrix(u), change

        u, residual, change = lax.fori_loop(0, REFINEMENTS, refine, (jnp.zeros_like(b), b, b))
        # The residual of a fine mesh is mere rounding, and yet large. Then u must have settled.
        pairs = (residual, b), (change, u)
        is_small = [abs(part).max() <= eps**ACCEPT * abs(whole).max() for part, whole in pairs]
        u = jnp.where(valid & (is_small[0] | is_small[1]), u, jnp.nan)
        return jnp.where(jnp.all(b == 0), b, u)

    solves = (functools.partial(checked, transposed) for transposed in (False, True))
    return lax.custom_linear_solve(jax.jit(matrix), b, *solves)  # type: ignore[no-any-return]


def _entries(matrix: Operator, like: Array) -> Array:
    basis = jnp.eye(len(like), dtype=like.dtype)
    if len(like) <= COLUMNS_AT_ONCE:
        return jax.vmap(matrix, out_axes=1)(basis)
    return lax.map(matrix, basis, batch_size=COLUMNS_AT_ONCE).T


def _times(entries: Array, u: Array) -> Array:
    return jnp.dot(entries, u, precision="highest")


def _balance(kind: Kind, matrix: Operator, like: Vector, is_dense: bool) -> tuple[Vector, Vector]:
    if not is_dense:
        return krylov.balance(matrix, like, symmetric=kind != "general")
    if kind == "positive":
        return (krylov.shrink(jnp.ones_like(like), jnp.diagonal(_entries(matrix, like))),) * 2
    return krylov.balance(matrix, like, kind != "general", lambda *a: abs(_entries(*a)).max(1))


def void(b: Array, valid: Array) -> Array:
    """`b`, or NaN if it is neither `valid` nor zero, in forward and reverse mode alike."""

    def checked(_: Operator, b: Array) -> Array:
        return jnp.where(valid | (b == 0), b, jnp.nan)

    # Nothing is solved: this is the public way to declare a function linear and its own transpose.
    return lax.custom_linear_solve(lambda u: u, b, checked, symmetric=True)
