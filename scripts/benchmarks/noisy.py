"""Seeded NumPy functions that are rounded or noisy, or end at their domain, in random units."""

import functools
import zlib
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.integrate
import scipy.optimize

import jaxcg

DECADES = 9
# An answer is right if its true value is within this many times the noise of the least.
MARGIN = 100

Spoil = Callable[[Any], Any]
# The result, and whether it is right.
Solved = tuple[Any, bool]


def _rounded(random: np.random.Generator) -> tuple[Spoil, float]:
    digits = random.integers(6, 11)
    return np.vectorize(lambda value: float(f"{value:.{digits - 1}e}")), 10.0 ** (1 - digits)


def _noisy(random: np.random.Generator) -> tuple[Spoil, float]:
    noise = 10 ** random.uniform(-11, -5)

    def spoil(value: Any) -> Any:
        scatter = np.random.default_rng(zlib.crc32(np.asarray(value).tobytes()))
        return value * (1 + noise * scatter.uniform(-1, 1, np.shape(value)))

    return spoil, noise


def _narrow(_: np.random.Generator) -> tuple[Spoil, float]:
    return lambda value: np.asarray(value, np.float32).astype(float), 2.0**-23


def _units(random: np.random.Generator, count: int) -> np.ndarray:
    return 10 ** random.uniform(-DECADES, DECADES, count)


def bowl(kind: Any, random: np.random.Generator, is_constrained: bool = False) -> Solved:
    """A convex function whose least value is 1, or a little more behind a plane."""
    (spoil, noise), units, best = kind(random), _units(random, 3), random.uniform(1, 3, 3)
    mix = np.eye(3) + random.uniform(-0.3, 0.3, (3, 3))

    def true(x: Any) -> Any:
        return 1 + np.sum(np.hypot(1, mix @ (np.asarray(x) / units - best)) - 1)

    def height(x: Any) -> Any:
        return 9 + mix[0] @ (np.asarray(x) / units - best)

    x0 = units * random.uniform(0.2, 5, 3) * random.integers(2)
    plane = jaxcg.Constraint(lambda x: spoil(height(x)), upper=8) if is_constrained else ()
    result = jaxcg.minimize(lambda x: float(spoil(true(x))), x0, constraints=plane)
    least = 2**0.5 if is_constrained else 1
    return result, abs(true(result.x) - least) <= MARGIN * noise


def _fitted(model: Any, exact: Any, truth: np.ndarray, random: np.random.Generator) -> Solved:
    """Right means within a fifth of a standard error, and those within a tenth of the true ones."""
    t, units = np.linspace(0, 5, 25), _units(random, len(truth))
    y = exact(t, *truth) + 0.03 * random.normal(size=len(t))
    best, covariance = scipy.optimize.curve_fit(exact, t, y, truth)
    errors, p0 = np.diag(covariance) ** 0.5, truth * random.uniform(0.6, 1.6, len(truth)) * units
    result = jaxcg.curve_fit(lambda t, *p: model(np.asarray(t), *np.array(p) / units), t, y, p0)
    is_near = np.all(abs(result.x / units - best) <= errors / 5)
    return result, is_near and (
        not result.success or np.allclose(result.stderr / units, errors, 0.1)
    )


def decay(kind: Any, random: np.random.Generator) -> Solved:
    spoil, _ = kind(random)

    def exact(t: Any, height: Any, rate: Any, floor: Any) -> Any:
        return height * np.exp(-rate * t) + floor

    return _fitted(lambda *a: spoil(exact(*a)), exact, random.uniform(0.7, 2, 3), random)


