"""The rounds of a search: from Python in a plain call, and otherwise as one compiled loop."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import lax

from jaxcg.driver import solve
from jaxcg.driver.observers import Observed, Watch
from jaxcg.driver.progress import Bar, Standing
from jaxcg.hopping.checkpoint import Journal
from jaxcg.hopping.hops import Ends, Hopper, Hops, Interrupted
from jaxcg.hopping.search import Search, State
from jaxcg.inputs.bounds import Bounds
from jaxcg.inputs.limits import UNLIMITED, Limits
from jaxcg.solvers.contract import Progress

# With its test and its share of setting up, a step of a hop costs twice that of a long solve.
EARNED = solve.EARNED // 2


@dataclasses.dataclass(frozen=True, eq=False)
class Rounds(Observed):
    """An observed search. Its bar counts evaluations."""

    solver: Search

    @classmethod
    def of(
        cls,
        search: Search,
        callback: Callable[[Progress], Any] | None,
        history: int,
        progress: bool,
    ) -> "Rounds":
        return cls(
            search, callback, history, Bar(" evaluations", "best={0.fun:.8g}") if progress else None
        )

    def _standing(self, now: Progress) -> Standing:
        return Standing(now.nfev, now.fun, now.grad_norm)


def on_host(
    rounds: Rounds, in_steps: Hopper | None, at_once: Hopper | None, journal: Journal | None
) -> Watch:
    """The last state. The hops are made `in_steps` until the compilation of `at_once` is earned.

    Only this search's own evaluations count for that, so that a seed always gives the same answer.
    """
    search, watch = rounds.solver, rounds.begin()
    if journal:
        watch = _resumed(dataclasses.replace(rounds, callback=None, bar=None), watch, journal)
    try:
        while rounds.is_running(watch):
            is_early = in_steps and search.least_nfev(watch.inner) < EARNED
            hopper: Any = in_steps if is_early or not at_once else at_once
            ends = _round(search, hopper, watch.inner)
            ends = Ends._make(
                map(np.asarray, ends, [search.region.width.dtype] * 2 + [np.int32] * 2)
            )
            if journal:
                journal.add(search.left(watch.inner), ends)
            watch = rounds.tell(watch, ends)
    except KeyboardInterrupt as interrupt:
        if isinstance(interrupt, Interrupted):
            watch = watch._replace(inner=search.tell(watch.inner, *interrupt.args))
        if not np.isfinite(float(rounds.progress(watch).fun)):
            raise
        watch = watch._replace(is_stopped=np.True_)
    finally:
        if rounds.bar:
            rounds.bar.close()
    return watch


def _resumed(rounds: Rounds, watch: Watch, journal: Journal) -> Watch:
    while rounds.is_running(watch) and (ends := journal.recall(rounds.solver.left(watch.inner))):
        watch = rounds.tell(watch, ends)
    return watch


def traced(rounds: Rounds, hopper: Hopper) -> Watch:
    """The last state, under a transformation of JAX's."""

    def advance(watch: Watch) -> Watch:
        return rounds.tell(watch, _round(rounds.solver, hopper, watch.inner))

    return lax.while_loop(rounds.is_running, advance, rounds.begin())  # type: ignore[no-any-return]


def request(search: Search, state: State) -> tuple[Hops, Limits]:
    """The next round."""
    hops, maxfev = search.ask(state)
    bounds = Bounds(search.region.lower, search.region.upper)
    return hops, Limits(None, search.ftarget, UNLIMITED, maxfev, bounds)


def _round(search: Search, hopper: Hopper, state: State) -> Ends:
    return hopper(*request(search, state), search.left(state))
