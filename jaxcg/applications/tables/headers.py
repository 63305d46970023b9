"""Headers that hold more than names: dates, as in a wide table, or a row of units below.

A wide table has a column for each date, and a row for each series.
"""

import itertools
import re

from jaxcg.applications.tables.cells import one_line
from jaxcg.applications.tables.dates import YEAR, is_date, month_number
from jaxcg.applications.tables.layout import Layout, Row, is_value
from jaxcg.applications.tables.numbers import NON_FINITE
from jaxcg.applications.tables.selection import MISSING

FEWEST_DATES = 3  # two may be the start and the end of something
LONGEST_UNIT = 30  # characters; more is a remark
BRACKETED = re.compile(r"\[([^][]*)\]|\(([^()]*)\)")
NO_UNIT = ("", "-", "\u2013", "\u2014", "1")
# One word in every column, such as "low", marks a failed measurement, unless it is one of these.
UNIT_WORDS = ("deg", "rad", "sec", "min", "mol", "ppm", "counts", "pixels")


def date_columns(row: Row) -> list[int]:
    """Return the indices of the cells that name dates, months or rising years, if they are many."""
    cells = [cell.strip() for cell in row.cells]
    dated = [i for i, cell in enumerate(cells) if is_date(cell) or month_number(cell)]
    years = [i for i, cell in enumerate(cells) if re.fullmatch(YEAR, cell)]
    # A row of measurements may hold numbers near 2000, but seldom only those, and in order.
    rising = all(cells[a] < cells[b] for a, b in itertools.pairwise(years))
    if not dated and rising and 0 not in years and len(years) == sum(map(is_value, cells)):
        dated = years
    return dated if len(dated) >= FEWEST_DATES else []


def with_dates_as_header(layout: Layout) -> Layout | None:
    """Return the layout under a header of dates, which would pass for values, if there is one."""
    rows = [*layout.above, *filter(None, [layout.header]), *layout.sample]
    for index, (row, below) in enumerate(itertools.pairwise(rows)):
        if date_columns(row):
            wide = Layout(layout.delimiter, rows[:index], row, rows[index + 1 :])
            return None if date_columns(below) else wide
        if sum(map(is_value, row.cells)) > 1 or sum(map(bool, row.cells)) > FEWEST_DATES:
            break  # this is data, or a header of its own
    return None


def with_units(layout: Layout) -> Layout:
    """Return the layout with its first row set apart, if that has words where values belong."""
    if layout.header is None or len(layout.sample) < 2:
        return layout
    row, *rest = layout.sample
    apart = layout._replace(units=row, sample=rest)
    texts = [row.cell(index) for index in range(len(layout.names))]
    above_values = [
        text
        for index, text in enumerate(texts)
        if text not in MISSING and any(map(is_value, apart.sample_column(index)))
    ]
    if not above_values or any(map(_is_datum, texts)) or max(map(len, above_values)) > LONGEST_UNIT:
        return layout
    word = texts[0].lower()
    failed = len(set(texts)) == 1 and word.isalpha() and len(word) > 2 and word not in UNIT_WORDS
    return layout if failed else apart


def unit_of(layout: Layout, index: int) -> str | None:
    """Return a column's unit, without any brackets around it."""
    text = one_line(layout.units.cell(index)).lstrip("# ") if layout.units else ""
    if match := BRACKETED.fullmatch(text):
        text = (match[1] or match[2] or "").strip()
    return None if text in NO_UNIT or text in MISSING else text


def _is_datum(text: str) -> bool:
    infinite = text not in MISSING and NON_FINITE.fullmatch(text)
    return bool(is_value(text) or month_number(text) or infinite)
