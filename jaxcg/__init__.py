"""Minimisers, fitters and root finders in JAX."""

# ruff: noqa: F405

import importlib
import sys
from typing import TYPE_CHECKING, Any

__version__ = "0.4.0"

__all__ = [
    "ApproximateWolfe",
    "Armijo",
    "Bounds",
    "Constraint",
    "CurveFit",
    "Direction",
    "Exact",
    "GlobalResult",
    "History",
    "InverseHessian",
    "LeastSquaresResult",
    "Method",
    "Minima",
    "Products",
    "Result",
    "RootResult",
    "Status",
    "Stepper",
    "StepperState",
    "StrongWolfe",
    "Wolfe",
    "as_optax",
    "as_scipy",
    "best_result",
    "curve_fit",
    "distinct_minima",
    "draw_starts",
    "global_minimize",
    "inverse_hessian",
    "least_squares",
    "minimize",
    "multistart",
    "profile_intervals",
    "root",
]

# These load on first use, which keeps `import jaxcg` light.
_SUBPACKAGES = ("applications", "bench", "plots", "problems")

# Until JAX is loaded the solvers wait too, so that the command line can answer without it.
if TYPE_CHECKING or "jax" in sys.modules:
    from jaxcg.api.names import *  # noqa: F403


def __getattr__(name: str) -> Any:
    if name in _SUBPACKAGES:
        return importlib.import_module(f"jaxcg.{name}")
    if name in __all__:
        value = globals()[name] = getattr(importlib.import_module("jaxcg.api.names"), name)
        return value
    raise AttributeError(f"module 'jaxcg' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__, *_SUBPACKAGES})
