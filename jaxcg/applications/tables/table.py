"""Reading chosen columns of a table, with every row accounted for."""

import contextlib
import dataclasses
import itertools
import os
import re
from array import array
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxcg.applications.tables import decoding, headers, selection, workbook
from jaxcg.applications.tables.cells import Cells, TableError, quote, shell_word
from jaxcg.applications.tables.dates import (
    SERIAL_EPOCHS,
    date_text,
    is_date,
    month_number,
    read_dates,
    read_serials,
)
from jaxcg.applications.tables.layout import (
    DELIMITERS,
    Layout,
    Row,
    Widths,
    describe,
    find_column,
    find_layout,
    is_value,
    matches,
    split_rows,
)
from jaxcg.applications.tables.numbers import MARK_NAMES, is_number, proven_mark, read_numbers

ROWS_EXAMINED = 20_000  # to find the columns that tell series apart
# The name of a column that numbers the repetitions of a measurement.
REPLICATE = re.compile(r"(?<![a-z])(rep(l|s|eat|lica\w*|etition)?|trial|run|well)s?(?![a-z])", re.I)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Format:
    """What a file leaves open. Each field is the command-line option of the same name.

    Attributes:
        encoding: For a file without a byte-order mark, such as ``"cp1252"``.
        delimiter: One character, or ``"comma"``, ``"semicolon"``, ``"tab"``, ``"space"``.
        decimal: ``"point"`` or ``"comma"``.
        date_format: A ``strptime`` pattern such as ``"%d/%m/%Y"``; ``"excel"`` or
            ``"excel1904"`` for a spreadsheet's serial dates; or ``"none"`` for numbers.
        header_row: The row of the column names, from 1, or 0 if there is none.
        skip_rows: Rows to leave out, numbered as a text editor numbers lines.
        where: Use only the rows that have these values in these columns.
        sheet: In a workbook, the sheet's name or its number from 1; by default the first that fits.
    """

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    date_format: str | None = None
    header_row: int | None = None
    skip_rows: Collection[int] = ()
    where: Mapping[str, object] = dataclasses.field(default_factory=dict, hash=False)
    sheet: str | None = None


class Column(NamedTuple):
    """A column of finite numbers.

    Attributes:
        name: As the file spells it.
        values: One for each row.
        unit: From a row of units. For dates, ``"days"``, or ``"months"`` if they name no day.
        origin: For dates, the earliest, from which `values` count. Otherwise None.
        groups: For a column of text, each text once, as written. `values` are indices into these.
    """

    name: str
    values: np.ndarray
    unit: str | None = None
    origin: str | None = None
    groups: tuple[str, ...] = ()

    @property
    def label(self) -> str:
        """The name, with the unit if there is one."""
        since = f" since {self.origin}" if self.origin else ""
        return f"{self.name} ({self.unit}{since})" if self.unit else self.name

    def text(self, value: float) -> str:
        """A value as a reader would write it: in a column of dates, as a date."""
        if self.unit and self.origin:
            with contextlib.suppress(OverflowError, ValueError):  # beyond the calendar
                return date_text(value, self.unit, self.origin)
        return f"{value:.10g}"


