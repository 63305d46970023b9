"""The wide layout: a column for each date, and a row for each series."""

import itertools
import re

from jaxcg.applications.tables.dates import YEAR, is_date, month_number
from jaxcg.applications.tables.layout import Layout, Row, is_value

FEWEST_DATES = 3  # two may be the start and the end of something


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
