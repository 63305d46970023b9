"""Derivatives through a solve, by the implicit function theorem.

A residual F(z, data), such as a gradient, is zero at a solution, so ``F_z dz = -F_data ddata``.
With bounds that holds for the free variables, and the active ones move with their bounds.
A driver runs its loop under `opaque`, and hands what it found to `differentiable`.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero
from jax.tree_util import Partial

from jaxcg import tree
from jaxcg.backend import cost, sharding
from jaxcg.backend.program import separate
from jaxcg.driver.derivatives import linear, refusal
from jaxcg.driver.derivatives.active import ActiveSet
from jaxcg.linalg.linear_cg import Operator
from jaxcg.oracle import sparsity
from jaxcg.results.status import Status
from jaxcg.solvers.algorithm import Conditions
from jaxcg.solvers.contract import End
from jaxcg.tree import Vector

T = TypeVar("T")

_NO_HESSIAN = (
    "The derivative of result.x or result.aux needs second derivatives of the objective, and JAX "
    "cannot take these in the way that it needs ({}). Differentiate result.fun in reverse mode, "
    "which needs none, or write the objective with operations that JAX can differentiate twice: "
    "for diffrax use adjoint=DirectAdjoint(), and in place of a while loop use lax.scan."
)


class Solution(NamedTuple):
    """The parts of a result that have derivatives."""

    z: Vector
    value: Any = None  # a scalar that is stationary in the free variables, such as the objective
    aux: Any = None  # any other function of z and the data
    jac: Any = None  # a constant, but for the NaN of a failure


def opaque(run: Callable[[], T]) -> T:
    """What `run` returns, as a constant: no derivative enters it, whatever it closes over."""
    closed, shapes = jax.make_jaxpr(run, return_shape=True)()
    outputs = jax.core.eval_jaxpr(closed.jaxpr, _constants(closed.consts))
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def differentiable(conditions: Conditions, end: End) -> Solution:
    """The solution, with derivatives in the bounds and in whatever its `conditions` close over.

    It takes one solve, run under `opaque`: use `jax.vmap` for a batch. Unless it is differentiated
    it is the identity. The derivatives are NaN unless the solve succeeded or stalled.
    """
    function, z, kind, eps, bounds, scale, gtol, precondition, value, is_sparse = conditions
    found, status = (
        Solution(z, None if kind == "general" else end.fun, end.aux, end.jac),
        end.status,
    )
    functions = _closure(function, z), value and _closure(value, z)
    if not any(map(_can_vary, jax.tree.leaves((functions, bounds)))):
        return found
    given = _Given(
        # A stall is convergence as far as rounding allows.
        _is_among(status, Status.CONVERGED, Status.TARGET_REACHED, Status.STALLED),
        ~_is_among(status, Status.NON_FINITE_START, Status.INVALID_BOUNDS),
        linear.tolerance(eps, gtol),
        scale,
        precondition and _closure(precondition, z, z),
    )
    tied = _tied((kind, eps, is_sparse), *functions, bounds, _constants(given), _inexact(found))
    return jax.tree.map(lambda old, new: old if new is None else new, found, tied)


class _Given(NamedTuple):
    """What the rule reads but does not differentiate."""

    solved: Array
    finite: Array
    aim: Any
    scale: Vector | None
    precondition: Any


def _closure(function: Callable[..., Any], *like: Vector) -> Partial:
    """`function` as a pytree whose leaves are its data. The rest may outlive their trace."""
    closed, shapes = jax.make_jaxpr(lambda *z: _inexact(function(*z)), return_shape=True)(*like)
    (jaxpr, data), structure = separate(closed), jax.tree.structure(shapes)
    # Indices stay concrete, so that the rule can find a pattern.
    indices = {k: a for k, a in enumerate(data) if _is_index(a)}
    data = [None if k in indices else a for k, a in enumerate(data)]

    def evaluate(data: list[Any], *z: Vector) -> Any:
        data = [indices.get(*pair) for pair in enumerate(data)]
        return jax.tree.unflatten(structure, jax.core.eval_jaxpr(jaxpr, data, *jax.tree.leaves(z)))

    return Partial(evaluate, data)


def _tied(system: tuple[linear.Kind, float, bool], *operands: Any) -> Solution:
    # In reverse mode through `lax.scan`, JAX 0.10 drops a custom rule that no checkpoint shields,
    # and second derivatives come out wrong. There is nothing here to compute again.
    return jax.checkpoint(functools.partial(_identity, system), prevent_cse=False)(*operands)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _identity(system: Any, conditions: Any, value: Any, box: Any, given: Any, found: Any) -> Any:
    return found


@functools.partial(_identity.defjvp, symbolic_zeros=True)
def _rule(system: Any, primals: Any, tangents: Any) -> tuple[Solution, Solution]:
    conditions, value, box, given, constant = primals
    # The rule's own z has derivatives too, which makes those of every order right.
    found = _tied(system, *primals)
    z, active = jax.tree.map(_nudge, found.z), None
    if box is not None:
        active = ActiveSet.of(_constants(box), constant.z, _constants(conditions)(constant.z)[0])
        z = active.inside(box, z, found.z)
    z = tree.where(given.finite, z, _finite_member(constant.z, given.finite)[0])
    moves = _moving(tangents[0]), active and active.motion(tangents[2], z)
    forward = functools.partial(_tangents, system, conditions, given, z, active)

    def reverse(*moves: Any) -> Any:
        return jax.linear_transpose(forward, *moves)(forward(*moves))

    obstacle = value and refusal.obstacle(reverse, *moves)
    failure = _failure((moves[0], tangents[2]), given.solved, tree.dtype(z))
    if not obstacle:
        return found, _spoilt(found, forward(*moves), failure, given.solved)
    reason = _NO_HESSIAN.format(obstacle)
    dvalue = linear.void(_by_reverse_mode(value, z, _moving(tangents[1]), moves[1]), given.solved)
    if refusal.obstacle(forward, *moves):
        dz, daux = refusal.neither_mode((found.z, found.aux), dvalue, reason)
    else:
        dz, _, daux, _ = refusal.forward_only(lambda: forward(*moves), reason)
    return found, _spoilt(found, Solution(dz, dvalue, daux), failure, given.solved)


def _failure(tangents: Any, solved: Array, dtype: Any) -> Array:
    """Zero if `solved`, and else a sum that ties a failure to everything that moves."""
    leaves = (t for t in jax.tree.leaves(tangents) if not isinstance(t, SymbolicZero))
    total = sum((jnp.sum(t).real.astype(dtype) for t in leaves), jnp.zeros((), dtype))
    return jnp.where(solved, 0, total)


def _spoilt(found: Solution, tangents: Solution, failure: Array, solved: Array) -> Solution:
    """The tangents, all NaN after a failure, whose conditions may well leave them at zero."""

    def nan(leaf: Array) -> Array:
        return linear.void(jnp.zeros_like(leaf) + failure.astype(leaf.dtype), solved)

    moving = jax.tree.map(lambda t, leaf: t + nan(leaf), tangents[:3], found[:3])
    return Solution(*moving, jax.tree.map(nan, found.jac))  # type: ignore[call-arg]


def _moving(tangents: Partial) -> dict[int, Array]:
    """Those tangents of a closure's data that may not be zero, by their places."""
    pairs = enumerate(tangents.args[0])
    return {i: t for i, t in pairs if not isinstance(t, SymbolicZero | None) and _is_inexact(t)}


