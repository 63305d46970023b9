"""Reading chosen columns of a table, with every row accounted for."""

import contextlib
import dataclasses
import os
import re
from array import array
from collections.abc import Collection, Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxcg.applications.tables import decoding
from jaxcg.applications.tables.cells import Cells, TableError, quote
from jaxcg.applications.tables.dates import read_dates
from jaxcg.applications.tables.layout import (
    DELIMITERS,
    Layout,
    Row,
    describe,
    find_column,
    find_layout,
    is_value,
    matches,
    split_rows,
)
from jaxcg.applications.tables.numbers import MARK_NAMES, is_number, proven_mark, read_numbers


@dataclasses.dataclass(frozen=True, kw_only=True)
class Format:
    """What a file leaves open. Each field is the command-line option of the same name.

    Attributes:
        encoding: For a file without a byte-order mark, such as ``"cp1252"``.
        delimiter: One character, or ``"comma"``, ``"semicolon"``, ``"tab"``, ``"space"``.
        decimal: ``"point"`` or ``"comma"``.
        date_format: A ``strptime`` pattern such as ``"%d/%m/%Y"``, or ``"none"`` for numbers.
        header_row: The row of the column names, from 1, or 0 if there is none.
        skip_rows: Rows to leave out, numbered as a text editor numbers lines.
    """

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    date_format: str | None = None
    header_row: int | None = None
    skip_rows: Collection[int] = ()


class Column(NamedTuple):
    """A column of finite numbers.

    Attributes:
        name: As the file spells it.
        values: One for each row.
        unit: For dates, ``"days"``, or ``"months"`` if they name no day.
        origin: For dates, the earliest, from which `values` count.
    """

    name: str
    values: np.ndarray
    unit: str | None = None
    origin: str | None = None

    @property
    def label(self) -> str:
        """The name, with the unit of a column of dates."""
        return f"{self.name} ({self.unit} since {self.origin})" if self.unit else self.name


class Table:
    """A text table whose header has been found, and whose columns can be read.

    Args:
        file: A CSV file or the like.
        names: Columns that it is expected to have. They help to find the header and the encoding.
        format: What the file leaves open.

    Attributes:
        notes: What was passed over or assumed, in sentences for the user.

    Raises:
        TableError: Here or from `read`, with the row, the column and the option that settles it.
    """

    def __init__(
        self, file: str | os.PathLike[str], names: Sequence[str] = (), format: Format | None = None
    ) -> None:
        self.notes: list[str] = []
        self._path = Path(file)
        self._format = format or Format()
        self._skip = frozenset(self._format.skip_rows)
        with self._naming_file():
            self._data = decoding.load(self._path)
            self._encoding, self._layout = self._locate([n for n in names if not n.isdecimal()])

    def has(self, name: str) -> bool:
        """Say whether a column has this name, whatever its letter case and spaces."""
        return bool(matches(self._layout, name))

    def other_columns(self, taken: Sequence[str]) -> list[str]:
        """Return the columns that hold values and are not `taken`, each as `read` takes it."""
        layout = self._layout
        with self._naming_file():
            indices = [find_column(layout, column) for column in taken]
        return [
            name if name and matches(layout, name) == [index] else str(index + 1)
            for index, name in enumerate(layout.names)
            if index not in indices and any(map(is_value, _sample_column(layout, index)))
        ]

    def describe(self) -> str:
        """Return a sentence that lists the columns."""
        return describe(self._layout)

    def error(self, message: str) -> TableError:
        """Return an error that names the file."""
        return TableError(f"{self._path}: {message}")

    def read(self, columns: Sequence[str], *, dates: Collection[str] = ()) -> list[Column]:
        """Read columns given by name or by number from 1. Those in `dates` may hold dates."""
        with self._naming_file():
            indices = [find_column(self._layout, column) for column in columns]
            self._note_skipped(indices)
            return [
                self._understand(cells, may_be_dates=column in dates)
                for column, cells in zip(columns, self._collect(indices), strict=True)
            ]

    @contextlib.contextmanager
    def _naming_file(self) -> Iterator[None]:
        try:
            yield
        except TableError as error:
            raise self.error(str(error)) from None

    def _locate(self, names: Sequence[str]) -> tuple[str, Layout]:
        """Take the first encoding in which the columns have the expected names."""
        delimiter = _option("delimiter", self._format.delimiter, DELIMITERS | {"\\t": "\t"})
        encodings = decoding.encodings(self._data, self._format.encoding)
        tried = []
        for encoding in encodings:
            lines = decoding.lines(self._data, encoding)
            layout = find_layout(lines, names, delimiter, self._format.header_row, self._skip)
            tried.append((encoding, layout))
            if all(name.isascii() or matches(layout, name) for name in names):
                break
        else:
            encoding, layout = tried[0]
        if len(encodings) > 1:
            self.notes.append(f"The file is not plain UTF-8; read as {encoding} (see --encoding).")
        return encoding, layout

    def _note_skipped(self, indices: list[int]) -> None:
        above = self._layout.above
        for row in above if self._format.header_row is None else ():
            if len(row.cells) > max(indices) and all(is_value(row.cells[i]) for i in indices):
                raise TableError(
                    f"row {row.number} holds values but stands above the header. Move it, or "
                    f"leave it out with --skip-rows {row.number}."
                )
        if above:
            self.notes.append(
                f"Passed over {_span([row.number for row in above])} above the table."
            )
        if self._layout.header is None:
            self.notes.append("The table has no header; its first row was read as data.")
        if self._skip:
            self.notes.append(f"Left out {_span(sorted(self._skip))}, as asked.")

    def _collect(self, indices: list[int]) -> list[Cells]:
        layout = self._layout
        start = layout.header.number + 1 if layout.header else layout.sample[0].number
        lines: Iterable[str] = decoding.lines(self._data, self._encoding)
        width = len(layout.names)
        numbers = array("l")
        columns = [Cells(layout.names[i] or f"column {i + 1}", [], numbers) for i in indices]
        appends = [(column.texts.append, i) for column, i in zip(columns, indices, strict=True)]
        widths = _Widths(layout, indices)
        for row in split_rows(lines, layout.delimiter, self._skip):
            if row.number >= start:
                if len(row.cells) != width:
                    widths.check(row)
                numbers.append(row.number)
                for append, index in appends:
                    append(row.cells[index].strip())
        if not numbers:
            raise TableError(f"there are no rows of data. {describe(layout)}")
        return columns

    def _understand(self, cells: Cells, *, may_be_dates: bool) -> Column:
        if may_be_dates and (dates := read_dates(cells, self._format.date_format)):
            return Column(cells.name, *dates)
        marks = {name: mark for mark, name in MARK_NAMES.items()}
        declared = _option("decimal", self._format.decimal, marks)
        if declared not in (None, *MARK_NAMES):
            raise TableError(f"--decimal must be point or comma, not {declared!r}.")
        values = read_numbers(cells, declared, self._hints(), self.notes)
        if may_be_dates and re.search(r"\bdat(e|um)\b", cells.name, re.IGNORECASE):
            self.notes.append(
                f"Column {quote(cells.name)} holds numbers, not dates; used as they are."
            )
        return Column(cells.name, values)

    def _hints(self) -> set[str]:
        """The decimal marks that the delimiter and the columns of numbers point to."""
        hints = {"."} if self._layout.delimiter in ", " else set()
        for index in range(len(self._layout.names)):
            texts = [text for text in _sample_column(self._layout, index) if text]
            if all(map(is_number, texts)) and (proof := proven_mark(texts)):
                hints.add(proof[0])
        return hints


