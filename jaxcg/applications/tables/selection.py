"""Which rows are used: those that ``--where`` picks, less those with a missing value."""

import collections
import difflib
import functools
import itertools
from array import array
from collections.abc import Iterable, Iterator, Mapping, Sequence

from jaxcg.applications.tables.cells import Cells, TableError, fold, quote, shell_word
from jaxcg.applications.tables.layout import Layout, Row, find_column, is_value

# How R, pandas, databases, spreadsheets and statistical offices write a missing value. A dash is
# not among them, since in accounts it means zero.
MISSING = frozenset(
    spelling
    for word in ("", "NA", "N/A", "#N/A", "<NA>", "n.a.", "NaN", "NaT", "null", "None", ".", "..")
    for spelling in (word, word.lower(), word.upper(), word.title())
)
LISTED = 5  # rows or values, in a message
REPEATS_EXAMINED = 100  # values of x; enough to tell a label from a measurement


def pick(rows: Iterable[Row], layout: Layout, where: Mapping[str, object]) -> Iterator[Row]:
    """Yield the rows that have these values in these columns."""
    for column, value in where.items():
        rows = _having(rows, column, find_column(layout, column), str(value))
    return iter(rows)


def _having(rows: Iterable[Row], column: str, index: int, value: str) -> Iterator[Row]:
    seen: dict[str, bool] = {}
    for row in rows:
        text = row.cell(index)
        if text not in seen:
            seen[text] = _same(text, value)
        if seen[text]:
            yield row
    if seen and not any(seen.values()):
        nearest = difflib.get_close_matches(value, seen, LISTED) or [*seen][:LISTED]
        raise TableError(
            f"no row that is left has {quote(value)} in column {quote(column)}. Among its "
            f"{len(seen):,} values are {', '.join(map(quote, nearest))}. Correct --where."
        )


def _same(text: str, value: str) -> bool:
    try:
        return fold(text) == fold(value) or float(text) == float(value)
    except ValueError:
        return False


def numbered(cells: Cells) -> tuple[Cells, tuple[str, ...]]:
    """Return a column of names with a number for each, and the names. Only a blank is missing."""
    names = tuple(dict.fromkeys(filter(None, cells.texts)))
    numbers = {name: str(number) for number, name in enumerate(names)} | {"": ""}
    return cells._replace(texts=[numbers[text] for text in cells.texts]), names


def present(columns: list[Cells]) -> list[bool]:
    """Return for each row whether it has a value in all these columns."""
    return [MISSING.isdisjoint(texts) for texts in zip(*(c.texts for c in columns), strict=True)]


def drop_missing(columns: list[Cells], notes: list[str], unit: str = "row") -> list[Cells]:
    """Return the columns without the rows in which any lacks a value, and count those in a note."""
    lacking = [cells for cells in columns if not MISSING.isdisjoint(cells.texts)]
    if not lacking:
        return columns
    keep = present(lacking)
    names = " or ".join(quote(cells.name) for cells in lacking)
    if not any(keep):
        raise TableError(f"no {unit} has a value in {names}. Choose other columns or rows.")
    dropped = [row for row, kept in zip(columns[0].rows, keep, strict=True) if not kept]
    listed = ", ".join(map(str, dropped[:LISTED])) + ", ..." * (len(dropped) > LISTED)
    units = unit + "s" * (len(dropped) > 1)
    places = f" ({units} {listed})" if unit == "row" else ""
    notes.append(f"Left out {len(dropped):,} {units} with a missing value in {names}{places}.")
    rows = array("l", itertools.compress(columns[0].rows, keep))
    return [Cells(c.name, [*itertools.compress(c.texts, keep)], rows) for c in columns]


def repeated(texts: Iterable[str]) -> set[str]:
    """Return some of the values that occur more than once."""
    counts = collections.Counter(texts)
    several = (text for text, count in counts.items() if count > 1 and text not in MISSING)
    return set(itertools.islice(several, REPEATS_EXAMINED))


def labels_of(rows: Sequence[Row], candidates: Iterable[int], given: Sequence[int]) -> list[int]:
    """Return the few columns that best tell apart those rows which agree in the columns `given`."""

    def distinct(*indices: int) -> int:
        return len({tuple(map(row.cell, indices)) for row in rows})

    def worded(index: int) -> bool:
        return not any(is_value(row.cell(index)) for row in rows[:REPEATS_EXAMINED])

    def merit(chosen: list[int], index: int) -> tuple[int, bool, int]:
        return distinct(*given, *chosen, index), worded(index), -distinct(index)

    # A measurement also tells rows apart, but its values do not recur as a label's do.
    labels = [i for i in candidates if distinct(i) <= len(rows) / 2 or (worded(i) and not given)]
    chosen: list[int] = []
    while labels:
        best = max(labels, key=functools.partial(merit, chosen))
        if distinct(*given, *chosen, best) == distinct(*given, *chosen):
            break
        chosen.append(best)
    return chosen


def options_for(row: Row, layout: Layout, indices: Iterable[int]) -> str:
    """Return the ``--where`` options that pick rows like this one."""
    pairs = (f"{layout.names[i] or i + 1}={row.cell(i)}" for i in indices)
    return " ".join(f"--where {shell_word(pair)}" for pair in pairs)
