"""A call's arguments, made ready for the iteration."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcg.inputs.limits import Limits
from jaxcg.inputs.options import Options, fill_limits, make_plan
from jaxcg.inputs.space import Space, as_inexact
from jaxcg.oracle import objective
from jaxcg.oracle.objective import Objective
from jaxcg.solvers.minimiser.solver import Minimiser
from jaxcg.solvers.minimiser.state import Plan, Point
from jaxcg.tree import Vector


class Problem(NamedTuple):
    """An objective and its solver. It lives only while a solve is being traced."""

    space: Space
    x0: Vector
    objective: Objective
    data: list[Any]
    plan: Plan
    limits: Limits
    options: Options

    def evaluate(self, x: Vector) -> Point:
        """The reading at `x`."""
        return self.objective(x, self.data)

    def solver(self, **changes: Any) -> Minimiser:
        """The solver, with any `changes` to its plan."""
        aux = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), self.objective.shapes.aux)
        plan = dataclasses.replace(self.plan, **changes)
        return Minimiser(plan, self.limits, self.space, self.x0, aux, self.options.history)


def prepare(
    fun: Callable[..., Any], options: Options, x0: Any, args: tuple[Any, ...], limits: Limits
) -> Problem:
    """Trace the objective and make the plan, for checked options."""
    x0 = as_inexact(x0)
    space = Space.of(x0)
    x = space.pack(x0)
    traced, data = objective.trace(fun, options.jac, options.has_aux, space, x, args)
    plan = make_plan(options, space, x, args, cost=traced.cost, eps=traced.eps)
    return Problem(space, x, traced, data, plan, fill_limits(limits, x, space), options)
