"""A plain call in which JAX cannot trace some function. All of it is then done in float64.

Each function that JAX can trace still gets its exact derivatives.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxcg.constraints import joined, plain
from jaxcg.constraints.plain import Reader
from jaxcg.inputs import constraints as forms
from jaxcg.inputs.constraints import Constraint
from jaxcg.inputs.limits import Limits
from jaxcg.inputs.options import Options
from jaxcg.inputs.space import Space
from jaxcg.minimising import traced
from jaxcg.minimising.untraced import Objective
from jaxcg.oracle import untraced
from jaxcg.oracle.differences import Differences
from jaxcg.results import constrained as result
from jaxcg.results.minimum import Result
from jaxcg.results.status import Status
from jaxcg.solvers.constrained.base import Request, Rows

_REMARK = "JAX could not trace {}, so the solve ran in Python, in float64."


def solve(
    fun: Any,
    options: Options,
    x0: Any,
    args: Any,
    limits: Limits,
    constraints: Sequence[Constraint],
) -> Result:
    """The result in NumPy's arrays, for checked options whose callback is ordinary Python."""
    if options.precondition:
        raise ValueError(
            "With constraints, precondition needs functions that JAX can trace. Write them with "
            "jax.numpy, or drop it."
        )
    space, x = untraced.flatten(x0)
    sides = untraced.sides(limits.bounds, space)
    x, host, names = np.clip(x, *sides), None, []
    with jax.enable_x64(True):
        start, alone = space.unpack(x), options._replace(callback=None)
        if now := untraced.capture(fun, alone, start, args):
            source = traced.source(now, space)
        else:
            host, names = Objective(fun, alone, start, args, limits), ["the objective"]
            source = host.source()
        readers = []
        for index, one in enumerate(constraints):
            if now := untraced.capture(joined.function([one], index), Options(), start, args):
                readers.append(plain.reader(now, now.fun, space))
            else:
                readers.append(_in_python(one, index, space, args, x, sides))
                names.append(forms.name(index))
        found, _ = plain.solve(source, _stacked(readers), options, x, limits)
    if found.nfev >= limits.maxfev and not found.success:
        found.status = np.asarray(Status.MAX_EVALUATIONS, np.int32)  # type: ignore[assignment]
    njev: Any = host and np.int32(host.njev)
    found = dataclasses.replace(found, _njev=njev, _remark=_REMARK.format(", ".join(names)))
    scalars = ("fun", "grad_norm", "status", "nit", "violation")
    return dataclasses.replace(found, **{name: getattr(found, name)[()] for name in scalars})


def _in_python(
    one: Constraint, index: int, space: Space, args: Any, x0: np.ndarray, sides: Any
) -> Reader:
    """One constraint, with its own Jacobian or with differences."""
    wrap = functools.partial(untraced.Function, space=space, args=args)
    fun, jac = wrap(one.fun), one.jac and wrap(one.jac)
    first = joined.checked(one, fun(x0), index, np)
    limits = joined.join([first], float, np)

    def values(x: np.ndarray) -> np.ndarray:
        return np.asarray(fun(x), float).ravel()

    differences = Differences(values, *sides)

    def read(request: Request) -> tuple[Rows, np.ndarray]:
        rows = limits._replace(values=values(request.x))
        shape = (len(rows.values), space.size)
        given = jac(request.x) if jac else differences(request.x, rows.values)
        matrix = given if hasattr(given, "toarray") else np.asarray(given, float)
        if np.prod(matrix.shape) != np.prod(shape) or (
            min(shape) > 1 and len(matrix.shape) == 2 and matrix.shape != shape
        ):
            raise ValueError(
                f"The jac of {forms.name(index)} must return the shape {shape}, a row for each "
                f"entry of its value, but returned {matrix.shape}."
            )
        matrix = matrix.reshape(shape)
        if request.multipliers is None:
            return rows, matrix.toarray() if hasattr(matrix, "toarray") else matrix
        with np.errstate(all="ignore"):
            return rows, (request.multipliers + request.shift(rows)) @ matrix

    is_narrow = first.values.dtype == np.float32
    return Reader(read, (first.values.shape,), float(np.finfo("f4" if is_narrow else "f8").eps))


def _stacked(readers: Sequence[Reader]) -> Reader:
    """Several readers, each of one constraint, as one."""
    shapes = tuple(reader.shapes[0] for reader in readers)
    live = [reader for reader in readers if np.prod(reader.shapes[0])]
    lengths = [(result.count(reader.shapes),) for reader in live]

    def read(request: Request) -> tuple[Rows, np.ndarray]:
        is_dense = request.multipliers is None
        shares = ([None] * len(live) if is_dense else result.split(a, lengths) for a in request[1:])
        each = zip(live, *shares, strict=True)
        rows, normals = zip(*(r.read(Request(request.x, *own)) for r, *own in each), strict=True)
        return joined.join(rows, float, np), np.vstack(normals) if is_dense else np.sum(
            normals, axis=0
        )

    return Reader(read, shapes, max(reader.eps for reader in readers))
