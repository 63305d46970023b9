"""How the time and memory of `jaxcg fit` grow with the number of rows (Linux and macOS)."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import click
import numpy as np

from scripts.benchmarks import environment, report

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


@click.command()
@click.option("--rows", "-n", "sizes", multiple=True, default=(100_000, 1_000_000), type=int)
@report.json_option
def main(sizes: tuple[int, ...], json_path: Path) -> None:
    """Run the command in a fresh process for each size.

    A run of 100 rows shows the fixed cost of imports, compilation and the figure. Growth is linear
    if the extra cost of a row stays level.
    """
    click.echo(environment.summary() + "\n")
    results = {rows: measure(rows) for rows in (BASE_ROWS, *sizes)}
    base_seconds, base_megabytes = results[BASE_ROWS]
    report.table(
        [
            {
                "rows": f"{rows:,}",
                "time": report.duration(seconds),
                "peak MB": f"{megabytes:.0f}",
                "extra time a row": report.duration((seconds - base_seconds) / rows or None),
                "extra bytes a row": f"{1e6 * (megabytes - base_megabytes) / rows:.0f}",
            }
            for rows, (seconds, megabytes) in results.items()
        ]
    )
    report.save(json_path, "fit", results)


if __name__ == "__main__":
    main()
