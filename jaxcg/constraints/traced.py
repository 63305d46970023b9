"""A constrained solve as one program, with its derivatives."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg import tree
from jaxcg.constraints.joined import Joined
from jaxcg.driver import whole
from jaxcg.driver.derivatives import implicit
from jaxcg.inputs.box import Box
from jaxcg.inputs.limits import Limits
from jaxcg.inputs.options import Options, fill_limits, make_plan
from jaxcg.inputs.space import Space, as_inexact
from jaxcg.oracle import objective
from jaxcg.results import constrained as result
from jaxcg.results.minimum import Result
from jaxcg.solvers.constrained import choice
from jaxcg.solvers.constrained.base import Constrained, Found, Reading, Request


def solve_whole(
    fun: Any,
    options: Options,
    x0: Any,
    args: tuple[Any, ...],
    limits: Limits,
    lanes: int | None,
    constraints: Any,
) -> Result:
    """A `call.Driver`, whose one extra is the constraints from `joined.capture`."""
    x0 = as_inexact(x0)
    space = Space.flat(x0)
    x, joined = space.pack(x0), Joined(constraints, space, args)
    traced, data = objective.trace(fun, options.jac, options.has_aux, space, x, args)
    m, eps = result.count(joined.shapes), max(traced.eps, joined.eps)
    dense, limits = choice.is_dense(options, space.size, m), fill_limits(limits, x, space)
    plan = make_plan(choice.with_memory(options, space.size), space, x, args, cost=0, eps=eps)

    def evaluate(x: Array) -> Any:
        return traced(x, data)

    def read(request: Request) -> Reading:
        point = evaluate(request.x)
        return Reading(point.x, point.fun, point.jac, point.aux, *joined.read(request))

    def run() -> tuple[Found, Array]:
        solver: Any = choice.solver(plan, x, limits, m, dense, options.history, traced.shapes.aux)
        found = whole.solve(solver, read, lanes, options.progress)
        return found, _scale(getattr(solver, "solver", solver), found)

    found = _differentiable(*implicit.opaque(run), evaluate, joined, limits, eps)
    if found.history and found.history.x is not None:
        rows = found.history._replace(x=jax.vmap(space.unpack)(found.history.x))
        found = found._replace(history=rows)
    return result.from_found(found, space, joined.shapes, limits.bounds)


def _scale(solver: Constrained, found: Found) -> Array:
    """The units of x and of the multipliers in which the optimality conditions are balanced."""
    size = solver.size(found.point.x)
    change = jnp.maximum(tree.max_norm(size * found.point.jac), abs(found.point.fun) * solver.eps)
    root = jnp.sqrt(jnp.where(change > 0, change, 1))
    return jnp.concatenate([jnp.where(size > 0, size, 1) / root, root / found.units])


def _differentiable(
    found: Found, scale: Array, evaluate: Any, joined: Joined, limits: Limits, eps: float
) -> Found:
    """`found`, moving so that the Lagrangian stays stationary and the active rows stay active."""
    point, n = found.point, len(found.point.x)
    is_low = found.multipliers > 0
    is_active = (found.multipliers != 0) | (point.rows.lower == point.rows.upper)

    def gaps(x: Array) -> Array:
        values, lower, upper = joined.rows(x)
        return jnp.where(is_active, values - jnp.where(is_low, lower, upper), 0)

    def conditions(z: Array) -> tuple[Array, Array, Any]:
        x, y = z[:n], z[n:]
        now, (gap, pull) = evaluate(x), _with_transpose(gaps, x)
        of_rows = jnp.where(is_active, -gap, y / scale[n:] / scale[n:])
        residual = jnp.concatenate([now.jac - pull(y), of_rows])
        return residual, now.fun - tree.dot(y, gap), now.aux

    box, endless = limits.bounds, jnp.full_like(found.multipliers, jnp.inf)
    if box is not None:
        sides = (jnp.broadcast_to(side, (n,)) for side in box)
        box = Box(*(jnp.concatenate(p) for p in zip(sides, (-endless, endless), strict=True)))
    z, fun, aux = implicit.differentiable(
        conditions,
        implicit.Solution(jnp.concatenate([point.x, found.multipliers]), point.fun, point.aux),
        found.tally.status,
        "symmetric",
        bounds=box,
        scale=scale,
        eps=eps,
    )
    return found._replace(point=point._replace(x=z[:n], fun=fun, aux=aux), multipliers=z[n:])


def _with_transpose(function: Any, x: Array) -> tuple[Array, Any]:
    """The value, and the product with the transposed Jacobian, by whichever mode there is."""
    value = function(x)
    try:
        pull = jax.vjp(function, x)[1]
        jax.eval_shape(pull, value)
    except ValueError:  # a `while_loop`
        return value, lambda y: jnp.matmul(y, jax.jacfwd(function)(x), precision="highest")
    return value, lambda y: pull(y)[0]
