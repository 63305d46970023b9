"""How often default options give the right answer, and how often they claim it falsely."""

import collections
import functools
import itertools
from collections.abc import Callable, Iterator
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import click
import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxcg
from scripts.benchmarks import (
    environment,
    everyday,
    families,
    nist_problems,
    noisy,
    programs,
    report,
    systems,
)

# A NIST run is right if its float64 value is within this fraction of the least.
NIST_TOLERANCES = {"float32": 1e-3, "float64": 1e-6}
# A problem is left out if its residuals are within this many roundings of its observations.
ROUNDINGS = 1000
# Optimistix has no default tolerances. These are near the tightest that it can meet in each dtype.
OPTIMISTIX_TOLERANCES = {"float32": 1e-6, "float64": 1e-12}

# An evaluation has reached the final value if it is within this many roundings of it.
REACHED = 4

# From x0, the data and a lower bound to x, the value there, success, and the evaluations.
Solver = Callable[[np.ndarray, tuple[Any, ...], float | None], tuple[Any, Any, Any, Any]]


class Case(NamedTuple):
    """A solve, and a judge that says of its x "right", "other minimum" or "wrong"."""

    name: str
    loss: Callable[..., Any]
    x0: np.ndarray
    data: tuple[np.ndarray, ...]
    judge: Callable[[Any], str]
    lower: float | None = None


def _jaxcg(loss: Any, dtype: str) -> Solver:
    def solve(x0: Any, data: Any, lower: Any) -> tuple[Any, Any, Any, Any]:
        bounds = None if lower is None else jaxcg.Bounds(lower)
        result = jaxcg.minimize(loss, x0, data, bounds=bounds, jit=False)
        return result.x, result.fun, result.success, result.nfev

    return solve


def _scipy(method: str, loss: Any, dtype: str) -> Solver:
    both = jax.jit(jax.value_and_grad(loss))

    def solve(x0: Any, data: Any, lower: Any) -> tuple[Any, Any, Any, Any]:
        def fun(x: np.ndarray) -> tuple[float, np.ndarray]:
            value, grad = both(x.astype(dtype), *data)
            return float(value), np.asarray(grad, float)

        bounds = None if lower is None else scipy.optimize.Bounds(lower, np.inf)
        with np.errstate(all="ignore"):
            result = scipy.optimize.minimize(
                fun, x0.astype(float), jac=True, method=method, bounds=bounds
            )
        return result.x.astype(dtype), result.fun, result.success, result.nfev

    return solve


def _optimistix(loss: Any, dtype: str) -> Solver:
    import optimistix as optx

    solver = optx.BFGS(rtol=OPTIMISTIX_TOLERANCES[dtype], atol=OPTIMISTIX_TOLERANCES[dtype])

    @jax.jit
    def solve(x0: Any, data: Any, lower: Any) -> tuple[Any, Any, Any, Any]:
        found = optx.minimise(
            lambda x, data: loss(x, *data), solver, x0, data, max_steps=10_000, throw=False
        )
        success = found.result == optx.RESULTS.successful
        return found.value, found.state.f_info.f, success, found.stats["num_steps"]

    return solve


SOLVERS = {
    "jaxcg": _jaxcg,
    "scipy-bfgs": functools.partial(_scipy, "BFGS"),
    "scipy-lbfgsb": functools.partial(_scipy, "L-BFGS-B"),
    "optimistix-bfgs": _optimistix,
}
# The others are not given the problems that have bounds.
TAKE_BOUNDS = ("jaxcg", "scipy-lbfgsb")


def _everyday(dtype: str, seed: int) -> Iterator[Case]:
    for number, wide in enumerate(everyday.family(seed)):
        fit = wide.astype(dtype)

        def judge(x: Any, fit: everyday.Fit = fit) -> str:
            return "right" if fit.excess(x) <= everyday.TOLERANCES[dtype] else "wrong"

        yield Case(f"{fit.kind} {number}", fit.loss, fit.x0, fit.data, judge)


