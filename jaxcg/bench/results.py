"""The results of a benchmark: what was asked for, where it ran, and a record of each solve."""

import csv
import dataclasses
import io
import os
from pathlib import Path
from typing import Any

# A spreadsheet runs a cell that starts with one of these as a formula.
FORMULA_MARKS = ("=", "+", "-", "@")
OWN_SEARCH = "own"  # stored for a method that chooses a line search for each problem


@dataclasses.dataclass(frozen=True)
class Record:
    """One method's solve of one problem. What is not known, or not finite, is None.

    Attributes:
        number: The problem's row in its suite.
        problem: The problem's name.
        n: The number of variables.
        method: The method's label.
        solved: Whether the gradient, recomputed at the returned point, meets the stopping test.
        status: The solver's own status in lower case, or ``"error"`` if the solve raised.
        nit: Iterations.
        nfev: Evaluations of the objective.
        njev: Evaluations that also took the gradient.
        nrestart: Restarts by the method's policy.
        nfallback: Directions that the solver replaced by the negative gradient.
        fun: The recomputed final value.
        grad_norm: The recomputed norm of the final gradient.
        time: Seconds for the solve, compilation apart.
        compile_time: Seconds to compile or to load from the cache; 0 if an earlier row did that.
        error: The exception, if there was one.
    """

    number: int
    problem: str
    n: int
    method: str
    solved: bool
    status: str
    nit: int | None = None
    nfev: int | None = None
    njev: int | None = None
    nrestart: int | None = None
    nfallback: int | None = None
    fun: float | None = None
    grad_norm: float | None = None
    time: float | None = None
    compile_time: float | None = None
    error: str | None = None


@dataclasses.dataclass(frozen=True, repr=False)
class Results:
    """The results of :func:`run` or :func:`load`.

    Attributes:
        suite: The suite's name.
        rows: The numbers of the problems that were asked for.
        methods: For each label, the method and its line search, as text.
        options: The stopping test, the limits and the perturbation of the starts.
        environments: The versions and the device; more than one if the run resumed on others.
        records: The finished solves, by row and then by method.
        digests: For a suite of your own, a digest of each row's function and start.
    """

    suite: str
    rows: list[int]
    methods: dict[str, dict[str, str]]
    options: dict[str, Any]
    environments: list[dict[str, str]]
    records: list[Record]
    digests: dict[str, str] = dataclasses.field(default_factory=dict)

    @property
    def complete(self) -> bool:
        """Whether every method has run on every row."""
        return len(self.records) == len(self.rows) * len(self.methods)

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write a line for each record, with the options, versions and device beside it.

        Text that a spreadsheet would take for a formula gets an apostrophe in front.
        """
        environment = {
            key: "; ".join(dict.fromkeys(each.get(key, "") for each in self.environments))
            for key in self.environments[0]
        }
        shared = {"suite": self.suite, **self.options, **environment}
        text = io.StringIO()
        writer = csv.writer(text)
        writer.writerow([*(f.name for f in dataclasses.fields(Record)), "line_search", *shared])
        for record in self.records:
            search = self.methods[record.method]["line_search"]
            writer.writerow(map(_cell, [*dataclasses.astuple(record), search, *shared.values()]))
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        Path(path).write_text(text.getvalue(), encoding="utf-8", newline="")

    def __repr__(self) -> str:
        solved = sum(record.solved for record in self.records)
        planned = len(self.rows) * len(self.methods)
        return f"<Results {self.suite}: {len(self.records)} of {planned} run, {solved} solved>"


def in_order(results: Results) -> Results:
    """``results`` with its records sorted by row and then by method."""
    labels = list(results.methods)
    records = sorted(results.records, key=lambda r: (r.number, labels.index(r.method)))
    return dataclasses.replace(results, records=records)


def differing_rules(one: Results, other: Results) -> dict[str, tuple[object, object]]:
    """The suite and the options of `one` that the `other` does not share, with both values."""
    own, theirs = ({"suite": each.suite, **each.options} for each in (one, other))
    return {key: (own[key], theirs.get(key)) for key in own if own[key] != theirs.get(key)}


def _cell(value: object) -> object:
    if isinstance(value, str) and value.lstrip().startswith(FORMULA_MARKS):
        return "'" + value
    return value