class Table:
    """A table whose header has been found, and whose columns can be read.

    Args:
        file: A CSV file or the like, or an .xlsx workbook.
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
            names = [name for name in [*names, *self._format.where] if not name.isdecimal()]
            self._data = decoding.load(self._path)
            if self._data.startswith(workbook.SIGNATURE):
                self._data = workbook.as_text(self._data, self._format.sheet, names, self.notes)
                self._format = dataclasses.replace(
                    self._format, encoding="utf-8", delimiter=workbook.DELIMITER
                )
            elif self._format.sheet is not None:
                raise TableError("the file is text, and has no sheets. Leave out --sheet.")
            self._encoding, self._layout = self._locate(names)
            if self._format.header_row is None:
                self._layout = headers.with_dates_as_header(self._layout) or self._layout
            if not self.is_wide:
                self._layout = headers.with_units(self._layout)

    @property
    def is_wide(self) -> bool:
        """Whether there is a column for each date, so that a row is a series: see `read_across`."""
        return bool(self._layout.header and headers.date_columns(self._layout.header))

    def has(self, name: str) -> bool:
        """Say whether a column has this name, whatever its letter case, spaces and unit."""
        return bool(matches(self._layout, name))

    def other_columns(self, taken: Sequence[str]) -> list[str]:
        """Return the columns that hold values and are not `taken`, each as `read` takes it.

        Columns of dates come first.
        """
        layout = self._layout
        with self._naming_file():
            indices = [find_column(layout, column) for column in [*taken, *self._format.where]]
        free = {i: layout.sample_column(i) for i in range(len(layout.names)) if i not in indices}
        dated = [i for i in free if any(is_date(text) or month_number(text) for text in free[i])]
        numeric = [i for i, texts in free.items() if i not in dated and any(map(is_value, texts))]
        return [
            name if (name := layout.names[i]) and matches(layout, name) == [i] else str(i + 1)
            for i in dated + numeric
        ]

    def describe(self) -> str:
        """Return a sentence that lists the columns."""
        return describe(self._layout)

    def error(self, message: str) -> TableError:
        """Return an error that names the file."""
        return TableError(f"{self._path}: {message}")

    def read(
        self,
        columns: Sequence[str],
        *,
        dates: Collection[str] = (),
        positive: Collection[str] = (),
        by: str | None = None,
    ) -> list[Column]:
        """Read columns given by name or by number from 1. Those in `dates` may hold dates.

        A row with a missing value in any of them is left out, and counted in `notes`. In the
        columns `positive`, such as standard deviations, zero or less is an error. The column `by`
        is read as text, and comes last.
        """
        with self._naming_file():
            indices = [find_column(self._layout, column) for column in columns]
            self._note_skipped(indices)
            found, labels = [], [find_column(self._layout, by)] if by else []
            collected = self._collect(indices + labels)
            groups = selection.numbered(collected[-1]) if by else None
            collected = selection.drop_missing(
                collected[: len(indices)] + ([groups[0]] if groups else []), self.notes
            )
            for name, index, cells in zip(columns, indices, collected, strict=False):
                unit = headers.unit_of(self._layout, index)
                found.append(self._understand(cells, unit, may_be_dates=name in dates))
                if name in positive and (bad := found[-1].values <= 0).any():
                    raise cells.unreadable(int(bad.argmax()), "is not positive")
            return [*found, _grouping(collected[-1], groups[1])] if groups else found

    def read_across(self, by: str | None = None) -> list[Column]:
        """Read the dates of a wide table, and the values of the one row that ``where`` picks.

        With `by`, read every row in turn, and add that column as `read` does.
        """
        with self._naming_file():
            header = self._layout.header
            if header is None or not (indices := headers.date_columns(header)):
                raise TableError(f"there is no column for each date. {self.describe()}")
            self._note_skipped(indices)
            rows = [*self._rows(indices)] if by else [self._only_row(indices)]
            labels = [] if by else [text for text in map(rows[0].cell, range(indices[0])) if text]
            name = ", ".join(text for text in labels if not is_value(text)) or "value"
            period = "year" if header.cell(indices[0]).isdecimal() else "date"
            # All the dates are read first, since a gap might hide the one that settles the format.
            dates = Cells(period, [*map(header.cell, indices)], [header.number] * len(indices))
            x = self._understand(dates, may_be_dates=True)
            numbers = [row.number for row in rows for _ in indices]
            columns = [Cells(name, [row.cell(i) for row in rows for i in indices], numbers)]
            if by:
                index = find_column(self._layout, by)
                texts = [row.cell(index) for row in rows for _ in indices]
                codes, groups = selection.numbered(Cells(self._name(index), texts, numbers))
                columns.append(codes)
            present = selection.present(columns)
            values, *kept = selection.drop_missing(columns, self.notes, "date")
            return [
                x._replace(values=np.tile(x.values, len(rows))[present]),
                self._understand(values, may_be_dates=False),
                *(_grouping(cells, groups) for cells in kept),
            ]

    def note_repeats(self, x: str, y: str) -> None:
        """Note it if values of `x` repeat because another column parts the rows into series."""
        layout, used = self._layout, [find_column(self._layout, column) for column in (x, y)]
        others = [i for i, name in enumerate(layout.names) if not REPLICATE.search(name)]
        if not (others := [index for index in others if index not in used]):
            return
        values = selection.repeated(row.cell(used[0]) for row in self._rows(used))
        rows = (row for row in self._rows(used) if row.cell(used[0]) in values)
        sample = [*itertools.islice(rows, ROWS_EXAMINED)]
        if sample and (labels := selection.labels_of(sample, others, used[:1])):
            each = shell_word(layout.names[labels[0]] or str(labels[0] + 1))
            self.notes.append(
                f"Column {quote(self._name(used[0]))} repeats, once for each "
                f"{' and '.join(quote(self._name(i)) for i in labels)}; all were used. If those "
                f"are separate series, fit each with --by {each}, or one with "
                f"{selection.options_for(sample[0], layout, labels)}"
            )

    def _only_row(self, dated: list[int]) -> Row:
        rows = [*itertools.islice(self._rows(dated), ROWS_EXAMINED)]
        if len(rows) == 1:
            return rows[0]
        if not rows:
            raise TableError(f"there are no rows of data. {self.describe()}")
        others = [index for index in range(len(self._layout.names)) if index not in dated]
        labels = selection.labels_of(rows, others, []) or others[:1]
        remedy = selection.options_for(rows[0], self._layout, labels) or "--skip-rows"
        raise TableError(
            "this is a wide table, with a column for each date and a row for each series, and "
            f"there is more than one series. Pick one, as in {remedy}"
        )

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
        if self._layout.units:
            self.notes.append(f"Read row {self._layout.units.number} as the columns' units.")
        if self._skip:
            self.notes.append(f"Left out {_span(sorted(self._skip))}, as asked.")

    def _rows(self, indices: list[int]) -> Iterator[Row]:
        """The rows of data that `where` picks, checked as far as the columns `indices`."""
        return selection.pick(self._all_rows(indices), self._layout, self._format.where)

    def _all_rows(self, indices: list[int]) -> Iterator[Row]:
        layout = self._layout
        heading = layout.units or layout.header
        start = heading.number + 1 if heading else layout.sample[0].number
        lines = decoding.lines(self._data, self._encoding)
        widths = Widths(layout, indices)
        for row in split_rows(lines, layout.delimiter, self._skip):
            if row.number >= start:
                if len(row.cells) != widths.width:
                    widths.check(row)
                yield row

    def _collect(self, indices: list[int]) -> list[Cells]:
        numbers = array("l")
        columns = [Cells(self._name(index), [], numbers) for index in indices]
        appends = [(column.texts.append, i) for column, i in zip(columns, indices, strict=True)]
        for row in self._rows(indices):
            numbers.append(row.number)
            for append, index in appends:
                append(row.cells[index].strip())
        if not numbers:
            raise TableError(f"there are no rows of data. {self.describe()}")
        return columns

    def _name(self, index: int) -> str:
        return self._layout.names[index] or f"column {index + 1}"

    def _understand(self, cells: Cells, unit: str | None = None, *, may_be_dates: bool) -> Column:
        form = self._format.date_format
        if may_be_dates and (epoch := SERIAL_EPOCHS.get(str(form).lower())):
            return Column(cells.name, *read_serials(cells, self._numbers(cells), *epoch))
        if may_be_dates and (dates := read_dates(cells, form, self.notes)):
            return Column(cells.name, *dates)
        if may_be_dates and re.search(r"\bdat(e|um)\b", cells.name, re.IGNORECASE):
            self.notes.append(
                f"Column {quote(cells.name)} holds numbers, not dates; used as they are. "
                "For a spreadsheet's serial dates, give --date-format excel."
            )
        return Column(cells.name, self._numbers(cells), unit)

    def _numbers(self, cells: Cells) -> np.ndarray:
        marks = {name: mark for mark, name in MARK_NAMES.items()}
        declared = _option("decimal", self._format.decimal, marks)
        if declared not in (None, *MARK_NAMES):
            raise TableError(f"--decimal must be point or comma, not {declared!r}.")
        return read_numbers(cells, declared, self._hints(), self.notes)

    def _hints(self) -> set[str]:
        """The decimal marks that the delimiter and the columns of numbers point to."""
        hints = {"."} if self._layout.delimiter in ", " else set()
        for index in range(len(self._layout.names)):
            texts = [
                text for text in self._layout.sample_column(index) if text not in selection.MISSING
            ]
            if all(map(is_number, texts)) and (proof := proven_mark(texts)):
                hints.add(proof[0])
        return hints


def _grouping(codes: Cells, groups: tuple[str, ...]) -> Column:
    return Column(codes.name, np.array(codes.texts, int), groups=groups)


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
