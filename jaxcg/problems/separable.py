"""Separable functions: sums of a term in each variable, or in consecutive pairs or fours of them.

Most are from Andrei (2008), An unconstrained optimization test functions collection. Subscripts
start at 1.
"""

import jax.numpy as jnp
from jax import Array

from jaxcg.problems.problem import benchmark, indices


@benchmark()
def sphere(x: Array) -> Array:
    """Sphere. Minimum 0 at 0."""
    return jnp.sum(x**2)


@benchmark()
def sum_squares(x: Array) -> Array:
    """Sum of squares. Minimum 0 at 0."""
    return jnp.sum(indices(x) * x**2)


@benchmark(1)
def power(x: Array) -> Array:
    """Andrei's POWER, which is not CUTEst's. Minimum 0 at 0."""
    return jnp.sum((indices(x) * x) ** 2)


@benchmark()
def quartic(x: Array) -> Array:
    """Jamil and Yang's quartic without its random term. Minimum 0 at 0."""
    return jnp.sum(indices(x) * x**4)


@benchmark(2)
def quarticm(x: Array) -> Array:
    """Andrei's QUARTC. Minimum 0 at all ones."""
    return jnp.sum((x - 1) ** 4)


@benchmark(2)
def quartc(x: Array) -> Array:
    """CUTEst's QUARTC. Minimum 0 at x[i] = i."""
    return jnp.sum((x - indices(x)) ** 4)


@benchmark(1)
def raydan_1(x: Array) -> Array:
    """Raydan 1. Minimum n (n + 1) / 20 at 0."""
    return jnp.sum(indices(x) / 10 * (jnp.exp(x) - x))


@benchmark(1)
def raydan_2(x: Array) -> Array:
    """Raydan 2. Minimum n at 0."""
    return jnp.sum(jnp.exp(x) - x)


@benchmark(1)
def hager(x: Array) -> Array:
    """Hager. Minimum at x[i] = log(i) / 2."""
    return jnp.sum(jnp.exp(x) - jnp.sqrt(indices(x)) * x)


@benchmark(lambda i: 1 / i.size)
def diagonal_1(x: Array) -> Array:
    """Diagonal 1. Minimum at x[i] = log(i)."""
    return jnp.sum(jnp.exp(x) - indices(x) * x)


@benchmark(lambda i: 1 / i)
def diagonal_2(x: Array) -> Array:
    """Diagonal 2. Minimum at x[i] = -log(i)."""
    return jnp.sum(jnp.exp(x) - x / indices(x))


@benchmark(1)
def diagonal_3(x: Array) -> Array:
    """Diagonal 3. Many local minima."""
    return jnp.sum(jnp.exp(x) - indices(x) * jnp.sin(x))


@benchmark(1)
def quadratic_qf1(x: Array) -> Array:
    """Quadratic QF1. Minimum -1 / (2 n) at (0, ..., 0, 1 / n)."""
    return jnp.sum(indices(x) * x**2) / 2 - x[-1]


@benchmark(0.5)
def quadratic_qf2(x: Array) -> Array:
    """Quadratic QF2, a quartic despite its name. Minima near x[i] = 1 or -1."""
    return jnp.sum(indices(x) * (x**2 - 1) ** 2) / 2 - x[-1]


def _blocks(x: Array, size: int) -> Array:
    """A row for each place in a block.

    On a CPU the gradient of this transpose is twice as fast as that of column slices at large n.
    """
    return x.reshape(-1, size).T


def freudenstein_roth_term(u: Array, v: Array) -> Array:
    """The two squared residuals of Freudenstein and Roth."""
    return (u - 13 + ((5 - v) * v - 2) * v) ** 2 + (u - 29 + ((v + 1) * v - 14) * v) ** 2


@benchmark((-1.2, 1), block=2)
def ext_white_holst(x: Array) -> Array:
    """Extended White and Holst. Minimum 0 at all ones."""
    u, v = _blocks(x, 2)
    return jnp.sum(100 * (v - u**3) ** 2 + (1 - u) ** 2)


@benchmark((-1.2, 1), block=2)
def ext_rosenbrock(x: Array) -> Array:
    """Extended Rosenbrock. Minimum 0 at all ones."""
    u, v = _blocks(x, 2)
    return jnp.sum(100 * (v - u**2) ** 2 + (1 - u) ** 2)


@benchmark((0.5, -2), block=2)
def ext_freudenstein_roth(x: Array) -> Array:
    """Extended Freudenstein and Roth. Minimum 0 at (5, 4); a local one of 48.98 a pair."""
    u, v = _blocks(x, 2)
    return jnp.sum(freudenstein_roth_term(u, v))


@benchmark((1, 0.8), block=2)
def ext_beale(x: Array) -> Array:
    """Extended Beale. Minimum 0 at (3, 0.5); flat valleys run to infinity."""
    u, v = _blocks(x, 2)
    return jnp.sum(
        (1.5 - u * (1 - v)) ** 2 + (2.25 - u * (1 - v**2)) ** 2 + (2.625 - u * (1 - v**3)) ** 2
    )


