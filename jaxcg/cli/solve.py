"""``jaxcg solve``: minimise a named problem or a user's function.

Whatever needs JAX is imported where it is used, so that ``--help`` answers at once.
"""

from __future__ import annotations

import contextlib
import functools
import io
import math
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
import numpy as np
from numpy.typing import ArrayLike

import jaxcg
from jaxcg.cli import options, starts
from jaxcg.cli.loading import is_file_reference, load_function
from jaxcg.cli.output import exit_unless, json_option, show, status_name
from jaxcg.cli.starts import Objective, PyTree, SweepOptions

FIELDS = ("success", "message", "fun", "grad_norm", "nit", "nfev", "njev", "nrestart", "nfallback")


def _list_problems(context: click.Context, parameter: click.Parameter, wanted: bool) -> None:
    if wanted:
        click.echo("\n".join(jaxcg.problems.names()))
        context.exit()


@click.command("solve")
@click.argument("problem")
@click.option("--n", "-n", type=options.COUNT, help="The number of variables.")
@click.option(
    "--x0",
    metavar="NUMBERS|FILE",
    help="The start: numbers such as -1.2,1, repeated to length n, or a .npy file.",
)
@click.option(
    "--lower", metavar="NUMBERS|FILE", help="Lower bounds, written like --x0; -inf for none."
)
@click.option("--upper", metavar="NUMBERS|FILE", help="Upper bounds, likewise.")
@options.solver_options()
@options.stopping_options
@click.option("--ftarget", type=float, help="Stop when the value is at most this.")
@click.option("--progress", is_flag=True, help="Show a progress bar.")
@click.option("--save", type=options.FILE, help="Save x to this .npy file.")
@starts.sweep_options
@click.option(
    "--list",
    is_flag=True,
    is_eager=True,
    expose_value=False,
    callback=_list_problems,
    help="List the named problems and exit.",
)
@json_option
def command(
    problem: str,
    n: int | None,
    x0: str | None,
    save: Path | None,
    sweep: SweepOptions,
    **given: Any,
) -> None:
    """Minimise a named problem or a function of your own.

    PROBLEM is a name from --list; SUITE:ROW, which brings its paper's stopping test; or
    file.py:function. That starts from --x0, from the file's variable x0, or from --n zeros,
    and keeps to --lower and --upper or to a jaxcg.Bounds named bounds in the file.
    With --starts it solves from many random starts, and reports the distinct minima and the best.
    With --global it searches for the lowest minimum within the bounds, or around the start.
    The exit code is 3 if no solve succeeds.

    \b
    jaxcg solve ext_rosenbrock -n 1000 --method ttrmil+
    jaxcg solve fmsd:118 --method 'fmsd(mu=0.1)'
    jaxcg solve model.py:loss --x0 1,2,3 --lower 0 --upper 1,inf,inf --json
    jaxcg solve ext_himmelblau -n 2 --starts 10000 --box=-5,5 --figure basins.png
    jaxcg solve model.py:energy -n 10 --global --box=-5,5 --figure search.png
    """
    sweep.check(given)
    if save and save.suffix != ".npy":
        raise ValueError(f"Cannot save x as {save}: end the name in .npy.")
    fun, start, rules = _load_problem(problem, n, None if x0 is None else _parse_numbers("x0", x0))
    given |= given.pop("solver").load()
    rules |= _bounds(given.pop("lower"), given.pop("upper"), start, rules.get("bounds"))
    given = {name: value for name, value in given.items() if value is not None}
    from jaxcg.bench import measure
    from jaxcg.bench.entrants import own_label

    result: jaxcg.Result
    if sweep.is_global:
        search = functools.partial(sweep.search, fun, start, rules["bounds"], given)
        (found, seconds), compile_time = measure.timed(search), None
        result, text, extras = found, str(found), starts.search_summary(found)
        sweep.save_search(found)
    elif sweep.starts:
        for output in filter(None, (save, sweep.figure)):
            options.require_apart(output, filter(None, [sweep.checkpoint]))
        start = sweep.draw(start)
        settings = rules | given | {"lanes": sweep.lanes, "checkpoint": sweep.checkpoint}
        batch, seconds, compile_time = _timed(jaxcg.multistart, fun, start, settings)
        minima = sweep.group(batch)
        result, extras = jaxcg.best_result(batch), starts.summary(batch, minima)
        text = f"{batch}\n\n{minima}\n\nThe best solve:\n{result}"
        sweep.save_figure(start, minima)
    else:
        result, seconds, compile_time = _timed(jaxcg.minimize, fun, start, rules | given)
        text, extras = str(result), {}
    x = _flat(result.x)
    method = own_label(given["method"])
    device = measure.environment()["device"]
    report = {
        "problem": problem,
        "n": x.size,
        "method": method,
        "status": status_name(result.status),
        **{name: getattr(result, name) for name in FIELDS},
        "time": seconds,
        "compile_time": compile_time,
        "device": device,
        "x": _for_json(result.x),
        **({} if result.active is None else {"active": _for_json(result.active)}),
        **extras,
    }
    compiling = "with any compiling"
    if compile_time is not None:
        compiling = f"after {compile_time:.2f} s to compile"
    heading = f"{problem}, n = {x.size:,}, by {method}"
    show(report, f"{heading}\n{text}\n{seconds:.3g} s on {device}, {compiling}.")
    if save:
        save.parent.mkdir(parents=True, exist_ok=True)
        np.save(save, result.x if _is_array(result.x) else x)
    exit_unless(result.success)


