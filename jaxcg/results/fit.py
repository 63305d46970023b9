"""What `least_squares` returns, and what a curve fit shares with that."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxcg.results import printing
from jaxcg.results.history import History
from jaxcg.results.outcome import STATIC, Outcome
from jaxcg.results.status import MESSAGES, USE_FLOAT64, Status

_MESSAGES = MESSAGES | {
    Status.CONVERGED: "Converged: the cost is at a minimum.",
    Status.STALLED: (
        "Stalled, with no proof of a minimum. If parameters are nearly collinear, centre the data. "
        "If one has lost its effect on the residuals, start nearer. A kink, a wrong derivative or "
        "a gtol out of reach also ends this way." + USE_FLOAT64
    ),
    Status.MAX_ITERATIONS: "Out of iterations. Raise maxiter, go on from x, or start nearer.",
    Status.MAX_EVALUATIONS: "Out of evaluations. Raise maxfev, go on from x, or start nearer.",
    Status.NON_FINITE_START: (
        "Non-finite start: a residual or its derivative is NaN or infinite there. Check the data, "
        "and start inside the model's domain."
    ),
}
_NUMB = (
    "Stalled where the cost does not respond to any parameter: on a plateau, at a maximum or at a "
    "saddle. Check that the model uses its parameters, and start where it reaches the data."
)


@dataclasses.dataclass(repr=False, eq=False)
class FitOutcome(Outcome):
    """The fields and the messages of both fitters."""

    _MESSAGES = _MESSAGES

    x: Any
    cost: Array
    status: Array
    nit: Array
    nfev: Array
    active: Any
    history: History | None = dataclasses.field(default=None, kw_only=True)
    multipliers: Any = dataclasses.field(default=None, kw_only=True)
    violation: Array | None = dataclasses.field(default=None, kw_only=True)
    _remark: str = dataclasses.field(default="", metadata=STATIC, kw_only=True)
    _cause: str = dataclasses.field(default="", metadata=STATIC, kw_only=True)  # of a failure

    def _explain(self, status: int) -> str:
        if status == Status.STALLED and self._is_numb():
            return _NUMB
        return f"{_MESSAGES[status]} {self._cause}".rstrip()

    def _is_numb(self) -> bool:
        """Whether no variable has any effect at x."""
        raise NotImplementedError

    def _lines(self) -> list[str]:
        numbers = {"cost": self.cost, "iterations": self.nit, "evaluations": self.nfev}
        rows = {label: printing.number(a) for label, a in numbers.items()}
        if self.violation is not None:
            rows["violation"] = printing.number(self.violation, ".3g")
        return printing.table(
            rows if np.ndim(self.status) else {"x": printing.variables(self.x)} | rows
        )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(repr=False, eq=False)
class LeastSquaresResult(FitOutcome):
    """What `least_squares` found. It is a pytree; in a batch every field has a leading axis.

    Attributes:
        x: The best point, with the structure, shapes and dtypes of ``x0``.
        cost: Half the sum of the squared residuals there, or of their losses.
        status: Why the solve stopped: an integer array that compares with `Status`.
        nit: Steps taken.
        nfev: Points at which the residuals were evaluated, each time with derivatives.
        active: With ``bounds``, integers shaped like `x`: -1 on a lower bound, 1 on an upper one.
        grad: The gradient of the cost at `x`, as `jax.grad` gives it.
        grad_norm: Its 2-norm, projected on the bounds.
        history: With ``history``, a `History` of the cost.
        multipliers: With ``constraints``, as in a `Result`, like ``violation``.
    """

    grad: Any
    grad_norm: Array

    @property
    def fun(self) -> Array:
        """The residuals at `x`, as one vector and before any loss. They are computed when asked."""
        return self._look("fun")

    @property
    def jac(self) -> Array:
        """Their Jacobian, with a row for each residual. It is computed when asked."""
        return self._look("jac")

    @property
    def stderr(self) -> Any:
        """The standard errors, shaped like `x`, as `curve_fit` finds them with no ``sigma``.

        They are computed when asked, which a batch refuses if its data has since been changed.
        """
        return self._look("stderr")

    @property
    def optimality(self) -> Array:
        """SciPy's measure: the largest entry of the gradient that no bound holds back."""
        if self.multipliers is not None:
            return self.grad_norm
        grad, sides = jax.tree.leaves(self.grad), jax.tree.leaves(self.active)
        xp, rank = self.cost.__array_namespace__(), np.ndim(self.status)
        free = [xp.where(s * g < 0, 0, g) for g, s in zip(grad, sides, strict=False)] or grad
        largest = [xp.max(xp.abs(g).reshape(*g.shape[:rank], -1), axis=-1) for g in free]
        return functools.reduce(xp.maximum, largest)  # type: ignore[no-any-return]

    @property
    def active_mask(self) -> Any:
        """SciPy's name for `active`, which here is zeros if there are no bounds."""
        if self.active is not None:
            return self.active
        return jax.tree.map(lambda a: np.zeros(a.shape, np.int8), self.x)

    @property
    def njev(self) -> Array:
        """Evaluations that also took the Jacobian, which is all of them."""
        return self.nfev

    def _look(self, name: str) -> Array:
        if (look := vars(self).get("_source")) is None:
            raise AttributeError(
                f"For {name}, use what least_squares itself returned: your function does not "
                f"outlive jit, vmap or a copy. Read result.{name} inside the transformed function."
            )
        return look(name)  # type: ignore[no-any-return]

    def _is_numb(self) -> bool:
        return not any(map(np.any, jax.device_get(jax.tree.leaves(self.grad))))
