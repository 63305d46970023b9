"""Running methods over a suite."""

import contextlib
import functools
import itertools
import math
import numbers
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from tqdm.auto import tqdm

from jaxcg import Result, Status, minimize, problems
from jaxcg.backend.xla import cores
from jaxcg.bench import changes, measure, store
from jaxcg.bench.entrants import Entrant, Methods, enter
from jaxcg.bench.results import Record, Results, in_order
from jaxcg.linesearch import LineSearch
from jaxcg.problems import Problem, Suite
from jaxcg.problems.suites import RULES

COUNTS = ("nit", "nfev", "njev", "nrestart", "nfallback")
LONGEST_ERROR = 500  # characters; JAX's messages can fill pages


def run(
    suite: str | Suite,
    methods: Methods | None = None,
    *,
    rows: Iterable[int] | None = None,
    path: str | os.PathLike[str] | None = None,
    update: bool = False,
    line_search: LineSearch | None = None,
    refine: bool = True,
    gtol: float | None = None,
    norm: float | None = None,
    maxiter: int | None = None,
    maxfev: int | None = None,
    perturb: float = 0.0,
    seed: int = 0,
    progress: bool = False,
) -> Results:
    """Run methods over a suite, in float64, under its paper's rules unless told otherwise.

    A solve counts as solved if the gradient, recomputed at the point that it returns, meets the
    stopping test. Under constraints it must violate none by more than `gtol`, and reach the best
    known value or, if there is none, succeed. A problem that raises is recorded as failed, and the
    run goes on; a mistake in a rule is raised before any solve.

    Args:
        suite: A suite, or its name.
        methods: Names, configured methods or rule functions; or a mapping from labels to these.
            By default the suite's own.
        rows: The numbers of the problems to run. By default all.
        path: A file that gets each result as it comes. The same call resumes from it.
        update: Let the rows and methods differ from those in that file. Results of a method or
            problem that has changed, and errors, are dropped from it; all others are kept.
        line_search: One line search for every method. By default a method that the suite's paper
            compares gets the paper's, and any other its own.
        refine: If False, every search takes the first trial step that meets its conditions.
        gtol: Replaces the suite's tolerance.
        norm: Replaces the suite's norm: 2 or infinity.
        maxiter: Replaces the suite's limit on iterations.
        maxfev: Replaces the suite's limit on evaluations.
        perturb: Move each x0[i] at random by up to this times ``max(1, abs(x0[i]))``.
        seed: The seed of that move, which is the same for every method.
        progress: Show a progress bar.

    Raises:
        ValueError: If the file at ``path`` was made with other options, is damaged or is of a
            newer format. It is left as it is.

    Examples:
        >>> import jaxcg.bench
        >>> jaxcg.bench.run("ttrmil", "ttrmil+", rows=[53, 54])
        <Results ttrmil: 2 of 2 run, 2 solved>
    """
    suite = suite if isinstance(suite, Suite) else problems.suite(suite)
    if not (line_search is None or isinstance(line_search, LineSearch)):
        raise TypeError(f"line_search must be one such as jaxcg.Wolfe(), not {line_search!r}.")
    entrants = enter(methods, suite, line_search, refine)
    chosen = _choose(suite, rows)
    given = {"gtol": gtol, "norm": norm, "maxiter": maxiter, "maxfev": maxfev}
    rules = {key: getattr(suite, key) if value is None else value for key, value in given.items()}
    wanted = Results(
        suite.name,
        [problem.number for problem in chosen],
        {label: entrant.describe() for label, entrant in entrants.items()},
        _checked_options(**rules, perturb=perturb, seed=seed),
        [measure.environment()],
        [],
    )

    with contextlib.ExitStack() as stack:
        stack.enter_context(jax.enable_x64(True))
        if suite.name not in RULES:
            wanted.digests.update(changes.problem_digests(chosen))
        if perturb:
            chosen = [problem.perturbed(perturb, seed=seed) for problem in chosen]
        asked = set(itertools.product(wanted.rows, entrants))
        if update and path:
            wanted = store.revise(path, wanted)
        results, keep = stack.enter_context(store.resume(path, wanted)) if path else (wanted, None)
        done = asked & {(record.number, record.method) for record in results.records}
        total = len(asked)
        bar = stack.enter_context(
            tqdm(total=total, initial=len(done), unit="solve", disable=not progress, smoothing=0.05)
        )
        for record in _solve_all(chosen, entrants, rules, done, bar):
            if keep:
                keep(record)
            results.records.append(record)
            bar.update()
    return in_order(results)


def _choose(suite: Suite, rows: Iterable[int] | None) -> list[Problem]:
    if isinstance(rows, numbers.Integral):
        rows = [int(rows)]
    chosen = set(suite) if rows is None else {suite.row(number) for number in rows}
    if not chosen:
        raise ValueError("There are no rows to run. Give some, or leave them to the suite.")
    return sorted(chosen, key=lambda problem: problem.number)


