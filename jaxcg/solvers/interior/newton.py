"""Steps from the KKT system, with the slacks and the bounds' multipliers eliminated.

    [ H + Sx + shift        J'      ] [  dx ]     [ px           ]
    [       J          -1 / Ss - E  ] [ -dy ] = - [ r + ps / Ss  ]

S is z / gaps, p the gradient of the barrier problem's Lagrangian, and r the rows' residual. E keeps
dependent rows solvable, and in the restoration it turns the rows into squares. The shift grows
until the matrix has n positive and m negative eigenvalues, as it has at a minimum.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg import tree
from jaxcg.solvers.interior import state as states
from jaxcg.solvers.interior.state import Setup, State, Step, signed

# In the measured units: what both diagonal blocks always get, since the factor has no pivoting.
# A smaller DUAL lets rounding spoil the inertia, and a larger one slows the rows of a fine grid.
PRIMAL, DUAL = 1e-9, 1e-11
# The factor's rounding hides a curvature below its own eps over DUAL. So the test of whether one is
# flat makes their product this large.
RESOLVED = 16 * 2.0**-52
# The first shift; the factors by which it grows, at first and later, and shrinks; the largest.
FIRST, LEAP, GROW, SHRINK, MOST = 1e-4, 100, 8, 3, 1e20
# A step of more than this many sizes also calls for a shift, if that is below one.
LONGEST = 1e3
# So many steps of inverse iteration find a direction of negative curvature.
INVERSE_ITERATIONS = 20


class Solved(NamedTuple):
    """A step, its shift, and twice the fall that it predicts."""

    step: Step
    shift: Array
    decrement: Array
    is_found: Array


def flat(setup: Setup) -> float:
    """The negative curvature, in the measured units, that may be put down to rounding.

    The factor's own grows with the number of variables.
    """
    return float(max(setup.eps**0.75, 1e-7, 1e-10 * setup.n))


def solve(setup: Setup, state: State) -> Solved:
    """The step that `state.solve` asks for."""
    n, now, point, units, structure = setup.n, state.now, state.point, state.units, setup.structure
    analysis, size, root = structure.analysis, units.w, jnp.sqrt(units.objective)
    is_restoring, is_escape = state.mode == states.RESTORING, state.solve == states.ESCAPE
    # From here on w is in its sizes, the rows in theirs, and the objective in its unit.
    free = jnp.where(now.is_held, 0, size / root)
    scale = jnp.concatenate([free[:n], root / size[n:]])
    stiffness = jnp.sum((now.z * (free / root)[None]) / (now.gaps / size[None]), 0)
    pull = setup.gradient(point, now.y, states.weight(state))
    is_estimate = state.solve == states.ESTIMATE
    hessian = jnp.where(is_estimate, 0, state.hessian)
    pull += state.mu / now.gaps[1] - state.mu / now.gaps[0] + state.mu * setup.damping(state)
    pull *= free / root
    softness = jnp.where(is_restoring, (state.restoration.units * scale[n:]) ** 2, 0)
    residual = state.search.residual / size[n:] + softness * now.y * (size[n:] / units.objective)
    residual = jnp.where(is_estimate, 0, residual)
    felt = jnp.where(abs(state.search.residual) > setup.noise(point), residual, 0)
    noise = np.random.default_rng(0).standard_normal(n).astype(size.dtype)

    def attempt(last: Solved) -> Solved:
        shift = last.shift
        dual = jnp.where(shift == flat(setup), RESOLVED / shift, DUAL)
        compliance = jnp.where(now.is_held[n:], 0, 1 / (stiffness[n:] + shift))
        diagonal = [jnp.where(now.is_held[:n], 1, stiffness[:n] + shift), -compliance - softness]
        diagonal[1] -= dual
        entries = structure.entries(hessian, point.jacobian, scale, jnp.concatenate(diagonal))
        factor = analysis.factor(entries)
        is_minimum = (factor.positive == n) & (factor.negative == len(now.y))

        def inverse(_: Array, v: Array) -> Array:
            iterated = tree.pad(jnp.where(now.is_held[:n], 0, v[:n]) / tree.max_norm(v[:n]), len(v))
            return analysis.solve(factor, jnp.where(is_escape, iterated, v))

        right = -jnp.concatenate([pull[:n], residual + compliance * pull[n:]])
        count = jnp.where(is_minimum, jnp.where(is_escape, INVERSE_ITERATIONS, 1), 0)
        v = lax.fori_loop(
            0, count, inverse, jnp.where(is_escape, tree.pad(noise, len(right)), right)
        )
        dx, dy = jnp.where(now.is_held[:n], 0, v[:n]), -v[n:]
        # Of the two equations that give ds, each cancels where the other does not.
        moved = structure.jacobian.times(point.jacobian, dx * size[:n]) / size[n:]
        by_row = moved + jnp.where(is_escape, 0, residual) + (softness + dual) * dy
        by_slack = -compliance * (jnp.where(is_escape, 0, pull[n:]) + dy)
        dw = jnp.concatenate([dx, jnp.where(compliance > 1, by_row, by_slack)])
        decrement = abs(tree.dot(pull, dw)) + abs(tree.dot(felt, dy))
        is_short = (tree.max_norm(dx) <= LONGEST) | (shift >= 1) | is_escape
        is_found = is_minimum & is_short & jnp.isfinite(decrement)
        shift = jnp.where(is_found, shift, _larger(setup, state, shift))
        return Solved(Step(dw, last.step.z, dy), shift, decrement, is_found)

    start = jnp.where(state.solve == states.NEWTON, PRIMAL, jnp.where(is_estimate, 1, state.shift))
    step, shift, decrement, is_found = lax.while_loop(
        lambda last: ~last.is_found & (last.shift < MOST),
        attempt,
        Solved(state.search.step, start, 0 * start, jnp.asarray(False)),
    )
    dw, dy = step.w * size, step.y * (units.objective / size[n:])
    dz = state.mu / now.gaps - now.z - now.z * (signed(dw) / now.gaps)
    return Solved(Step(dw, dz, dy), shift, decrement * units.objective, is_found)


def _larger(setup: Setup, state: State, shift: Array) -> Array:
    """The shift to try next. Near the end it is first seen whether the curvature is only flat."""
    is_known = state.shift > PRIMAL
    usual = jnp.where(is_known, state.shift / SHRINK, FIRST)
    grown = jnp.where(shift < usual, usual, shift * jnp.where(is_known, GROW, LEAP))
    is_late = jnp.sum(state.now.products) <= setup.tolerance(state)
    return jnp.where(is_late & (shift < flat(setup)), flat(setup), grown)
