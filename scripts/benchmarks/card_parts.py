"""The timings of `card`, in float32. Each part lists its cases, the most telling first."""

import functools
import json
import sys
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxcg
from jaxcg.applications import robot
from scripts.benchmarks import fits, peers, timing
from scripts.benchmarks import robot as arms
from scripts.benchmarks.landscapes import LANDSCAPES

# A gradient norm that float32 reaches on each landscape. The peers are stopped by it too.
GTOL, CAP = 1e-2, 1500
ITERATIONS = 30
# The least that an evaluation of plain CG moves: x, the gradient and d, each read and written.
VECTORS = 6


class Case(NamedTuple):
    """`call` is timed. `judge` takes what it returns and its seconds, and gives further figures."""

    task: str
    solver: str
    call: Callable[[], Any]
    judge: Callable[[Any, float], dict[str, float]]


def _solved(fun: Any, x: Any, _: float) -> dict[str, float]:
    norms = jax.jit(jax.vmap(lambda x: peers.norm(jax.grad(fun)(x))))(x[:100_000])
    return {"solved": float(jnp.mean(norms <= 1.01 * GTOL))}


def _sweep(fun: Any, starts: Any, method: str) -> Any:
    return jaxcg.multistart(fun, starts, method=method, gtol=GTOL, maxfev=CAP).x


def sweeps(is_small: bool, has_peers: bool) -> Iterator[Case]:
    sizes = [("rosenbrock", 10**6), ("himmelblau", 10**7), ("lennard_jones", 10**4)]
    sizes += [("rastrigin", 10**6), ("himmelblau", 10**3), ("styblinski_tang", 10**5)]
    for name, count in [("rosenbrock", 100)] if is_small else sizes:
        fun, starts = LANDSCAPES[name].fun, LANDSCAPES[name].starts(count)
        task, judge = f"{count:,} starts, {name}", functools.partial(_solved, fun)
        for method in ("auto", "ttrmil+"):
            yield Case(
                task, f"jaxcg {method}", functools.partial(_sweep, fun, starts, method), judge
            )
        for peer in peers.installed(["optimistix-bfgs", "optax-lbfgs"]) * has_peers:
            solve = peers.maker(peer)(fun, starts[0], CAP)
            mapped = jax.jit(jax.vmap(lambda x0, solve=solve: solve(x0)[0]))
            yield Case(task, peer, functools.partial(mapped, starts), judge)


def batch_fits(is_small: bool, has_peers: bool) -> Iterator[Case]:
    for name in ["decay"] if is_small else ["spot", "decay", "ringing"]:
        model, count = fits.MODELS[name], 100 if is_small else 10**6
        data = jnp.asarray(model.draw(count))

        def judge(found: Any, _: float) -> dict[str, float]:
            return {"solved": float(jnp.mean(jnp.isfinite(found[1]).all((1, 2))))}

        task = f"{count:,} fits, {name}"
        yield Case(task, "jaxcg", functools.partial(fits.by_jaxcg, model, data), judge)
        if has_peers and peers.installed(["optimistix-bfgs"]):
            peer = fits.by_optimistix(model, min(count, 250_000))
            yield Case(task, "Optimistix", functools.partial(peer, data), judge)


def _bandwidth(n: int) -> float:
    """The bytes a second that a pass over a long vector reads and writes."""
    x, double = jnp.ones(n), jax.jit(lambda x: 2 * x)
    return 2 * x.nbytes / timing.warm(lambda: double(x))


def _logistic(w: Any, design: Any) -> Any:
    return jnp.mean(jax.nn.softplus(-(design @ w))) + 1e-4 * w @ w


def _iterate(fun: Any, x0: Any, *args: Any) -> Any:
    return jaxcg.minimize(fun, x0, args, gtol=0.0, maxiter=ITERATIONS).nfev


def _iterate_optax(fun: Any, x0: Any, *args: Any) -> Any:
    return peers.optax_lbfgs(lambda x: fun(x, *args), x0, ITERATIONS)(x0)[1]


def large(is_small: bool, has_peers: bool) -> Iterator[Case]:
    """Their bandwidth is the least traffic that the evaluations need, as a share of a pass's."""
    most = _bandwidth(10**4 if is_small else 10**8)
    for n in [10**4, 0] if is_small else [10**7, 0, 10**8, 10**6]:
        if n:
            task, fun, given = (
                f"Rosenbrock, n = {n:,}",
                LANDSCAPES["rosenbrock"].fun,
                [jnp.zeros(n)],
            )
            moved = VECTORS * 4 * n
        else:
            shape = (1000, 30) if is_small else (500_000, 500)
            design = (
                jax.random.normal(jax.random.key(0), shape) * np.geomspace(1, 0.01, shape[1]) + 0.01
            )
            task, fun, given = f"logistic, {shape}", _logistic, [jnp.zeros(shape[1]), design]
            moved = 2 * design.nbytes

        def judge(count: Any, seconds: float, moved: int = moved) -> dict[str, float]:
            return {"evaluations": int(count), "bandwidth": int(count) * moved / seconds / most}

        for name, solve in [("jaxcg", _iterate), ("optax-lbfgs", _iterate_optax)][: 1 + has_peers]:
            call = jax.jit(functools.partial(solve, fun))
            yield Case(task, name, functools.partial(call, *given), judge)


def robots(is_small: bool, has_peers: bool) -> Iterator[Case]:
    path = robot.track().targets
    for count in (1, 4 if is_small else 100_000):
        targets = path * jnp.linspace(1, 0.9, count)[:, None, None]

        def judge(angles: Any, _: float, targets: Any = targets) -> dict[str, float]:
            tips = robot.joint_positions(angles, arms.LENGTHS)[..., -1, :]
            return {"solved": float(jnp.mean(jnp.linalg.norm(tips - targets, axis=-1) < 1e-2))}

        solvers = [
            ("jaxcg", functools.partial(arms.jaxcg_scan, "ttrmil+")),
            ("optax", arms.optax_scan),
        ]
        for name, solve in solvers[: 1 + has_peers]:
            one, many = jax.jit(lambda t, solve=solve: solve(t[0])[None]), jax.jit(jax.vmap(solve))
            call = functools.partial(one if count == 1 else many, targets)
            yield Case(f"robot arms: {count:,}", name, call, judge)


PARTS = {"sweeps": sweeps, "fits": batch_fits, "large": large, "robot": robots}


def main(part: str, is_small: bool, has_peers: bool) -> None:
    """Print a line of JSON for each case as soon as it is measured."""
    jax.config.update("jax_enable_x64", False)
    peers.GTOL = 0.0 if part == "large" else GTOL if part == "sweeps" else 1e-4
    for case in PARTS[part](is_small, has_peers):
        row: dict[str, Any] = {"task": case.task, "solver": case.solver}
        try:
            row["first call"], _ = timing.once(case.call)
            row["warm"], found = timing.once(case.call)
            if row["warm"] < 0.2:
                row["warm"] = timing.race({"": case.call})[""]
            row |= case.judge(found, row["warm"])
        except jax.errors.JaxRuntimeError as error:  # such as a lack of memory
            row["failure"] = str(error).partition("\n")[0][:200]
        print(json.dumps(row | {"device": jax.devices()[0].device_kind}), flush=True)


if __name__ == "__main__":
    main(sys.argv[1], "small" in sys.argv, "peers" in sys.argv)
