"""Functions of two variables, most from the survey of Jamil and Yang (2013)."""

from jax import Array

from jaxcg.problems.problem import benchmark


@benchmark(size=2)
def six_hump_camel(x: Array) -> Array:
    """Six-hump camel. Minimum -1.0316284535, and four other local minima."""
    u, v = x
    return (4 - 2.1 * u**2 + u**4 / 3) * u**2 + u * v + 4 * (v**2 - 1) * v**2


@benchmark(size=2)
def three_hump_camel(x: Array) -> Array:
    """Three-hump camel. Minimum 0 at 0, and two other local minima."""
    u, v = x
    return 2 * u**2 - 1.05 * u**4 + u**6 / 6 + u * v + v**2


@benchmark(size=2)
def booth(x: Array) -> Array:
    """Booth. Minimum 0 at (1, 3)."""
    u, v = x
    return (u + 2 * v - 7) ** 2 + (2 * u + v - 5) ** 2


@benchmark(size=2)
def zettl(x: Array) -> Array:
    """Zettl. Minimum -0.0037912372."""
    u, v = x
    return (u**2 + v**2 - 2 * u) ** 2 + u / 4


@benchmark(size=2)
def leon(x: Array) -> Array:
    """Leon, in its form with a cube. Minimum 0 at (1, 1)."""
    u, v = x
    return 100 * (v - u**3) ** 2 + (1 - u) ** 2


@benchmark(1, size=2)
def brown_badly_scaled(x: Array) -> Array:
    """Brown's badly scaled function. Minimum 0 at (1e6, 2e-6)."""
    u, v = x
    return (u - 1e6) ** 2 + (v - 2e-6) ** 2 + (u * v - 2) ** 2
