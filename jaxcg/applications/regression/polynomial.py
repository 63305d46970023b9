"""Fitting a polynomial by conjugate gradients, to the last digit of each coefficient."""

import dataclasses
import decimal
import numbers
from decimal import Decimal
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxcg import Method, minimize
from jaxcg.applications.regression.sums import (
    MAX_DEGREE,
    Sums,
    accumulate,
    chebyshev_basis,
    orthonormal_basis,
)
from jaxcg.directions.products import Rule
from jaxcg.linesearch import LineSearch

MAX_CONDITION = 100.0  # steepest descent copes with this, even in float32
ROUND_GTOL = {"float64": 1e-6, "float32": 1e-4}  # each round starts from a gradient of length 1
TOLERANCE = Decimal("1e-17")  # of each coefficient: below the rounding of float64
NEGLIGIBLE = Decimal("1e-30")  # a term this far below the last digit of y is zero


@dataclasses.dataclass(frozen=True, eq=False)
class Fit:
    """A fitted polynomial.

    Attributes:
        coefficients: In rising powers of x, in the data's own units.
        direct: The same from a direct solution of the normal equations.
        rms_error: The root mean square of the residuals of the fitted rows.
        r_squared: The share of the variance of y that is explained; 1 if y is constant.
        x: All rows, those held out last.
        y: All rows.
        holdout: The number of rows held out.
        success: Whether an error bound shows that every coefficient has converged.
        nit: Iterations of conjugate gradients, over all rounds.
        nfev: Evaluations, over all rounds.
        rounds: The number of solves.
        stderr: The coefficients' standard errors; NaN if no row is left to estimate the noise.
    """

    coefficients: np.ndarray
    direct: np.ndarray
    rms_error: float
    r_squared: float
    x: np.ndarray = dataclasses.field(repr=False)
    y: np.ndarray = dataclasses.field(repr=False)
    holdout: int
    success: bool
    nit: int
    nfev: int
    rounds: int
    stderr: np.ndarray
    _precise: np.ndarray = dataclasses.field(repr=False)
    _context: decimal.Context = dataclasses.field(repr=False)

    def predict(self, x: ArrayLike) -> np.ndarray:
        """Evaluate the polynomial, free of the cancellation that `numpy.polyval` can suffer."""
        points = np.asarray(x, dtype=float)
        with decimal.localcontext(self._context):
            values = [_evaluate(self._precise, point) for point in points.ravel().tolist()]
        return np.array(values, dtype=float).reshape(points.shape)


def fit(
    x: ArrayLike,
    y: ArrayLike,
    *,
    degree: int = 2,
    holdout: int = 0,
    method: str | Rule | Method = "auto",
    line_search: LineSearch | None = None,
    maxiter: int = 10_000,
) -> Fit:
    """Fit a polynomial by least squares.

    Conjugate gradients minimise the sum of squares in a well-scaled basis. The gradient is then
    recomputed in high precision and the solve repeated for the remainder, until every coefficient
    has converged, however much they differ in size.

    Args:
        x: One finite number for each row.
        y: One finite number for each row.
        degree: The highest power, at most 30.
        holdout: Leave this many of the last rows out of the fit.
        method: As for `jaxcg.minimize`.
        line_search: As for `jaxcg.minimize`.
        maxiter: The limit on iterations, over all rounds.

    Example:
        >>> from jaxcg.applications import regression
        >>> line = regression.fit([2020, 2021, 2022, 2023], [1, 3, 5, 8], degree=1, holdout=1)
        >>> line.coefficients.tolist(), line.predict(2023).item()
        ([-4039.0, 2.0], 7.0)
    """
    x, y = _column("x", x), _column("y", y)
    rows = _check(x, y, degree, holdout)
    sums = accumulate(x[:rows], y[:rows], int(degree))
    with decimal.localcontext(sums.context()):
        low, high = Decimal(x[:rows].min()), Decimal(x[:rows].max())
        reach = max(abs(low), abs(high)) or Decimal(1)
        floor = np.array([NEGLIGIBLE * sums.resolution / reach**k for k in range(degree + 1)])
        orthonormal = orthonormal_basis(sums)
        direct = (orthonormal @ sums.moments) @ orthonormal
        basis = chebyshev_basis(sums, low, high)
        if np.linalg.cond((basis @ sums.gram @ basis.T).astype(float)) > MAX_CONDITION:
            basis = orthonormal  # x is clustered, or there are barely more rows than coefficients
        solution = _refine(sums, basis, floor, maxiter, method=method, line_search=line_search)
        residual = sums.sum_of_squares(solution.coefficients)
        variation = sums.squares - sums.moments[0] ** 2 / rows
        variance = residual / (rows - degree - 1) if rows > degree + 1 else Decimal("nan")
        inverse_gram = (orthonormal**2).sum(axis=0)  # its diagonal
        return Fit(
            coefficients=_rounded(solution.coefficients),
            direct=_rounded(_zero_below(floor, direct)),
            rms_error=float((residual / rows).sqrt()),
            r_squared=1.0 if np.all(y[:rows] == y[0]) else float(1 - residual / variation),
            x=x,
            y=y,
            holdout=int(holdout),
            success=solution.success,
            nit=solution.nit,
            nfev=solution.nfev,
            rounds=solution.rounds,
            stderr=np.array([float((variance * entry).sqrt()) for entry in inverse_gram]),
            _precise=solution.coefficients,
            _context=sums.context(),
        )


