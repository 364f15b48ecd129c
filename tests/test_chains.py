"""Markov chains, against closed forms and linear algebra."""

import collections

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, linalg, optimize

import dsim
from dsim.estimators import MVD, SF
from dsim.models import finite_buffer, house_selling, queue_chain, random_walk
from dsim.samplers import Bernoulli, Exponential, Normal, Uniform
from helpers import (
    assert_covers,
    assert_each,
    assert_gradient,
    assert_value,
    compilations,
    flat,
    slope,
)

QUEUE, HALF = queue_chain(), {"arrival": 1.0, "service": 0.5}
STEADY = {"arrival": 1.0, "service": 4.0}  # of the mean sojourn, s / (1 - a s) = 1


def empty(theta, wait):
    return wait == 0


def gradient_of(function, theta):
    return {k: slope(lambda x, k=k: function(**theta | {k: x}), v) for k, v in theta.items()}


@pytest.mark.parametrize("method", ["ipa", "sf", "mvd", MVD(draws=None), "fd"])
def test_the_first_customers(method):
    result = dsim.gradient(QUEUE.horizon(10), HALF, method=method)
    assert_value(result, 8.234751674)
    assert_each(result, {"arrival": 4.082242736, "service": 24.63398882})


def test_a_horizon_is_a_model_on_the_same_uniforms():
    stepwise = dsim.expectation(QUEUE.horizon(10), HALF, n=1001)
    assert stepwise.value == pytest.approx(dsim.simulate(QUEUE.horizon(10), HALF, n=1001).mean())


def test_another_theta_n_or_horizon_does_not_compile():
    dsim.gradient(QUEUE.horizon(10), HALF, n=2000)
    with compilations() as made:
        dsim.gradient(QUEUE.horizon(300), {"arrival": 0.9, "service": 0.6}, n=700, seed=1)
    assert not made


def test_ipa_of_a_busy_cycle_is_biased_and_auto_knows():
    cycle = QUEUE.until(empty)
    with pytest.warns(dsim.BiasWarning, match=r"comparison at .*test_chains\.py"):
        assert dsim.gradient(cycle, HALF, method="ipa").grad["service"] < 9
    result = dsim.gradient(cycle, HALF, n=400_000)
    assert_value(result, 2.0)
    assert_each(result, {"arrival": 4.0, "service": 12.0})


def test_ipa_of_the_long_run_mean_is_not_and_its_intervals_cover():
    cycles = QUEUE.regenerative(empty)
    result = dsim.gradient(cycles, HALF | {"service": 0.8}, n=400_000)
    assert result.method == "ipa"
    assert_value(result, 4.0)
    assert_each(result, {"arrival": 16.0, "service": 25.0}, 0.03)
    light = HALF | {"service": 0.2}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(dsim._api, "announce", lambda *_: None)  # skew sometimes earns a warning
        results = [
            dsim.gradient(cycles, light, n=8000, seed=seed, method="ipa") for seed in range(400)
        ]
    assert_covers(lambda seed: results[seed].value_ci(), 0.25)
    assert_covers(lambda seed: [x["service"] for x in results[seed].grad_ci()], 1 / 0.8**2)


@pytest.mark.parametrize("method", ["sf", "mvd"])
def test_cycles_by_the_laws(method):
    assert_each(dsim.gradient(QUEUE.regenerative(empty), HALF, n=10**6, method=method), STEADY)


@pytest.mark.parametrize(("method", "precision"), [("auto", 0.01), ("sf", 0.05), ("mvd", 0.02)])
def test_stationary_variance_does_not_grow_with_the_run(method, precision):
    short = dsim.gradient(QUEUE.stationary(150, 1000), HALF, n=4096, method=method)
    long = dsim.gradient(QUEUE.stationary(150, 8000), HALF, n=512, method=method)
    for result in (short, long):
        assert_value(result, 1.0)
        assert_gradient(result, STEADY, precision)
    assert long.grad_stderr["service"] < 1.3 * short.grad_stderr["service"]


def test_stationary_intervals_cover():
    runs = QUEUE.stationary(50, 150)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(dsim._api, "announce", lambda *_: None)
        results = [dsim.gradient(runs, HALF, n=256, seed=s, method="ipa") for s in range(400)]
    assert_covers(lambda seed: [x["service"] for x in results[seed].grad_ci()], 4.0)
    assert not any("settled" in text for result in results for text in result.warnings)


@pytest.mark.parametrize(("service", "burn_in"), [(0.9, 0), (1.0, 1000), (1.1, 1000)])
def test_a_chain_that_has_not_settled(service, burn_in):
    with pytest.warns(dsim.BiasWarning, match="not settled"):
        dsim.gradient(QUEUE.stationary(burn_in, 2000), HALF | {"service": service}, method="ipa")


def test_no_path_is_cut_off_silently():
    with pytest.raises(ValueError, match=r"max_steps = 5,000.*load of 1"):
        dsim.gradient(QUEUE.regenerative(empty, max_steps=5000), HALF | {"service": 1.2})


