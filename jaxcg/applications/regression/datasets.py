"""The two COVID-19 tables of the papers."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxcg.applications.tables import Table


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