def _of_moving(
    function: Partial, z: Vector, moving: Any, shift: Any
) -> tuple[Any, tuple[Any, ...]]:
    """A closure as a function of just what moves, and the present values of that."""
    (data,) = function.args

    def evaluate(moved: dict[int, Array], u: Vector | None) -> Any:
        return function.func([moved.get(*pair) for pair in enumerate(data)], z if u is None else u)

    return evaluate, ({i: data[i] for i in moving}, None if shift is None else z)


def _tangents(
    system: tuple[linear.Kind, float, bool],
    conditions: Partial,
    given: _Given,
    z: Vector,
    active: ActiveSet | None,
    moving: dict[int, Array],
    shift: Vector | None,
) -> Solution:
    """How the solution moves when the data does by `moving`, and active variables by `shift`."""
    (kind, eps, is_sparse), (solved, _, aim, scale, precondition) = system, given
    _, (pull, dvalue, daux) = jax.jvp(*_of_moving(conditions, z, moving, shift), (moving, shift))

    def weigh(v: Vector) -> Vector:
        v = v if scale is None else tree.multiply(scale, v)
        return active.free(v) if active else v

    def on_free(operator: Operator) -> Operator:
        def product(v: Vector) -> Vector:
            image = weigh(operator(weigh(v)))
            return active.choose(v, image) if active else image

        return product

    matrix = on_free(_jacobian(kind, lambda u: conditions(u)[0], z))
    precondition = precondition and on_free(functools.partial(precondition, _constants(z)))
    b = weigh(tree.scale(-1, pull))
    # The diagonal is for the active variables.
    pattern = sparsity.find(lambda u: conditions(u)[0] + u, z) if is_sparse else None
    if pattern and (square := pattern.square()):
        dz = weigh(linear.solve_sparse(pattern, square, matrix, b, solved, eps))
    else:
        dz = weigh(linear.solve(kind, matrix, b, solved, eps, aim, precondition))
    if jax.tree.leaves(daux):
        daux = jax.tree.map(jnp.add, daux, jax.jvp(lambda u: conditions(u)[2], (z,), (dz,))[1])
    if shift is not None:
        dz = jax.tree.map(lambda a, b: a + linear.void(b, solved), dz, shift)
    # The value is stationary in the free variables, so it needs no dz (the envelope theorem).
    return Solution(dz, None if dvalue is None else linear.void(dvalue, solved), daux)


