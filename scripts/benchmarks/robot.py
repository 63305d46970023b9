"""The robot's 200 warm-started solves, beside a loop of SciPy CG and a scan of optax L-BFGS."""

import math
from functools import partial
from pathlib import Path
from typing import Any

import click
import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

from jaxcg.applications import robot
from scripts.benchmarks import environment, peers, report, timing

MAX_EVALUATIONS = 10_000
START = np.array([0, math.pi / 3])
LENGTHS = np.ones(2)


def miss_and_gradient(angles: np.ndarray, target: np.ndarray) -> tuple[float, np.ndarray]:
    """The objective in plain Python, which is faster for SciPy than a compiled one."""
    first, second = angles[0], angles[0] + angles[1]
    c, s = math.cos(second), math.sin(second)
    x, y = math.cos(first) + c, math.sin(first) + s
    dx, dy = x - target[0], y - target[1]
    return 0.5 * (dx * dx + dy * dy), np.array([dy * x - dx * y, dy * c - dx * s])


def scipy_loop(targets: jax.Array) -> np.ndarray:
    poses = [START]
    for target in np.asarray(targets):
        options = {"gtol": peers.GTOL}
        result = scipy.optimize.minimize(
            miss_and_gradient, poses[-1], (target,), "CG", jac=True, options=options
        )
        poses.append(result.x)
    return np.array(poses[1:])


def optax_scan(targets: jax.Array) -> jax.Array:
    def follow(pose: jax.Array, target: jax.Array) -> tuple[jax.Array, jax.Array]:
        miss = partial(robot.arm.miss, lengths=LENGTHS, target=target)
        pose, _ = peers.optax_lbfgs(miss, pose, MAX_EVALUATIONS)(pose)
        return pose, pose

    return jax.lax.scan(follow, jnp.asarray(START), targets)[1]


def jaxcg_scan(method: str, targets: jax.Array) -> jax.Array:
    return robot.track(targets, method=method).angles


def measure(solvers: dict[str, Any], targets: jax.Array) -> list[dict[str, Any]]:
    calls = {name: partial(solver, targets) for name, solver in solvers.items()}
    first = {name: timing.once(call) for name, call in calls.items()}
    results = []
    for name, seconds in timing.race(calls).items():
        tips = robot.joint_positions(first[name][1], LENGTHS)[..., -1, :]
        error = float(jnp.linalg.norm(tips - targets, axis=-1).max())
        results.append({"solver": name, "first": first[name][0], "warm": seconds, "error": error})
    return results


@click.command()
@click.option("--paths", default=64, show_default=True, help="The size of the batch.")
@report.cores_option
@report.json_option
def main(paths: int, json_path: Path) -> None:
    """Time the paper's path, then a batch of paths under vmap.

    The peers stop at the paper's gradient of 1e-6, and `track` at about the same distance.
    """
    click.echo(environment.summary() + "\n")
    scans: dict[str, Any] = {f"jaxcg {m}": partial(jaxcg_scan, m) for m in ("ttrmil+", "auto")}
    scans["optax L-BFGS"] = optax_scan
    single = {
        "jaxcg ttrmil+": scans["jaxcg ttrmil+"],
        "jaxcg ttrmil+, inside jax.jit": jax.jit(scans["jaxcg ttrmil+"]),
        "optax L-BFGS": jax.jit(optax_scan),
        "SciPy CG": scipy_loop,
    }
    batched = {name: jax.jit(jax.vmap(scan)) for name, scan in scans.items()}
    batch = jax.vmap(lambda size: robot.lissajous(amplitude=size))(jnp.linspace(0.05, 0.2, paths))
    results = {
        "one path": measure(single, robot.lissajous()),
        f"{paths} paths": measure(batched, batch),
    }
    report.table(
        [
            {
                "task": task,
                "solver": row["solver"],
                "first call": report.duration(row["first"]),
                "warm": report.duration(row["warm"]),
                "largest error": f"{row['error']:.1e}",
            }
            for task, rows in results.items()
            for row in rows
        ]
    )
    report.save(json_path, "robot", results)


if __name__ == "__main__":
    main()
