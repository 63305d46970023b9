"""Problems of the kinds that users bring, with seeded data. Each returns ``(fun, x0)``."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

Workload = tuple[Callable[[Any], Any], Any]
WORKLOADS: dict[str, Callable[[], Workload]] = {}


def _workload(build: Callable[[], Workload]) -> Callable[[], Workload]:
    WORKLOADS[build.__name__] = build
    return build


def _curve_fit(
    model: Any, t: Any, truth: list[float], guess: list[float], noise: float
) -> Workload:
    t = jnp.asarray(t)
    y = model(jnp.array(truth), t) + noise * np.random.default_rng(0).normal(size=t.shape)
    return lambda p: jnp.sum((model(p, t) - y) ** 2), jnp.array(guess)


@_workload
def fit_enzyme() -> Workload:
    """Michaelis-Menten kinetics through 25 points."""
    substrate = np.geomspace(0.05, 8, 25)
    return _curve_fit(lambda p, s: p[0] * s / (p[1] + s), substrate, [2.4, 0.6], [1.0, 2.0], 0.05)


@_workload
def fit_oscillation() -> Workload:
    """A damped oscillation with an offset, through 200 points."""

    def model(p: Any, t: Any) -> Any:
        amplitude, decay, frequency, phase, offset = p
        return amplitude * jnp.exp(-decay * t) * jnp.cos(frequency * t + phase) + offset

    truth, guess = [2.0, 0.3, 2.5, 0.4, 0.5], [1.0, 0.5, 2.3, 0.0, 0.0]
    return _curve_fit(model, np.linspace(0, 10, 200), truth, guess, 0.05)


@_workload
def fit_spectrum() -> Workload:
    """Three overlapping Gaussian peaks on a sloping background, through 400 points."""

    def model(p: Any, t: Any) -> Any:
        height, centre, width = p[:9].reshape(3, 3, 1)
        peaks = height * jnp.exp(-0.5 * ((t[None] - centre) / width) ** 2)
        return peaks.sum(0) + p[9] + p[10] * t

    truth = [3.0, 1.5, 2.0, 3.0, 4.6, 7.0, 0.5, 0.7, 0.4, 0.3, 0.05]
    guess = [2.0, 2.0, 2.0, 2.8, 5.0, 6.8, 0.6, 0.6, 0.6, 0.0, 0.0]
    return _curve_fit(model, np.linspace(0, 10, 400), truth, guess, 0.05)


def _logistic(features: np.ndarray, penalty: float) -> Workload:
    rng = np.random.default_rng(1)
    score = features @ rng.normal(size=features.shape[1])
    signs = jnp.sign(2 * score / score.std() + rng.logistic(size=len(score)))
    design = jnp.asarray(features)

    def loss(w: Any) -> Any:
        return jnp.mean(jax.nn.softplus(-signs * (design @ w))) + 0.5 * penalty * w @ w

    return loss, jnp.zeros(features.shape[1])


@_workload
def logistic_whitened() -> Workload:
    """Logistic regression on 5,000 rows of 100 independent features."""
    return _logistic(np.random.default_rng(2).normal(size=(5000, 100)), 1e-3)


@_workload
def logistic_raw() -> Workload:
    """Logistic regression on 2,000 rows of 300 correlated features of unequal scale."""
    rng = np.random.default_rng(3)
    features = rng.normal(size=(2000, 10)) @ rng.normal(size=(10, 300)) / 3
    features += 0.5 * rng.normal(size=features.shape)
    return _logistic(features * np.geomspace(0.1, 3, 300), 1e-4)


def squared_distances(x: Any) -> Any:
    """The squared distance of each pair of atoms, whose positions are the rows of `x`."""
    first, second = np.triu_indices(len(x), 1)
    return jnp.sum((x[first] - x[second]) ** 2, axis=-1)


def lennard_jones(x: Any) -> Any:
    """The Lennard-Jones energy, in reduced units."""
    inverse_sixth = squared_distances(x) ** -3
    return 4 * jnp.sum(inverse_sixth**2 - inverse_sixth)


def lattice(atoms: int) -> np.ndarray:
    """The sites of a cubic lattice that are nearest its centre."""
    sites = np.indices((7, 7, 7)).reshape(3, -1).T - np.array([3.1, 3.2, 3.3])
    return sites[np.argsort(np.linalg.norm(sites, axis=1), kind="stable")[:atoms]]


def _shaken_lattice(atoms: int, spacing: float) -> Any:
    moves = np.random.default_rng(4).uniform(-0.1, 0.1, size=(atoms, 3))
    return jnp.asarray(spacing * (lattice(atoms) + moves))


@_workload
def cluster_lj13() -> Workload:
    """Relax 13 Lennard-Jones atoms."""
    return lennard_jones, _shaken_lattice(13, 1.15)


@_workload
def cluster_morse100() -> Workload:
    """Relax 100 Morse atoms, with every pair in one matrix."""

    def energy(x: Any) -> Any:
        same = jnp.eye(len(x))
        distance = jnp.sqrt(jnp.sum((x[:, None] - x[None]) ** 2, axis=-1) + same)
        bond = jnp.exp(6 * (1 - distance))
        return 0.5 * jnp.sum((1 - same) * bond * (bond - 2))

    return energy, _shaken_lattice(100, 1.0)


def _network(inputs: np.ndarray, sizes: list[int], misfit: Any, decay: float) -> Workload:
    rng = np.random.default_rng(5)
    layers = [
        {"w": jnp.asarray(rng.normal(size=(m, n)) / m**0.5), "b": jnp.zeros(n)}
        for m, n in zip([inputs.shape[1], *sizes], sizes, strict=False)
    ]
    data = jnp.asarray(inputs)

    def loss(layers: Any) -> Any:
        h = data
        for layer in layers[:-1]:
            h = jnp.tanh(h @ layer["w"] + layer["b"][None])
        output = h @ layers[-1]["w"] + layers[-1]["b"][None]
        return misfit(output) + decay * sum(jnp.sum(p**2) for p in jax.tree.leaves(layers))

    return loss, layers


@_workload
def network_regression() -> Workload:
    """A 2-16-1 tanh network with weight decay, fitted to 128 noisy values."""
    rng = np.random.default_rng(6)
    inputs = rng.uniform(-2, 2, size=(128, 2))
    targets = jnp.sin(inputs[:, :1]) * jnp.cos(inputs[:, 1:]) + 0.05 * rng.normal(size=(128, 1))
    return _network(inputs, [16, 1], lambda output: jnp.mean((output - targets) ** 2), 1e-3)


@_workload
def network_classifier() -> Workload:
    """A 20-24-16-4 tanh network with weight decay, classifying 256 points."""
    rng = np.random.default_rng(7)
    labels = rng.integers(4, size=256)
    inputs = 0.5 * rng.normal(size=(4, 20))[labels] + rng.normal(size=(256, 20))
    one_hot = jax.nn.one_hot(labels, 4)

    def cross_entropy(logits: Any) -> Any:
        return -jnp.mean(jnp.sum(one_hot * jax.nn.log_softmax(logits), axis=1))

    return _network(inputs, [24, 16, 4], cross_entropy, 5e-3)


def _squared_slopes(u: Any) -> Any:
    return (u[1:, :-1] - u[:-1, :-1]) ** 2 + (u[:-1, 1:] - u[:-1, :-1]) ** 2


@_workload
def energy_soap_film() -> Workload:
    """The surface of least area on a wavy square frame, 64 by 64."""
    t = np.linspace(0, 1, 66)
    frame = jnp.asarray(0.3 * (np.sin(2 * np.pi * t)[:, None] + np.cos(3 * np.pi * t)[None]))
    h = t[1]

    def area(inner: Any) -> Any:
        return h * jnp.sum(jnp.sqrt(h**2 + _squared_slopes(frame.at[1:-1, 1:-1].set(inner))))

    return area, jnp.zeros((64, 64))


@_workload
def energy_double_well() -> Workload:
    """A Ginzburg-Landau field on a periodic 200 by 200 grid, under a smooth applied field."""
    t = np.linspace(0, 2 * np.pi, 200, endpoint=False)
    applied = jnp.asarray(0.2 * np.sin(2 * t)[:, None] * np.cos(3 * t)[None] + 0.05)

    def energy(u: Any) -> Any:
        stiffness = (jnp.roll(u, 1, 0) - u) ** 2 + (jnp.roll(u, 1, 1) - u) ** 2
        return jnp.sum(stiffness + 0.025 * (u**2 - 1) ** 2 - applied * u)

    return energy, jnp.asarray(0.1 * np.random.default_rng(8).normal(size=(200, 200)))


def _picture(side: int) -> np.ndarray:
    y, x = np.mgrid[0 : 1 : side * 1j, 0 : 1 : side * 1j]
    disc = (x - 0.35) ** 2 + (y - 0.4) ** 2 < 0.05
    box = (abs(x - 0.7) < 0.15) & (abs(y - 0.65) < 0.2)
    return 0.2 * x + 0.6 * disc + 0.4 * box


def _total_variation(u: Any, smoothing: float) -> Any:
    return jnp.sum(jnp.sqrt(_squared_slopes(u) + smoothing**2))


@_workload
def image_deblur() -> Workload:
    """Undo a Gaussian blur of a 128 by 128 picture, with smoothed total variation."""
    frequencies = np.fft.fftfreq(128)[:, None] ** 2 + np.fft.rfftfreq(128)[None] ** 2
    kernel = jnp.exp(-2 * np.pi**2 * 1.5**2 * frequencies)

    def blur(u: Any) -> Any:
        return jnp.fft.irfft2(kernel * jnp.fft.rfft2(u))

    seen = blur(_picture(128)) + 0.02 * np.random.default_rng(9).normal(size=(128, 128))
    return lambda u: 0.5 * jnp.sum((blur(u) - seen) ** 2) + 0.01 * _total_variation(u, 0.05), seen


@_workload
def image_denoise() -> Workload:
    """Denoise a picture of a million pixels, with smoothed total variation."""
    seen = jnp.asarray(_picture(1000) + 0.1 * np.random.default_rng(10).normal(size=(1000, 1000)))
    return lambda u: 0.5 * jnp.sum((u - seen) ** 2) + 0.05 * _total_variation(u, 0.1), seen


def extended_rosenbrock(n: int) -> Workload:
    """n / 2 copies of Rosenbrock's function, from the standard start."""

    def fun(x: Any) -> Any:
        odd, even = x.reshape(-1, 2).T
        return jnp.sum(100 * (even - odd**2) ** 2 + (1 - odd) ** 2)

    return fun, jnp.tile(jnp.array([-1.2, 1.0]), n // 2)
