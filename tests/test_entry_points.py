"""One table of traps, through every entry point; and what each of them takes."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import dsim
from dsim.samplers import Bernoulli, Exponential, Normal, Poisson
from helpers import assert_gradient, assert_near, assert_value, slope

KEY = jax.random.key(1)


def normal(t, u):
    return t + Normal().sample(u[0])


# Each is a function of theta = 0.5 and two uniforms, with words from its warning.
TRAPS = {
    "a steep tanh": (lambda t, u: u[1] + jnp.tanh(1e9 * normal(t, u)), "compares nothing"),
    "a steep ramp": (lambda t, u: u[1] + jnp.clip(1e9 * normal(t, u), 0, 1), "compares nothing"),
    "a staircase": (lambda t, u: t * u[1] + (Poisson(rate=2.0).sample(u[0]) > 3 * t), "staircase"),
    "a fixed key": (lambda t, u: normal(t, u) + jax.random.normal(KEY), "has a fixed key"),
}


def one_step(f):
    return dsim.Chain(lambda t: 0.0, lambda t, x, u: (x, f(t, u)), 2)


ENTRY_POINTS = {
    "gradient": lambda f: dsim.gradient(dsim.Model(f, 2), 0.5, n=2000),
    "sweep": lambda f: dsim.sweep(dsim.Model(f, 2), [0.5, 0.55], n=2000),
    "cvar": lambda f: dsim.cvar(dsim.Model(f, 2), 0.5, alpha=0.1, n=2000),
    "chain": lambda f: dsim.gradient(one_step(f).horizon(1), 0.5, n=2000),
    "surrogate": lambda f: jax.make_jaxpr(jax.grad(dsim.surrogate(dsim.Model(f, 2))))(0.5, KEY),
}


@pytest.mark.parametrize("trap", TRAPS)
@pytest.mark.parametrize("entry_point", ENTRY_POINTS)
def test_each_trap_is_warned_of(entry_point, trap):
    function, words = TRAPS[trap]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ENTRY_POINTS[entry_point](function)
    assert [w for w in caught if w.category is dsim.BiasWarning and words in str(w.message)]


def test_a_surrogate_checks_once_and_says_when_its_numbers_are_made_up():
    loss = dsim.surrogate(dsim.Model(TRAPS["a steep tanh"][0], 2), n=4)
    with pytest.warns(dsim.BiasWarning, match="made-up values"):
        jax.make_jaxpr(jax.grad(loss))(0.5, KEY)
    jax.make_jaxpr(jax.value_and_grad(loss))(0.5, KEY)  # any warning would be an error


def test_the_methods_that_were_not_taken():
    late = dsim.Model(lambda t, u: Exponential(mean=t).sample(u).sum() > 5, 2)
    result = dsim.gradient(late, 2.0, n=2000)
    assert (result.method, set(result.rejected)) == ("sf", {"ipa", "mvd"})
    assert "more variance" in result.rejected["mvd"] and "MVD" not in result.reason
    assert "comparison at" in result.to_dict()["rejected"]["ipa"]


def test_a_chain_takes_a_method_for_each_parameter():
    """SPA cannot follow the bits of a number, and no law holds the threshold."""

    def day(t, x, u):
        count = Poisson(rate=t["rate"]).sample(u[0])
        mantissa = jnp.frexp(1 + Exponential(mean=t["rate"]).sample(u[2]))[0]
        return x, count % 2 + 0 * mantissa + (u[1] < t["level"])

    goal = dsim.Chain(lambda t: 0.0, day, 3).stationary(burn_in=0, steps=20)
    result = dsim.gradient(goal, {"rate": 0.5, "level": 0.3}, n=2000)
    assert "+spa" in result.method or "spa+" in result.method
    assert_gradient(result, {"rate": np.exp(-1), "level": 1.0})


def arrival(t, x, u):
    wait = Exponential(mean=t["mean"]).sample(u[0])
    return Bernoulli(p=0.1).sample(u[1]), wait


STOPPED = dsim.Chain(lambda t: 0.0, arrival, 2).until(lambda t, x: x == 1)  # exponential, mean 10 m


def test_a_stopped_chain_has_a_distribution():
    theta, law = {"mean": 0.5}, stats.expon(scale=5)
    totals = dsim.simulate(STOPPED, theta, n=5000)  # some take more steps than at first allowed
    assert stats.kstest(totals, law.cdf).pvalue > 1e-4
    below = dsim.cdf(STOPPED, theta, at=4.0, n=20_000)
    assert_value(below, law.cdf(4))
    assert_gradient(below, {"mean": slope(lambda m: 1 - np.exp(-0.4 / m), 0.5)}, 0.05)
    tail = dsim.cvar(STOPPED, theta, alpha=0.8, n=20_000)
    assert_gradient(tail, {"mean": 10 * (1 + np.log(5))})
    median = dsim.quantile(STOPPED, theta, alpha=0.5, n=20_000, method="ipa")
    assert_gradient(median, {"mean": 10 * np.log(2)}, 0.03)


def test_a_stopped_chain_has_a_hessian():
    def step(t, x, u):
        return Bernoulli(p=0.4).sample(u[1]), t**3 * u[0]

    result = dsim.hessian(dsim.Chain(lambda t: 0.0, step, 2).until(lambda t, x: x == 1), 2.0)
    assert_near(result.hessian, result.hessian_stderr, 6 * 2 * 0.5 / 0.4, 0.02)


def test_a_path_is_never_cut_off():
    with pytest.raises(ValueError, match="had not stopped after max_steps = 20"):
        dsim.simulate(STOPPED.chain.until(STOPPED.stop, max_steps=20), {"mean": 1.0}, n=1000)


def test_the_distribution_of_a_long_run():
    def move(p, x, u):
        return jnp.clip(x + 2 * Bernoulli(p=p).sample(u[0]) - 1, 0, 4), x

    def exact(p):
        weights = (p / (1 - p)) ** np.arange(5)
        return np.cumsum(weights)[[0, 2]] / weights.sum()

    cycles = dsim.Chain(lambda p: 0.0, move, 1).regenerative(lambda p, x: x == 0)
    result = dsim.cdf(cycles, 0.4, at=[0, 2])
    assert_value(result, exact(0.4))
    assert_gradient(result, slope(exact, 0.4), 0.03)


def test_the_hessian_of_a_long_run():
    def move(p, x, u):
        return jnp.clip(x + 2 * Bernoulli(p=p).sample(u[0]) - 1, 0, 2), x, 1 + p * x

    def exact(p):
        weights = (p / (1 - p)) ** np.arange(3)
        return weights @ np.arange(3) / (weights @ (1 + p * np.arange(3)))

    cycles = dsim.Chain(lambda p: 0.0, move, 1).regenerative(lambda p, x: x == 0)
    result = dsim.hessian(cycles, 0.3, n=400_000, method="sf")
    assert_gradient(result, slope(exact, 0.3))
    truth = slope(lambda p: slope(exact, p), 0.3, 1e-3)
    assert_near(result.hessian, result.hessian_stderr, truth, 0.15)

    def decay(t, x, u):  # the stationary variance is b^2 / (1 - a^2)
        return t["a"] * x + t["b"] * Normal().sample(u[0]), x**2

    runs = dsim.Chain(lambda t: 0.0, decay, 1).stationary(burn_in=30, steps=50)
    result = dsim.hessian(runs, {"a": 0.5, "b": 1.0}, second="b", n=4000)
    assert_near(result.hessian, result.hessian_stderr, {"b": {"b": 8 / 3}}, 0.02)


@pytest.mark.parametrize("entry_point", ENTRY_POINTS)
def test_a_key_that_is_made_of_uniforms_is_refused(entry_point):
    def coin(p, u):
        return u[1] + jax.random.bernoulli(jax.random.key((u[0] * 2**30).astype(int)), p)

    with pytest.raises(dsim.NotApplicableError, match=r"a draw of `jax.random` at .*entry_points"):
        ENTRY_POINTS[entry_point](coin)
