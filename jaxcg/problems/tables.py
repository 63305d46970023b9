"""The tables that ship with the package: the suites' rows and the published results."""

import csv
import importlib.resources
from collections.abc import Iterator
from typing import NamedTuple


class Published(NamedTuple):
    """One method's published result on one problem. A count that is not known is None.

    Attributes:
        number: The problem's row in its suite.
        method: The method's name.
        solved: Whether it met the suite's stopping test.
        nit: Iterations.
        nfev: Evaluations of the objective.
        njev: Evaluations of the gradient.
        certain: False where the printed digits have a second believable reading.
    """

    number: int
    method: str
    solved: bool
    nit: int | None = None
    nfev: int | None = None
    njev: int | None = None
    certain: bool = True


# Each CUTEst peer's columns of values and of gradients. SciPy takes a value with every gradient.
PEER_COLUMNS = {
    "cg_descent": ("cg_descent_values", "cg_descent_gradients"),
    "cg_descent_plain": ("cg_descent_plain_values", "cg_descent_plain_gradients"),
    "scipy_cg": ("scipy_cg_gradients", "scipy_cg_gradients"),
    "scipy_lbfgsb": ("scipy_lbfgsb_gradients", "scipy_lbfgsb_gradients"),
    "slsqp": ("slsqp_values", "slsqp_gradients"),
    "ipopt": ("ipopt_values", "ipopt_gradients"),
}


def read(name: str) -> list[dict[str, str]]:
    """The rows of a table in the package's data folder."""
    path = importlib.resources.files("jaxcg.problems") / "data" / f"{name}.csv"
    return list(csv.DictReader(path.read_text(encoding="utf-8").splitlines()))


def published(suite: str) -> tuple[Published, ...]:
    """The published results of a suite; none for a suite that has no such table."""
    if suite in ("cutest", "bounded", "constrained"):
        return tuple(_peers(suite))
    if suite in ("ttrmil", "fmsd"):
        return tuple(_from_paper(row) for row in read(f"published_{suite}"))
    return ()


def _count(cell: str) -> int | None:
    return int(cell) if cell else None


def _from_paper(row: dict[str, str]) -> Published:
    return Published(
        int(row["number"]),
        row["method"],
        solved=bool(row["nof"]),
        nit=_count(row["noi"]),
        nfev=_count(row["nof"]),
        certain=row.get("certain") != "0",
    )


def _peers(suite: str) -> Iterator[Published]:
    for number, row in enumerate(read(f"published_{suite}"), start=1):
        for peer, columns in PEER_COLUMNS.items():
            if columns[0] in row:
                nfev, njev = (_count(row[column]) for column in columns)
                yield Published(number, peer, solved=njev is not None, nfev=nfev, njev=njev)
