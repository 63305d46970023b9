"""`least_squares` beside SciPy's with `lsmr`, on 1e5 unknowns and 1e6 residuals."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import click
import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from scipy import sparse

import jaxcg
from scripts.benchmarks import environment, report, timing

READINGS = 10  # for each unknown


class Fit(NamedTuple):
    """The residuals take x and `args`. Only SciPy is given the Jacobian, which is sparse."""

    residuals: Callable[..., Any]
    jacobian: Callable[[np.ndarray], Any]
    x0: np.ndarray
    args: tuple[np.ndarray, ...]


def calibration(n: int, generator: np.random.Generator) -> Fit:
    """Stars measured by detectors of unknown gain: a reading is a brightness times a gain."""
    stars, rows = n * 9 // 10, np.arange(READINGS * n)
    star, detector = rows % stars, generator.integers(stars, n, size=rows.size)
    truth = np.append(10 ** generator.uniform(1, 4, stars), generator.normal(1, 0.1, n - stars))
    readings = truth[star] * truth[detector]
    readings += np.sqrt(readings) * generator.normal(size=rows.size) / 4
    weights = 4 / np.sqrt(readings)

    def residuals(x: Any, star: Any, detector: Any, readings: Any, weights: Any) -> Any:
        return jnp.append((x[star] * x[detector] - readings) * weights, 10 * (x[stars:] - 1))

    def jacobian(x: np.ndarray) -> Any:
        entries = np.append(weights * x[detector], weights * x[star])
        misfits = sparse.csr_array((entries, (np.tile(rows, 2), np.append(star, detector))))
        return sparse.vstack([misfits, 10 * sparse.eye_array(n - stars, n, k=stars)], "csr")

    x0 = np.append(np.full(stars, 100.0), np.ones(n - stars))
    return Fit(residuals, jacobian, x0, (star, detector, readings, weights))


def deblurring(n: int, generator: np.random.Generator) -> Fit:
    """A signal seen ten times, blurred, by sensors that saturate."""
    exposures = np.geomspace(0.2, 2, READINGS)[:, None]
    once = sparse.diags_array([1.0, 1, 2, 1, 1], offsets=[1 - n, -1, 0, 1, n - 1], shape=(n, n)) / 4
    blur = sparse.vstack([exposure * once @ once for exposure in exposures[:, 0]], "csr")

    def residuals(x: Any, readings: Any) -> Any:
        blurred = x
        for _ in range(2):
            blurred = (jnp.roll(blurred, 1) + 2 * blurred + jnp.roll(blurred, -1)) / 4
        return jnp.append(jnp.tanh(exposures * blurred[None]).ravel() - readings, 0.05 * x)

    def jacobian(x: np.ndarray) -> Any:
        slopes = sparse.diags_array(1 - np.tanh(blur @ x) ** 2)
        return sparse.vstack([slopes @ blur, 0.05 * sparse.eye_array(n)], "csr")

    noise = 0.01 * generator.normal(size=READINGS * n)
    return Fit(
        residuals, jacobian, np.zeros(n), (np.tanh(blur @ generator.normal(size=n)) + noise,)
    )


PROBLEMS = {"calibration": calibration, "deblurring": deblurring}


def measure(name: str, n: int) -> list[dict[str, Any]]:
    fit = PROBLEMS[name](n, np.random.default_rng(0))
    x0, args = jax.device_put((fit.x0, fit.args))
    jitted = jax.jit(fit.residuals)

    def residuals(x: Any) -> np.ndarray:
        return np.asarray(jitted(x, *args), float)

    calls = {
        "jaxcg": lambda: jaxcg.least_squares(fit.residuals, x0, args),
        "SciPy lsmr": lambda: scipy.optimize.least_squares(
            residuals, fit.x0, fit.jacobian, x_scale="jac", tr_solver="lsmr"
        ),
    }
    rows = []
    for solver, call in calls.items():
        seconds, result = timing.once(call)
        rows.append(
            {
                "problem": name,
                "solver": solver,
                "success": bool(result.success),
                "cost": float(np.sum(residuals(result.x) ** 2) / 2),
                "evaluations": int(result.nfev),
                "time": seconds,
            }
        )
    return rows


@click.command()
@click.option("--unknowns", "-n", default=100_000, type=click.IntRange(min=10))
@click.option("--problem", "-p", "wanted", multiple=True, help="Only these problems.")
@click.option("--float32", is_flag=True, help="Solve in float32.")
@report.cores_option
@report.json_option
def main(unknowns: int, wanted: tuple[str, ...], float32: bool, json_path: Path) -> None:
    """Both solvers have their default tolerances. Each is timed once, compilation included."""
    click.echo(environment.summary() + "\n")
    with jax.enable_x64(not float32):
        rows = [row for name in report.choose(wanted, PROBLEMS) for row in measure(name, unknowns)]
    report.table(
        [
            row | {"cost": f"{row['cost']:.12g}", "time": report.duration(row["time"])}
            for row in rows
        ]
    )
    report.save(json_path, "large_fit", rows)


if __name__ == "__main__":
    main()
