"""A constrained solver with a callback or a history."""

import dataclasses
from types import SimpleNamespace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg.inputs.space import Space
from jaxcg.results import history
from jaxcg.results.status import Status
from jaxcg.solvers.constrained import base
from jaxcg.solvers.constrained.base import Constrained, Found, Reading
from jaxcg.solvers.contract import Progress, Solver
from jaxcg.solvers.minimiser.state import Callback, Point


@dataclasses.dataclass(frozen=True, eq=False)
class Watched(Solver):
    """Its state is that of `solver`, and the rows of a history of this many `iterations`."""

    solver: Constrained
    callback: Callback | None
    iterations: int

    def begin(self) -> Any:
        first = self.solver.begin()
        return first, history.init(first, self.iterations) if self.iterations else None

    def is_running(self, carry: Any) -> Array:
        return self.solver.is_running(carry[0])

    def ask(self, carry: Any) -> Any:
        return self.solver.ask(carry[0])

    def progress(self, carry: Any) -> Progress:
        return self.solver.progress(carry[0])

    def tell(self, carry: Any, reading: Reading) -> Any:
        before, rows = carry
        after = self.solver.tell(before, reading)
        if self.callback:
            moved, point = after.tally.nit > before.tally.nit, Point(*after.point[:4])
            stops = lax.cond(
                moved, self.callback, lambda *_: jnp.asarray(False), point, after.tally
            )
            after = base.end(after, (stops, np.int32(Status.CALLBACK)))
        search = SimpleNamespace(step=self.solver.step(before))
        searching: Any = SimpleNamespace(tally=before.tally, search=search)
        return after, rows and history.record(rows, searching, after)

    def finish(self, carry: Any) -> Found:
        last, rows = carry
        found = self.solver.finish(last)
        flat = Space.flat(self.solver.x0)
        rows = rows and history.finish(rows, found, found.tally.grad_norm, flat)
        return found._replace(history=rows)  # type: ignore[no-any-return]
