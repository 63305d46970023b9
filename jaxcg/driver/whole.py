"""A whole solve in one program, as a JAX primitive that `jax.vmap` turns into a pool.

Mapping the primitive only notes which of its operands have the new axis. How the batch runs is
settled when it is lowered, since only then is the device known.
"""

import functools
import math
import sys
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.experimental import checkify
from jax.extend import core
from jax.interpreters import batching, mlir

from jaxcg.backend import cost, kernel, sharding
from jaxcg.driver import contract, lockstep, pool, program, width
from jaxcg.driver.contract import Read, Solver
from jaxcg.driver.pool import Batch
from jaxcg.driver.program import Program
from jaxcg.driver.progress import Bar

_CHECKIFY = sys.modules[checkify.checkify.__module__]

# The parameter `call` is the batch as it runs on the default device, for those who read jaxprs.
_solve_p = core.Primitive("jaxcg_solve")
_solve_p.multiple_results = True


def solve(solver: Solver, read: Read, lanes: int | None = None, progress: bool = False) -> Any:
    """``solver.finish`` of the last state. It has no derivative: call it under `implicit.opaque`.

    Under `jax.vmap`, at any depth, whatever `solver` and `read` close over may be mapped or shared,
    and the members share a pool of `lanes` lanes. By default their number suits the device.
    """
    stages = [s for s in solver.stages(read) if not (s.optional and lanes == width.THIN)]
    if progress:  # a bar follows the members of a batch in step
        stages = list(map(functools.partial(Bar().watching, solver), stages))
    if progress or jax.config.jax_disable_jit:
        return solver.finish(contract.run(stages, solver.begin()))
    traced, operands, structure = program.trace(solver, stages)
    if all(isinstance(jax.typeof(operand), jax.core.ShapedArray) for operand in operands):
        leaves = _bind(operands, traced, Batch((), ((),) * len(operands), lanes))
    else:  # JAX must see the loop to follow a `Ref` that it writes to
        leaves = traced.run(operands)
    return jax.tree.unflatten(structure, leaves)


def count_lanes(jaxpr: core.Jaxpr, members: int, on_cpu: bool) -> int:
    """The lanes that the batch in `jaxpr` would have with this many members."""
    found = (e.params for e, _ in cost.equations(jaxpr) if e.primitive is _solve_p)
    for params in found:
        if params["batch"].shape:
            batch = params["batch"]._replace(shape=(members,))
            return width.choose(params["program"], batch, on_cpu).lanes
    return members


def _bind(operands: Sequence[Any], traced: Program, batch: Batch) -> list[Array]:
    on_cpu = jax.default_backend() == "cpu"
    call = jax.make_jaxpr(functools.partial(_run, traced, batch, on_cpu))(*operands)
    return list(_solve_p.bind(*operands, call=call, program=traced, batch=batch, on_cpu=on_cpu))


def _run(traced: Program, batch: Batch, on_cpu: bool, *operands: Array) -> list[Array]:
    if not batch.shape:
        return traced.run(operands, on_cpu)
    if not math.prod(batch.shape):
        return lockstep.run(traced, batch, operands)
    return pool.run(traced, batch, operands, width.choose(traced, batch, on_cpu))


def _map(
    axis: Any, operands: Sequence[Array], dims: Sequence[int | None], **params: Any
) -> tuple[list[Array], list[int | None]]:
    call, batch = params["call"], params["batch"]
    # Members that talk to each other, or that lie on different devices, must stay in step.
    talk = any(getattr(effect, "name", None) == axis.name for effect in call.effects)
    if all(dim is None for dim in dims) and not talk:
        outputs = _solve_p.bind(*operands, **params)
        return outputs, [None] * len(outputs)
    pairs = zip(operands, dims, strict=True)
    operands = [a if dim is None else jnp.moveaxis(a, dim, 0) for a, dim in pairs]
    batch = batch._replace(
        shape=(axis.size, *batch.shape),
        mapped=tuple((dim is not None, *m) for dim, m in zip(dims, batch.mapped, strict=True)),
        fuses=batch.fuses if batch.shape else kernel.suits(call),
    )
    if talk or axis.spmd_name or axis.explicit_mesh_axis:
        with sharding.using(sharding.explicit_mesh(operands)):
            outputs = lockstep.run(params["program"], batch, operands, axis)
    else:
        outputs = _bind(operands, params["program"], batch)
    return outputs, [0] * len(outputs)


def _lower(for_cpu: bool, context: Any, *values: Any, **params: Any) -> Any:
    traced, batch = params["program"], params["batch"]

    def run(*operands: Array) -> Any:
        if batch.shape and batch.lanes is None and _may_be_split(context):
            return lockstep.run(traced, batch, operands)
        if for_cpu != params["on_cpu"]:
            return _run(traced, batch, for_cpu, *operands)
        return core.jaxpr_as_fun(params["call"])(*operands)

    return mlir.lower_fun(run, multiple_results=True)(context, *values)


def _may_be_split(context: Any) -> bool:
    """Whether XLA is free to share the members out among devices, which a pool would prevent."""
    several = getattr(context.module_context.axis_context, "num_devices", 1) > 1
    return several and not any(any(kind.sharding.spec) for kind in context.avals_in)


def _types(*_: Any, call: core.ClosedJaxpr, **params: Any) -> tuple[Any, Any]:
    # A `Ref` that the objective makes is done away with when the call is lowered.
    effects = {e for e in call.effects if type(e).__name__ != "InternalMutableArrayEffect"}
    return call.out_avals, effects


def _eagerly(*operands: Array, **params: Any) -> Any:
    return jax.jit(core.jaxpr_as_fun(params["call"]))(*operands)


def _checked(*given: Any, call: Any, program: Program, batch: Batch, on_cpu: bool) -> Any:
    """The rule of `checkify`, which takes a context first in some releases.

    It leaves out the checks of floats: the solver makes NaNs on purpose, and survives the user's.
    """
    first = next(k for k, each in enumerate(given) if isinstance(each, checkify.Error))
    error, checks, *operands = given[first:]
    if batch.shape:  # a pool drops its idle lanes by an index that is out of bounds
        call = jax.make_jaxpr(functools.partial(_in_turn, program, batch, 0))(*operands)
    checks -= checkify.float_checks
    error, outputs = _CHECKIFY.checkify_jaxpr(*given[:first], call, checks, error, *operands)
    return error, list(outputs)


def _in_turn(traced: Program, batch: Batch, level: int, *operands: Array) -> Any:
    """The members of a batch one after another, from this axis on."""
    if level == len(batch.shape):
        return traced.run(operands)

    def member(index: Array) -> Any:
        pairs = zip(operands, batch.mapped, strict=True)
        return _in_turn(traced, batch, level + 1, *(a[index] if m[level] else a for a, m in pairs))

    return jax.lax.map(member, jnp.arange(batch.shape[level]))


# JAX expands some functions, such as `jnp.nonzero`, only when it lowers them. `_lower` does that.
_solve_p.is_high = lambda *_, **params: False  # type: ignore[method-assign]
_solve_p.def_impl(_eagerly)
_solve_p.def_effectful_abstract_eval(_types)
batching.fancy_primitive_batchers[_solve_p] = _map
getattr(_CHECKIFY, "error_checks", {})[_solve_p] = _checked  # there is no public way
mlir.register_lowering(_solve_p, functools.partial(_lower, False))
mlir.register_lowering(_solve_p, functools.partial(_lower, True), platform="cpu")
