"""A solver, traced once into parts that a plain loop or a pool can run."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.extend import core

from jaxcg.backend import internals, launches, sharding
from jaxcg.backend.native import runtime
from jaxcg.backend.program import separate
from jaxcg.solvers import contract
from jaxcg.solvers.contract import Solver, Stage

Carry = list[Array]


class Part(NamedTuple):
    """A function of the carry's leaves and of some of the program's operands."""

    jaxpr: core.Jaxpr
    reads: tuple[int, ...]

    @property
    def _inputs(self) -> list[core.Var]:
        return [*self.jaxpr.constvars, *self.jaxpr.invars]

    @property
    def carried(self) -> list[core.Var]:
        """The variables that stand for the carry."""
        return self._inputs[len(self.reads) :]

    def __call__(self, operands: Sequence[Array], carry: Carry) -> list[Array]:
        values = [
            jax.new_ref(operands[k]) if is_ref(var) and not is_ref(operands[k]) else operands[k]
            for k, var in zip(self.reads, self._inputs, strict=False)
        ]
        return list(jax.core.eval_jaxpr(self.jaxpr, values, *carry))


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class TracedSolver:
    """A `Solver` that holds none of the values it closed over: those are its operands.

    With a `lap`, its loops in XLA poll for an interrupt after every so many passes.
    """

    begin: Part
    stages: tuple[tuple[Part, Part], ...]  # whether each is due, and its advance
    finish: Part
    lap: int | None = None

    @property
    def step(self) -> core.Jaxpr:
        """The commonest work."""
        return self.stages[-1][1].jaxpr

    def run(self, operands: Sequence[Array], on_cpu: bool = True) -> list[Array]:
        """One solve, in the loops that suit a CPU or an accelerator."""

        def stage(is_due: Part, advance: Part) -> Stage:
            return Stage(lambda c: is_due(operands, c)[0], lambda c: advance(operands, c))

        stages = [stage(*parts) for parts in self.stages]
        common_loop = jax.lax.while_loop if on_cpu else launches.while_loop
        first = self.begin(operands, [])
        if self.lap:
            return self.finish(operands, _in_laps(stages, first, self.lap))
        return self.finish(operands, contract.run(stages, first, common_loop))

    def __repr__(self) -> str:
        return f"{len(self.stages)} stages"


def _in_laps(stages: Sequence[Stage], carry: Carry, passes: int) -> Carry:
    """`contract.run`, with a poll after every so many passes."""

    def counted(stage: Stage) -> Stage:
        return Stage(lambda s: stage.is_due(s[0]), lambda s: (stage.advance(s[0]), s[1] + 1))

    def lap(carry: Carry) -> Carry:
        start = carry, np.int32(0)
        carry, _ = contract.run(list(map(counted, stages)), start, until=lambda s: s[1] >= passes)
        return carry

    return jax.lax.while_loop(lambda c: runtime.poll(contract.is_due(stages, c)), lap, carry)


def trace(solver: Solver, stages: Sequence[Stage]) -> tuple[TracedSolver, list[Any], Any]:
    """The program of `solver` in these stages, its operands, and the structure of its result."""
    operands: list[Any] = []
    positions: dict[int, int] = {}

    def position(value: Any) -> int:
        if id(value) not in positions:
            positions[id(value)] = len(operands)
            operands.append(value)
        return positions[id(value)]

    def capture(function: Callable[..., Any], *types: Any) -> tuple[Part, Any]:
        # Under `jit` the part is one equation, so that using it does not trace it again.
        traced = jax.make_jaxpr(jax.jit(lambda *carry: function(*carry)), return_shape=True)
        closed, shapes = traced(*types)
        jaxpr, values = separate(closed)
        structure = jax.tree.structure(shapes)
        part = Part(jaxpr, tuple(map(position, values)))
        return part, jax.tree.unflatten(structure, closed.out_avals)

    begin, carry = capture(lambda: _on_mesh(jax.tree.map(_strong, solver.begin())))
    parts = tuple((capture(s.is_due, carry)[0], capture(s.advance, carry)[0]) for s in stages)
    finish, result = capture(lambda last: _on_mesh(solver.finish(last)), carry)
    effects = (effect for pair in parts for part in pair for effect in part.jaxpr.effects)
    if not any(map(internals.writes_ref, effects)):  # so a `Ref` is as good as its value
        operands = [value[...] if is_ref(value) else value for value in operands]
    return TracedSolver(begin, parts, finish), operands, jax.tree.structure(result)


def is_ref(value: object) -> bool:
    """Whether this value, or this variable of a jaxpr, is a mutable array."""
    return isinstance(getattr(value, "aval", None), jax.ref.AbstractRef)


def _on_mesh(values: Any) -> Any:
    """`values` on the explicit mesh that is set, if any. Only then can they gain a split axis."""
    mesh = jax.sharding.get_abstract_mesh()
    return sharding.on_mesh(values, mesh) if mesh.explicit_axes else values


def _strong(leaf: Array) -> Array:
    """`leaf` with a dtype that does not yield to that of what it meets."""
    kind = jax.typeof(leaf)
    return jax.lax.convert_element_type(leaf, kind.dtype) if kind.weak_type else leaf
