"""Each mathematical function over its whole range, against the C library in a wider precision."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from jax import lax

from jaxcg.backend.native.targets import Target
from tests.backend.native.kernels import needs_kernels, run

pytestmark = needs_kernels

ULPS = 4
COUNT = 30_000
SPECIAL = [0.0, -0.0, 1, -1, 2, -2, 0.5, -0.5, 3, -3, np.inf, -np.inf, np.nan, 1e30, -1e30]
ONE = {
    **{name: (getattr(lax, name), getattr(np, name)) for name in "exp expm1 log log1p".split()},  # noqa: SIM905
    **{name: (getattr(lax, name), getattr(np, name)) for name in "sin cos tan cbrt".split()},  # noqa: SIM905
    **{name: (getattr(lax, name), getattr(np, name)) for name in "sinh cosh tanh exp2".split()},  # noqa: SIM905
    **{
        name: (getattr(lax, name), getattr(np, "arc" + name[1:]))
        for name in ["asin", "acos", "atan", "asinh", "acosh", "atanh"]
    },
    "log2": (jnp.log2, np.log2),
    "rsqrt": (lax.rsqrt, lambda x: 1 / np.sqrt(x)),
    "logistic": (lax.logistic, lambda x: 1 / (1 + np.exp(-x))),
    "erf": (lax.erf, lambda x: scipy.special.erf(x.astype(float))),
}


def points(dtype, seed):
    """Of every size, and many where the functions turn, overflow or cancel."""
    rng, info = np.random.default_rng(seed), np.finfo(dtype)
    sizes = [
        2.0 ** rng.uniform(info.minexp + 2, info.maxexp - 1e-3, COUNT),
        2.0 ** rng.uniform(-12, 45, COUNT),
        rng.uniform(0, 4, COUNT),
        rng.uniform(0, 1.05 * info.maxexp, COUNT),
        1 + rng.normal(size=COUNT) * 2.0 ** rng.uniform(-info.nmant, 0, COUNT),
        np.pi / 2 * rng.integers(1, 2 ** rng.integers(1, 45, COUNT)),
        np.log(float(info.max)) + rng.uniform(-1, 1, COUNT),
    ]
    signed = np.concatenate(sizes) * rng.choice([-1, 1], 7 * COUNT)
    return np.concatenate([SPECIAL, [info.max], signed]).astype(dtype)


def check(function, truth, *arrays, target):
    (found,), dtype = run(function, arrays, target), arrays[0].dtype
    with np.errstate(all="ignore"):
        exact = truth(*(a.astype(np.longdouble) for a in arrays))
        rounded, tiny = exact.astype(dtype), np.finfo(dtype).tiny
        errors = np.abs(found - exact) / np.spacing(
            np.minimum(abs(rounded), np.finfo(dtype).max / 2)
        )
    is_same = (found == rounded) & (np.signbit(found) == np.signbit(rounded))
    is_same |= np.isnan(found) & np.isnan(rounded)
    is_flushed = (rounded != 0) & (abs(exact) < 4 * tiny) & (abs(found) < 4 * tiny)
    is_near = (errors <= ULPS) & (np.signbit(found) == np.signbit(rounded))
    wrong = ~(is_same | is_flushed | is_near)
    assert not wrong.any(), [a[wrong][:5] for a in (*arrays, found, rounded, errors)]


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("name", ONE)
def test_a_function_of_one_number(name, dtype):
    for target in (Target(16), Target()):
        check(*ONE[name], points(dtype, 0), target=target)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("name", ["pow", "atan2", "rem"])
def test_a_function_of_two(name, dtype):
    rng, x = np.random.default_rng(1), points(dtype, 1)
    with np.errstate(all="ignore"):  # exponents that take each base over the whole range
        reach = rng.uniform(-1.02, 1.02, len(x)) * np.finfo(dtype).maxexp / np.log2(abs(x))
    others = [rng.permutation(points(dtype, 2)), reach, reach.round()]
    grid = np.meshgrid(SPECIAL, SPECIAL)
    x = np.concatenate([grid[0].ravel(), x, x, x], dtype=dtype)
    y = np.concatenate([grid[1].ravel(), *others], dtype=dtype)
    truth = {"pow": np.power, "atan2": np.arctan2, "rem": np.fmod}[name]
    check(getattr(lax, name), truth, x, y, target=Target(8))


def test_the_hardest_angle_in_float64():
    """The number that is nearest to a multiple of pi / 2, from Muller's Elementary Functions."""
    angle = np.array([6381956970095103 * 2.0**797])
    assert run(lax.cos, [angle], Target(4))[0][0] == pytest.approx(-4.687165924254628e-19, 1e-15)
