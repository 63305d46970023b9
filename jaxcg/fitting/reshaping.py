"""Complex data and rows of unequal length, restated as real arrays of one shape."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcg import tree
from jaxcg.backend import pointwise
from jaxcg.fitting import evaluation
from jaxcg.fitting.data import Data, as_floats, check_finite

Model = Callable[..., Any]


def lengths_of(ydata: Any) -> list[int] | None:
    """Those of the rows of `ydata`, if they are unequal."""
    is_list = isinstance(ydata, list | tuple) or getattr(ydata, "dtype", None) == np.dtype(object)
    if not (is_list and len(ydata) and all(np.ndim(row) == 1 for row in ydata)):
        return None
    lengths = list(map(len, ydata))
    return lengths if len(set(lengths)) > 1 else None


def padded(x: Any, y: Any, sigma: Any, lengths: list[int], omit: bool) -> tuple[Any, Any, Any]:
    """Each list of rows as one array, in which a row's last point is repeated."""
    if isinstance(sigma, list | tuple) or np.ndim(sigma):
        sigma = _stacked(sigma, "sigma", lengths, omit)
    return _stacked(x, "xdata", lengths, omit), _stacked(y, "ydata", lengths, omit), sigma


def _stacked(rows: Any, name: str, lengths: list[int], omit: bool) -> Any:
    if not (hasattr(rows, "__len__") and len(rows) == len(lengths)):
        raise ValueError(
            f"The rows of ydata differ in length, so {name} needs {len(lengths)} rows too."
        )
    longer = []
    for k, (row, length) in enumerate(zip(rows, lengths, strict=True)):
        row = as_floats(row, f"{name}[{k}]", allow_complex=name != "sigma")
        if not length or row.shape[-1:] not in ((length,), () if name == "sigma" else None):
            raise ValueError(
                f"{name}[{k}] has shape {row.shape}, and ydata[{k}] has {length} points. Each row "
                "needs at least one point, along its last axis."
            )
        if name != "sigma":
            check_finite(row, f"{name}[{k}]", omit)
        longer.append(row.reshape(row.shape or 1).take(np.arange(max(lengths)), -1, mode="clip"))
    return tree.library(*longer).stack(longer)


def unpadded(model: Model, n: int, given: Data, lengths: list[int]) -> tuple[Model, Data]:
    """A `model` of n parameters and `padded` data, such that the padding has no effect."""
    x, y = given.x, given.y
    y = tree.library(y).where(np.arange(y.shape[1]) < np.c_[lengths], y, np.nan)
    if not _is_pointwise(model, n, x[0]):
        model, x = _shortening(model, lengths), (x, np.array(lengths, np.int32))
    return model, given._replace(x=x, y=y)


def _is_pointwise(model: Model, n: int, x: Any) -> bool:
    m, x = x.shape[-1], np.ones(x.shape, x.dtype)
    traced = evaluation.trace(functools.partial(evaluation.flat, model, (m,)), n, x, widens=False)
    return traced is not None and m != n and pointwise.key(traced.flat.closed, m) is not None


def _shortening(model: Model, lengths: list[int]) -> Model:
    """`model` of a padded x and its true length. It sees only the true points."""
    distinct = sorted(set(lengths))

    def shortened(length: int, x: Any, *params: Any) -> Any:
        values = model(x[..., :length], *params)
        xp = tree.library(values, *params)
        return xp.pad(xp.broadcast_to(values, (length,)), (0, x.shape[-1] - length), mode="edge")

    def of_row(row: tuple[Any, Any], *params: Any) -> Any:
        x, length = row
        if not isinstance(length, jax.core.Tracer):
            return shortened(int(length), x, *params)
        branches = [functools.partial(shortened, each) for each in distinct]
        return lax.switch(jnp.sum(length > jnp.array(distinct, length.dtype)), branches, x, *params)

    return of_row


def split(given: Data, y: Any) -> Data:
    """`given`, which was made for the real parts of `y`, with the imaginary parts after them."""
    xp, (x, real, sigma, whitener) = tree.library(given.y, y), given
    both = xp.concatenate([real, xp.where(xp.isnan(real), np.nan, y.imag)], -1)
    if sigma is not None and sigma.shape[-1:] == real.shape[-1:]:
        sigma = tree.library(sigma).concatenate([sigma, sigma], -1)
    if whitener is not None:
        xp = tree.library(whitener)
        whitener = xp.block([[whitener, 0 * whitener], [0 * whitener, whitener]])
    return Data(x, both, sigma, whitener)


def splitting(model: Model, shape: tuple[int, ...]) -> Model:
    """A complex `model`, of data with this shape, as a real one of the `split` data."""

    def real(x: Any, *params: Any) -> Any:
        values = model(x, *params)
        xp = tree.library(values, *params)
        if not xp.iscomplexobj(values):
            raise TypeError(
                "ydata is complex, but the model is real. Fit ydata.real or abs(ydata), or write "
                "the residuals for least_squares."
            )
        values = xp.asarray(values) if np.ndim(values) else xp.broadcast_to(values, shape)
        return xp.concatenate([values.real, values.imag], -1)

    return real


def joined(values: Any) -> Any:
    """The complex numbers whose parts were `split`."""
    half = values.shape[-1] // 2
    return values[..., :half] + 1j * values[..., half:]
