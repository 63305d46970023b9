"""Performance profiles, after Dolan and Moré (2002), Mathematical Programming 91, 201-213."""

import dataclasses
import math
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxcg.bench import tables
from jaxcg.bench.results import OWN_SEARCH, Record, Results, differing_rules
from jaxcg.bench.store import load
from jaxcg.problems import Published
from jaxcg.problems.suites import RULES, Suite
from jaxcg.problems.tables import published as published_results

Solve = Record | Published

# What a solve cost, or None if that is not known. Time is in microseconds, so that for every
# metric 1 is about the least that can be told from nothing.
METRICS: dict[str, Callable[[Any], float | None]] = {
    "iterations": lambda run: run.nit,
    "evaluations": lambda run: run.nfev,
    "time": lambda run: run.time * 1e6,
    "cost": lambda run: None if run.njev is None else run.nfev + 2 * run.njev,
}
DEFAULT_METRICS = ("iterations", "evaluations", "time")
PUBLISHED = " (published)"
# With more fallbacks than this, the results say as much of steepest descent as of the rule.
MANY_FALLBACKS = 0.25


@dataclasses.dataclass(frozen=True, repr=False)
class Profile:
    """Methods compared on the same problems. Printed, it is a summary table.

    Attributes:
        suite: The suite's name.
        rows: The numbers of the problems: those for which every method has a result.
        solved: For each method, whether it solved each problem.
        costs: For each metric and method, the cost of each problem, infinite for a failure.
            A published method is absent from a metric that its table does not give.
        notes: What was left out, and any other caution.
        line_searches: For each method that was run, its line search as text.
        fallbacks: For each of those, the share of iterations whose direction was replaced by -g.
    """

    suite: str
    rows: list[int]
    solved: dict[str, np.ndarray]
    costs: dict[str, dict[str, np.ndarray]]
    notes: list[str]
    line_searches: dict[str, str] = dataclasses.field(default_factory=dict)
    fallbacks: dict[str, float] = dataclasses.field(default_factory=dict)

    def ratios(self, metric: str) -> dict[str, np.ndarray]:
        """Each method's cost over the least cost of any method, for each problem.

        A failure has an infinite ratio, even when all fail, and methods that tie for the least
        cost all have ratio 1.
        """
        if metric not in self.costs:
            raise ValueError(f"This profile has no {metric!r}, only: {', '.join(self.costs)}.")
        least = np.min(list(self.costs[metric].values()), axis=0)
        least = np.where(np.isfinite(least), least, 1)
        return {label: _ratio(cost, least) for label, cost in self.costs[metric].items()}

    def summary(self, *, baseline: str | None = None) -> list[dict[str, Any]]:
        """For each method, the problems ``solved``, its ``line_search`` and its ``fallbacks``.

        For each metric, ``ratio`` is the geometric mean of its cost over that of ``baseline`` on
        the problems that both solved, and ``best`` counts those on which no method was cheaper.
        The baseline is by default the method that solved most, published ones apart.
        """
        baseline = self._baseline(baseline)
        lines: dict[str, dict[str, Any]] = {
            label: {"method": label, "problems": len(self.rows), "solved": int(solved.sum())}
            | {"line_search": self.line_searches.get(label), "fallbacks": self.fallbacks.get(label)}
            for label, solved in self.solved.items()
        }
        for metric, costs in self.costs.items():
            for label, ratios in self.ratios(metric).items():
                mean = _mean_ratio(costs[label], costs[baseline]) if baseline in costs else None
                lines[label][metric] = {"ratio": mean, "best": int(np.sum(ratios == 1))}
        return list(lines.values())

    def table(self, style: str = "text", *, baseline: str | None = None) -> str:
        """The :meth:`summary` as ``"text"``, ``"markdown"`` or ``"latex"``."""
        body = [
            [line["method"], f"{line['solved']}/{line['problems']}"]
            + [_cell(line.get(metric)) for metric in self.costs]
            + ["-" if line["fallbacks"] is None else f"{line['fallbacks']:.1%}"]
            for line in self.summary(baseline=baseline)
        ]
        notes = [
            f"Ratios to {self._baseline(baseline)}: geometric means over the problems both solved.",
            "In brackets: the problems on which no method was cheaper.",
            "Fallbacks: the share of iterations whose direction was replaced by -g.",
        ]
        if len(searches := set(self.line_searches.values())) == 1 and searches != {OWN_SEARCH}:
            notes.append(f"Every method run here had the line search {searches.pop()}.")
        headers = ["method", "solved", *self.costs, "fallbacks"]
        return tables.render(headers, body, style, notes + self.notes)

    def __repr__(self) -> str:
        return self.table()

    def _baseline(self, name: str | None) -> str:
        if name is None:
            ours = [label for label in self.solved if not label.endswith(PUBLISHED)]
            return max(ours or self.solved, key=lambda label: self.solved[label].sum())
        for label in (name, name + PUBLISHED):
            if label in self.solved:
                return label
        raise ValueError(f"Unknown baseline {name!r}. Choose one of: {', '.join(self.solved)}.")


