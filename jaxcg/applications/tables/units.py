"""A row of units under the header."""

import re

from jaxcg.applications.tables.cells import plain
from jaxcg.applications.tables.dates import month_number
from jaxcg.applications.tables.layout import Layout, is_value
from jaxcg.applications.tables.numbers import NON_FINITE
from jaxcg.applications.tables.selection import MISSING

LONGEST = 30  # characters; more is a remark
BRACKETED = re.compile(r"\[([^][]*)\]|\(([^()]*)\)")
NO_UNIT = ("", "-", "\u2013", "\u2014", "1")
# One word in every column, such as "low", marks a failed measurement, unless it is one of these.
WORDS = ("deg", "rad", "sec", "min", "mol", "ppm", "counts", "pixels")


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
    if not above_values or any(map(_is_datum, texts)) or max(map(len, above_values)) > LONGEST:
        return layout
    word = texts[0].lower()
    failed = len(set(texts)) == 1 and word.isalpha() and len(word) > 2 and word not in WORDS
    return layout if failed else apart


def unit_of(layout: Layout, index: int) -> str | None:
    """Return a column's unit, without any brackets around it."""
    text = plain(layout.units.cell(index)).lstrip("# ") if layout.units else ""
    if match := BRACKETED.fullmatch(text):
        text = (match[1] or match[2] or "").strip()
    return None if text in NO_UNIT or text in MISSING else text


def _is_datum(text: str) -> bool:
    infinite = text not in MISSING and NON_FINITE.fullmatch(text)
    return bool(is_value(text) or month_number(text) or infinite)
