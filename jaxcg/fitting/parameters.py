"""A model's parameters by name: their starts, and which are fixed or shared."""

import difflib
import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcg import tree
from jaxcg.fitting.data import as_floats
from jaxcg.inputs.bounds import Bounds, check_bounds, from_sides
from jaxcg.oracle.function import Function, of_constraints


class Parameters(NamedTuple):
    """What the call says of them.

    Attributes:
        start: A value for each, or rows of them. One that is not `given` has 1.
        fixed: The names of those that keep their start.
    """

    names: tuple[str, ...]
    start: Any
    given: np.ndarray
    fixed: tuple[str, ...]
    shared: tuple[str, ...]

    def flags(self, names: Iterable[str]) -> np.ndarray:
        """Which parameters have one of these names."""
        return np.isin(self.names, list(names))


def read(model: Callable[..., Any], p0: Any, fixed: Any, shared: Any) -> Parameters:
    """The checked arguments of these names."""
    if not isinstance(fixed, Mapping | None):
        raise TypeError(f"fixed must map names to values, as in {{'c': 0.7}}, not be {fixed!r}.")
    fixed, by_name = dict(fixed or {}), isinstance(p0, Mapping | None)
    shared = (shared,) if isinstance(shared, str) else tuple(() if shared is None else shared)
    start, names = _positional(model, None if by_name else p0)
    starts = dict(p0 or {}) if by_name else {}
    for argument, used in {"p0": starts, "fixed": fixed, "shared": shared}.items():
        _check_names(argument, used, names)
    for name in fixed:
        if name in shared:
            raise ValueError(f"{name!r} is both fixed and shared. Drop it from one of them.")
    for argument, values in {"p0": starts, "fixed": fixed}.items():
        for name, value in values.items():
            start = _with_column(start, names.index(name), value, f"{argument}[{name!r}]")
    given = np.isin(names, [*starts, *fixed]) | (not by_name)
    return Parameters(
        names,
        start,
        given,
        tuple(n for n in names if n in fixed),
        tuple(n for n in names if n in shared),
    )


def _positional(model: Callable[..., Any], p0: Any) -> tuple[Any, tuple[str, ...]]:
    """The start as an array, and a name for each of its columns."""
    try:
        signature = inspect.signature(model)
    except ValueError:
        signature = inspect.signature(lambda x, *p: None)
    listed = signature.parameters.values()
    names = [p.name for p in listed if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)][1:]
    rest = next((p.name for p in listed if p.kind == p.VAR_POSITIONAL), "p")
    if p0 is None and not names:
        raise ValueError(
            "The model's signature does not say how many parameters it has. Give p0, as a list."
        )
    p0 = as_floats([1.0] * len(names) if p0 is None else p0, "p0")
    p0 = p0 if p0.ndim else p0.reshape(1)
    if p0.ndim > 2 or not p0.size:
        raise ValueError(f"p0 must hold a value for each parameter, but has shape {p0.shape}.")
    count = p0.shape[-1]
    try:
        signature.bind(*range(1 + count))
    except TypeError as error:
        raise TypeError(
            f"p0 has {count} values, but the model cannot be called as model(xdata, *p0): {error}. "
            "It must take each parameter as an argument of its own."
        ) from None
    return p0, (*names[:count], *(f"{rest}[{k}]" for k in range(count - len(names))))


def _check_names(argument: str, used: Iterable[Any], names: tuple[str, ...]) -> None:
    for name in used:
        if name not in names:
            guess = "".join(
                f" Did you mean {n!r}?" for n in difflib.get_close_matches(str(name), names, 1)
            )
            raise ValueError(
                f"{argument} names {name!r}, but the model's parameters are "
                f"{', '.join(names)}.{guess}"
            )


