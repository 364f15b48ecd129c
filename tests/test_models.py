"""The built-in models against known answers, by every method that applies."""

import jax.numpy as jnp
import numpy as np
import pytest

import dsim
from dsim import models
from dsim.samplers import Bernoulli, Exponential, Gamma, Normal, Uniform
from helpers import assert_gradient, assert_value
from reference import KNOWN

UNBIASED = ["ipa", "sf", "mvd"]
MARKET = {"S0": "spot", "K": "strike", "r": "rate", "T": "maturity", "sigma": "volatility"}


def renamed(entries, names):
    return {names[key]: value for key, value in entries.items()}


@pytest.mark.parametrize("method", UNBIASED)
@pytest.mark.parametrize(("name", "key"), [("pert", "rates"), ("reliability", "means")])
def test_networks(name, key, method):
    known, (model, theta) = KNOWN[f"{name}_mean"], models.EXAMPLES[name]
    assert theta[key] == list(known.theta.values())
    result = dsim.gradient(model, theta, method=method, n=400_000)
    assert_value(result, known.value, 0.002)
    assert_gradient(result, {key: np.array(list(known.grad.values()))}, 0.02)


@pytest.mark.parametrize("method", UNBIASED)
def test_queue(method):
    queue, names = models.gg1_queue(10), {"theta": "service", "lam": "arrival"}
    for known in (KNOWN["mm1_mean_sojourn_theta0.5"], KNOWN["mm1_mean_sojourn_theta0.8"]):
        result = dsim.gradient(queue, renamed(known.theta, names), method=method)
        assert_value(result, known.value)
        assert_gradient(result, renamed(known.grad, names))


def test_queue_with_other_laws():
    """The second customer waits (S - A)^+, of mean E S^2 / 2 for A uniform on (0, 1)."""
    queue = models.gg1_queue(2, gap=lambda _: Uniform(), service=lambda b: Uniform(high=b))
    assert_gradient(dsim.gradient(queue, 0.6), 1 / 2 + 0.6 / 6, 0.005)
    gamma = models.gg1_queue(1, gap=lambda _: Uniform(), service=lambda a: Gamma(shape=a, scale=2))
    assert_gradient(dsim.gradient(gamma, 1.5, n=20_000), 2.0)


@pytest.mark.parametrize(
    ("name", "method"), [("call", "ipa"), ("call", "mvd"), ("digital", "sf"), ("digital", "mvd")]
)
def test_options(name, method):
    known, (model, theta) = KNOWN[f"black_scholes_{name}"], models.EXAMPLES[name]
    result = dsim.gradient(model, theta, method=method, n=2_000_000)
    assert_value(result, known.value)
    for key, truth in renamed(known.grad, MARKET).items():
        assert abs(result.grad[key] - truth) < 4.5 * result.grad_stderr[key] < 0.25 * abs(truth)


@pytest.mark.parametrize("method", UNBIASED)
def test_mining(method):
    result = dsim.gradient(models.mining, 5, method=method, n=400_000)
    assert_value(result, KNOWN["mining"].value)
    assert_gradient(result, KNOWN["mining"].grad["theta"])


@dsim.model(uniforms=5)
def static_network(theta, u):
    x = Bernoulli(p=jnp.array([theta[f"p{i + 1}"] for i in range(5)])).sample(u)
    return x[0] * x[4] * jnp.maximum(x[1], x[2] * x[3])


@dsim.model(uniforms=1)
def cos_normal(theta, u):
    return jnp.cos(Normal(scale=theta["theta"]).sample(u[0]))


@dsim.model(uniforms=2)
def h2(theta, u):
    x = Exponential(rate=theta["theta"] * jnp.array([1, 2])).sample(u)
    return x[0] * jnp.exp(-x[0]) * (x[1] < theta["t"])


@pytest.mark.parametrize("method", ["sf", "mvd"])
@pytest.mark.parametrize(
    ("name", "model", "wrt"),
    [
        ("reliability_static", static_network, ["p1", "p2", "p3", "p4", "p5"]),
        ("cos_normal", cos_normal, ["theta"]),
        ("h2", h2, ["theta"]),
    ],
)
def test_examples_of_the_papers(name, model, wrt, method):
    known = KNOWN[name]
    result = dsim.gradient(model, known.theta, method=method, wrt=wrt, n=50_000)
    assert_value(result, known.value)
    assert_gradient(result, {key: known.grad[key] for key in wrt}, 0.06)
