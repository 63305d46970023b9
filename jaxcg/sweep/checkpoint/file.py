"""The checkpoint of a sweep: a header, and a record a chunk. docs/formats.md gives the format."""

import collections
import contextlib
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg.sweep import meshes
from jaxcg.sweep.checkpoint.fingerprint import Fingerprint
from jaxcg.sweep.checkpoint.sealed import FORMAT_VERSION, Sealed

_NUMBER = 8  # bytes for the number of a chunk's first start
_OPTIONAL = ("undetermined", "_cause")  # fields that a file need not have: they read as zeros


class Checkpoint:
    """Keeps the results of the sweep with this fingerprint in the file at `path`."""

    def __init__(self, path: Path, fingerprint: Fingerprint) -> None:
        self._file, self._fingerprint = Sealed(path), fingerprint
        self._columns: dict[str, np.ndarray] = {}
        self._dtypes: dict[str, np.dtype] = {}  # in the file, and in its order
        self._size = 0
        self._done: list[int] = []
        self._writes = True

    @contextlib.contextmanager
    def holding(self, results: Any, size: int, shared: bool) -> Iterator[tuple[int, set[int]]]:
        """Fill in the rows of `results`, whose arrays are NumPy's, that the file has.

        Args:
            size: The starts in a chunk. The file's own prevails, so that any machine can resume it.
            shared: Whether all processes make this call. The first alone then uses the file.

        Yields:
            The size of a chunk, and the first start of each one that is filled in.
        """
        self._columns, self._size = _name(results), size
        self._dtypes = {name: column.dtype for name, column in self._columns.items()}
        self._writes = not shared or jax.process_index() == 0
        with contextlib.closing(self._file):
            try:
                if self._writes and (file := self._file.open()):
                    self._load(file, results)
            except Exception as error:
                if shared:  # or the others would wait for ever
                    _tell({"error": str(error)})
                raise
            if shared:
                self._share()
            yield self._size, set(self._done)

    def add(self, first: int) -> None:
        """Save the chunk that begins with this start."""
        if not self._writes:
            return
        self._done.append(first)
        if self._file.version == FORMAT_VERSION:
            self._file.append(self._record(first))
        else:  # a new file, or one of format 1, whose header says nothing of closed-over data
            self._file.write(self._contents())

    def _contents(self) -> Iterator[bytes]:
        columns = [
            {"name": name, "dtype": dtype.name, "shape": self._columns[name].shape[1:]}
            for name, dtype in self._dtypes.items()
        ]
        header = {"sweep": self._fingerprint.record, "chunk": self._size, "columns": columns}
        yield json.dumps(header, allow_nan=False).encode() + b"\n"
        yield from map(self._record, self._done)

    def _record(self, first: int) -> bytes:
        rows = slice(first, first + self._size)
        parts = (self._columns[name][rows].astype(dtype) for name, dtype in self._dtypes.items())
        return b"".join([first.to_bytes(_NUMBER, "little"), *map(np.ndarray.tobytes, parts)])

    def _load(self, file: BinaryIO, results: Any) -> None:
        header = json.loads(file.readline())
        found = list(self._fingerprint.differences(header["sweep"]))
        shapes = {column["name"]: tuple(column["shape"]) for column in header["columns"]}
        lacking = [n for n in self._columns if n not in shapes and n.split(".")[0] in _OPTIONAL]
        wanted = {name: a.shape[1:] for name, a in self._columns.items() if name not in lacking}
        for name in lacking:
            self._columns[name][...] = 0
        if not found and shapes != wanted:
            found = ["results of another shape"]
        if found:
            raise self._file.refusal(f"was made for {' and '.join(found)}")
        self._size = header["chunk"]
        self._dtypes = {column["name"]: jnp.dtype(column["dtype"]) for column in header["columns"]}
        filled = np.zeros(header["sweep"]["count"], bool)
        while file.tell() < self._file.end:
            first = int.from_bytes(file.read(_NUMBER), "little")
            for name, dtype in self._dtypes.items():
                rows = self._columns[name][first : first + self._size]
                data = file.read(rows.size * dtype.itemsize)
                rows[...] = np.frombuffer(data, dtype).reshape(rows.shape)
            filled[first : first + self._size] = True
            self._done.append(first)
        if filled.all() and file.read(1):
            raise self._file.refusal("is damaged: something follows its last chunk")
        if not self._fingerprint.confirms(header["sweep"], results, np.flatnonzero(filled)):
            raise self._file.refusal("was made for other data (its minima have other values now)")

    def _share(self) -> None:
        """Give every process what the first has read."""
        news = _tell({"size": self._size, "done": self._done})
        if "error" in news:
            raise ValueError(f"In process 0: {news['error']}")
        self._size, self._done = news["size"], news["done"]
        if self._done:
            for column in self._columns.values():
                meshes.broadcast(column)


def _tell(news: dict[str, Any]) -> dict[str, Any]:
    """What the first process gave. All of them must call this."""
    text = json.dumps(news).encode()
    length = np.array([len(text)])
    meshes.broadcast(length)
    letters = np.frombuffer(text.ljust(length[0])[: length[0]], np.uint8).copy()
    meshes.broadcast(letters)
    return dict(json.loads(letters.tobytes()))


def _name(results: Any) -> dict[str, np.ndarray]:
    """Each array by its field and its number in that field, as in ``x.0``."""
    seen: collections.Counter[str] = collections.Counter()
    columns = {}
    for path, leaf in jax.tree.leaves_with_path(results):
        field = jax.tree_util.keystr(path[:1], simple=True)
        columns[f"{field}.{seen[field]}"] = leaf
        seen[field] += 1
    return columns
