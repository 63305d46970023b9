"""Seeded systems for `root` that are singular, inconsistent or hard to start, in random units."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr

import jaxcg

# Variables and equations have units up to this many decades from 1.
DECADES = 9
# The error allowed in x, or in the residuals where the root is not unique or not simple.
TOLERANCES = {"float32": 1e-3, "float64": 1e-8}


class System(NamedTuple):
    """Equations ``fun(x, *data)`` whose variables and terms are near 1, or else `root` is given."""

    fun: Callable[..., Any]
    x0: np.ndarray
    data: tuple[Any, ...]
    has_root: bool = True
    root: np.ndarray | None = None
    bounds: tuple[float, float] | None = None


def _linear(x: Any, a: Any, b: Any) -> Any:
    return a @ x - b


def _bent(x: Any, a: Any, b: Any) -> Any:
    return a @ (x + x**3 / 8) - b


def _deficient(random: np.random.Generator, fun: Any, gap: float, whole: bool = False) -> System:
    """A matrix that lacks rank, and a right-hand side that is `gap` away from its range."""
    n = random.choice([2, 3, 6, 24])
    rank = n - random.integers(1, min(n, 3))
    draw = functools.partial(random.integers, 1, 6) if whole else random.standard_normal
    a = (draw((n, rank)) @ draw((rank, n))).astype(float)
    a /= 2 ** np.ceil(np.log2(abs(a).max()))
    b = fun(random.normal(size=n), a, 0) + gap * abs(a).sum(1).max() * np.linalg.svd(a)[0][:, -1]
    return System(fun, random.normal(size=n) * random.integers(2), (a, b), gap == 0)


def _rod(t: Any, conductance: Any, heat: Any) -> Any:
    return jnp.diff(jnp.pad(conductance * jnp.diff(t), 1)) + heat


def _insulated(random: np.random.Generator, is_balanced: bool) -> System:
    n = random.choice([6, 24, 60])
    conductance, heat = random.uniform(0.5, 2, n - 1) ** random.integers(2), random.random(n) / n
    heat -= heat.mean() * is_balanced
    return System(_rod, np.full(n, random.uniform(0, 3)), (conductance, heat), is_balanced)


def _bratu(u: Any, load: Any) -> Any:
    return jnp.diff(jnp.pad(u, 1), 2) + load * jnp.exp(u) / (len(u) + 1) ** 2


def _fold(random: np.random.Generator, is_past: bool) -> System:
    """It has roots up to a load of 3.51."""
    load = random.uniform(3.6, 5) if is_past else random.uniform(0.5, 3.45)
    return System(_bratu, random.random(60) * random.integers(2), (load,), not is_past)


def _spheres(x: Any, centre: Any, radii: Any, normal: Any) -> Any:
    return jnp.append(jnp.sum((x - centre) ** 2) - radii**2, normal @ (x - centre))


def _concentric(random: np.random.Generator, gap: float) -> System:
    """A plane and two spheres, which are one if there is no gap."""
    centre, normal, x0 = random.normal(size=(3, 3))
    return System(
        _spheres, x0, (centre, random.uniform(1, 2) + np.array([0, gap]), normal), gap == 0
    )


def _powers(x: Any, a: Any, root: Any, lift: Any) -> Any:
    y = a @ (x - root)
    return jnp.stack([y[0], y[1] ** 2 + lift, y[2] ** 3 + y[0]])


def _multiple(random: np.random.Generator, lift: float) -> System:
    a, root = np.linalg.qr(random.normal(size=(3, 3)))[0], random.normal(size=3)
    return System(_powers, random.normal(size=3), (a, root, lift), lift == 0)


def _laws(c: Any, constants: Any, totals: Any) -> Any:
    """A weak acid in water, beside a strong one."""
    proton, hydroxide, base, acid = c
    laws = jnp.stack([proton * hydroxide, proton * base]) - constants * jnp.stack([1, acid])
    return jnp.append(laws, jnp.stack([base + acid, proton - hydroxide - base]) - totals)


def mass_action(random: np.random.Generator) -> System:
    c = 10 ** np.array([-0.5, -13, -6, -1] + random.uniform(-1, 1, 4) * [0.4, 1, 3, 1])
    data = np.array([c[0] * c[1], c[0] * c[2] / c[3]]), np.array([c[2] + c[3], c[0] - c[1] - c[2]])
    return System(_laws, np.ones(4), data, root=c, bounds=(0, np.inf))


def _step(x: Any, rate: Any, root: Any, level: Any) -> Any:
    return jnp.tanh(rate * (x - root) + jnp.arctanh(level)) - level


def plateau(random: np.random.Generator) -> System:
    root = random.uniform(0.5, 2, 1)
    data = 10 ** random.uniform(0, 3), root, random.uniform(-0.9, 0.9)
    return System(_step, random.normal(size=1) * 10, data, root=root)


def _call(volatility: Any, strike: Any, price: Any) -> Any:
    d = volatility / 2 - jnp.log(strike) / volatility
    return ndtr(d) - strike * ndtr(d - volatility) - price


def volatility(random: np.random.Generator) -> System:
    root = random.uniform(0.2, 0.8, 1)
    strike = np.exp(root * random.uniform(-1, 2))
    data, x0 = (strike, np.asarray(_call(root, strike, 0))), random.choice([0, 1e-3, 0.01, 30], 1)
    return System(_call, x0, data, root=root, bounds=(0, 50))


def _broken(x: Any, place: Any, jump: Any, pole: Any) -> Any:
    return x - place + jnp.where(x < place, -jump, jump) + pole / (x - place * (1 + 1e-3))


def jump_or_pole(random: np.random.Generator) -> System:
    size, is_pole = 10 ** random.uniform(-2, 1), random.integers(2)
    data = random.uniform(1, 2), size * (1 - is_pole), size * is_pole
    return System(_broken, random.uniform(0, 3, 1), data, False, bounds=(0, 3))


FAMILIES: dict[str, Callable[[np.random.Generator], System]] = {
    "singular": lambda r: _deficient(r, _linear, 0),
    "singular, whole numbers": lambda r: _deficient(r, _linear, 0, whole=True),
    "singular, bent": lambda r: _deficient(r, _bent, 0),
    "inconsistent": lambda r: _deficient(r, _linear, 10 ** r.uniform(-3, 0)),
    "inconsistent, whole numbers": lambda r: _deficient(r, _linear, 1, whole=True),
    "inconsistent, bent": lambda r: _deficient(r, _bent, 10 ** r.uniform(-2, 0)),
    "balanced rod": lambda r: _insulated(r, True),
    "heated rod": lambda r: _insulated(r, False),
    "before a fold": lambda r: _fold(r, False),
    "past a fold": lambda r: _fold(r, True),
    "one sphere twice": lambda r: _concentric(r, 0),
    "two spheres": lambda r: _concentric(r, 10 ** r.uniform(-3, 0)),
    "multiple root": lambda r: _multiple(r, 0),
    "near miss": lambda r: _multiple(r, 10 ** r.uniform(-4, 0)),
    "mass action": mass_action,
    "plateau": plateau,
    "volatility": volatility,
    "jump or pole": jump_or_pole,
}


@functools.cache
def _in_units(fun: Callable[..., Any]) -> Callable[..., Any]:
    return lambda x, units, factors, *data: factors * fun(x / units, *data)


def outcome(name: str, seed: int, dtype: str) -> tuple[str, int]:
    """How a solve ends, and its evaluations."""
    random = np.random.default_rng(seed)
    with jax.enable_x64(True):
        system = FAMILIES[name](random)
    units, factors = 10 ** random.uniform(-DECADES, DECADES, (2, len(system.x0)))
    x0, *data = (np.asarray(a, dtype) for a in (system.x0 * units, units, factors, *system.data))
    bounds = system.bounds and jaxcg.Bounds(*(side * data[0] for side in system.bounds))
    result = jaxcg.root(_in_units(system.fun), x0, tuple(data), bounds=bounds)
    with jax.enable_x64(True):
        x = np.asarray(result.x, float) / data[0]
        errors = system.fun(x, *system.data) if system.root is None else x / system.root - 1
        is_right = system.has_root and np.abs(errors).max() <= TOLERANCES[dtype]
    if result.success:
        end = "right" if is_right else "false success"
    elif system.has_root:
        end = "false alarm" if is_right else "other failure"
    else:
        end = "right" if result.status == jaxcg.Status.NO_ROOT else "other failure"
    return end, int(result.nfev)
