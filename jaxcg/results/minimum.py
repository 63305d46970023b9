"""What a solve returns."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxcg.results import printing
from jaxcg.results.history import History
from jaxcg.results.outcome import STATIC, Outcome
from jaxcg.results.status import CAUSES, MESSAGES, Cause, Status

# The messages of a solve with gtol, and of one without.
_BY_TEST: dict[bool | None, Mapping[int, str]] = {
    True: MESSAGES | {Status.CONVERGED: "Converged: the gradient's norm is at most gtol."},
    False: MESSAGES | {Status.CONVERGED: "Converged: no appreciable decrease is left."},
}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(repr=False, eq=False)
class Result(Outcome):
    """The outcome of a solve, with SciPy's field names. It is a pytree.

    Printed, it says why the solve stopped and what to try next. In a batch every field has the
    batch's leading axes.

    Attributes:
        x: The last iterate, with the structure, shapes and dtypes of ``x0``. It is the lowest
            one, up to noise in the values.
        fun: The value at `x`.
        jac: The gradient at `x`, as `jax.grad` gives it.
        grad_norm: Its norm: the one that the ``norm`` argument chose.
        status: Why the solve stopped: an integer array that compares with `Status`.
        nit: Iterations.
        nfev: Evaluations of the objective.
        nrestart: Restarts that the method's policy asked for.
        nfallback: Times that -g stood in for a direction that was not downhill, or along which
            the search failed.
        aux: With ``has_aux``, what the objective returned at `x`.
        history: With ``history``, a `History`.
        active: With ``bounds``, integers shaped like `x`: -1 for a variable on its lower bound, 1
            for one on its upper bound, and 0 for the rest.
        multipliers: With ``constraints``, their Lagrange multipliers.
        violation: With ``constraints``, the most by which `x` violates one.
        undetermined: Without ``gtol`` or ``constraints``, booleans shaped like `x`: which variables
            the check of a minimum found to be redundant, or to have their minimum at infinity.
    """

    x: Any
    fun: Array
    jac: Any
    grad_norm: Array
    status: Array
    nit: Array
    nfev: Array
    nrestart: Array
    nfallback: Array
    aux: Any = None
    history: History | None = None
    active: Any = None
    multipliers: Any = None
    violation: Array | None = None
    undetermined: Any = dataclasses.field(default=None, kw_only=True)
    _cause: Array | None = dataclasses.field(default=None, kw_only=True)
    _remark: str = dataclasses.field(default="", metadata=STATIC, kw_only=True)
    _has_gtol: bool | None = dataclasses.field(default=None, metadata=STATIC, kw_only=True)
    _njev: Array | None = dataclasses.field(default=None, kw_only=True)

    @property
    def njev(self) -> Array:
        """Evaluations that also took the gradient, which is all but those of finite differences."""
        return self.nfev if self._njev is None else self._njev

    @property
    def nhev(self) -> int:
        """SciPy's count of the calls of ``hess``, of which there are none."""
        return 0

    @functools.cached_property
    def hess_inv(self) -> np.ndarray:
        """For a call in SciPy's words, the matrix of `inverse_hessian`, computed when asked."""
        if (invert := vars(self).get("_source")) is None:
            raise AttributeError(
                "Only a plain call that has one of SciPy's methods, tol or options gives hess_inv. "
                "Use jaxcg.inverse_hessian(fun, result).matrix."
            )
        return np.array(invert(self).matrix).view(_Matrix)

    @property
    def _MESSAGES(self) -> Mapping[int, str]:  # type: ignore[override]
        return _BY_TEST.get(self._has_gtol, MESSAGES)

    def _explain(self, status: int) -> str:
        if status == Status.NON_FINITE_START:
            if culprit := _first_non_finite(self.x):
                return f"Non-finite start: x0{culprit}. Give every variable a finite start."
            if np.isfinite(float(self.fun)) and (culprit := _first_non_finite(self.jac)):
                return (
                    f"Non-finite start: the value is finite, but its derivative in x{culprit}. "
                    "Start that variable elsewhere, or look for a sqrt, norm or power at 0, or an "
                    "unused branch of jnp.where that is not finite."
                )
        if self._cause is not None and status in (Status.STALLED, Status.LINE_SEARCH_FAILED):
            cause = int(self._cause)
            # A wrong gradient looks like noise.
            if cause in CAUSES and (status == Status.STALLED or cause == Cause.EDGE):
                return CAUSES[cause]
        return self._MESSAGES[status]

    def _lines(self) -> list[str]:
        rows = {
            "fun": printing.number(self.fun),
            "grad_norm": printing.number(self.grad_norm, ".3g"),
            "iterations": printing.number(self.nit),
            "evaluations": printing.number(self.nfev),
        }
        if np.ndim(self.status):
            return printing.table(rows)
        rare = {"restarts": self.nrestart, "fallbacks": self.nfallback}
        rows |= {label: str(count) for label, count in rare.items() if int(count)}
        if count := sum(int(np.sum(a)) for a in jax.tree.leaves(self.undetermined)):
            rows["undetermined"] = f"{count} of the variables"
        return printing.table({"x": printing.variables(self.x)} | rows)


class _Matrix(np.ndarray):
    """An array that also answers as the ``hess_inv`` of SciPy's L-BFGS-B, an operator, does."""

    def todense(self) -> np.ndarray:
        return np.asarray(self)

    def matvec(self, v: np.ndarray) -> np.ndarray:
        return np.dot(self.todense(), v)  # type: ignore[no-any-return]

    __call__ = matvec

    def __repr__(self) -> str:
        return repr(self.todense())


def _first_non_finite(x: Any) -> str:
    """The place and value of an entry that is not finite, as in ``['w'][2] is nan``, if any is."""
    for path, leaf in jax.tree.leaves_with_path(x):
        if printing.is_readable(leaf):
            values = np.asarray(leaf)
            for index in np.argwhere(~np.isfinite(values))[:1].tolist():
                return f"{jax.tree_util.keystr(path)}{index or ''} is {values[tuple(index)]}"
    return ""
