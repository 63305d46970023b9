"""Which columns of a table ``jaxcg fit`` takes."""

import numpy as np

from jaxcg.applications.tables import Column, Table
from jaxcg.applications.tables.cells import as_symbol
from jaxcg.cli.fit import curves, formula
from jaxcg.cli.loading import is_file_reference

# Rows with the same x are taken for replicates if y varies among them by less than this share of
# its whole variance.
REPLICATES = 0.05


def read(
    table: Table,
    x_name: str | None,
    y_name: str | None,
    sigma: str | None,
    by: str | None,
    model: str,
) -> list[Column]:
    """The columns x and y, and any of `sigma` and of `by`. A formula may name the column of x."""
    if table.is_wide and not all(n and (table.has(n) or n.isdecimal()) for n in (x_name, y_name)):
        if sigma is not None:
            raise table.error("this is a wide table, read along a row. Leave out --sigma.")
        return table.read_across(by)
    extra = [] if sigma is None else [sigma]
    names, taken = _names_in(model), [*extra, *filter(None, [by])]
    named = _columns_among(table, names, [*taken, *filter(None, (x_name, y_name))])
    if x_name is None and "x" not in names and len(named) == 1:
        x_name = named.pop()
    x_name, y_name = _choose_columns(table, x_name, y_name, taken)
    x, *others = table.read([x_name, y_name, *extra], dates=[x_name], positive=extra, by=by)
    for name in _columns_among(table, names, [x_name, y_name, *taken]):
        table.notes.append(f"In the formula, {name} is a parameter, and not the column.")
    # Months with no year may have been counted on through several series.
    if not by and ((x.origin and x.unit == "months") or _may_be_series(x.values, others[0].values)):
        table.note_repeats(x_name, y_name)
    if extra and others[1].unit and others[0].unit not in (None, others[1].unit):
        y, errors, *_ = others
        table.notes.append(f"Warning: {errors.label} was taken to be in the unit of {y.label}.")
    return [x, *others]


def _names_in(model: str) -> tuple[str, ...]:
    """Those of a formula."""
    return () if model in curves.NAMES or is_file_reference(model) else formula.parse(model).names


def _columns_among(table: Table, names: tuple[str, ...], taken: list[str]) -> list[str]:
    """The `names` that columns of values have, other than the `taken`. Their own case is best."""
    found = [name for name in names if name != "x" and table.has(name)]
    free = [as_symbol(column) for column in table.other_columns(taken)] if found else []
    alike = [name for name in found if name.casefold() in map(str.casefold, free)]
    return [name for name in alike if name in free] or alike


def _may_be_series(x: np.ndarray, y: np.ndarray) -> bool:
    """Whether x repeats, with values of y that differ by more than replicates do."""
    _, same, counts = np.unique(x, return_inverse=True, return_counts=True)
    y = y / (np.abs(y).max() or 1)
    scatter = np.sum((y - (np.bincount(same, y) / counts)[same]) ** 2)
    return len(counts) < len(x) and scatter >= REPLICATES * np.var(y) * (len(x) - len(counts))


def _choose_columns(
    table: Table, x: str | None, y: str | None, taken: list[str]
) -> tuple[str, str]:
    x, y = x or ("x" if table.has("x") else None), y or ("y" if table.has("y") else None)
    if x and y:
        return x, y
    others = table.other_columns([*filter(None, (x, y)), *taken])
    if len(others) != (x is None) + (y is None):
        raise table.error(f"name the columns to fit with --x and --y. {table.describe()}")
    return x or others[0], y or others[-1]
