"""Landscapes with many minima, whose lowest value is known.

The functions are the usual ones of the literature on global optimisation. The clusters' energies
are those of Wales and Doye (1997) for Lennard-Jones atoms.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

PI = np.pi
# A run has reached the minimum when it is within this of it, relative to max(1, |minimum|).
TOLERANCE = 1e-4


class Rugged(NamedTuple):
    """``shape(turn @ (x - shift))`` in a cube. `fun` takes the matrix and the shift as `args`."""

    shape: Callable[[Array], Array]
    n: int
    low: float
    high: float
    least: float = 0.0
    moved: str = ""  # or "shifted", or "turned", which is shifted too

    @property
    def name(self) -> str:
        return f"{self.shape.__name__} {self.n} {self.moved}".strip()

    @property
    def target(self) -> float:
        return self.least + TOLERANCE * max(1, abs(self.least))

    def args(self, seed: int) -> tuple[Any, Any]:
        """A rotation or None, and a shift, which differ from seed to seed."""
        rng = np.random.default_rng([seed, self.n])
        shift = rng.uniform(-0.2, 0.2, self.n) * (self.high - self.low) * bool(self.moved)
        if self.moved != "turned":
            return None, shift
        return np.linalg.qr(rng.normal(size=(self.n, self.n)))[0], shift

    def fun(self, x: Array, turn: Any, shift: Any) -> Array:
        return self.shape(x - shift if turn is None else turn @ (x - shift))


def _index(x: Array) -> Any:
    return np.arange(1.0, len(x) + 1)


def rastrigin(x: Array) -> Array:
    return jnp.sum(x**2 + 20 * jnp.sin(PI * x) ** 2)


def stretched_rastrigin(x: Array) -> Array:
    return rastrigin(x * np.geomspace(1, 3, len(x)))


def ackley(x: Array) -> Array:
    radius = jnp.sqrt(jnp.mean(x**2) + 1e-20)
    return 20 + np.e - 20 * jnp.exp(-0.2 * radius) - jnp.exp(jnp.mean(jnp.cos(2 * PI * x)))


def griewank(x: Array) -> Array:
    return 1 + jnp.sum(x**2) / 4000 - jnp.prod(jnp.cos(x / np.sqrt(_index(x))))


def schwefel(x: Array) -> Array:
    return -jnp.mean(x * jnp.sin(jnp.sqrt(abs(x) + 1e-12)))


def levy(x: Array) -> Array:
    w = x / 4
    inner = jnp.sum(w[:-1] ** 2 * (1 + 10 * jnp.sin(PI * w[:-1] + 1) ** 2))
    return jnp.sin(PI * w[0]) ** 2 + inner + w[-1] ** 2 * (1 + jnp.sin(2 * PI * w[-1]) ** 2)


def michalewicz(x: Array) -> Array:
    return -jnp.sum(jnp.sin(x) * jnp.sin(_index(x) * x**2 / PI) ** 20)


def styblinski_tang(x: Array) -> Array:
    x = x - 2.903534  # which puts the minimum at zero
    return jnp.mean(x**4 - 16 * x**2 + 5 * x) / 2


def lunacek(x: Array) -> Array:
    """Two funnels, of which the wider is the wrong one."""
    s = 1 - 1 / (2 * np.sqrt(len(x) + 20) - 8.2)
    other = len(x) + s * jnp.sum((x + 2.5 + np.sqrt(5.25 / s)) ** 2)
    return jnp.minimum(jnp.sum(x**2), other) + 20 * jnp.sum(jnp.sin(PI * x) ** 2)


def rosenbrock(x: Array) -> Array:
    x = x + 1
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def dixon_price(x: Array) -> Array:
    return (x[0] - 1) ** 2 + jnp.sum(_index(x)[1:] * (2 * x[1:] ** 2 - x[:-1]) ** 2)


def salomon(x: Array) -> Array:
    radius = jnp.sqrt(jnp.sum(x**2) + 1e-20)
    return 1 - jnp.cos(2 * PI * radius) + 0.1 * radius


def bohachevsky(x: Array) -> Array:
    a, b = x[:-1], x[1:]
    return jnp.sum(a**2 + 2 * b**2 + 0.7 - 0.3 * jnp.cos(3 * PI * a) - 0.4 * jnp.cos(4 * PI * b))


def pinter(x: Array) -> Array:
    i, before, after = _index(x), jnp.roll(x, 1), jnp.roll(x, -1)
    a = before * jnp.sin(x) + jnp.sin(after)
    b = before**2 - 2 * x + 3 * after - jnp.cos(x) + 1
    return jnp.sum(i * (x**2 + 20 * jnp.sin(a) ** 2 + jnp.log10(1 + i * b**2)))


def eggholder(x: Array) -> Array:
    a, b = x[0], x[1] + 47
    return -b * jnp.sin(jnp.sqrt(abs(a / 2 + b))) - a * jnp.sin(jnp.sqrt(abs(a - b)))


def shubert(x: Array) -> Array:
    i = np.arange(1.0, 6)[None]
    return jnp.prod(jnp.sum(i * jnp.cos((i + 1) * x[:, None] + i), axis=1))


def drop_wave(x: Array) -> Array:
    square = jnp.sum(x**2)
    return -(1 + jnp.cos(12 * jnp.sqrt(square + 1e-20))) / (square / 2 + 2)


def easom(x: Array) -> Array:
    return -jnp.prod(jnp.cos(x)) * jnp.exp(-jnp.sum(x**2))


def trefethen(x: Array) -> Array:
    """The fourth problem of the SIAM hundred-digit challenge."""
    a, b = x
    waves = jnp.exp(jnp.sin(50 * a)) + jnp.sin(60 * jnp.exp(b)) + jnp.sin(70 * jnp.sin(a))
    return waves + jnp.sin(jnp.sin(80 * b)) - jnp.sin(10 * (a + b)) + (a**2 + b**2) / 4


def shekel(x: Array) -> Array:
    centres = np.array(
        [[4, 1, 8, 6, 3, 2, 5, 8, 6, 7], [4, 1, 8, 6, 7, 9, 5, 1, 2, 3.6],
         [4, 1, 8, 6, 3, 2, 3, 8, 6, 7], [4, 1, 8, 6, 7, 9, 3, 1, 2, 3.6]]
    )  # fmt: skip
    widths = np.array([1, 2, 2, 4, 4, 6, 3, 7, 5, 5]) / 10
    return -jnp.sum(1 / (jnp.sum((x[:, None] - centres) ** 2, axis=0) + widths))


def hartmann(x: Array) -> Array:
    rates = np.array(
        [[10, 3, 17, 3.5, 1.7, 8], [0.05, 10, 17, 0.1, 8, 14],
         [3, 3.5, 1.7, 10, 17, 8], [17, 8, 0.05, 10, 0.1, 14]]
    )  # fmt: skip
    centres = 1e-4 * np.array(
        [[1312, 1696, 5569, 124, 8283, 5886], [2329, 4135, 8307, 3736, 1004, 9991],
         [2348, 1451, 3522, 2883, 3047, 6650], [4047, 8828, 8732, 5743, 1091, 381]]
    )  # fmt: skip
    depths = np.array([1, 1.2, 3, 3.2])
    return -jnp.sum(depths * jnp.exp(-jnp.sum(rates * (x[None] - centres) ** 2, axis=1)))


def peaks(x: Array) -> Array:
    """101 wells at random, after Gallagher. No trend leads to the deepest."""
    rng = np.random.default_rng(0)
    centres = rng.uniform(-4, 4, (101, len(x)))
    rates = 10 ** rng.uniform(-0.75, 0.75, centres.shape) / (2 * len(x))
    depths = np.append(10, np.linspace(1.1, 9.1, 100))
    return 10 - jnp.max(depths * jnp.exp(-jnp.sum(rates * (x[None] - centres) ** 2, axis=1)))


def lennard_jones(x: Array) -> Array:
    own = np.eye(len(x) // 3)
    squares = sum((axis[:, None] - axis[None]) ** 2 for axis in x.reshape(-1, 3).T)
    sixth = (1 - own) / (squares + own) ** 3
    return 2 * jnp.sum(sixth * (sixth - 1))


def _cluster(atoms: int, energy: float) -> Rugged:
    half = 0.6 * atoms ** (1 / 3)
    return Rugged(lennard_jones, 3 * atoms, -half, half, energy)


# The search's constants were chosen on these,
TUNING = [
    Rugged(eggholder, 2, -512, 512, -959.640663),
    Rugged(griewank, 2, -600, 600, 0, "turned"),
    Rugged(trefethen, 2, -1, 1, -3.306869),
    Rugged(easom, 2, -100, 100, -1, "shifted"),
    Rugged(peaks, 10, -5, 5),
    Rugged(rastrigin, 10, -5.12, 5.12, 0, "shifted"),
    Rugged(rastrigin, 10, -5.12, 5.12, 0, "turned"),
    Rugged(stretched_rastrigin, 10, -5.12, 5.12, 0, "turned"),
    Rugged(ackley, 10, -32.768, 32.768, 0, "turned"),
    Rugged(griewank, 10, -600, 600, 0, "turned"),
    Rugged(schwefel, 10, -500, 500, -418.982887),
    Rugged(michalewicz, 10, 0, PI, -9.660152),
    Rugged(styblinski_tang, 10, -10, 10, -39.166166, "turned"),
    Rugged(lunacek, 10, -7.5, 5, 0, "turned"),
    Rugged(salomon, 10, -100, 100, 0, "shifted"),
    Rugged(rastrigin, 30, -5.12, 5.12, 0, "shifted"),
    Rugged(rastrigin, 30, -5.12, 5.12, 0, "turned"),
    Rugged(ackley, 30, -32.768, 32.768, 0, "turned"),
    Rugged(schwefel, 30, -500, 500, -418.982887),
    Rugged(levy, 30, -10, 10, 0, "turned"),
    Rugged(styblinski_tang, 30, -10, 10, -39.166166, "turned"),
    Rugged(rosenbrock, 30, -5, 5, 0, "turned"),
    _cluster(26, -108.315616),
]
# and these were not run until they had been.
HELD_OUT = [
    Rugged(shubert, 2, -10, 10, -186.730909),
    Rugged(drop_wave, 2, -5.12, 5.12, -1, "shifted"),
    Rugged(shekel, 4, 0, 10, -10.536410),
    Rugged(griewank, 5, -600, 600, 0, "shifted"),
    Rugged(peaks, 5, -5, 5),
    Rugged(hartmann, 6, 0, 1, -3.322368),
    Rugged(dixon_price, 10, -10, 10),
    Rugged(pinter, 10, -10, 10, 0, "turned"),
    Rugged(bohachevsky, 20, -15, 15, 0, "turned"),
    Rugged(lunacek, 20, -7.5, 5, 0, "shifted"),
    Rugged(michalewicz, 20, 0, PI, -19.637014),
    Rugged(rastrigin, 20, -5.12, 5.12, 0, "turned"),
    _cluster(13, -44.326801),
    Rugged(griewank, 50, -600, 600, 0, "turned"),
    Rugged(schwefel, 50, -500, 500, -418.982887),
    _cluster(19, -72.659782),
    Rugged(ackley, 80, -32.768, 32.768, 0, "turned"),
    Rugged(levy, 80, -10, 10, 0, "shifted"),
    Rugged(rastrigin, 80, -5.12, 5.12, 0, "shifted"),
]
LJ38 = _cluster(38, -173.928427)
