"""Every error names its cause and its cure."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import dsim
from dsim.samplers import Bernoulli, Exponential, Normal

simple = dsim.Model(lambda theta, u: Exponential(rate=theta).sample(u[0]), 1)
RUNS = [dsim.simulate, dsim.expectation, dsim.gradient]


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"method": "magic"}, ValueError, 'Unknown method.*"ipa"'),
        ({"method": 3}, TypeError, "Unknown method"),
        ({"n": 1}, ValueError, "at least 2"),
        ({"n": 2.5}, ValueError, "whole number"),
        ({"n": "many"}, TypeError, "whole number"),
        ({"n": 3, "sampling": "antithetic"}, ValueError, "at least 4"),
        ({"sampling": "halton"}, ValueError, "sobol"),
        ({"rtol": -1}, ValueError, "rtol must be"),
        ({"atol": 0}, ValueError, "positive"),
        ({"seed": 0.5}, TypeError, "integer or one JAX key"),
        ({"wrt": "rate"}, ValueError, "Make theta a dict"),
        ({"args": np.ones(3)}, TypeError, r"args=\(data,\)"),
    ],
)
def test_bad_keywords(options, error, message):
    with pytest.raises(error, match=message):
        dsim.gradient(simple, 1.0, **options)


def test_bad_theta():
    with pytest.raises(TypeError, match=r"theta\['kind'\].*`args`"):
        dsim.gradient(simple, {"kind": "fast"})
    with pytest.raises(ValueError, match="theta is NaN"):
        dsim.gradient(simple, math.nan)
    with pytest.raises(ValueError, match=r"Choose among \['a'\]"):
        dsim.gradient(dsim.Model(lambda t, u: t["a"], 1), {"a": 1}, wrt="b")
    with pytest.raises(ValueError, match="no number to differentiate"):
        dsim.gradient(dsim.Model(lambda t, u: u[0], 1), None)
    with pytest.raises(TypeError, match=r"use dsim.surrogate"):
        jax.grad(lambda theta: dsim.expectation(simple, theta).value)(1.0)
    with pytest.raises(ValueError, match="between 0 and 1"):
        dsim.expectation(simple, 1.0).value_ci(95)


def test_bad_models():
    with pytest.raises(TypeError, match=r"@dsim.model"):
        dsim.gradient(lambda theta, u: theta, 1.0)
    with pytest.raises(TypeError, match="uniforms="):
        dsim.model(lambda theta, u: theta)
    with pytest.raises(ValueError, match="a count, a shape"):
        dsim.model(uniforms=-1)
    for output in (None, "done", 1j):
        with pytest.raises(TypeError, match="must return real numbers"):
            dsim.gradient(dsim.Model(lambda theta, u, x=output: x, 1), 1.0)


@pytest.mark.parametrize("run", RUNS)
def test_a_negative_rate(run):
    with pytest.raises(ValueError, match=r"Exponential needs rate.*test_bad_input.py"):
        run(simple, -1.0)


@pytest.mark.parametrize("method", ["auto", "sf", "mvd"])
def test_a_probability_above_one_computed_in_a_loop(method):
    @dsim.model(uniforms=(3, 2))
    def model(theta, u):
        return lax.map(lambda v: Bernoulli(p=theta + v[0]).sample(v[1]), u).sum()

    with pytest.raises(ValueError, match=r"Bernoulli needs.*theta \+ v\[0\].*jnp.clip") as caught:
        dsim.gradient(model, 0.001, method=method)
    assert caught.value.u[:, 0].max() > 0.999


def test_compare_raises_if_the_model_itself_fails():
    with pytest.raises(ValueError, match="Exponential needs rate"):
        dsim.compare(simple, -1.0, methods=["ipa", "sf"])


def test_a_bad_law_in_a_branch_not_taken_is_no_error():
    @dsim.model(uniforms=2)
    def model(theta, u):
        rate = theta * (u[0] - 0.5)
        return lax.cond(rate > 0, lambda: rate * Exponential(rate=rate).sample(u[1]), lambda: 0.0)

    result = dsim.expectation(model, 1.0)
    assert abs(result.value - 0.5) < 4.5 * result.value_stderr < 0.02


@pytest.mark.parametrize("run", RUNS)
@pytest.mark.parametrize(("bad", "word"), [(np.nan, "NaN"), (np.inf, "infinite")])
def test_outputs_that_are_not_finite_are_counted_and_reproduced(run, bad, word):
    model = dsim.Model(lambda theta, u: theta + jnp.where(u[1] < 0.01, bad, 0), 2)
    u = dsim.simulate(dsim.Model(lambda theta, u: u, 2), 0.0, n=20_000)
    failed = np.flatnonzero(u[:, 1] < 0.01)
    with pytest.raises(
        ValueError, match=f"(?s)output is {word}.*{len(failed)} of 20,000"
    ) as caught:
        run(model, 1.0, n=20_000)
    assert caught.value.replication == failed[0]
    assert not np.isfinite(model(1.0, caught.value.u))


def test_the_nan_of_a_discarded_value_gets_its_hint():
    @dsim.model(uniforms=1)
    def model(theta, u):
        x = u[0] - 0.5
        return jnp.where(x > 0, jnp.sqrt(theta * x).sum(), 0)

    with pytest.raises(ValueError, match=r"derivative in theta is NaN.*discarded"):
        dsim.gradient(model, np.ones(3))


@pytest.mark.parametrize(
    "function",
    [
        lambda theta, u: 1.0 if u[0] < theta else 0.0,
        lambda theta, u: max(theta, u[0]),
        lambda theta, u: math.exp(theta),
        lambda theta, u: np.log(u[0]),
        lambda theta, u: u[u > theta].sum(),
    ],
)
def test_python_on_a_traced_value(function):
    with pytest.raises(TypeError, match=r"test_bad_input.py:\d+.*jnp.where"):
        dsim.gradient(dsim.Model(function, 2), 0.5)


def _runs_out(theta, u):
    def turn(now):
        return now[0] + 1, now[1] + Exponential(rate=theta).sample(u[now[0]])

    return lax.while_loop(lambda now: now[1] < 2, turn, (0, 0.0))[1]


OVERRUNS = {
    "constant": lambda theta, u: theta * u[3],
    "negative": lambda theta, u: theta * u[-4],
    "row": lambda theta, u: theta * u.reshape(1, 3)[1, 0],
    "array": lambda theta, u: theta * u[jnp.arange(4)].sum(),
    "counter": lambda theta, u: lax.fori_loop(0, 4, lambda i, x: x + u[i], theta),
    "random": lambda theta, u: theta * u[(u[0] * 3.01).astype(int)],
    "draws": lambda theta, u: Normal(loc=theta).sample(u)[3],
    "window": lambda theta, u: theta * lax.dynamic_slice(u, (2,), (2,)).sum(),
    "while": _runs_out,
}


@pytest.mark.parametrize("name", OVERRUNS)
def test_an_index_past_the_end_of_u(name):
    with pytest.raises(ValueError, match=r"past the end.*test_bad_input.py.*more `uniforms`"):
        dsim.gradient(dsim.Model(OVERRUNS[name], 3), 1.0)


def test_habits_from_other_libraries():
    with pytest.raises(TypeError, match=r"by keyword: loc, scale\. It got a positional value"):
        Normal(0.0, 1.0)
    with pytest.raises(TypeError, match=r"by keyword: rate, mean\. It got scale="):
        Exponential(scale=2.0)
    with pytest.raises(TypeError, match=r"by keyword: .*volatility.*It got sigma="):
        dsim.samplers.BrownianMotion(sigma=0.2)
    for wrong in (5, (2, 3), jax.random.key(0), jax.random.PRNGKey(0)):
        for law in (Normal(), dsim.samplers.GaussianCopula(correlation=0.5)):
            with pytest.raises(TypeError, match=r"got a (size|key).*part of the model's `u`"):
                law.sample(wrong)


def test_a_sample_of_numbers_that_are_no_uniforms():
    with pytest.raises(ValueError, match=r"outside \[0, 1\]"):
        dsim.expectation(dsim.Model(lambda theta, u: Bernoulli(p=theta).sample(2 * u[0]), 1), 0.5)


def test_what_is_too_large_for_memory_is_refused():
    limit = r"GiB of memory. The limit is [\d.,]+ GiB"
    with pytest.raises(ValueError, match=limit):
        dsim.gradient(dsim.Model(lambda theta, u: theta * u.sum(), 10**13), 1.0)
    with pytest.raises(ValueError, match=limit):
        dsim.gradient(dsim.Model(lambda t, u: jnp.sin(t * jnp.outer(u, u)).sum(), 10**6), 1.0)
    with pytest.raises(ValueError, match=f"{limit}.*dsim.expectation"):
        dsim.simulate(simple, 1.0, n=10**13)


def test_a_float32_carry_gets_its_hint():
    start = jnp.zeros((), jnp.float32)
    model = dsim.Model(lambda theta, u: lax.scan(lambda x, v: (x + v, x), start, u)[0], 2)
    with pytest.raises(TypeError, match="dsim runs models in float64"):
        dsim.expectation(model, 1.0)


@pytest.mark.parametrize(
    "function",
    [
        lambda theta, u: sum(u[i] for i in range((2 * u[0]).astype(int))),
        lambda theta, u: jnp.zeros(theta).sum(),
    ],
)
def test_a_size_that_is_not_known(function):
    with pytest.raises(TypeError, match=r"through `args`.*mask the rest"):
        dsim.gradient(dsim.Model(function, 2), 3)