def _by_reverse_mode(value: Partial, z: Vector, *moves: Any) -> Array:
    """How the value moves. This takes only its own reverse mode."""
    function, now = _of_moving(value, z, *moves)
    pairs = zip(*map(jax.tree.leaves, (jax.grad(function, (0, 1))(*now), moves)), strict=True)
    zero = jnp.zeros((), tree.dtype(z))
    return sum((jnp.sum(a * b).real.astype(zero.dtype) for a, b in pairs), zero)


def _nudge(leaf: Array) -> Array:
    """`leaf` moved by one rounding error.

    A solve can land on the minimiser exactly, and JAX's second derivative of ``abs(z - t) ** 2``
    is zero at that one point.
    """
    info, value = jnp.finfo(leaf.dtype), lax.stop_gradient(leaf)
    return leaf + jnp.where(value == 0, float(info.tiny) ** (1 / 3), float(info.eps) * value)


def _jacobian(kind: linear.Kind, residual: Operator, z: Vector) -> Operator:
    def operator() -> Operator:
        if not has_reverse_rule:
            return jax.linearize(residual, z)[1]
        # There is no forward mode here. A symmetric matrix is its own transpose.
        back = jax.vjp(residual, z)[1]
        forth = jax.vjp(lambda v: back(v)[0], tree.zeros_like(z))[1] if kind == "general" else back
        return lambda v: forth(v)[0]

    has_reverse_rule = cost.has_reverse_rule(jax.make_jaxpr(residual)(z).jaxpr)
    # Inside `jax.shard_map` what the objective stores has types that must not reach the solve.
    return (lambda v: operator()(v)) if sharding.is_manual() else operator()


@custom_vmap
def _finite_member(x: Vector, finite: Array) -> tuple[Vector, Array]:
    """In a batch, the x of a member with a finite start, and whether there is one.

    A member that the caller ignores has a zero cotangent. Its own x could turn that into NaN, and
    spoil the derivative in whatever the batch shares.
    """
    return x, finite


@_finite_member.def_vmap
def _finite_member_of_batch(size: int, batched: Any, x: Vector, finite: Array) -> tuple[Any, Any]:
    x_batched, finite_batched = batched
    if not finite_batched:
        return _finite_member(x, finite), (x_batched, False)
    first = jnp.arange(size) == jnp.argmax(finite)

    def pick(leaf: Array, has_axis: bool) -> Array:
        # A sum, unlike an index, also works on a batch that is split over devices.
        return jnp.sum(jnp.where(first, jnp.moveaxis(leaf, 0, -1), 0), -1) if has_axis else leaf

    with jax.numpy_rank_promotion("allow"):
        chosen = _finite_member(jax.tree.map(pick, x, x_batched), jnp.any(finite))
    return chosen, jax.tree.map(lambda _: False, chosen)


def _is_among(status: Array, *statuses: Status) -> Array:
    return functools.reduce(jnp.logical_or, (status == int(one) for one in statuses))


def _is_inexact(leaf: Any) -> bool:
    return bool(jnp.issubdtype(jax.typeof(leaf).dtype, jnp.inexact))


def _is_index(leaf: Any) -> bool:
    return not (isinstance(leaf, jax.core.Tracer | jax.Ref) or _is_inexact(leaf))


def _can_vary(leaf: Any) -> bool:
    is_array = isinstance(leaf, jax.core.Tracer) and not isinstance(leaf, jax.Ref)
    return is_array and _is_inexact(leaf)


def _inexact(values: Any) -> Any:
    """`values` with None for the leaves that have no derivative, such as integers."""
    return jax.tree.map(lambda leaf: leaf if _is_inexact(leaf) else None, values)


def _constants(values: Any) -> Any:
    return jax.tree.map(lambda leaf: lax.stop_gradient(leaf) if _can_vary(leaf) else leaf, values)
