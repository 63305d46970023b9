"""How many lanes a pool gets."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from jax.extend import core

from jaxcg.backend import cost
from jaxcg.driver.pool import Batch, Layout
from jaxcg.driver.program import Program

# In place of a number of lanes: the default, and a pool even where XLA might share the members among
# devices.
POOL = 0

# On a CPU, unless a solve is one kernel, each operation is dispatched. These lanes share that cost.
CPU_LANES = 64
# With a larger state or a costlier step, the dispatch no longer matters.
CPU_MAX_STATE, CPU_MAX_COST = 1400, 30_000
# An accelerator pays for each kernel it launches, and wants about this many entries in each.
WIDE_ENTRIES, WIDE_LANES = 2**22, 2**16
# Each pass reads the data that all lanes share. Lanes with this many times its entries hide that.
OVER_SHARED = 4


class _Footprint(NamedTuple):
    """The entries of the largest array in a step that a lane has to itself, and that all share."""

    own: int
    shared: int


def choose(program: Program, batch: Batch, on_cpu: bool) -> Layout:
    """The layout of a pool on a CPU, or on an accelerator."""
    step = program.stages[-1][1]
    state, members = sum(map(_entries, step.carried)), math.prod(batch.shape)
    if batch.lanes:
        lanes = batch.lanes
    elif on_cpu:
        lanes = CPU_LANES if state <= CPU_MAX_STATE and cost.estimate(step.jaxpr) <= CPU_MAX_COST else 1
    else:
        mapped = [any(batch.mapped[k]) for k in step.reads] + [True] * len(step.carried)
        own, shared = _footprint(step.jaxpr, mapped)
        lanes = min(max(WIDE_ENTRIES, OVER_SHARED * shared) // (own + state), WIDE_LANES)
    return Layout(max(min(lanes, members), 1), on_cpu)


def _footprint(jaxpr: core.Jaxpr, mapped: Sequence[bool]) -> _Footprint:
    inputs = [*jaxpr.constvars, *jaxpr.invars][-len(mapped) :] if mapped else []
    varying = {var for var, flag in zip(inputs, mapped, strict=True) if flag}
    found = [_Footprint(0, 0)]
    for equation in jaxpr.eqns:
        flags = [isinstance(var, core.Var) and var in varying for var in equation.invars]
        if any(flags):
            varying.update(equation.outvars)
        for var in (*equation.invars, *equation.outvars):
            is_own = isinstance(var, core.Var) and var in varying
            found.append(_Footprint(_entries(var) * is_own, _entries(var) * (not is_own)))
        for inner in core.jaxprs_in_params(equation.params):
            # The inputs of a call, a branch or a loop's body are the equation's last operands.
            tail = flags[-len(inner.invars) :] if inner.invars else []
            found.append(_footprint(inner, tail))
    return _Footprint(*map(max, zip(*found, strict=True)))


def _entries(var: core.Var | core.Literal) -> int:
    return math.prod(getattr(var.aval, "shape", ()))
