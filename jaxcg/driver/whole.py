"""A whole solve in one program, as a JAX primitive that `jax.vmap` turns into a pool.

Mapping the primitive only notes which of its operands have the new axis. How the batch runs is
settled when it is lowered, since only then is the device known.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.core import AbstractValue, ShapedArray
from jax.extend import core
from jax.interpreters import batching, mlir

from jaxcg.backend import cost, internals, interrupt, overrun, sharding, xla
from jaxcg.backend.native import cuda, runtime
from jaxcg.backend.native.control import Carry
from jaxcg.backend.native.graph import UnsupportedError
from jaxcg.backend.native.source import Members
from jaxcg.backend.native.translate import Translator
from jaxcg.driver import lockstep, native, pool, program, width
from jaxcg.driver.pool import Batch, Lanes
from jaxcg.driver.program import TracedSolver
from jaxcg.solvers import contract
from jaxcg.solvers.contract import Read, Solver

# The parameter `call` is one member's solve as plain loops, for those who read jaxprs.
_solve_p = core.Primitive(cost.SOLVE)
_solve_p.multiple_results = True


def solve(solver: Solver, read: Read, lanes: Lanes = None) -> Any:
    """``solver.finish`` of the last state. It has no derivative: call it under `implicit.opaque`.

    Under `jax.vmap`, at any depth, whatever `solver` and `read` close over may be mapped or shared,
    and the members share a pool of `lanes` lanes. By default their number suits the device.
    """
    stages = solver.stages(read)
    if jax.config.jax_disable_jit:
        return solver.finish(contract.run(stages, solver.begin()))
    traced, operands, structure = program.trace(solver, stages)
    if all(isinstance(jax.typeof(operand), ShapedArray) for operand in operands):
        call, batch = jax.make_jaxpr(traced.run)(operands), Batch((), ((),) * len(operands), lanes)
        leaves = _solve_p.bind(*operands, call=call, program=traced, batch=batch)
    else:  # JAX must see the loop to follow a `Ref` that it writes to
        leaves = traced.run(operands)
    return jax.tree.unflatten(structure, leaves)


def solves(jaxpr: core.Jaxpr) -> Iterator[tuple[TracedSolver, Batch]]:
    """The solves in a trace, at any depth."""
    found = (e.params for e, _ in cost.equations(jaxpr) if e.primitive is _solve_p)
    return ((params["program"], params["batch"]) for params in found)


def count_lanes(jaxpr: core.Jaxpr, members: int, on_cpu: bool) -> int:
    """The lanes of XLA's pool for the batch in `jaxpr`, if it had this many members."""
    for traced, batch in solves(jaxpr):
        if batch.shape:
            return width.choose(traced, batch._replace(shape=(members,)), on_cpu)
    return members


def as_kernel(closed: core.ClosedJaxpr, mapped: Sequence[bool]) -> native.Native | None:
    """A kernel for all that a member of a batch does, around its solves too. None if XLA must."""
    first = next(solves(closed.jaxpr), None)
    if first is None:
        return None

    def member(translator: Translator, inputs: Carry) -> Carry:
        return translator.run(closed, inputs)

    members = Members((), tuple((flag,) for flag in mapped))
    return native.build(member, closed.in_avals, members, first[0].step, first[1].wanted, RULES)


def as_one_call(function: xla.Jitted, operands: tuple[Any, ...]) -> Callable[..., Any]:
    """`function` for a plain call on a CPU. If all of it can be one kernel, XLA only calls that."""
    traced = function.plain.trace(*operands)
    closed, structure = traced.jaxpr, traced.out_tree
    compiled = as_kernel(closed, [False] * len(closed.in_avals))
    if compiled is None:
        return function.tuned(operands)  # type: ignore[no-any-return]

    def call(*given: Any) -> Any:
        pairs = zip(jax.tree.leaves(given), kinds, strict=True)
        inputs: list[Any] = [
            *(jnp.asarray(leaf, kind.dtype) for leaf, kind in pairs),
            *compiled.constants,
        ]
        return structure.unflatten(compiled.kernel.call(inputs, results, 1, 1, True))

    kinds, results = closed.in_avals, closed.out_avals
    return xla.on_one_cpu(call, closed.jaxpr)


def _translate(translator: Translator, equation: core.JaxprEqn, operands: Carry) -> Carry:
    if equation.params["batch"].shape:
        raise UnsupportedError("a batch inside a solve")
    return native.solve(equation.params["program"], translator, operands)


RULES = {_solve_p: _translate}


