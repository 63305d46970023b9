"""A call's arguments, made ready for the iteration."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcg.core import objective, state
from jaxcg.core.objective import Objective, Point
from jaxcg.core.options import Options, fill_limits, make_plan
from jaxcg.core.space import Space, as_inexact
from jaxcg.core.state import Plan, State
from jaxcg.core.stopping import Limits
from jaxcg.tree import Vector


class Problem(NamedTuple):
    """All that a driver needs. It lives only while a solve is being traced."""

    space: Space
    x0: Vector
    objective: Objective
    data: list[Any]
    plan: Plan
    limits: Limits

    def evaluate(self, x: Vector) -> Point:
        """The objective at `x`."""
        return self.objective(x, self.data)

    def init(self) -> State:
        """The state before the first evaluation."""
        aux = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), self.objective.shapes.aux)
        return state.init(self.plan, self.x0, aux)


def prepare(
    fun: Callable[..., Any], options: Options, x0: Any, args: tuple[Any, ...], limits: Limits
) -> Problem:
    """Trace the objective and make the plan, for checked options."""
    x0 = as_inexact(x0)
    space = Space.of(x0)
    x = space.pack(x0)
    traced, data = objective.trace(fun, options.jac, options.has_aux, space, x, args)
    plan = make_plan(options, space, x, args, cost=traced.cost, eps=traced.eps)
    return Problem(space, x, traced, data, plan, fill_limits(limits, x))
