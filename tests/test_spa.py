"""Automatic SPA on jumps of every kind. Cases share a model, so that they compile once."""

import math

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax
from jax.scipy.special import gamma, logit
from random_models import judge, random_case
from scipy import integrate, stats
from scipy.special import digamma

import dsim
from dsim.estimators import SPA
from dsim.samplers import Bernoulli, Distribution, Exponential, Geometric, Normal
from helpers import assert_covers, assert_each, assert_gradient, slope

norm = stats.norm


def normal(v):
    return Normal().sample(v)


def exponential(v):
    return -jnp.log1p(-v)


def check(cases, theta, method, n):
    """Each case is a function of theta and two uniforms of its own, and its mean's derivative."""
    functions, truths = zip(*cases, strict=True)

    @dsim.model(uniforms=(len(cases), 2))
    def model(theta, u):
        return jnp.array([f(theta, *row) for f, row in zip(functions, u, strict=True)], float)

    assert_each(dsim.gradient(model, theta, method=method, n=n), np.array(truths), 0.05)


def test_jumps_that_are_crossed_once():
    cases = [
        (lambda t, v, w: v < t, 1.0),
        (lambda t, v, w: -t * jnp.log(v) > 1, np.exp(-1 / 0.6) / 0.6**2),
        (lambda t, v, w: jnp.where(v < t, t * w, 0), 0.6),
        (lambda t, v, w: lax.cond(v < t, lambda: w, lambda: -t), 0.7),
        (lambda t, v, w: jnp.sign(normal(v) - t), -2 * norm.pdf(0.6)),
        (lambda t, v, w: jnp.copysign(w, v - t), -1.0),
        (lambda t, v, w: logit(t * v) < 0, -0.5 / 0.6**2),
        (lambda t, v, w: v < gamma(t + 2) / 2, math.gamma(2.6) * digamma(2.6) / 2),
        (lambda t, v, w: jnp.argmax(jnp.array([t * v, w])), -0.5),
        (lambda t, v, w: jnp.argsort(jnp.array([t * v, w, 2.0]))[1], -0.5),
        (lambda t, v, w: jnp.maximum(v, w) < t, 1.2),  # flat in one uniform or the other
        (lambda t, v, w: jnp.all(jnp.array([v, w]) < t), 1.2),
        (lambda t, v, w: 1.0 * (v < t) + (2 * v >= 2 * t) * 3 + (t > v) * (v <= t), -1.0),
        (lambda t, v, w: v * (t > 0.5) + t, 1.0),  # a jump that depends on no uniform
    ]
    check(cases, 0.6, SPA(search="direct"), n=2000)


@pytest.mark.filterwarnings("ignore:The error bar of the output")  # it seldom sees the narrow ones
def test_regions_that_are_crossed_twice():
    cases = [
        (lambda t, v, w: abs(normal(v)) < t, 2 * norm.pdf(0.6)),
        (lambda t, v, w: normal(v) ** 2 < t, stats.chi2.pdf(0.6, 1)),
        (lambda t, v, w: jnp.sin(6 * np.pi * v) > t, -1 / (0.8 * np.pi)),
        (lambda t, v, w: v * (1 - v) > t / 4, -0.5 / np.sqrt(0.4)),
        (lambda t, v, w: jnp.maximum(t - exponential(v), 0) == 0, -np.exp(-0.6)),
        (lambda t, v, w: jnp.where(v > 0.5, v - t, 5) < 0, 1.0),
        (lambda t, v, w: 1e6 * (abs(v - 0.3) < 1e-6 * t), 2.0),
        (
            lambda t, v, w: 1e4 * (jnp.exp(-1e8 * (v - 0.3) ** 2) > t),
            -1 / 0.6 / np.sqrt(-np.log(0.6)),
        ),
    ]
    check(cases, 0.6, "auto", n=3000)


def test_lattices_and_discrete_draws():
    cases = [
        (lambda t, v, w: jnp.floor(t * exponential(v)), slope(lambda t: 1 / np.expm1(1 / t), 0.6)),
        (
            lambda t, v, w: jnp.mod(2 * t * v, 1.0),
            slope(lambda t: (1 + (2 * t - 1) ** 2) / (4 * t), 0.6),
        ),
        (lambda t, v, w: jnp.round(t + 3 * v), 1.0),
        (
            lambda t, v, w: jnp.floor(100 * t * v),
            slope(lambda t: np.maximum(1 - np.arange(1, 99) / (100 * t), 0).sum(), 0.6001),
        ),
        (lambda t, v, w: Bernoulli(p=t).sample(v * w), -np.log(0.3999)),
        (lambda t, v, w: Geometric(p=t).sample(v), -1 / 0.36),
    ]
    check(cases, 0.6001, "spa", n=3000)


