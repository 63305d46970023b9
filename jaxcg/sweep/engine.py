"""Any solver on many starts: checks the call, and chooses between one program and chunks."""

import numbers
import os
from collections.abc import Hashable
from pathlib import Path
from typing import Any, NamedTuple

import jax

from jaxcg import tree
from jaxcg.backend import xla
from jaxcg.driver import width
from jaxcg.driver.solve import in_one_program
from jaxcg.driver.task import Program, Task, checked_limits, compiled
from jaxcg.inputs.options import Options
from jaxcg.oracle import sparsity
from jaxcg.oracle.arguments import wrap_args
from jaxcg.oracle.capture import capture
from jaxcg.sweep import chunks, inputs, meshes, written
from jaxcg.sweep.checkpoint.file import Checkpoint
from jaxcg.sweep.checkpoint.fingerprint import Fingerprint
from jaxcg.sweep.job import Job


class Batching(NamedTuple):
    """The options of `multistart` that one solve does not have."""

    args_axes: Any = None
    lanes: int | None = None
    mesh: jax.sharding.Mesh | None = None
    checkpoint: str | os.PathLike[str] | None = None

    @property
    def given(self) -> list[str]:
        """The names of those that are set."""
        return [name for name, value in self._asdict().items() if value is not None]

    def refuse(
        self, remedy: str = "Pass multistart=True, with a leading axis of starts in x0"
    ) -> None:
        """Refuse any that is given for a single solve."""
        for name in self.given:
            raise ValueError(f"{name} is for a batch of problems. {remedy}, or drop {name}.")


def solve_as_written(task: Task, batching: Batching) -> Any:
    """`solve` for a user's own functions. If they need float64, it gives NumPy's arrays of that."""
    need = written.need(task, batching.args_axes)
    if need is written.Need.PYTHON:
        raise written.refusal("solve each problem by a call of its own, which runs it in Python")
    if need is written.Need.NOTHING:
        return solve(task, batching)
    with jax.enable_x64(True):
        return jax.device_get(solve(task._replace(x0=written.widened(task.x0)), batching))


def arrays_read(task: Task, args_axes: Any) -> list[Any]:
    """The arrays that the functions of a batch hand to JAX."""
    axes = inputs.resolve_axes(args_axes, wrap_args(task.args), inputs.count_starts(task.x0))
    call = capture(task.functions, Options(), task.x0, task.args, axes, as_given=True)
    return jax.tree.leaves(call.args)


def solve(
    task: Task,
    batching: Batching,
    program: Program = in_one_program,
    *extra: Hashable,
    optional: bool = False,
) -> Any:
    """The result of `task` for each row of its x0, with a leading axis.

    Another `program` gets `extra` in place of the algorithm and the lanes. `optional` is as for
    `capture`.
    """
    args_axes, lanes, mesh, checkpoint = batching
    starts, progress = task.x0, task.options.progress
    count, args = inputs.count_starts(starts), wrap_args(task.args)
    args_axes = inputs.resolve_axes(args_axes, args, count)
    limits = checked_limits(task.limits, starts, batched=True, name="starts")
    bounds, bounds_axes = inputs.split_bounds(limits.bounds, starts)
    path = check(checkpoint, lanes, progress)
    leading = (0,) * len(jax.tree.leaves(starts))
    placement = meshes.place(mesh, jax.tree.leaves((starts, args)), leading + args_axes)
    call = capture(
        task.functions, task.options._replace(progress=False), starts, task.args, args_axes,
        always=bool(path), whole=bool(placement), optional=optional, as_given=True,
    )  # fmt: skip
    member = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), starts)
    if not placement and task.algorithm.seeks_sparsity(tree.size(member)):
        call = sparsity.pinned(call, member, task.algorithm.can_use)
    job = Job(
        compiled(program, call, *(extra or (task.algorithm, lanes or width.POOL))),
        (starts, call.args, limits._replace(bounds=bounds)),
        leading + call.axes + (None,) * len(jax.tree.leaves(limits[:4])) + bounds_axes,
        count,
    )
    if not (progress or path):
        return chunks.run(job, placement)

    def open_checkpoint(staged: Job) -> Checkpoint | None:
        return Checkpoint(path, Fingerprint(staged, call, task, args)) if path else None

    return chunks.run_in_steps(job, placement, bool(progress), open_checkpoint)


def check(checkpoint: Any, lanes: Any = None, progress: Any = False) -> Path | None:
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
            f"{name} needs the call to return to Python as it goes, which it cannot do under "
            f"jit, grad or vmap. Drop {name}, or make the call plainly: it compiles itself."
        )
    return Path(checkpoint).expanduser() if checkpoint else None
