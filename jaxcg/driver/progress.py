"""A progress bar for any solver, fed by a loop in Python or from inside a compiled one."""

import sys
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

# A call to the host costs as much as a hundred iterations of a small problem, so reports thin out
# as the solve goes on: there are this many in each doubling of the count.
REPORTS_PER_DOUBLING = 32
SUMMARY = "fun={0.fun:.6g}, grad_norm={0.grad_norm:.2e}"


class Standing(NamedTuple):
    """What a bar shows."""

    count: Any  # type: ignore[assignment]
    fun: Any
    grad_norm: Any


class Bar:
    """Shows a solve's iterations on standard error. In a batch it follows the slowest member."""

    def __init__(self, unit: str = "it", summary: str = SUMMARY) -> None:
        """`unit` is what is counted, and `summary` a format for the fields of `Standing`."""
        self._bar: Any = None
        self._unit, self._summary = unit, summary

        @custom_vmap
        def send(due: Array, running: Array, now: Standing) -> None:
            lax.cond(due, lambda: jax.debug.callback(self.show, running, now), lambda: None)

        @send.def_vmap
        def send_summary(_: int, __: Any, due: Array, running: Array, now: Standing) -> Any:
            # Members that have ended repeat their last step, so only the others can ask.
            due = jnp.any(due & running) | ~jnp.any(running)
            summary = Standing(jnp.max(now.count), jnp.nanmin(now.fun), jnp.nanmax(now.grad_norm))
            send(due, jnp.any(running), summary)
            return None, None

        self._send = send

    def report(self, running: Any, now: Standing, has_moved: Any) -> None:
        """Show how a solve stands: at once in Python, and from a compiled loop when it is due."""
        if not isinstance(running, jax.Array):
            return self.show(running, now)
        due = has_moved & (now.count % jnp.maximum(now.count // REPORTS_PER_DOUBLING, 1) == 0)
        self._send(due | ~running, running, now)

    def show(self, running: Any, now: Standing) -> None:
        """Bring the bar up to date, and close it at the end."""
        from tqdm.auto import tqdm

        if self._bar is None:
            self._bar = tqdm(desc="jaxcg", unit=self._unit, file=sys.stderr)
        summary = self._summary.format(Standing._make(map(np.asarray, now)))
        self._bar.set_postfix_str(summary, refresh=False)
        self._bar.update(max(int(now.count) - self._bar.n, 0))
        if not running:
            self.close()

    def close(self) -> None:
        """End the bar, if one is showing."""
        if self._bar is not None:
            self._bar.close()
            self._bar = None