def _checked_options(
    gtol: object, norm: object, maxiter: object, maxfev: object, perturb: object, seed: object
) -> dict[str, Any]:
    """The options as they are stored. A bad one must stop the run, not fail each of its rows."""

    def number(name: str, value: object) -> float:
        if not (isinstance(value, numbers.Real) and 0 <= float(value) < math.inf):
            raise ValueError(f"{name} must be a finite number, 0 or more, not {value!r}.")
        return float(value)

    def count(name: str, value: object, least: int) -> int:
        if not isinstance(value, numbers.Integral) or value < least:
            raise ValueError(f"{name} must be a whole number, {least} or more, not {value!r}.")
        return int(value)

    if norm not in (2, math.inf):
        raise ValueError(f"norm must be 2 or infinity, not {norm!r}.")
    return {
        "gtol": number("gtol", gtol),
        "norm": 2 if norm == 2 else "inf",
        "maxiter": count("maxiter", maxiter, 0),
        "maxfev": None if maxfev is None else count("maxfev", maxfev, 1),
        "perturb": number("perturb", perturb),
        "seed": count("seed", seed, 0),
    }


def _solve_all(
    chosen: list[Problem],
    entrants: dict[str, Entrant],
    rules: dict[str, Any],
    done: set[tuple[int, str]],
    bar: tqdm,
) -> Iterator[Record]:
    """Solve the problems of one function and size together, as they share compiled code."""
    groups: dict[tuple[int, int], list[Problem]] = {}
    for problem in chosen:
        groups.setdefault((id(problem.fun), problem.n), []).append(problem)
    for group in groups.values():
        compiled = _Compiled(group[0], rules)
        for problem in group:
            wanted = {k: v for k, v in entrants.items() if (problem.number, k) not in done}
            if not wanted:
                continue
            bar.set_postfix_str(f"row {problem.number} {problem.name}")
            compile_times = compiled.prepare(problem, wanted)
            for label, entrant in wanted.items():
                yield compiled.record(problem, label, entrant, compile_times.get(label, 0.0))


class _Compiled:
    """The compiled code for one function and size, which is freed with this object."""

    def __init__(self, problem: Problem, rules: dict[str, Any]) -> None:
        # Compiled code lives as long as a jitted function, so each group gets its own.
        self.fun = jax.jit(functools.partial(problem.fun))
        self.value_and_grad = jax.jit(jax.value_and_grad(self.fun))
        self.rules = rules
        self.ready: set[str] = set()

    def prepare(self, problem: Problem, entrants: dict[str, Entrant]) -> dict[str, float]:
        """Compile what these entrants lack, on every core. Returns the seconds that each took."""

        def compile_time(entrant: Entrant) -> float:
            # An error comes again, and is recorded, when the problem is solved.
            with jax.enable_x64(True), contextlib.suppress(Exception):
                return measure.timed(functools.partial(self._call(problem, entrant), maxiter=0))[1]
            return 0.0

        new = {label: entrant for label, entrant in entrants.items() if label not in self.ready}
        self.ready.update(new)
        with ThreadPoolExecutor(cores()) as threads:
            times = list(threads.map(compile_time, new.values()))
        # This compiles again only if the caller has JAX settings that other threads do not share.
        return {label: t + compile_time(new[label]) for label, t in zip(new, times, strict=True)}

    def record(self, problem: Problem, label: str, entrant: Entrant, compile_time: float) -> Record:
        try:
            outcome = self._solve(problem, entrant)
            outcome["compile_time"] = compile_time
        except Exception as error:
            text = f"{type(error).__name__}: {error}"[:LONGEST_ERROR]
            outcome = {"solved": False, "status": "error", "error": " ".join(text.split())}
        return Record(problem.number, problem.name, problem.n, label, **outcome)

    def _call(self, problem: Problem, entrant: Entrant) -> Callable[..., Result]:
        # Left to itself a call would compile when that pays, which may be while it is timed.
        options = {**entrant._asdict(), **self.rules, "bounds": problem.bounds, "jit": True}
        if problem.constraints:  # `gtol` judges the violation, and the solver is shared
            options |= {"constraints": problem.constraints, "gtol": None, "jit": False}
        return functools.partial(minimize, self.fun, problem.x0, **options)

    def _solve(self, problem: Problem, entrant: Entrant) -> dict[str, Any]:
        result, seconds = measure.timed_warm(self._call(problem, entrant))
        value, gradient = jax.device_get(self.value_and_grad(result.x))
        gradient = problem.projected(result.x, gradient)
        with np.errstate(over="ignore"):
            grad_norm = np.linalg.norm(np.ravel(gradient), self.rules["norm"])
        solved = bool(np.isfinite(value) and grad_norm <= self.rules["gtol"])
        if problem.constraints:
            grad_norm = np.asarray(result.grad_norm)
            solved = problem.is_solved(value, problem.violation(result.x), self.rules["gtol"])
            solved &= not math.isnan(problem.best) or bool(result.success)
        return {
            "solved": solved,
            "status": Status(int(result.status)).name.lower(),
            **{name: int(getattr(result, name)) for name in COUNTS},
            "fun": float(value) if np.isfinite(value) else None,
            "grad_norm": float(grad_norm) if np.isfinite(grad_norm) else None,
            "time": seconds,
        }
