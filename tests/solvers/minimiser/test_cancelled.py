"""A variable that cancels out has a gradient of pure rounding. One in a huge unit does not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import entr, softmax

import jaxcg

FEATURES = np.array([[1.0, 0, 0], [1, 1, 0], [1, 0, 2], [1, 2, 1], [1, 1, 1]])


def dual(x, means):
    return jax.nn.logsumexp(FEATURES @ x) - means @ x


def entropy_problem(seed):
    """The means of a Gibbs distribution. The dual's least value is its entropy."""
    shares = softmax(FEATURES @ np.random.default_rng(seed).normal(size=3))
    return np.append(1, shares @ FEATURES[:, 1:]), entr(shares).sum()


@pytest.mark.parametrize("seed", range(12))
def test_the_intercept_of_a_maximum_entropy_problem_is_left_alone(seed):
    means, entropy = entropy_problem(seed)
    result = jaxcg.minimize(dual, np.zeros(3), (means,))
    assert result.success and result.fun == pytest.approx(entropy, rel=1e-9)


@pytest.mark.parametrize("seed", range(6))
def test_it_converges_though_far_probes_overflow(seed):
    means, entropy = entropy_problem(seed)

    @np.errstate(all="ignore")
    def both(x):
        weights = np.exp(np.dot(FEATURES, np.asarray(x)))
        return np.log(weights.sum()) - means @ x, weights @ FEATURES / weights.sum() - means

    result = jaxcg.minimize(both, np.zeros(3), jac=True)
    assert result.success and result.fun == pytest.approx(entropy, rel=1e-9)


@pytest.mark.parametrize("unit", [2.0**20, 1e7, 2.0**30])
def test_a_variable_in_a_huge_unit_is_not_taken_for_one(unit):
    def bowl(x, unit):
        u, v = x[0] / unit - 0.05, x[1] - 1
        return 1 + u * u + u * v + v * v

    with jax.enable_x64(False):
        result = jaxcg.minimize(bowl, jnp.zeros(2), (unit,))
    assert result.success and not result.undetermined.any()
    assert float(result.x[0]) / unit == pytest.approx(0.05, abs=0.01)
