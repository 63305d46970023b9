"""Lets Ctrl-C stop the program of a plain call on a CPU.

XLA cannot be told to stop, but it ends a program in which a foreign function fails. A native kernel
fails once `runtime.PLAIN_STOPS` has grown, and XLA's own loops get a call that does just that.
A program that the user has jitted gets neither.
"""

import contextlib
import ctypes
import functools
import signal
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax.extend import core
from jax.interpreters import mlir

from jaxcg.backend import cost, internals, interpreter
from jaxcg.backend.native import runtime

# XLA makes one function of a loop on small arrays, which a poll would prevent. So a loop polls at
# each pass only if its equations cost this much. A solver's other loops are run in laps.
LEAST_POLLED_COST, LAP_COST, LEAST_PASS_COST = 1e5, 2e7, 100
_NAME = "jaxcg_plain_call"
# glibc's `struct sigaction` as 64-bit words, and the flag that Python gives its own handlers.
_Action, _FLAGS, _SA_ONSTACK = ctypes.c_uint64 * 19, 17, 0x08000000

_SIGINT, _NO_HANDLERS = int(signal.SIGINT), (int(signal.SIG_DFL), int(signal.SIG_IGN))

_stops = runtime.PLAIN_STOPS


class Stoppable:
    """`jax.jit` of a function, for outermost calls, which return only when the work is done.

    Args:
        function: Of pytrees of arrays.
        is_inline: Whether JAX will run it on the caller's thread, so that no wait is needed.
        options: For XLA's compiler.
    """

    def __init__(
        self, function: Callable[..., Any], is_inline: bool, options: dict[str, Any]
    ) -> None:
        def named(*args: Any) -> Any:
            return function(*args)

        self._is_on, self._is_inline = runtime.is_on(), is_inline
        named.__name__ = _NAME if self._is_on else "solve"
        self._jitted = jax.jit(named, compiler_options=options)
        self.lower = self._jitted.lower

    def __call__(self, *args: Any) -> Any:
        if not self._is_on:
            return self._jitted(*args)
        # It starts again if the stop was for another thread, or if the signal raised nothing.
        while True:
            seen = _stops[1] = _stops[0]
            try:
                outputs = self._dispatch(args)
                if not self._is_inline or _stops[0] != seen:
                    with stopping(jax.tree.leaves(outputs)[0].is_ready):
                        jax.block_until_ready(outputs)
                return outputs
            except (jax.errors.JaxRuntimeError, ValueError) as error:  # it comes as either
                if "KeyboardInterrupt" in str(error):  # in a callback of the user's
                    raise KeyboardInterrupt from None
                if runtime.STOPPED not in str(error):
                    raise

    def _dispatch(self, args: tuple[Any, ...]) -> Any:
        """Python runs no handler while its main thread is inside XLA. So one in C stands in."""
        if threading.get_ident() != threading.main_thread().ident:
            return self._jitted(*args)
        (sigaction, ours), theirs = _listener(), _Action()
        try:
            sigaction(_SIGINT, ours, theirs)
            if theirs[0] in _NO_HANDLERS:
                sigaction(_SIGINT, theirs, None)
            return self._jitted(*args)
        finally:
            if theirs[0]:
                sigaction(_SIGINT, theirs, None)


@functools.cache
def _listener() -> tuple[Callable[..., int], "ctypes.Array[ctypes.c_uint64]"]:
    action = _Action(runtime.signal_handler())
    action[_FLAGS] = _SA_ONSTACK
    return ctypes.PyDLL(None).sigaction, action


@contextlib.contextmanager
def stopping(has_ended: Callable[[], bool]) -> Iterator[None]:
    """Around a wait for plain programs. If it is broken off, they are told to stop."""
    _stops[1] = _stops[0]
    try:
        yield
    finally:
        while runtime.is_on() and not has_ended():
            _stops[0] += 1
            time.sleep(0.005)


def is_plain(context: mlir.LoweringRuleContext) -> bool:
    """Whether the program that is being lowered is that of a `Stoppable`."""
    return _NAME in internals.program_name(context)


def lap(step: core.Jaxpr) -> int | None:
    """How many passes of this step a loop makes between two polls. None if `polling` sees to it.

    Laps must not be short: XLA lifts work out of the rare stages' loops, and each lap repeats that.
    """
    if _is_costly(step):
        return None
    return int(LAP_COST / (cost.estimate(step) + LEAST_PASS_COST)) + 1


def polling(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` of arrays, whose costly loops can be stopped."""
    return interpreter.rewriting(function, _is_costly_loop, _polled)


def _is_costly_loop(equation: core.JaxprEqn) -> bool:
    body = equation.params.get("body_jaxpr")
    return body is not None and _is_costly(body.jaxpr)


def _is_costly(body: core.Jaxpr) -> bool:
    return sum(cost.work(each) for each, _ in cost.equations(body)) >= LEAST_POLLED_COST


def _polled(loop: core.JaxprEqn) -> list[core.JaxprEqn]:
    test = loop.params["cond_jaxpr"]
    polled = jax.make_jaxpr(lambda *given: runtime.poll(*core.jaxpr_as_fun(test)(*given)))
    return [loop.replace(params=loop.params | {"cond_jaxpr": polled(*test.in_avals)})]
