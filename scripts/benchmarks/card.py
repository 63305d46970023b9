"""Tests and timings on a GPU, and the same work on its machine's CPU. `scripts/gpu.sh` runs this.

Each part is a process of its own with a share of the time, so its failure costs no other.
"""

import json
import os
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import click
from tabulate import tabulate

from scripts.benchmarks import report

WAYS = {
    "XLA": {"JAXCG_NATIVE": "1"},
    "kernel": {"JAXCG_NATIVE": "cuda"},
    "CPU": {"JAXCG_NATIVE": "1", "JAX_PLATFORMS": "cpu"},
}
# Each part in turn, with its share of the time. What one leaves goes to the rest.
PLAN = [
    *[("tests", "XLA", 5), ("tests", "kernel", 2), ("sweeps", "kernel", 2), ("fits", "kernel", 1)],
    *[("robot", "kernel", 1), ("sweeps", "CPU", 1), ("fits", "CPU", 1), ("robot", "CPU", 1)],
    *[("large", "CPU", 1), ("robot", "XLA", 2), ("large", "XLA", 3), ("fits", "XLA", 3)],
    ("sweeps", "XLA", 6),
]
_FORMATS = {
    **dict.fromkeys(["first call", "warm"], report.duration),
    **dict.fromkeys(["solved", "bandwidth"], "{:.1%}".format),
}


def _has_gpu() -> bool:
    """Asked of another process, since one that has asked holds most of the card's memory."""
    check = "import jax, sys; sys.exit(jax.default_backend() != 'gpu')"
    return subprocess.run([sys.executable, "-c", check]).returncode == 0


def _run(part: str, way: str, is_small: bool, seconds: float, log: Path) -> list[dict[str, Any]]:
    command = ["-m", "scripts.benchmarks.card_parts", part, *["small"] * is_small]
    command += ["peers"] * (way == "XLA")
    if part == "tests":
        command = [
            "-m",
            "pytest",
            "-v",
            "-p",
            "no:cacheprovider",
            "tests/driver/test_against_cpu.py",
        ]
    failure, environment = None, os.environ | WAYS[way] | {"PYTHONUNBUFFERED": "1"}
    with log.open("w") as file:
        try:
            streams: dict[str, Any] = {"stdout": file, "stderr": file, "timeout": seconds}
            if status := subprocess.run(
                [sys.executable, *command], env=environment, **streams
            ).returncode:
                failure = f"it ended with the status {status}: see {log.name}"
        except subprocess.TimeoutExpired:
            failure = f"the rest was cut off after {seconds:.0f} s"
    text = log.read_text()
    rows = [json.loads(line) for line in text.splitlines() if line.startswith('{"task"')]
    if part == "tests":
        rows = [{"task": f"tests: {text.count(' PASSED')} passed, {text.count(' FAILED')} failed"}]
    return [
        {"way": way} | row for row in rows + [{"task": part, "failure": failure}] * bool(failure)
    ]


@click.command()
@click.option(
    "--out", "folder", type=click.Path(file_okay=False, path_type=Path), default="gpu-results"
)
@click.option("--only", multiple=True, help="Parts or ways, such as sweeps or kernel, with commas.")
@click.option("--minutes", default=9.0, show_default=True, help="The time for all parts.")
@click.option("--small", is_flag=True, help="Tiny sizes, as without a GPU.")
def main(folder: Path, only: list[str], minutes: float, small: bool) -> None:
    """Leave table.md, figures.json and a log of each part in a folder."""
    end, has_gpu, wanted = time.monotonic() + 60 * minutes, _has_gpu(), set(report.split(only))
    if unknown := wanted - {word for step in PLAN for word in step[:2]}:
        raise click.UsageError(f"Unknown part or way: {', '.join(sorted(unknown))}.")
    ways, parts = wanted & set(WAYS) or set(WAYS), wanted - set(WAYS) or {step[0] for step in PLAN}
    plan = [s for s in PLAN if s[0] in parts and s[1] in ways and (has_gpu or s[1] == "XLA")]
    folder.mkdir(parents=True, exist_ok=True)
    rows, table = [], ""
    for k, (part, way, share) in enumerate(plan):
        seconds = (end - time.monotonic()) * share / sum(step[2] for step in plan[k:])
        click.echo(f"{part}, {way}: up to {seconds:.0f} s", err=True)
        found = _run(part, way, small or not has_gpu, seconds, folder / f"{part}-{way}.log")
        rows += found if has_gpu else [row | {"way": "CPU"} for row in found]
        lines = [{key: _FORMATS.get(key, str)(value) for key, value in row.items()} for row in rows]
        lines.sort(key=lambda line: line["task"])
        table = tabulate(lines, "keys", "github")
        (folder / "table.md").write_text(table + "\n")
        content = {"format_version": report.FORMAT_VERSION, "benchmark": "card", "results": rows}
        (folder / "figures.json").write_text(json.dumps(content, indent=1) + "\n")
    click.echo(table)
    sys.exit(any("status" in row.get("failure", "") for row in rows))


if __name__ == "__main__":
    main()
