"""What a command prints, and its exit code.

With ``--json``, standard output holds one strict JSON value and nothing else.
"""

import contextlib
import functools
import json
import math
import os
import sys
from collections.abc import Callable, Mapping, Sequence
from typing import SupportsInt

import click
from tabulate import tabulate

import jaxcg

NOT_SOLVED = 3  # the exit code; 1 and 2 are for bad input

Command = Callable[..., None]


def json_option(command: Command) -> Command:
    """Add ``--json``. With it, all but the report of :func:`show` goes to stderr."""

    @functools.wraps(command)
    def guarded(*, as_json: bool, **options: object) -> None:
        click.get_current_context().meta["jaxcg.json"] = sys.stdout if as_json else None
        with contextlib.redirect_stdout(sys.stderr if as_json else sys.stdout):
            command(**options)

    return click.option("--json", "as_json", is_flag=True, help="Print one JSON value.")(guarded)


def show(report: object, text: str, aside: str = "") -> None:
    """Print `text`, and any `aside` on stderr; or with ``--json``, the `report`.

    Its arrays become lists, and NaN and infinities become null.
    """
    if stdout := click.get_current_context().meta["jaxcg.json"]:
        click.echo(json.dumps(_strict(report), allow_nan=False), file=stdout)
    else:
        click.echo(text)
        if aside:
            click.echo(aside, err=True)


def exit_unless(solved: object) -> None:
    """End with the exit code of a numerical failure, if there was one."""
    if not solved:
        raise click.exceptions.Exit(NOT_SOLVED)


def status_name(status: SupportsInt) -> str:
    """A status as the JSON has it."""
    return jaxcg.Status(int(status)).name.lower()


def table(rows: Sequence[Sequence[str]], headers: Sequence[str], words: int = 0) -> str:
    """Cells of text. The first columns are `words`, set to the left, and the others numbers."""
    sides = ["left"] * words + ["right"] * (len(headers) - words)
    return tabulate(rows, headers, disable_numparse=True, colalign=sides)


def _strict(value: object) -> object:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if hasattr(value, "_asdict"):
        value = value._asdict()
    if isinstance(value, Mapping):
        return {str(key): _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    if isinstance(value, complex):
        return {"real": _strict(value.real), "imag": _strict(value.imag)}
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return os.fspath(value) if isinstance(value, os.PathLike) else value
