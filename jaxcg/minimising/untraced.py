"""An objective that JAX cannot trace, for a stepwise solve in float64."""

import contextlib
import copy
import dataclasses
import functools
import multiprocessing
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import jax
import numpy as np

from jaxcg.backend.cost import ASSUMED_PER_VARIABLE
from jaxcg.inputs.limits import Limits
from jaxcg.inputs.options import Options
from jaxcg.inputs.scipy_style import Steps
from jaxcg.minimising import plain
from jaxcg.oracle import objective, untraced
from jaxcg.oracle.differences import EPS, Differences
from jaxcg.results.minimum import Result
from jaxcg.results.status import Status
from jaxcg.solvers.minimiser.state import Point

# Values with more noise than this, as a fraction of their size, are judged as float32's are.
NOISY = 1e-10
NARROW_EPS = float(np.finfo(np.float32).eps)
# When the value has not fallen by this fraction for this many gradients, which is longer than the
# end of a solve usually takes, their error may be the cause. Finer differences are then taken.
PROGRESS, PATIENCE = 1e-3, 15
# From this many variables on, JAX's gradient, taken an operation at a time, beats differences.
EAGER = 32


class Objective:
    """The value and the gradient of a flat x. It is first called at the start, as it is made.

    Args:
        options: Checked ones.
        limits: From `check_limits`, with `untraced.bounds`.
        widens: As for `untraced.Function`. It also allows a gradient by JAX.

    Attributes:
        x0: The start, flat and inside the bounds.
        njev: How many gradients have been taken.
    """

    def __init__(
        self, fun: Any, options: Options, x0: Any, args: Any, limits: Limits, widens: bool = True
    ) -> None:
        self.space, x0 = untraced.flatten(x0)
        self._options, self._args, self._limits = options, args, limits
        self._sides = untraced.sides(limits.bounds, self.space)
        self.x0, self.njev, self._is_spent = np.clip(x0, *self._sides), 0, False
        wrap = functools.partial(
            untraced.Function, space=self.space, args=args, widens=widens and limits.maxfev > 1
        )
        self.fun, self._jac = wrap(fun), wrap(options.jac) if callable(options.jac) else None
        self._differences = Differences(self.fun)
        self._first: Any = self._evaluate(self.x0)
        self._eager, self._lowest, self._idle = None, np.inf, 0
        if widens and self.fun.uses_jax and not options.jac and self.space.size >= EAGER:
            self._eager = wrap(jax.grad(fun, has_aux=options.has_aux))

    def calls(self) -> int:
        """How often the function has been called."""
        return self.fun.calls + self._differences.calls + (self._eager.calls if self._eager else 0)

    def source(self, **differencing: Any) -> plain.Source:
        """The objective for one solve. The keywords are those of `Differences`."""
        # Its calls are counted by `Differences`, for they may be made in another process.
        value = functools.partial(_value, copy.copy(self.fun), self._options.has_aux)
        self._differences = Differences(value, *self._sides, **differencing)
        first: Point | None = self._complete(self.x0, *self._first)

        def read(x: np.ndarray) -> Point:
            nonlocal first
            known, first = first, None
            return known if known and np.array_equal(x, self.x0, equal_nan=True) else self._read(x)

        noisy = self._is_narrow or self._differences.roughness > NOISY
        cost, eps = ASSUMED_PER_VARIABLE * self.space.size, NARROW_EPS if noisy else EPS
        return plain.Source(self.space, read, None, cost, eps, self.calls)

    def solve(self, steps: Steps | None = None) -> Result:
        """The result, in NumPy's arrays. The callback among the options is ordinary Python."""
        options, steps = self._options, steps or Steps()
        with _mapper(None if options.jac else steps.workers) as mapper:
            source = self.source(steps=steps.rule, mapper=mapper)
            with jax.enable_x64(True):
                run = plain.start(source, options, self.x0, self._args, self._limits)
            result = plain.complete(run, source, options, may_compile=False)
        if self._is_spent and not result.success:
            result.status = np.int32(Status.MAX_EVALUATIONS)  # type: ignore[assignment]
        elif (
            self._differences.is_flat
            and self._limits.gtol is None
            and result.status == Status.CONVERGED
        ):
            result.status = np.int32(Status.STALLED)  # type: ignore[assignment]  # on a plateau
        scalars = {
            name: getattr(result, name)[()] for name in ("fun", "grad_norm", "status", "nit")
        }
        remark = untraced.remark(bool(options.jac or self._eager))
        scalars["_njev"] = np.int32(self.njev)
        return dataclasses.replace(result, **scalars, _remark=remark)

    def _read(self, x: np.ndarray) -> Point:
        self._is_spent |= self.calls() >= self._limits.maxfev
        if self._is_spent:  # the solver takes no such point, and soon gives up
            return Point(None, np.nan, np.full_like(x, np.nan), None)  # type: ignore[arg-type]
        return self._complete(x, *self._evaluate(x))

    def _evaluate(self, x: np.ndarray) -> tuple[Any, Any, Any]:
        returned, grad = self.fun(x), None
        if self._options.jac is True:
            returned, grad = objective.without_grad(returned)
        value, aux = objective.value_and_aux(returned, self._options.has_aux, np)
        self._is_narrow = value.dtype.kind == "f" and value.dtype.itemsize < 8
        return np.float64(value), aux, grad

    def _complete(self, x: np.ndarray, value: Any, aux: Any, grad: Any) -> Point:
        if self._options.jac is not True and not np.isfinite(value):
            return Point(None, value, np.full_like(x, np.nan), aux)
        self.njev += 1
        left = self._limits.maxfev - self.calls()
        if self._jac:
            grad = self._jac(x)
        elif self._eager and left > 0:
            grad = self._by_jax(self._eager, x)
        if grad is None and not self._options.jac:
            falls = value < self._lowest - PROGRESS * abs(value)
            self._lowest, self._idle = (value, 0) if falls else (self._lowest, self._idle + 1)
            self._differences.is_fine |= self._idle > PATIENCE
            flat = self._differences(x, value, left)
            self._is_spent |= self._differences.is_spent
            return Point(None, value, flat, aux)
        return Point(None, value, self._packed(grad), aux)

    def _by_jax(self, eager: untraced.Function, x: np.ndarray) -> Any:
        """The gradient of a function that JAX can follow, if not compile, or else None."""
        try:
            grad = eager(x)
        except Exception:  # its value was had here, so the fault is not its own
            self.fun.calls += eager.calls
            self._eager = None
            return None
        return grad[0] if self._options.has_aux else grad

    def _packed(self, grad: Any) -> np.ndarray:
        if self.space.structure.num_nodes == 1:
            grad = np.asarray(grad)
            grad = grad.reshape(self.space.shapes[0]) if grad.size == self.space.size == 1 else grad
        self.space.check(grad, "The gradient")
        return self.space.pack(jax.tree.map(np.asarray, grad), conjugate=True)  # type: ignore[no-any-return]


def _value(fun: untraced.Function, has_aux: bool, x: np.ndarray) -> float:
    returned = fun(x)
    if isinstance(returned, float):
        return returned
    return float(objective.value_and_aux(returned, has_aux, np)[0])


@contextlib.contextmanager
def _mapper(workers: Any) -> Iterator[Callable[..., Any]]:
    if workers in (None, 1) or callable(workers):
        yield workers if callable(workers) else map
        return
    # Forking a process that runs JAX can deadlock.
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(None if workers == -1 else workers, context) as pool:
        yield pool.map