def _families(dtype: str, seeds: range) -> Iterator[Case]:
    for make, seed in itertools.product(families.FAMILIES, seeds):
        model = make(np.random.default_rng(seed)).astype(dtype)
        judge = functools.partial(_judge_model, model, make in families.SEVERAL_MINIMA, dtype)
        yield Case(f"{make.__name__} {seed}", model.loss, model.x0, model.data, judge, model.lower)


def _judge_model(model: families.Model, has_several: bool, dtype: str, x: Any) -> str:
    x, tolerance = np.asarray(x, float), everyday.TOLERANCES[dtype]
    if model.excess(x, model.truth) <= tolerance:
        return "right"
    return "other minimum" if has_several and model.excess(x, x) <= tolerance else "wrong"


def _nist(dtype: str, folder: Path) -> Iterator[Case]:
    for problem in nist_problems.load(folder):
        rounding = np.sum((np.finfo(dtype).eps * problem.y) ** 2)
        if dtype == "float64" or problem.rss > ROUNDINGS**2 * rounding:
            data = (problem.x.astype(dtype), problem.y.astype(dtype))
            loss = functools.partial(_squares, problem.model)
            judge = _nist_judge(problem, data, NIST_TOLERANCES[dtype])
            for number, x0 in enumerate(problem.starts, 1):
                yield Case(f"{problem.name} {number}", loss, x0.astype(dtype), data, judge)


def _squares(model: Any, b: Any, x: Any, y: Any) -> Any:
    return jnp.sum((model(x, b) - y) ** 2)


def _nist_judge(problem: Any, data: Any, tolerance: float) -> Callable[[Any], str]:
    x, y = (column.astype(float) for column in data)
    residuals = jax.jit(lambda b: problem.model(x, b) - y)
    jacobian = jax.jit(jax.jacfwd(residuals))

    def polished(b: np.ndarray) -> float:
        tight = {"ftol": 1e-15, "xtol": 1e-15, "gtol": None, "x_scale": "jac"}
        return 2 * float(scipy.optimize.least_squares(residuals, b, jacobian, **tight).cost)

    def judge(b: Any) -> str:
        with jax.enable_x64(True), np.errstate(all="ignore"):
            b = np.asarray(b, float)
            value = float(jnp.sum(residuals(b) ** 2)) * (1 - tolerance)
            # Lanczos1's least value is itself at the rounding of float64.
            if value <= polished(problem.certified) + np.sum((100 * np.finfo(float).eps * y) ** 2):
                return "right"
            # At a minimum every parameter matters, and no move of 1% gains anything.
            effects = np.linalg.norm(jacobian(b) * b[None], axis=0) ** 2
            if not (np.isfinite(value) and np.all(effects > tolerance * value)):
                return "wrong"
            box = np.sort([0.99 * b, 1.01 * b], axis=0)
            near = scipy.optimize.least_squares(
                residuals, b, jacobian, box, x_scale=abs(b), gtol=None
            )
            return "other minimum" if value <= 2 * near.cost else "wrong"

    return judge


def _recorded(loss: Any, values: list[float]) -> Any:
    def note(value: Any) -> None:  # one function for all solves, or each would compile anew
        values.append(float(value))

    def recorded(*args: Any) -> Any:
        value = loss(*args)
        jax.debug.callback(note, value)
        return value

    return recorded


def _share_after(values: list[float], final: float, dtype: str) -> float:
    """The share of the evaluations that came after the first to reach the final value."""
    reached = np.array(values) <= final + REACHED * np.finfo(dtype).eps * abs(final)
    return 1 - (np.argmax(reached) + 1) / len(values) if reached.any() else 0.0


