"""A sheet of an .xlsx workbook as text, so that it is read as any other table is."""

import csv
import datetime
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Sequence
from typing import Any

from jaxcg.applications.tables import decoding
from jaxcg.applications.tables.cells import TableError, fold, quote
from jaxcg.applications.tables.layout import SAMPLE_ROWS, is_value
from jaxcg.applications.tables.numbers import TWO_WAY

SIGNATURE = b"PK\x03\x04"
DELIMITER = "\t"  # unlike a comma, it implies no decimal mark for numbers that are stored as text
# What openpyxl raises for an archive that is damaged, or holds something else.
DAMAGE = (zipfile.BadZipFile, KeyError, ValueError, TypeError, OSError, SyntaxError, EOFError)


def as_text(data: bytes, wanted: str | None, names: Sequence[str], notes: list[str]) -> bytes:
    """Return the sheet `wanted`, or the first with a table of these columns, row for line."""
    try:
        import openpyxl
    except ImportError:
        raise TableError(
            "reading a workbook needs openpyxl: run `pip install openpyxl`, which is the extra "
            "jaxcg[xlsx]. Or save the table as CSV."
        ) from None
    try:
        with warnings.catch_warnings(action="ignore"):  # of styles and extensions that it skips
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            sheet = _choose(book.worksheets, wanted, names)
            text = _write(sheet)
    except TableError:
        raise
    except DAMAGE:
        raise TableError(
            "the file is a zip archive, but no sound .xlsx workbook. Save the table as CSV."
        ) from None
    if wanted is None and len(book.worksheets) > 1:
        notes.append(f"Read the sheet {quote(sheet.title)} (see --sheet).")
    return text.encode()


def _choose(sheets: list[Any], wanted: str | None, names: Sequence[str]) -> Any:
    def merit(sheet: Any) -> tuple[int, bool, bool]:
        rows = [[*map(_text, cells)] for cells in itertools.islice(sheet.iter_rows(), SAMPLE_ROWS)]
        named = {*map(fold, names)} & {fold(text) for row in rows for text in row}
        tabular = sum(sum(map(bool, row)) > 1 and any(map(is_value, row)) for row in rows) > 1
        return len(named), tabular, sheet.sheet_state == "visible"

    for sheet in sheets:
        sheet.reset_dimensions()  # some programs state a wrong size, which would lose rows
    if wanted is None:
        return max(sheets, key=merit)
    found = [sheet for sheet in sheets if fold(sheet.title) == fold(wanted)]
    found = found or [sheet for number, sheet in enumerate(sheets, 1) if str(number) == wanted]
    if not found:
        titles = ", ".join(quote(sheet.title) for sheet in sheets)
        raise TableError(f"there is no sheet {quote(wanted)}. The workbook has {titles}.")
    return found[0]


def _write(sheet: Any) -> str:
    rows, size = [], 0
    for cells in sheet.iter_rows():
        rows.append([*map(_text, cells)])
        size += len(cells) + sum(map(len, rows[-1]))
        decoding.check_size(size, len(rows))
    width = max(map(len, rows), default=0)
    text = io.StringIO()
    writer = csv.writer(text, delimiter=DELIMITER, lineterminator="\n")
    writer.writerows(row + [""] * (width - len(row)) if any(row) else [] for row in rows)
    return text.getvalue()


def _text(cell: Any) -> str:
    value = cell.value
    if isinstance(value, datetime.datetime):
        shown = re.sub(r'\[.*?\]|".*?"', "", cell.number_format).lower()
        if value.day == 1 and value.time() == datetime.time() and not {"d", "h"} & set(shown):
            return f"{value:%Y-%m}"
        return value.isoformat(" ").removesuffix(" 00:00:00")
    if isinstance(value, float) and TWO_WAY.fullmatch(repr(value)):
        return f"{value!r}0"  # 1.2340 cannot be taken for 1,234
    return "" if value is None else " ".join(str(value).split())