class _Widths:
    """Judges rows with more or fewer cells than the header, whose values may have shifted."""

    def __init__(self, layout: Layout, indices: list[int]) -> None:
        self.layout = layout
        self.width = len(layout.names)
        numeric = [i for i in range(self.width) if any(map(is_value, _sample_column(layout, i)))]
        self.least = max(indices + numeric) + 1  # only remarks may be left off the end
        # An unquoted 1,234 pushes an empty last cell past the end. So an empty extra cell is
        # harmless only if that cannot be its cause, or if every row has one.
        harmless = layout.delimiter != "," or all(_sample_column(layout, self.width - 1))
        self.padded = None if harmless else min(len(row.cells) for row in layout.sample)

    def check(self, row: Row) -> None:
        size = len(row.cells)
        if self.least <= size < self.width:
            return
        extra = "".join(row.cells[self.width :]).strip()
        if size > self.width and not extra and self.padded in (None, size):
            return
        if size < self.width:
            name = self.layout.names[size]
            cause = f"It ends before column {quote(name) if name else size + 1}. Complete it"
        elif self.layout.delimiter == ",":
            cause = 'Put quotes around a cell that holds a comma, as in "1,234"'
        else:
            cause = "Correct it"
        raise TableError(
            f"row {row.number}, {quote(self.layout.delimiter.join(row.cells))}, has {size} "
            f"cell(s) where the table has {self.width}. {cause}, leave the row out with "
            f"--skip-rows {row.number}, or give the right --delimiter."
        )


def _sample_column(layout: Layout, index: int) -> list[str]:
    return [row.cells[index].strip() for row in layout.sample if index < len(row.cells)]


def _option(option: str, value: str | None, names: dict[str, str]) -> str | None:
    """Turn an option that is a character, or a name for one, into the character."""
    if value is None:
        return None
    character = names.get(value.lower(), value)
    if len(character) != 1 or character in '"\r\n':
        raise TableError(f"--{option} must be one of {', '.join(names)}, not {value!r}.")
    return character


def _span(rows: list[int]) -> str:
    if len(rows) == 1:
        return f"row {rows[0]}"
    return f"{len(rows)} rows from {rows[0]} to {rows[-1]}"
