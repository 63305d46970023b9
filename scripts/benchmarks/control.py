"""Optimal control beside CasADi's Ipopt: single solves, predictive control, a batch, and growth."""

import importlib.util
import resource
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import click
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import jaxcg
from scripts.benchmarks import report
from scripts.benchmarks.control_problems import PROBLEMS, Control, Variables, car, cart_pole

HAS_IPOPT = importlib.util.find_spec("casadi") is not None
STEPS, BATCH, REPEATS = 50, 64, 3
Clock = Callable[[], float]


class Ipopt:
    """Ipopt with its default options, on CasADi's scalar expressions. Building it is not timed."""

    def __init__(self, problem: Control, **options: Any) -> None:
        import casadi

        v = {k: casadi.SX.sym(k, len(part)) for k, part in problem.start.items()}
        data = casadi.SX.sym("data", len(problem.data))
        zeros = casadi.vertcat(*problem.zeros(v, casadi, data))
        positives = casadi.vertcat(*problem.positives(v, casadi, data) if problem.positives else [])
        x, rows = casadi.vertcat(*v.values()), casadi.vertcat(zeros, positives)
        nlp = {"x": x, "p": data, "f": problem.cost(v, casadi, data), "g": rows}
        settings = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", **options}}
        self._solver, self._start = casadi.nlpsol("solver", "ipopt", nlp, settings), problem.start
        upper = np.r_[np.zeros(zeros.numel()), np.full(positives.numel(), np.inf)]
        lbx, ubx = self.flat(problem.bounds.lower), self.flat(problem.bounds.upper)
        self._limits = {"lbx": lbx, "ubx": ubx, "lbg": 0, "ubg": upper}

    def flat(self, v: Variables) -> np.ndarray:
        return np.concatenate([np.broadcast_to(v[k], a.shape) for k, a in self._start.items()])

    def named(self, x: Any) -> Variables:
        edges = np.cumsum([len(part) for part in self._start.values()])[:-1]
        return dict(zip(self._start, np.split(x.full().ravel(), edges), strict=True))

    def __call__(self, start: Variables, data: Any, **multipliers: Any) -> dict[str, Any]:
        found = self._solver(x0=self.flat(start), p=data, **self._limits, **multipliers)
        return {**found, **self._solver.stats(), "f": float(found["f"])}