def _map(
    axis: Any, operands: Sequence[Array], dims: Sequence[int | None], **params: Any
) -> tuple[list[Array], list[int | None]]:
    call, batch = params["call"], params["batch"]
    # Members that talk to each other, or that lie on different devices, must stay in step.
    talk = any(internals.named_axis(effect) == axis.name for effect in call.effects)
    if all(dim is None for dim in dims) and not talk:
        outputs = _solve_p.bind(*operands, **params)
        return outputs, [None] * len(outputs)
    pairs = zip(operands, dims, strict=True)
    operands = [a if dim is None else jnp.moveaxis(a, dim, 0) for a, dim in pairs]
    batch = batch._replace(
        shape=(axis.size, *batch.shape),
        mapped=tuple((dim is not None, *m) for dim, m in zip(dims, batch.mapped, strict=True)),
    )
    if talk or axis.spmd_name or axis.explicit_mesh_axis:
        with sharding.using(sharding.explicit_mesh(operands)):
            outputs = lockstep.run(params["program"], batch, operands, axis)
    else:
        outputs = _solve_p.bind(*operands, **params | {"batch": batch})
    return outputs, [0] * len(outputs)


def _lower(
    platform: str | None,
    context: mlir.LoweringRuleContext,
    *values: Any,
    call: core.ClosedJaxpr,
    program: TracedSolver,
    batch: Batch,
) -> Any:
    for_cpu, count = platform == "cpu", math.prod(batch.shape)
    is_on = runtime.is_on() if for_cpu else platform == "cuda" and cuda.is_on()
    devices = internals.own_devices(context) if is_on else 0
    is_plain = for_cpu and devices == 1 and interrupt.is_plain(context)
    compiled = None
    if devices and 0 < count < 2**31:
        members = Members(batch.shape[1:], batch.mapped)
        lanes, member = batch.wanted if batch.shape else 1, functools.partial(native.solve, program)
        compiled = native.build(
            member, call.in_avals, members, program.step, lanes, RULES, str(platform), count
        )
        internals.keep_alive(context, compiled and compiled.kernel)

    def run(*operands: Array) -> Sequence[Array]:
        if compiled:
            given: list[jax.typing.ArrayLike] = [*operands, *compiled.constants]
            threads = compiled.threads(count, devices)
            return compiled.kernel.call(given, context.avals_out, count, threads, is_plain)
        if batch.shape and (not count or (batch.lanes is None and _may_be_split(context))):
            return lockstep.run(program, batch, operands)
        if for_cpu and not (batch.shape or is_plain):
            return list(core.jaxpr_as_fun(call)(*operands))
        traced = dataclasses.replace(program, lap=interrupt.lap(program.step) if is_plain else None)
        if not batch.shape:
            return traced.run(operands, for_cpu)
        return pool.run(traced, batch, operands, width.choose(traced, batch, for_cpu), for_cpu)

    if for_cpu and not compiled:
        run = overrun.guarded(interrupt.polling(run) if is_plain else run)
    return mlir.lower_fun(run, multiple_results=True)(context, *values)


def _may_be_split(context: mlir.LoweringRuleContext) -> bool:
    """Whether XLA is free to share the members out among devices, which a pool would prevent."""
    specs = (kind.sharding.spec for kind in context.avals_in if isinstance(kind, ShapedArray))
    return internals.is_shared_out(context) and not any(map(any, specs))


def _types(
    *_: ShapedArray, call: core.ClosedJaxpr, batch: Batch, program: TracedSolver
) -> tuple[list[AbstractValue], set[core.Effect]]:
    effects = {e for e in call.effects if not internals.makes_ref(e)}
    kinds = call.out_avals
    for size in reversed(batch.shape):
        kinds = [core.unmapped_aval(size, 0, kind) for kind in kinds]
    return kinds, effects


def _eagerly(*operands: Array, **params: Any) -> Any:
    return jax.jit(functools.partial(_solve_p.bind, **params))(*operands)


def _checked(
    *operands: Array, call: core.ClosedJaxpr, program: TracedSolver, batch: Batch
) -> core.ClosedJaxpr:
    """What `checkify` checks. The solver makes NaNs on purpose, and survives the user's."""
    if not batch.shape:
        return call
    # A pool drops its idle lanes by an index that is out of bounds.
    return jax.make_jaxpr(functools.partial(_in_turn, program, batch, 0))(*operands)


def _in_turn(traced: TracedSolver, batch: Batch, level: int, *operands: Array) -> list[Array]:
    """The members of a batch one after another, from this axis on."""
    if level == len(batch.shape):
        return traced.run(operands)

    def member(index: Array) -> list[Array]:
        pairs = zip(operands, batch.mapped, strict=True)
        return _in_turn(traced, batch, level + 1, *(a[index] if m[level] else a for a, m in pairs))

    return list(jax.lax.map(member, jnp.arange(batch.shape[level])))


internals.leave_late_operations(_solve_p)
_solve_p.def_impl(_eagerly)
_solve_p.def_effectful_abstract_eval(_types)
batching.fancy_primitive_batchers[_solve_p] = _map
internals.check_as(_solve_p, _checked)
for _platform in (None, "cpu", "cuda"):
    mlir.register_lowering(_solve_p, functools.partial(_lower, _platform), platform=_platform)
