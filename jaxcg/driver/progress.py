"""A progress bar for any solver, fed by a loop in Python or from inside a compiled one."""

import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxcg.solvers.contract import Progress, Solver, Stage

# A call to the host costs as much as a hundred iterations of a small problem, so reports thin out
# as the solve goes on: there are this many in each doubling of the count.
REPORTS_PER_DOUBLING = 32
SUMMARY = "fun={0.fun:.6g}, grad_norm={0.grad_norm:.2e}"


class Bar:
    """Shows a solve's iterations on standard error. In a batch it follows the slowest member."""

    def __init__(self, unit: str = "it", summary: str = SUMMARY) -> None:
        """`unit` is what ``nit`` counts, and `summary` a format for the fields of `Progress`."""
        self._bar: Any = None
        self._unit, self._summary = unit, summary

        @custom_vmap
        def send(due: Array, running: Array, now: Progress) -> None:
            lax.cond(due, lambda: jax.debug.callback(self.show, running, now), lambda: None)

        @send.def_vmap
        def send_summary(_: int, __: Any, due: Array, running: Array, now: Progress) -> Any:
            # Members that have ended repeat their last step, so only the others can ask.
            due = jnp.any(due & running) | ~jnp.any(running)
            summary = Progress(jnp.max(now.nit), jnp.nanmin(now.fun), jnp.nanmax(now.grad_norm))
            send(due, jnp.any(running), summary)
            return None, None

        self._send = send

    def watching(self, solver: Solver, stage: Stage) -> Stage:
        """`stage`, which also reports when a report is due."""

        def advance(before: Any) -> Any:
            after = stage.advance(before)
            now, running = solver.progress(after), solver.is_running(after)
            due = now.nit > solver.progress(before).nit
            due &= now.nit % jnp.maximum(now.nit // REPORTS_PER_DOUBLING, 1) == 0
            self._send(due | ~running, running, now)
            return after

        return stage._replace(advance=advance)

    def show(self, running: Any, now: Progress) -> None:
        """Bring the bar up to date, and close it at the end."""
        from tqdm.auto import tqdm

        if self._bar is None:
            self._bar = tqdm(desc="jaxcg", unit=self._unit, file=sys.stderr)
        summary = self._summary.format(Progress._make(map(np.asarray, now)))
        self._bar.set_postfix_str(summary, refresh=False)
        self._bar.update(max(int(now.nit) - self._bar.n, 0))
        if not running:
            self.close()

    def close(self) -> None:
        """End the bar, if one is showing."""
        if self._bar is not None:
            self._bar.close()
            self._bar = None
