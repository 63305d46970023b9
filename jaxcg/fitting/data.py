"""The data of a curve fit: checked, and sorted into what fits share and what each has to itself."""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg import tree
from jaxcg.backend import xla
from jaxcg.results import printing

NAN_POLICIES = ("raise", "omit")
# The two halves of a covariance may differ by this in correlation, which allows for float32.
ASYMMETRY = 1e-4


class Data(NamedTuple):
    """The arrays of one fit. In a batch, a second `Data` says which have a leading axis."""

    x: Any
    y: Any  # NaN where a point is left out
    sigma: Any  # deviations that broadcast to y, or None
    whitener: Any  # for correlated errors, the inverse of the Cholesky factor of their covariance

    def on_host(self) -> "Data":
        """With NumPy's arrays for JAX's. Anything else in x, such as a table, stays as it is."""
        return jax.tree.map(lambda a: np.asarray(a) if isinstance(a, jax.Array) else a, self)  # type: ignore[no-any-return]

    def weigh(self, differences: Array) -> Array:
        """Differences from y, as independent errors of variance 1. One left out is 0."""
        xp = tree.library(differences, self.y, self.sigma, self.whitener)
        present = ~xp.isnan(self.y)
        weighed = xp.where(present, differences, 0)
        if self.whitener is not None:
            exact = {"precision": "highest"} if xp is jnp else {}
            return xp.matmul(self.whitener, weighed, **exact)
        if self.sigma is not None:
            return weighed / xp.where(present, xp.broadcast_to(self.sigma, self.y.shape), 1)
        return weighed


def prepare(
    shape_at: Callable[[Any], tuple[int, ...]],
    xdata: Any,
    ydata: Any,
    sigma: Any,
    nan_policy: str,
    checks_x: bool | None = None,
) -> tuple[Data, Data]:
    """The data, and its axes for `jax.vmap`. `shape_at` gives the model's shape for an xdata."""
    if nan_policy not in (None, *NAN_POLICIES):
        raise ValueError(f"nan_policy must be 'raise' or 'omit', not {nan_policy!r}.")
    x, y = predictors(shape_at, xdata), as_floats(ydata, "ydata")
    if not (y.ndim and y.size):
        raise ValueError(f"ydata must be an array of at least one point, not of shape {y.shape}.")
    x_axis, y_axis = _axes(shape_at, x, y)
    one = y.shape if y_axis is None else y.shape[1:]
    omit = nan_policy == "omit"
    check_finite(y, "ydata", omit)
    for path, leaf in jax.tree.leaves_with_path(x):
        if _is_array(leaf) and checks_x is not False:
            check_finite(leaf, f"xdata{jax.tree_util.keystr(path)}", omit)
    if omit:
        x, y = _omit_predictors(x, y, x_axis is not None, one)
    if sigma is None:
        return Data(x, y, None, None), Data(x_axis, y_axis, None, None)

    sigma = as_floats(sigma, "sigma")
    if _is_covariance(sigma, y.shape, one):
        if omit:
            y = _without(y, tree.library(sigma).isnan(sigma.diagonal(0, -2, -1)))
            sigma = _independent(sigma, y)
        check_finite(sigma, "sigma", False)
        whitener = _whitener(sigma)
        return Data(x, y, None, whitener), Data(
            x_axis, y_axis, None, 0 if whitener.ndim > 2 else None
        )
    _check_deviations(sigma, y, omit)
    weightless = ~tree.library(sigma).isfinite(sigma)
    if omit or _first(weightless):
        y = _without(y, weightless)
    own = y_axis is not None and sigma.ndim == y.ndim
    sigma = sigma[0] if own and len(sigma) == 1 and len(y) > 1 else sigma
    return Data(x, y, sigma, None), Data(
        x_axis, y_axis, 0 if own and sigma.ndim == y.ndim else None, None
    )


def as_floats(values: Any, name: str, allow_complex: bool = False) -> Any:
    """An array of floats. Masked entries become NaN."""
    try:
        values = _unmasked(values)
        traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))
        array = (jnp if traced or isinstance(values, jax.Array) else np).asarray(values)
        if array.dtype.kind in ("mMSU" if allow_complex else "cmMSU"):
            raise TypeError(f"it has the dtype {array.dtype}")
        return array if jnp.issubdtype(array.dtype, jnp.inexact) else array.astype(float)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} must be an array of real numbers: {error}. Convert dates to numbers."
        ) from None


