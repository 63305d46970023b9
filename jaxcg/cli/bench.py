"""``jaxcg bench``: run methods over a suite."""

from __future__ import annotations

import collections
import dataclasses
import itertools
import os
import re
import shlex
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
import numpy as np
from tabulate import tabulate

from jaxcg.cli import options
from jaxcg.cli.loading import is_file_reference, load_file
from jaxcg.cli.options import FILE
from jaxcg.cli.output import json_option, show

if TYPE_CHECKING:
    from jaxcg import Method, bench, problems

LISTED_START = 4  # entries of each start; the papers repeat patterns of at most this length


@click.command("bench")
@click.argument("suite")
@click.option(
    "--method",
    "--methods",
    "-m",
    "methods",
    multiple=True,
    metavar="[LABEL=]METHOD",
    help=f"{options.METHOD_HELP} Repeat it or use commas. By default the paper's methods.",
)
@click.option("--rows", metavar="1-10,73", help="The rows to run. By default all.")
@click.option("--output", "--out", "-o", type=FILE, help="The results file. [default: SUITE.jsonl]")
@click.option("--csv", type=FILE, help="Also export the results to this CSV file.")
@click.option(
    "--update",
    is_flag=True,
    help="After editing a rule or adding rows or methods, run only what the file lacks.",
)
@click.option("--list", "listing", is_flag=True, help="List the suite's rows, and run nothing.")
@options.search_options
@options.stopping_options
@click.option("--perturb", default=0.0, help="Move each x0[i] by up to this * max(1, |x0[i]|).")
@click.option("--seed", default=0, show_default=True, help="The seed of --perturb.")
@click.option("--cache/--no-cache", default=True, help="Keep compiled code for later runs.")
@click.option("--progress/--no-progress", default=True, help="Show a progress bar.")
@json_option
def command(
    suite: str,
    methods: tuple[str, ...],
    rows: str | None,
    output: Path | None,
    csv: Path | None,
    listing: bool,
    cache: bool,
    line_search: str | None,
    **settings: Any,
) -> None:
    """Run methods over a suite, under its paper's rules.

    SUITE is ttrmil, fmsd, ttumw, cutest, bounded, constrained, or file.py:name for your own Suite.
    Each result goes to the file as it comes, and after an interruption the same command resumes.

    \b
    jaxcg bench ttrmil --list
    jaxcg bench ttrmil --line-search 'wolfe(0.01, 0.1)' --no-refine
    jaxcg bench fmsd -m fmsd,hz -m rules.py:mine --rows 20-31 -o mine.jsonl
    """
    settings["line_search"] = options.parse_line_search(line_search)
    numbers = None if rows is None else _parse_rows(rows)
    given = list(_parse_methods(methods))
    loaded = _load_suite(suite)

    from jaxcg import bench
    from jaxcg.bench.entrants import labelled

    chosen = labelled(given) or None
    if listing:
        _list(loaded, numbers)
        return
    if cache:
        _keep_compiled_code()
    output = output or Path(re.sub(r"[^\w+-]", "_", loaded.name) + ".jsonl")
    if csv:
        options.require_apart(csv, [output])
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_: click.echo(f"Warning: {message}", err=True)
            results = bench.run(loaded, chosen, rows=numbers, path=output, **settings)
    except KeyboardInterrupt:
        advice = f"{output} has the finished rows; the same command resumes."
        raise KeyboardInterrupt(advice) from None
    if csv:
        results.to_csv(csv)
    if errors := [record for record in results.records if record.error]:
        first = f"{errors[0].method} on row {errors[0].number}: {errors[0].error}"
        click.echo(f"Warning: {len(errors)} of the solves raised; first {first}", err=True)
    report = {"file": output, **dataclasses.asdict(results), "summary": _totals(results)}
    show(report, _text(results, output))


