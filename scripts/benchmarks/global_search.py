"""`global_minimize` beside SciPy's global optimisers, at equal evaluations and at equal time."""

import contextlib
import itertools
import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import click
import jax
import numpy as np
import scipy.optimize

import jaxcg
from scripts.benchmarks import environment, report, rugged
from scripts.benchmarks.rugged import Rugged

QUICK = ("eggholder 2", "shekel 4", "michalewicz 10", "rastrigin 20 turned", "lennard_jones 39")
SUITES = {
    "quick": [one for one in rugged.TUNING + rugged.HELD_OUT if one.name in QUICK],
    "tuning": rugged.TUNING,
    "held-out": rugged.HELD_OUT,
    "all": rugged.TUNING + rugged.HELD_OUT,
    "lj38": [rugged.LJ38],
}
# The seeds and the evaluations of a suite.
SIZES = {"quick": (2, 15_000), "lj38": (5, 3_000_000)}
FULL = (5, 300_000)


class Run(NamedTuple):
    """What it took to reach the minimum: infinite if it was not reached."""

    nfev: float
    seconds: float


class Over(Exception):
    """Ends a peer's run from inside its objective."""


class Counted:
    """A compiled objective that ends the run at the target, or when both allowances are spent.

    A value with its gradient is one evaluation, as it is for jaxcg.
    """

    def __init__(self, one: Rugged, seed: int, maxfev: int, seconds: float) -> None:
        self.run, self._target, self._limits = (
            Run(math.inf, math.inf),
            one.target,
            (maxfev, seconds),
        )
        self._nfev, self._began = 0, time.perf_counter()
        self._args = jax.device_put(one.args(seed))
        self._value, self._both = _compiled(one)

    def value(self, x: np.ndarray) -> float:
        return self._count(float(self._value(x, *self._args)))

    def both(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = self._both(x, *self._args)
        return self._count(float(value)), np.asarray(gradient, float)

    def gradient(self, x: np.ndarray) -> np.ndarray:
        """It is free, since its value has been counted."""
        return np.asarray(self._both(x, *self._args)[1], float)

    def _count(self, value: float) -> float:
        self._nfev += 1
        now = Run(self._nfev, time.perf_counter() - self._began)
        if value <= self._target:
            self.run = now
        if value <= self._target or (
            now.nfev >= self._limits[0] and now.seconds >= self._limits[1]
        ):
            raise Over
        return value


_programs: dict[Rugged, Any] = {}


def _compiled(one: Rugged) -> tuple[Any, Any]:
    return _programs.setdefault(one, (jax.jit(one.fun), jax.jit(jax.value_and_grad(one.fun))))


def _basinhopping(fun: Counted, box: Any, rng: Any) -> None:
    local = {"method": "L-BFGS-B", "jac": True, "bounds": box}
    step = (box[0][1] - box[0][0]) / 10  # its default of 0.5 knows nothing of the box
    start = rng.uniform(*np.transpose(box))
    scipy.optimize.basinhopping(fun.both, start, 1000, 1, step, local, rng=rng)


def _dual_annealing(fun: Counted, box: Any, rng: Any) -> None:
    local = {"method": "L-BFGS-B", "jac": fun.gradient, "bounds": box}
    scipy.optimize.dual_annealing(fun.value, box, minimizer_kwargs=local, rng=rng)


def _differential_evolution(fun: Counted, box: Any, rng: Any) -> None:
    scipy.optimize.differential_evolution(fun.value, box, rng=rng)


PEERS: dict[str, Callable[..., None]] = {
    "basinhopping": _basinhopping,
    "dual_annealing": _dual_annealing,
    "differential_evolution": _differential_evolution,
}


def by_peer(name: str, one: Rugged, seed: int, maxfev: int, seconds: float) -> Run:
    """A peer that stops by itself is started again."""
    fun, rng = Counted(one, seed, maxfev, seconds), np.random.default_rng(seed)
    with contextlib.suppress(Over), np.errstate(all="ignore"):
        while True:
            PEERS[name](fun, [(one.low, one.high)] * one.n, rng)
    return fun.run


def by_jaxcg(one: Rugged, seed: int, maxfev: int, jit: bool | None) -> tuple[Run, float]:
    """The run, and the seconds that it took in any case. Both include any compilation."""
    box, began = [(one.low, one.high)] * one.n, time.perf_counter()
    result = jaxcg.global_minimize(
        one.fun, box, one.args(seed), maxfev=maxfev, ftarget=one.target, seed=seed, jit=jit
    )
    reached, seconds = bool(result.fun <= one.target), time.perf_counter() - began
    return Run(int(result.nfev), seconds) if reached else Run(math.inf, math.inf), seconds


def _summary(runs: list[Run], maxfev: int) -> str:
    """How many reached the minimum, and the geometric mean of their evaluations."""
    counts = [run.nfev for run in runs if run.nfev <= maxfev]
    mean = f", {report.geometric_mean(counts):,.0f}" if counts else ""
    return f"{len(counts)}/{len(runs)}{mean}"


@click.command()
@click.option("--suite", type=click.Choice(SUITES), default="quick", show_default=True)
@click.option("--seeds", type=click.IntRange(min=1), help="Runs on each landscape.")
@click.option("--maxfev", type=click.IntRange(min=1), help="Evaluations that a run may take.")
@click.option("--peers/--no-peers", default=True, help="Whether to run SciPy's too.")
@click.option("--float32", is_flag=True, help="Compute in float32.")
@click.option("--jit", flag_value=True, default=None, help="Compile jaxcg's local solve at once.")
@report.json_option
def main(
    suite: str, seeds: int, maxfev: int, peers: bool, float32: bool, jit: bool, json_path: Path
) -> None:
    """Search each landscape until its known minimum is reached. --suite all takes hours.

    At equal time, a peer has the seconds that jaxcg's run took, compilation included.
    """
    jax.config.update("jax_enable_x64", not float32)
    click.echo(environment.summary() + "\n")
    seeds, maxfev = seeds or SIZES.get(suite, FULL)[0], maxfev or SIZES.get(suite, FULL)[1]
    names = ["jaxcg", *(PEERS if peers else ())]
    runs: dict[str, dict[str, list[Run]]] = {}
    in_time = dict.fromkeys(names, 0)
    for one, seed in itertools.product(SUITES[suite], range(seeds)):
        own, seconds = by_jaxcg(one, seed, maxfev, jit)
        click.echo(f"{one.name}, seed {seed}: {own.nfev:,} evaluations, {seconds:.1f} s", err=True)
        for name in names:
            run = own if name == "jaxcg" else by_peer(name, one, seed, maxfev, seconds)
            runs.setdefault(one.name, {}).setdefault(name, []).append(run)
            in_time[name] += run.seconds <= seconds

    every = {name: [run for row in runs.values() for run in row[name]] for name in names}
    rows = [
        {"landscape": label} | {name: _summary(row[name], maxfev) for name in names}
        for label, row in (runs | {"all": every}).items()
    ]
    last = {name: f"{count}/{len(every[name])}" for name, count in in_time.items()}
    click.echo(f"Runs that reach the minimum in {maxfev:,} evaluations, and their geometric mean\n")
    report.table([*rows, {"landscape": "all, at equal time"} | last])
    report.save(json_path, "global_search", runs)


if __name__ == "__main__":
    main()
