"""The checkpoint of a search: where each round of hops ended. docs/formats.md gives the format.

The seed and those ends decide all else, so a search resumes by being told them again.
"""

import contextlib
import json
import math
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxcg.driver.task import Task
from jaxcg.hopping.hops import Ends
from jaxcg.hopping.search import Search
from jaxcg.inputs.space import Space
from jaxcg.oracle.arguments import wrap_args
from jaxcg.oracle.capture import UntraceableError, capture
from jaxcg.sweep.checkpoint.fingerprint import Fingerprint, describe
from jaxcg.sweep.checkpoint.sealed import Sealed
from jaxcg.sweep.job import Job

FORMAT_VERSION = 1
# The functions are known by their values at so many points, which are part of the format.
PROBES, GOLDEN = 4, 0.6180339887498949
# A round can take less time than a flush to disk, so there are this many seconds between those.
INTERVAL = 1.0


class Journal:
    """Keeps the rounds of `search`, whose local solves are those of `task`, in a file."""

    def __init__(self, path: Path, search: Search, task: Task, space: Space) -> None:
        self._file = Sealed(path, "search", FORMAT_VERSION)
        with jax.enable_x64(jax.enable_x64.value or space.dtype == np.float64):
            self._fingerprint = _fingerprint(search, task, space)
        self._limits = {"budget": int(search.maxfev), "patience": int(search.patience)}
        real, hops = np.dtype(space.dtype).newbyteorder("<"), (search.size,)
        self._round = np.dtype([
            ("left", "<i4"), ("x", real, (*hops, space.size)), ("fun", real, hops),
            ("nfev", "<i4", hops), ("status", "<i4", hops),
        ])  # fmt: skip
        self._saved: Iterator[Any] = iter(())
        self._unsaved: list[bytes] = []
        self._due = -math.inf

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        """The file, read and locked. However the search ends, all its rounds are then there."""
        with contextlib.closing(self._file):
            if file := self._file.open():
                self._check(json.loads(file.readline()))
                rounds = file.read(self._file.end - file.tell())
                self._saved = iter(np.frombuffer(rounds, self._round))
            try:
                yield
            finally:
                self._flush()

    def recall(self, left: int) -> Ends | None:
        """The next round, for which so many evaluations are `left`, if the file has it."""
        if (saved := next(self._saved, None)) is None:
            return None
        if min(saved["left"], saved["nfev"].sum()) > left:
            raise self._file.refusal("has been continued with a larger maxfev")
        return Ends._make(saved[name] for name in Ends._fields)

    def add(self, left: int, ends: Ends) -> None:
        """Save the next round."""
        self._unsaved.append(np.array((left, *ends), self._round).tobytes())
        if time.monotonic() >= self._due:
            self._flush()

    def _flush(self) -> None:
        rounds, self._unsaved = b"".join(self._unsaved), []
        if rounds and self._file.version:
            self._file.append(rounds)
        elif rounds:
            header = {"search": self._fingerprint.record} | self._limits
            self._file.write([json.dumps(header, allow_nan=False).encode() + b"\n", rounds])
        self._due = time.monotonic() + INTERVAL

    def _check(self, header: dict[str, Any]) -> None:
        found = list(self._fingerprint.differences(header["search"]))
        # Its starts are the probes, which follow from the options.
        found = [fault for fault in found if fault != "other starts"] or found
        names = {"budget": "maxfev", "patience": "patience"}
        found += [
            f"a larger {names[key]}" for key, now in self._limits.items() if header[key] > now
        ]
        if found:
            raise self._file.refusal(f"was made for {' and '.join(found)}")


def _fingerprint(search: Search, task: Task, space: Space) -> Fingerprint:
    """That of a sweep from a few points of the box, with the search's own options."""
    region, args = search.region, wrap_args(task.args)
    shares = (GOLDEN * np.arange(1, PROBES * space.size + 1) % 1).reshape(PROBES, -1)
    points = (region.corner + region.width * shares).astype(space.dtype)
    points = np.clip(points, region.lower, region.upper)
    starts = jax.tree.map(lambda *rows: np.stack(rows), *map(space.unpack, points))
    shared = (None,) * len(jax.tree.leaves(args))
    try:
        now = capture(
            task.functions, task.options, starts, task.args, shared,
            always=True, optional=True, as_given=True,
        )  # fmt: skip
    except UntraceableError:
        now = None
    others = now.args if now else (), task.limits
    axes = (0,) * len(jax.tree.leaves(starts)) + (None,) * len(jax.tree.leaves(others))
    job = Job(None, (starts, *others), axes, PROBES)  # type: ignore[arg-type]
    fingerprint = Fingerprint(job, now, task, args)
    options = {
        "seed": str(int(search.key[0]) << 32 | int(search.key[1])),
        "walkers": search.size,
        "variables": space.size,
        "dtype": np.dtype(space.dtype).name,
        "x0": describe(search.x0),
        "ftarget": search.ftarget,
        "move": search.move,
    }
    moved = (
        {"move": search.move(np.zeros(2, np.uint32), np.int32(0), points)} if search.move else {}
    )
    fingerprint.add(options, moved)
    return fingerprint
