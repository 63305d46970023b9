"""What `root` returns, and how it prints."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxcg.results import printing
from jaxcg.results.history import History
from jaxcg.results.outcome import STATIC, Outcome
from jaxcg.results.status import MESSAGES, Status

_MESSAGES = MESSAGES | {
    Status.CONVERGED: "Converged: every residual is zero to the precision, or tol is met.",
    Status.TARGET_REACHED: "Target reached: no residual is larger than ftarget.",
    Status.MAX_ITERATIONS: "Out of iterations, with no root yet. Raise maxiter, or start nearer.",
    Status.MAX_EVALUATIONS: "Out of evaluations, with no root yet. Raise maxfev, or start nearer.",
    Status.NON_FINITE_START: (
        "Non-finite start: a residual or its derivative is NaN or infinite at x0. Start inside the "
        "function's domain."
    ),
}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(repr=False, eq=False)
class RootResult(Outcome):
    """What `root` found. It is a pytree; in a batch every field has a leading axis.

    Attributes:
        x: The root or, with no success, the point with the least 2-norm of the residuals. It has
            the structure, shapes and dtypes of ``x0``.
        fun: The residuals there, as the function returns them. A list of numbers is one array.
        status: Why the solve stopped: an integer array that compares with `Status`.
        nit: Steps taken.
        nfev: Points at which the function was evaluated, each time with its derivatives.
        history: With ``history``, a `History` of the least norm of the residuals.
    """

    _MESSAGES = _MESSAGES

    x: Any
    fun: Any
    status: Array
    nit: Array
    nfev: Array
    history: History | None = None
    _remark: str = dataclasses.field(default="", metadata=STATIC, kw_only=True)

    @property
    def njev(self) -> Array:
        """SciPy's count of Jacobians, which is `nfev`."""
        return self.nfev

    def _lines(self) -> list[str]:
        batch, leaves = np.ndim(self.status), map(np.abs, jax.tree.leaves(self.fun))
        sizes = [a.max(tuple(range(batch, a.ndim)), initial=0) for a in leaves]
        rows = {
            "max |fun|": printing.number(np.max(sizes, 0), ".3g"),
            "iterations": printing.number(self.nit),
            "evaluations": printing.number(self.nfev),
        }
        return printing.table(rows if batch else {"x": printing.variables(self.x)} | rows)