def _with_column(start: Any, column: int, value: Any, name: str) -> Any:
    value = as_floats(value, name)
    if value.ndim > 1 or (value.ndim and start.ndim > 1 and len(value) != len(start)):
        raise ValueError(
            f"{name} must be a number, or one for each fit, not of shape {value.shape}."
        )
    if not isinstance(value, jax.core.Tracer):
        value = np.asarray(value)
        if not np.isfinite(value).all():
            raise ValueError(f"{name} must be finite, not {value}.")
    xp, chosen = tree.library(start, value), np.arange(start.shape[-1]) == column
    return xp.where(*xp.broadcast_arrays(chosen, value[..., None], start))


def read_bounds(bounds: Any, names: tuple[str, ...]) -> Any:
    """What `curve_fit` was given as `bounds`, which may map names to ``(low, high)``."""
    if not isinstance(bounds, Mapping):
        return from_sides(bounds)
    _check_names("bounds", bounds, names)
    pairs = [_pair(name, bounds.get(name, (None, None))) for name in names]
    xp = tree.library(*jax.tree.leaves(pairs))
    ends = xp.broadcast_arrays(*(end for pair in pairs for end in pair))
    return Bounds(xp.stack(ends[::2], -1), xp.stack(ends[1::2], -1)) if bounds else None


def read_constraints(given: Any) -> tuple[Function, ...]:
    """They are functions of the parameters alone, to which the driver would pass the data too."""
    return tuple(
        one._replace(fun=_alone(one.fun), jac=one.jac and _alone(one.jac))
        for one in of_constraints(given)
    )


def _alone(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda params, *_: function(params)


def _pair(name: str, given: Any) -> list[Any]:
    place = f"bounds[{name!r}]"
    if isinstance(given, str) or not (hasattr(given, "__len__") and len(given) == 2):
        raise TypeError(f"{place} must be (low, high), with None for an open side, not {given!r}.")
    ends = zip(given, (-np.inf, np.inf), strict=True)
    low, high = (as_floats(absent if end is None else end, place) for end, absent in ends)
    if not tree.is_traced(low, high) and not np.all(low <= high):
        raise ValueError(f"{place} is {given!r}, but its low end must be at most its high one.")
    return [low, high]


def sides(bounds: Any, start: Any) -> Bounds:
    """The bounds as two arrays with a value for each parameter, or with rows if they had them."""
    is_traced = any(isinstance(a, jax.core.Tracer) for a in jax.tree.leaves((bounds, start)))
    like = start if is_traced else np.broadcast_to(0.0, start.shape)
    with jax.enable_x64(jax.enable_x64.value or not is_traced):  # a fit may yet be in float64
        checked = check_bounds(bounds or Bounds(), like, batched=start.ndim > 1, name="p0")
    assert checked is not None

    def spread(side: Any) -> Any:
        side = side if isinstance(side, jax.core.Tracer) else np.asarray(side)
        shape = start.shape if side.ndim > 1 else start.shape[-1:]
        return tree.library(side).broadcast_to(side, shape)

    return Bounds(*map(spread, checked))


def pinned(bounds: Any, start: Any, flags: Any) -> Bounds:
    """Equal bounds that hold the flagged parameters at `start`, and `bounds` for the rest."""
    lower, upper = sides(bounds, start)
    xp = tree.library(lower, upper, start)
    return Bounds(*(xp.where(*xp.broadcast_arrays(flags, start, s)) for s in (lower, upper)))


def with_fixed(bounds: Any, parameters: Parameters) -> Any:
    """`bounds`, made equal for the fixed parameters."""
    if not parameters.fixed:
        return bounds
    start, (lower, upper) = parameters.start, sides(bounds, parameters.start)
    if not any(isinstance(a, jax.core.Tracer) for a in (start, lower, upper)):
        outside = (np.asarray(start) < lower) | (np.asarray(start) > upper)
        for name, is_outside in zip(parameters.names, outside.T, strict=True):
            if name in parameters.fixed and is_outside.any():
                raise ValueError(f"{name!r} is fixed at a value outside its bounds.")
    return pinned(bounds, start, parameters.flags(parameters.fixed))
