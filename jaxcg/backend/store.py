"""Compiled solvers, kept on disk between processes.

Whatever is wrong with the folder or a file costs a compilation and nothing more. To load a file is
to run it, so only those that no other user can have written are read.
"""

import contextlib
import functools
import hashlib
import logging
import os
import pickle
import platform
import stat
import sys
import tempfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import jax
import jaxlib
import llvmlite
import numpy as np
from jax.experimental import serialize_executable

from jaxcg.backend.native.function import Function

T = TypeVar("T")

# A solver takes about 150 kB. Beyond this total, those that have gone unused for longest go.
MAX_BYTES = 2**26
SUFFIX = ".jaxcg-solver"
# Settings of JAX that leave an executable as it is, by the start of their names.
_IMMATERIAL = ("jax_log", "jax_explain", "jax_traceback", "jax_compilation_cache", "jax_persistent")
# The parts of the package that no solver imports.
_ABOVE_SOLVERS = ("applications", "bench", "cli", "plots", "problems")

# Without O_NONBLOCK, a pipe in the place of a file would wait for ever.
_READING = os.O_RDONLY | getattr(os, "O_NONBLOCK", 0) | getattr(os, "O_BINARY", 0)

_log = logging.getLogger("jaxcg")


def folder() -> Path | None:
    """``JAXCG_CACHE_DIR``, by default in the user's cache folder. None if there is neither."""
    given = os.environ.get("JAXCG_CACHE_DIR")
    if given is not None:
        return Path(os.path.expanduser(given)) if given else None
    usual = {"darwin": "~/Library/Caches", "win32": "~/AppData/Local"}.get(sys.platform, "~/.cache")
    place = Path(os.path.expanduser(os.environ.get("XDG_CACHE_HOME") or usual))
    return None if place.parts[0] == "~" else place / "jaxcg"


def make(place: Path) -> None:
    """Create a folder for programs, with no access for others whatever the umask."""
    place.mkdir(mode=0o700, parents=True, exist_ok=True)


def kept(name: str, build: Callable[[], tuple[Any, T]], device: Any) -> tuple[Any, T]:
    """An executable for `device` and some notes on it: from the disk, or else from `build`."""
    key, path = _key(name, device), None
    try:
        if (place := folder()) is not None:
            path = place / (key.hex()[:32] + SUFFIX)
            return _load(path, key, device)
    except (OSError, jax.errors.JaxRuntimeError) as error:
        _log.debug("No stored solver: %r", error)
    executable, notes = build()
    try:
        if path is not None:
            _save(path, key, executable, notes)
    except (OSError, jax.errors.JaxRuntimeError) as error:
        _log.debug("The solver was not stored: %r", error)
    return executable, notes


def _load(path: Path, key: bytes, device: Any) -> tuple[Any, Any]:
    _require_private(path.parent, path.parent.stat())
    with open(os.open(path, _READING), "rb") as file:
        _require_private(path, os.fstat(file.fileno()))
        seal, body = file.read(len(key)), file.read(MAX_BYTES)
    if seal != hashlib.sha256(key + body).digest():
        raise OSError(f"{path} is damaged, or holds another solver")
    executable, notes = pickle.loads(zlib.decompress(body))
    if not isinstance(executable, Function):
        code, ins, outs = executable
        if b"lapack_" in code:  # JAX links LAPACK when it first lowers a call to it
            jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2, dtype=np.float32))
        executable = serialize_executable.deserialize_and_load(
            code, ins, outs, device.client, [device]
        )
    with contextlib.suppress(OSError):
        os.utime(path)
    return executable, notes


def _save(path: Path, key: bytes, executable: Any, notes: Any) -> None:
    make(path.parent)
    _require_private(path.parent, path.parent.stat())
    if not isinstance(executable, Function):
        executable = serialize_executable.serialize(executable)
    body = zlib.compress(pickle.dumps((executable, notes)), 1)
    descriptor, draft = tempfile.mkstemp(SUFFIX, "draft-", path.parent)
    try:
        with open(descriptor, "wb") as file:
            file.write(hashlib.sha256(key + body).digest() + body)
        os.replace(draft, path)
    finally:
        Path(draft).unlink(missing_ok=True)
    _trim(path.parent)


def _trim(place: Path) -> None:
    """Other processes may be at it too. Files that are not ours are left alone."""
    found = []
    for path in place.glob("*" + SUFFIX):
        with contextlib.suppress(OSError):
            status = path.stat()
            found.append((status.st_mtime, status.st_size, path))
    total = 0
    for _, size, path in sorted(found, reverse=True):
        total += size
        if total > MAX_BYTES:
            path.unlink(missing_ok=True)


def _require_private(path: Path, status: os.stat_result) -> None:
    if hasattr(os, "geteuid"):
        shared = status.st_uid != os.geteuid() or status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    else:  # Windows keeps others out of a user's home
        shared = not path.resolve().is_relative_to(Path.home())
    if shared:
        raise PermissionError(f"another user can write {path}")


def _key(name: str, device: Any) -> bytes:
    """A digest of all that an executable depends on."""
    settings = [
        (key, value)
        for key, value in sorted(jax.config.values.items())
        if not key.startswith(_IMMATERIAL)
    ]
    versions = (
        sys.version,
        jax.__version__,
        jaxlib.__version__,
        llvmlite.__version__,
        np.__version__,
    )
    hardware = (device.id, device.device_kind, device.client.platform_version, _processor())
    parts = (name, _SOURCE, versions, hardware, os.environ.get("XLA_FLAGS"), settings)
    return hashlib.sha256(repr(parts).encode()).digest()


@functools.cache
def _processor() -> str:
    """Its model and its instruction sets: XLA compiles for the very one that it runs on."""
    lines = [platform.machine(), str(np.show_config(mode="dicts").get("SIMD Extensions"))]
    try:
        with open("/proc/cpuinfo", encoding="ascii", errors="replace") as file:
            first = file.read(2**14).partition("\n\n")[0].splitlines()
    except OSError:
        return repr([*lines, platform.processor(), platform.node()])
    wanted = ("vendor", "model", "flags", "Features", "CPU ", "cpu family", "isa")
    return repr(lines + [line for line in first if line.startswith(wanted)])


def _source() -> str:
    root, digest = Path(__file__).parents[1], hashlib.sha256()
    for path in sorted(root.rglob("*.py*")):
        parts = path.relative_to(root).parts
        if parts[0] not in _ABOVE_SOLVERS and "__pycache__" not in parts:
            digest.update(repr(parts).encode() + path.read_bytes())
    return digest.hexdigest()


try:
    _SOURCE = _source()  # now, for an upgrade may replace the files under a running process
except OSError:  # as in a zip file: then nothing that is stored can be known to be ours
    _SOURCE = os.urandom(16).hex()