def _unmasked(values: Any) -> Any:
    if isinstance(values, np.ma.MaskedArray):
        return np.ma.filled(values.astype(np.result_type(values, float)), np.nan)
    is_nested = isinstance(values, list | tuple) and not {float, int}.issuperset(map(type, values))
    return list(map(_unmasked, values)) if is_nested else values


def predictors(shape_at: Callable[[Any], Any], xdata: Any) -> Any:
    """`as_predictors`, unless the model needs a table's names, or integers to index with."""
    if isinstance(xdata, dict):
        return jax.tree.map(lambda a: _unmasked(a) if np.ma.isMA(a) else a, xdata)
    parts = xdata if type(xdata) in (list, tuple) else [xdata]
    has_integers = any(getattr(getattr(a, "dtype", None), "kind", "f") in "iub" for a in parts)
    if not (has_integers or hasattr(xdata, "columns")):
        return as_predictors(xdata)
    with contextlib.suppress(TypeError, LookupError, AttributeError):
        x = as_predictors(xdata)
        with contextlib.suppress(ValueError):  # a matter of shapes, such as a row for each fit
            shape_at(x)
        return x
    return xdata


def as_predictors(xdata: Any) -> Any:
    """As in SciPy, an array or a sequence becomes floats, and anything else is passed on."""
    if hasattr(xdata, "__array__") and not np.iscomplexobj(xdata):
        return as_floats(xdata, "xdata")
    if type(xdata) in (list, tuple, range):
        try:
            return as_floats(xdata, "xdata")
        except TypeError:  # its entries differ in shape or kind
            pass
    return xdata


def _is_array(leaf: Any) -> bool:
    return isinstance(leaf, np.ndarray | jax.Array)


def _axes(shape_at: Callable[[Any], tuple[int, ...]], x: Any, y: Any) -> tuple[Any, Any]:
    """Whether `x` and `y` have an axis of fits, by the shape of what the model returns."""
    if y.ndim == 1:
        return None, None
    may_be_own = _is_array(x) and x.ndim >= y.ndim and len(x) == len(y)
    try:
        shape = shape_at(x)
    except (TypeError, ValueError, IndexError):
        if not may_be_own:
            raise
        return 0, 0
    if shape in (y.shape[1:], ()):
        return None, 0
    is_column = y.ndim == 2 and y.shape[1] == 1 and shape == y.shape
    if may_be_own and not is_column and shape_at(x[0]) == y.shape[1:]:
        return 0, 0
    if shape == y.shape:
        return None, None
    raise ValueError(
        f"The model returns shape {shape}, but ydata has shape {y.shape}. ydata must have the "
        "model's shape, or one more axis in front for a batch of fits: transpose or reshape it."
    )


def _first(flags: Any) -> tuple[str, tuple[int, ...]] | None:
    """The place of the first flag, as text and as an index. None if there is none to be seen."""
    if isinstance(flags, jax.core.Tracer) or not flags.any():
        return None
    index = tuple(int(k) for k in np.unravel_index(int(flags.argmax()), flags.shape))
    return f"{list(index) or ''}", index


def check_counts(y: Any) -> None:
    """Refuse data that cannot be counts."""
    if found := _first(y < 0):
        raise ValueError(
            f"ydata{found[0]} is {y[found[1]]}, but loss='poisson' needs counts, which cannot be "
            "negative. Put a background in the model, rather than subtract it."
        )


def check_finite(values: Any, name: str, omit: bool) -> None:
    """Refuse an infinity, and NaN unless such points are to be omitted."""
    if printing.is_readable(values) and xla.platform([values]) == "cpu":
        values = np.asarray(values)  # which copies nothing, and compiles nothing
    library = tree.library(values)
    found = _first(library.isinf(values) if omit else ~library.isfinite(values))
    if found:
        value = values[found[1]]
        advice = "Pass nan_policy='omit' to leave out points with NaN" if value != value else ""
        raise ValueError(f"{name}{found[0]} is {value}. {advice or 'Correct or remove it'}.")


