"""Paths for the arm: the constants of the paper's curve, and tables of targets."""

import math
import os
from typing import NamedTuple

import numpy as np

from jaxcg.applications.tables import Format, Table
from jaxcg.applications.tables.dates import SECONDS_A_DAY

# The paper's task. The centre is where its start pose puts the tip.
TIME_STEP = 0.05
STEPS = 200
CENTER = (1.5, math.sqrt(3) / 2)
AMPLITUDE = (0.2, 0.2)
FREQUENCY = (0.1, 0.2)
PHASE = (0.0, math.pi / 3)
# A plan's arm has a link to spare, with which to keep its speeds low and to avoid the obstacle.
PLANNED_LENGTHS = (1.0, 0.8, 0.5)
MAX_SPEED = 0.23
OBSTACLE = (0.9, -0.4, 0.3)

TIME_NAMES = ("t", "time", "times", "seconds", "t (s)", "time (s)", "time_s", "timestamp")


class Targets(NamedTuple):
    """Targets, their times if the file gives any, and notes on how it was read."""

    targets: np.ndarray
    times: np.ndarray | None
    notes: list[str]


def read_path(
    file: str | os.PathLike[str],
    *,
    x: str | None = None,
    y: str | None = None,
    time: str | None = None,
    format: Format | None = None,
) -> Targets:
    """Read targets from a CSV file or the like.

    Args:
        file: A table with the columns ``x``, ``y`` and perhaps ``t`` or ``time``, or with just
            two columns.
        x: Another name for the column, or its number from 1.
        y: Likewise.
        time: Likewise. Timestamps become seconds from the earliest.
        format: What the file leaves open.

    Returns:
        The `targets`, their `times` or None, and `notes` on what was passed over or assumed.
    """
    names = [x or "x", y or "y"]
    table = Table(file, [*names, time] if time else names, format)
    time = time or next(filter(table.has, TIME_NAMES), None)
    if not (x or y or table.has("x") or table.has("y")):
        names = table.other_columns([time] if time else [])
        if len(names) != 2:
            raise table.error(
                f"it is not clear which columns hold the targets. {table.describe()} "
                "Give their names or numbers with --x and --y, and --time if there are times."
            )
        table.notes.append(f"Took column {names[0]!r} as x and {names[1]!r} as y (see --x, --y).")
    columns = table.read([*names, time], dates=[time]) if time else table.read(names)
    times = None
    if time:
        clock = columns[2]
        dated = clock.origin and clock.unit == "days"
        times = (clock.values * SECONDS_A_DAY).round(6) if dated else clock.values
    else:
        table.notes.append(f"There is no column of times, so targets are {TIME_STEP} apart.")
    return Targets(np.column_stack([columns[0].values, columns[1].values]), times, table.notes)
