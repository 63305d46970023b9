"""`curve_fit` on NIST's 27 problems from both starts, beside SciPy's `least_squares`."""

from pathlib import Path
from typing import Any

import click
import jax
import numpy as np
import scipy.optimize

import jaxcg
from scripts.benchmarks import environment, nist_problems, report
from scripts.benchmarks.nist_problems import Regression

CERTIFIED_DIGITS = 11
# SciPy's default tolerances stop short of six digits on several problems.
SCIPY_OPTIONS = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15, "max_nfev": 10_000}
# A success is false if the sum of squares, in float64, is this far above the certified one, beyond
# what this many rounding errors in each y would add.
EXCESS, ROUNDINGS = 1e-3, 4


def digits(found: Any, certified: np.ndarray) -> float:
    """How many digits of the worst entry are right."""
    error = np.nan_to_num(np.max(np.abs(np.asarray(found, float) / certified - 1)), nan=1)
    return float(max(-np.log10(max(error, 10.0**-CERTIFIED_DIGITS)), 0))


def measure(problem: Regression, start: np.ndarray, x64: bool) -> dict[str, Any]:
    with jax.enable_x64(x64):
        # NumPy's float64 would be fitted in float64 either way.
        x, y, p0 = jax.device_put((problem.x, problem.y, start))
        fit = jaxcg.curve_fit(lambda x, *b: problem.model(x, b), x, y, p0)
        fit = jax.device_get(fit)
    rss = float(np.sum((problem.model(problem.x, fit.x.astype(float)) - problem.y) ** 2))
    rounding = np.sum((ROUNDINGS * np.finfo(fit.x.dtype).eps * problem.y) ** 2)
    return {
        "status": jaxcg.Status(int(fit.status)).name,
        "solved": bool(rss <= problem.rss * (1 + EXCESS) + rounding),
        "digits": digits(fit.x, problem.certified),
        "stderr digits": digits(fit.stderr, problem.stderr),
        "evaluations": int(fit.nfev),
    }


def measure_scipy(problem: Regression) -> list[dict[str, Any]]:
    def residuals(b: Any) -> Any:
        return problem.model(problem.x, b) - problem.y

    fun, jac = jax.jit(residuals), jax.jit(jax.jacfwd(residuals))
    with np.errstate(all="ignore"):
        fits = [
            scipy.optimize.least_squares(fun, x0, jac, **SCIPY_OPTIONS) for x0 in problem.starts
        ]
    return [{"trf digits": digits(f.x, problem.certified), "trf evaluations": f.nfev} for f in fits]


@click.command()
@click.argument("folder", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--float32", is_flag=True, help="Fit in float32, and leave SciPy out.")
@click.option("--problem", "-p", "wanted", multiple=True, help="Only these problems.")
@report.json_option
def main(folder: Path, float32: bool, wanted: tuple[str, ...], json_path: Path) -> None:
    """FOLDER holds NIST's files: Misra1a.dat and the rest."""
    click.echo(environment.summary() + "\n")
    try:
        problems = {problem.name: problem for problem in nist_problems.load(folder)}
    except FileNotFoundError as error:
        raise click.UsageError(str(error)) from None
    rows = []
    for name in report.choose(wanted, problems):
        peers = [{}, {}] if float32 else measure_scipy(problems[name])
        for number, (start, peer) in enumerate(zip(problems[name].starts, peers, strict=True), 1):
            rows.append(
                {"run": f"{name} {number}"} | measure(problems[name], start, not float32) | peer
            )
    report.table([{k: f"{v:.1f}" if type(v) is float else v for k, v in r.items()} for r in rows])

    claimed = [row["solved"] for row in rows if row["status"] == "CONVERGED"]
    click.echo(
        f"{sum(claimed)} of {len(rows)} solved, with {claimed.count(False)} false successes."
    )
    if not float32:
        # Lanczos1's residuals are the rounding of its data, so its standard errors are too.
        least = min(
            (r["stderr digits"] for r in rows if "Lanczos1" not in r["run"]), default=np.nan
        )
        ratio = report.geometric_mean(r["evaluations"] / r["trf evaluations"] for r in rows)
        click.echo(
            f"Least digits: {min(row['digits'] for row in rows):.1f} in a parameter, ", nl=False
        )
        click.echo(f"{least:.1f} in a standard error (Lanczos1 aside).")
        click.echo(f"Evaluations over those of trf, as a geometric mean: {ratio:.2f}.")
    report.save(json_path, "nist_fits", rows)


if __name__ == "__main__":
    main()
