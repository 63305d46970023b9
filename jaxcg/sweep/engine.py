"""Any solver on many starts: checks the call, and chooses between one program and chunks."""

import numbers
import os
from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import Any

import jax

from jaxcg.backend import xla
from jaxcg.constraints import Constraint, joined
from jaxcg.driver import width
from jaxcg.inputs import call
from jaxcg.inputs.bounds import check_bounds
from jaxcg.inputs.options import Options
from jaxcg.sweep import chunks, inputs, meshes
from jaxcg.sweep.checkpoint.file import Checkpoint
from jaxcg.sweep.checkpoint.fingerprint import Fingerprint
from jaxcg.sweep.job import Job


def run(
    driver: call.Driver,
    fun: Any,
    options: Options,
    starts: Any,
    args: Any,
    thresholds: tuple[Any, ...],
    *extra: Hashable,
    args_axes: Any = None,
    bounds: Any = None,
    constraints: Sequence[Constraint] = (),
    lanes: int | None = None,
    mesh: Any = None,
    progress: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Any:
    """What `driver` returns for each start, with a leading axis. The keywords are `multistart`'s.

    Args:
        driver: One solve, ``driver(fun, options, x0, args, limits, lanes, *extra)``, as for
            `call.compiled`. It hands `lanes` to `whole.solve`, and may return any pytree.
        fun: ``fun(x, *args)``, which may return any arrays.
        starts: From `as_start`, with a leading axis.
        thresholds: ``(gtol, ftarget, maxiter, maxfev)``, as the user gave them.
        extra: Fixed settings. A checkpoint knows them by their `repr`.
        constraints: Checked ones. If there are any, the driver gets their capture after `extra`.
    """
    count, own, args = inputs.count_starts(starts), args, call.wrap_args(args)
    args_axes = inputs.resolve_axes(args_axes, args, count)
    limits = call.limits(*thresholds)
    bounds, bounds_axes = inputs.split_bounds(
        check_bounds(bounds, starts, batched=True, name="starts"), starts
    )
    path = _check(lanes, progress, checkpoint)
    leading = (0,) * len(jax.tree.leaves(starts))
    placement = meshes.place(mesh, jax.tree.leaves((starts, args)), leading + args_axes)
    always, captured = bool(path or constraints), None
    how = {"whole": bool(placement), "as_given": True}
    now = call.capture(fun, options, starts, own, args_axes, always=always, **how)
    if constraints:
        now, captured = joined.capture(now, constraints, starts, own, args_axes, **how)
    settings = (lanes or width.POOL, *extra, *filter(None, [captured]))
    job = Job(
        call.compiled(driver, now.fun, now.options, *settings),
        (starts, now.args, limits._replace(bounds=bounds)),
        leading + now.axes + (None,) * len(jax.tree.leaves(limits)) + bounds_axes,
        count,
    )
    if not (progress or path):
        return chunks.run(job, placement)

    def open_checkpoint(staged: Job) -> Checkpoint | None:
        if path is None:
            return None
        known = Fingerprint(staged, now, options, args, thresholds, extra, captured)
        return Checkpoint(path, known)

    return chunks.run_in_steps(job, placement, bool(progress), open_checkpoint)


def _check(lanes: Any, progress: Any, checkpoint: Any) -> Path | None:
    """Refuse what cannot work. Returns the checkpoint's path."""
    is_integer = isinstance(lanes, numbers.Integral) and not isinstance(lanes, bool)
    if not (lanes is None or (is_integer and lanes >= 1)):
        raise ValueError(f"lanes must be None or an integer >= 1, not {lanes!r}.")
    if progress not in (True, False, None):
        raise TypeError(f"progress must be True or False, not {progress!r}.")
    if not isinstance(checkpoint, str | os.PathLike | None) or checkpoint == "":
        raise TypeError(f"checkpoint must be None or the path of a file, not {checkpoint!r}.")
    if (progress or checkpoint) and not xla.is_outermost():
        name = "checkpoint" if checkpoint else "progress"
        raise ValueError(
            f"{name} needs the sweep to return to Python between chunks, which it cannot do under "
            f"jit, grad or vmap. Drop {name}, or make the call plainly: it compiles itself."
        )
    return Path(checkpoint).expanduser() if checkpoint else None
