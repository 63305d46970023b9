"""Rerun the three papers' comparisons, and rewrite the tables and figures of docs/papers.md.

    python scripts/papers.py            # everything; resumes from build/papers
    python scripts/papers.py --fresh    # after a change to the solver
    python scripts/papers.py fmsd       # one paper

What `jaxcg profile` prints goes between <!-- SUITE --> and <!-- end --> in the page. The verdicts
around it are prose, so read them against the new tables.
"""

import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import click

from jaxcg import bench

ROOT = Path(__file__).resolve().parent.parent

# Each suite's proposed method, and that method's line search, which all of its rivals get too.
PAPERS = {
    "ttrmil": ("ttrmil+", "wolfe(0.01, 0.1)"),
    "fmsd": ("fmsd", "wolfe(0.02, 0.2)"),
    "ttumw": ("ttumw", "wolfe(0.01, 0.1)"),
}
RUNS = {"refined": "--refine", "unrefined": "--no-refine"}
# Most solves are too short for their times to say anything about a formula.
METRICS = ("--metric", "iterations", "--metric", "evaluations")


def jaxcg(*arguments: object) -> str:
    """Run the command in a process of its own, as a reader would, and return what it prints."""
    words = [*map(str, arguments)]
    click.echo(f"$ jaxcg {shlex.join(words)}")
    command = [sys.executable, "-m", "jaxcg", *words]
    printed = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    click.echo(printed)
    return printed


def compare(suite: str, work: Path, images: Path, rows: str | None) -> str:
    """Run or resume a suite both ways. Returns its table, figures and versions as Markdown."""
    method, search = PAPERS[suite]
    options = ["--line-search", search, *(["--rows", rows] if rows else [])]
    files = [work / f"{name}.jsonl" for name in RUNS]
    figures = []
    for file, (name, flag) in zip(files, RUNS.items(), strict=True):
        jaxcg("bench", suite, *options, flag, "-o", file)
        # A profile of one run, so that its lines differ in nothing but the formula.
        figure = images / f"papers-{suite}-{name}.png"
        jaxcg("profile", file, *METRICS, "-o", figure)
        figures.append(f"![Performance profiles, {name}](images/{figure.name})")
    baseline = ["--baseline", f"{method} (refined)"]
    printed = jaxcg("profile", *files, *METRICS, *baseline, "--table", "markdown")
    table = printed.split("\n\n")[0]  # the page explains the columns once, for all its tables
    where = bench.load(files[-1]).environments[-1]
    versions = f"jaxcg {where['jaxcg']} and JAX {where['jax']}"
    return "\n\n".join([table, *figures, f"Run with {versions}."])


def fill(path: Path, name: str, text: str) -> None:
    """Replace one block of the page."""
    block = re.compile(rf"(<!-- {name} -->\n).*?(<!-- end -->)", re.DOTALL)
    page, count = block.subn(
        lambda m: f"{m[1]}\n{text}\n\n{m[2]}", path.read_text(encoding="utf-8")
    )
    if not count:
        raise click.ClickException(f"{path} has no block <!-- {name} -->.")
    path.write_text(page, encoding="utf-8")


@click.command(help=__doc__)
@click.argument("suites", nargs=-1, type=click.Choice(list(PAPERS)))
@click.option("--fresh", is_flag=True, help="Discard earlier results of these suites.")
@click.option("--rows", help="Try only these rows, on a copy of the page under build/.")
def main(suites: tuple[str, ...], fresh: bool, rows: str | None) -> None:
    docs, work = ROOT / "docs", ROOT / "build" / "papers"
    if rows:
        docs = work = work / f"rows-{rows}"
        docs.mkdir(parents=True, exist_ok=True)
        shutil.copy(ROOT / "docs" / "papers.md", docs)
    for suite in suites or PAPERS:
        if fresh:
            shutil.rmtree(work / suite, ignore_errors=True)
        text = compare(suite, work / suite, docs / "images", rows)
        fill(docs / "papers.md", suite, text)
    click.echo(f"Rewrote {docs / 'papers.md'}.")


if __name__ == "__main__":
    main()
