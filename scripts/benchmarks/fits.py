"""Batches of small curve fits, with covariances: `curve_fit` beside Optimistix."""

import functools
import resource
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import click
import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxcg
from scripts.benchmarks import bare, environment, report, timing

# The peer is timed on this many fits, which is enough to fill its batches.
PEER_FITS, CHECKED_FITS = 4096, 200
PEER_BATCHES = (None, 16, 128, PEER_FITS)  # None is one fit at a time
MAXRSS_BYTES = 1 if sys.platform == "darwin" else 1024
OURS, BARE = "curve_fit", "a bare loop"


class Model(NamedTuple):
    """A curve, the box that its true parameters are drawn from, and one start for all."""

    curve: Callable[..., Any]
    x: np.ndarray
    low: list[float]
    high: list[float]
    start: list[float]
    noise: float

    def draw(self, count: int) -> np.ndarray:
        """Noisy data. The first rows are the same for every count."""
        shapes, noise = np.random.default_rng(0).spawn(2)
        truth = shapes.uniform(self.low, self.high, (count, len(self.start)))
        data = noise.normal(0, self.noise, (count, self.x.shape[-1]))
        for rows in np.array_split(np.arange(count), count // 10_000 + 1):
            data[rows] += self.curve(self.x, *truth[rows].T[..., None], xp=np)
        return data


def _spot(xy: Any, height: Any, x: Any, y: Any, width: Any, floor: Any, *, xp: Any = jnp) -> Any:
    return height * xp.exp(-((xy[0] - x) ** 2 + (xy[1] - y) ** 2) / (2 * width**2)) + floor


def _decay(t: Any, height: Any, rate: Any, floor: Any, *, xp: Any = jnp) -> Any:
    return height * xp.exp(-rate * t) + floor


def _two_decays(t: Any, a: Any, fast: Any, b: Any, slow: Any, *, xp: Any = jnp) -> Any:
    return a * xp.exp(-fast * t) + b * xp.exp(-slow * t)


def _ringing(t: Any, height: Any, rate: Any, omega: Any, phase: Any, *, xp: Any = jnp) -> Any:
    return height * xp.exp(-rate * t) * xp.cos(omega * t + phase)


def _power_law(x: Any, factor: Any, power: Any, *, xp: Any = jnp) -> Any:
    return factor * x**power


def _hill(dose: Any, low: Any, high: Any, half: Any, power: Any, *, xp: Any = jnp) -> Any:
    return low + (high - low) / (1 + (half / dose) ** power)


def _doublet(
    x: Any, a: Any, left: Any, b: Any, right: Any, width: Any, floor: Any, *, xp: Any = jnp
) -> Any:
    return floor + sum(h * xp.exp(-(((x - at) / width) ** 2)) for h, at in ((a, left), (b, right)))


def _stretched(t: Any, height: Any, life: Any, power: Any, *, xp: Any = jnp) -> Any:
    return height * xp.exp(-((t / life) ** power))


def _seasons(
    t: Any, level: Any, trend: Any, swing: Any, omega: Any, phase: Any, *, xp: Any = jnp
) -> Any:
    return level + trend * t + swing * xp.cos(omega * t + phase)


_PIXELS = np.mgrid[-2:3, -2:3].reshape(2, -1).astype(float)
MODELS = {
    "decay": Model(_decay, np.linspace(0, 4, 10), [2, 0.5, 0], [6, 2, 1], [3, 1, 0.5], 0.05),
    "hill": Model(
        _hill, np.geomspace(0.01, 100, 16), [0, 80, 0.3, 0.8], [20, 120, 3, 2], [5, 90, 1, 1], 2
    ),
    "spot": Model(
        _spot, _PIXELS, [50, -0.5, -0.5, 0.8, 5], [150, 0.5, 0.5, 1.3, 15], [80, 0, 0, 1, 5], 2
    ),
    "stretched": Model(
        _stretched, np.linspace(0.1, 6, 30), [2, 1, 0.5], [5, 3, 1.2], [3, 2, 1], 0.03
    ),
    "power_law": Model(_power_law, np.linspace(1, 20, 40), [1, 0.5], [5, 1.5], [2, 1], 0.5),
    "two_decays": Model(
        _two_decays, np.linspace(0, 10, 64), [3, 2, 1, 0.1], [6, 4, 3, 0.4], [4, 3, 1, 0.2], 0.03
    ),
    "ringing": Model(
        _ringing,
        np.linspace(0, 5, 100),
        [1, 0.2, 3.8, -0.5],
        [3, 0.6, 4.2, 0.5],
        [1.5, 0.3, 4, 0],
        0.05,
    ),
    "seasons": Model(
        _seasons,
        np.linspace(0, 8, 150),
        [0, -1, 1, 2.9, 0],
        [5, 1, 3, 3.1, 1],
        [1, 0, 1, 3, 0.5],
        0.2,
    ),
    "doublet": Model(
        _doublet,
        np.linspace(0, 10, 200),
        [2, 3.5, 1, 5.7, 0.7, 0],
        [5, 4.3, 3, 6.5, 1.1, 1],
        [3, 4, 2, 6, 1, 0.3],
        0.1,
    ),
}


def by_jaxcg(model: Model, data: Any) -> tuple[Any, Any]:
    fit = jaxcg.curve_fit(model.curve, model.x, data, model.start)
    return fit.x, fit.pcov


def by_bare_loop(model: Model) -> Callable[[Any], Any]:
    """It finds no covariance."""

    def one(y: Any) -> Any:
        start = jnp.asarray(model.start, y.dtype)
        return bare.marquardt(lambda p: model.curve(model.x, *p) - y, start)[0], None

    return jax.jit(jax.vmap(one))


def by_optimistix(model: Model, batch: int | None) -> Callable[[Any], Any]:
    import optimistix

    def residuals(p: Any, y: Any) -> Any:
        return model.curve(model.x, *p) - y

    def one(y: Any) -> tuple[Any, Any]:
        tolerance, start = float(jnp.finfo(y.dtype).eps) ** 0.5, jnp.asarray(model.start, y.dtype)
        solver = optimistix.LevenbergMarquardt(tolerance, tolerance)
        p = optimistix.least_squares(residuals, solver, start, y, throw=False).value
        jacobian = jax.jacfwd(residuals)(p, y)
        variance = jnp.sum(residuals(p, y) ** 2) / (len(y) - len(p))
        return p, variance * jnp.linalg.inv(jacobian.T @ jacobian)

    return jax.jit(lambda data: jax.lax.map(one, data, batch_size=batch))


def _worst_error(model: Model, found: np.ndarray) -> float:
    """The largest distance of the first answers from SciPy's in float64, in standard errors."""
    curve, tight = functools.partial(model.curve, xp=np), {"ftol": 1e-14, "xtol": 1e-14}
    rows = model.draw(min(CHECKED_FITS, len(found)))
    with np.errstate(all="ignore"):
        fits = [scipy.optimize.curve_fit(curve, model.x, y, model.start, **tight) for y in rows]
    return max(
        float(np.max(abs(ours - popt) / np.sqrt(np.diag(pcov))))
        for ours, (popt, pcov) in zip(found, fits, strict=False)
    )


def _measure(name: str, count: int, has_peer: bool) -> dict[str, Any]:
    model = MODELS[name]
    data, few = jnp.asarray(model.draw(count)), jnp.asarray(model.draw(PEER_FITS))
    calls = {OURS: functools.partial(by_jaxcg, model, data)}
    calls[BARE] = functools.partial(by_bare_loop(model), data)
    for batch in PEER_BATCHES * has_peer:
        calls[f"Optimistix, {batch or 1} at a time"] = functools.partial(
            by_optimistix(model, batch), few
        )
    rows = {}
    for key, call in calls.items():
        first, (found, _) = timing.once(call)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * MAXRSS_BYTES
        error = _worst_error(model, np.array(found[:CHECKED_FITS]))
        rows[key] = {"fits": len(found), "first_call_seconds": first, "error": error, "peak": peak}
    for key, seconds in timing.race(calls).items():
        rows[key]["rate"] = rows[key]["fits"] / seconds
    jax.clear_caches()
    return {"name": name, "points": data.shape[1], "n": len(model.start), "solvers": rows}


def _ratios(result: dict[str, Any]) -> tuple[float, float]:
    """Our rate over the peer's best, and our first call over its quickest."""
    ours = result["solvers"][OURS]
    peers = [row for key, row in result["solvers"].items() if key not in (OURS, BARE)]
    return (
        ours["rate"] / max((row["rate"] for row in peers), default=np.nan),
        ours["first_call_seconds"]
        / min((row["first_call_seconds"] for row in peers), default=np.nan),
    )


def _line(result: dict[str, Any]) -> dict[str, Any]:
    ours, (lead, first) = result["solvers"][OURS], _ratios(result)
    return {
        "model": result["name"],
        "points": result["points"],
        "n": result["n"],
        "fits a second": f"{ours['rate']:,.0f}",
        BARE: f"{result['solvers'][BARE]['rate']:,.0f}",
        "Optimistix": f"{ours['rate'] / lead:,.0f}",
        "speed-up": f"{lead:.3g}",
        "first call": report.duration(ours["first_call_seconds"]),
        "over its": f"{first:.2f}",
        "worst error": f"{ours['error']:.1g}",
        "peak MB": f"{ours['peak'] / 1e6:.0f}",
    }


@click.command(epilog=f"Models: {', '.join(MODELS)}.")
@click.option("-m", "--models", multiple=True, help="Names or their beginnings, with commas.")
@click.option("--fits", "-n", "count", default=20_000, type=click.IntRange(1))
@click.option("--peer/--no-peer", default=True, help="Whether to time Optimistix.")
@report.precision_option
@report.cores_option
@report.json_option
def main(models: list[str], count: int, peer: bool, json_path: Path) -> None:
    """Time `curve_fit`, and Optimistix's Levenberg-Marquardt under its best mapping.

    Errors are from SciPy's answers, in standard errors. Peak memory is that of the process so far.
    """
    click.echo(environment.summary() + "\n")
    results = [_measure(name, count, peer) for name in report.choose(models, MODELS)]
    report.table(list(map(_line, results)))
    leads, firsts = zip(*map(_ratios, results), strict=True)
    if peer:
        click.echo(
            f"Against Optimistix: geometric mean {report.geometric_mean(leads):.3g}, least "
            f"{min(leads):.3g}. The first call over its: {report.geometric_mean(firsts):.2f}."
        )
    report.save(json_path, "fits", results)


if __name__ == "__main__":
    main()
