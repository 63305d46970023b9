"""The papers' runs on their COVID-19 tables."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg import Method, Status, minimize
from jaxcg.applications.regression.datasets import DATASETS
from jaxcg.applications.regression.polynomial import fit
from jaxcg.directions.products import Rule
from jaxcg.linesearch import LineSearch

PAPER_GTOL = 1e-6
PAPER_MAXITER = 1000  # over fifty times the printed counts


class PaperRun(NamedTuple):
    """One solve of a paper's unscaled problem.

    Attributes:
        start: The value of all three coefficients at the start.
        printed_nit: The paper's iteration count.
        nit: Ours.
        status: Why the solve stopped.
        coefficients: In rising powers.
        error: The largest relative error of a coefficient.
    """

    start: float
    printed_nit: int
    nit: int
    status: Status
    coefficients: np.ndarray
    error: float


def _sum_of_squares(coefficients: jax.Array, x: jax.Array, y: jax.Array) -> jax.Array:
    constant, linear, quadratic = coefficients
    return jnp.sum((constant + linear * x + quadratic * x**2 - y) ** 2)


def paper_runs(
    name: str, *, method: str | Rule | Method | None = None, line_search: LineSearch | None = None
) -> list[PaperRun]:
    """Fit a parabola to the cases as the paper does: unscaled, from its printed starts.

    The condition numbers are 3e4 and 1e6, and the papers' gradient norm of 1e-6 is at the level of
    rounding, so judge a run by its `error` and not by its status.

    Args:
        name: A key of `DATASETS`.
        method: As for `jaxcg.minimize`; by default the paper's.
        line_search: As for `jaxcg.minimize`.
    """
    if name not in DATASETS:
        raise ValueError(f"There is no table {name!r}. Choose from {', '.join(DATASETS)}.")
    dataset = DATASETS[name]
    x, y = (column[: dataset.rows] for column in dataset.load())
    exact = fit(x, y, maxiter=0).direct
    runs = []
    for start, printed in dataset.printed.items():
        result = minimize(
            _sum_of_squares,
            np.full(3, float(start)),
            (x, y),
            method=dataset.method if method is None else method,
            line_search=line_search,
            gtol=PAPER_GTOL,
            maxiter=PAPER_MAXITER,
        )
        found = np.asarray(result.x)
        error = float(np.max(np.abs(found / exact - 1)))
        status = Status(int(result.status))
        runs.append(PaperRun(start, printed, int(result.nit), status, found, error))
    return runs
