"""The sizes of the variables, the rows and the objective, measured from the derivatives.

A variable is as large as it has lately been. One that happens to be small, as where a trajectory
crosses zero, keeps a size at which it outweighs the other terms in none of its rows. All of that
scales with the user's units. Only a variable that starts at zero needs a guess, until it moves.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg.solvers.constrained.base import Reading
from jaxcg.solvers.interior.state import Setup, Units

# At the start, sizes spread from row to row to the variables that are zero, at least so often.
SWEEPS = 8
# A fine grid puts those out, so they yield to a size of one, unless this share of them is further
# from it than that factor.
ODD, DOUBT = 0.1, 1e3
# Below this share of its size a variable is zero but for the rounding of a solve.
ZERO = 1e-13
# What is remembered of a magnitude falls by this factor in an iteration.
MEMORY = 0.7
# As x vanishes its size stays at eps to this power of its peak, since hidden terms may not.
LEAST_SIZE = 0.25
# The objective's unit is at least this share of its stiffness.
SMOOTH = 1e-6


def first(setup: Setup, point: Reading, hessian: Array) -> Units:
    """The units at the start, where `hessian` is the objective's."""
    curvature, width = abs(setup.structure.diagonal(hessian)), setup.box.upper - setup.box.lower
    usual = jnp.max(abs(point.x))
    usual = jnp.where(usual > 0, jnp.minimum(usual, 1), 1)
    x = jnp.where(abs(point.x) > ZERO * usual, abs(point.x), 0)

    excess = abs(point.rows.excess)

    # Where the objective curves, a move should not outweigh its other terms either.
    cheap = jnp.sqrt(jnp.mean(abs(point.jac) * x) / curvature)
    limit = jnp.minimum(jnp.where(cheap > 0, cheap, jnp.inf), jnp.where(width > 0, width, jnp.inf))

    def are_odd(seen: Array) -> Array:
        is_odd = (seen > 0) & ((seen < usual / DOUBT) | (seen > usual * DOUBT))
        return jnp.sum(is_odd, dtype=x.dtype) > ODD * jnp.sum(seen > 0, dtype=x.dtype)

    def spread(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        sweep, seen, _ = carry
        matching = _matching(setup, point, seen, excess)
        least = _least(setup, matching)
        most = -_least(setup, jnp.where(jnp.isfinite(matching), -matching, 0))
        # The truth is between the two. From such sizes, though, others would grow without end.
        size = least * jnp.where(sweep == 0, jnp.minimum(jnp.sqrt(most / least), DOUBT), 1)
        is_new = (seen == 0) & jnp.isfinite(least)
        return sweep + 1, jnp.where(is_new, jnp.minimum(size, limit), seen), jnp.any(is_new)

    def goes_on(carry: tuple[Array, Array, Array]) -> Array:
        sweep, seen, has_spread = carry
        return has_spread & ((sweep < SWEEPS) | are_odd(seen))

    _, seen, _ = lax.while_loop(goes_on, spread, (jnp.int32(0), x, jnp.asarray(True)))
    seen = jnp.where((seen == 0) & (curvature > 0), abs(point.jac) / curvature, seen)
    guess = jnp.where(are_odd(seen) & (seen > 0), seen, usual)
    size = jnp.where(width > 0, jnp.minimum(guess, width), guess)
    old = jnp.concatenate([size, jnp.ones_like(point.rows.values)])
    fallback = jnp.where(point.fun == 0, 1, abs(point.fun))
    return measure(setup, Units(old, fallback, fallback, x, x, curvature), point, hessian, 1)


def measure(
    setup: Setup, old: Units, point: Reading, hessian: Array, length: Array | float
) -> Units:
    """The units after a step of this `length`. A short one says little of how far x will move."""
    before, is_free = old.w[: setup.n], setup.box.lower < setup.box.upper
    x = jnp.where((abs(point.x) > ZERO * before) | (old.peak > 0), abs(point.x), 0)
    peak = jnp.maximum(old.peak, x)
    recent = jnp.maximum(x, jnp.maximum(MEMORY * old.recent, setup.eps**LEAST_SIZE * peak))
    curvature = jnp.minimum(abs(setup.structure.diagonal(hessian)), old.curvature)
    slopes = jnp.where(is_free, abs(point.jac), 0)
    lifted = _least(setup, _matching(setup, point, recent))
    cheap = jnp.sqrt(jnp.mean(slopes * recent) / curvature)  # a move that the objective allows
    kept = jnp.maximum(*(jnp.where(jnp.isfinite(a), a, 0) for a in (lifted, cheap)))
    size = jnp.where(peak > 0, jnp.maximum(recent, jnp.minimum(kept, before)), before)
    size = jnp.maximum(size, (1 - length) * before)
    # A fine grid has a large curvature along each variable, which no smooth move feels.
    stiffness = jnp.mean(jnp.where(is_free, curvature, 0) * size * size)
    felt = jnp.clip(abs(point.fun) / setup.n, SMOOTH * stiffness, stiffness)
    objective = jnp.mean(slopes * size) + jnp.where(point.fun == 0, stiffness, felt)
    rows = point.rows.units(setup.motion(point, size))
    objective = jnp.where(objective > 0, objective, old.objective)
    return Units(jnp.concatenate([size, rows]), objective, stiffness, recent, peak, old.curvature)


def _matching(setup: Setup, point: Reading, size: Array, excess: Array | None = None) -> Array:
    """For each entry, the size at which its variable matches the largest other term of its row."""
    pattern = setup.structure.jacobian
    terms = abs(point.jacobian) * size[pattern.columns]
    largest = jax.ops.segment_max(terms, pattern.rows, pattern.shape[0], indices_are_sorted=True)
    total = jax.ops.segment_sum(terms, pattern.rows, pattern.shape[0], indices_are_sorted=True)
    others = jnp.minimum(largest[pattern.rows], total[pattern.rows] - terms)
    others = others if excess is None else jnp.maximum(others, excess[pattern.rows])
    return jnp.where(others > 0, others / abs(point.jacobian), jnp.inf)


def _least(setup: Setup, entries: Array) -> Array:
    pattern = setup.structure.jacobian
    return jax.ops.segment_min(entries, pattern.columns, pattern.shape[1])
