"""The ``--json`` flag: standard output holds one strict JSON value and nothing else."""

import contextlib
import functools
import json
import math
import os
import sys
from collections.abc import Callable, Mapping
from typing import Any

import click


def json_option(command: Callable[..., None]) -> Callable[..., None]:
    """Add ``--json``, passed as ``as_json``. With it, all but :func:`echo_json` goes to stderr."""

    @functools.wraps(command)
    def guarded(*, as_json: bool, **options: Any) -> None:
        click.get_current_context().meta["jaxcg.stdout"] = sys.stdout
        with contextlib.redirect_stdout(sys.stderr if as_json else sys.stdout):
            command(as_json=as_json, **options)

    return click.option("--json", "as_json", is_flag=True, help="Print one JSON value.")(guarded)


def echo_json(value: Any) -> None:
    """Print ``value`` as JSON. Arrays become lists, and NaN and infinities become null."""
    stdout = click.get_current_context().meta["jaxcg.stdout"]
    click.echo(json.dumps(_strict(value), allow_nan=False), file=stdout)


def _strict(value: Any) -> Any:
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