class _Solution(NamedTuple):
    coefficients: np.ndarray
    success: bool
    nit: int
    nfev: int
    rounds: int


def _quadratic(step: jax.Array, hessian: jax.Array, gradient: jax.Array) -> jax.Array:
    return jnp.sum(step * (0.5 * jnp.dot(hessian, step, precision="highest") + gradient))


def _refine(
    sums: Sums, basis: np.ndarray, floor: np.ndarray, maxiter: int, **options: Any
) -> _Solution:
    """Solve for corrections until each coefficient is settled, or is shown to be below `floor`."""
    scaled = (basis @ sums.gram @ basis.T).astype(float)
    # A gradient of length 1 leaves each coefficient at most this far from the minimiser.
    sensitivity: np.ndarray = abs(basis).sum(axis=0) / Decimal(np.linalg.eigvalsh(scaled)[0])
    hessian = jnp.asarray(scaled)
    start = jnp.zeros(len(basis), hessian.dtype)
    coefficients: np.ndarray = np.full(len(basis), Decimal(0))
    nit = nfev = rounds = 0
    last_length = Decimal("inf")
    while True:
        gradient = basis @ (sums.gram @ coefficients - sums.moments)
        length = (gradient @ gradient).sqrt()
        error = sensitivity * length
        settled = error <= abs(coefficients) * np.array(TOLERANCE)
        if np.all(settled | (error <= floor)):
            coefficients = _zero_below(error, coefficients)
            return _Solution(coefficients, True, nit, nfev, rounds)
        if nit >= maxiter or length >= last_length:
            return _Solution(coefficients, False, nit, nfev, rounds)
        result = minimize(
            _quadratic,
            start,
            (hessian, jnp.asarray((gradient / length).astype(float))),
            gtol=ROUND_GTOL[hessian.dtype.name],
            maxiter=maxiter - nit,
            **options,
        )
        coefficients = coefficients + length * np.array([*map(Decimal, result.x.tolist())]) @ basis
        nit, nfev, rounds = nit + int(result.nit), nfev + int(result.nfev), rounds + 1
        last_length = length


def _zero_below(limits: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    return np.where(abs(coefficients) > limits, coefficients, np.array(Decimal(0)))


def _evaluate(coefficients: np.ndarray, x: float) -> float:
    point, total = Decimal(repr(x)), Decimal(0)
    for coefficient in coefficients[::-1]:
        total = total * point + coefficient
    return float(total)


def _rounded(coefficients: np.ndarray) -> np.ndarray:
    values = coefficients.astype(float)
    for power, (value, precise) in enumerate(zip(values, coefficients, strict=True)):
        if precise and not np.finfo(float).tiny <= abs(value) < np.inf:
            raise ValueError(
                f"The coefficient of x^{power} is about {precise:.0e}, beyond the range of "
                "float64. Give x or y in other units."
            )
    return values


def _column(name: str, values: ArrayLike) -> np.ndarray:
    array = np.asarray(values)
    if array.ndim != 1 or array.dtype.kind not in "biufO":
        raise ValueError(
            f"{name} must hold one real number for each row, but has shape {array.shape} "
            f"and dtype {array.dtype}. Give dates as a count of days."
        )
    array = np.ma.filled(np.ma.asarray(values, dtype=float), np.nan)
    if (bad := np.flatnonzero(~np.isfinite(array))).size:
        raise ValueError(
            f"{name}[{bad[0]}] is {array[bad[0]]}, which is not finite. Correct or remove that row."
        )
    return array


def _check(x: np.ndarray, y: np.ndarray, degree: int, holdout: int) -> int:
    """Return the number of rows to fit."""
    if len(x) != len(y):
        raise ValueError(f"x has {len(x)} rows and y has {len(y)}. Give one y for each x.")
    if not isinstance(degree, numbers.Integral) or not 0 <= degree <= MAX_DEGREE:
        raise ValueError(f"degree must be a whole number from 0 to {MAX_DEGREE}, not {degree!r}.")
    if not isinstance(holdout, numbers.Integral) or holdout < 0:
        raise ValueError(f"holdout must be a number of rows, 0 or more, not {holdout!r}.")
    rows = len(x) - int(holdout)
    if rows <= degree:
        held = f", of which {holdout} are to be held out" if holdout else ""
        raise ValueError(
            f"Too few rows: degree {degree} needs at least {degree + 1} to fit, and there are "
            f"{len(x)}{held}. Lower the degree{' or the holdout' if holdout else ''}, or add rows."
        )
    distinct = len(np.unique(x[:rows]))
    if distinct == 1 and degree > 0:
        raise ValueError(
            f"x is constant: it is {x[0]:g} in every fitted row. Choose a column that varies."
        )
    if distinct <= degree:
        raise ValueError(
            f"Degree {degree} needs {degree + 1} distinct values of x, and the fitted rows have "
            f"{distinct}. Lower the degree to {distinct - 1}."
        )
    return rows
