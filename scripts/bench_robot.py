"""Time the robot's 200 warm-started solves beside SciPy CG and optax L-BFGS.

    python scripts/bench_robot.py

The peers stop at the paper's gradient norm of 1e-6. `track` goes further, to a distance of 1e-6.
SciPy gets a NumPy objective with its gradient, which is faster for it than a compiled one.
Exits with status 1 unless `track`, with its default method, is ahead of both peers.
"""

import argparse
import functools
import math
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize
from tabulate import tabulate

from jaxcg.applications import robot

GTOL = 1e-6
MAXITER = 1000
START = np.array([0, math.pi / 3])
LENGTHS = np.ones(2)


def miss_and_gradient(angles: np.ndarray, target: np.ndarray) -> tuple[float, np.ndarray]:
    first, second = angles[0], angles[0] + angles[1]
    c, s = math.cos(second), math.sin(second)
    x, y = math.cos(first) + c, math.sin(first) + s
    dx, dy = x - target[0], y - target[1]
    return 0.5 * (dx * dx + dy * dy), np.array([dy * x - dx * y, dy * c - dx * s])


def scipy_loop(targets: jax.Array) -> np.ndarray:
    poses = [START]
    for target in np.asarray(targets):
        options = {"gtol": GTOL, "norm": 2}
        result = scipy.optimize.minimize(
            miss_and_gradient, poses[-1], (target,), "CG", jac=True, options=options
        )
        poses.append(result.x)
    return np.array(poses[1:])


def optax_scan(targets: jax.Array) -> jax.Array:
    solver = optax.lbfgs()

    def follow(pose: jax.Array, target: jax.Array) -> tuple[jax.Array, jax.Array]:
        miss = functools.partial(robot.arm.miss, lengths=LENGTHS, target=target)

        def step(carry: Any) -> Any:
            angles, state = carry
            value, grad = optax.value_and_grad_from_state(miss)(angles, state=state)
            update, state = solver.update(
                grad, state, angles, value=value, grad=grad, value_fn=miss
            )
            return angles + update, state

        def unfinished(carry: Any) -> jax.Array:
            count, grad = (optax.tree.get(carry[1], name) for name in ("count", "grad"))
            return (count == 0) | ((count < MAXITER) & (jnp.linalg.norm(grad) > GTOL))

        pose, _ = jax.lax.while_loop(unfinished, step, (pose, solver.init(pose)))
        return pose, pose

    return jax.lax.scan(follow, jnp.asarray(START), targets)[1]


def ours(method: str) -> Callable[[jax.Array], jax.Array]:
    return lambda targets: robot.track(targets, method=method).angles


def measure(name: str, run: Callable[[Any], Any], targets: jax.Array, repeats: int) -> list[Any]:
    seconds = []
    for _ in range(repeats + 1):
        began = time.perf_counter()
        angles = jax.block_until_ready(run(targets))
        seconds.append(time.perf_counter() - began)
    tips = robot.joint_positions(angles, LENGTHS)[..., -1, :]
    error = float(jnp.linalg.norm(tips - targets, axis=-1).max())
    return [name, seconds[0], 1000 * float(np.median(seconds[1:])), error]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--repeats", type=int, default=9)
    parser.add_argument("--paths", type=int, default=64, help="the size of the batch")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    path = robot.lissajous()
    sizes = jnp.linspace(0.05, 0.2, arguments.paths)
    batch = jax.vmap(lambda size: robot.lissajous(amplitude=size))(sizes)
    many = f"{arguments.paths} paths under vmap"
    rows = [
        measure(name, run, targets, arguments.repeats)
        for name, run, targets in [
            ("jaxcg ttrmil+, scan", ours("ttrmil+"), path),
            ("jaxcg auto, scan", ours("auto"), path),
            ("optax L-BFGS, scan", jax.jit(optax_scan), path),
            ("SciPy CG, Python loop", scipy_loop, path),
            (f"jaxcg ttrmil+, {many}", jax.jit(jax.vmap(ours("ttrmil+"))), batch),
            (f"jaxcg auto, {many}", jax.jit(jax.vmap(ours("auto"))), batch),
            (f"optax L-BFGS, {many}", jax.jit(jax.vmap(optax_scan)), batch),
        ]
    ]
    versions = ", ".join(f"{m.__name__} {m.__version__}" for m in (jax, optax, scipy))
    print(f"{jax.devices()[0].device_kind}, {versions}\n")
    headers = ["solver", "first call (s)", "warm (ms)", "largest error"]
    print(tabulate(rows, headers, "github", floatfmt=("", ".2f", ".1f", ".1e")))
    raise SystemExit(int(rows[0][2] >= min(rows[2][2], rows[3][2])))


if __name__ == "__main__":
    main()
