"""The derivative of a validation loss in the penalty of a ridge regression, against Optimistix."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import click
import jax
import jax.numpy as jnp
import numpy as np

import jaxcg
from scripts.benchmarks import environment, peers, report, timing

LOG_PENALTY = np.log(0.1)
# A derivative counts if its relative error is within this.
ACCURACY = 1e-4
MOST_STEPS = 5000
# The tolerances of Optimistix's iterative linear solve. It is timed at each, and its best counts.
LINEAR_TOLERANCES = (1e-6, 1e-9)


class Data(NamedTuple):
    """Twice as many training rows as features, and as many validation rows."""

    features: Any
    targets: Any
    held_features: Any
    held_targets: Any


def make_data(n: int) -> Data:
    """A seeded problem whose columns span a factor of ten in scale."""
    random = np.random.default_rng(0)
    features = random.normal(size=(3 * n, n)) * np.logspace(0, -1, n) / np.sqrt(n)
    targets = features @ random.normal(size=n) + 0.1 * random.normal(size=3 * n)
    parts = (features[n:], targets[n:], features[:n], targets[:n])
    return Data._make(map(jnp.asarray, parts))


def ridge(w: Any, args: tuple[Any, Data]) -> Any:
    """The training loss."""
    log_penalty, data = args
    return (jnp.sum((data.features @ w - data.targets) ** 2) + jnp.exp(log_penalty) * w @ w) / 2


def direct(w0: Any, args: tuple[Any, Data]) -> Any:
    """The normal equations, which give the reference."""
    log_penalty, data = args
    matrix = data.features.T @ data.features + jnp.exp(log_penalty) * jnp.eye(w0.size)
    return jnp.linalg.solve(matrix, data.features.T @ data.targets)


def ours(w0: Any, args: tuple[Any, Data]) -> Any:
    return jaxcg.minimize(ridge, w0, (args,), gtol=peers.GTOL).x


def optimistix(name: str, tolerance: float | None, w0: Any, args: tuple[Any, Data]) -> Any:
    """With its default adjoint, which factorises the Hessian, or else with linear CG."""
    import lineax
    import optimistix as optx

    settings: dict[str, Any] = {}
    if tolerance is not None:
        settings["adjoint"] = optx.ImplicitAdjoint(lineax.CG(rtol=tolerance, atol=tolerance))
        settings["tags"] = frozenset([lineax.positive_semidefinite_tag])
    solver = peers.optimistix_solver(name)
    return optx.minimise(
        ridge, solver, w0, args, max_steps=MOST_STEPS, throw=False, **settings
    ).value


def rivals() -> dict[str, Callable[..., Any]]:
    """Each way to solve, by name."""
    found: dict[str, Callable[..., Any]] = {"jaxcg": ours}
    for name in ("LBFGS", "BFGS"):
        found[f"Optimistix {name}"] = functools.partial(optimistix, name, None)
    for tolerance in LINEAR_TOLERANCES:
        solve = functools.partial(optimistix, "LBFGS", tolerance)
        found[f"Optimistix LBFGS, lineax.CG({tolerance:g})"] = solve
    return found


def hypergradient(solve: Callable[..., Any], data: Data) -> Callable[[], Any]:
    """A compiled call that solves from zero and differentiates."""

    def validation(log_penalty: Any, data: Data) -> Any:
        w = solve(jnp.zeros(data.features.shape[1]), (log_penalty, data))
        return jnp.mean((data.held_features @ w - data.held_targets) ** 2)

    return functools.partial(jax.jit(jax.grad(validation)), jnp.asarray(LOG_PENALTY), data)


def measure(n: int) -> dict[str, dict[str, Any]]:
    """The times and the error of every rival."""
    data = make_data(n)
    exact = float(hypergradient(direct, data)())
    calls = {name: hypergradient(solve, data) for name, solve in rivals().items()}
    rows = {}
    for name, call in calls.items():
        first, found = timing.once(call)
        rows[name] = {"first_call_seconds": first, "error": abs(float(found) / exact - 1)}
    accurate = {name: call for name, call in calls.items() if rows[name]["error"] <= ACCURACY}
    seconds = timing.race(accurate)
    return {name: row | {"seconds": seconds.get(name)} for name, row in rows.items()}


@click.command()
@click.option(
    "-n", "sizes", type=click.IntRange(min=1), multiple=True, default=(100, 2000), help="Features."
)
@report.cores_option
@report.json_option
def main(sizes: tuple[int, ...], json_path: Path) -> None:
    """Time a solve with its derivative. All solves stop at the same gradient norm."""
    if "optimistix" not in environment.describe()["versions"]:
        raise click.UsageError("Optimistix is missing. Install it with: pip install '.[peers]'")
    click.echo(environment.summary() + "\n")
    results = {}
    for n in sizes:
        results[n] = measure(n)
        click.echo(f"n = {n:,}\n")
        report.table(
            [
                {
                    "solver": name,
                    "warm": report.duration(row["seconds"]),
                    "first call": report.duration(row["first_call_seconds"]),
                    "relative error": f"{row['error']:.1e}",
                }
                for name, row in results[n].items()
            ]
        )
    report.save(json_path, "hypergradient", results)


if __name__ == "__main__":
    main()
