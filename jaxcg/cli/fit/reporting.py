"""What ``jaxcg fit`` reports of any curve."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxcg.applications.tables import Column
from jaxcg.cli.output import table

if TYPE_CHECKING:
    from jaxcg.plots.regression import Series

PRINTED_HOLDOUT = 12  # rows; the JSON has them all


class Parameter(NamedTuple):
    """An estimate, with any ends of its profile interval."""

    name: str
    value: float
    stderr: float
    date: str | None = None
    flag: str | None = None
    lower: float | None = None
    upper: float | None = None

    def texts(self) -> tuple[str, str, str]:
        """The value, the error and the interval, each to the digits that are warranted."""
        from jaxcg.fitting.results import with_error

        ends = [end for end in (self.lower, self.upper) if end is not None]
        shown = (with_error(end, self.stderr)[0].replace("nan", "?") for end in ends)
        return *with_error(self.value, self.stderr), " to ".join(shown)


class Fitted(NamedTuple):
    """A fitted curve, with its own part of the JSON and of the text."""

    name: str
    quality: tuple[str, str]  # a measure, and its value
    report: dict[str, Any]
    text: str
    parameters: list[Parameter]
    series: Series
    notes: Sequence[str] = ()


def of_columns(x: Column, y: Column) -> dict[str, Any]:
    """What the JSON says of the columns."""
    return {"x": x.name, "x_unit": x.unit, "x_origin": x.origin, "y": y.name, "y_unit": y.unit}


def as_report(fitted: Fitted, x: Column, y: Column, holdout: int) -> dict[str, Any]:
    """The JSON of one fit."""
    rows, predict = len(x.values) - holdout, fitted.series.predict
    assert predict is not None
    held = np.column_stack([x.values[rows:], y.values[rows:], predict(x.values[rows:])])
    return {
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
        rows = [holdout_row(row, x) for row in held[:PRINTED_HOLDOUT]]
        more = len(held) - PRINTED_HOLDOUT
        rest = f"\nand {more:,} more rows; --json has them all" if more > 0 else ""
        yield table(rows, holdout_headers(x)) + rest


def holdout_headers(x: Column) -> list[str]:
    """The heads of the table of held-out rows."""
    return [
        "held-out date" if x.origin else "held-out x",
        "actual",
        "predicted",
        "error",
        "relative",
    ]


def holdout_row(row: dict[str, Any], x: Column) -> list[str]:
    """One of the JSON's held-out rows, as text."""
    relative = "" if row["relative_error"] is None else f"{row['relative_error']:+.2%}"
    numbers = (f"{row[key]:.10g}" for key in ("actual", "predicted", "error"))
    return [x.text(row["x"]), *numbers, relative]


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
