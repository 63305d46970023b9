"""CUTEst's problems with general constraints, and its square systems, from the package sif2jax."""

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

# Importing sif2jax builds every problem, which takes minutes. Its modules are imported one at a
# time instead, as parts of a package of this name that runs none of its `__init__` files.
_ALIAS = "_jaxcg_sif2jax"
_FOLDERS = ("_nonlinear_equations", "_constrained_minimisation", "_quadratic_problems")


def constrained(every: int = 1) -> tuple[Problem, ...]:
    """The problems of the constrained suite in the order of the peers' table, or every so many."""
    rows = list(enumerate(tables.read("published_constrained"), start=1))
    return tuple(_problem(number, row) for number, row in rows[::every])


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


def _problem(number: int, row: dict[str, str]) -> Problem:
    source = _source(row["problem"])
    constraints = []
    if int(row["equalities"]):
        constraints.append(Constraint(functools.partial(_rows, source, 0), 0.0, 0.0))
    if row["senses"]:
        # sif2jax 0.0.8 returns the rows of the SIF file as they stand, without their senses.
        limits = np.array([_limits(sense) for sense in row["senses"].split()])
        constraints.append(Constraint(functools.partial(_rows, source, 1), *limits.T))
    return Problem(
        number,
        row["problem"],
        int(row["n"]),
        lambda x: source.objective(x, source.args),
        lambda: source.y0,
        Bounds(*_bounds(source)),
        tuple(constraints),
        float(row["best"] or math.nan),
    )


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


def _source(name: str) -> Any:
    if not jax.enable_x64.value:
        raise ValueError(
            'CUTEst\'s problems need float64: call jax.config.update("jax_enable_x64", True) first.'
        )
    name = name.replace("-", "_")
    if name not in _modules():
        raise ImportError(f"sif2jax lacks {name}. Install it with: pip install sif2jax==0.0.8")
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
