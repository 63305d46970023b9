"""Where the table is in a file: its delimiter, its header and its columns."""

import csv
import itertools
from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from typing import NamedTuple

from jaxcg.applications.tables.cells import TableError, as_symbol, fold, one_line, quote
from jaxcg.applications.tables.dates import is_date
from jaxcg.applications.tables.numbers import is_number

# A tie goes to the earlier one: commas and spaces also occur inside numbers.
DELIMITERS = {"tab": "\t", "semicolon": ";", "comma": ",", "pipe": "|", "space": " "}
SAMPLE_ROWS = 200  # the header is looked for among this many rows
LISTED_COLUMNS = 20  # of a wide table, in a message


class Row(NamedTuple):
    """A row that is not empty, numbered as a text editor numbers its first line."""

    number: int
    cells: list[str]

    def cell(self, index: int) -> str:
        """The text in a column; empty if the row ends before it."""
        return self.cells[index].strip() if index < len(self.cells) else ""


class Layout(NamedTuple):
    """A table's delimiter, its header and units if it has them, and the rows on either side."""

    delimiter: str
    above: list[Row]
    header: Row | None
    sample: list[Row]
    units: Row | None = None

    @property
    def names(self) -> list[str]:
        """The columns' names; empty where there is none."""
        if self.header is None:
            return [""] * len(self.sample[0].cells)
        return [one_line(cell) for cell in self.header.cells]

    def sample_column(self, index: int) -> list[str]:
        """The first cells of a column."""
        return [row.cell(index) for row in self.sample if index < len(row.cells)]


