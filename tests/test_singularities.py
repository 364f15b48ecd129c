"""A slope of 0 times an infinite one is 0 where the argument rests, and an error where it moves."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import integrate, stats

import dsim
from dsim.estimators import IPA
from dsim.samplers import Bernoulli, Normal
from helpers import assert_each, assert_gradient, assert_near, slope

MODES = [IPA(mode="forward"), IPA(mode="reverse")]


def normal_mean(f, loc):
    return integrate.quad(lambda x: f(x) * stats.norm.pdf(x - loc), 0, 12)[0]


@pytest.mark.parametrize("method", MODES)
def test_an_argument_that_rests(method):
    times = np.array([0.0, 1, 4])

    @dsim.model(uniforms=4)
    def model(t, u):
        x = jnp.maximum(t + Normal().sample(u[0]), 0)
        points = t * u[2:]
        return jnp.array(
            [
                x**0.9,
                x * jnp.sqrt(x),
                jnp.sqrt(t * Bernoulli(p=0.3).sample(u[1])),
                jnp.sqrt(t * times).sum(),
                jnp.sqrt((points[:, None] - points[None, :]) ** 2).sum(),
                jnp.exp(2 * jnp.log(x)),
            ]
        )

    powers = [slope(lambda t, p=p: normal_mean(lambda x: x**p, t), 0.25) for p in (0.9, 1.5, 2)]
    truth = [*powers[:2], 0.3, 3, 2 / 3, powers[2]]
    assert_each(dsim.gradient(model, 0.25, method=method, n=20_000), np.array(truth))


@pytest.mark.parametrize("truncated", ["in the step", "in the state"])
def test_a_truncated_variance_runs_and_its_heavy_tail_is_warned_of(truncated):
    @dsim.model(uniforms=20)
    def variance(t, u):
        def step(v, z):
            positive = jnp.maximum(v, 0) if truncated == "in the step" else v
            v = v + t[0] * (t[1] - v) * 0.02 + t[2] * jnp.sqrt(0.02 * positive) * z
            return v if truncated == "in the step" else jnp.maximum(v, 0), None

        return lax.scan(step, 0.04, Normal().sample(u))[0]

    with pytest.warns(dsim.VarianceWarning) as caught:
        result = dsim.gradient(variance, np.array([0.5, 0.06, 0.4]), n=20_000)
    assert any("no variance" in str(w.message) and "sqrt" in str(w.message) for w in caught)
    assert np.isfinite(result.grad).all()
    if truncated == "in the step":  # the mean is then that of the recursion without noise
        truth = [0.02 * 0.4 * 0.99**19, 1 - 0.99**20, 0]
        assert_near(result.grad, result.grad_stderr, np.array(truth), 0.05)


@pytest.mark.parametrize("method", MODES)
def test_an_argument_that_moves_has_no_derivative(method):
    model = dsim.Model(lambda t, u: jnp.sqrt(t * jnp.maximum(u[0] - 0.5, 0)) ** 2, 1)
    with pytest.raises(ValueError, match=r"derivative is infinite.*`sqrt` at .*singularities.py"):
        dsim.gradient(model, 0.0, method=method, n=100)
    with pytest.warns(RuntimeWarning, match="derivative is infinite"):
        assert np.isnan(jax.grad(dsim.surrogate(model, method=method, n=8))(0.0, jax.random.key(0)))


def test_the_side_of_a_where_that_is_not_taken():
    @dsim.model(uniforms=2)
    def model(t, u):
        x = t["loc"] + Normal().sample(u)
        power = x**1.5
        return jnp.where(x > 0, t["a"] * x * jnp.log(x), 0)[0] + jnp.where(x <= 0, 0, power)[1]

    def mean(loc, a):
        return normal_mean(lambda x: a * x * np.log(x) + x**1.5, loc)

    truth = {"loc": slope(lambda x: mean(x, 2), 0.5), "a": slope(lambda a: mean(0.5, a), 2)}
    assert_gradient(dsim.gradient(model, {"loc": 0.5, "a": 2.0}, n=20_000), truth)
