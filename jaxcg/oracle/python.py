"""The oracles of functions that JAX cannot trace. They run in Python, in float64.

Each is first called at the start, which must lie inside the bounds, as it is made.
"""

import copy
import functools
import math
import warnings
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcg.backend.cost import ASSUMED_PER_VARIABLE
from jaxcg.inputs.box import Box
from jaxcg.inputs.options import Options
from jaxcg.inputs.space import Space
from jaxcg.oracle import objective, padding
from jaxcg.oracle.caller import Caller
from jaxcg.oracle.capture import capture
from jaxcg.oracle.compiled import Compiled
from jaxcg.oracle.differences import EPS, NOISY, Differences, Steps
from jaxcg.oracle.function import (
    Function,
    Point,
    Product,
    as_jacobian,
    chosen,
    dense,
    joined,
    rounding_unit,
)

# When the value has not fallen by this fraction for this many gradients, which is longer than the
# end of a solve usually takes, their error may be the cause. Finer differences are then taken.
PROGRESS, PATIENCE = 1e-3, 15
# From this many variables on, JAX's gradient, taken an operation at a time, beats differences.
EAGER = 32
# A rounding unit is the first of these that covers an error. Each has its own solver to compile.
GRADES = tuple(2.0**-bits for bits in (52, 39, 34, 29, 23, 18, 13))


class Site(NamedTuple):
    """Where and how a function is called.

    Attributes:
        x0: The start, flat and inside the `box`.
        steps: With `workers` as a function, if there are any.
        widens: As for a `Caller`. It also allows a gradient by JAX.
    """

    space: Space
    x0: np.ndarray
    args: Any
    box: Box
    maxfev: float = math.inf
    steps: Steps = Steps()
    widens: bool = True

    def caller(self, fun: Any) -> Caller:
        return Caller(fun, self.space, self.args, self.widens and self.maxfev > 1)

    def differences(self, function: Any) -> Differences:
        steps = self.steps
        return Differences(function, *self.box, steps=steps.rule, mapper=steps.workers or map)


def oracle(function: Function, site: Site) -> "Objective | Residuals | Composed":
    """The oracle of any function."""
    if function.is_scalar:
        return Objective(function, site)
    if function.outer is None:
        return Residuals(function, site)
    return Composed(Residuals(function._replace(part=None), site), function, site.args)


def _grade(error: float) -> float:
    return next((grade for grade in GRADES if grade >= error), GRADES[-1])


def _rounding_unit(returned: Any, differences: Differences) -> float:
    """That of any function's values, from their dtype and the noise that was measured in them."""
    noise = differences.roughness
    grade = _grade(2 * noise if noise > NOISY else 0)
    return max(rounding_unit(returned), grade)


