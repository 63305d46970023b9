"""``jaxcg fit --by``: a fit of each group of rows, in one table and one figure."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxcg.applications.tables import Column
from jaxcg.applications.tables.cells import one_line
from jaxcg.cli.fit import reporting
from jaxcg.cli.fit.reporting import Fitted, Parameter
from jaxcg.cli.output import table

if TYPE_CHECKING:
    from jaxcg.plots.regression import Series


class Group(NamedTuple):
    """The columns x, y and any sigma of one group, with their fit or why there is none."""

    name: str
    data: list[Column]
    fitted: Fitted | None
    error: ValueError | None = None

    def series(self) -> Series:
        """What is drawn of it."""
        from jaxcg.plots.regression import Series

        x, y, *sigma = (column.values for column in self.data)
        return self.fitted.series if self.fitted else Series(x, y, sigma=next(iter(sigma), None))


def fit(fit_one: Callable[[list[Column]], Fitted], data: list[Column], by: Column) -> list[Group]:
    """The groups, in the order of the file. It is an error only if none can be fitted."""
    counts = np.bincount(by.values, minlength=len(by.groups))
    each = np.split(np.argsort(by.values, kind="stable"), np.cumsum(counts)[:-1])
    groups = []
    for name, rows in zip(by.groups, each, strict=True):
        part = [column._replace(values=column.values[rows]) for column in data]
        try:
            groups.append(Group(name, part, fit_one(part)))
        except ValueError as error:
            groups.append(Group(name, part, None, error))
    if not any(group.fitted for group in groups):
        cause = max(groups, key=lambda group: len(group.data[0].values)).error
        raise ValueError(f"No group of {by.name!r} can be fitted. {cause}") from cause
    return groups


def as_report(group: Group, holdout: int) -> dict[str, Any]:
    """A group's part of the JSON."""
    x, y, *_ = group.data
    if group.fitted is None:
        failure = {"success": False, "error": str(group.error), "notes": []}
        return {"group": group.name, "rows": len(x.values), **failure}
    notes = [*reporting.holdout_notes(x, holdout), *group.fitted.notes]
    report = reporting.as_report(group.fitted, x, y, holdout)
    return {"group": group.name, **report, "error": None, "notes": notes}


def paragraphs(groups: list[Group], reports: list[dict[str, Any]], by: str) -> Iterator[str]:
    """The same as text."""
    x, y, *_ = groups[0].data
    fits = [group.fitted for group in groups if group.fitted]
    richest = max(fits, key=lambda fitted: len(fitted.parameters))
    yield f"{y.label} against {x.label}: {richest.name}, for each {by}"
    origins = [*{x0 for fitted in fits if (x0 := fitted.report.get("x0")) is not None}]
    if formula := richest.report.get("formula"):
        yield f"y = {formula}" + (f", where x0 = {x.text(origins[0])}" if len(origins) == 1 else "")
    names = [each.name for each in richest.parameters]
    headers = [by, "rows", *names, "x0" * (len(origins) > 1), richest.quality[0], ""]
    rows = [row for group in groups for row in _rows(group, names, len(origins) > 1)]
    used = [k for k, cells in enumerate(zip(headers, *rows, strict=True)) if any(cells)]
    yield table([[row[k] for k in used] for row in rows], [headers[k] for k in used], 1)
    held = [
        [one_line(report["group"]), *reporting.holdout_row(row, x)]
        for report in reports
        for row in report.get("holdout", ())[: reporting.PRINTED_HOLDOUT]
    ]
    if held:
        yield table(held, [by, *reporting.holdout_headers(x)], 1)


def _rows(group: Group, names: list[str], shows_origin: bool) -> Iterator[list[str]]:
    """The estimates, and under them any intervals."""
    x, fitted = group.data[0], group.fitted
    head = [one_line(group.name), f"{len(x.values):,}"]
    if fitted is None:
        yield [*head, *[""] * len(names), "", "", "not fitted"]
        return
    known, origin = {each.name: each for each in fitted.parameters}, fitted.report.get("x0")
    yield [
        *head,
        *(_estimate(known[name]) if name in known else "" for name in names),
        x.text(origin) if shows_origin and origin is not None else "",
        fitted.quality[1],
        "" if fitted.report["success"] else "NOT converged",
    ]
    if any(ends := [known[name].texts()[2] if name in known else "" for name in names]):
        from jaxcg.plots.regression import LEVEL

        yield ["", f"{LEVEL:.0%}", *ends, "", "", ""]


def _estimate(parameter: Parameter) -> str:
    value, error, _ = parameter.texts()
    date = f" ({parameter.date})" if parameter.date else ""
    return f"{value}{date}" if error == "-" else f"{value} ± {error}{date}"


def notes(groups: list[Group], reports: list[dict[str, Any]]) -> list[str]:
    """Each note once, after the names of the groups that it is for."""
    owners: dict[str, list[str]] = {}
    for group, report in zip(groups, reports, strict=True):
        parameters = group.fitted.parameters if group.fitted else []
        flags = [f"{each.name} is {each.flag}." for each in parameters if each.flag]
        for note in filter(None, [report["error"], *flags, *report["notes"]]):
            owners.setdefault(note, []).append(one_line(group.name))
    return [
        note if len(names) == len(groups) else f"{', '.join(names)}: {note}"
        for note, names in owners.items()
    ]
