"""Jumps of quantities that are large beside their spread."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import dsim
from dsim.estimators import SPA
from dsim.samplers import Exponential, Normal
from helpers import assert_each, assert_gradient, assert_near, assert_value, slope

TAIL = 2 * np.exp(-2)  # the slope of P(t E > 2) at t = 1, for a unit exponential E


@dsim.model(uniforms=(7, 2))
def deadlines(t, u, now):
    x, w = -t * jnp.log(u[:, 0]), u[:, 1]
    end = now + x
    capped = jnp.where(end[4] > now + 2, end[4], now + 2)
    late = [
        end[0] > now + 2,
        end[1] - now >= 2,
        1.0 * (end[2] > now + 2) - 2 * (end[2] < now + 2),  # they differ at a tie
        (end[3] > now + 2) * (x[3] > 2),  # they round differently
        capped > now + 2,  # the outcome of one decides the argument of the other
        jnp.where(end[5] > now + 2, w[5] + 0 * jnp.sqrt(end[5] - (now + 2)), 0),
        jnp.all(jnp.array([end[6], now + w[6] + 2]) > now + 2),
    ]
    return jnp.array(late, float)


@pytest.mark.parametrize("method", ["spa", SPA(search="full")])
def test_any_origin(method):
    for now in (0.0, 1e5, 3e6, 1.7e9, 1e12):
        result = dsim.gradient(deadlines, 1.0, args=(now,), n=3000, method=method)
        assert_each(result, TAIL * np.array([1, 1, 3, 1, 1, 0.5, 1]), 0.04)


def test_other_kinds_of_jump():
    @dsim.model(uniforms=(4, 2))
    def model(t, u, now):
        x, y = now - t * jnp.log(u[:, 0]), now - jnp.log(u[:, 1])
        first = jnp.argmax(jnp.array([x[2], y[2]]))
        kinds = jnp.sign(x[0] - (now + 2)), jnp.floor(x[1]) - now, first
        return jnp.array([*kinds, jnp.maximum(x[3] - (now + 2), 0) > 0], float)

    truth = [2 * TAIL, slope(lambda t: 1 / np.expm1(1 / t), 1.0), -0.25, TAIL]
    for now in (3e6, 1.7e9):
        assert_each(dsim.gradient(model, 1.0, args=(now,), n=4000), np.array(truth), 0.04)


def test_the_density_of_a_discount_near_1():
    discount = dsim.Model(lambda t, u: jnp.exp(-1e-8 * (t + Normal().sample(u[0]))), 1)
    result = dsim.density(discount, 0.5, at=1 - 1e-8, n=100)
    assert_value(result, 1e8 * stats.norm.pdf(0.5), 1e-6)


def test_a_surrogate_in_float32():
    model = dsim.Model(lambda t, u, level: level - t * jnp.log(u[0]) > level + 2, 1)
    gradient = jax.jit(jax.grad(dsim.surrogate(model, n=256)))
    for level in (10.0, 100.0, 1000.0, 1e4):
        slopes = [gradient(1.0, jax.random.key(seed), level) for seed in range(16)]
        assert_near(np.mean(slopes), stats.sem(slopes) + 1e-5 + 1e-8 * level, TAIL, 0.02)
    with pytest.warns(RuntimeWarning, match="rounding hides the spread.*float64"):
        assert np.isnan(gradient(1.0, jax.random.key(0), 1e8))


def test_the_error_bar_allows_for_rounding():
    model = dsim.Model(lambda t, u: 1e5 - t * jnp.log(u[0]) > 1e5 + 2, 1)
    assert_gradient(dsim.gradient(model, 1.0, n=1000, dtype=jnp.float32), TAIL)


@pytest.mark.filterwarnings("ignore::dsim.VarianceWarning")
def test_a_spread_that_the_precision_cannot_resolve():
    model = dsim.Model(lambda t, u: 1.7e9 + Exponential(mean=t).sample(u[0]) > 1.7e9 + 120, 1)
    said = "In float32, rounding hides the spread of the argument of a comparison at .*origin"
    for function in (dsim.expectation, dsim.gradient):
        with pytest.warns(dsim.BiasWarning, match=said):
            function(model, 60.0, n=1000, dtype=jnp.float32)
    with pytest.raises(dsim.NotApplicableError, match=said):
        dsim.gradient(model, 60.0, n=1000, dtype=jnp.float32, method="spa")
