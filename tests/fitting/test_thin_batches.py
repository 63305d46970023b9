"""A plain batch compiles the review of doubtful endings only if some fit comes to one."""

import logging

import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from jaxcg.sweep import chunks

T = np.linspace(0, 4, 20)
RATES = np.linspace(0.5, 2, 131)


@pytest.fixture(autouse=True)
def _two_cores(monkeypatch):
    monkeypatch.setattr(chunks, "cores", lambda: 2)


def decay(t, height, rate):
    return height * jnp.exp(-rate * t)


def fit_and_compilations(caplog, *arguments):
    caplog.clear()
    with caplog.at_level(logging.INFO, "jaxcg"):
        fit = jaxcg.curve_fit(*arguments)
    return fit, caplog.text.count("Compiling the solve.")


def test_only_a_doubtful_fit_calls_for_the_full_program(caplog):
    rows = 3 * np.exp(-np.outer(RATES, T)) + np.random.default_rng(0).normal(0, 1e-4, (131, 20))
    good, compilations = fit_and_compilations(caplog, decay, T, rows, [1.0, 1.0])
    assert compilations == 1 and good.success.all()
    np.testing.assert_allclose(good.x[:, 1], RATES, rtol=1e-3)

    dead = [0, 64, 65, 66, 130]
    rows[dead] = np.where(T == 0, 1, -0.01)  # the best rate is infinite
    mixed, compilations = fit_and_compilations(caplog, decay, T, rows, [1.0, 1.0])
    assert compilations == 1
    full = jaxcg.curve_fit(decay, T, rows, [1.0, 1.0], lanes=1)
    np.testing.assert_array_equal(mixed.status, full.status)
    np.testing.assert_array_equal(mixed.nfev, full.nfev)
    np.testing.assert_allclose(mixed.cost, full.cost, rtol=1e-9)
    np.testing.assert_array_equal(np.delete(mixed.x, dead, 0), np.delete(good.x, dead, 0))


def test_a_power_of_zero_needs_no_second_program(caplog):
    def hill(dose, half, power):
        return 1 / (1 + (dose / half) ** power)

    rows = hill(T[None], RATES[:, None], 1.5) + np.random.default_rng(0).normal(0, 1e-4, (131, 20))
    fit, compilations = fit_and_compilations(caplog, hill, T, rows, [1.0, 1.0])
    assert compilations == 1 and fit.success.all()
    np.testing.assert_allclose(fit.x[:, 0], RATES, rtol=1e-3)
