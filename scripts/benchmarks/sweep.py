"""Many starts: `jaxcg.multistart` beside `vmap` of `minimize` and peers under `lax.map`."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
import jax
import jax.numpy as jnp

import jaxcg
from scripts.benchmarks import bare, contest, environment, peers, report, timing
from scripts.benchmarks.landscapes import LANDSCAPES

OURS, JITTED, VMAP = "jaxcg.multistart", "jit(jaxcg.multistart)", "jit(vmap(jaxcg.minimize))"
BARE = "a bare loop"
PEERS = ["optax-lbfgs", "optimistix-bfgs"]
# In a batch every start waits for the slowest, so a peer gains from giving up early. This is
# several times what an ordinary start needs on the hardest landscape.
CAP = 1500

Sweep = Callable[[jax.Array], jax.Array]


def _sweeps(fun: peers.Objective, starts: jax.Array, rivals: list[str]) -> dict[str, Sweep]:
    sweeps: dict[str, Sweep] = {
        OURS: lambda starts: jaxcg.multistart(fun, starts, gtol=peers.GTOL).x,
        JITTED: jax.jit(lambda starts: jaxcg.multistart(fun, starts, gtol=peers.GTOL).x),
        VMAP: jax.jit(jax.vmap(lambda x0: jaxcg.minimize(fun, x0, gtol=peers.GTOL).x)),
        BARE: jax.jit(jax.vmap(lambda x0: bare.bfgs(fun, x0, peers.GTOL, CAP)[0])),
    }
    for name in rivals:
        solve = peers.maker(name)(fun, starts[0], CAP)
        for label, size in {"one by one": None, "64 at a time": 64, "whole": len(starts)}.items():
            sweeps[f"{name}, {label}"] = jax.jit(functools.partial(_mapped, solve, size))
    return sweeps


def _mapped(solve: peers.Solver, size: int | None, starts: jax.Array) -> jax.Array:
    return jax.lax.map(solve, starts, batch_size=size)[0]


def _measure(name: str, rivals: list[str], count: int | None) -> dict[str, Any]:
    fun, starts = LANDSCAPES[name].fun, LANDSCAPES[name].starts(count)
    grad_norms = jax.jit(jax.vmap(lambda x: peers.norm(jax.grad(fun)(x))))
    calls = {key: functools.partial(f, starts) for key, f in _sweeps(fun, starts, rivals).items()}
    rows = {}
    for key, call in calls.items():
        first, x = timing.once(call)
        solved = int(jnp.sum(grad_norms(x) <= contest.SLACK * peers.GTOL))
        rows[key] = {"solved": solved, "first_call_seconds": first}
    for key, seconds in timing.race(calls).items():
        rows[key] |= {"seconds": seconds, "rate": rows[key]["solved"] / seconds}
    jax.clear_caches()
    count, n = starts.shape
    click.echo(f"{name}: n = {n}, {count:,} starts\n")
    report.table(
        [
            {
                "solver": key,
                "solved a second": f"{row['rate']:,.0f}",
                "solved": f"{row['solved'] / count:.1%}",
                "warm": report.duration(row["seconds"]),
                "first call": report.duration(row["first_call_seconds"]),
            }
            for key, row in rows.items()
        ]
    )
    return {"name": name, "n": n, "starts": count, "solvers": rows}


def _leads(result: dict[str, Any]) -> dict[str, float]:
    """Our rate over that of each other sweep that solved something."""
    rates = {key: row["rate"] for key, row in result["solvers"].items()}
    return {key: rates[OURS] / rate for key, rate in rates.items() if rate and key != OURS}


def _by_package(result: dict[str, Any]) -> dict[str, float]:
    """`_leads`, with each peer's best mapping alone."""
    leads: dict[str, float] = {}
    for key, lead in _leads(result).items():
        if (name := key.partition(",")[0]) != BARE:
            leads[name] = min(lead, leads.get(name, lead))
    return leads


def _best_peer(result: dict[str, Any]) -> str | None:
    leads = _leads(result)
    return min(
        (key for key in leads if key not in (JITTED, VMAP, BARE)),
        key=leads.__getitem__,
        default=None,
    )


def _line(result: dict[str, Any]) -> dict[str, Any]:
    rows, best = result["solvers"], _best_peer(result)
    return {
        "landscape": result["name"],
        "n": result["n"],
        "starts": f"{result['starts']:,}",
        "solved": f"{rows[OURS]['solved'] / result['starts']:.1%}",
        "multistart, a second": f"{rows[OURS]['rate']:,.0f}",
        "under jit": f"{rows[JITTED]['rate']:,.0f}",
        "vmap(minimize)": f"{rows[VMAP]['rate']:,.0f}",
        BARE: f"{rows[BARE]['rate']:,.0f}",
        "best peer": best or "-",
        "its rate": f"{rows[best]['rate']:,.0f}" if best else "-",
        "speed-up": f"{_leads(result)[best]:.2f}" if best else "-",
        "under jit, speed-up": f"{rows[JITTED]['rate'] / rows[best]['rate']:.2f}" if best else "-",
    }


@click.command(epilog=f"Landscapes: {', '.join(LANDSCAPES)}.")
@click.option("-l", "--landscapes", multiple=True, help="Names or their beginnings, with commas.")
@click.option(
    "-p", "--peers", "rivals", multiple=True, default=PEERS, help="Likewise; '' for none."
)
@click.option("--starts", type=click.IntRange(1), help="In place of each landscape's own number.")
@report.cores_option
@report.json_option
@report.chart_option
def main(
    landscapes: list[str], rivals: list[str], starts: int | None, json_path: Path, chart: Path
) -> None:
    """Count the starts solved in a second, to a gradient norm of 1e-6.

    Run it twice, with and without --cores 1, to tell the gain of the lanes from that of the cores.
    """
    names, rivals = report.choose(landscapes, LANDSCAPES), peers.installed(rivals)
    click.echo(environment.summary() + "\n")
    results = []
    for name in names:
        results.append(_measure(name, rivals, starts))
        report.save(json_path, "sweep", results)
    report.table([_line(result) for result in results])
    if leads := [_leads(result)[best] for result in results if (best := _best_peer(result))]:
        click.echo(
            f"{OURS} against the best peer of each of {len(leads)} landscapes: geometric mean "
            f"{report.geometric_mean(leads):.2f}, least {min(leads):.2f}."
        )
    if firsts := contest.first_calls(results, OURS, "optax-lbfgs, one by one"):
        click.echo(f"Its first call over optax's: {report.geometric_mean(firsts):.2f}.")
    ratios = {f"{result['name']}, n = {result['n']}": _by_package(result) for result in results}
    report.chart(chart, ratios, "time for a solved start, relative to jaxcg.multistart")


if __name__ == "__main__":
    main()
