"""A checked call of `curve_fit`, which can be solved from any start: one fit, or a batch."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg import tree
from jaxcg.backend import xla
from jaxcg.driver import solve
from jaxcg.fitting import (
    evaluation,
    losses,
    misfit,
    parameters,
    pattern,
    reshaping,
    rounding,
    single,
)
from jaxcg.fitting.data import Data, as_floats, check_counts, check_finite
from jaxcg.fitting.data import prepare as prepare_data
from jaxcg.fitting.results import CurveFit
from jaxcg.fitting.seal import Seal
from jaxcg.fitting.search import sample
from jaxcg.inputs.bounds import Bounds
from jaxcg.oracle import fidelity
from jaxcg.oracle.capture import UntraceableError
from jaxcg.oracle.function import Function
from jaxcg.sweep import engine, written
from jaxcg.sweep.engine import Batching

SHARED = Data(None, None, None, None)


class Fitting(NamedTuple):
    """A model with its data and options.

    Attributes:
        problem: Its data is real and of one shape, and its model is restated to match.
        model: The user's own.
        axes: 0 for each array of the data that has a row for each fit.
        widens: Whether it is a batch whose model needs float64 to mean what it does in Python.
        seal: On the data that a batch's result goes on reading.
    """

    problem: single.Curve
    model: Callable[..., Any]
    axes: Data
    batching: Batching
    is_complex: bool
    widens: bool = False
    seal: Seal = Seal(())

    def changed(self, **fields: Any) -> "Fitting":
        """With these fields of the `problem` replaced."""
        return self._replace(problem=self.problem._replace(**fields))

    def as_written(self, starts: Any) -> "Fitting":
        """A batch that will fit the model as Python evaluates it."""
        predict = functools.partial(misfit.predict, self.problem.model)
        task = self.problem.task(starts)
        task = task._replace(functions=(Function(predict),), args=(self.problem.data.x,))
        need = written.need(task, None if self.axes.x is None else (self.axes.x,))
        if need is not written.Need.PYTHON:
            return self._replace(widens=need is written.Need.FLOAT64)
        for name in self.batching.given:
            raise written.refusal(f"drop {name}, so that the rows are fitted in turn from Python")
        checked = fidelity.in_python(predict)
        return self.changed(model=lambda x, *params: checked(params, x))

    def precision(self) -> contextlib.AbstractContextManager[None]:
        """The context for any work on a batch."""
        return jax.enable_x64(True) if self.widens else contextlib.nullcontext()

    def detached(self) -> "Fitting":
        """For a result to keep. One fit gets its own copy of the data, but a batch may be vast."""
        data, is_batch = self.problem.data, self.axes.y is not None
        seal = Seal(data if is_batch else ())
        if not is_batch:
            data = jax.tree.map(lambda a: a.copy() if isinstance(a, np.ndarray) else a, data)
        kept = self.changed(data=data, model=fidelity.frozen(self.problem.model))
        return kept._replace(model=fidelity.frozen(self.model), batching=Batching(), seal=seal)

    def is_traced(self, *others: Any) -> bool:
        """Whether a transformation is under way, or has left its tracers here."""
        leaves = jax.tree.leaves((self.problem.data, self.problem.bounds, others))
        return not xla.is_outermost() or any(isinstance(a, jax.core.Tracer) for a in leaves)

    def rows(self, index: Any, like: Any) -> "Fitting":
        """The fit or fits at `index`, of a batch whose starts are `like`."""
        problem, bounds = self.problem, self.problem.bounds
        if bounds is not None:
            bounds = Bounds(
                *(s[index] if s.ndim > 1 else s for s in parameters.sides(bounds, like))
            )
        parts = zip(problem.data, self.axes, strict=True)
        data = Data._make(a if axis is None else take(a, index) for a, axis in parts)
        changed = self.changed(
            data=data, bounds=bounds, options=problem.options._replace(progress=False)
        )
        return changed._replace(axes=self.axes if np.ndim(index) else SHARED, batching=Batching())

    def is_compiled(self, starts: Any) -> bool:
        """Whether a batch is one program. If not, its rows are fitted in turn."""
        if self._must_compile(starts) or self.problem.jit is False:
            return self._must_compile(starts)
        start = np.ones(starts.shape[1], starts.dtype)
        return solve.capture(self.rows(0, starts).problem.task(start)) is not None

    def _must_compile(self, starts: Any) -> bool:
        problem = self.problem
        if problem.jit or self.batching.given or self.is_traced(starts):
            return True
        return xla.is_spread(jax.tree.leaves((problem.data, starts)))

    def solve(self, starts: Any) -> CurveFit:
        """The fit from one start, or a fit from each row of them."""
        problem = self.problem
        if starts.ndim == 1:
            return self._unlifted(single.fit(problem, starts))
        if (must := self._must_compile(starts)) or problem.jit is None:
            axes = None if self.axes.y is None else tuple(self.axes)
            with contextlib.suppress(UntraceableError):
                task, batching = problem.task(starts), self.batching._replace(args_axes=axes)
                fits = engine.solve(task, batching, optional=not must)
                read = functools.partial(engine.arrays_read, task, axes)
                rounding.warn_of(fits, read, xdata=problem.data.x, ydata=problem.data.y)
                return self._unlifted(fits)
        return stack([self.rows(k, starts).solve(start) for k, start in enumerate(starts)])

    def _unlifted(self, fit: CurveFit) -> CurveFit:
        if self.problem.loss != "poisson":
            return fit
        xp = tree.library(fit.cost)
        return dataclasses.replace(fit, cost=xp.maximum(fit.cost - self.lift(fit.cost.dtype), 0))

    def lift(self, dtype: Any) -> Any:
        """What the residuals of empty bins add to each Poisson cost."""
        y = self.problem.data.y
        empty = (y == 0).sum(tuple(range(self.axes.y is not None, y.ndim)))
        return (empty.astype(dtype) * (losses.LIFT / 2)).astype(dtype)

    def each(self, function: Callable[[Any, Data], Any], params: Any, compiled: bool) -> Any:
        """``function(params, data)`` of one fit, or of each in a batch."""
        data = self.problem.data
        if params.ndim == 1:
            return function(params, data)
        own = {name: getattr(data, name) for name, a in self.axes._asdict().items() if a == 0}
        if compiled:
            return jax.vmap(lambda p, own: function(p, data._replace(**own)))(params, own)
        return stack([function(p, data._replace(**take(own, k))) for k, p in enumerate(params)])

    def residuals(self, params: Any) -> Any:
        """The data less the model, weighted. NaN for a point that is left out."""
        if params.ndim > 2:
            rows = self.residuals(params.reshape(-1, params.shape[-1]))
            return rows.reshape(*params.shape[:-1], *rows.shape[1:])
        problem, is_traced = self.problem, self.is_traced(params)

        def of_row(params: Any, data: Data) -> Any:
            predicted = problem.model(data.x, *params)
            xp = tree.library(predicted, data.y)
            predicted = xp.broadcast_to(predicted, data.y.shape)
            if problem.loss == "poisson":
                with np.errstate(all="ignore"):
                    return -losses.deviance_residuals(predicted, data.y, xp)
            return xp.where(xp.isnan(data.y), np.nan, data.weigh(data.y - predicted))

        if is_traced or params.ndim > 1:
            with self.precision():
                compiled = params.ndim > 1 and self.is_compiled(params)
                found = self.each(
                    of_row, params if compiled or is_traced else np.asarray(params), compiled
                )
                found = jax.device_get(found) if self.widens else found
        else:
            with jax.enable_x64(self.is_wide(params)):
                found = np.asarray(of_row(np.asarray(params, float), problem.data), params.dtype)
        return reshaping.joined(found) if self.is_complex else found

    def has_pattern(self, params: Any) -> bool:
        """Whether the residuals of one fit are alike along any of its predictors."""
        data = self.problem.data.on_host()
        left, whole = np.asarray(self.residuals(params)), np.asarray(data.weigh(data.y))
        whole = reshaping.joined(whole) if self.is_complex else whole
        axes = np.asarray(sample.axes(data.x, left.shape, np))
        return any(pattern.has_pattern(x, left.ravel(), whole.ravel()) for x in axes)

    def trace(self, start: Any) -> evaluation.Traced | None:
        """The flat model of one fit, in the precision of that fit. None if it is not JAX's."""
        problem = self.problem
        flat = functools.partial(evaluation.flat, problem.model, problem.data.y.shape)
        return evaluation.trace(flat, len(start), problem.data.x, single.may_widen(problem, start))

    def is_wide(self, start: Any) -> bool:
        """Whether one fit is made in float64."""
        traced = self.trace(start)
        return traced is None or traced.wide