def profile(
    *results: Results | str | os.PathLike[str],
    metrics: Sequence[str] = DEFAULT_METRICS,
    published: bool = False,
) -> Profile:
    """Compare the methods of one run, or of several runs of a suite under the same rules.

    Args:
        *results: What :func:`run` returned, or paths of results files.
        metrics: Any of ``"iterations"``, ``"evaluations"``, ``"time"`` and ``"cost"``, which is
            values plus twice the gradients.
        published: Let the published results of these methods compete too; or, if none of them
            has any, all of the suite's.
    """
    metrics = [metrics] if isinstance(metrics, str) else metrics
    if not metrics or not METRICS.keys() >= set(metrics):
        raise ValueError(f"Unknown metrics {list(metrics)}. Choose from: {', '.join(METRICS)}.")
    if not results:
        raise ValueError("There is nothing to compare: give the results of a run, or their file.")
    runs = [each if isinstance(each, Results) else load(each) for each in results]
    names = [
        f"run {place}" if isinstance(each, Results) else Path(each).stem
        for place, each in enumerate(results, start=1)
    ]
    solves, searches = _merge(runs, names)
    notes: list[str] = []
    if published:
        solves |= _published(runs, notes)
    rows = sorted(set.intersection(*map(set, solves.values())))
    if not rows:
        raise ValueError("No problem has a result for every method. Finish the run first.")
    if lacking := len({row for run in runs for row in run.rows}) - len(rows):
        notes.append(f"Left out, as some method has no result there: {lacking} of the problems.")
    table = {label: [by_row[row] for row in rows] for label, by_row in solves.items()}
    solved = {label: np.array([run.solved for run in line]) for label, line in table.items()}
    costs = {metric: _costs(table, metric) for metric in metrics}
    fallbacks = {label: _fallback_share(table[label]) for label in searches}
    notes += _cautions(searches, fallbacks)
    return Profile(runs[0].suite, rows, solved, costs, notes, searches, fallbacks)


def _fallback_share(records: Sequence[Any]) -> float:
    iterations = sum(record.nit or 0 for record in records)
    return sum(record.nfallback or 0 for record in records) / max(iterations, 1)


def _cautions(searches: dict[str, str], fallbacks: dict[str, float]) -> Iterator[str]:
    """What would make a reader credit a formula with something else's doing."""
    users: dict[str, list[str]] = {}
    for label, search in searches.items():
        users.setdefault("its own" if search == OWN_SEARCH else search, []).append(label)
    if len(users) > 1:
        listed = "; ".join(f"{search} for {', '.join(labels)}" for search, labels in users.items())
        yield f"The line searches differ, so this compares more than the formulas: {listed}."
    for label, share in fallbacks.items():
        if share > MANY_FALLBACKS:
            yield (
                f"{label} fell back to -g in {share:.0%} of its iterations, so its results are "
                "largely those of steepest descent. Check its formula for NaN and for its signs."
            )


def _mean_ratio(cost: np.ndarray, reference: np.ndarray) -> float | None:
    """The geometric mean of ``cost / reference`` where both are finite."""
    both = np.isfinite(cost) & np.isfinite(reference)
    if not both.any():
        return None
    return float(np.exp(np.mean(np.log(_ratio(cost[both], reference[both])))))


def _ratio(cost: np.ndarray, reference: np.ndarray) -> np.ndarray:
    # Where a count is zero both are raised by one: 0 ties with 0, and beats 1 by a finite factor.
    shift = (cost == 0) | (reference == 0)
    return (cost + shift) / (reference + shift)


def _cell(entry: dict[str, Any] | None) -> str:
    if entry is None:
        return "-"
    ratio = "-" if entry["ratio"] is None else f"{entry['ratio']:.2f}"
    return f"{ratio} ({entry['best']})"


def _merge(
    runs: list[Results], names: list[str]
) -> tuple[dict[str, Mapping[int, Solve]], dict[str, str]]:
    """Each method's records by row, and its search. A label in two runs gets its run's name."""
    labels = [label for run in runs for label in run.methods]
    if len(set(names)) < len(names):
        names = [f"run {place}" for place in range(1, len(runs) + 1)]
    solves: dict[str, Mapping[int, Solve]] = {}
    searches = {}
    for run, name in zip(runs, names, strict=True):
        if differing := differing_rules(runs[0], run):
            raise ValueError(
                f"{names[0]} and {name} cannot be compared: they differ in {', '.join(differing)}. "
                "Profile them apart."
            )
        for label in run.methods:
            shown = f"{label} ({name})" if labels.count(label) > 1 else label
            solves[shown] = {r.number: r for r in run.records if r.method == label}
            searches[shown] = run.methods[label]["line_search"]
    return solves, searches


def _published(runs: list[Results], notes: list[str]) -> dict[str, Mapping[int, Solve]]:
    suite, options = runs[0].suite, runs[0].options
    entries = published_results(suite)
    if not entries:
        raise ValueError(f"The {suite} suite has no published table. Profile without it.")
    rules = {"gtol": Suite.gtol, "norm": Suite.norm, "maxfev": None, "perturb": 0, **RULES[suite]}
    changed = [key for key in options if key in rules and not _same(options[key], rules[key])]
    if changed:
        notes.append(f"The published results were made with another {', '.join(changed)}.")
    methods = list(dict.fromkeys(entry.method for entry in entries))
    chosen = [name for name in methods if any(name in run.methods for run in runs)] or methods
    return {name + PUBLISHED: {e.number: e for e in entries if e.method == name} for name in chosen}


def _same(stored: object, rule: object) -> bool:
    return (math.inf if stored == "inf" else stored) == rule


def _costs(table: dict[str, list[Solve]], metric: str) -> dict[str, np.ndarray]:
    # A method with a gap is left out whole: dropping only those problems would bias the rest.
    costs = {}
    for label, line in table.items():
        if metric == "time" and isinstance(line[0], Published):
            continue
        values = [METRICS[metric](run) if run.solved else math.inf for run in line]
        if None not in values:
            costs[label] = np.array(values, dtype=float)
    return costs
