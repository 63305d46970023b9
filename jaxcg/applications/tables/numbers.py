"""Numbers as people write them: 1,234.5 and 1.234,5 and 1 234,5 and (12)."""

import re
from collections.abc import Iterable

import numpy as np

from jaxcg.applications.tables.cells import Cells, quote

MARK_NAMES = {".": "point", ",": "comma"}
TYPOGRAPHY = str.maketrans(
    "\u2212\u2013\uff0d\uff0b\uff0e\uff0c\u00a0\u202f\u2009\u2019", "---+.,   '", "\0\ufeff\u200b"
)
UNITS = "$€£¥₹% "
NON_FINITE = re.compile(r"[+-]?(nan|inf|infinity|∞)", re.IGNORECASE)
TWO_WAY = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")  # a decimal mark or a thousands separator


def _grammar(mark: str, separators: str) -> re.Pattern[str]:
    # Groups of two before the last are the Indian style, 12,34,567.
    grouped = rf"(?!0)\d{{1,3}}([{separators}])(?:(?:\d{{3}}\1)*|(?:\d\d\1)+)\d{{3}}"
    return re.compile(rf"[+-]?(?:(?:\d+|{grouped})(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?")


GRAMMARS = {".": _grammar(".", ", '"), ",": _grammar(",", ". '")}


def _tidy(text: str) -> str:
    """Remove what surrounds the digits, and move a minus sign to the front."""
    if text.isascii() and text[:1].isdigit() and text[-1].isdigit():
        return text
    text = text.translate(TYPOGRAPHY).strip(UNITS)
    if text.startswith("(") and text.endswith(")"):
        return "-" + text[1:-1].strip(UNITS)
    if text.startswith("-") or text.endswith("-"):
        return "-" + (text[1:] if text.startswith("-") else text[:-1]).strip(UNITS)
    return text


def _parse(text: str, mark: str) -> float | None:
    match = GRAMMARS[mark].fullmatch(text)
    if match is None:
        return None
    return float((text.replace(match[1], "") if match[1] else text).replace(mark, "."))


def is_number(text: str) -> bool:
    """Say whether `text` is a number under either decimal mark."""
    return any(grammar.fullmatch(_tidy(text)) for grammar in GRAMMARS.values())


def proven_mark(texts: Iterable[str]) -> tuple[str, int] | None:
    """Return the decimal mark and the index of the first cell that allows only one."""
    for index, text in enumerate(texts):
        if "." in text or "," in text or not text.isascii():
            marks = [mark for mark, grammar in GRAMMARS.items() if grammar.fullmatch(_tidy(text))]
            if len(marks) == 1:
                return marks[0], index
    return None


def read_numbers(
    cells: Cells, declared: str | None, hints: set[str], notes: list[str]
) -> np.ndarray:
    """Return a column's values.

    Args:
        cells: The column.
        declared: The decimal mark, if the user gave it.
        hints: The decimal marks that the rest of the file points to.
        notes: Receives what was assumed.
    """
    mark, reason = (
        (declared, f"--decimal is a {MARK_NAMES[declared]}")
        if declared
        else _choose_mark(cells, hints, notes)
    )
    values = _read_plain(cells.texts) if mark == "." else None
    if values is None:
        _check_units(cells, notes)
        values = np.array([_parse(_tidy(text), mark) for text in cells.texts], dtype=float)
    bad = np.flatnonzero(~np.isfinite(values))
    if bad.size:
        complaint = _complaint(_tidy(cells.texts[bad[0]]), mark, reason)
        if bad.size > 1:
            complaint += (
                f" (the first of {bad.size:,} such cells; row {cells.rows[int(bad[1])]} is next)"
            )
        raise cells.unreadable(int(bad[0]), complaint)
    return values


def _read_plain(texts: list[str]) -> np.ndarray | None:
    """The fast path, for a column that a program wrote."""
    if any("_" in text for text in texts):  # Python would read 2020_01 as 202001
        return None
    try:
        return np.fromiter(map(float, texts), float, len(texts))
    except ValueError:
        return None


def _choose_mark(cells: Cells, hints: set[str], notes: list[str]) -> tuple[str, str]:
    if proof := proven_mark(cells.texts):
        mark, index = proof
        example = quote(cells.texts[index])
        return mark, f"{example} in row {cells.rows[index]} implies a decimal {MARK_NAMES[mark]}"
    for index, text in enumerate(map(_tidy, cells.texts)):
        if TWO_WAY.fullmatch(text):
            if len(hints) != 1:
                raise cells.error(
                    index,
                    f"is ambiguous. Give --decimal point if it means {_parse(text, '.'):g}, "
                    f"or --decimal comma if it means {_parse(text, ','):g}.",
                )
            (mark,) = hints
            if mark == "," or "," in text:
                notes.append(
                    f"Column {quote(cells.name)}: {quote(text)} was read as "
                    f"{_parse(text, mark):g}, to match the rest of the file (see --decimal)."
                )
            return mark, ""
    return ".", ""


def _check_units(cells: Cells, notes: list[str]) -> None:
    """Refuse a column that mixes 12% with 0.12, or dollars with euros."""
    joined = "".join(cells.texts)
    units = [unit for unit in UNITS.strip() if unit in joined]
    if not units:
        return
    for index, text in enumerate(cells.texts):
        unit = next((unit for unit in units if unit in text), None)
        if unit != units[0] and (unit or "%" in units) and is_number(text):
            raise cells.unreadable(index, f"is not in {units[0]}, as other cells are")
    notes.append(f"Column {quote(cells.name)} was read without its {units[0]} sign.")


def _complaint(text: str, mark: str, reason: str) -> str:
    if NON_FINITE.fullmatch(text) or _parse(text, mark) is not None:
        return "is not a finite number"
    if is_number(text):
        return f"has the wrong decimal mark: {reason}"
    return "is not a number"