def _timed(
    driver: Callable[..., jaxcg.Result], fun: Objective, start: PyTree, settings: dict[str, Any]
) -> tuple[jaxcg.Result, float, float]:
    """The result, the seconds that it took, and those that it took to compile."""
    from jaxcg.bench import measure

    settings = {"ftarget": -math.inf} | settings
    # A solve that stops at its start compiles the code. Its progress bar would be empty.
    rehearsal = settings | {"ftarget": math.inf}
    if settings.get("checkpoint"):  # a bar runs the same code, and saves nothing
        rehearsal |= {"checkpoint": None, "progress": True}
    with contextlib.redirect_stderr(io.StringIO() if rehearsal["progress"] else sys.stderr):
        _, compile_time = measure.timed(functools.partial(driver, fun, start, **rehearsal))
    return *measure.timed(functools.partial(driver, fun, start, **settings)), compile_time


def _flat(x: PyTree) -> np.ndarray:
    from jax.flatten_util import ravel_pytree

    return np.asarray(ravel_pytree(x)[0])


def _is_array(x: PyTree) -> bool:
    return hasattr(x, "__array__")


def _has_json_form(x: PyTree) -> bool:
    """Whether ``x`` is made only of arrays, lists and dicts, and so has a form in JSON."""
    items = x.values() if isinstance(x, dict) else x if isinstance(x, list | tuple) else None
    return _is_array(x) if items is None else all(map(_has_json_form, items))


def _for_json(x: PyTree) -> PyTree:
    return x if _has_json_form(x) else _flat(x)


def _bounds(
    lower: str | None, upper: str | None, start: PyTree, own: jaxcg.Bounds | None
) -> dict[str, jaxcg.Bounds]:
    """The bounds of the options, as a setting. A side that they leave out is the problem's."""
    from jax.flatten_util import ravel_pytree

    from jaxcg.inputs.bounds import check_bounds
    from jaxcg.inputs.space import as_start, on_host

    if lower is None and upper is None:
        return {}
    start = as_start(start)
    flat, unravel = ravel_pytree(on_host(start))
    sides = (check_bounds(own, start) or jaxcg.Bounds())._asdict()
    for side, text in {"lower": lower, "upper": upper}.items():
        if text is not None:
            numbers: Any = _repeated(_parse_numbers(side, text), flat.size, f"--{side}")
            sides[side] = unravel(numbers.astype(flat.dtype))
    return {"bounds": jaxcg.Bounds(**sides)}


def _parse_numbers(option: str, text: str) -> np.ndarray:
    if text.endswith(".npy"):
        try:
            return np.load(text, allow_pickle=False)
        except (ValueError, EOFError):
            raise ValueError(f"{text} holds no array of numbers. Make it with np.save.") from None
    try:
        return np.array(options.split_numbers(text))
    except ValueError:
        raise ValueError(
            f"Cannot read --{option} {text!r}. Give numbers, as in --{option}=-1.2,1."
        ) from None


def _load_problem(
    text: str, n: int | None, start: np.ndarray | None
) -> tuple[Objective, PyTree, dict[str, Any]]:
    """The objective, the start, and any stopping rules and bounds that come with them."""
    if is_file_reference(text):
        fun, namespace = load_function(text, "x")
        own = namespace.get("x0") if start is None else start
        if own is None and n is None:
            raise ValueError(f"{text} needs a start: give --x0 or --n, or define x0 in the file.")
        start = own if n is None else _repeated(0.0 if own is None else own, n)
        return fun, start, {"bounds": _own_bounds(namespace)}
    import jax

    if ":" in text:
        name, _, row = text.partition(":")
        if not row.isdecimal() or n is not None:
            raise ValueError("A suite's problem is written as in ttrmil:5, and takes no --n.")
        suite = jaxcg.problems.suite(name)
        chosen = suite.row(int(row))
        rules = {key: getattr(suite, key) for key in ("gtol", "norm", "maxiter", "maxfev")}
    else:
        if n is None and start is not None and start.size > 1:
            n = start.size
        chosen, rules = jaxcg.problems.get(text, n), {}
    start = chosen.x0 if start is None else _repeated(start, chosen.n)  # type: ignore[assignment]
    return jax.jit(chosen.fun), start, rules | {"bounds": chosen.bounds}


def _own_bounds(namespace: dict[str, Any]) -> jaxcg.Bounds | None:
    """A file's variable `bounds`. One of another type may be there for another purpose."""
    bounds = namespace.get("bounds")
    return bounds if isinstance(bounds, jaxcg.Bounds) else None


def _repeated(pattern: ArrayLike, n: int, name: str = "The start") -> np.ndarray:
    pattern = np.ravel(pattern)
    if pattern.dtype == object or not 1 <= pattern.size <= n:
        raise ValueError(f"{name} must be 1 to {n} numbers, which are repeated to length {n}.")
    return np.tile(pattern, -(-n // pattern.size))[:n]
