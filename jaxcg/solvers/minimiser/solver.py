"""The iteration of `minimize`, as a `Solver`. Its reading is a `Point`."""

import dataclasses
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcg import tree
from jaxcg.inputs.limits import Limits
from jaxcg.oracle.function import Point
from jaxcg.results.status import Status
from jaxcg.solvers.contract import End, Progress, Read, Solver, Stage
from jaxcg.solvers.minimiser import review, step
from jaxcg.solvers.minimiser import state as states
from jaxcg.solvers.minimiser.state import SEARCHING, Plan, State
from jaxcg.tree import Vector


class Details(NamedTuple):
    """The minimiser's own part of an `End`. Only the default test gives the last two."""

    nrestart: Array
    nfallback: Array
    undetermined: Vector = None
    cause: Array | None = None


@dataclasses.dataclass(frozen=True, eq=False)
class Minimiser(Solver):
    """One solve. It lives only while it is being traced."""

    plan: Plan
    limits: Limits
    x0: Vector
    aux: Any = None  # any value shaped like the objective's

    def begin(self) -> State:
        return states.init(self.plan, self.x0, self.aux)

    def is_running(self, state: State) -> Array:
        return states.is_running(state)

    def ask(self, state: State) -> Vector:
        probe = review.propose(self.plan, self.limits, state)
        return tree.where(state.phase == SEARCHING, state.x, probe)

    def tell(self, state: State, trial: Point) -> State:
        plan, limits = self.plan, self.limits
        branches = [partial(take, plan, limits) for take in (step.advance, review.take)]
        state = lax.cond(state.phase == SEARCHING, *branches, state, trial)
        return review.conclude(plan, limits, review.prepare(plan, limits, state))

    def stages(self, read: Read) -> Sequence[Stage]:
        def stage(searching: bool, change: Callable[[State], State]) -> Stage:
            return Stage(
                lambda s: self.is_running(s) & ((s.phase == SEARCHING) == searching), change
            )

        return (
            stage(False, lambda state: review.advance(self.plan, self.limits, state, read)),
            stage(True, lambda state: step.advance(self.plan, self.limits, state, read(state.x))),
        )

    def progress(self, state: State) -> Progress:
        (x, fun, jac, aux), tally = state.point, state.tally
        return Progress(x, fun, jac, tally.grad_norm, tally.nit, tally.nfev, aux, state.search.step)

    def finish(self, state: State) -> End:
        end = ending(state, self.limits, self.plan.max_norm)
        if self.limits.gtol is not None:
            return end
        cause = review.diagnose(self.plan, self.limits, state)
        return end._replace(
            own=end.own._replace(undetermined=review.undetermined(state), cause=cause)
        )


def ending(state: State, limits: Limits, max_norm: bool) -> End:
    """The end that a state stands for."""
    point, tally = state.point, state.tally
    box, grad_norm, status = limits.bounds, tally.grad_norm, tally.status
    g = point.jac if box is None else box.projected(point.x, point.jac)
    if max_norm:
        # XLA's maximum can pass over a NaN.
        grad_norm = jnp.where(jnp.isnan(tree.total(g)), jnp.nan, grad_norm)
    else:
        # The square of a norm can overflow, or underflow and pass a test that the norm fails.
        info = jnp.finfo(grad_norm.dtype)
        in_range = (grad_norm > float(info.tiny) ** 0.5 / float(info.eps)) & (grad_norm < jnp.inf)
        grad_norm = jnp.where(in_range, grad_norm, tree.norm(g))
    if limits.gtol is not None:
        untrue = (status == int(Status.CONVERGED)) & (grad_norm > limits.gtol)
        status = jnp.where(untrue, int(Status.STALLED), status)
    counts, own = (tally.nit, tally.nfev), Details(tally.nrestart, tally.nfallback)
    return End(point.x, point.fun, point.jac, grad_norm, status, *counts, point.aux, own)
