"""What ``jaxcg fit`` reports of any curve."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxcg.applications.tables import Column
from jaxcg.cli.output import table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PRINTED_HOLDOUT = 12  # rows; the JSON has them all


class Fitted(NamedTuple):
    """A fitted curve, with its own part of the JSON and of the text."""

    name: str
    report: dict[str, Any]
    text: str
    predict: Callable[[np.ndarray], np.ndarray]
    figure: Figure
    notes: Sequence[str] = ()


def as_report(fitted: Fitted, x: Column, y: Column, holdout: int) -> dict[str, Any]:
    """The JSON."""
    rows = len(x.values) - holdout
    held = np.column_stack([x.values[rows:], y.values[rows:], fitted.predict(x.values[rows:])])
    return {
        "x": x.name,
        "x_unit": x.unit,
        "x_origin": x.origin,
        "y": y.name,
        "y_unit": y.unit,
        "rows": len(x.values),
        "rows_fitted": rows,
        **fitted.report,
        "holdout": [
            {
                "x": at,
                "date": x.text(at) if x.origin else None,
                "actual": actual,
                "predicted": predicted,
                "error": predicted - actual,
                "relative_error": (predicted - actual) / abs(actual) if actual else None,
            }
            for at, actual, predicted in held.tolist()
        ],
    }


def paragraphs(fitted: Fitted, report: dict[str, Any], x: Column, y: Column) -> Iterator[str]:
    """The same as text."""
    yield (
        f"{y.label} against {x.label}: {fitted.name}, "
        f"{report['rows_fitted']:,} of {report['rows']:,} rows fitted"
    )
    quality = f"R^2 {report['r_squared']:.6f}, root mean square error {report['rms_error']:.6g}"
    yield f"{fitted.text}\n{quality}"
    if held := report["holdout"]:
        rows = [
            [
                x.text(row["x"]),
                *(f"{row[key]:.10g}" for key in ("actual", "predicted", "error")),
                "" if row["relative_error"] is None else f"{row['relative_error']:+.2%}",
            ]
            for row in held[:PRINTED_HOLDOUT]
        ]
        more = len(held) - PRINTED_HOLDOUT
        rest = f"\nand {more:,} more rows; --json has them all" if more > 0 else ""
        first = "held-out date" if x.origin else "held-out x"
        yield table(rows, [first, "actual", "predicted", "error", "relative"]) + rest


def axis_names(x: Column, y: Column) -> tuple[str, str]:
    """The labels of the figure, whose ticks show any dates."""
    return x.name if x.origin else x.label, y.label


def holdout_notes(x: Column, holdout: int) -> list[str]:
    """A warning if the last rows of the file are not the latest."""
    fitted, held = np.split(x.values, [len(x.values) - holdout])
    if not held.size or held.min() >= fitted.max():
        return []
    oldest, newest = (
        ("the oldest", "newest") if x.origin else ("the lowest in x (oldest)", "highest")
    )
    which = oldest if held.max() <= fitted.min() else f"not the {newest}"
    return [f"The rows held out, the last of the file, are {which}. To forecast, sort it by x."]
