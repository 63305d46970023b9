"""Checks that need several devices. test_mesh.py runs each in a process of its own."""

import functools
import os
import re
import signal
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as Spec
from jaxlib import _jax

import jaxcg
from jaxcg.backend import host
from jaxcg.sweep.checkpoint.file import Checkpoint
from tests.sweep.landscapes import bowl

COLLECTIVE = re.compile(r" (all-(gather|reduce|to-all)|collective-\w+|reduce-scatter|send|recv)\b")


def data(count):
    rng = np.random.default_rng(count)
    return rng.normal(size=(count, 3)), rng.normal(size=(count, 3))


def sweep(starts, centres, weight, mesh, **options):
    """The per-start data has its axis of starts last."""
    args = (centres.T, weight)
    options |= {"args_axes": (1, None), "mesh": mesh, "method": "prp+", "gtol": 1e-7}
    return jaxcg.multistart(bowl, starts, args, **options)


def check(result, centres, weight=2.0):
    assert np.asarray(result.success).all()
    np.testing.assert_allclose(result.x, weight * centres, atol=1e-6)


def collectives_in_loops(text):
    """The collectives of optimised HLO that a while loop can reach."""
    blocks = dict(re.findall(r"^(?:ENTRY )?(%[\w.-]+) (.*?)^}", text, re.M | re.S))
    waiting = re.findall(r"(?:body|condition)=(%[\w.-]+)", text)
    assert waiting or "jaxcg_native" in text
    reached = set()
    while waiting:
        if (name := waiting.pop()) in blocks and name not in reached:
            reached.add(name)
            waiting += re.findall(r"%[\w.-]+", blocks[name])
    return [found for name in reached for found in COLLECTIVE.findall(blocks[name])]


def check_derivatives(mesh, count):
    starts, centres = data(count)

    def total(centres, weight):
        return jnp.sum(sweep(starts, centres, weight, mesh).x ** 2)

    by_centres, by_weight = jax.jit(jax.grad(total, (0, 1)))(centres, 2.0)
    np.testing.assert_allclose(by_centres, 8 * centres, atol=1e-5)
    np.testing.assert_allclose(by_weight, 4 * np.sum(centres**2), rtol=1e-6)


def explicit():
    mesh = jax.make_mesh((4,), ("starts",), (AxisType.Explicit,))
    starts, centres = data(3)  # fewer than devices
    result = sweep(starts, centres, 2.0, mesh)
    check(result, centres)
    assert result.x[0].sharding.num_devices == 4
    check(
        sweep(starts, centres, 2.0, mesh, bounds=jaxcg.Bounds(-9, starts)),
        np.minimum(centres, starts / 2),
    )

    with jax.set_mesh(mesh):
        starts, centres = jax.device_put(data(12), NamedSharding(mesh, Spec("starts")))
        compiled = jax.jit(lambda *both: sweep(*both, 2.0, None)).lower(starts, centres).compile()
        assert not COLLECTIVE.search(compiled.as_text())
        result = compiled(starts, centres)
        check(result, np.asarray(centres))
        assert [shard.data.shape for shard in result.x.addressable_shards] == [(3, 3)] * 4
        assert jaxcg.best_result(result).fun == np.min(np.asarray(result.fun))
        assert len(jaxcg.distinct_minima(result)) == 12
        check_derivatives(mesh, 7)
        shared = jnp.arange(3.0)
        result = jaxcg.multistart(lambda x: bowl(x, jnp.sin(shared), 2.0), starts)
        np.testing.assert_allclose(result.x[:, 2], 2 * np.sin(2), atol=1e-6)


def automatic():
    mesh = jax.make_mesh((2, 2), ("rows", "columns"), (AxisType.Auto,) * 2)
    starts, centres = data(37)
    compiled = jax.jit(lambda *both: sweep(*both, 2.0, mesh)).lower(starts, centres).compile()
    assert COLLECTIVE.search(compiled.as_text())  # the uneven shares are joined at the end
    assert not collectives_in_loops(compiled.as_text())
    check(compiled(starts, centres), centres)
    check_derivatives(mesh, 8)
    for devices in (mesh, None):  # the second only reads what the first saved
        check(sweep(starts, centres, 2.0, devices, lanes=1, checkpoint="sweep"), centres)


def solve(x0, centre):
    return jaxcg.minimize(bowl, x0, (centre, 2.0), method="prp+", gtol=1e-7)


