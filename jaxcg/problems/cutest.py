"""The unconstrained and the bounded problems of CUTEst, through the optional package sif2jax."""

import functools
from typing import Any

import jax
import numpy as np

from jaxcg import Bounds
from jaxcg.problems import tables
from jaxcg.problems.problem import Problem

# Each suite, and the list in sif2jax that its problems come from.
SOURCES = {
    "cutest": "unconstrained_minimisation_problems",
    "bounded": "bounded_minimisation_problems",
}


def load(suite: str = "cutest") -> tuple[Problem, ...]:
    """The problems in the order of the peers' table. The import takes a minute or two."""
    # Importing sif2jax would turn float64 on behind the user's back.
    if not jax.config.read("jax_enable_x64"):
        raise ValueError(
            f"The {suite} suite needs float64: "
            'call jax.config.update("jax_enable_x64", True) first.'
        )
    try:
        import sif2jax
    except ImportError as error:
        raise ImportError(
            f"The {suite} suite needs the package sif2jax, which could not be imported "
            f"({error}). Install it with: pip install sif2jax==0.0.8"
        ) from error
    sources = {source.name: source for source in getattr(sif2jax, SOURCES[suite])}
    rows = tables.read(f"published_{suite}")
    if missing := [row["problem"] for row in rows if row["problem"] not in sources]:
        raise ImportError(
            f"This version of sif2jax lacks {len(missing)} of the suite's problems, such as "
            f"{missing[0]}. Install the right one with: pip install sif2jax==0.0.8"
        )
    return tuple(
        _wrap(number, int(row["n"]), sources[row["problem"]], suite == "bounded")
        for number, row in enumerate(rows, start=1)
    )


def _wrap(number: int, n: int, source: Any, bounded: bool) -> Problem:
    def objective(x: jax.Array) -> jax.Array:
        return source.objective(x, source.args)

    bounds = Bounds(*(np.asarray(side, float) for side in source.bounds)) if bounded else None
    start = functools.partial(getattr, source, "y0")
    return Problem(number, source.name, n, objective, start, bounds)
