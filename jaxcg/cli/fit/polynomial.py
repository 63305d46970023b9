"""``jaxcg fit`` without a model: a polynomial by conjugate gradients, and the papers' runs."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import jaxcg
from jaxcg.applications import regression
from jaxcg.applications.tables import Column
from jaxcg.cli.fit.reporting import Fitted, Parameter
from jaxcg.cli.output import status_name, table

if TYPE_CHECKING:
    from jaxcg.linesearch import LineSearch


def fit(x: Column, y: Column, **options: Any) -> Fitted:
    """Fit with the options of `regression.fit`."""
    from jaxcg.plots.regression import Series

    found, method = regression.fit(x.values, y.values, **options), options["method"].name
    report = {
        "model": "polynomial",
        "degree": options["degree"],
        "coefficients": found.coefficients,
        "direct_coefficients": found.direct,
        "method": method,
        **{key: getattr(found, key) for key in ("stderr", "success", "nit", "nfev", "rounds")},
        "r_squared": found.r_squared,
        "rms_error": found.rms_error,
    }
    terms = enumerate(zip(found.coefficients, found.stderr, found.direct, strict=True))
    rows = [
        [f"x^{k}", f"{ours:.15g}", f"{error:.3g}".replace("nan", "-"), f"{direct:.15g}"]
        for k, (ours, error, direct) in terms
    ]
    outcome = "Converged" if found.success else "NOT converged (try another --method)"
    text = (
        f"{table(rows, ['term', f'CG ({method})', 'std. error', 'direct least squares'])}\n\n"
        f"{outcome} after {found.nit} iterations in {found.rounds} rounds."
    )
    estimates = enumerate(zip(found.coefficients, found.stderr, strict=True))
    parameters = [Parameter(f"x^{k}", *pair) for k, pair in estimates]
    series = Series(found.x, found.y, found.holdout, found.predict, found.success)
    name, quality = f"polynomial of degree {options['degree']}", ("R²", f"{found.r_squared:.4f}")
    return Fitted(name, quality, report, text, parameters, series)


def paper_report(
    name: str, method: str | jaxcg.Method, line_search: LineSearch | None
) -> dict[str, Any]:
    """The runs of the paper that this table is from."""
    searches: dict[str, LineSearch | None] = {"own": None, "exact": jaxcg.Exact()}
    if line_search is not None:
        searches = {repr(line_search): line_search}
    return {
        "method": getattr(method, "name", method),
        "rows": regression.DATASETS[name].rows,
        "runs": [
            run._asdict() | {"status": status_name(run.status), "line_search": label}
            for label, search in searches.items()
            for run in regression.paper_runs(name, method=method, line_search=search)
        ],
    }


def paper_text(paper: dict[str, Any]) -> str:
    """Those runs as a table."""
    rows = [
        [
            *(f"{run['start']:g}", run["line_search"], str(run["printed_nit"])),
            *(str(run["nit"]), f"{run['error']:.1e}", run["status"].replace("_", " ")),
        ]
        for run in paper["runs"]
    ]
    headers = ["start", "line search", "iter. printed", "iter. here", "coeff. error", "status"]
    return (
        f"The paper's runs: {paper['method']} on the unscaled parabola through "
        f"{paper['rows']} months of cases\n\n{table(rows, headers)}"
    )
