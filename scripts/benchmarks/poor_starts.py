"""The verdict of `curve_fit` from poor starts: how often it is right, false, or a false alarm."""

import collections
import functools
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import click
import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxcg
from scripts.benchmarks import environment, report

POINTS = 60
# The units of x and of y are each within this many decades of 1.
DECADES = 4
# A cost is the least if it is within this share of it.
TOLERANCES = {"float32": 1e-3, "float64": 1e-6}
# A point is no minimum if SciPy, in float64, lowers its cost by this share within 10% of it.
FALLS = 1e-3


class Family(NamedTuple):
    """``model(xp, x, *p)``, and its true parameters for x in [0, 1] times X and y of size Y."""

    model: Callable[..., Any]
    truth: Callable[[Any, float, float], list[float]]


FAMILIES = {
    "decay": Family(
        lambda xp, x, a, k, c: a * xp.exp(-k * x) + c,
        lambda u, X, Y: [Y, u(2, 8) / X, u(-1, 1) * Y],
    ),
    "lifetime": Family(
        lambda xp, x, a, tau, c: a * xp.exp(-x / tau) + c,
        lambda u, X, Y: [Y, u(0.1, 0.5) * X, u(0, 2) * Y],
    ),
    "two decays": Family(
        lambda xp, x, a, k, b, q: a * xp.exp(-k * x) + b * xp.exp(-q * x),
        lambda u, X, Y: [Y, u(1, 3) / X, u(0.5, 2) * Y, u(12, 25) / X],
    ),
    "growth": Family(lambda xp, x, a, b: a * xp.exp(b * x), lambda u, X, Y: [Y / 9, u(1, 3) / X]),
    "saturation": Family(
        lambda xp, x, a, k: a * (1 - xp.exp(-k * x)), lambda u, X, Y: [Y, u(2, 8) / X]
    ),
    "Michaelis-Menten": Family(
        lambda xp, x, v, k: v * x / (k + x), lambda u, X, Y: [Y, u(0.05, 0.5) * X]
    ),
    "dose-response": Family(
        lambda xp, x, top, e, n: top / (1 + (x / e) ** n),
        lambda u, X, Y: [Y, u(0.1, 0.5) * X, u(0.6, 3)],
    ),
    "logistic": Family(
        lambda xp, x, a, r, m: a / (1 + xp.exp(-r * (x - m))),
        lambda u, X, Y: [Y, u(8, 40) / X, u(0.3, 0.7) * X],
    ),
    "Gaussian": Family(
        lambda xp, x, a, m, s, c: a * xp.exp(-(((x - m) / s) ** 2) / 2) + c,
        lambda u, X, Y: [Y, u(0.3, 0.7) * X, u(0.04, 0.15) * X, u(0, 1) * Y],
    ),
    "Lorentzian": Family(
        lambda xp, x, a, m, w: a / (1 + ((x - m) / w) ** 2),
        lambda u, X, Y: [Y, u(0.3, 0.7) * X, u(0.04, 0.15) * X],
    ),
    "power law": Family(
        lambda xp, x, a, n, c: a * x**n + c, lambda u, X, Y: [Y / X ** (n := u(0.3, 2)), n, Y]
    ),
    "ringing": Family(
        lambda xp, x, a, k, w, phi: a * xp.exp(-k * x) * xp.sin(w * x + phi),
        lambda u, X, Y: [Y, u(1, 3) / X, u(10, 25) / X, u(0.3, 2)],
    ),
    "redundant": Family(
        lambda xp, x, a, k, b: a * xp.exp(b - k * x), lambda u, X, Y: [Y, u(2, 8) / X, u(-1, 1)]
    ),
}


