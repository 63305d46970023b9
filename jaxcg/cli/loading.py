"""Loading a user's ``file.py:name``."""

import contextlib
import inspect
import runpy
import sys
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

# The ``__name__`` of a user's file, by which its frames are recognised in a traceback.
MODULE_NAME = "jaxcg_user_file"


def is_file_reference(text: str) -> bool:
    """Whether ``text`` points into a Python file, rather than being a built-in name."""
    return ".py:" in text or text.endswith(".py")


def load_file(reference: str) -> tuple[Any, dict[str, Any]]:
    """Run the file of ``file.py:name``. Returns that object, and all that the file defines."""
    if reference.endswith(".py"):
        reference += ":"
    file, _, name = reference.rpartition(":")
    path = Path(file).expanduser()
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {file}. Give the path as in file.py:name.")
    namespace = _run_once(path)
    if name not in namespace:
        functions = [
            key
            for key, value in namespace.items()
            if callable(value) and getattr(inspect.unwrap(value), "__module__", "") == MODULE_NAME
        ]
        fault = f"{file} defines no {name!r}." if name else f"Name a function: {file}:NAME."
        raise ValueError(f"{fault} Its functions: {', '.join(functions) or 'none'}.")
    return namespace[name], namespace


def load_function(reference: str, takes: str) -> tuple[Callable[..., Any], dict[str, Any]]:
    """`load_file` for a function, which `takes` these arguments."""
    function, namespace = load_file(reference)
    if not callable(function):
        raise TypeError(f"{reference} is not a function. Name one that takes {takes}.")
    return function, namespace


def place_in_user_file(error: BaseException) -> str | None:
    """The innermost line of a user's file that an error passed through."""
    for frame, line in reversed(list(traceback.walk_tb(error.__traceback__))):
        if frame.f_globals.get("__name__") == MODULE_NAME:
            return f"{frame.f_code.co_filename}, line {line}"
    return None


def _run_once(path: Path) -> dict[str, Any]:
    loaded = click.get_current_context().meta.setdefault("jaxcg.files", {})
    key = path.resolve()
    if key not in loaded:
        # As when Python runs a script, the file can import its neighbours.
        if str(key.parent) not in sys.path:
            sys.path.append(str(key.parent))
        try:
            with contextlib.redirect_stdout(sys.stderr):  # keeps --json output clean
                loaded[key] = runpy.run_path(str(path), run_name=MODULE_NAME)
        except SyntaxError as error:
            raise ValueError(f"{error.filename}, line {error.lineno}: {error.msg}.") from error
    return loaded[key]
