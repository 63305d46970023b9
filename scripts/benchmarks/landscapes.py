"""Landscapes for sweeps, with seeded starts."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from scripts.benchmarks import workloads
from scripts.benchmarks.peers import Objective


class Landscape(NamedTuple):
    """An objective, and a box to draw starts from."""

    fun: Objective
    low: Any
    high: Any
    n: int
    count: int

    def starts(self, count: int | None = None) -> Any:
        """Uniform starts: `count` of them, or the landscape's own number."""
        shape = (count or self.count, self.n)
        return jnp.asarray(np.random.default_rng(0).uniform(self.low, self.high, shape))


def _himmelblau(x: Any) -> Any:
    return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2


def _rosenbrock(x: Any) -> Any:
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def _rastrigin(x: Any) -> Any:
    return jnp.sum(x**2 + 10 * (1 - jnp.cos(2 * jnp.pi * x)))


def _styblinski_tang(x: Any) -> Any:
    return 0.5 * jnp.sum(x**4 - 16 * x**2 + 5 * x)


def _cluster(x: Any) -> Any:
    return workloads.lennard_jones(x.reshape(-1, 3))


def _coupled_wells(x: Any) -> Any:
    """Double wells on a chain, whose depths span two decades."""
    return jnp.sum(np.geomspace(1, 100, len(x)) * (x**2 - 1) ** 2) + 0.3 * jnp.sum(jnp.diff(x) ** 2)


def _camel(x: Any) -> Any:
    a, b = x
    return (4 - 2.1 * a**2 + a**4 / 3) * a**2 + a * b + 4 * (b**2 - 1) * b**2


_CENTRES, _SHARPNESS = np.random.default_rng(1).uniform([[[0]], [[1]]], [[[1]], [[9]]], (2, 5, 6))


def _pits(x: Any) -> Any:
    """Five Gaussian pits in a shallow bowl, after Hartmann's function."""
    return 0.01 * x @ x - jnp.sum(jnp.exp(-jnp.sum(_SHARPNESS * (x - _CENTRES) ** 2, 1)))


def _thomson(x: Any) -> Any:
    """Charges on a sphere."""
    points = x.reshape(-1, 3) / jnp.linalg.norm(x.reshape(-1, 3), axis=1, keepdims=True)
    return jnp.sum(workloads.squared_distances(points) ** -0.5)


_COUPLINGS = np.triu(np.random.default_rng(2).normal(size=(32, 32)), 1)


def _spin_glass(angles: Any) -> Any:
    """Planar spins, all coupled to each other."""
    return sum(u @ _COUPLINGS @ u for u in (jnp.cos(angles), jnp.sin(angles)))


_SITES = 1.15 * workloads.lattice(13).ravel()

LANDSCAPES = {
    "himmelblau": Landscape(_himmelblau, -5, 5, n=2, count=100_000),
    "camel": Landscape(_camel, -2, 2, n=2, count=50_000),
    "rosenbrock": Landscape(_rosenbrock, -2, 2, n=4, count=8192),
    "pits": Landscape(_pits, 0, 1, n=6, count=8192),
    "rastrigin": Landscape(_rastrigin, -5.12, 5.12, n=10, count=8192),
    "styblinski_tang": Landscape(_styblinski_tang, -5, 5, n=20, count=4096),
    "thomson": Landscape(_thomson, -1, 1, n=24, count=1024),
    "spin_glass": Landscape(_spin_glass, -3, 3, n=32, count=1024),
    "lennard_jones": Landscape(_cluster, _SITES - 0.25, _SITES + 0.25, n=39, count=256),
    "coupled_wells": Landscape(_coupled_wells, -1.5, 1.5, n=100, count=256),
}
