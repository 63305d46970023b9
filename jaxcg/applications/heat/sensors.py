"""Where and when the slab's temperature is read, and tables of such readings."""

import os

import numpy as np

from jaxcg.applications.tables import Format, Table

SIZE = (4.0, 2.0, 1.0)
DURATION = 0.125
SENSOR_DEPTH = 0.1
SENSOR_X = np.linspace(0, SIZE[0], 9)
SENSOR_Y = np.linspace(0, SIZE[1], 5)
TIMES = np.linspace(0, DURATION, 26)  # Bi has a knot at each; the sensors are read at all but 0
BIOT_SHAPE = (len(TIMES), len(SENSOR_X), len(SENSOR_Y))
READINGS_SHAPE = (len(TIMES) - 1, *BIOT_SHAPE[1:])
NOISE = 0.005  # half a percent of the initial temperature
CASES = ("A", "B")  # of made-up readings

COLUMNS = ("tau", "x", "y", "theta")
POSITION_TOLERANCE = 1e-6  # of a time or a position in a file


def read_readings(
    file: str | os.PathLike[str], *, format: Format | None = None
) -> tuple[np.ndarray, list[str]]:
    """Read a table with the columns ``tau``, ``x``, ``y`` and ``theta``, its rows in any order.

    Returns:
        The readings as `estimate` takes them, and notes on how the file was read.
    """
    table = Table(file, COLUMNS, format)
    *places, theta = table.read(COLUMNS)
    axes = (TIMES[1:], SENSOR_X, SENSOR_Y)
    indices = []
    for column, axis in zip(places, axes, strict=True):
        index = np.searchsorted((axis[1:] + axis[:-1]) / 2, column.values)
        if (off := np.abs(axis[index] - column.values) > POSITION_TOLERANCE).any():
            raise table.error(
                f"there is no reading at {column.name} = {column.values[off][0]:g}. "
                f"It must be one of {axis[0]:g}, {axis[1]:g}, ..., {axis[-1]:g}."
            )
        indices.append(index)
    counts = np.zeros(READINGS_SHAPE, int)
    np.add.at(counts, tuple(indices), 1)
    for place in np.argwhere(counts != 1)[:1]:
        where = ", ".join(f"{n} = {a[i]:g}" for n, a, i in zip(COLUMNS, axes, place, strict=False))
        raise table.error(f"{where} has {counts[tuple(place)]} readings. Give exactly one.")
    readings = np.empty(READINGS_SHAPE)
    readings[tuple(indices)] = theta.values
    return readings, table.notes