def test_cycles_must_end_where_they_began():
    with pytest.raises(ValueError, match="another state than the first"):
        dsim.expectation(QUEUE.regenerative(lambda theta, x: x < 1), HALF)


def test_a_queue_that_is_not_markovian():
    def sojourn(gap, service):  # of GI/M/1, with gaps uniform on (0, gap)
        def root(s):
            rate = (1 - s) / service * gap
            return -np.expm1(-rate) / rate - s

        return service / (1 - optimize.brentq(root, 1e-6, 1 - 1e-6, xtol=1e-14))

    theta = {"gap": 2.0, "service": 0.6}
    chain = queue_chain(gap=lambda theta: Uniform(low=0.0, high=theta["gap"]))
    result = dsim.gradient(chain.regenerative(empty), theta, n=500_000)
    assert_value(result, sojourn(**theta))
    assert_each(result, gradient_of(sojourn, theta))


def test_a_jump_in_the_stopping_rule():
    result = dsim.gradient(house_selling(), {"price": 8.0, "scale": 10.0, "cost": 0.5})
    assert_value(result, -11.38630067)
    assert_each(result, {"price": -0.5418081079, "scale": -0.8000076251, "cost": 1.896480879})


def test_a_jump_in_the_reward_by_glr():
    def customer(theta, wait, u):
        wait, sojourn = QUEUE.step(theta, wait, u)
        return wait, sojourn <= theta["limit"]

    cycles = dsim.Chain(QUEUE.init, customer, 2).regenerative(empty)
    result = dsim.gradient(cycles, HALF | {"limit": 2.0}, method="glr", n=10**6)
    assert_value(result, 0.8646647168)
    assert_each(
        result, {"arrival": -0.2706705665, "service": -1.082682266, "limit": 0.1353352832}, 0.05
    )


def test_a_jump_that_earlier_steps_decide():
    def period(theta, stock, u):
        orders = stock < theta["s"]
        stock = jnp.where(orders, theta["S"], stock)
        demand = Bernoulli(p=0.6).sample(u[0]) * Exponential(mean=theta["demand"]).sample(u[1])
        return stock - demand, 6 * orders + stock

    def cost(s, S, demand):  # by the renewal-reward theorem
        return (0.6 * 6 + S + (S**2 - s**2) / (2 * demand)) / (1 + (S - s) / demand)

    theta = {"s": 2.0, "S": 7.0, "demand": 2.0}
    chain = dsim.Chain(init=lambda theta: theta["S"], step=period, uniforms=2)
    result = dsim.gradient(chain.stationary(50, 500), theta, n=1024)
    assert result.method == "spa"
    assert_value(result, cost(**theta))
    assert_each(result, gradient_of(cost, theta), 0.05)


def test_a_walk_whose_first_step_is_certain():
    result = dsim.gradient(random_walk(), 200.0)
    assert_gradient(result, 15.134901, 0.001)
    plain = dsim.gradient(random_walk(), 200.0, method=SF(baseline=False))
    assert plain.grad_stderr * plain.n**0.5 == pytest.approx(94, rel=0.2)


def test_phantoms_that_never_merge():
    def flip(theta, x, u):  # common uniforms keep two paths opposite for ever
        return x ^ (Bernoulli(p=theta).sample(u[0]) > 0), 2.0 * x

    runs = dsim.Chain(init=lambda theta: False, step=flip, uniforms=1).stationary(50, 400)
    with pytest.warns(dsim.VarianceWarning, match="had not merged"):
        dsim.gradient(runs, 0.3, method="mvd", n=512)
    result = dsim.gradient(runs, 0.3, n=4096)
    assert result.method == "sf"
    assert abs(result.grad) < 4.5 * result.grad_stderr < 0.2


def test_a_random_start_a_state_of_several_parts_and_data():
    def init(theta, u):
        return {"level": Normal(loc=theta.start, scale=1.0).sample(u[0]), "steps": 0}

    def step(theta, x, u, drift):
        level = theta.decay * x["level"] + drift + Normal().sample(u["noise"])
        return {"level": level, "steps": x["steps"] + 1}, {"sum": level, "count": [0, x["steps"]]}

    def total(start, decay):
        return sum(start * decay**t + 0.3 * (1 - decay**t) / (1 - decay) for t in range(1, 6))

    theta = {"start": 2.0, "decay": 0.5}
    unsorted = collections.namedtuple("Theta", theta)(**theta)
    chain = dsim.Chain(init, step, {"noise": ()}, init_uniforms=1)
    for method in ("ipa", "sf"):
        options = {"args": (0.3,), "method": method, "wrt": list(theta)}
        result = dsim.gradient(chain.horizon(5), unsorted, **options)
        assert_value(result, {"count": [0, 10], "sum": total(**theta)})
        assert_gradient(result, {"count": np.zeros(4), "sum": gradient_of(total, theta)})


