"""Measure how the time and memory of `jaxcg fit` grow with the number of rows (Linux, macOS).

    python scripts/bench_fit.py [ROWS ...]

Each run is a fresh process. The first, of 100 rows, shows the fixed cost: imports, compilation and
the figure. Growth is linear if the extra cost of a row stays level.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from tabulate import tabulate

BASE_ROWS = 100
MAXRSS_BYTES = 1 if sys.platform == "darwin" else 1024


def write_table(path: Path, rows: int) -> None:
    generator = np.random.default_rng(0)
    x = np.linspace(1990, 2030, rows)
    y = 3 * (x - 2005) ** 2 + generator.normal(0, 50, rows)
    np.savetxt(path, np.column_stack([x, y]), "%.6f", ",", header="x,y", comments="")


def measure(rows: int) -> tuple[float, float]:
    """Return the seconds and the peak megabytes of one run."""
    with tempfile.TemporaryDirectory() as folder:
        table, figure = Path(folder, "table.csv"), Path(folder, "fit.png")
        write_table(table, rows)
        began = time.perf_counter()
        command = [sys.executable, "-m", "jaxcg", "fit", str(table), "--figure", str(figure)]
        with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
            _, status, usage = os.wait4(process.pid, 0)
        if status:
            raise SystemExit(f"jaxcg fit failed on {rows} rows")
        return time.perf_counter() - began, usage.ru_maxrss * MAXRSS_BYTES / 1e6


def main() -> None:
    sizes = [int(float(text)) for text in sys.argv[1:]] or [100_000, 1_000_000]
    base_seconds, base_megabytes = measure(BASE_ROWS)
    table: list[list[float]] = [[BASE_ROWS, base_seconds, base_megabytes]]
    for rows in sizes:
        seconds, megabytes = measure(rows)
        per_row = [1e6 * (seconds - base_seconds) / rows, 1e6 * (megabytes - base_megabytes) / rows]
        table.append([rows, seconds, megabytes, *per_row])
    headers = ["rows", "seconds", "peak MB", "extra microseconds a row", "extra bytes a row"]
    print(tabulate(table, headers, "github", floatfmt=("", ".1f", ".0f", ".1f", ".0f"), intfmt=","))


if __name__ == "__main__":
    main()
