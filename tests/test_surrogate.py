"""The loss function for the user's own `jax.grad`."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax
from scipy import stats

import dsim
from dsim.estimators import SF
from dsim.samplers import Bernoulli, Categorical, Exponential, Normal, Uniform
from helpers import assert_near

KEYS = jax.random.split(jax.random.key(0), 400)
digital = dsim.Model(lambda theta, u: 10 + (Normal(loc=theta).sample(u[0]) > 1), 1)


def assert_unbiased(derivative, theta, truth, precision=0.02):
    samples = jax.jit(jax.vmap(derivative, (None, 0)))(theta, KEYS)
    mean = jax.tree.map(lambda x: np.mean(np.float64(x), axis=0), samples)
    stderr = jax.tree.map(lambda x: stats.sem(np.float64(x)) + 1e-7, samples)
    assert_near(mean, stderr, truth, precision)


@pytest.mark.parametrize(("method", "x64"), [("auto", False), ("mvd", True)])
def test_the_gradient_is_unbiased_in_either_precision(method, x64):
    loss = dsim.surrogate(digital, method=method, n=256)
    with jax.enable_x64(x64):
        assert loss(0.0, KEYS[0]).dtype == (jnp.float64 if x64 else jnp.float32)
        assert_unbiased(loss, 0.0, 10 + stats.norm.sf(1))
        assert_unbiased(jax.grad(loss), 0.0, stats.norm.pdf(1))


def test_importance_sampling():
    tail = dsim.Model(lambda theta, u: Normal(loc=theta).sample(u[0]) > 3, 1)
    loss = dsim.surrogate(tail, method=SF(proposal=Normal(loc=3.0)), n=64)
    assert_unbiased(jax.value_and_grad(loss), 0.0, (stats.norm.sf(3), stats.norm.pdf(3)))


@pytest.mark.parametrize("method", ["auto", "glr"])
def test_a_threshold_in_float32(method):
    model = dsim.Model(lambda theta, u: (0.5 + u[1]) * u[0] * (u[0] < theta), 2)
    assert_unbiased(jax.grad(dsim.surrogate(model, method=method, n=16)), 0.8, 0.8)


def test_the_baseline_is_unbiased_in_a_batch_of_two():
    loss = dsim.surrogate(digital, method="sf", n=2)
    many = lambda t, key: jax.vmap(jax.grad(loss), (None, 0))(t, jax.random.split(key, 200)).mean()  # noqa: E731
    assert_unbiased(many, 0.0, stats.norm.pdf(1))


def test_pytrees_and_forward_mode():
    @dsim.model(uniforms=2)
    def model(theta, u):
        hit = Uniform(high=theta["top"]).sample(u[0]) > 1
        return jnp.array([hit, hit * Bernoulli(p=theta["p"]).sample(u[1])])

    truth = {"p": np.array([0, 0.5]), "top": np.array([0.25, 0.075])}
    for jacobian in (jax.jacfwd, jax.jacrev):
        assert_unbiased(jacobian(dsim.surrogate(model, n=128)), {"p": 0.3, "top": 2.0}, truth)


def test_reverse_mode_works_around_a_while_loop():
    @dsim.model(uniforms=30)
    def arrivals(theta, u):
        def turn(now):
            return now[0] + 1, now[1] + Exponential(rate=theta).sample(u[now[0]])

        return lax.while_loop(lambda now: now[1] < 3, turn, (0, 0.0))[0]

    assert_unbiased(jax.grad(dsim.surrogate(arrivals, n=32)), 2.0, 3.0, 0.03)


def test_data_and_closed_over_values_are_differentiated_too():
    def closing_over(loc, key):
        model = dsim.Model(lambda _, u: Normal(loc=loc).sample(u[0]) > 1, 1)
        return dsim.surrogate(model, n=256)(None, key)

    assert_unbiased(jax.grad(closing_over), 0.0, stats.norm.pdf(1))
    loss = dsim.surrogate(dsim.Model(lambda _, u, loc: digital(loc, u), 1), n=256)
    assert_unbiased(jax.grad(lambda loc, key: loss(0.0, key, loc)), 0.0, stats.norm.pdf(1))


def test_an_edge_and_a_hidden_sign():
    coin = dsim.Model(lambda theta, u: Bernoulli(p=theta).sample(u[0]), 1)
    assert jax.grad(dsim.surrogate(coin))(0.0, KEYS[0]) == pytest.approx(1)
    sign = dsim.Model(lambda theta, u: (x := Normal(loc=theta).sample(u[0])) / abs(x), 1)
    assert_unbiased(jax.grad(dsim.surrogate(sign, n=256)), 0.3, 2 * stats.norm.pdf(0.3))


def test_it_trains_with_optax_inside_a_scan():
    @dsim.model(uniforms=1)
    def regret(logits, u):
        return jnp.array([3.0, 0.0, 1.0])[Categorical(logits=logits).sample(u[0])]

    loss, optimizer = dsim.surrogate(regret, n=32), optax.adam(0.1)

    def step(now, key):
        updates, state = optimizer.update(jax.grad(loss)(now[0], key), now[1])
        return (optax.apply_updates(now[0], updates), state), None

    (logits, _), _ = lax.scan(step, (jnp.zeros(3), optimizer.init(jnp.zeros(3))), KEYS)
    assert jax.nn.softmax(logits)[1] > 0.98


def network(width):
    sizes = [(1, width), (width, width), (width, 3)]
    normal = np.random.default_rng(0).normal
    return [(normal(size=(m, n)) / m**0.5, np.zeros(n)) for m, n in sizes]


def push(layers, x, u):
    signal = x[None]
    for weights, bias in layers[:-1]:
        signal = jnp.tanh(signal @ weights + bias)
    return Categorical(logits=signal @ layers[-1][0] + layers[-1][1]).sample(u) - 1


def test_it_trains_a_policy_of_ten_thousand_weights():
    """Three times, a point is thrown onto (-1.5, 1.5) and pushed. At best, it is rounded to 0."""

    @dsim.model(uniforms=(3, 2))
    def cost(layers, u):
        def step(_, u):
            x = 3 * u[0] - 1.5
            return None, (x + push(layers, x, u[1])) ** 2

        return lax.scan(step, None, u)[1].mean()

    loss, optimizer, layers = dsim.surrogate(cost, n=128), optax.adam(0.01), network(98)
    assert sum(x.size for x in jax.tree.leaves(layers)) > 10_000

    @jax.jit
    def step(layers, state, key):
        value, gradient = jax.value_and_grad(loss)(layers, key)
        updates, state = optimizer.update(gradient, state)
        return optax.apply_updates(layers, updates), state, value

    state, values = jax.jit(optimizer.init)(layers), []
    for key in KEYS:
        layers, state, value = step(layers, state, key)
        values.append(value)
    assert values[0] > 0.5
    assert 1 / 12 - 0.003 < np.mean(values[-50:]) < 1.2 / 12


def test_many_weights_go_backwards_through_an_episode():
    """Forwards, each replication would carry a derivative for each weight."""

    @dsim.model(uniforms=8)
    def length(layers, u):
        def turn(now):
            return now[0] + 1, now[1] + push(layers, now[1], u[now[0]])

        return lax.while_loop(lambda now: (now[1] == 0) & (now[0] < 8), turn, (0, 0.0))[0]

    layers, gradient = network(10), jax.grad(dsim.surrogate(length, n=16))  # 163 weights
    assert not re.search(r"[\[,]163[,\]]", str(jax.make_jaxpr(gradient)(layers, KEYS[0])))


def test_the_gradient_of_a_scan_over_it():
    loss = dsim.surrogate(digital, n=128)

    def total(theta, key):
        return lax.map(lambda part: loss(theta, part), jax.random.split(key)).sum()

    assert_unbiased(jax.grad(total), 0.0, 2 * stats.norm.pdf(1))


@pytest.mark.parametrize("second", [jax.hessian, lambda f: jax.grad(jax.jit(jax.grad(f)))])
def test_a_second_derivative_raises(second):
    with pytest.raises(dsim.NotApplicableError, match="first derivative only"):
        second(dsim.surrogate(digital))(0.0, KEYS[0])


def test_it_warns_and_refuses_as_gradient_does():
    with pytest.warns(dsim.BiasWarning, match="test_surrogate.py"):
        jax.grad(dsim.surrogate(digital, method="ipa"))(0.0, KEYS[0])
    threshold = dsim.Model(lambda theta, u: u[0] < theta, 1)
    with pytest.raises(dsim.NotApplicableError, match="directly"):
        jax.grad(dsim.surrogate(threshold, method="sf"))(0.5, KEYS[0])
    with pytest.raises(TypeError, match="JAX key"):
        dsim.surrogate(digital)(0.0, 7)


def test_a_bad_parameter_gives_nan_and_says_why():
    loss = dsim.surrogate(dsim.Model(lambda t, u: Exponential(rate=t).sample(u[0]), 1))
    with pytest.warns(RuntimeWarning, match="Exponential needs rate"):
        results = jax.jit(jax.value_and_grad(loss))(-1.0, KEYS[0])
        jax.effects_barrier()
    assert np.isnan(results).all()
