"""A plain sweep on a CPU as one native kernel, which reads and writes NumPy's arrays.

All that a member does is in the kernel, so XLA compiles nothing, and any count of members will do.
"""

import logging
import weakref
from typing import Any

import jax
import numpy as np

from jaxcg.backend.native import runtime
from jaxcg.driver import native, whole
from jaxcg.sweep import inputs
from jaxcg.sweep.job import Job
from jaxcg.sweep.table import Table

# For each trace of a member and each choice of what is mapped, its kernel or None.
_kernels: "weakref.WeakKeyDictionary[Any, dict[Any, native.Native | None]]" = (
    weakref.WeakKeyDictionary()
)


class Sweep:
    """A job that is ready to run, and the `table` for its results."""

    def __init__(self, job: Job, compiled: native.Native, kinds: Any, results: Any) -> None:
        self._compiled, self.lanes = compiled, compiled.lanes
        self._inputs = [
            (np.ascontiguousarray(a if axis is None else np.moveaxis(a, axis, 0), kind.dtype), axis)
            for a, axis, kind in zip(
                map(inputs.as_numpy, jax.tree.leaves(job.operands)), job.axes, kinds, strict=True
            )
        ]
        rows = jax.tree.map(lambda a: jax.ShapeDtypeStruct((1, *a.shape), a.dtype), results)
        self.table = Table(job.size, rows)

    def solve(self, first: int, count: int) -> None:
        """Fill in the results of so many members."""
        given = [a if axis is None else a[first:] for a, axis in self._inputs]
        arrays = [*given, *self._compiled.constants, *(a[first:] for a in self.table.columns)]
        self._compiled.kernel.run(arrays, count, self._compiled.threads(count))


def prepare(job: Job) -> Sweep | None:
    """None if the job is one for XLA."""
    if not runtime.is_on():
        return None
    traced = job.solve.plain.trace(*job.member())
    closed, mapped = traced.jaxpr, tuple(axis is not None for axis in job.axes)
    known = _kernels.setdefault(closed, {})
    if mapped not in known:
        logging.getLogger("jaxcg").info("Compiling the solve.")
        known[mapped] = whole.as_kernel(closed, mapped)
    compiled = known[mapped]
    return compiled and Sweep(job, compiled, closed.in_avals, traced.out_info)
