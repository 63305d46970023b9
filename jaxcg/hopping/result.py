"""What a global search returns."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax

from jaxcg.driver import observers
from jaxcg.driver.observers import Watch
from jaxcg.hopping.basins import Basins
from jaxcg.hopping.search import Records, Search, State
from jaxcg.inputs.space import Space
from jaxcg.results import printing
from jaxcg.results.minimum import Result
from jaxcg.results.outcome import STATIC
from jaxcg.results.status import MESSAGES, Status
from jaxcg.solvers.contract import End

PRINTED = 5  # values of minima
_UNPROVED = "No search can prove that there is nothing lower."


class Found(NamedTuple):
    """Distinct local minima, lowest first, and how many local solves converged to each."""

    x: Any
    fun: np.ndarray
    count: np.ndarray  # type: ignore[assignment]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(repr=False, eq=False, kw_only=True)
class GlobalResult(Result):
    """The `Result` at the lowest point that `global_minimize` found.

    ``nfev`` counts every evaluation of the search, and ``nit`` its local solves. The status is
    ``CONVERGED`` if the search ran out of patience and ``x`` is a local minimum, and ``CALLBACK``
    after Ctrl-C or a callback's stop. In a plain call ``x`` is then not polished, and ``jac`` is
    NaN.

    Attributes:
        npopulations: How many populations of walkers were started.
        nfound: How many of them reached the best value. If only one did, a longer search may well
            find a lower one.
    """

    _MESSAGES = {  # noqa: RUF012
        **MESSAGES,
        Status.CONVERGED: f"Converged: new starts have ceased to find lower minima. {_UNPROVED}",
        Status.TARGET_REACHED: f"{MESSAGES[Status.TARGET_REACHED]} {_UNPROVED}",
        Status.CALLBACK: "Interrupted: x is the lowest point so far. Go on with x0=result.x.",
        Status.MAX_EVALUATIONS: (
            "Out of evaluations: x is the lowest point so far. Raise maxfev, or narrow the bounds."
        ),
        Status.NON_FINITE_START: (
            "No point was found where the value and the gradient are finite. Check the objective, "
            "narrow the bounds, or give such a point as x0."
        ),
        Status.INVALID_BOUNDS: (
            "Invalid bounds: a lower bound is above its upper bound, or a bound is NaN, or one is "
            "infinite and there is no x0."
        ),
    }

    npopulations: Array
    nfound: Array
    _minima: Basins  # flat vectors of `_space`
    _records: Records
    _space: Space = dataclasses.field(metadata=STATIC)

    @property
    def minima(self) -> Found:
        """The lowest distinct minima that the search met: ``x``, ``fun`` and ``count``.

        They are NumPy arrays with a row for each. There are at most 32, and most hops are given up
        before they converge, so the list is not complete.
        """
        kept = self._on_host(self._minima)
        rows = (kept.count > 0) & np.isfinite(kept.fun)
        x = jax.tree.map(lambda *a: np.stack(a)[rows], *map(self._space.unpack, kept.x))
        return Found(x, kept.fun[rows], kept.count[rows])

    @property
    def records(self) -> Records:
        """The last 256 falls of the best value: ``fun``, and the evaluations ``nfev`` by then."""
        kept = self._on_host(self._records)
        return Records._make(a[np.isfinite(kept.fun)] for a in kept)

    def _on_host(self, values: Any) -> Any:
        if isinstance(self.status, jax.core.Tracer) or np.ndim(self.status):
            raise TypeError(
                "minima and records differ in length from search to search. Return the result from "
                "jit, and take one member of a batch with jax.tree.map(lambda a: a[i], result)."
            )
        return jax.device_get(values)

    def _lines(self) -> list[str]:
        if np.ndim(self.status):
            return Result._lines(self)
        values = [f"{value:.6g}" for value in self.minima.fun]
        return printing.table(
            {
                "x": printing.variables(self.x),
                "fun": printing.number(self.fun),
                "evaluations": printing.number(self.nfev),
                "found by": f"{int(self.nfound)} of {int(self.npopulations)} populations",
                "minima": ", ".join(values[:PRINTED] + ["..."] * (len(values) > PRINTED)) or "none",
            }
        )


def unpolished(last: State, space: Space) -> Result:
    """The best point of a search on the host, without another evaluation."""
    x, fun, none = last.minima.x[0], last.minima.fun[0], np.int32(0)
    jac, status = space.unpack(np.nan * x), np.int32(Status.CALLBACK)
    return Result(space.unpack(x), fun, jac, np.nan * fun, status, none, none, none, none)  # type: ignore[arg-type]


def join(search: Search, watch: Watch, last: State, polished: Result, space: Space) -> GlobalResult:
    """The polished point with the search's counts and history."""
    xp, tally = search.xp, last.tally
    found = polished.x, polished.fun, polished.status, polished.grad_norm
    x, fun, local, norm = jax.device_get(found) if xp is np else lax.stop_gradient(found)
    nfev = tally.nfev + xp.asarray(polished.nfev)
    count = xp.maximum(last.minima.count[0], (local == int(Status.CONVERGED)).astype(np.int32))
    best = zip(last.minima, (space.pack(jax.tree.map(xp.asarray, x)), fun, count), strict=True)
    earlier = last.records._replace(fun=xp.fmax(last.records.fun, fun))  # as rounding may demand
    own = {
        "status": _status(search, last.status, local, fun, polished.violation is not None),
        "nfev": nfev,
        "_njev": None,
        "nit": tally.rounds * np.int32(search.size),
        "npopulations": tally.populations,
        "nfound": tally.found,
        "_minima": Basins._make(xp.concatenate([new[None], old[1:]]) for old, new in best),
        "_records": earlier.extended(nfev, fun, xp),
    }
    if watch.rows:
        end = End(own["_minima"].x[0], fun, None, norm, local, own["nit"], nfev)
        own["history"] = observers.unpacked(observers.closed(watch, end), space)
    if xp is np and isinstance(polished.fun, jax.Array):
        own = jax.device_put(own)
    fields = {field.name: getattr(polished, field.name) for field in dataclasses.fields(Result)}
    return GlobalResult(**fields | own, _space=space)


def _status(search: Search, status: Any, local: Any, fun: Any, is_constrained: bool) -> Any:
    """That of the search, unless the polish could not confirm its success or found nothing."""
    xp = search.xp
    is_void = ~xp.isfinite(fun)
    if is_constrained:  # only a success vouches for the constraints
        is_void |= local != int(Status.CONVERGED)
    is_final = (status == int(Status.UNBOUNDED)) | (status == int(Status.INVALID_BOUNDS))
    is_met = (status == int(Status.TARGET_REACHED)) | (local == int(Status.CONVERGED))
    is_met &= (fun <= search.ftarget) & ~is_void
    succeeded = (status == int(Status.CONVERGED)) | (status == int(Status.TARGET_REACHED))
    joint = xp.where(succeeded | is_void, local, status)
    joint = xp.where(is_met, np.int32(Status.TARGET_REACHED), joint)
    return xp.where(is_final, status, joint)
