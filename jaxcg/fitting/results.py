"""What `curve_fit` returns, and how it prints."""

import dataclasses
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxcg import tree
from jaxcg.backend import xla
from jaxcg.fitting.band import Band, of_model, quantile
from jaxcg.results import printing
from jaxcg.results.fit import FitOutcome
from jaxcg.results.outcome import STATIC

# A value is printed to this many digits beyond the first of its standard error.
SHOWN_DIGITS = 2
# The report lists correlations of at least this size, as lmfit does, but at most this many.
CORRELATED, MOST_PAIRS = 0.1, 6
_PATTERN = [
    "The residuals show a pattern: the model misses something, or this is not its best fit.",
    "The standard errors assume independent noise, and are probably too small.",
]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(repr=False, eq=False)
class CurveFit(FitOutcome):
    """What `curve_fit` found. It unpacks as ``popt, pcov``, and prints as a table.

    It is a pytree, with ``x``, ``cost``, ``status``, ``nit``, ``nfev``, ``active``, ``history``,
    ``multipliers`` and ``violation`` as in a `LeastSquaresResult`. In a batch every array has a
    leading axis.

    Attributes:
        pcov: The covariance of the parameters, with active bounds and constraints taken as exact.
        stderr: Their standard errors: infinite for one that is `undetermined`, and NaN for one on a
            bound, or if the fit failed.
        undetermined: Which parameters the data do not determine.
        dof: The degrees of freedom: the points used, less the parameters that they determine. With
            `shared` parameters every row has those of the whole fit.
        names: The names of the model's parameters.
        absolute_sigma: As it was passed, or True for counts.
        fixed: The names of the fixed parameters.
        shared: The names of the shared ones.
        loss: As it was passed.
        searched: Whether the start came from a search.
    """

    pcov: Array
    stderr: Array
    undetermined: Array
    dof: Array
    names: tuple[str, ...] = dataclasses.field(default=(), metadata={"static": True})
    absolute_sigma: bool = dataclasses.field(default=False, metadata={"static": True})
    fixed: tuple[str, ...] = dataclasses.field(default=(), metadata=STATIC, kw_only=True)
    shared: tuple[str, ...] = dataclasses.field(default=(), metadata=STATIC, kw_only=True)
    loss: str = dataclasses.field(default="linear", metadata=STATIC, kw_only=True)
    searched: bool = dataclasses.field(default=False, metadata=STATIC, kw_only=True)

    @property
    def params(self) -> dict[str, Array]:
        """The columns of `x` by name."""
        return {name: self.x[..., k] for k, name in enumerate(self.names)}

    @property
    def correlation(self) -> Array:
        """`pcov` over the products of the standard errors."""
        with np.errstate(all="ignore"):
            return self.pcov / self.stderr[..., None] / self.stderr[..., None, :]

    @property
    def residuals(self) -> Any:
        """The data less the model, over sigma: NaN where a point is left out.

        For counts they are the deviance residuals. They are computed when asked, from the model.
        """
        return self._fitting("residuals").residuals(self.x)

    @property
    def chisq(self) -> Any:
        """The sum of the squared `residuals`, which for counts is the deviance."""
        if self.loss in ("linear", "poisson"):
            return 2 * self.cost
        residuals = self._fitting("the chisq of a robust fit").residuals(self.x)
        squares = abs(residuals.reshape(*self.cost.shape, -1)) ** 2
        return tree.library(squares).nansum(squares, -1)

    @property
    def reduced_chisq(self) -> Any:
        """`chisq` for each degree of freedom. With `shared` parameters, that of the whole fit."""
        chisq = self.chisq.sum() if self.shared else self.chisq
        xp = tree.library(chisq, self.dof)
        return chisq / xp.where(self.dof > 0, self.dof.astype(chisq.dtype), math.nan)

    def band(self, x: Any, level: float = 0.95, model: Callable[..., Any] | None = None) -> Band:
        """The curve at `x`, and the limits that hold the true one with the probability `level`.

        That is at each point by itself, and as far as the model is linear in its parameters. The
        `model` is by default the fitted one, but may be any function of `x` and the parameters.
        """
        model = model or self._kept("a band with no model given").model
        fit = jax.device_get(self)
        reach = quantile(level, None if fit.absolute_sigma else fit.dof)
        held = np.zeros(fit.x.shape, bool) if fit.active is None else fit.active != 0
        pcov = np.where(held[..., None] | held[..., None, :], 0, fit.pcov.astype(float))
        return of_model(model, x, fit.x, np.where(np.isfinite(pcov), pcov, math.nan), reach)

    def _fitting(self, wanted: str) -> Any:
        (fitting := self._kept(wanted)).seal.check(wanted)
        return fitting

    def _kept(self, wanted: str) -> Any:
        if (source := vars(self).get("_source")) is None:
            raise AttributeError(
                f"For {wanted}, use what curve_fit itself returned, or fit again from x: "
                "the model and the data do not outlive jit, vmap or a copy."
            )
        return source

    @property
    def popt(self) -> Array:
        """SciPy's name for `x`."""
        return self.x

    def __iter__(self) -> Iterator[Array]:
        return iter(self._pair())

    def __getitem__(self, index: int | slice) -> Any:
        return self._pair()[index]

    def _pair(self) -> tuple[Array, Array]:
        """Whoever unpacks a fit does not see its status, so a failure is a warning."""
        if printing.is_readable(self.status) and not np.all(self.success):
            from scipy.optimize import OptimizeWarning

            warnings.warn(f"The fit failed. {self.message}", OptimizeWarning, stacklevel=3)
        return self.x, self.pcov

    def _is_numb(self) -> bool:
        return bool(np.all(self.undetermined)) and not np.any(np.isfinite(np.asarray(self.stderr)))

    def _lines(self) -> list[str]:
        x, stderr, undetermined = map(np.asarray, (self.x, self.stderr, self.undetermined))
        active = np.zeros(x.shape) if self.active is None else np.asarray(self.active)
        fixed, shared = (np.isin(self.names, names) for names in (self.fixed, self.shared))
        active = np.where(fixed, 0, active)
        flags = {
            "fixed": fixed,
            "shared": shared,
            "not determined by the data": undetermined,
            "on its lower bound": active < 0,
            "on its upper bound": active > 0,
        }
        lines = (self._batch_lines if x.ndim > 1 else self._single_lines)(x, stderr, flags)
        return [*lines, "The start was found by a search."] if self.searched else lines

    def _single_lines(self, x: np.ndarray, stderr: np.ndarray, flags: dict[str, Any]) -> list[str]:
        rows = [("parameter", "value", "std. error", "")]
        for k, name in enumerate(self.names):
            note = ", ".join(text for text, flag in flags.items() if flag[k])
            rows.append((name, *with_error(x[k], stderr[k]), note))
        lines = [
            *columns(rows),
            f"cost {float(self.cost):.6g}, {self.dof} degrees of freedom, {self.nfev} evaluations",
            *([] if self.violation is None else [f"violation {float(self.violation):.3g}"]),
            *self._quality(),
            *self._correlations(),
        ]
        if self.dof <= 0 and not self.absolute_sigma:
            lines.append(
                "No points are left to estimate the noise: give sigma, with absolute_sigma."
            )
        source = vars(self).get("_source")
        if source and self.success and xla.is_outermost() and source.has_pattern(self.x):
            lines += _PATTERN
        return lines

    def _batch_lines(self, x: np.ndarray, stderr: np.ndarray, flags: dict[str, Any]) -> list[str]:
        good = np.asarray(self.success)
        rows = [("parameter", "median value", "median std. error", "")]
        for k, name in enumerate(self.names):
            found = {text: flag[..., k] for text, flag in flags.items() if flag[..., k].any()}
            note = ", ".join(f"{a.sum()} {text}" if a.ndim else text for text, a in found.items())
            rows.append((name, *with_error(*(_median(a[good][:, k]) for a in (x, stderr))), note))
        return [*columns(rows), *(self._quality() if self.shared else []), *super()._lines()]

    def _quality(self) -> list[str]:
        """Twice a robust cost is no chi-square."""
        name = {"linear": "chi-square", "poisson": "deviance"}.get(self.loss)
        dof, chisq = np.asarray(self.dof).max(), 2 * np.asarray(self.cost, float).sum()
        return [f"{name} {chisq:.6g}, reduced {chisq / dof:.4g}"] if name and dof > 0 else []

    def _correlations(self) -> list[str]:
        matrix = jax.device_get(self).correlation
        pairs = [(i, j) for i, j in np.argwhere(np.abs(matrix) >= CORRELATED) if i < j]
        pairs.sort(key=lambda pair: -abs(matrix[pair]))
        return [
            f"correlation of {self.names[i]} and {self.names[j]}: {matrix[i, j]:+.3f}"
            for i, j in pairs[:MOST_PAIRS]
        ]


def _median(values: np.ndarray) -> float:
    finite = values[np.isfinite(values)]
    return float(np.median(finite)) if finite.size else math.nan


def with_error(value: float, error: float) -> tuple[str, str]:
    """A value, to the digits that its standard error warrants, and that error."""
    digits = 6
    if 0 < error < math.inf and 0 < abs(value) < math.inf:
        spare = math.floor(math.log10(abs(value))) - math.floor(math.log10(error))
        most = np.finfo(np.result_type(value)).precision + 1
        digits = min(max(spare + 1 + SHOWN_DIGITS, 1 + SHOWN_DIGITS), most)
    shown = f"{value:#.{digits}g}".replace(".e", "e").rstrip(".")
    return shown, "-" if math.isnan(error) else f"{error:#.{1 + SHOWN_DIGITS}g}".rstrip(".")


def columns(rows: Sequence[tuple[str, str, str, str]]) -> list[str]:
    """Rows of a name, two numbers and a note, lined up."""
    a, b, c = (max(len(row[k]) for row in rows) for k in range(3))
    return [f"{name:<{a}}  {value:>{b}}  {error:>{c}}  {note}" for name, value, error, note in rows]