@benchmark(2, block=2)
def ext_tridiagonal_1(x: Array) -> Array:
    """Extended tridiagonal 1. Minimum 0 at (1, 2), where the Hessian is singular."""
    u, v = _blocks(x, 2)
    return jnp.sum((u + v - 3) ** 2 + (u - v + 1) ** 4)


@benchmark(1, block=2)
def diagonal_4(x: Array) -> Array:
    """Diagonal 4. Minimum 0 at 0."""
    u, v = _blocks(x, 2)
    return jnp.sum(u**2 + 100 * v**2) / 2


@benchmark(1, block=2)
def ext_himmelblau(x: Array) -> Array:
    """Extended Himmelblau (HIMMELBC). Minimum 0 at four points a pair, such as (3, 2)."""
    u, v = _blocks(x, 2)
    return jnp.sum((u**2 + v - 11) ** 2 + (u + v**2 - 7) ** 2)


@benchmark((1.1, 0.1), block=2)
def ext_maratos(x: Array) -> Array:
    """Extended Maratos. Minimum -1.00062422 a pair."""
    u, v = _blocks(x, 2)
    return jnp.sum(u + 100 * (u**2 + v**2 - 1) ** 2)


@benchmark(-2, block=2)
def shallow(x: Array) -> Array:
    """Shallow. Minimum 0 at all ones."""
    u, v = _blocks(x, 2)
    return jnp.sum((u**2 - v) ** 2 + (1 - u) ** 2)


@benchmark(1, block=2)
def ext_denschna(x: Array) -> Array:
    """DENSCHNA, summed over pairs. Minimum 0 at 0."""
    u, v = _blocks(x, 2)
    return jnp.sum(u**4 + (u + v) ** 2 + (jnp.exp(v) - 1) ** 2)


@benchmark(1, block=2)
def ext_denschnb(x: Array) -> Array:
    """Extended DENSCHNB. Minimum 0 at (2, -1)."""
    u, v = _blocks(x, 2)
    return jnp.sum((u - 2) ** 2 * (1 + v**2) + (v + 1) ** 2)


@benchmark((2, 3), block=2)
def ext_denschnc(x: Array) -> Array:
    """DENSCHNC, summed over pairs. Minimum 0 at all ones, among other local minima."""
    u, v = _blocks(x, 2)
    return jnp.sum((u**2 + v**2 - 2) ** 2 + (jnp.exp(u - 1) + v**3 - 2) ** 2)


@benchmark((2, 0), block=2)
def ext_denschnf(x: Array) -> Array:
    """Extended DENSCHNF. Minimum 0, at all ones for example."""
    u, v = _blocks(x, 2)
    return jnp.sum((2 * (u + v) ** 2 + (u - v) ** 2 - 8) ** 2 + (5 * u**2 + (v - 3) ** 2 - 9) ** 2)


@benchmark(1.5, block=2)
def ext_himmelbg(x: Array) -> Array:
    """Extended HIMMELBG. Minimum 0 at 0; it also tends to 0 as u + v grows."""
    u, v = _blocks(x, 2)
    return jnp.sum((2 * u**2 + 3 * v**2) * jnp.exp(-u - v))


@benchmark(1.5, block=2)
def ext_himmelh(x: Array) -> Array:
    """Extended HIMMELH. Unbounded below; a local minimum of -1 a pair at (1, 1)."""
    u, v = _blocks(x, 2)
    return jnp.sum(u**3 - 3 * u + v**2 - 2 * v + 2)


@benchmark(block=2)
def treccani(x: Array) -> Array:
    """Treccani, summed over pairs. Minimum 0 at (0, 0) and (-2, 0)."""
    u, v = _blocks(x, 2)
    return jnp.sum(u**4 + 4 * u**3 + 4 * u**2 + v**2)


@benchmark(block=2)
def matyas(x: Array) -> Array:
    """Matyas, summed over pairs. Minimum 0 at 0."""
    u, v = _blocks(x, 2)
    return jnp.sum(0.26 * (u**2 + v**2) - 0.48 * u * v)


@benchmark((3, -1, 0, 1), block=4)
def ext_powell(x: Array) -> Array:
    """Extended Powell. Minimum 0 at 0, where the Hessian is singular."""
    a, b, c, d = _blocks(x, 4)
    return jnp.sum((a + 10 * b) ** 2 + 5 * (c - d) ** 2 + (b - 2 * c) ** 4 + 10 * (a - d) ** 4)


@benchmark((-3, -1), block=4)
def ext_wood(x: Array) -> Array:
    """Extended Wood. Minimum 0 at all ones."""
    a, b, c, d = _blocks(x, 4)
    valleys = 100 * (b - a**2) ** 2 + (1 - a) ** 2 + 90 * (d - c**2) ** 2 + (1 - c) ** 2
    return jnp.sum(valleys + 10 * (b + d - 2) ** 2 + 0.1 * (b - d) ** 2)


@benchmark((-3, -1), size=4)
def colville(x: Array) -> Array:
    """Colville: Wood's function of four variables. Minimum 0 at all ones."""
    return ext_wood(x)
