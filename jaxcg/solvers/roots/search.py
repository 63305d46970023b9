"""The order in which Newton's method and descents of the residuals' norm are tried.

Newton's method is quick, and no change of units alters it. Where it wanders, a descent by
`least_squares`'s method comes nearer. Where that ends at a minimum which is no root, Newton's long
steps may still cross the ridge. Only Newton's runs declare a root.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxcg.inputs.limits import Limits
from jaxcg.inputs.options import UNLIMITED
from jaxcg.results.status import Status
from jaxcg.solvers.contract import Loop
from jaxcg.solvers.roots.newton import Memory

# The first run tolerates this many setbacks. A step across a curved valley makes one or two.
FIRST_PATIENCE = 3


class Attempt(NamedTuple):
    """A descent, and a Newton run from its end."""

    steps: int  # the most in the descent
    is_weighted: bool
    from_best: bool  # or else from x0
    patience: int


ATTEMPTS = (
    # With weights, the units of the equations do not matter. A longer descent is only crawling.
    Attempt(500, True, False, 30),
    # Wandering takes some dozens of steps to fall into a root's basin.
    Attempt(0, True, False, 60),
    # The user's own weights give other minima.
    Attempt(500, False, False, 30),
    # A failure ends at a minimum of the user's own norm.
    Attempt(UNLIMITED, False, True, FIRST_PATIENCE),
)


def search(
    newton: Callable[[Any, Memory, Any], Memory],
    descend: Callable[[Any, Any, Limits, Any], tuple[Any, Any, Any]],
    x0: Any,
    limits: Limits,
    library: Any,
    loop: Loop,
) -> Memory:
    """The end of the solve, in the arrays of `library`, which is NumPy or JAX's.

    Args:
        newton: Makes a run, from its start, the memory and its patience.
        descend: From a start, weights, limits and whether it is wanted, to x, nit and nfev.
    """

    def is_wanted(carry: tuple[Any, Memory]) -> Any:
        turn, memory = carry
        return (turn < len(ATTEMPTS)) & (memory.status == int(Status.NO_ROOT))

    def attempt(carry: tuple[Any, Memory]) -> tuple[Any, Memory]:
        turn, memory = carry
        steps, is_weighted, from_best, patience = library.asarray(ATTEMPTS, np.int32)[turn]
        steps = library.minimum(steps, limits.maxiter - memory.nit)
        # A gtol spares the descent its proof of a minimum. A cost of zero ends it before the
        # residuals underflow.
        left = Limits(0.0, 0.0, steps, limits.maxfev - memory.nfev - 1, limits.bounds)
        start = library.where(from_best, memory.x, x0)
        weights = library.where(is_weighted, memory.weights, 1)
        x, nit, nfev = descend(start, weights, left, is_wanted(carry))
        memory = memory._replace(nit=memory.nit + nit, nfev=memory.nfev + nfev)
        return turn + 1, newton(x, memory, patience)

    first = newton(x0, Memory.blank(x0, library), np.int32(FIRST_PATIENCE))
    return loop(is_wanted, attempt, (np.int32(0), first))[1]  # type: ignore[no-any-return]
