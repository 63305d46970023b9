"""Rerun the three papers' comparisons, and rewrite the tables and figures of docs/papers.md.

    python scripts/papers.py            # everything; resumes from build/papers
    python scripts/papers.py --fresh    # after a change to the solver
    python scripts/papers.py timing     # one part

Each part fills the blocks between <!-- NAME --> and <!-- end --> in the page. The verdicts around
them are prose, so read them against the new tables.
"""

import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import click
import numpy as np

from jaxcg import bench, plots, problems
from jaxcg.bench import tables
from jaxcg.bench.profiles import PUBLISHED, mean_ratio
from jaxcg.plots.profiles import plot_profiles

ROOT = Path(__file__).resolve().parent.parent

# The line search that every method shares in the fair comparisons: that of the paper's own method.
SHARED_SEARCH = {"ttrmil": "wolfe(0.01, 0.1)", "fmsd": "wolfe(0.02, 0.2)"}

# Why FMSD fails on a function, as found by running the row for longer and by other methods.
FMSD_FAILURES = {
    "dixmaanj": "slow, but converging: it needs 2,677 iterations",
    "genrose": "the solution spreads along the chain, a variable every six iterations",
    "sine": "the last variables run off along an ever narrower valley; `auto` fails too",
    "brown_badly_scaled": "the guard `mu` overrides beta; with `mu=1e-12` it takes 346 iterations",
    "osborne_1": "ill-conditioned: it needs 51,000 iterations, or 5,700 with `mu=1e-12`",
}


class Page:
    """docs/papers.md, and the runs that fill it."""

    def __init__(self, docs: Path, work: Path, rows: str | None) -> None:
        self.docs, self.work = docs, work
        self.rows = ["--rows", rows] if rows else []

    def run(self, name: str, suite: str, *options: str) -> bench.Results:
        """Run or resume ``jaxcg bench``."""
        path = self.work / f"{name}.jsonl"
        jaxcg("bench", suite, *options, *self.rows, "-o", str(path))
        return bench.load(path)

    def fill(self, name: str, text: str) -> None:
        """Replace one block of the page."""
        path = self.docs / "papers.md"
        page = path.read_text(encoding="utf-8")
        block = re.compile(rf"(<!-- {name} -->\n).*?(<!-- end -->)", re.DOTALL)
        if not block.search(page):
            raise click.ClickException(f"{path} has no block <!-- {name} -->.")
        page = block.sub(lambda match: f"{match[1]}\n{text}\n\n{match[2]}", page)
        path.write_text(page, encoding="utf-8")

    def figure(self, name: str, profile: bench.Profile, caption: str) -> str:
        """Save the profiles, and return their Markdown."""
        plots.save(plot_profiles(profile), self.docs / "images" / f"papers-{name}.png")
        return f"![{caption}](images/papers-{name}.png)"


def jaxcg(*arguments: str, **environment: str) -> None:
    """Run the command in a process of its own, as a reader would."""
    click.echo(f"$ jaxcg {shlex.join(arguments)}")
    command = [sys.executable, "-m", "jaxcg", *arguments]
    subprocess.run(command, check=True, env=os.environ | environment)


def beside_the_paper(results: bench.Results) -> str:
    """Each method's results against its own published ones."""
    published = problems.suite(results.suite).published
    profile = bench.profile(results, published=True)
    body = []
    for label in results.methods:
        theirs = [e.solved for e in published if e.method == label and e.number in results.rows]
        ours = [record.solved for record in results.records if record.method == label]
        line = [label, f"{sum(ours)}/{len(ours)}", f"{sum(theirs)}/{len(theirs)}"]
        for metric in ("iterations", "evaluations"):
            costs = profile.costs[metric]
            unknown = np.full(len(profile.rows), np.inf)
            ratio = mean_ratio(costs[label], costs.get(label + PUBLISHED, unknown))
            line.append("-" if ratio is None else f"{ratio:.2f}")
        body.append(line)
    headers = ["method", "solved here", "solved in the paper", "iterations", "evaluations"]
    note = "Ratios of ours to the paper's: geometric means over the problems solved in both."
    return tables.render(headers, body, "markdown", [note])


def against_each_other(page: Page, name: str, results: bench.Results) -> str:
    """The table and the profiles of one run, with the paper's own method as the baseline."""
    profile = bench.profile(results)
    table = profile.table("markdown", baseline=list(results.methods)[-1])
    shares = []
    for label in results.methods:
        records = [record for record in results.records if record.method == label]
        fallbacks = sum(record.nfallback or 0 for record in records)
        shares.append(f"{label} {fallbacks / max(1, sum(r.nit or 0 for r in records)):.1%}")
    fallbacks_line = f"Iterations that fell back to the negative gradient: {', '.join(shares)}."
    figure = page.figure(name, profile, f"Profiles on the {results.suite} suite, one line search")
    return f"{table}\n{fallbacks_line}\n\n{figure}"