class Objective:
    """A `ScalarOracle`. It counts the calls of its function, and keeps them within `maxfev`.

    Attributes:
        njev: How many gradients have been taken.
        is_spent: Whether a reading was refused for want of calls.
    """

    aux_types = None

    def __init__(self, function: Function, site: Site) -> None:
        self._function, self._site, self.njev, self.is_spent = function, site, 0, False
        self.cost = ASSUMED_PER_VARIABLE * site.space.size
        self.fun = site.caller(function.fun)
        self._jac = site.caller(function.jac) if callable(function.jac) else None
        self._start: Any = self._evaluate(site.x0)
        # Its calls are counted by `Differences`, for they may be made in another process.
        value = functools.partial(_value, copy.copy(self.fun), function.has_aux)
        self._differences = site.differences(value)
        self._eager, self._lowest, self._idle = None, np.inf, 0
        if site.widens and self.fun.uses_jax and not function.jac and site.space.size >= EAGER:
            self._eager = site.caller(jax.grad(function.fun, has_aux=function.has_aux))

    @property
    def calls(self) -> int:
        """How often the function has been called."""
        return self.fun.calls + self._differences.calls + (self._eager.calls if self._eager else 0)

    @property
    def is_differenced(self) -> bool:
        return not (self._function.jac or self._eager)

    @property
    def is_flat(self) -> bool:
        """Whether no difference has ever changed the value."""
        return bool(self._differences.is_flat)

    @functools.cached_property
    def eps(self) -> float:
        """The first gradient shows how noisy the values are."""
        self._start = self._complete(self._site.x0, *self._start)
        return _rounding_unit(self._returned, self._differences)

    def gradient(self, x: np.ndarray) -> Point:
        if self.eps and self._start:
            known, self._start = self._start, None
            if np.array_equal(x, known.x, equal_nan=True):
                return known  # type: ignore[no-any-return]
        self.is_spent |= self.calls >= self._site.maxfev
        if self.is_spent:  # the solver takes no such point, and soon gives up
            return Point(x, np.nan, np.full_like(x, np.nan), None)  # type: ignore[arg-type]
        return self._complete(x, *self._evaluate(x))

    def _evaluate(self, x: np.ndarray) -> tuple[Any, Any, Any]:
        returned, grad = self.fun(x), None
        if self._function.jac is True:
            returned, grad = objective.without_grad(returned)
        value, aux = objective.value_and_aux(returned, self._function.has_aux, np)
        self._returned = value if value.dtype.kind == "f" else np.float64(value)
        return np.float64(value), aux, grad

    def _complete(self, x: np.ndarray, value: Any, aux: Any, grad: Any) -> Point:
        if self._function.jac is not True and not np.isfinite(value):
            return Point(x, value, np.full_like(x, np.nan), aux)
        self.njev += 1
        left = self._site.maxfev - self.calls
        if self._jac:
            grad = self._jac(x)
        elif self._eager and left > 0:
            grad = self._by_jax(self._eager, x)
        if grad is None and not self._function.jac:
            falls = value < self._lowest - PROGRESS * abs(value)
            self._lowest, self._idle = (value, 0) if falls else (self._lowest, self._idle + 1)
            self._differences.is_fine |= self._idle > PATIENCE
            flat = self._differences(x, value, left)
            self.is_spent |= self._differences.is_spent
            return Point(x, value, flat, aux)
        return Point(x, value, self._packed(grad), aux)

    def _by_jax(self, eager: Caller, x: np.ndarray) -> Any:
        """The gradient of a function that JAX can follow, if not compile, or else None."""
        try:
            grad = eager(x)
        except Exception:  # the user's code has a value here, and refuses a tracer in any way
            self.fun.calls += eager.calls
            self._eager = None
            return None
        return grad[0] if self._function.has_aux else grad

    def _packed(self, grad: Any) -> np.ndarray:
        if self._site.space.structure.num_nodes == 1:
            grad = np.asarray(grad)
            grad = (
                grad.reshape(self._site.space.shapes[0])
                if grad.size == self._site.space.size == 1
                else grad
            )
        self._site.space.check(grad, "The gradient")
        return self._site.space.pack(jax.tree.map(np.asarray, grad), conjugate=True)  # type: ignore[no-any-return]


def _value(fun: Caller, has_aux: bool, x: np.ndarray) -> float:
    returned = fun(x)
    if isinstance(returned, float):
        return returned
    return float(objective.value_and_aux(returned, has_aux, np)[0])


