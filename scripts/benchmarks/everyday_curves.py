"""Everyday curves with noise, in random units, on baselines and far from x = 0."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np


class Case(NamedTuple):
    """Data, and the parameters that made it."""

    model: Callable[..., Any]
    x: np.ndarray
    y: np.ndarray
    truth: np.ndarray


def gaussian(x: Any, height: Any, centre: Any, width: Any, base: Any) -> Any:
    return height * jnp.exp(-(((x - centre) / width) ** 2) / 2) + base


def lorentzian(x: Any, area: Any, centre: Any, width: Any, base: Any, slope: Any) -> Any:
    return area / jnp.pi * width / ((x - centre) ** 2 + width**2) + base + slope * x


def doublet(x: Any, a: Any, at_a: Any, wide_a: Any, b: Any, at_b: Any, wide_b: Any, c: Any) -> Any:
    return gaussian(x, a, at_a, wide_a, c) + gaussian(x, b, at_b, wide_b, 0)


def sine(x: Any, height: Any, frequency: Any, phase: Any, base: Any) -> Any:
    return height * jnp.sin(frequency * x + phase) + base


def ringing(x: Any, height: Any, tau: Any, period: Any, phase: Any, base: Any) -> Any:
    return height * jnp.exp(-x / tau) * jnp.cos(2 * jnp.pi * x / period + phase) + base


def decay(x: Any, height: Any, tau: Any, base: Any) -> Any:
    return height * jnp.exp(-x / tau) + base


def two_decays(x: Any, a: Any, fast: Any, b: Any, slow: Any, base: Any) -> Any:
    return a * jnp.exp(-fast * x) + b * jnp.exp(-slow * x) + base


def sigmoid(x: Any, height: Any, middle: Any, width: Any, base: Any) -> Any:
    return height / (1 + jnp.exp(-(x - middle) / width)) + base


def hill(x: Any, top: Any, half: Any, power: Any, base: Any) -> Any:
    return base + (top - base) / (1 + (half / x) ** power)


def power_law(x: Any, factor: Any, power: Any, base: Any) -> Any:
    return factor * x**power + base


FAMILIES = (
    gaussian,
    lorentzian,
    doublet,
    sine,
    ringing,
    decay,
    two_decays,
    sigmoid,
    hill,
    power_law,
)


def draw(model: Callable[..., Any], seed: int, points: int = 200) -> Case:
    """A case of one family. The units of x and y each run from 1e-4 to 1e4."""
    rng = np.random.default_rng([seed, FAMILIES.index(model)])

    def spread(low: float, high: float) -> float:
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    span, unit = spread(1e-4, 1e4), spread(1e-4, 1e4)
    height, base = unit * rng.choice([1, 1, -1]), unit * rng.choice([0, 0.5, -2, 30])
    far = {ringing: 0, two_decays: 0, decay: 1, hill: 0, power_law: 1}.get(model, 100)
    origin = span * far * rng.choice([0, spread(0.02, 1)])
    u = np.linspace(0, 1, points) if rng.random() < 0.7 else np.sort(rng.random(points))
    x = origin + span * (u + 0.02 * (model in (hill, power_law)))
    at, width = origin + span * rng.uniform(0.15, 0.85), span * spread(0.01, 0.15)
    cycles, phase, tau = spread(1.5, points / 5), rng.uniform(-3, 3), span * spread(0.05, 0.6)
    first, thin = origin + span * rng.uniform(0.2, 0.5), span * spread(0.015, 0.06)
    power = rng.choice([-1, 1]) * rng.uniform(0.3, 2.5)
    truth = {
        gaussian: [height, at, width, base],
        lorentzian: [height * np.pi * width, at, width, base, 0.3 * unit / span],
        doublet: [
            height,
            first,
            thin,
            height * spread(0.3, 2),
            first + thin * rng.uniform(2.5, 7),
            thin * spread(0.6, 1.6),
            base,
        ],
        sine: [height, 2 * np.pi * cycles / span, phase, base],
        ringing: [height, 2 * tau, span / cycles, phase, base],
        decay: [height * np.exp(min(origin, span) / tau), tau, base],
        two_decays: [height, spread(4, 12) / tau, height * spread(0.3, 2), 1 / tau, base],
        sigmoid: [height, at, width, base],
        hill: [height + base, span * spread(0.08, 0.5), rng.uniform(1, 5), base],
        power_law: [height / np.max(x[x > 0] ** power), power, base],
    }[model]
    clean = np.asarray(model(x, *truth), float)
    noise = np.ptp(clean) * spread(0.002, 0.05) * rng.normal(size=points)
    return Case(model, x, clean + noise, np.array(truth))
