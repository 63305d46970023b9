"""A polynomial least-squares problem, reduced to exact sums of powers.

As in the papers, the sum of squares is expanded into a quadratic in the coefficients. Its matrix
is too ill-conditioned for float64, so the sums are taken in integers, and the little algebra that
follows is done on NumPy arrays of `Decimal`, in the context that `Sums.context` returns.
"""

import decimal
from decimal import Decimal
from typing import NamedTuple

import numpy as np

MAX_DEGREE = 30  # far past where coefficients of powers mean anything; the sums grow with it
CHUNK_ROWS = 50_000  # bounds the memory taken by long integers
EXACT_DIGITS = 15  # a decimal of this many digits survives the trip through float64
EXACT_POWER = 22  # the largest power of ten that float64 holds exactly
MANTISSA_BITS = 53
SPARE_DIGITS = 80  # beyond those that cancellation can consume

_exact = decimal.Context(decimal.MAX_PREC, Emax=decimal.MAX_EMAX, Emin=decimal.MIN_EMIN)


class Sums(NamedTuple):
    """The sum of squares ``c @ gram @ c - 2 * c @ moments + squares`` in the coefficients c.

    Attributes:
        gram: The sums of x ** (i + j).
        moments: The sums of y * x ** i.
        squares: The sum of y ** 2.
        resolution: A unit of which every y is a whole multiple.
        digits: The precision needed to work with the sums.
    """

    gram: np.ndarray
    moments: np.ndarray
    squares: Decimal
    resolution: Decimal
    digits: int

    def context(self) -> decimal.Context:
        """Return the decimal context to compute in."""
        return decimal.Context(self.digits, Emax=_exact.Emax, Emin=_exact.Emin)

    def sum_of_squares(self, coefficients: np.ndarray) -> Decimal:
        """Return the sum of squared residuals of a polynomial."""
        total = coefficients @ (self.gram @ coefficients - 2 * self.moments) + self.squares
        return max(total, Decimal(0))


class _Integers(NamedTuple):
    """Numbers as whole multiples of a unit: ``(mantissas << shifts) * unit``."""

    mantissas: np.ndarray
    shifts: np.ndarray
    unit: Decimal

    def expand(self, rows: slice) -> np.ndarray:
        """Return some of the multiples as Python's unbounded integers."""
        return self.mantissas[rows].astype(object) << self.shifts[rows].astype(object)


def _as_integers(values: np.ndarray) -> _Integers:
    """Values that are all short decimals are taken as written: 0.1 is a tenth."""
    largest = float(np.max(np.abs(values)))
    for places in range(EXACT_POWER + 1):
        if largest * 10.0**places >= 10**EXACT_DIGITS:
            break
        whole = np.rint(values * 10.0**places)
        if np.array_equal(whole / 10.0**places, values):
            no_shifts = np.zeros(len(values), np.int8)
            return _Integers(whole.astype(np.int64), no_shifts, Decimal(f"1e-{places}"))
    fractions, exponents = np.frexp(values)
    mantissas = np.ldexp(fractions, MANTISSA_BITS).astype(np.int64)
    least = int(exponents[values != 0].min())
    power = least - MANTISSA_BITS
    unit = Decimal(2**power) if power >= 0 else Decimal(5**-power).scaleb(power, _exact)
    return _Integers(mantissas, np.maximum(exponents - least, 0), unit)


def accumulate(x: np.ndarray, y: np.ndarray, degree: int) -> Sums:
    """Take the sums, in time linear in the number of rows."""
    whole_x, whole_y = _as_integers(x), _as_integers(y)
    unit_x, unit_y = whole_x.unit, whole_y.unit
    powers, moments, squares = [0] * (2 * degree + 1), [0] * (degree + 1), 0
    for start in range(0, len(x), CHUNK_ROWS):
        rows = slice(start, start + CHUNK_ROWS)
        xs, ys = whole_x.expand(rows), whole_y.expand(rows)
        squares += ys @ ys
        term = np.ones(len(xs), dtype=object)
        for k in range(2 * degree + 1):
            term = term * xs if k else term
            powers[k] += term.sum()
            if k <= degree:
                moments[k] += term @ ys
    digits = 2 * Decimal(powers[-1]).adjusted() + Decimal(squares).adjusted() + SPARE_DIGITS
    with decimal.localcontext(_exact):
        scaled = np.array([total * unit_x**k for k, total in enumerate(powers)])
        return Sums(
            gram=scaled[np.add.outer(range(degree + 1), range(degree + 1))],
            moments=np.array([total * unit_x**k * unit_y for k, total in enumerate(moments)]),
            squares=squares * unit_y**2,
            resolution=unit_y,
            digits=digits,
        )


def _normalized(polynomial: np.ndarray, sums: Sums) -> np.ndarray:
    return polynomial / (polynomial @ sums.gram @ polynomial).sqrt()


def chebyshev_basis(sums: Sums, low: Decimal, high: Decimal) -> np.ndarray:
    """Return Chebyshev's polynomials on [low, high], one a row, of unit norm on the data."""
    size = len(sums.moments)
    rows = [np.array([Decimal(power == 0) for power in range(size)])]
    for k in range(1, size):
        times_z = (2 * np.roll(rows[-1], 1) - (low + high) * rows[-1]) / (high - low)
        rows.append(times_z if k == 1 else 2 * times_z - rows[-2])
    return np.array([_normalized(row, sums) for row in rows])


def orthonormal_basis(sums: Sums) -> np.ndarray:
    """Return the polynomials that are orthonormal on the data, one a row, by Gram-Schmidt."""
    size = len(sums.moments)
    basis = np.array([[Decimal(i == j) for j in range(size)] for i in range(size)])
    for k in range(size):
        overlaps = basis[:k] @ sums.gram[k]
        basis[k] = _normalized(basis[k] - overlaps @ basis[:k], sums)
    return basis