def default_method(page: Page, results: bench.Results) -> str:
    """One sentence on how the default method does beside the paper's."""
    own = list(results.methods)[-1]
    default = page.run(f"{results.suite}-auto", results.suite, "-m", "auto")
    line = bench.profile(results, default).summary(baseline=own)[-1]
    return (
        f"For scale, `auto` solves {line['solved']} with {line['evaluations']['ratio']:.2f} times "
        f"the evaluations of `{own}`, in {line['time']['ratio']:.2f} times the time."
    )


def failures(results: bench.Results) -> str:
    """FMSD's failures, each with its cause."""
    paper = {e.number: e.solved for e in problems.suite("fmsd").published if e.method == "fmsd"}
    lines = ["| row | function | n | gradient | in the paper | cause |", "|---" * 6 + "|"]
    for r in results.records:
        if r.method == "fmsd" and not r.solved:
            if r.problem not in FMSD_FAILURES:
                click.echo(f"Row {r.number} needs a cause in FMSD_FAILURES.", err=True)
            cause = FMSD_FAILURES.get(r.problem, r.status.replace("_", " "))
            there = {True: "solved", False: "failed", None: "illegible"}[paper.get(r.number)]
            gradient = "-" if r.grad_norm is None else f"{r.grad_norm:.0e}"
            lines.append(
                f"| {r.number} | `{r.problem}` | {r.n:,} | {gradient} | {there} | {cause} |"
            )
    return "\n".join(lines)


def compare(page: Page, suite: str) -> None:
    """Fill the blocks of one paper."""
    results = shared = page.run(suite, suite)
    if suite in SHARED_SEARCH:
        profile = bench.profile(results, metrics=("iterations", "evaluations"), published=True)
        figure = page.figure(suite, profile, f"Profiles on the {suite} suite, beside the paper's")
        page.fill(suite, f"{beside_the_paper(results)}\n\n{figure}")
        shared = page.run(f"{suite}-shared", suite, "--line-search", SHARED_SEARCH[suite])
    name = f"{suite}-shared"
    page.fill(name, f"{against_each_other(page, name, shared)}\n\n{default_method(page, shared)}")
    if suite == "fmsd":
        page.fill("fmsd-failures", failures(results))
    where = results.environments[-1]
    versions = f"jaxcg {where['jaxcg']}, JAX {where['jax']} and Python {where['python']}"
    page.fill("versions", f"The runs used {versions}, in float64.")


def timing(page: Page) -> None:
    """Time the first paper's whole table with an empty cache, and then with a full one."""
    body = []
    with tempfile.TemporaryDirectory() as folder:
        for state in ("cold", "warm"):
            path = Path(folder, f"{state}.jsonl")
            started = time.perf_counter()
            jaxcg("bench", "ttrmil", *page.rows, "-o", str(path), JAX_COMPILATION_CACHE_DIR=folder)
            seconds = [time.perf_counter() - started]
            records = bench.load(path).records
            seconds += [sum(getattr(r, key) for r in records) for key in ("compile_time", "time")]
            body.append([state, *(f"{each:.0f} s" for each in seconds)])
    headers = ["cache", "whole command", "compiling or loading, summed over the cores", "solving"]
    page.fill("timing", tables.render(headers, body, "markdown"))


PARTS = ("ttrmil", "fmsd", "ttumw", "timing")


@click.command(help=__doc__)
@click.argument("parts", nargs=-1, type=click.Choice(PARTS))
@click.option("--fresh", is_flag=True, help="Discard earlier results of these parts.")
@click.option("--rows", help="Try only these rows, on a copy of the page under build/.")
def main(parts: tuple[str, ...], fresh: bool, rows: str | None) -> None:
    docs, work = ROOT / "docs", ROOT / "build" / "papers"
    if rows:
        docs = work = work / f"rows-{rows}"
        docs.mkdir(parents=True, exist_ok=True)
        shutil.copy(ROOT / "docs" / "papers.md", docs)
    page = Page(docs, work, rows)
    for part in parts or PARTS:
        if fresh:
            for path in work.glob(f"{part}*.jsonl"):
                path.unlink()
        if part == "timing":
            timing(page)
        else:
            compare(page, part)
    click.echo(f"Rewrote {docs / 'papers.md'}.")


if __name__ == "__main__":
    main()
