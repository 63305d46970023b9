"""What ``jaxcg fit --model`` may name: a curve of ours, a formula, or a function in a file."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxcg.applications.tables.cells import as_symbol
from jaxcg.applications.tables.layout import called
from jaxcg.cli.fit import formula
from jaxcg.cli.loading import load_function

# In these, x0 is the least x.
FORMULAS = {
    "exponential": "initial * exp(rate * (x - x0))",
    "logistic": "limit / (1 + exp(-rate * (x - midpoint)))",
    "gompertz": "limit * exp(-exp(-rate * (x - inflection)))",
    "gaussian": "height * exp(-((x - centre) / width)^2 / 2)",
}
BASELINES = {"none": "", "constant": " + baseline", "linear": " + baseline + slope * (x - x0)"}
POSITIONS = ("midpoint", "inflection", "centre")  # parameters that are values of x, such as a date
NAMES = ("polynomial", *FORMULAS)


class Curve(NamedTuple):
    """A model for `jaxcg.curve_fit`.

    Attributes:
        model: ``model(x, *params)``.
        formula: As it is shown.
        names: The parameters of a formula. Those of a function are left to `jaxcg.curve_fit`.
        origin: The value of x that the formula calls x0, if it has one.
        p0: Its own start, if it has one,
        bounds: and bounds.
        notes: What the user may not have meant.
    """

    model: Callable[..., Any]
    formula: str
    names: tuple[str, ...] = ()
    origin: float | None = None
    p0: Any = None
    bounds: Any = None
    notes: tuple[str, ...] = ()


def named(name: str, baseline: str, x: np.ndarray) -> Curve:
    """One of `FORMULAS` on one of `BASELINES`."""
    return _of_formula(FORMULAS[name] + BASELINES[baseline], "x", float(x.min()))


def polynomial(degree: int, x: np.ndarray) -> Curve:
    """In powers of x; or of x - x0 for data far from zero, where those of x are nearly alike."""
    base = "(x - x0)" if np.abs(x).min() > np.ptp(x) else "x"
    terms = ["c0", f"c1 * {base}", *(f"c{k} * {base}^{k}" for k in range(2, degree + 1))]
    curve = _of_formula(" + ".join(terms[: degree + 1]), "x", float(x.min()))
    return curve._replace(p0=[0.0] * (degree + 1))


def typed(text: str, column: str) -> Curve:
    """A user's formula in x, or in the name of the `column` of x."""
    parsed = formula.parse(text)
    variable = _variable(parsed.names, column)
    if variable is None and len(parsed.steps) == 1:
        raise ValueError(
            f"Unknown model {text!r}. Give {', '.join(NAMES)}, file.py:function, or a formula "
            "that uses x, such as 'a*exp(-x/tau)+c'."
        )
    if variable is None:
        raise ValueError(
            f"None of the names in {text!r} ({', '.join(parsed.names) or 'it has none'}) is the "
            f"column of x, {column!r}. Give a formula that uses x or that name, or another --x."
        )
    curve = _of_formula(" ".join(text.split()), variable)
    if not curve.names:
        raise ValueError(f"The formula {text!r} has no parameter to fit. Add one, as in 'a*x'.")
    if "e" in parsed.steps:
        return curve._replace(notes=("In the formula, e is the constant 2.718, and no parameter.",))
    return curve


def _variable(names: tuple[str, ...], column: str) -> str | None:
    """Of t and T, only the one that the column has."""
    alike = [name for name in names if called([column], name)]
    return next((name for name in ("x", as_symbol(column), *alike) if name in names), None)


def from_file(reference: str) -> Curve:
    """A user's function, with any ``p0`` and ``bounds`` that its file defines."""
    model, defined = load_function(reference, "x and the parameters")
    shown = f"{reference.rpartition(':')[2]}{inspect.signature(model)}"
    return Curve(model, shown, p0=defined.get("p0"), bounds=defined.get("bounds"))


def _of_formula(text: str, variable: str, origin: float | None = None) -> Curve:
    parsed = formula.parse(text)
    known = {"x0": origin} if origin is not None and "x0" in parsed.names else {}
    names = tuple(name for name in parsed.names if name != variable and name not in known)

    def model(x: Any, *params: Any) -> Any:
        return parsed.evaluate({variable: x, **known, **dict(zip(names, params, strict=True))})

    # A positional-only parameter may be called lambda.
    listed = [inspect.Parameter(n, inspect.Parameter.POSITIONAL_ONLY) for n in (variable, *names)]
    vars(model)["__signature__"] = inspect.Signature(listed)
    return Curve(model, text, names, known.get("x0"))
