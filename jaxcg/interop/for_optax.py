"""The iteration as an optax gradient transformation."""

import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxcg import tree
from jaxcg.backend.cost import ASSUMED_PER_VARIABLE
from jaxcg.driver.task import checked_limits, compiled, traced_problem
from jaxcg.inputs.bounds import Bounds, check_bounds
from jaxcg.inputs.limits import UNLIMITED, Limits
from jaxcg.inputs.options import Options
from jaxcg.inputs.space import Space, as_inexact
from jaxcg.linesearch.bracket import ROUNDING
from jaxcg.oracle.capture import Call, capture
from jaxcg.oracle.function import Function, Point
from jaxcg.solvers import contract
from jaxcg.solvers.algorithm import Problem
from jaxcg.solvers.minimiser import state
from jaxcg.solvers.minimiser.algorithm import make_plan
from jaxcg.solvers.minimiser.solver import Minimiser
from jaxcg.solvers.minimiser.state import Plan, State
from jaxcg.tree import Vector

# The caller's value and gradient differ from the stored ones by rounding, which cancellation can
# magnify. They stand for a new objective if they differ by this fraction of the last decrease, or
# of the gradient.
CHANGE = 0.01


class ConjugateGradientState(NamedTuple):
    """The state of `jaxcg.as_optax`.

    Attributes:
        count: Calls of ``update``.
        value: The objective at the updated parameters; infinite before the first update.
        grad: Its gradient there, as `jax.grad` gives it.
        decrease: How much the last update lowered the value.
        solver: The rest, as bare leaves, in which `optax.tree.get` finds no second ``value``.
    """

    count: Array  # type: ignore[assignment]
    value: Array
    grad: Any
    decrease: Array
    solver: tuple[Array, ...]


def transformation(options: Options, bounds: Any) -> optax.GradientTransformationExtraArgs:
    """The transformation for checked options."""
    return optax.GradientTransformationExtraArgs(
        functools.partial(_init, options, bounds), functools.partial(_update, options, bounds)
    )


def _plan(options: Options, space: Space, x: Vector, eps: float) -> Plan:
    # `init` does not see the objective. And each search must start where the caller's params are.
    plan = make_plan(options, space, x, ASSUMED_PER_VARIABLE * tree.size(x), eps)
    return dataclasses.replace(plan, lenient=False)


def _init(options: Options, bounds: Any, params: Any) -> ConjugateGradientState:
    params = as_inexact(params)
    check_bounds(bounds, params, name="params")
    space = Space.of(params)
    x = space.pack(params)
    solver = state.init(_plan(options, space, x, space.eps), x, None)
    return ConjugateGradientState(
        count=jnp.zeros((), jnp.int32),
        # As in optax, the objective is taken to have the precision of the parameters.
        value=jnp.full((), jnp.inf, jnp.finfo(jnp.result_type(*space.dtypes)).dtype),
        grad=tree.zeros_like(params),
        decrease=jnp.zeros((), space.dtype),
        # Copies, since a state that holds one buffer twice cannot be donated.
        solver=tuple(map(jnp.copy, jax.tree.leaves(solver))),
    )


def _update(
    options: Options,
    bounds: Any,
    updates: Any,
    state: ConjugateGradientState,
    params: Any = None,
    *,
    value: Any = None,
    grad: Any = None,
    value_fn: Callable[..., Any] | None = None,
    **keywords: Any,
) -> tuple[Any, ConjugateGradientState]:
    if params is None or value is None or grad is None or value_fn is None:
        raise TypeError(
            "A line search needs the parameters and the objective. Call "
            "update(grad, state, params, value=value, grad=grad, value_fn=fun)."
        )
    params = as_inexact(params)
    function = Function(lambda x, given: value_fn(x, **given), is_scalar=True)
    call = capture((function,), options, params, (keywords,))
    # The caller's loop decides when to stop.
    never = checked_limits(Limits(0.0, None, UNLIMITED, None, bounds), params, name="params")
    return compiled(_iterate, call)((params, value, grad, state), call.args, never)  # type: ignore[no-any-return]


