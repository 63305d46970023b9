"""The suites: each paper's problems, with the rules of its comparison."""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any, overload

from jaxcg.problems import cutest, tables
from jaxcg.problems.problem import Problem, Start, make
from jaxcg.problems.tables import Published


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Suite(Sequence[Problem]):
    """A sequence of problems in table order, with the rules under which they are compared.

    Attributes:
        name: The suite's name.
        problems: The problems. ``suite[0]`` is the first and ``suite.row(1)`` the same one.
        methods: The methods that its paper compares.
        gtol: A run has solved a problem when the gradient's norm is at most this. Under
            constraints this limits the violation instead.
        norm: The norm of that test: 2 or infinity.
        maxiter: The limit on iterations.
        maxfev: The limit on evaluations, if there is one.
        wolfe: For each of the paper's methods, the constants (c1, c2) of its Wolfe line search.
        published: The published results, one for each problem and method.
    """

    name: str
    problems: Sequence[Problem]
    _: dataclasses.KW_ONLY
    methods: tuple[str, ...] = ("auto",)
    gtol: float = 1e-6
    norm: float = 2
    maxiter: int = 10_000
    maxfev: int | None = None
    wolfe: Mapping[str, tuple[float, float]] = dataclasses.field(default_factory=dict)
    published: tuple[Published, ...] = ()

    def __post_init__(self) -> None:
        numbers = {problem.number for problem in self.problems}
        if not numbers or len(numbers) != len(self.problems):
            raise ValueError("A suite needs one problem or more, each with a number of its own.")

    def row(self, number: int) -> Problem:
        """The problem with this number in the paper's table."""
        for problem in self.problems:
            if problem.number == number:
                return problem
        numbers = [problem.number for problem in self.problems]
        raise ValueError(
            f"The {self.name} suite has no row {number!r}: "
            f"its rows are {min(numbers)} to {max(numbers)}."
        )

    @overload
    def __getitem__(self, index: int) -> Problem: ...
    @overload
    def __getitem__(self, index: slice) -> Sequence[Problem]: ...
    def __getitem__(self, index: int | slice) -> Problem | Sequence[Problem]:
        return self.problems[index]

    def __len__(self) -> int:
        return len(self.problems)

    def __repr__(self) -> str:
        return f"<Suite {self.name}: {len(self)} problems; {', '.join(self.methods)}>"


def _paper(wolfe: dict[str, tuple[float, float]], **rules: Any) -> dict[str, Any]:
    return {"methods": tuple(wolfe), "wolfe": MappingProxyType(wolfe), **rules}


# The Wolfe constants that the first two papers print for most of their methods.
USUAL = (0.01, 0.1)

# Every suite stops at a gradient norm of 1e-6. The TTUMW paper prints neither Wolfe constants nor
# an iteration limit, so it gets those of the TTRMIL+ paper.
RULES: dict[str, dict[str, Any]] = {
    "ttrmil": _paper(
        {"rmil": USUAL, "rmil+": USUAL, "prp": USUAL, "ttrmil": (1e-4, 0.8), "ttrmil+": USUAL},
        maxiter=10_000,
    ),
    "fmsd": _paper({"jyjll": USUAL, "fmsd": (0.02, 0.2)}, norm=math.inf, maxiter=2_000),
    "ttumw": _paper({"ttprp": USUAL, "tths": USUAL, "ttumw": USUAL}, maxiter=10_000),
    **{
        name: {"methods": ("auto",), "norm": math.inf, "maxiter": 20_000, "maxfev": 20_000}
        for name in (*cutest.SOURCES, "constrained")
    },
}


def suite(name: str) -> Suite:
    """A suite of benchmark problems.

    Args:
        name: ``"ttrmil"`` (104 problems), ``"fmsd"`` (132) or ``"ttumw"`` (267), after the method
            of its paper; or ``"cutest"`` (197), ``"bounded"`` (103) or ``"constrained"`` (200),
            which are CUTEst's, and need float64 and the package sif2jax.

    Examples:
        >>> import jaxcg.problems
        >>> problems = jaxcg.problems.suite("ttrmil")
        >>> problems
        <Suite ttrmil: 104 problems; rmil, rmil+, prp, ttrmil, ttrmil+>
        >>> problems.row(5)
        Problem(number=5, name='ext_rosenbrock', n=1000)
    """
    key = str(name).lower()
    if key not in RULES:
        raise ValueError(f"Unknown suite {name!r}. Choose one of: {', '.join(RULES)}.")
    return _load(key)


@functools.cache
def _load(name: str) -> Suite:
    if name in cutest.SOURCES:
        problems = cutest.load(name)
    elif name == "constrained":
        problems = cutest.constrained()
    else:
        problems = tuple(
            make(int(row["number"]), row["function"], int(row["n"]), _start(row["start"]))
            for row in tables.read(f"suite_{name}")
        )
    return Suite(name, problems, published=tables.published(name), **RULES[name])


def _start(cell: str) -> Start | None:
    if cell == "standard":
        return None
    if cell == "range":
        return lambda i: i
    return [float(number) for number in cell.split()]