def integrated(random: np.random.Generator) -> Solved:
    """A logistic curve from `solve_ivp` at its default tolerance."""

    def model(t: Any, rate: Any, limit: Any, first: Any) -> Any:
        def slope(_: float, y: Any) -> Any:
            return rate * y * (1 - y / limit)

        return scipy.integrate.solve_ivp(slope, (0, t[-1]), [first], t_eval=t).y[0]

    def exact(t: Any, rate: Any, limit: Any, first: Any) -> Any:
        return limit / (1 + (limit / first - 1) * np.exp(-rate * t))

    return _fitted(model, exact, random.uniform([1, 1, 0.1], [3, 2, 0.3]), random)


def crossing(kind: Any, random: np.random.Generator) -> Solved:
    (spoil, noise), units, root = kind(random), _units(random, 2), random.uniform(1, 2, 2)

    def sides(u: Any) -> Any:
        return u**3 + u[::-1] + 1

    x0 = units * random.uniform(1, 4, 2)
    result = jaxcg.root(lambda x: spoil(sides(np.asarray(x) / units)) - sides(root), x0)
    return result, abs(result.x / units - root).max() <= MARGIN * noise


def entropy(random: np.random.Generator) -> Solved:
    """The likeliest die with a given mean. Its function is NaN on the bound."""
    faces, unit = np.arange(1.0, 7), _units(random, 1)[0]
    best = np.exp(random.uniform(0.3, 1.6) * faces)
    best /= best.sum()

    def negentropy(x: Any) -> Any:
        with np.errstate(all="ignore"):
            return np.sum(np.asarray(x) / unit * np.log(np.asarray(x) / unit))

    moments = np.stack([faces**0, faces])
    same = jaxcg.Constraint(lambda x: moments @ np.asarray(x) / unit, *[moments @ best] * 2)
    result = jaxcg.minimize(
        negentropy, np.full(6, unit / 6), bounds=jaxcg.Bounds(0, unit), constraints=same
    )
    return result, abs(result.x / unit / best - 1).max() <= 1e-2


def rate(random: np.random.Generator) -> Solved:
    """A rate that starts on a plateau, where a slight slope leads it to its bound."""
    unit, level = 10 ** random.uniform(-12, -3), random.uniform(0.2, 0.8)

    def true(x: Any) -> Any:
        x = np.asarray(x)
        return (np.exp(-x[0] / unit) - level) ** 2 + (x[1] - 1) ** 2 + 1e-3 * x[0]

    result = jaxcg.minimize(true, [random.uniform(0.5, 2), 0.0], bounds=jaxcg.Bounds(0))
    return result, true(result.x) <= true([-unit * np.log(level), 1]) + 1e-8


def faint(random: np.random.Generator) -> Solved:
    """A well that is a small part of the value."""
    units, best = _units(random, 2), random.uniform(1, 2, 2)
    offset = 10 ** random.uniform(3, 7)

    def depth(x: Any) -> Any:
        return -np.sum(np.exp(-((np.asarray(x) / units - best) ** 2)))

    result = jaxcg.minimize(lambda x: offset + depth(x), units * (best + random.uniform(-1, 1, 2)))
    return result, depth(result.x) <= -2 + 1e-9 * offset


_SOLVES = {
    "bowl": bowl,
    "bowl and plane": functools.partial(bowl, is_constrained=True),
    "decay": decay,
    "crossing": crossing,
}
FAMILIES: dict[str, Callable[[np.random.Generator], Solved]] = {
    **{
        f"{name}, {kind.__name__[1:]}": functools.partial(solve, kind)
        for name, solve in _SOLVES.items()
        for kind in (_rounded, _noisy, _narrow)
    },
    **{solve.__name__: solve for solve in (integrated, entropy, rate, faint)},
}


def outcome(name: str, seed: int, dtype: str) -> tuple[str, int]:
    """How a solve ends, and its evaluations. It runs in float64, whatever JAX's `dtype`."""
    try:
        result, is_right = FAMILIES[name](np.random.default_rng(seed))
    except ValueError:  # an integration that fails returns too few points
        return "other failure", 0
    ends = ("false success", "right") if result.success else ("other failure", "false alarm")
    return ends[bool(is_right)], int(result.nfev)