def _iterate(call: Call, operands: Any, limits: Limits) -> tuple[Any, ConjugateGradientState]:
    params, value, grad, before = operands
    problem = traced_problem(call, params, limits, Space.of)
    space, x = problem.space, problem.x0
    space.check(grad, "grad")
    plan = _plan(call.bound_options(), space, x, problem.oracles[0].eps)
    given = Point(x, jnp.asarray(value, space.dtype), space.pack(grad), None)
    solver = _restore(plan, x, before.solver)

    moved = _has_moved(params, space.unpack(solver.point.x))
    changed = moved | _has_changed(given, grad, before, plan.eps)
    solver = lax.cond(
        changed | ~state.is_running(solver), lambda: state.relocate(plan, solver, x), lambda: solver
    )
    # `value_and_grad_from_state` gives a stale value after the caller has moved the parameters. And
    # a complex gradient comes conjugated or not: optax asks for the one, and stores the other.
    usable = changed & ~(moved & (given.fun == before.value))
    usable &= all(dtype.kind != "c" for dtype in space.dtypes)

    evaluate = functools.partial(_evaluate, problem, params, limits.bounds, given, usable)
    stages = Minimiser(plan, problem.limits, x).stages(evaluate)
    after = contract.run(stages, solver, until=lambda now: now.tally.nit > solver.tally.nit)
    point, stepped = after.point, after.tally.nit > solver.tally.nit
    updates = _updates(params, space.unpack(point.x), limits.bounds)
    if problem.limits.bounds is not None:  # parameters outside the box move in, step or no step
        stepped |= _any(jax.tree.map(jnp.not_equal, problem.limits.bounds.clip(x), x))
    return tree.where(stepped, updates, tree.zeros_like(updates)), ConjugateGradientState(
        count=optax.safe_increment(before.count),
        value=point.fun.astype(before.value.dtype),
        grad=space.unpack(point.jac, conjugate=True),
        decrease=jnp.abs(given.fun - point.fun),
        solver=tuple(jax.tree.leaves(after)),
    )


def _restore(plan: Plan, x: Vector, leaves: tuple[Array, ...]) -> State:
    expected, structure = jax.tree.flatten(jax.eval_shape(lambda: state.init(plan, x, None)))
    if [a.shape for a in expected] != [a.shape for a in leaves]:
        raise ValueError("The state was made for other parameters or another method. Call init.")
    return jax.tree.unflatten(structure, leaves)


def _updates(params: Any, target: Any, bounds: Bounds | None) -> Any:
    """What to add to `params` to reach `target`, such that rounding stays inside the bounds."""

    def inward(update: Array, start: Array, lower: Array, upper: Array) -> Array:
        lower, upper = (jnp.broadcast_to(side, start.shape) for side in (lower, upper))
        below, above = start + update < lower, start + update > upper
        # `nextafter` has no derivative, and a subnormal result would be flushed to zero.
        least = jnp.maximum(jnp.finfo(start.dtype).eps * abs(update), jnp.finfo(start.dtype).tiny)
        return jnp.where(below, update + least, jnp.where(above, update - least, update))

    updates = tree.subtract(target, params)
    return updates if bounds is None else jax.tree.map(inward, updates, params, *bounds)


def _evaluate(
    problem: Problem, params: Any, bounds: Bounds | None, given: Point, usable: Array, x: Vector
) -> Point:
    """The objective where an update towards `x` would land, after rounding."""
    space, box = problem.space, problem.limits.bounds
    x = space.pack(optax.apply_updates(params, _updates(params, space.unpack(x), bounds)))
    x = x if box is None else box.clip(x)  # a box can be narrower than the rounding of an update
    known = usable & ~_any(jax.tree.map(jnp.not_equal, x, given.x))
    return lax.cond(known, lambda: given, lambda: problem.oracles[0].gradient(x))


def _has_moved(params: Any, expected: Any) -> Array:
    def differs(a: Array, b: Array) -> Array:
        return ~(jnp.abs(a - b) <= 2 * float(jnp.finfo(a.dtype).eps) * jnp.abs(b))

    return _any(jax.tree.map(differs, params, expected))


def _has_changed(given: Point, grad: Any, before: ConjugateGradientState, eps: float) -> Array:
    rounding = ROUNDING * eps * jnp.abs(given.fun)
    same_value = jnp.abs(given.fun - before.value) <= CHANGE * before.decrease + rounding
    # By real parts, which do not depend on the convention for complex gradients.
    new, old = jax.tree.map(
        lambda leaf: jnp.real(leaf).astype(given.fun.dtype), (grad, before.grad)
    )
    difference = tree.subtract(new, old)
    length = tree.dot(given.jac, given.jac)
    return ~(same_value & (tree.dot(difference, difference) <= CHANGE**2 * length))


def _any(flags: Any) -> Array:
    return functools.reduce(operator.or_, map(jnp.any, jax.tree.leaves(flags)))
