"""The two COVID-19 tables of the papers, and the papers' runs on them."""

from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg.applications.regression.polynomial import fit
from jaxcg.applications.tables import Table
from jaxcg.core.status import Status
from jaxcg.solve import minimize

PAPER_GTOL = 1e-6
PAPER_MAXITER = 1000  # over fifty times the printed counts


class Dataset(NamedTuple):
    """A paper's table, with the columns ``x`` (months from 1), ``month`` and ``cases``.

    Attributes:
        path: The CSV file.
        credit: Where the numbers come from.
        method: The paper's method.
        rows: The number of rows in the quadratic that the paper minimises.
        printed: The paper's starts, with all entries equal, and its iteration count from each.
    """

    path: Path
    credit: str
    method: str
    rows: int
    printed: dict[float, int]

    def load(self, column: str = "cases") -> tuple[np.ndarray, np.ndarray]:
        """Return the month numbers and a column of counts."""
        x, y = Table(self.path).read(["x", column])
        return x.values, y.values


DATASETS = {
    "covid-global": Dataset(
        Path(__file__).parent / "data" / "covid_global.csv",
        "Sulaiman et al. (2022), Table 4, after the World Health Organization",
        method="ttrmil+",
        rows=9,  # the text holds September out, but equation 5.6 includes it
        printed={3: 14, 5: 13, 21: 15, 100: 15},
    ),
    "covid-indonesia": Dataset(
        Path(__file__).parent / "data" / "covid_indonesia.csv",
        "Novkaniza et al. (2022), Table 3, after Worldometer",
        method="fmsd",
        rows=26,
        printed={0.5: 13, 5: 16, 11: 17},
    ),
}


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


def paper_runs(name: str, *, method: Any = None, line_search: Any = None) -> list[PaperRun]:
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