class Case(NamedTuple):
    """Data that `truth` made, and a start."""

    name: str
    model: Callable[..., Any]
    x: np.ndarray
    y: np.ndarray
    truth: np.ndarray
    p0: np.ndarray

    def cost(self, p: Any) -> float:
        """In float64."""
        return float(np.sum((self.model(np, self.x, *np.asarray(p, float)) - self.y) ** 2))

    def polished(self, p: Any, share: float = np.inf) -> float:
        """The least cost that SciPy finds from `p`, moving each parameter by at most this share."""
        unit, size = np.where(p == 0, abs(self.truth), abs(p)), self.cost(p) ** 0.5

        def residuals(u: np.ndarray) -> np.ndarray:
            return (self.model(np, self.x, *(p + unit * u)) - self.y) / size

        tight = {"ftol": 1e-10, "xtol": 1e-12, "gtol": 1e-12, "max_nfev": 60}
        found = scipy.optimize.least_squares(residuals, 0 * p, bounds=(-share, share), **tight)
        return 2 * float(found.cost) * size**2

    def judge(self, p: Any, success: bool, dtype: str) -> str:
        """What a solver's answer and claim amount to."""
        p, cost = np.asarray(p, float), self.cost(p)
        if cost <= self.polished(self.truth) * (1 + TOLERANCES[dtype]):
            return "solved" if success else "false alarms"
        if not success:
            return "failures"
        # At a minimum every parameter matters, and nothing nearby is lower.
        moves = np.eye(len(p)) * p
        matter = all(abs(self.cost(p + move) - cost) > FALLS**2 * cost for move in moves)
        is_minimum = matter and self.polished(p, 0.1) > (1 - FALLS) * cost
        return "other minima" if is_minimum else "false successes"


def cases(seeds: range, dtype: str) -> Iterator[Case]:
    """A third start from ones, and the rest up to 3 or 30 times off in each parameter."""
    for number, (name, family) in enumerate(FAMILIES.items()):
        for seed in seeds:
            rng = np.random.default_rng([number, seed])
            X, Y = 10 ** rng.uniform(-DECADES, DECADES, 2)
            truth, x = np.array(family.truth(rng.uniform, X, Y)), np.linspace(0, X, POINTS)
            y = family.model(np, x, *truth) + Y * 10 ** rng.uniform(-3, -1) * rng.normal(
                size=POINTS
            )
            p0 = truth * (1, 3, 30)[seed % 3] ** rng.uniform(-1, 1, len(truth))
            x, y = (a.astype(dtype).astype(float) for a in (x, y))
            yield Case(f"{name} {seed}", family.model, x, y, truth, p0 if seed % 3 else p0 / p0)


def _jaxcg(case: Case, dtype: str) -> tuple[Any, bool]:
    data = case.x.astype(dtype), case.y.astype(dtype)
    fit = jaxcg.curve_fit(functools.partial(case.model, jnp), *data, case.p0, jit=False)
    return fit.x, bool(fit.success)


def _scipy(case: Case, dtype: str) -> tuple[Any, bool]:
    model = functools.partial(case.model, np)
    try:
        return scipy.optimize.curve_fit(model, case.x, case.y, case.p0)[0], True
    except RuntimeError:
        return case.p0, False


@click.command()
@click.option("--seeds", default=30, help="How many for each family.")
@click.option("--first", default=0, help="The first seed.")
@click.option("--scipy/--no-scipy", "with_scipy", default=True)
@report.json_option
def main(seeds: int, first: int, with_scipy: bool, json_path: Path) -> None:
    """Fit 13 families of curves in random units, in float32 and float64."""
    click.echo(environment.summary() + "\n")
    runs = [("jaxcg", _jaxcg, "float32"), ("jaxcg", _jaxcg, "float64")]
    rows, notes = [], []
    for name, solve, dtype in runs + [("SciPy", _scipy, "float64")] * with_scipy:
        ends = collections.defaultdict(list)
        with jax.enable_x64(dtype == "float64"), warnings.catch_warnings(action="ignore"):
            for case in cases(range(first, first + seeds), dtype):
                ends[case.judge(*solve(case, dtype), dtype)].append(case.name)
        kinds = ("solved", "other minima", "failures", "false alarms", "false successes")
        rows.append({"solver": name, "dtype": dtype} | {kind: len(ends[kind]) for kind in kinds})
        untrue = [kind for kind in kinds[3:] if ends[kind] and name == "jaxcg"]
        notes += [f"jaxcg in {dtype}, {kind}: {', '.join(ends[kind])}" for kind in untrue]
    report.table(rows)
    click.echo("\n".join(notes))
    report.save(json_path, "poor_starts", rows)


if __name__ == "__main__":
    main()
