"""`curve_fit` with no start, on everyday curves in random units and on NIST's 27 problems."""

import inspect
import statistics
import time
import warnings
from pathlib import Path
from typing import Any

import click
import jax
import jax.numpy as jnp
import numpy as np

import jaxcg
from scripts.benchmarks import environment, everyday_curves, nist_problems, report
from scripts.benchmarks.everyday_curves import FAMILIES, Case

# A fit is right if it converged, and its sum of squares, in float64, is within this share of that
# of the true or certified parameters, beyond what this many rounding errors in each y would add.
EXCESS, ROUNDINGS = 1e-3, 4
PATIENCE = 1000  # the evaluations allowed to a fit from ones, which may otherwise wander for long


def measure(case: Case, float32: bool) -> dict[str, Any]:
    """Arrays of float32 keep the whole fit in float32."""
    row: dict[str, Any] = {}
    for name, p0 in {"no start": None, "ones": np.ones(len(case.truth))}.items():
        with jax.enable_x64(not float32), warnings.catch_warnings(action="ignore"):
            x, y = jnp.asarray(case.x), jnp.asarray(case.y)
            began = time.perf_counter()
            fit = jax.device_get(
                jaxcg.curve_fit(case.model, x, y, p0, maxfev=None if p0 is None else PATIENCE)
            )
            row[f"{name} seconds"] = time.perf_counter() - began
        x, y = np.asarray(x, float), np.asarray(y, float)
        with jax.enable_x64(True), np.errstate(all="ignore"):
            found, best = (
                np.sum((case.model(x, *p) - y) ** 2) for p in (fit.x.astype(float), case.truth)
            )
        rounding = np.sum((ROUNDINGS * np.finfo(fit.x.dtype).eps * y) ** 2)
        row[name] = bool(fit.success and found <= (1 + EXCESS) * best + rounding)
        row[f"{name} evaluations"] = int(fit.nfev)
    return row


def from_nist(problem: nist_problems.Regression) -> Case:
    def model(x: Any, *b: Any) -> Any:
        return problem.model(x, b)

    names = ["x", *(f"b{k + 1}" for k in range(len(problem.certified)))]
    listed = [inspect.Parameter(name, inspect.Parameter.POSITIONAL_ONLY) for name in names]
    model.__signature__ = inspect.Signature(listed)  # type: ignore[attr-defined]
    return Case(model, problem.x, problem.y, problem.certified)


def summary(name: str, rows: list[dict[str, Any]], new_models: list[dict[str, Any]]) -> Any:
    return {
        "curves": name,
        "cases": len(rows),
        "right with no start": sum(row["no start"] for row in rows),
        "right from ones": sum(row["ones"] for row in rows),
        "median evaluations": int(statistics.median(row["no start evaluations"] for row in rows)),
        "median time": report.duration(statistics.median(row["no start seconds"] for row in rows)),
        "for a new model": report.duration(
            statistics.median(r["no start seconds"] for r in new_models)
        ),
    }


@click.command()
@click.option(
    "--nist", type=click.Path(exists=True, file_okay=False), help="The folder of NIST's files."
)
@click.option("--float32", is_flag=True, help="Fit in float32.")
@click.option("--cases", default=8, show_default=True, help="Curves of each family.")
@click.option("--seed", default=0, show_default=True, help="That of the first curve.")
@report.json_option
def main(nist: str | None, float32: bool, cases: int, seed: int, json_path: Path) -> None:
    """The first fit is not timed, since it may compile the solver."""
    click.echo(environment.summary() + "\n")
    line = Case(lambda x, a, b: a * x + b, np.arange(9.0), np.arange(9.0) ** 2, np.ones(2))
    measure(line, float32)
    results, table = {}, []
    with jax.enable_x64(True):
        for model in FAMILIES if cases else ():
            drawn = (everyday_curves.draw(model, seed + k) for k in range(cases))
            rows = results[model.__name__] = [measure(case, float32) for case in drawn]
            table.append(summary(model.__name__, rows, rows[:1]))
    if cases:
        families = list(results.values())
        table.append(
            summary("all", [r for rows in families for r in rows], [rows[0] for rows in families])
        )
    if nist:
        found = {p.name: measure(from_nist(p), float32) for p in nist_problems.load(nist)}
        results["NIST"] = rows = [row | {"name": name} for name, row in found.items()]
        table.append(summary("NIST", rows, rows))
    report.table(table)
    for name, rows in results.items():
        if missed := [
            str(r.get("name", seed + k)) for k, r in enumerate(rows) if not r["no start"]
        ]:
            click.echo(f"Missed in {name}: {', '.join(missed)}.")
    report.save(json_path, "guess", results)


if __name__ == "__main__":
    main()
