"""A batch whose members all run at once, each carried along until the slowest has ended.

Unlike a pool, this lets the members talk to each other, or stay on the devices where they lie.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg import tree
from jaxcg.backend import branchless
from jaxcg.driver.pool import Batch
from jaxcg.driver.program import Carry, Part, TracedSolver
from jaxcg.solvers import contract


def run(
    program: TracedSolver, batch: Batch, operands: Sequence[Array], axis: Any = None
) -> list[Array]:
    """The results of all members. `axis` is JAX's description of the batch's first axis."""
    first = {"axis_name": axis.name, "spmd_axis_name": axis.spmd_name} if axis else {}
    split = axis and axis.explicit_mesh_axis

    def place(array: Array) -> Array:
        if not split:
            return array
        return jax.reshard(array, jax.P(split, *jax.typeof(array).sharding.spec[1:]))

    def mapped(function: Any) -> Callable[[Carry], Carry]:
        function = branchless.selecting(function)
        for level, size in reversed(list(enumerate(batch.shape))):
            axes = [0 if has[level] else None for has in batch.mapped]
            function = jax.vmap(function, (axes, 0), axis_size=size, **({} if level else first))
        return lambda carry: list(map(place, function(list(operands), carry)))

    def stage(is_due: Part, advance: Part) -> contract.Stage:
        def masked(operands: Sequence[Array], carry: Carry) -> Carry:
            return tree.where(is_due(operands, carry)[0], advance(operands, carry), carry)

        return contract.Stage(lambda carry: jnp.any(mapped(is_due)(carry)[0]), mapped(masked))

    stages = [stage(*parts) for parts in program.stages]
    return list(mapped(program.finish)(contract.run(stages, mapped(program.begin)([]))))
