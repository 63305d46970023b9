"""Sums of squared residuals from Moré, Garbow and Hillstrom (1981). Subscripts start at 1.

Last come the penalty functions, which tie all the variables together through one sum of squares.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg.problems.problem import benchmark, indices, neighbours

# The number of residuals that Jiang, Liao, Yin and Jian (2022) use, and the FMSD paper after them.
LINEAR_RESIDUALS = 500

# fmt: off
OSBORNE_1_DATA = (
    0.844, 0.908, 0.932, 0.936, 0.925, 0.908, 0.881, 0.850, 0.818, 0.784, 0.751,
    0.718, 0.685, 0.658, 0.628, 0.603, 0.580, 0.558, 0.538, 0.522, 0.506, 0.490,
    0.478, 0.467, 0.457, 0.448, 0.438, 0.431, 0.424, 0.420, 0.414, 0.411, 0.406,
)
OSBORNE_2_DATA = (
    1.366, 1.191, 1.112, 1.013, 0.991, 0.885, 0.831, 0.847, 0.786, 0.725, 0.746, 0.679, 0.608,
    0.655, 0.616, 0.606, 0.602, 0.626, 0.651, 0.724, 0.649, 0.649, 0.694, 0.644, 0.624, 0.661,
    0.612, 0.558, 0.533, 0.495, 0.500, 0.423, 0.395, 0.375, 0.372, 0.391, 0.396, 0.405, 0.428,
    0.429, 0.523, 0.562, 0.607, 0.653, 0.672, 0.708, 0.633, 0.668, 0.645, 0.632, 0.591, 0.559,
    0.597, 0.625, 0.739, 0.710, 0.729, 0.720, 0.636, 0.581, 0.428, 0.292, 0.162, 0.098, 0.054,
)
# fmt: on


def _parabola(i: np.ndarray) -> np.ndarray:
    t = i / (i.size + 1)
    return t * (t - 1)


@benchmark(_parabola)
def discrete_boundary_value(x: Array) -> Array:
    """Discrete boundary value function. Minimum 0."""
    h = 1 / (x.size + 1)
    before, after = neighbours(x)
    return jnp.sum((2 * x - before - after + h**2 / 2 * (x + h * indices(x) + 1) ** 3) ** 2)


@benchmark(_parabola)
def discrete_integral_equation(x: Array) -> Array:
    """Discrete integral equation function, in linear time by cumulative sums. Minimum 0."""
    h = 1 / (x.size + 1)
    t = h * indices(x)
    cube = (x + t + 1) ** 3
    up_to = jnp.cumsum(t * cube)
    beyond = jnp.sum((1 - t) * cube) - jnp.cumsum((1 - t) * cube)
    return jnp.sum((x + h / 2 * ((1 - t) * up_to + t * beyond)) ** 2)


@benchmark(1)
def linear_full_rank(x: Array) -> Array:
    """Linear function of full rank, with m = max(500, n) residuals. Minimum m - n at all -1."""
    m = max(LINEAR_RESIDUALS, x.size)
    s = 1 + 2 / m * jnp.sum(x)
    return jnp.sum((x - s) ** 2) + (m - x.size) * s**2


@benchmark((25, 5, -5, -1), size=4)
def brown_dennis(x: Array) -> Array:
    """Brown and Dennis. Minimum 85822.20163."""
    t = jnp.arange(1, 21, dtype=x.dtype) / 5
    first = x[0] + t * x[1] - jnp.exp(t)
    second = x[2] + x[3] * jnp.sin(t) - jnp.cos(t)
    return jnp.sum((first**2 + second**2) ** 2)


@benchmark((1, 2, 1, 1, 1, 1), size=6)
def biggs_exp6(x: Array) -> Array:
    """Biggs EXP6. Minimum 0 at (1, 10, 1, 5, 4, 3); a stationary point with value 5.65565e-3."""
    t = jnp.arange(1, 14, dtype=x.dtype) / 10
    data = jnp.exp(-t) - 5 * jnp.exp(-10 * t) + 3 * jnp.exp(-4 * t)
    model = x[2] * jnp.exp(-t * x[0]) - x[3] * jnp.exp(-t * x[1]) + x[5] * jnp.exp(-t * x[4])
    return jnp.sum((model - data) ** 2)


@benchmark((0.5, 1.5, -1, 0.01, 0.02), size=5)
def osborne_1(x: Array) -> Array:
    """Osborne 1: a constant and two exponentials. Minimum 5.464894697e-5."""
    data = jnp.asarray(OSBORNE_1_DATA, x.dtype)
    t = 10 * (indices(data) - 1)
    model = x[0] + x[1] * jnp.exp(-t * x[3]) + x[2] * jnp.exp(-t * x[4])
    return jnp.sum((model - data) ** 2)


@benchmark((1.3, 0.65, 0.65, 0.7, 0.6, 3, 5, 7, 2, 4.5, 5.5), size=11)
def osborne_2(x: Array) -> Array:
    """Osborne 2: an exponential and three Gaussians. Minimum 4.013773629e-2."""
    data = jnp.asarray(OSBORNE_2_DATA, x.dtype)
    t = (indices(data) - 1) / 10
    heights, rates, centres = x[1:4, None], x[5:8, None], x[8:, None]
    peaks = jnp.sum(heights * jnp.exp(-rates * (t[None] - centres) ** 2), axis=0)
    return jnp.sum((x[0] * jnp.exp(-t * x[4]) + peaks - data) ** 2)


@benchmark(lambda i: i, least=2)
def ext_penalty(x: Array) -> Array:
    """Extended penalty. Minimum 4.525715863 for n = 10."""
    return jnp.sum((x[:-1] - 1) ** 2) + (jnp.sum(x**2) - 0.25) ** 2


@benchmark(1, least=2)
def ext_qp1(x: Array) -> Array:
    """Extended quadratic penalty QP1. Minimum (2 n - 2.5)^2 / n."""
    return jnp.sum((x[:-1] ** 2 - 2) ** 2) + (jnp.sum(x**2) - 0.5) ** 2


@benchmark(1, least=2)
def ext_qp2(x: Array) -> Array:
    """Extended quadratic penalty QP2. Minimum 0, at (0, ..., 0, 10) for example."""
    return jnp.sum((x[:-1] ** 2 - jnp.sin(x[:-1])) ** 2) + (jnp.sum(x**2) - 100) ** 2


@benchmark(lambda i: i)
def penalty_1(x: Array) -> Array:
    """Penalty function I. Minimum 7.087651467e-5 for n = 10."""
    return 1e-5 * jnp.sum((x - 1) ** 2) + (jnp.sum(x**2) - 0.25) ** 2


@benchmark(0.5, least=2)
def penalty_2(x: Array) -> Array:
    """Penalty function II. Minimum 2.936605375e-4 for n = 10."""
    i = indices(x)
    gap = jnp.exp(x / 10) - jnp.exp(i / 10)
    small = (gap[1:] + gap[:-1]) ** 2 + (jnp.exp(x[1:] / 10) - jnp.exp(-0.1)) ** 2
    return (x[0] - 0.2) ** 2 + (jnp.sum((x.size - i + 1) * x**2) - 1) ** 2 + 1e-5 * jnp.sum(small)