def _check_deviations(sigma: Any, y: Any, omit: bool) -> None:
    sizes = zip(sigma.shape[::-1], y.shape[::-1], strict=False)
    if sigma.ndim > y.ndim or any(size not in (1, wanted) for size, wanted in sizes):
        raise ValueError(
            f"sigma has shape {sigma.shape}, but ydata {y.shape}. Give a deviation for each point, "
            "one for all, or the square matrix of their covariances."
        )
    check_finite(tree.library(sigma).where(sigma == np.inf, 1, sigma), "sigma", omit)
    bad = sigma <= 0
    if omit and sigma.shape == y.shape:
        bad = bad & ~tree.library(y).isnan(y)
    found = _first(bad)
    if found:
        raise ValueError(f"sigma{found[0]} is {sigma[found[1]]}, but a deviation must be positive.")


def _without(y: Any, missing: Any) -> Any:
    library = tree.library(y, missing)
    return library.where(library.broadcast_to(missing, y.shape), np.nan, y)


def _omit_predictors(x: Any, y: Any, own: bool, one: tuple[int, ...]) -> tuple[Any, Any]:
    """`y` with NaN where a predictor has one, and `x` with a value in the model's domain there."""
    leaves, structure = jax.tree.flatten(x)
    for k, leaf in enumerate(leaves):
        if not _is_array(leaf) or not (isinstance(leaf, jax.core.Tracer) or _first(leaf != leaf)):
            continue
        library, shape = tree.library(leaf), leaf.shape[own:]
        if shape[-len(one) :] == one:
            points = tuple(range(leaf.ndim - len(one), leaf.ndim))
        elif shape[: len(one)] == one:
            points = tuple(range(own, own + len(one)))
        elif isinstance(leaf, jax.core.Tracer):
            continue
        else:
            raise ValueError(
                f"xdata holds NaN, but its shape {leaf.shape} does not say which of the points, of "
                f"shape {one}, to leave out. Remove them yourself."
            )
        missing = library.isnan(leaf)
        y = _without(y, missing.any(tuple(a for a in range(own, leaf.ndim) if a not in points)))
        largest = library.where(missing, -np.inf, leaf).max(points, keepdims=True)
        leaves[k] = library.where(missing, largest, leaf)
    return jax.tree.unflatten(structure, leaves), y


def _is_covariance(sigma: Any, shape: tuple[int, ...], one: tuple[int, ...]) -> bool:
    if len(one) != 1 or sigma.shape not in (one * 2, shape + one):
        return False
    if sigma.shape != shape:
        return True
    # There are as many fits as points.
    if isinstance(sigma, jax.core.Tracer):
        raise ValueError(
            f"A traced sigma of shape {shape} could be a covariance, or deviations for each fit. "
            "Map curve_fit over the fits with jax.vmap."
        )
    matrix = np.asarray(sigma, float)
    symmetric = np.allclose(matrix, matrix.T, atol=0)
    return bool(symmetric and np.linalg.matrix_rank(matrix) > 1)


def _independent(covariance: Any, y: Any) -> Any:
    """`covariance`, in which the points where `y` is NaN are independent of the others."""
    if not any(isinstance(a, jax.core.Tracer) for a in (covariance, y)):
        covariance, y = np.asarray(covariance, float), np.asarray(y)
    library = tree.library(covariance, y)
    missing = library.isnan(y)
    if not (isinstance(missing, jax.core.Tracer) or missing.any()):
        return covariance
    either = missing[..., None] | missing[..., None, :]
    return library.where(*library.broadcast_arrays(either, library.eye(y.shape[-1]), covariance))


def _whitener(covariance: Any) -> Any:
    if not isinstance(covariance, jax.core.Tracer):
        covariance = np.asarray(covariance, float)
        deviations = np.sqrt(np.abs(np.diagonal(covariance, 0, -2, -1)))
        skew = np.abs(covariance - covariance.swapaxes(-1, -2))
        if np.any(skew > ASYMMETRY * deviations[..., None] * deviations[..., None, :]):
            raise ValueError("sigma is a square matrix, so a covariance, but it is not symmetric.")
    library = tree.library(covariance)
    try:
        return library.linalg.inv(library.linalg.cholesky(covariance))
    except np.linalg.LinAlgError:
        raise ValueError(
            "sigma is a square matrix, so a covariance, but it is not positive definite. Check it, "
            "or add the variance of independent noise to its diagonal."
        ) from None
