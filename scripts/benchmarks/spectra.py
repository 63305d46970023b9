"""`curve_fit` with no start, on spectra of overlapping peaks."""

import functools
import inspect
import statistics
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
import jax.numpy as jnp
import numpy as np

import jaxcg
from scripts.benchmarks import environment, report
from scripts.benchmarks.everyday_curves import Case

# A fit is right if it converged, to a sum of squares within this share of that of a fit from the
# true parameters.
EXCESS = 1e-2
# Neighbours are at least this many of their mean full widths apart. Two equal Gaussians have only
# one maximum below 0.85.
NEAREST = 0.6
RANGES = ((400, 4000), (0, 10), (450e-9, 700e-9), (-50, 50), (1520, 1580), (2e9, 3e9))
SIGMAS = 2 * np.sqrt(2 * np.log(2))  # in a full width at half the height


def gaussian(xp: Any, x: Any, height: Any, centre: Any, sigma: Any) -> Any:
    return height * xp.exp(-(((x - centre) / sigma) ** 2) / 2)


def lorentzian(xp: Any, x: Any, centre: Any, gamma: Any, area: Any) -> Any:
    return area / (np.pi * gamma) / (1 + ((x - centre) / gamma) ** 2)


def voigt(xp: Any, x: Any, share: Any, width: Any, height: Any, centre: Any) -> Any:
    u = (2 * (x - centre) / width) ** 2
    return height * (share / (1 + u) + (1 - share) * xp.exp(-np.log(2) * u))


# From a peak's height, centre, full width and Lorentzian share to its parameters.
PARAMETERS: dict[Any, Callable[..., list[float]]] = {
    gaussian: lambda h, c, w, _: [h, c, w / SIGMAS],
    lorentzian: lambda h, c, w, _: [c, w / 2, h * np.pi * w / 2],
    voigt: lambda h, c, w, share: [share, w, h, c],
}
SHAPES = {shape.__name__: (shape,) for shape in PARAMETERS} | {"mixed": (gaussian, lorentzian)}


@functools.cache
def model_of(shapes: str, peaks: int, xp: Any) -> tuple[Callable[..., Any], list[Any], np.ndarray]:
    """A sum of peaks on a baseline, their shapes, and the shuffled order of its parameters."""
    terms = [SHAPES[shapes][k % len(SHAPES[shapes])] for k in range(peaks)]
    ends = np.cumsum([0] + [len(inspect.signature(term).parameters) - 2 for term in terms])
    order = np.random.default_rng(peaks).permutation(ends[-1] + 1 + peaks % 2)

    def model(x: Any, *shuffled: Any) -> Any:
        p = [shuffled[k] for k in np.argsort(order)]
        base = p[-2] + p[-1] * x if peaks % 2 else p[-1]
        return base + sum(term(xp, x, *p[ends[k] : ends[k + 1]]) for k, term in enumerate(terms))

    names = ["x", *(f"p{k}" for k in range(len(order)))]
    listed = [inspect.Parameter(name, inspect.Parameter.POSITIONAL_ONLY) for name in names]
    model.__signature__ = inspect.Signature(listed)  # type: ignore[attr-defined]
    return model, terms, order


def draw(shapes: str, peaks: int, seed: int, xp: Any = jnp) -> Case:
    """Heights span a factor of 6 and widths one of 3. The noise is 0.5 to 3% of the highest."""
    rng = np.random.default_rng([seed, peaks, list(SHAPES).index(shapes)])
    model, terms, order = model_of(shapes, peaks, xp)
    low, high = RANGES[rng.integers(len(RANGES))]
    x, unit = np.linspace(low, high, rng.choice([400, 1000, 3000])), 10 ** rng.uniform(-3, 4)
    heights, widths = unit * 6 ** -rng.random(peaks), 3 ** rng.random(peaks)
    gaps = NEAREST * 5 ** rng.random(peaks - 1) * (widths[1:] + widths[:-1]) / 2
    centres = np.r_[0, np.cumsum(gaps)] + widths[0] * rng.uniform(2, 6)
    scale = (high - low) / (centres[-1] + widths[-1] * rng.uniform(2, 6))
    rows = np.c_[heights, low + scale * centres, scale * widths, rng.uniform(0.1, 0.9, peaks)]
    rows = rng.permutation(rows)
    truth = [p for term, row in zip(terms, rows, strict=True) for p in PARAMETERS[term](*row)]
    base, slope = unit * rng.choice([0, 0.3, 3]), unit * rng.uniform(-0.5, 0.5) / (high - low)
    truth += [base - slope * low, slope] if peaks % 2 else [base]
    clean = model_of(shapes, peaks, np)[0](x, *np.array(truth)[order])
    noise = heights.max() * 0.005 * 6 ** rng.random() * rng.normal(size=len(x))
    return Case(model, x, clean + noise, np.array(truth)[order])


def measure(shapes: str, peaks: int, seed: int, xp: Any) -> dict[str, Any]:
    """The fit from the truth comes first, and compiles the solver."""
    case, exact = draw(shapes, peaks, seed, xp), model_of(shapes, peaks, np)[0]
    x, y = xp.asarray(case.x), xp.asarray(case.y)
    with warnings.catch_warnings(action="ignore"):
        best = jaxcg.curve_fit(case.model, x, y, case.truth)
        began = time.process_time()
        fit = jaxcg.curve_fit(case.model, x, y)
        seconds = time.process_time() - began
        found, least = (
            np.sum((exact(case.x, *np.float64(f.x)) - case.y) ** 2) for f in (fit, best)
        )
    row = {"shapes": shapes, "peaks": peaks, "seed": seed, "seconds": seconds}
    is_right = bool(fit.success and found <= (1 + EXCESS) * least)
    return row | {"right": is_right, "ratio": found / least, "evaluations": int(fit.nfev)}


def summary(name: str, rows: list[dict[str, Any]], first: int) -> dict[str, Any]:
    """The first spectrum of a model compiles the search."""
    seconds = [row["seconds"] for row in rows if row["seed"] != first] or [rows[0]["seconds"]]
    return {
        "peaks": name,
        "spectra": len(rows),
        "right": sum(row["right"] for row in rows),
        "median evaluations": int(statistics.median(row["evaluations"] for row in rows)),
        "median CPU time": report.duration(statistics.median(seconds)),
        "longest": report.duration(max(seconds)),
    }


@click.command()
@click.option("--shapes", multiple=True, type=click.Choice(list(SHAPES)), default=list(SHAPES))
@click.option("--peaks", multiple=True, type=int, default=[3, 6, 7, 10], show_default=True)
@click.option("--cases", default=8, show_default=True, help="Spectra for each model.")
@click.option("--seed", default=0, show_default=True, help="That of the first spectrum.")
@click.option("--numpy", is_flag=True, help="Write the models with NumPy.")
@report.json_option
def main(
    shapes: list[str], peaks: list[int], cases: int, seed: int, numpy: bool, json_path: Path
) -> None:
    """JAX's models are fitted in float32. An odd number of peaks has a sloping baseline."""
    click.echo(environment.summary() + "\n")
    seeds, xp = range(seed, seed + cases), np if numpy else jnp
    rows = [measure(name, count, k, xp) for name in shapes for count in peaks for k in seeds]
    table = [summary(str(n), [row for row in rows if row["peaks"] == n], seed) for n in peaks]
    report.table([*table, summary("all", rows, seed)])
    for row in rows:
        if not row["right"]:
            click.echo("Missed {peaks} {shapes}, seed {seed}: cost {ratio:.3f}.".format(**row))
    report.save(json_path, "spectra", rows)


if __name__ == "__main__":
    main()
