"""The results file: JSON Lines, a header and then a line for each solve. See docs/formats.md."""

import contextlib
import dataclasses
import json
import math
import os
import sys
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, BinaryIO

from jaxcg.bench import changes
from jaxcg.bench.results import Record, Results, in_order

FORMAT = "jaxcg-bench"
FORMAT_VERSION = 1

# How each kind of line after the header begins. A kill can leave only a piece of one of these.
OPENINGS = (b'{"number": ', b'{"environment": ')

HEADER_TYPES = {"suite": str, "rows": list, "methods": dict, "options": dict, "environment": dict}
OPTION_NAMES = {"gtol", "norm", "maxiter", "maxfev", "perturb", "seed"}
MEASURES = ("nit", "nfev", "njev", "time", "compile_time")


def load(path: str | os.PathLike[str]) -> Results:
    """Read a results file, finished or not. The file is never changed.

    Raises:
        ValueError: If the file is damaged, of a newer format, or no results file at all.
    """
    return _parse(Path(path).read_bytes(), path)[0]


@contextlib.contextmanager
def resume(
    path: str | os.PathLike[str], wanted: Results
) -> Iterator[tuple[Results, Callable[[Record], None]]]:
    """Open or start the file for the empty ``wanted``. Yields its results, and a way to add."""
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    with open(path, "a+b") as file:
        _lock(file, path)
        file.seek(0)
        if content := file.read():
            results = _take_up(file, content, wanted, path)
        else:
            results = wanted
            _append(file, _header(wanted))
        yield results, lambda record: _append(file, dataclasses.asdict(record))


def revise(path: str | os.PathLike[str], wanted: Results) -> Results:
    """Make the file fit ``wanted``, keeping each result that still holds. Returns what it holds."""
    target = Path(path).resolve()
    if not (target.exists() and target.stat().st_size):
        return wanted
    with open(target, "rb") as file:
        _lock(file, path)
        stored = _parse(file.read(), path)[0]
    revised = changes.merge(stored, wanted, path)
    if revised != stored:
        moves = [{"environment": each} for each in revised.environments[1:]]
        draft = target.with_name(f"{target.name}.{os.getpid()}.new")
        with open(draft, "wb") as file:  # a kill leaves the old file or the new one, whole
            _append(file, _header(revised), *moves, *map(dataclasses.asdict, revised.records))
        draft.replace(target)
    return dataclasses.replace(revised, environments=wanted.environments)


def _header(results: Results) -> dict[str, Any]:
    return {
        "format": FORMAT,
        "version": FORMAT_VERSION,
        "suite": results.suite,
        "methods": results.methods,
        "options": results.options,
        "environment": results.environments[0],
        "rows": results.rows,
        "digests": results.digests,
    }


def _append(file: BinaryIO, *lines: dict[str, Any]) -> None:
    file.writelines(json.dumps(line, allow_nan=False).encode() + b"\n" for line in lines)
    file.flush()
    os.fsync(file.fileno())


def _lock(file: BinaryIO, path: object) -> None:
    if sys.platform == "win32":
        return
    import fcntl

    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise ValueError(f"Another run is writing {path}. Wait, or choose another file.") from None
    except OSError:
        pass  # some network and cloud drives have no locks


def _take_up(file: BinaryIO, content: bytes, wanted: Results, path: object) -> Results:
    """Check that the file belongs to this run, and only then make it ready for more lines."""
    stored, sound = _parse(content, path)
    changes.require_same(stored, wanted, path)
    if stored.complete:
        return stored
    environment = wanted.environments[0]
    moved = environment != stored.environments[-1]
    if moved:
        message = f"{path} was begun with other versions or another device: its times are mixed."
        warnings.warn(message, stacklevel=2)
    file.truncate(sound)
    if not content[:sound].endswith(b"\n"):
        file.write(b"\n")
    if moved:
        stored.environments.append(environment)
        _append(file, {"environment": environment})
    return stored


def _parse(content: bytes, path: object) -> tuple[Results, int]:
    """The results, and how many bytes of ``content`` hold them: all but a torn last line."""
    first, *lines = content.split(b"\n")
    header = _recognise(first, path)
    sound = len(content)
    if lines and _is_torn(lines[-1]):
        sound -= len(lines.pop())
    number = 1
    try:
        results = _from_header(header)
        pending = {(row, label) for row in results.rows for label in results.methods}
        for number, line in enumerate(lines, start=2):  # noqa: B007  (the error names the line)
            if line.strip():
                _add(results, pending, json.loads(line))
    except (ValueError, TypeError, KeyError, AttributeError) as error:
        raise ValueError(
            f"{path} is damaged at line {number}, and is left as it is. "
            "Mend or remove that line, or choose another file."
        ) from error
    return in_order(results), sound


def _recognise(line: bytes, path: object) -> dict[str, Any]:
    try:
        header = json.loads(line)
    except ValueError:
        header = None
    if not isinstance(header, dict) or header.get("format") != FORMAT:
        raise ValueError(
            f"{path} is not a results file of jaxcg bench, or its first line is damaged. "
            "It is left as it is. Choose another file."
        )
    version = header.get("version")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, newer than the {FORMAT_VERSION} that this "
            "jaxcg reads. It is left as it is. Upgrade jaxcg, or choose another file."
        )
    return header


def _is_torn(line: bytes) -> bool:
    with contextlib.suppress(ValueError):
        json.loads(line)
        return False
    return any(line.startswith(opening) or opening.startswith(line) for opening in OPENINGS)


def _from_header(header: dict[str, Any]) -> Results:
    suite, rows, methods, options, environment = (header[key] for key in HEADER_TYPES)
    digests = header.get("digests", {})
    _require(
        header["version"] == FORMAT_VERSION
        and all(isinstance(header[key], kind) for key, kind in HEADER_TYPES.items())
        and all(isinstance(row, int) for row in rows)
        and all({"method", "line_search"} <= entry.keys() for entry in methods.values())
        and options.keys() >= OPTION_NAMES
        and all(isinstance(text, str) for text in [*environment.values(), *digests.values()])
    )
    return Results(suite, rows, methods, options, [environment], [], digests)


def _add(results: Results, pending: set[tuple[int, str]], line: dict[str, Any]) -> None:
    if "environment" in line:
        _require(all(isinstance(text, str) for text in line["environment"].values()))
        results.environments.append(line["environment"])
        return
    fields: Any = dataclasses.fields(Record)
    for field in fields:
        kind = field.type | int if issubclass(float, field.type) else field.type
        _require(isinstance(line[field.name], kind))
    if line["status"] != "error" or line["solved"]:
        _require(all(0 <= line[name] < math.inf for name in MEASURES))
    pending.remove((line["number"], line["method"]))  # KeyError if repeated or never asked for
    results.records.append(Record(**{field.name: line[field.name] for field in fields}))


def _require(condition: bool) -> None:
    if not condition:
        raise ValueError("A value is missing or of the wrong kind.")