def test_a_stopping_rule():
    @dsim.model(uniforms=12)
    def arrivals(horizon, u):
        def turn(now):
            return now[0] + 1, now[1] + Exponential(rate=2.0).sample(u[now[0]])

        return lax.while_loop(lambda now: now[1] < horizon, turn, (0, 0.0))[0]

    assert_gradient(dsim.gradient(arrivals, 0.3, n=1500), 2.0, 0.03)


def test_a_costly_draw_is_moved_only_if_it_must_be():
    class Logistic(Distribution):  # drawn by a search
        def cdf(self, x):
            return lax.logistic(x - self.loc)

    @dsim.model(uniforms=2)
    def model(theta, u):
        return jnp.maximum(Logistic(loc=0.0).sample(u[0]), u[1]) < theta

    truth = slope(lambda t: t * stats.logistic.cdf(t), 0.8)
    assert_gradient(dsim.gradient(model, 0.8, n=2000), truth, 0.03)


def test_whole_demands_give_a_flat_mean_or_a_step():
    model = dsim.Model(lambda t, u: t * (Geometric(p=0.5).sample(u[0]) > t) + (u[1] < t / 4), 2)
    with pytest.warns(dsim.BiasWarning, match="staircase"):
        assert_gradient(dsim.gradient(model, 1.5), 0.5 + 0.25)
    with pytest.raises(dsim.NotApplicableError, match="exactly on its boundary"):
        dsim.gradient(model, 2.0, method=SPA(search="direct"))


def test_a_random_few_of_many_jumps():
    model = dsim.Model(lambda theta, u: jnp.sum(jnp.arange(20) * (u < theta)), 20)
    result = dsim.gradient(model, 0.5, method=SPA(sites=3), n=2000)
    assert "3 of 20 jumps" in result.reason
    assert_gradient(result, 190.0)


def test_what_it_cannot_resolve_it_refuses():
    @dsim.model(uniforms=1)
    def model(theta, u):
        return u[0] * (theta["a"] > 1) + (u[0] < theta["b"]) * (u[0] < theta["c"])

    direct = SPA(search="direct")
    result = dsim.gradient(model, {"a": 2, "b": 0.3, "c": 0.6}, method=direct, wrt=["b", "c"], n=50)
    assert_gradient(result, {"b": 1.0, "c": 0.0})
    with pytest.raises(dsim.NotApplicableError, match="two jumps lie in the same place"):
        dsim.gradient(model, {"a": 2, "b": 0.5, "c": 0.5}, method=direct, wrt=["b", "c"])
    with pytest.raises(dsim.NotApplicableError, match="exactly on its boundary"):
        dsim.gradient(dsim.Model(lambda theta, u: theta > 1, 0), 1.0)
    with pytest.warns(dsim.BiasWarning, match=r'crosses zero.*method="fd"'):
        dsim.gradient(
            dsim.Model(lambda t, u: 1 / (u[0] - t) > 3, 1), 0.5, method=SPA(search="full")
        )


product = dsim.Model(lambda theta, u: u[0] * u[1] < theta, 2)


def test_a_conditional_expectation_of_the_users_own():
    right = SPA(conditional=lambda theta, u: jnp.minimum(theta / u[0], 1))
    assert_gradient(dsim.gradient(product, 0.3, method=right), -np.log(0.3))
    with pytest.warns(dsim.BiasWarning, match="does not have the mean of the model"):
        dsim.gradient(product, 0.3, method=SPA(conditional=lambda theta, u: theta * u[0]))


def test_intervals_cover():
    model = dsim.Model(lambda theta, u: u[0] * (normal(u[1]) + u[0] < theta), 2)
    truth = integrate.quad(lambda v: v * norm.pdf(0.8 - v), 0, 1)[0]
    assert_covers(
        lambda seed: dsim.gradient(model, 0.8, n=500, seed=seed, method="spa").grad_ci(), truth
    )


@settings(max_examples=1)
@given(st.integers(10**6, 10**9))
def test_auto_is_never_wrong_on_a_random_model(seed):
    verdict = judge(random_case(seed))
    assert verdict.outcome != "wrong", verdict
    assert verdict.outcome != "right" or verdict.stderr < 0.05 * max(1, abs(verdict.truth))


def test_a_loop_may_take_more_turns_than_it_has_uniforms():
    @dsim.model(uniforms=1)
    def days_to_fill(rate, u):
        size = 1 + Exponential(mean=10.0).sample(u[0])
        return lax.while_loop(lambda s: s[0] < size, lambda s: (s[0] + rate, s[1] + 1), (0.0, 0))[1]

    truth = slope(lambda r: np.minimum(np.exp(-(np.arange(900) * r - 1) / 10), 1).sum(), 2.1)
    assert_gradient(dsim.gradient(days_to_fill, 2.1, n=2000), truth, 0.03)
