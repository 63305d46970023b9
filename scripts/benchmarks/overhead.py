"""The Python cost of calling `jaxcg.minimize`, against a bare jitted call."""

import functools
from pathlib import Path
from typing import Any

import click
import jax
import jax.numpy as jnp
import numpy as np

import jaxcg
from scripts.benchmarks import environment, report, timing


def _bowl(x: Any, scale: Any = 1.0) -> Any:
    return scale * sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(x))


@click.command()
@report.cores_option
@report.json_option
def main(json_path: Path) -> None:
    """Time solves that start at the minimum, so that the call is nearly all of their cost."""
    click.echo(environment.summary() + "\n")
    x0, host_x0, scale = jnp.zeros(2), np.zeros(2), jnp.ones(())
    params = {"w": jnp.zeros((2, 2)), "b": jnp.zeros(2)}
    bare, fast = jax.jit(jax.value_and_grad(_bowl)), jax.jit(_bowl)
    whole = functools.partial(jaxcg.minimize, jit=True)
    jitted = jax.jit(lambda x0: jaxcg.minimize(_bowl, x0, gtol=1e-6))
    calls = {
        "bare jitted value_and_grad": lambda: bare(x0)[1],
        "minimize inside jax.jit": lambda: jitted(x0).x,
        "minimize(f, x0), f jitted": lambda: whole(fast, x0).x,
        "  with gtol": lambda: whole(fast, x0, gtol=1e-6).x,
        "  with args": lambda: whole(fast, x0, (scale,), gtol=1e-6).x,
        "  with a method": lambda: whole(fast, x0, method="ttrmil+", gtol=1e-6).x,
        "  from a NumPy array": lambda: whole(fast, host_x0, gtol=1e-6).x,
        "  from a pytree": lambda: whole(fast, params, gtol=1e-6).x,
        "minimize(f, x0), f plain": lambda: whole(_bowl, x0).x,
    }
    for call in calls.values():
        timing.once(call)
    seconds = timing.race(calls)
    floor = seconds["bare jitted value_and_grad"]
    report.table(
        [
            {"call": name, "us": f"{1e6 * taken:.1f}", "over bare": f"{1e6 * (taken - floor):+.1f}"}
            for name, taken in seconds.items()
        ]
    )
    report.save(json_path, "overhead", {name.strip(): taken for name, taken in seconds.items()})


if __name__ == "__main__":
    main()
