"""Rows that are longer or shorter than the header."""

from jaxcg.applications.tables.cells import TableError, quote
from jaxcg.applications.tables.layout import Layout, Row, is_value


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
