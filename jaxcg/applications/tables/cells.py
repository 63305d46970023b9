"""A column of text cells, and the messages that point at one of them."""

import re
import shlex
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

QUOTED_LENGTH = 40  # enough of a cell to find it again
# After a name: "t (s)", "t [s]", "t/s" or "t, s".
UNIT = re.compile(r"(?<=\S)\s*(\([^()]*\)|\[[^][]*\]|[/,]\s*\S+)$")


class TableError(ValueError):
    """A table cannot be read, or can be read in more than one way."""


class Cells(NamedTuple):
    """One column before it is understood."""

    name: str
    texts: list[str]
    rows: Sequence[int]

    def error(self, index: int, complaint: str) -> TableError:
        """Return an error that names a cell's row, column and text."""
        return TableError(
            f"row {self.rows[index]}, column {quote(self.name)}: "
            f"{quote(self.texts[index])} {complaint}"
        )

    def unreadable(self, index: int, complaint: str) -> TableError:
        """Return the error for a cell that has to be corrected or left out."""
        remedy = f"Correct it, or leave the row out with --skip-rows {self.rows[index]}."
        return self.error(index, f"{complaint}. {remedy}")


def one_line(text: str) -> str:
    """Return `text` on one line, without stray spaces or control characters."""
    words = " ".join(unicodedata.normalize("NFC", text).split())
    return "".join(letter for letter in words if letter.isprintable()).strip()


def fold(name: str) -> str:
    """Return `name` without what a reader would overlook: letter case, spaces and a leading #."""
    # Under an ASCII locale, the accents of a name typed at the command line arrive as surrogates.
    name = name.encode(errors="surrogateescape").decode(errors="replace")
    return one_line(unicodedata.normalize("NFKC", name)).lstrip("# ").casefold()


def as_symbol(name: str) -> str:
    """Return a column's name as a formula has it: with no unit, and with _ between its words."""
    return re.sub(r"[\s-]+", "_", UNIT.sub("", one_line(name).lstrip("# ")))


def shell_word(text: str) -> str:
    """Return `text` as it is typed at a shell."""
    return shlex.quote(one_line(text))


def quote(text: str) -> str:
    """Return the start of `text` in quotes, for a message."""
    return repr(text if len(text) <= QUOTED_LENGTH else text[:QUOTED_LENGTH] + "...")