def prepare(
    problem: single.Curve, p0: Any, batching: Batching, nan_policy: str, checks_x: bool | None
) -> Fitting:
    """From a `problem` that holds the data as the user gave it."""
    (x, y, sigma, _), model, n = problem.data, problem.model, p0.shape[-1]
    if isinstance(x, dict):  # JAX sorts its keys
        model = functools.partial(_in_order, model, tuple(x))
        problem = problem._replace(
            jac=problem.jac and functools.partial(_in_order, problem.jac, tuple(x))
        )
    omit, lengths = nan_policy == "omit", reshaping.lengths_of(y)
    if lengths:
        x, y, sigma = reshaping.padded(x, y, sigma, lengths, omit)
    y = as_floats(y, "ydata", allow_complex=True)
    is_complex = y.dtype.kind == "c"
    if (lengths or is_complex) and problem.jac is not None:
        raise ValueError("jac cannot serve complex data or rows of unequal length. Drop it.")
    if is_complex:
        check_finite(y, "ydata", omit)

    def shape_at(part: Any) -> tuple[int, ...]:
        if lengths:
            return y.shape if part.shape == x.shape else y.shape[1:]  # type: ignore[no-any-return]
        return evaluation.shape_at(problem.model, p0[0] if p0.ndim == 2 else p0, part)

    real = y.real + 0 * y.imag if is_complex else y  # NaN in either part leaves the point out
    data, axes = prepare_data(shape_at, x, real, sigma, nan_policy, checks_x)
    if problem.loss == "poisson":
        if sigma is not None or is_complex:
            raise ValueError("loss='poisson' takes real counts and no sigma: it knows their noise.")
        check_counts(data.y)
    if axes.y is None and p0.ndim == 1 and problem.task(p0).is_plain:
        predict = functools.partial(misfit.predict, model)
        checked = fidelity.as_written(predict, p0, (data.x,), problem.bounds, bool(problem.steps))
        model = model if checked is predict else lambda x, *params: checked(params, x)
    if lengths:
        model, data = reshaping.unpadded(model, n, data, lengths)
    if is_complex:
        model = reshaping.splitting(model, y.shape[axes.y == 0 :])
        data = reshaping.split(data, y)
    return Fitting(
        problem._replace(model=model, data=data), problem.model, axes, batching, is_complex
    )


def _in_order(model: Callable[..., Any], keys: tuple[Any, ...], x: Any, *params: Any) -> Any:
    return model({key: x[key] for key in keys}, *params)


def take(arrays: Any, index: Any) -> Any:
    """Those rows of each array."""
    return jax.tree.map(lambda a: a[index], arrays)


def stack(results: Sequence[Any]) -> Any:
    """Results of one kind as a batch. What one fit says of its own failure is dropped."""
    if isinstance(results[0], CurveFit):
        results = [dataclasses.replace(fit, _cause="") for fit in results]

    def stacked(*rows: Any) -> Any:
        if any(isinstance(row, jax.core.Tracer) for row in rows):
            return jnp.stack(rows)
        joined = np.stack(jax.device_get(rows))
        return jax.device_put(joined) if all(isinstance(a, jax.Array) for a in rows) else joined

    return jax.tree.map(stacked, *results)
