"""Fits a second, with covariances, for Gaussian spots of five parameters on 5 x 5 pixels."""

import functools
import resource
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxcg
from scripts.benchmarks import environment, report, timing

PIXELS = np.mgrid[-2:3, -2:3].reshape(2, -1).astype(float)
START = np.array([80.0, 0.0, 0.0, 1.0, 5.0])
NOISE = 2.0
# The peers are timed on this many spots, which is enough to fill their batches.
PEER_SPOTS, SCIPY_SPOTS = 8192, 1000
PEER_BATCHES = (None, 16, 128, 1024, PEER_SPOTS)  # None is one fit at a time
MAXRSS_BYTES = 1 if sys.platform == "darwin" else 1024


def spot(xy: Any, height: Any, x: Any, y: Any, width: Any, floor: Any, exp: Any = jnp.exp) -> Any:
    return height * exp(-((xy[0] - x) ** 2 + (xy[1] - y) ** 2) / (2 * width**2)) + floor


def draw(count: int) -> np.ndarray:
    """Noisy images. The first ones are the same for every count."""
    shapes, noise = np.random.default_rng(0).spawn(2)
    truth = shapes.uniform([50, -0.5, -0.5, 0.8, 5], [150, 0.5, 0.5, 1.3, 15], (count, 5))
    images = noise.normal(0, NOISE, (count, PIXELS.shape[1]))
    for rows in np.array_split(np.arange(count), count // 10_000 + 1):
        images[rows] += spot(PIXELS, *truth[rows].T[..., None], exp=np.exp)
    return images


def by_jaxcg(images: Any) -> tuple[Any, Any]:
    fit = jaxcg.curve_fit(spot, PIXELS, images, START)
    return fit.x, fit.pcov


def by_optimistix(batch: int | None) -> Callable[[Any], Any]:
    import optimistix

    def residuals(p: Any, image: Any) -> Any:
        return spot(PIXELS, *p) - image

    def one(image: Any) -> tuple[Any, Any]:
        tolerance = float(jnp.finfo(image.dtype).eps) ** 0.5
        solver = optimistix.LevenbergMarquardt(tolerance, tolerance)
        p = optimistix.least_squares(
            residuals, solver, jnp.asarray(START), image, throw=False
        ).value
        jacobian = jax.jacfwd(residuals)(p, image)
        variance = jnp.sum(residuals(p, image) ** 2) / (len(image) - len(p))
        return p, variance * jnp.linalg.inv(jacobian.T @ jacobian)

    return jax.jit(lambda images: jax.lax.map(one, images, batch_size=batch))


def by_scipy(images: np.ndarray) -> tuple[Any, Any]:
    model = functools.partial(spot, exp=np.exp)
    fits = [scipy.optimize.curve_fit(model, PIXELS, image, START) for image in images]
    return np.array([fit[0] for fit in fits]), np.array([fit[1] for fit in fits])


def measure(name: str, fit: Callable[[Any], Any], images: Any, truth: Any) -> dict[str, Any]:
    """Its first call, and how far it is from the answers `truth`, in their standard errors."""
    first, (popt, pcov) = timing.once(lambda: fit(images))
    popt, pcov = np.array(popt[:PEER_SPOTS]), np.array(pcov[:PEER_SPOTS])
    count = min(len(popt), len(truth[0]))
    errors, true_errors = (np.sqrt(np.diagonal(c[:count], 0, 1, 2)) for c in (pcov, truth[1]))
    return {
        "solver": name,
        "spots": len(images),
        "first": first,
        "call": lambda: fit(images),
        "value": float(np.max(np.abs(popt[:count] - truth[0][:count]) / true_errors)),
        "stderr": float(np.max(np.abs(errors / true_errors - 1))),
        "peak": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * MAXRSS_BYTES,
    }


@click.command()
@click.option("--spots", "-n", "counts", multiple=True, default=(20_000, 1_000_000), type=int)
@click.option("--float32", is_flag=True, help="Fit in float32, except with SciPy.")
@report.cores_option
@report.json_option
def main(counts: tuple[int, ...], float32: bool, json_path: Path) -> None:
    """Time `curve_fit`, Optimistix's Levenberg-Marquardt under several mappings, and SciPy.

    Answers are compared with SciPy's. Peak memory is that of the process so far.
    """
    click.echo(environment.summary() + "\n")
    few = draw(SCIPY_SPOTS)
    truth = by_scipy(few)
    rows = [measure("SciPy's curve_fit in a loop", by_scipy, few, truth)]
    with jax.enable_x64(not float32):
        for count in counts:
            rows.append(measure("jaxcg", by_jaxcg, jnp.asarray(draw(count)), truth))
        images = jnp.asarray(draw(PEER_SPOTS))
        for batch in PEER_BATCHES:
            name = f"Optimistix, {batch or 1} at a time"
            rows.append(measure(name, by_optimistix(batch), images, truth))
        seconds = timing.race({k: row.pop("call") for k, row in enumerate(rows)})
    rows = [row | {"rate": row["spots"] / seconds[k]} for k, row in enumerate(rows)]
    best = max(row["rate"] for row in rows if row["solver"].startswith("Optimistix"))
    report.table(
        [
            {
                "solver": row["solver"],
                "spots": f"{row['spots']:,}",
                "first call": report.duration(row["first"]),
                "fits a second": f"{row['rate']:,.0f}",
                "over Optimistix's best": f"{row['rate'] / best:.3g}",
                "most difference, in std. errors": f"{row['value']:.1g}",
                "of a std. error": f"{row['stderr']:.1g}",
                "peak MB": f"{row['peak'] / 1e6:.0f}" if row["solver"] == "jaxcg" else "",
            }
            for row in rows
        ]
    )
    report.save(json_path, "spots", rows)


if __name__ == "__main__":
    main()
