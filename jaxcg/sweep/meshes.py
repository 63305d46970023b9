"""A sweep over a mesh: each device works through its own share of the starts."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import AbstractMesh, AxisType, Mesh, NamedSharding
from jax.sharding import PartitionSpec as Spec

from jaxcg.oracle.capture import Axes

_BLOCK = 2**20  # bytes broadcast at a time


class Placement(NamedTuple):
    """The devices of a sweep, and whether each of them ends with the whole result."""

    mesh: Mesh | AbstractMesh
    gather: bool

    @property
    def platform(self) -> str:
        """The kind of the devices."""
        is_known = isinstance(self.mesh, Mesh)
        return self.mesh.devices.flat[0].platform if is_known else jax.default_backend()

    @property
    def spans_processes(self) -> bool:
        """Whether other processes have some of the devices."""
        return bool(getattr(self.mesh, "is_multi_process", False))


def place(mesh: Any, leaves: list[Any], axes: Axes) -> Placement | None:
    """Where to run: on `mesh`, or else on the one that the members are split over, if any."""
    if not isinstance(mesh, Mesh | AbstractMesh | None) or (mesh is not None and mesh.empty):
        raise TypeError(
            "mesh must be None or a jax.sharding.Mesh, such as "
            f"jax.make_mesh((jax.device_count(),), ('starts',)), not {mesh!r}."
        )
    own = next(filter(None, map(_mesh_of, leaves, axes)), None)
    if mesh is None:
        return None if own is None else Placement(own, gather=False)
    # On automatic axes a traced array does not say how it is laid out, so XLA is left to choose.
    unknown = AxisType.Auto in mesh.axis_types and isinstance(leaves[0], jax.core.Tracer)
    return Placement(mesh, gather=own is None and not unknown)


def _mesh_of(leaf: Any, axis: int | None) -> Mesh | AbstractMesh | None:
    """The mesh that this axis of `leaf` is split over."""
    typed = jax.typeof(leaf) if isinstance(leaf, jax.core.Tracer) else leaf
    sharding = getattr(typed, "sharding", None)
    if axis is None or not isinstance(sharding, NamedSharding):
        return None
    return sharding.mesh if len(sharding.spec) > axis and sharding.spec[axis] else None


def _spans(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and leaf.sharding.num_devices > 1


def to_host(values: Any) -> Any:
    """Every leaf as a whole NumPy array. If one spans processes, all of them must call this."""

    def fetch(leaf: Any) -> np.ndarray:
        if _spans(leaf) and not (leaf.is_fully_addressable or leaf.is_fully_replicated):
            from jax.experimental import multihost_utils

            return multihost_utils.process_allgather(leaf, tiled=True)
        return np.asarray(leaf)

    return jax.tree.map(fetch, values)


def unsplit(array: Any) -> Any:
    """`array`, with a type that lets it be indexed: whole on every device of an explicit mesh."""
    sharding = jax.typeof(array).sharding
    return jax.reshard(array, sharding.update(spec=Spec())) if any(sharding.spec) else array


def broadcast(array: np.ndarray) -> None:
    """Overwrite `array`, bit for bit, with the first process's. All of them must call this."""
    # With one device a process: Gloo can hang on the groups that `broadcast_one_to_all` makes.
    devices = {device.process_index: device for device in jax.devices()}
    line = Mesh(np.array([devices[k] for k in sorted(devices)]), ("processes",))
    data = array.reshape(-1).view(np.uint8)
    for first in range(0, len(data), _BLOCK):
        block = data[first : first + _BLOCK]
        with jax.set_mesh(line):
            rows = jax.make_array_from_process_local_data(
                NamedSharding(line, Spec("processes")), block[None]
            )
            whole = jax.jit(_same, out_shardings=Spec())(rows)
        block[:] = np.asarray(whole)[0]


def _same(array: Array) -> Array:
    return array


def spread(
    solve: Callable[[list[Any], Axes], Any], leaves: list[Any], axes: Axes, placement: Placement
) -> Any:
    """``solve(leaves, axes)`` on each device, for one run of consecutive members."""
    mesh, names = placement.mesh, placement.mesh.axis_names
    explicit = tuple(
        n for n, t in zip(names, mesh.axis_types, strict=True) if t == AxisType.Explicit
    )
    count = len(leaves[0])
    spare = -count % mesh.size
    gather = placement.gather or spare > 0

    def share(array: Array, axis: int | None) -> Array:
        if axis is not None:
            array = jnp.moveaxis(array, axis, 0)
        if axis is not None and spare:
            # Real starts fill the gap: made-up ones could put NaN into a derivative.
            array = unsplit(array)
            array = jnp.concatenate([array, jnp.repeat(array[-1:], spare, axis=0)])
        spec = Spec() if axis is None else Spec(explicit)
        return jax.reshard(array, NamedSharding(mesh, spec)) if explicit else array

    def on_device(*leaves: Array) -> Any:
        result = solve(list(leaves), tuple(None if axis is None else 0 for axis in axes))
        if gather:
            return jax.tree.map(lambda a: lax.all_gather(a, names, tiled=True)[:count], result)
        return result

    # With check_vma, every loop in the objective would have to mark its constants.
    return jax.shard_map(
        on_device,
        mesh=mesh,
        in_specs=tuple(Spec() if axis is None else Spec(names) for axis in axes),
        out_specs=Spec() if gather else Spec(names),
        check_vma=False,
    )(*map(share, leaves, axes))