def split_rows(lines: Iterable[str], delimiter: str, skip: Container[int]) -> Iterator[Row]:
    """Yield the rows that hold anything."""
    if skip:
        lines = ("" if number in skip else line for number, line in enumerate(lines, 1))
    if delimiter == " ":
        lines = (line.strip().removeprefix("#").lstrip() + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    number = 1
    try:
        for cells in reader:
            if "".join(cells).strip(" \t\u00a0\0\x1a"):  # \x1a ends some DOS files
                if reader.line_num > number:
                    _check_quotes(Row(number, cells), delimiter)
                yield Row(number, cells)
            number = reader.line_num + 1
    except csv.Error:
        raise _open_quote(number) from None


def _check_quotes(row: Row, delimiter: str) -> None:
    """A cell may hold a line break, but a stray quote must not swallow the rows after it."""
    for cell in row.cells:
        if len(lines := cell.splitlines()) > 1:
            pieces = [piece.strip() for line in lines for piece in line.split(delimiter)]
            if cell.count(delimiter) >= max(1, len(row.cells) - 1) and any(map(is_value, pieces)):
                raise _open_quote(row.number)


def _open_quote(number: int) -> TableError:
    return TableError(
        f"row {number}: a quote opens here and takes in the rows below. "
        f"Close it, or leave the row out with --skip-rows {number}."
    )


def is_value(text: str) -> bool:
    """Say whether a cell holds a number or a date."""
    return is_number(text.strip()) or is_date(text.strip())


def _count_values(row: Row) -> int:
    return sum(map(is_value, row.cells))


def _count_filled(row: Row) -> int:
    return sum(bool(cell.strip()) for cell in row.cells)


def _has_names(row: Row, names: Sequence[str]) -> bool:
    return bool(names) and set(map(fold, names)) <= set(map(fold, row.cells))


def find_layout(
    lines: Iterable[str],
    names: Sequence[str],
    delimiter: str | None,
    header_row: int | None,
    skip: Container[int],
) -> Layout:
    """Choose the delimiter that shows the columns `names`, or else the most values."""
    head = list(itertools.islice(lines, (header_row or 0) + 5 * SAMPLE_ROWS))
    samples, errors = {}, []
    for candidate in [delimiter] if delimiter else DELIMITERS.values():
        rows = samples[candidate] = list[Row]()
        try:
            rows.extend(
                itertools.islice(split_rows(head, candidate, skip), (header_row or 0) + SAMPLE_ROWS)
            )
        except TableError as error:  # raised again when the rows are read, if it is this delimiter
            errors.append(error)

    def merit(candidate: str) -> tuple[bool, bool, int, bool]:
        rows = samples[candidate]
        named = len(names) > 1 and any(_has_names(row, names) for row in rows)
        full = sum(_count_values(row) > 1 for row in rows)
        most = full > len(rows) / 2 and candidate != " "  # spaces split any text: a last resort
        return named, most, 0 if most else full, bool(rows) and len(rows[-1].cells) > 1

    delimiter = max(samples, key=merit)
    rows = samples[delimiter]
    if not rows:
        raise errors[0] if errors else TableError("the file is empty. Export the table again.")
    if header_row is None:
        start, headed = _find_header(rows, names)
    else:
        start, headed = sum(row.number < header_row for row in rows), header_row > 0
        if headed and (start == len(rows) or rows[start].number != header_row):
            raise TableError(f"row {header_row} is empty. Give --header-row the row of the names.")
    return Layout(delimiter, rows[:start], rows[start] if headed else None, rows[start + headed :])


def _find_header(rows: list[Row], names: Sequence[str]) -> tuple[int, bool]:
    """Return the index of the table's first row, and whether it is a header."""
    for index, row in enumerate(rows):
        if _has_names(row, names) and _count_filled(row) > 1:
            return index, True
    body = next((i for i, row in enumerate(rows) if _count_values(row) > 1), len(rows))
    worded = [i for i in range(body) if _count_filled(rows[i]) > 1 and not _count_values(rows[i])]
    if not worded:
        return next((i for i, row in enumerate(rows) if _count_values(row)), 0), False
    # Of several full rows of words take the first, so that the others are reported, not dropped.
    index = worded[-1]
    while (
        index - 1 in worded
        and rows[index - 1].number == rows[index].number - 1
        and _count_filled(rows[index - 1]) >= _count_filled(rows[index])
    ):
        index -= 1
    return index, True


def matches(layout: Layout, name: str) -> list[int]:
    """Return the indices of the columns called `name`."""
    return called(layout.names, name)


def called(names: Sequence[str], wanted: str) -> list[int]:
    """Return the indices of the best matches: as written, else in any case, else less a unit."""
    tests: list[Callable[[str], bool]] = [
        lambda name: name == wanted,
        lambda name: fold(name) == fold(wanted),
        lambda name: as_symbol(name) == wanted,
        lambda name: fold(as_symbol(name)) == fold(wanted).replace(" ", "_"),
    ]
    found = ([index for index, name in enumerate(names) if test(name)] for test in tests)
    return next(filter(None, found), [])


def find_column(layout: Layout, wanted: str) -> int:
    """Return the index of a column given by its name, or by its number from 1."""
    found = matches(layout, wanted)
    if len(found) > 1:
        raise TableError(
            f"columns {found[0] + 1} and {found[1] + 1} are both called {quote(wanted)}. "
            "Give the column's number in place of its name."
        )
    if found:
        return found[0]
    if wanted.isdecimal() and 1 <= int(wanted) <= len(layout.names):
        return int(wanted) - 1
    raise TableError(
        f"there is no column {quote(wanted)}. {describe(layout)} Give a name or a number; "
        "if the file was misread, give --header-row, --delimiter or --encoding."
    )


def describe(layout: Layout) -> str:
    """Return a sentence that lists the columns."""
    if layout.header is None:
        return f"No header was found, and the first row has {len(layout.names)} cell(s)."
    listed = ", ".join(map(quote, layout.names[:LISTED_COLUMNS]))
    more = " and more" if len(layout.names) > LISTED_COLUMNS else ""
    return f"The header, in row {layout.header.number}, has {listed}{more}."


class Widths:
    """Judges rows with more or fewer cells than the header, whose values may have shifted."""

    def __init__(self, layout: Layout, indices: list[int]) -> None:
        self.layout = layout
        self.width = len(layout.names)
        numeric = [i for i in range(self.width) if any(map(is_value, layout.sample_column(i)))]
        self.least = max(indices + numeric) + 1  # only remarks may be left off the end
        # An unquoted 1,234 pushes an empty last cell past the end. So an empty extra cell is
        # harmless only if that cannot be its cause, or if every row has one.
        harmless = layout.delimiter != "," or all(layout.sample_column(self.width - 1))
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
