"""Tables as plain text, Markdown or LaTeX, in which every cell stays plain text."""

import re
from collections.abc import Sequence

from tabulate import tabulate

LATEX_ESCAPES = {
    **{mark: "\\" + mark for mark in "&%$#_{}"},
    **{mark: "{" + mark + "}" for mark in "[]*"},  # after a row's end these would be its options
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "|": r"\textbar{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
}

# Each style's name in tabulate.
STYLES = {"text": "simple", "markdown": "pipe", "latex": "latex_raw"}


def escape(text: str, style: str) -> str:
    """``text`` on one line, with nothing left that ``style`` would read as markup."""
    text = "".join(mark if mark.isprintable() else ascii(mark)[1:-1] for mark in text)
    if style == "markdown":
        return re.sub(r"([\\`*_{}\[\]<>|$&~])", r"\\\1", text)
    if style == "latex":
        return "".join(LATEX_ESCAPES.get(mark, mark) for mark in text)
    return text


def render(
    headers: Sequence[str],
    rows: Sequence[Sequence[object]],
    style: str,
    notes: Sequence[str] = (),
) -> str:
    """A table whose first column is set to the left and the rest to the right, then its notes."""
    if style not in STYLES:
        raise ValueError(f"Unknown table style {style!r}. Choose one of: {', '.join(STYLES)}.")
    head, *body = ([escape(str(cell), style) for cell in row] for row in [headers, *rows])
    alignment = ["left"] + ["right"] * (len(head) - 1)
    table = tabulate(body, head, STYLES[style], disable_numparse=True, colalign=alignment)
    return "\n".join([table, "", *(escape(note, style) for note in notes)]).rstrip()


def ranges(rows: Sequence[int]) -> str:
    """Rising row numbers in short, as ``--rows`` takes them.

    >>> ranges([1, 2, 3, 7, 9, 10])
    '1-3,7,9-10'
    """
    present = set(rows)
    firsts = [row for row in rows if row - 1 not in present]
    lasts = [row for row in rows if row + 1 not in present]
    return ",".join(f"{a}-{b}" if a < b else f"{a}" for a, b in zip(firsts, lasts, strict=False))
