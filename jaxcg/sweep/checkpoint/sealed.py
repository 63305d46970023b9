"""A file that only grows, and that a kill leaves in its old state or its new one.

Bytes are appended first, and count only once the seal near the top of the file covers them. That is
a single write within one disk sector.
"""

import contextlib
import hashlib
import os
import re
import sys
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import BinaryIO

FORMAT_VERSION = 2
_SEAL = b"%020d %64s\n"  # how many bytes after it count, and their SHA-256
_BLOCK = 2**24  # bytes read at a time


class Sealed:
    """The file at `path`, locked against other writers from `open` or `write` until `close`.

    Args:
        kind: What it is the checkpoint of, whose `latest` format is written.

    Attributes:
        version: Its format, or None if there is no file yet.
    """

    def __init__(self, path: Path, kind: str = "sweep", latest: int = FORMAT_VERSION) -> None:
        self.path, self._kind, self._latest = path, kind, latest
        self._title = f"jaxcg-{kind} {latest}\n".encode()
        self._body = len(self._title) + len(_SEAL % (0, b""))
        self.version: int | None = None
        self._file: BinaryIO | None = None
        self._hash, self._length = hashlib.sha256(), 0

    def open(self) -> BinaryIO | None:
        """The checked file at the start of its body, or None if it has yet to be written."""
        if self.path.is_dir():
            raise IsADirectoryError(f"The checkpoint {self.path} is a folder. Name a file in it.")
        if not self.path.exists():
            self.path.parent.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=self.path.parent).close()  # fail before any work is done
            return None
        file = self._acquire()
        self._verify(file)
        file.seek(self._body)
        return file

    @property
    def end(self) -> int:
        """Where the sealed part ends. What follows was cut off by a kill, and is written over."""
        return self._body + self._length

    def write(self, parts: Iterable[bytes]) -> None:
        """Make the file, or replace the one that is open, all at once and in the present format."""
        target = self.path.resolve()
        draft = target.with_name(f".{target.name}.{os.urandom(4).hex()}")
        self._hash, self._length = hashlib.sha256(), 0
        try:
            with open(draft, "xb") as file:
                file.write(self._title + self._seal())
                for part in parts:
                    file.write(part)
                    self._cover(part)
                _write(file, len(self._title), self._seal())
            self._publish(draft, target)
        finally:
            draft.unlink(missing_ok=True)
        _sync_folder(target.parent)
        self.close()
        self.version = self._latest
        if self._acquire().read(self._body)[len(self._title) :] != self._seal():
            raise self.refusal(f"is in use by another {self._kind}")

    def append(self, data: bytes) -> None:
        """Add to the file that is open."""
        assert self._file is not None
        _write(self._file, self.end, data)
        self._cover(data)
        _write(self._file, len(self._title), self._seal())

    def close(self) -> None:
        """Let others use the file."""
        if self._file is not None:
            self._file.close()

    def refusal(self, fault: str) -> ValueError:
        """The error for a file that cannot be used."""
        return ValueError(
            f"The checkpoint {self.path} {fault}. It is left as it is. To start afresh, give "
            "another path or move the file away."
        )

    def _publish(self, draft: Path, target: Path) -> None:
        if self._file is None:
            try:
                _claim(draft, target)
            except FileExistsError:
                raise self.refusal("was made by something else while this call began") from None
            return
        if sys.platform == "win32":  # it cannot replace a file that is open
            self.close()
        draft.replace(target)

    def _acquire(self) -> BinaryIO:
        self._file = file = open(self.path, "r+b")  # noqa: SIM115
        if not (_lock(file) and os.path.samestat(os.fstat(file.fileno()), self.path.stat())):
            raise self.refusal(f"is in use by another {self._kind}")
        return file

    def _cover(self, data: bytes) -> None:
        self._hash.update(data)
        self._length += len(data)

    def _seal(self) -> bytes:
        return _SEAL % (self._length, self._hash.hexdigest().encode())

    def _verify(self, file: BinaryIO) -> None:
        title = re.fullmatch(
            rb"jaxcg-%s ([1-9]\d*)\n" % self._kind.encode(), file.readline(self._body)
        )
        if title is None:
            raise self.refusal(f"is not a checkpoint of a {self._kind}, or is a damaged one")
        self.version = int(title[1])
        if self.version > self._latest:
            raise ValueError(
                f"The checkpoint {self.path} has the newer format {self.version}, and this jaxcg "
                f"reads up to {self._latest}. It is left as it is. Upgrade jaxcg to resume it."
            )
        seal = file.readline(self._body)
        claimed = int(digits[0]) if (digits := re.match(rb"\d+", seal)) else 0
        while block := file.read(min(claimed - self._length, _BLOCK)):
            self._cover(block)
        if seal != self._seal():
            raise self.refusal("is damaged: it is cut short, or does not match its checksum")


def _claim(draft: Path, target: Path) -> None:
    """Give the draft its name, unless another writer has taken that."""
    try:
        os.link(draft, target)
    except FileExistsError:
        raise
    except OSError:  # some network and cloud drives have no links
        target.touch(exist_ok=False)
        draft.replace(target)


def _lock(file: BinaryIO) -> bool:
    """False if another writer has the file."""
    if sys.platform != "win32":
        import fcntl

        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return False
        except OSError:
            pass  # some network and cloud drives have no locks
    return True


def _sync_folder(folder: Path) -> None:
    """Make a new name outlast a power cut, where the system can."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _write(file: BinaryIO, offset: int, data: bytes) -> None:
    file.seek(offset)
    file.write(data)
    file.flush()
    os.fsync(file.fileno())