def timed(clock: Clock, run: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """The least time of so many runs, and the result."""
    times = []
    for _ in range(repeats):
        began = clock()
        result = jax.block_until_ready(run())
        times.append(clock() - began)
    return min(times), result


def compared(clock: Clock, name: str, problem: Control, repeats: int = REPEATS) -> dict[str, Any]:
    """One problem in both precisions."""
    solve = partial(problem.solve, problem.start, problem.data)
    first, _ = timed(clock, solve)
    again, _ = timed(clock, solve, repeats)  # a plain call traces the functions each time
    jitted = partial(jax.jit(problem.solve), problem.start, problem.data)
    warm, result = timed(clock, jitted, 1 + repeats)
    with jax.enable_x64(False):
        narrow = solve()
    row = {
        "problem": name,
        "variables": problem.size,
        "minimum": _value(result),
        "in float32": _value(narrow),
        "iterations": int(result.nit),
        "first call": report.duration(first),
        "later call": report.duration(again),
        "under jit": report.duration(warm),
    }
    if HAS_IPOPT:
        seconds, theirs = timed(
            clock, partial(Ipopt(problem), problem.start, problem.data), repeats
        )
        row["Ipopt"], row["ratio"] = report.duration(seconds), f"{warm / seconds:.2f}"
        row["its minimum"] = f"{float(theirs['f']):.7g}" if theirs["success"] else "failed"
        row["its iterations"] = theirs["iter_count"]
    return row


def _value(result: jaxcg.Result) -> str:
    return f"{float(result.fun):.7g}" if result.success else jaxcg.Status(int(result.status)).name


def single(clock: Clock, names: list[str]) -> list[dict[str, Any]]:
    return [compared(clock, name, PROBLEMS[name][0](PROBLEMS[name][1])) for name in names]


def _advanced(plan: Variables, step: Any, xp: Any) -> tuple[Variables, Any]:
    """The plan one interval later, and the car's state then, which a side wind has moved."""
    later = {k: xp.concatenate([part[1:], part[-1:]]) for k, part in plan.items()}
    y = later["y"][0] + 0.01 * xp.sin(step)
    return later, xp.stack([later["x"][0], y, later["heading"][0], later["speed"][0]])


def predictive(clock: Clock) -> list[dict[str, Any]]:
    """The car plans again after each interval, from its last plan and multipliers."""
    problem = car(60)
    first = problem.solve(problem.start, problem.data)

    def step(last: jaxcg.Result, index: Any) -> Any:
        result = problem.solve(*_advanced(last.x, index, jnp), warm=last)
        return result, (result.success, result.nit, result.fun)

    drive = partial(jax.jit(lambda first: lax.scan(step, first, jnp.arange(STEPS))[1]), first)
    timed(clock, drive)
    rows = [_many("jaxcg in a scan", *timed(clock, drive, REPEATS))]
    if HAS_IPOPT:
        pushes = {f"warm_start_{k}_push": 1e-6 for k in ("bound", "mult_bound", "slack_bound")}
        warm = Ipopt(problem, warm_start_init_point="yes", mu_init=1e-4, **pushes)
        begun = Ipopt(problem)(problem.start, problem.data)

        def loop() -> Any:
            each = [begun]
            for index in range(STEPS):
                multipliers = {"lam_x0": each[-1]["lam_x"], "lam_g0": each[-1]["lam_g"]}
                each.append(warm(*_advanced(warm.named(each[-1]["x"]), index, np), **multipliers))
            return _columns(each[1:])

        rows.append(_many("Ipopt, warm, in a loop", *timed(clock, loop, REPEATS)))
    return rows


def batch(clock: Clock) -> list[dict[str, Any]]:
    """The car from many states."""
    problem = car(60)
    states = problem.data + np.random.default_rng(0).uniform(-1, 1, (BATCH, 4)) * [2, 1, 0.1, 2]

    def one(state: Any) -> Any:
        result = problem.solve(problem.start, state)
        return result.success, result.nit, result.fun

    mapped = partial(jax.jit(jax.vmap(one)), states)
    timed(clock, mapped)
    rows = [_many("jaxcg under vmap", *timed(clock, mapped, REPEATS))]
    if HAS_IPOPT:
        solve = partial(Ipopt(problem), problem.start)
        loop = timed(clock, lambda: _columns(list(map(solve, states))), REPEATS)
        rows.append(_many("Ipopt in a loop", *loop))
    return rows


def _columns(each: list[dict[str, Any]]) -> Any:
    return [np.array([float(one[k]) for one in each]) for k in ("success", "iter_count", "f")]


def _many(name: str, seconds: float, columns: Any) -> dict[str, Any]:
    solved, iterations, minima = columns
    return {
        "solver": name,
        "solved": f"{int(solved.sum())} of {len(solved)}",
        "mean iterations": f"{iterations.mean():.1f}",
        "mean minimum": f"{minima.mean():.7g}",
        "time for each": report.duration(seconds / len(solved)),
    }


def growth(clock: Clock) -> list[dict[str, Any]]:
    """The cart-pole on ever finer grids. Memory is the process's peak so far."""
    rows = []
    for problem in map(cart_pole, (200, 2000, 20_000)):
        given = problem.start, problem.data
        first, program = timed(
            clock, lambda p=problem, a=given: jax.jit(p.solve).lower(*a).compile()
        )  # type: ignore[misc]
        seconds, result = timed(clock, partial(program, *given))
        each = seconds / int(result.nit) / problem.size
        rows.append(
            {
                "variables": problem.size,
                "minimum": _value(result),
                "iterations": int(result.nit),
                "compiling": report.duration(first),
                "solving": report.duration(seconds),
                "for a variable and an iteration": report.duration(each),
                "memory": f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3:.0f} MB",
            }
        )
    return rows


@click.command(help=__doc__)
@click.option("--part", "parts", multiple=True, help="single, predictive, batch or growth.")
@click.option("--problem", "problems", multiple=True, help="Of the single solves. By default all.")
@click.option("--cpu-time", is_flag=True, help="Count CPU time, as on a machine that is busy.")
@report.cores_option
@report.json_option
def main(
    parts: tuple[str, ...], problems: tuple[str, ...], cpu_time: bool, json_path: Path | None
) -> None:
    jax.config.update("jax_enable_x64", True)
    known: dict[str, Callable[[Clock], list[dict[str, Any]]]] = {
        "single": partial(single, names=report.choose(problems, PROBLEMS)),
        "predictive": predictive,
        "batch": batch,
        "growth": growth,
    }
    results = {}
    for name in report.choose(parts, known):
        results[name] = known[name](time.process_time if cpu_time else time.perf_counter)
        report.table(results[name])
    report.save(json_path, "control", results)


if __name__ == "__main__":
    main()
