"""The rounds of a search: from Python in a plain call, and otherwise as one compiled loop."""

from typing import Any

import jax
import numpy as np
from jax import lax

from jaxcg.driver import stepwise
from jaxcg.driver.progress import Bar
from jaxcg.hopping.hops import Ends, Hopper, Interrupted
from jaxcg.hopping.search import Search, State
from jaxcg.inputs.bounds import Bounds
from jaxcg.inputs.limits import Limits
from jaxcg.inputs.options import UNLIMITED
from jaxcg.results.status import Status

# With its test and its share of setting up, a step of a hop costs twice that of a long solve.
EARNED = stepwise.EARNED // 2


def on_host(
    search: Search, in_steps: Hopper | None, at_once: Hopper | None, progress: bool
) -> State:
    """The last state. The hops are made `in_steps` until the compilation of `at_once` is earned.

    Only this search's own evaluations count for that, so that a seed always gives the same answer.
    """
    state, bar = search.begin(), _bar()
    try:
        while search.is_running(state):
            is_early = in_steps and search.least_nfev(state) < EARNED
            hopper: Any = in_steps if is_early or not at_once else at_once
            state = search.tell(state, Ends._make(map(np.asarray, _round(search, hopper, state))))
            if progress:
                bar.show(search.is_running(state), search.progress(state))
    except KeyboardInterrupt as interrupt:
        if isinstance(interrupt, Interrupted):
            state = search.tell(state, *interrupt.args)
        if not np.isfinite(search.progress(state).fun):
            raise
        state = state._replace(status=np.int32(Status.CALLBACK))
    finally:
        bar.close()
    return search.finish(state)


def traced(search: Search, hopper: Hopper, progress: bool) -> State:
    """The last state, under a transformation of JAX's."""
    bar = _bar()

    def advance(state: State) -> State:
        state = search.tell(state, _round(search, hopper, state))
        if progress:
            jax.debug.callback(bar.show, search.is_running(state), search.progress(state))
        return state

    return search.finish(lax.while_loop(search.is_running, advance, search.begin()))


def _round(search: Search, hopper: Hopper, state: State) -> Ends:
    hops, maxfev = search.ask(state)
    bounds = Bounds(search.region.lower, search.region.upper)
    return hopper(hops, Limits(None, search.ftarget, UNLIMITED, maxfev, bounds))


def _bar() -> Bar:
    return Bar(" evaluations", "best={0.fun:.8g}")