class Residuals:
    """A `VectorOracle`."""

    def __init__(self, function: Function, site: Site) -> None:
        self._function, self._site = function, site
        self._fun = site.caller(function.fun)
        self._jac = site.caller(function.jac) if function.jac else None
        self._first = self._fun(site.x0)
        self.types = chosen(self._first, function.part, np)
        r = joined(self.types, site.space.dtype)
        self.count = self.live = len(r)
        values = functools.partial(_values, self._fun, function.part, _shapes(self.types), len(r))
        self._values, self._differences = values, site.differences(values)
        self._start = r, self._rows(site.x0, r)
        self.eps = _rounding_unit(self.types, self._differences)
        error = 0 if self._jac else max(self._differences.roughness, EPS) ** (2 / 3)
        self.jacobian_eps = _grade(max(self.eps, error))

    @property
    def is_differenced(self) -> bool:
        return self._jac is None

    def returned(self, x: np.ndarray) -> Any:
        return self._first if self._is_start(x) else self._fun(x)

    def jacobian(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        r, rows = self.gradients(x)
        return r, rows.T

    def gradients(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        r, rows = self._linearised(x)
        return r, np.asarray(dense(rows), float)

    def pullback(self, x: np.ndarray) -> tuple[np.ndarray, Product]:
        r, rows = self._linearised(x)
        return r, lambda y: y @ rows

    def of_part(self, part: str) -> "Residuals":
        return Residuals(self._function._replace(part=part), self._site)

    def _is_start(self, x: np.ndarray) -> bool:
        return np.array_equal(x, self._site.x0)

    def _linearised(self, x: np.ndarray) -> tuple[np.ndarray, Any]:
        if self._is_start(x):
            return self._start
        r = self._values(x)
        return r, self._rows(x, r)

    def _rows(self, x: np.ndarray, r: np.ndarray) -> Any:
        if not (self._jac and len(r)):
            return self._differences(x, r) if len(r) else np.zeros((0, len(x)))
        name = f"The jac of {self._function.name}" if self._function.prefers_jax else "jac"
        return as_jacobian(self._jac(x), len(r), len(x), np, name)


def _shapes(arrays: Any) -> list[tuple[int, ...]]:
    return [leaf.shape for leaf in jax.tree.leaves(arrays)]


def _values(fun: Caller, part: str | None, shapes: Any, count: int, x: np.ndarray) -> np.ndarray:
    found = chosen(fun(x), part, np)
    values: np.ndarray = joined(found, x.dtype)
    if _shapes(found) == shapes:
        return values
    if len(values) >= count:
        raise ValueError(
            f"What the function returns must have the shapes of what it returned at the start, "
            f"{shapes}, but has {_shapes(found)}. If it calls solve_ivp, the integration may have "
            "failed at the start, and returned too few points: start elsewhere, or tighten rtol."
        )
    warnings.warn(
        "The function returned fewer values than at the start, as solve_ivp does when its "
        "integration fails. Such a point counts as NaN, and is avoided.",
        RuntimeWarning,
        stacklevel=1,
    )
    return np.full(count, np.nan, values.dtype)


class Composed:
    """A function's `outer` part, which JAX differentiates, of the `inner` oracle for the rest."""

    def __init__(self, inner: Residuals, function: Function, args: Any) -> None:
        self.inner, self._function, self._args = inner, function, args
        self.eps, self.jacobian_eps = inner.eps, inner.jacobian_eps
        self.is_differenced = inner.is_differenced
        wide = jax.tree.map(lambda a: a.astype(np.result_type(a, float)), inner.types)
        image, values, outer = Space.flat(wide), np.zeros(inner.count), function.outer
        assert outer is not None
        flat = Function(lambda v, *args: outer(image.unpack(v), *args), part=function.part)
        with jax.enable_x64(True):
            call = capture((flat,), Options(), values, args, as_given=True)
            call = padding.pad(call, Space.flat(values), pads_x=True)
            self._length = getattr(call.functions[0].fun, "length", inner.count)
            self._outer = Compiled(call, call.functions[0], Space.flat(self._padded(values)))
        self.count, self.live, self.types = self._outer.count, self._outer.live, self._outer.types

    def returned(self, x: np.ndarray) -> Any:
        values = joined(chosen(self.inner.returned(x), None, np), x.dtype)
        return self._outer.returned(self._padded(values))

    def jacobian(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._outer.along(*map(self._padded, self.inner.jacobian(x)))  # type: ignore[no-any-return]

    def of_part(self, part: str) -> "Composed":
        return Composed(self.inner, self._function._replace(part=part), self._args)

    def _padded(self, array: np.ndarray) -> np.ndarray:
        return array.take(np.arange(self._length), -1, mode="clip")