def _load_suite(text: str) -> problems.Suite:
    suite = load_file(text)[0] if is_file_reference(text) else None

    from jaxcg import problems

    if not is_file_reference(text):
        if text.lower() in ("cutest", "bounded"):
            click.echo("Importing sif2jax, which takes a minute or two.", err=True)
        return problems.suite(text)
    if not isinstance(suite, problems.Suite):
        raise TypeError(f"{text} is no jaxcg.problems.Suite. To run a rule, pass it to --method.")
    return suite


def _list(suite: problems.Suite, numbers: Iterable[int] | None) -> None:
    rows: list[dict[str, Any]] = [
        {"row": p.number, "problem": p.name, "n": p.n, "start": np.ravel(p.x0)[:LISTED_START]}
        for p in (suite if numbers is None else map(suite.row, numbers))
    ]
    printed = []
    for row in rows:
        more = ", ..." if row["n"] > LISTED_START else ""
        printed.append(row | {"start": ", ".join(f"{value:.4g}" for value in row["start"]) + more})
    show(rows, tabulate(printed, "keys", intfmt=",", disable_numparse=[1, 3]))


def _parse_methods(texts: Iterable[str]) -> Iterator[tuple[str | None, Method]]:
    """Split at commas, and a label off at the last equals sign, both outside brackets."""
    for text in texts:
        for item in [text] if _is_one_file(text) else re.split(r",(?![^()]*\))", text):
            match = re.fullmatch(r"(.+)=(?![^()]*\))(.+)", item.strip())
            label, method = match.groups() if match and not _is_one_file(item) else (None, item)
            yield label, options.parse_method(method)


def _is_one_file(text: str) -> bool:
    """Whether this is file.py:name, whatever commas or equals signs the path holds."""
    file, _, name = text.rpartition(":")
    return name.isidentifier() and os.path.isfile(file)


def _parse_rows(text: str) -> Iterable[int]:
    ranges = [options.row_range(item) for item in text.split(",")]
    if not all(ranges):
        raise ValueError(f"Cannot read the rows {text!r}. Write them as in 1-10,73.")
    return itertools.chain(*ranges)


def _keep_compiled_code() -> None:
    """Turn on JAX's persistent cache, in the user's own folder for it if one is set."""
    import jax

    from jaxcg.backend import store

    if not jax.config.values["jax_compilation_cache_dir"]:
        if (folder := store.folder()) is None:
            return
        try:
            store.make(folder)
        except OSError as error:
            click.echo(f"Warning: compiled code is not kept: {error}", err=True)
            return
        jax.config.update("jax_compilation_cache_dir", str(folder))
    # By default JAX keeps only what took a second to compile, and most of these solves take less.
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def _totals(results: bench.Results) -> list[dict[str, Any]]:
    totals = []
    for label in results.methods:
        records = [record for record in results.records if record.method == label]
        sums = {
            name: sum(getattr(record, name) or 0 for record in records)
            for name in ("solved", "nit", "nfev", "nrestart", "nfallback", "time", "compile_time")
        }
        failures = collections.defaultdict(list)
        for record in records:
            if not record.solved:
                failures[record.status].append(record.number)
        totals.append({"method": label, "problems": len(records), **sums, "failures": failures})
    return totals


def _text(results: bench.Results, output: Path) -> str:
    from jaxcg.bench import tables

    headers = ["method", "solved", "iterations", "evaluations", "restarts", "fallbacks"]
    body, notes = [], []
    for total in _totals(results):
        counts = [f"{total[name]:,}" for name in ("nit", "nfev", "nrestart", "nfallback")]
        times = [f"{total['time']:.3f}", f"{total['compile_time']:.1f}"]
        body.append([total["method"], f"{total['solved']}/{total['problems']}", *counts, *times])
        for status, rows in total["failures"].items():
            cause = "not confirmed" if status == "converged" else status.replace("_", " ")
            notes.append(f"{total['method']}, {cause}: rows {tables.ranges(rows)}")
    where = results.environments[-1]
    notes.append(f"Totals over all rows, on {where.get('device')} with JAX {where.get('jax')}.")
    notes.append(f"Saved in {output}. Next: jaxcg profile {shlex.quote(str(output))}")
    return tables.render([*headers, "run (s)", "compile (s)"], body, "text", notes)
