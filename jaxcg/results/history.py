"""A record of the iterates."""

from typing import Any, NamedTuple

from jax import Array


class History(NamedTuple):
    """The start, then one row an iteration: ``history + 1`` rows in all.

    The last row is always the result. Rows past the end of the solve repeat it.

    Attributes:
        x: The iterates, or None if they would take more than 256 MiB.
        fun: The value, which in a fit is the cost, and in `root` the norm of the residuals.
        step: The step along the direction that led to the row; 0 at the start. The default
            method's directions are scaled so that its steps are near 1. Fits and roots have 1.
    """

    x: Any
    fun: Array
    grad_norm: Array
    step: Array
    nit: Array
    nfev: Array
