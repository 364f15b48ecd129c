"""Gamma and beta draws that round to an end of their support, and probabilities that do."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import dsim
from dsim.samplers import Bernoulli, Beta, Categorical, Gamma, Geometric, Poisson
from helpers import assert_gradient, assert_value

KEY = jax.random.key(0)


@dsim.model(uniforms=2)
def share(shapes, u):
    x = Gamma(shape=shapes).sample(u)
    return x[0] / x.sum()


def test_a_derivative_that_no_draw_shows_is_warned_of():
    with pytest.warns(dsim.BiasWarning, match=r"shape of the Gamma draw at .* is 1e-30"):
        result = dsim.gradient(
            dsim.Model(lambda t, u: share(t, u) + t[1] * u[1], 2), [1e-30, 2.0], method="ipa"
        )
    assert any("1e-30" in text for text in result.warnings)


def test_rounding_that_does_no_harm_is_not_warned_of():
    a, b = 0.01, 2.0  # one draw in a thousand is 0
    result = dsim.gradient(share, [a, b], method="ipa", n=200_000)
    assert_gradient(result, np.array([b, -a]) / (a + b) ** 2, precision=0.05)


def test_a_ratio_of_rounded_draws_names_the_cause_and_its_cure_works():
    with pytest.raises(ValueError, match=r"(?s)NaN.*shape of 0.001, so it can round to 0.*softmax"):
        dsim.gradient(share, [0.001, 0.001], method="ipa", n=1000)

    @dsim.model(uniforms=2)
    def logarithm(a, u):
        return jnp.log(Gamma(shape=a + 1).sample(u[0])) + jnp.log(u[1]) / a

    assert_gradient(dsim.gradient(logarithm, 0.001, method="ipa"), special.polygamma(1, 0.001))


def test_a_power_of_a_rounded_draw_is_warned_of():
    model = dsim.Model(lambda b, u: (1 - Beta(a=1.0, b=b).sample(u[0])) ** 0.01, 1)
    with pytest.warns(dsim.BiasWarning, match="Beta draw .* round to 0 or 1, and that changes"):
        dsim.expectation(model, 0.02, n=10_000)
    assert_value(dsim.expectation(model, 2.0, n=10_000), 2 / 2.01)


def test_a_surrogate_warns_of_rounded_draws():
    model = dsim.Model(lambda a, u: Gamma(shape=a).sample(u[0]) ** 0.01, 1)
    loss = jax.jit(dsim.surrogate(model, n=4096))
    with pytest.warns(dsim.BiasWarning, match="shape of 0.01, so it can round to 0"):
        loss(0.01, KEY).block_until_ready()
    assert loss(1.0, KEY) == pytest.approx(special.gamma(1.01), abs=1e-3)


def entropy(law, u):
    return -law.log_prob(law.sample(u)).sum()


def test_a_saturated_probability_adds_nothing_to_the_gradient():
    @dsim.model(uniforms=(4, 2))
    def total(logits, u):
        p = jax.nn.sigmoid(logits)
        others = Geometric(p=p[1]), Categorical(probs=jnp.array([p[1], 1 - p[1]]))
        others += (Poisson(rate=jnp.exp(logits[2])),)
        saturated = sum(map(entropy, others, u[1:, 0]))
        return entropy(Bernoulli(p=p), jnp.append(u[0], u[1, 1])) + saturated

    loss = dsim.surrogate(total, method="mvd", n=4096)
    value, slopes = jax.jit(jax.value_and_grad(loss))(jnp.array([1.0, 17.0, -120.0]), KEY)
    p = special.expit(1)  # the noise of the first slope is 0.007, and so is that of the value
    assert value == pytest.approx(special.entr([p, 1 - p]).sum(), abs=0.032)
    np.testing.assert_allclose(slopes, [-p * (1 - p), 0, 0], atol=0.032)


def test_a_probability_that_theta_moves_off_its_end_has_no_finite_slope():
    loss = dsim.surrogate(dsim.Model(lambda p, u: entropy(Bernoulli(p=p), u), 1), n=8)
    assert not np.isfinite(jax.jit(jax.grad(loss))(1.0, KEY))
