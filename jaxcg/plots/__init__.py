"""Figures, and the style that they share.

They are built with matplotlib's ``Figure`` API, so no window opens and no global state changes.
This module loads matplotlib only to draw, since the command line checks file names with it.
"""

from __future__ import annotations

import io
import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.legend import Legend

__all__ = ["save"]

FORMATS = (".png", ".svg", ".pdf")
DOTS_PER_INCH = 130  # sharp on a laptop screen, and a PNG stays near 100 kB
MAX_POINTS = 5000  # of data; more would only overlap, and would swell an SVG
CURVE_POINTS = 400

# Okabe and Ito's colours, which colour-blind readers can tell apart. The three cycles have
# lengths with no common factor, so no two of the first 280 lines look alike.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#000000", "#CC79A7", "#E69F00", "#56B4E9")
DASHES = ("-", "--", "-.", ":", (0, (6, 1.5, 1, 1.5, 1, 1.5)))
MARKERS = ("o", "s", "^", "D", "v", "P", "X", "*")


def new_figure(
    rows: int = 1, columns: int = 1, *, size: tuple[float, float] | None = None, **options: Any
) -> tuple[Figure, Any]:
    """A figure and its axes, as ``Figure.subplots`` returns them. ``size`` is in inches."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=size or (4.6 * columns, 3.6 * rows), layout="constrained")
    axes = figure.subplots(rows, columns, **options)
    for panel in figure.axes:
        panel.grid(color="0.9", linewidth=0.6)
        panel.set_axisbelow(True)
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def line_style(index: int) -> dict[str, Any]:
    """Keywords for ``plot`` that set line ``index`` apart from the others, in greyscale too."""
    return {
        "color": COLOURS[index % len(COLOURS)],
        "linestyle": DASHES[index % len(DASHES)],
        "marker": MARKERS[index % len(MARKERS)],
        "markersize": 5,
        "linewidth": 1.5,
    }


def verbatim(text: object) -> str:
    """Text for a title or label that is drawn as it is, and never read as mathematics."""
    return str(text).replace("$", r"\$")


def legend(
    owner: Figure | Axes, handles: Sequence[Artist], labels: Sequence[str], **options: Any
) -> Legend:
    """A legend on a figure or axes, whose labels are drawn as they are."""
    # matplotlib drops a label that starts with an underscore, so the text goes in afterwards.
    box = owner.legend(handles, ["label"] * len(handles), **{"frameon": False, **options})
    for text, label in zip(box.get_texts(), labels, strict=True):
        text.set(text=label, parse_math=False, usetex=False)
    return box


def checked_path(path: str | os.PathLike[str]) -> Path:
    """``path``, if a figure can be saved there."""
    path = Path(path)
    if path.suffix.lower() not in FORMATS:
        raise ValueError(f"Cannot save a figure as {path}: end the name in {', '.join(FORMATS)}.")
    if path.is_dir():
        raise IsADirectoryError(f"Cannot save a figure as {path}: it is a folder.")
    return path


def save(figure: Figure, path: str | os.PathLike[str]) -> Path:
    """Save a figure as PNG, SVG or PDF, by the ending of ``path``. Missing folders are made."""
    path = checked_path(path)
    drawing = io.BytesIO()  # drawn first, so that a failure leaves an older file whole
    figure.savefig(drawing, format=path.suffix[1:].lower(), dpi=DOTS_PER_INCH)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(drawing.getvalue())
    return path