def test_steps_that_take_time():
    def switch(theta, up, u):
        lasts = Exponential(rate=jnp.where(up, theta["failure"], theta["repair"])).sample(u[0])
        return ~up, up * lasts, lasts

    def availability(failure, repair):
        return repair / (failure + repair)

    theta = {"failure": 0.5, "repair": 2.0}
    cycles = dsim.Chain(lambda theta: True, switch, 1).regenerative(lambda theta, up: up)
    result = dsim.gradient(cycles, theta, rtol=0.005)
    assert result.stopped == "tolerance"
    assert_value(result, 0.8, 0.002)
    assert_each(result, gradient_of(availability, theta), 0.0026)


def test_compare_takes_a_chain():
    table = dsim.compare(QUEUE.regenerative(empty), HALF, methods=["ipa", SF(), "fd"], n=10**6)
    assert table["ipa"].variance["service"] < table["sf"].variance["service"]
    assert max(flat([row.disagreement for row in table.values()])) < 4.5


BUFFER, RATES, CROWDED = finite_buffer(), {"arrival": 1.0, "service": 1.5}, np.arange(11) >= 5


def test_exact_derivatives_of_a_finite_chain():
    found = BUFFER.derivatives(RATES, order=5, wrt="service") @ CROWDED
    truth = [0.121531248, -0.3687432289, 1.236835324, -4.142885887, 10.73802915, 13.3969889]
    assert found == pytest.approx(truth, rel=1e-8)
    series = BUFFER.taylor(RATES, RATES | {"service": 1.6}, reward=CROWDED)
    law = 1.6 ** -np.arange(11.0)
    assert series.exact == pytest.approx(law @ CROWDED / law.sum())
    assert series.errors[1] > 1e-3 and series.errors[5] < 2e-6
    assert "exact" in repr(series)


def test_the_deviation_matrix_and_a_matrix_that_is_not_linear():
    def matrix(p):
        return jnp.array([[1 - p**2, p**2], [jnp.sin(p), 1 - jnp.sin(p)]])

    chain = dsim.FiniteChain(matrix)
    with jax.enable_x64():
        P = np.asarray(matrix(0.4))
        third = jax.grad(jax.grad(jax.grad(lambda p: p**2 / (p**2 + jnp.sin(p)))))(0.4).item()
    limit = np.linalg.matrix_power(P, 200)
    assert chain.deviation(0.4) == pytest.approx(
        sum(np.linalg.matrix_power(P, t) - limit for t in range(200))
    )
    assert chain.derivatives(0.4, order=3)[3, 1] == pytest.approx(third)
    Q = 3 * (P - np.eye(2))
    integral = integrate.quad_vec(lambda t: linalg.expm(Q * t) - limit, 0, 20)[0]
    assert dsim.FiniteChain(generator=lambda p: Q).deviation(0.0) == pytest.approx(
        integral, rel=1e-4
    )


def test_a_finite_chain_simulated():
    result = dsim.gradient(BUFFER.chain(CROWDED).stationary(400, 1500), RATES, n=512, method="mvd")
    assert_value(result, 0.121531248, 0.03)
    assert_each(result, {"arrival": 0.5531148434, "service": -0.3687432289}, 0.04)


def chain_of(step, init=lambda theta: 0.0):
    return dsim.Chain(init, step, 1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: dsim.gradient(QUEUE, HALF), "horizon"),
        (lambda: dsim.quantile(QUEUE, HALF, alpha=0.5), "horizon"),
        (lambda: dsim.gradient(QUEUE.until(empty), HALF, sampling="sobol"), 'sampling="mc"'),
        (lambda: QUEUE.horizon(0), "at least 1"),
        (lambda: QUEUE.stationary(burn_in=0.5), "whole number"),
        (lambda: QUEUE.until(True), "must be a function"),
        (lambda: dsim.gradient(QUEUE.until(lambda theta, x: x), HALF), "one boolean"),
        (lambda: dsim.gradient(QUEUE.horizon(2, lambda theta, x: (x, x)), HALF), "one form"),
        (lambda: dsim.gradient(chain_of(lambda t, x, u: x).horizon(2), 1.0), "next_x, reward"),
        (
            lambda: dsim.gradient(chain_of(lambda t, x, u: ((x, x), t)).horizon(2), 1.0),
            "Give `init`",
        ),
        (
            lambda: dsim.expectation(chain_of(lambda t, x, u: (x, t, -t)).stationary(), 1.0),
            "negative",
        ),
        (
            lambda: dsim.expectation(
                chain_of(lambda t, x, u: (x - 1, jnp.log(x + 3))).horizon(9), 1.0
            ),
            "NaN",
        ),
        (lambda: dsim.FiniteChain(lambda p: jnp.eye(2)).stationary(1.0), "2 closed classes"),
        (lambda: dsim.FiniteChain(lambda p: jnp.full((2, 2), p)).stationary(0.4), "sum to 1"),
        (lambda: BUFFER.derivatives(RATES), "wrt"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
