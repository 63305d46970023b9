"""How many lanes a pool gets."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
from jax.extend import core

from jaxcg.backend import cost
from jaxcg.driver.pool import Batch, Width
from jaxcg.driver.program import TracedSolver

POOL = Width.POOL

# A CPU calls a library for these, or the host. Lanes share the cost of each call, and before JAX
# 0.12, which makes one kernel of any other small loop, that of each operation.
CPU_LANES = 64
_CALLS = frozenset(
    """
    cholesky eigh fft lu pure_callback qr sort svd triangular_solve
    """.split()  # noqa: SIM905
)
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


def choose(program: TracedSolver, batch: Batch, on_cpu: bool) -> int:
    """The lanes of a pool on a CPU, or on an accelerator."""
    step = program.stages[-1][1]
    state, members = sum(map(cost.entries, step.carried)), math.prod(batch.shape)
    if batch.wanted:
        lanes = batch.wanted
    elif on_cpu:
        calls = not _CALLS.isdisjoint(cost.primitives(step.jaxpr))
        is_small = state <= CPU_MAX_STATE and cost.estimate(step.jaxpr) <= CPU_MAX_COST
        lanes = CPU_LANES if is_small and (calls or jax.__version_info__ < (0, 12)) else 1
    else:
        mapped = [any(batch.mapped[k]) for k in step.reads] + [True] * len(step.carried)
        own, shared = _footprint(step.jaxpr, mapped)
        lanes = min(max(WIDE_ENTRIES, OVER_SHARED * shared) // (own + state), WIDE_LANES)
    return max(min(lanes, members), 1)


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
            found.append(_Footprint(cost.entries(var) * is_own, cost.entries(var) * (not is_own)))
        for inner in core.jaxprs_in_params(equation.params):
            # The inputs of a call, a branch or a loop's body are the equation's last operands.
            tail = flags[-len(inner.invars) :] if inner.invars else []
            found.append(_footprint(inner, tail))
    return _Footprint(*map(max, zip(*found, strict=True)))
