"""Which solver serves a problem."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from jaxcg.constraints.watched import Watched
from jaxcg.directions.method import Method
from jaxcg.inputs.box import Box
from jaxcg.inputs.limits import Limits
from jaxcg.inputs.options import Options
from jaxcg.solvers.constrained import base
from jaxcg.solvers.constrained.base import Reading, Rows
from jaxcg.solvers.constrained.lagrangian import Lagrangian
from jaxcg.solvers.constrained.sqp import SQP
from jaxcg.solvers.contract import Solver
from jaxcg.solvers.minimiser.state import Plan

# SQP takes a tenth of the evaluations, but a step costs n^2 for each active row or bound. It serves
# up to FEW variables, and up to MANY if there is a row for every CROWDED of them: a penalty on so
# many rows converges slowly. Its Jacobian has at most this many entries.
FEW, MANY, CROWDED, MOST_ENTRIES = 256, 768, 8, 2**18
# A penalty is badly conditioned, so the default inner method stores a matrix up to this many
# variables, and this many pairs beyond.
MOST_DENSE, PAIRS = 512, 10


def is_dense(options: Options, n: int, m: int) -> bool:
    """Whether SQP serves n variables and m rows: unless they are many, or a method is chosen."""
    is_default = _is_default(options.method) and not (options.line_search or options.precondition)
    is_small = n <= FEW or n <= min(MANY, CROWDED * m)
    return is_default and is_small and n * m <= MOST_ENTRIES


def _is_default(method: Method) -> bool:
    return method.rule == "auto" and method.memory is None and method.restart is None


def with_memory(options: Options, n: int) -> Options:
    """Checked options, with the memory of the default method settled."""
    if not _is_default(options.method):
        return options
    return options._replace(method=Method(memory=n if n <= MOST_DENSE else PAIRS))


def solver(
    plan: Plan, x0: Any, limits: Limits, m: int, dense: bool, history: int, aux: Any = None
) -> Solver:
    """The solver for m rows and filled limits. `aux` has the shapes of the objective's."""
    sides = limits.bounds or (-jnp.inf, jnp.inf)
    box = Box(*(jnp.broadcast_to(jnp.asarray(side, x0.dtype), x0.shape) for side in sides))
    gtol = jnp.asarray(-1 if limits.gtol is None else limits.gtol, x0.dtype)
    x0, zeros, each = box.clip(x0), jnp.zeros_like(x0), jnp.zeros(m, x0.dtype)
    aux = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), aux)
    normals = jnp.zeros((m, len(x0)), x0.dtype) if dense else zeros
    blank = Reading(zeros, zeros[0], zeros, aux, Rows(each, each, each), normals)
    limits = limits._replace(gtol=gtol, bounds=box)
    common = (x0, base.first_size(x0, box), limits, blank, plan.eps, plan.max_norm)
    chosen = (
        SQP(*common) if dense else Lagrangian(*common, dataclasses.replace(plan, callback=None))
    )
    return Watched(chosen, plan.callback, history) if plan.callback or history else chosen
