"""CUTEst's suites and its square systems, through the optional package sif2jax."""

import ast
import functools
import importlib
import importlib.util
import math
import sys
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg import Bounds, Constraint
from jaxcg.problems import tables
from jaxcg.problems.problem import Problem

# Each suite, and the list in sif2jax that its problems come from.
SOURCES = {
    "cutest": "unconstrained_minimisation_problems",
    "bounded": "bounded_minimisation_problems",
}
_INSTALL = "pip install sif2jax==0.0.8"

# Importing sif2jax builds every problem, which takes minutes. The modules of those with
# constraints are imported one at a time instead, as parts of a package of this name that runs none
# of its `__init__` files.
_ALIAS = "_jaxcg_sif2jax"
_FOLDERS = ("_nonlinear_equations", "_constrained_minimisation", "_quadratic_problems")


def load(suite: str = "cutest") -> tuple[Problem, ...]:
    """The problems in the order of the peers' table. The import takes a minute or two."""
    _require_float64(f"The {suite} suite needs")
    try:
        import sif2jax
    except ImportError as error:
        raise ImportError(
            f"The {suite} suite needs the package sif2jax, which could not be imported "
            f"({error}). Install it with: {_INSTALL}"
        ) from error
    sources = {source.name: source for source in getattr(sif2jax, SOURCES[suite])}
    rows = tables.read(f"published_{suite}")
    if missing := [row["problem"] for row in rows if row["problem"] not in sources]:
        raise ImportError(
            f"This version of sif2jax lacks {len(missing)} of the suite's problems, such as "
            f"{missing[0]}. Install the right one with: {_INSTALL}"
        )
    return tuple(
        _wrap(number, row, sources[row["problem"]], suite == "bounded")
        for number, row in enumerate(rows, start=1)
    )


def constrained(every: int = 1) -> tuple[Problem, ...]:
    """The problems of the constrained suite in the order of the peers' table, or every so many."""
    rows = list(enumerate(tables.read("published_constrained"), start=1))
    return tuple(_constrained(number, row) for number, row in rows[::every])


def square_system(name: str) -> tuple[Callable[[jax.Array], jax.Array], np.ndarray]:
    """The function and the start of a system of equations, without its bounds.

    Variables that equal bounds fix are left out, if that is what makes it square.
    """
    source = _source(name)
    x0, (lower, upper) = np.asarray(source.y0, float), _bounds(source)
    equations = functools.partial(_rows, source, 0)
    if jax.eval_shape(equations, x0).size == x0.size:
        return equations, x0
    free, fixed = np.flatnonzero(lower < upper), np.clip(x0, lower, upper)
    return lambda x: equations(jnp.asarray(fixed).at[free].set(x)), x0[free]


def _constrained(number: int, row: dict[str, str]) -> Problem:
    source = _source(row["problem"])
    constraints = []
    if int(row["equalities"]):
        constraints.append(Constraint(functools.partial(_rows, source, 0), 0.0, 0.0))
    if row["senses"]:
        # sif2jax 0.0.8 returns the rows of the SIF file as they stand, without their senses.
        limits = np.array([_limits(sense) for sense in row["senses"].split()])
        constraints.append(Constraint(functools.partial(_rows, source, 1), *limits.T))
    best = float(row["best"] or math.nan)
    return _wrap(number, row, source, True, constraints=tuple(constraints), best=best)


def _wrap(number: int, row: dict[str, str], source: Any, bounded: bool, **fields: Any) -> Problem:
    def objective(x: jax.Array) -> jax.Array:
        return source.objective(x, source.args)

    bounds = Bounds(*_bounds(source)) if bounded else None
    start = functools.partial(getattr, source, "y0")
    return Problem(number, row["problem"], int(row["n"]), objective, start, bounds, **fields)


def _limits(sense: str) -> tuple[float, float]:
    """G is at least zero and L at most zero. A number is the other end of a range from zero."""
    end = float({"G": "inf", "L": "-inf"}.get(sense, sense))
    return min(end, 0), max(end, 0)


def _rows(source: Any, kind: int, x: jax.Array) -> jax.Array:
    """The equalities (kind 0) or the inequalities (kind 1), as one vector."""
    parts = jax.tree.leaves(source.constraint(jnp.asarray(x))[kind])
    return jnp.concatenate([jnp.ravel(part) for part in parts])


def _bounds(source: Any) -> list[np.ndarray]:
    sides = source.bounds or (-math.inf, math.inf)
    return [np.full(np.shape(source.y0), side, float) for side in sides]


def _require_float64(subject: str) -> None:
    # Importing sif2jax would turn float64 on behind the user's back.
    if not jax.enable_x64.value:
        raise ValueError(
            f'{subject} float64: call jax.config.update("jax_enable_x64", True) first.'
        )


def _source(name: str) -> Any:
    _require_float64("CUTEst's problems need")
    name = name.replace("-", "_")
    if name not in _modules():
        raise ImportError(f"sif2jax lacks {name}. Install it with: {_INSTALL}")
    return getattr(importlib.import_module(_modules()[name]), name)()


@functools.cache
def _modules() -> dict[str, str]:
    """For each problem, the module that defines it. There are none without sif2jax."""
    spec = importlib.util.find_spec("sif2jax")
    if spec is None or spec.origin is None:
        return {}
    root = Path(spec.origin).parent
    found: dict[str, str] = {}
    for parts in [(), ("cutest",), *(("cutest", folder) for folder in _FOLDERS)]:
        package = types.ModuleType(".".join((_ALIAS, *parts)))
        package.__path__ = [str(root.joinpath(*parts))]
        sys.modules[package.__name__] = package
    for folder in _FOLDERS:
        listing = (root / "cutest" / folder / "__init__.py").read_text(encoding="utf-8")
        for node in ast.parse(listing).body:
            if isinstance(node, ast.ImportFrom) and node.level == 1:
                module = f"{_ALIAS}.cutest.{folder}.{node.module}"
                found |= {alias.name: module for alias in node.names}
    return found