def one_device():
    """The work and the result stay where the starts are committed, or on the default device."""
    starts, centres = data(6)
    second, third = jax.devices()[1:3]
    seen, on = [], host.Stepped.on
    host.Stepped.on = lambda *given: seen.append(jax.default_device.value) or on(*given)
    assert solve(jax.device_put(starts[0], second), np.asarray(centres[0])).x.devices() == {second}
    assert set(seen) == {second}
    for progress in (False, True):
        result = sweep(jax.device_put(starts, second), centres, 2.0, None, progress=progress)
        check(result, centres)
        assert result.x.devices() == {second} and result.x.committed
        with jax.default_device(third):
            result = sweep(starts, centres, 2.0, None, progress=progress)
        assert result.x.devices() == {third}


def split_data():
    """The rows of the data are split over devices, and the variables are whole."""
    rng = np.random.default_rng(0)
    matrix, truth, starts = rng.normal(size=(600, 300)), rng.normal(size=300), np.zeros((3, 300))

    def misfit(x, matrix, readings):
        return jnp.sum((matrix @ x - readings) ** 2)

    for kind in (AxisType.Explicit, AxisType.Auto):
        mesh = jax.make_mesh((2,), ("d",), (kind,))
        args = jax.device_put((matrix, matrix @ truth), NamedSharding(mesh, Spec("d")))
        options = {"args": args, "method": "prp+", "gtol": 1e-4}
        for result in (
            jaxcg.multistart(misfit, starts, args, lanes=2 if kind == AxisType.Explicit else 1),
            jaxcg.multistart(misfit, starts, checkpoint=kind.name, **options),
            jax.vmap(functools.partial(jaxcg.minimize, misfit, **options))(starts),
        ):
            np.testing.assert_allclose(result.x, starts + truth, atol=1e-5)


def split_members():
    """`vmap` leaves the members where they lie, and has a pool on each device of a `shard_map`."""
    starts, centres = data(12)
    for kind in (AxisType.Explicit, AxisType.Auto):
        mesh = jax.make_mesh((4,), ("starts",), (kind,))
        both = jax.device_put((starts, centres), NamedSharding(mesh, Spec("starts")))
        result = jax.jit(jax.vmap(solve))(*both)
        check(result, centres)
        assert [shard.data.shape for shard in result.x.addressable_shards] == [(3, 3)] * 4
        check(sweep(starts, both[1], 2.0, None), centres)
    for many in (jax.vmap(solve), lambda *both: sweep(*both, 2.0, None, lanes=2)):
        on_each = jax.shard_map(many, mesh=mesh, in_specs=Spec("starts"), out_specs=Spec("starts"))
        check(jax.jit(on_each)(*both), centres)


def join(address, number):
    jax.distributed.initialize(
        coordinator_address=address,
        coordinator_bind_address=address,
        num_processes=2,
        process_id=int(number),
        cluster_detection_method="deactivate",
        initialization_timeout=300,
    )
    keep_collectives_on_loopback()

    mesh = jax.make_mesh((jax.device_count(),), ("starts",))
    assert (mesh.size, jax.local_device_count()) == (4, 2)
    return mesh


def process(address, number):
    mesh = join(address, number)
    starts, centres = data(11)
    result = sweep(starts, centres, 2.0, mesh)
    check(result, centres)
    assert "11 of 11" in result.message

    starts, centres = data(12)
    split = jax.device_put(starts, NamedSharding(mesh, Spec("starts")))
    result = sweep(split, centres, 2.0, None)
    assert not result.x.is_fully_addressable
    minima = jaxcg.distinct_minima(result)
    np.testing.assert_allclose(minima.x[minima.label], 2 * centres, atol=1e-6)
    np.testing.assert_allclose(jaxcg.best_result(result).fun, minima.fun[0])
    jax.distributed.shutdown()


def resumed(address, number, fate):
    """A checkpointed sweep, in which the second process may be killed after three chunks."""
    mesh = join(address, number)
    starts, centres = data(40)
    chunks, add = [], Checkpoint.add

    def note(checkpoint, first):
        add(checkpoint, first)
        chunks.append(first)
        if fate == "killed" and len(chunks) == 3:
            multihost_utils.sync_global_devices("three chunks are saved")
            if number == "1":
                os.kill(os.getpid(), signal.SIGKILL)

    Checkpoint.add = note
    # The processes need not share a disk.
    options = {"lanes": 1, "checkpoint": f"process {number}/sweep"}
    check(sweep(starts, centres, 2.0, mesh, **options), centres)
    assert chunks == list(range(12, 40, 4))
    with np.testing.assert_raises_regex(ValueError, "other args"):
        sweep(starts, centres, 3.0, mesh, **options)
    jax.distributed.shutdown()


def keep_collectives_on_loopback():
    """Left alone, Gloo listens on the address that the machine's name resolves to."""
    make = _jax.make_gloo_tcp_collectives
    _jax.make_gloo_tcp_collectives = functools.partial(make, hostname="127.0.0.1")


if __name__ == "__main__":
    name, *arguments = sys.argv[1:]
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", 2 if arguments else 4)
    globals()[name](*arguments)