def _score(name: str, dtype: str, cases: list[Case], records: bool) -> dict[str, Any]:
    values: list[float] = []
    solver = functools.cache(
        lambda loss: SOLVERS[name](_recorded(loss, values) if records else loss, dtype)
    )
    cases = [case for case in cases if case.lower is None or name in TAKE_BOUNDS]
    ends, evaluations, shares = collections.defaultdict(list), [], []
    for case in cases:
        values.clear()
        x, final, success, nfev = solver(case.loss)(case.x0, case.data, case.lower)
        end = case.judge(x)
        if not success:
            end = "no success" if end == "wrong" else "false alarm"
        ends[end].append(case.name)
        evaluations.append(int(nfev))
        jax.effects_barrier()
        shares.append(_share_after(values, float(final), dtype))
    return {
        "dtype": dtype,
        "solver": name,
        "runs": len(cases),
        "solved": len(ends["right"]),
        "false successes": len(ends["wrong"]),
        "false alarms": len(ends["false alarm"]),
        "other minima": len(ends["other minimum"]),
        "median evaluations": int(np.median(evaluations)),
        **({"after the final value": f"{np.median(shares):.0%}"} if records else {}),
        "unsolved": {end: names for end, names in ends.items() if end != "right" and names},
    }


def _count(suite: ModuleType, dtype: str, seeds: range) -> dict[str, Any]:
    """The row for a module that has `FAMILIES`, and judges each solve's `outcome`."""
    ends, evaluations = collections.defaultdict(list), []
    for name, seed in itertools.product(suite.FAMILIES, seeds):
        end, nfev = suite.outcome(name, seed, dtype)
        ends[end].append(f"{name} {seed}")
        evaluations.append(nfev)
    return {
        "dtype": dtype,
        "solver": "jaxcg",
        "runs": len(evaluations),
        "right": len(ends.pop("right", ())),
        "false successes": len(ends["false success"]),
        "false alarms": len(ends["false alarm"]),
        "other failures": len(ends["other failure"]),
        "median evaluations": int(np.median(evaluations)),
        "unsolved": {end: names for end, names in ends.items() if names},
    }


@click.command(epilog=f"Solvers: {', '.join(SOLVERS)}.")
@click.option(
    "--nist",
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    help="Run NIST's problems, from this folder of their .dat files, instead of the everyday fits.",
)
@click.option(
    "--families",
    "seeds",
    type=click.IntRange(1),
    help="Run this many seeds of each family of models, instead of the everyday fits.",
)
@click.option(
    "--constrained",
    type=click.IntRange(1),
    help="Run this many seeds of each family of constrained problems in hard units, instead.",
)
@click.option("--systems", "roots", type=click.IntRange(1), help="The same, of systems for root.")
@click.option(
    "--noisy", "spoilt", type=click.IntRange(1), help="The same, of noisy NumPy functions."
)
@click.option("--memory", type=int, help="With --constrained: the augmented Lagrangian's pairs.")
@click.option("-s", "--solvers", multiple=True, help="Names or their beginnings, with commas.")
@click.option("--seed", default=0, help="The seed of the everyday fits, or the families' first.")
@report.json_option
def main(
    nist: Path | None,
    seeds: int | None,
    constrained: int | None,
    roots: int | None,
    spoilt: int | None,
    memory: int | None,
    solvers: list[str],
    seed: int,
    json_path: Path,
) -> None:
    """Count right answers, false successes and false alarms, in float32 and float64."""
    click.echo(environment.summary() + "\n")
    rows = []
    for dtype in ("float32", "float64"):
        with jax.enable_x64(dtype == "float64"):
            if constrained:
                rows.append(programs.score(dtype, range(seed, seed + constrained), memory))
                continue
            if count := roots or spoilt:
                rows.append(_count(systems if roots else noisy, dtype, range(seed, seed + count)))
                continue
            if seeds:
                cases = list(_families(dtype, range(seed, seed + seeds)))
            else:
                cases = list(_nist(dtype, nist) if nist else _everyday(dtype, seed))
            names = report.choose(solvers, SOLVERS)
            rows += [_score(name, dtype, cases, records=bool(seeds)) for name in names]
    report.save(json_path, "accuracy", rows)
    unsolved = [row.pop("unsolved") for row in rows]
    report.table(rows)
    for row, ends in zip(rows, unsolved, strict=True):
        for end, names in ends.items() if row["solver"] == "jaxcg" else ():
            click.echo(f"jaxcg in {row['dtype']}, {end}: {', '.join(names)}")


if __name__ == "__main__":
    main()
