"""Ways to be confidently wrong. In each, dsim must be right, warn or refuse."""

import functools
import random

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special
from scipy import integrate, stats
from scipy.special import dawsn, expit

import dsim
from dsim.estimators import SF
from dsim.samplers import (
    Bernoulli,
    Beta,
    Binomial,
    Categorical,
    Exponential,
    Gamma,
    Normal,
    Pareto,
    Poisson,
)
from helpers import assert_each, assert_gradient, slope

norm = stats.norm
KEY = jax.random.key(0)


def of_normal(function):
    """A model of one normal draw with mean theta."""
    return dsim.Model(lambda theta, u: function(Normal(loc=theta).sample(u[0])), 1)


def normal_slope(function, theta):
    """d E function(X) / d theta by quadrature, for X normal with mean theta."""
    x = np.arange(-9, 9, 1e-4) + 5e-5
    with jax.enable_x64():
        values = np.asarray(jax.jit(jax.vmap(function))(x), float)
    return np.sum(values * (x - theta) * norm.pdf(x - theta)) * 1e-4


JUMPS = {
    "comparison": lambda x: x > 1,
    "where": lambda x: jnp.where(x > 1, x, 0.0),
    "floor": jnp.floor,
    "round": jnp.round,
    "mod": lambda x: jnp.mod(x + 2, 5.0),
    "sign": jnp.sign,
    "copysign": lambda x: jnp.copysign(1.0, x),
    "heaviside": lambda x: jnp.heaviside(x, 0.0),
    "atan2": lambda x: jnp.arctan2(x, -1.0),
    "cast": lambda x: x.astype(int),
    "argmax": lambda x: jnp.argmax(jnp.array([0.0, x])),
    "argsort": lambda x: jnp.argsort(jnp.array([x, 0.0]))[0],
    "searchsorted": lambda x: jnp.searchsorted(jnp.array([-1.0, 0.0, 2.0]), x),
    "cond": lambda x: lax.cond(x > 0, lambda: 1.0, lambda: -2.0),
    "stop_gradient": lax.stop_gradient,
    "top_k": lambda x: lax.top_k(jnp.array([0.0, x]), 1)[1][0],
}


@pytest.mark.parametrize("name", JUMPS)
def test_every_kind_of_jump_is_seen(name):
    with pytest.warns(dsim.BiasWarning, match="IPA may be biased"):
        jax.eval_shape(jax.grad(dsim.surrogate(of_normal(JUMPS[name]), method="ipa")), 0.3, KEY)


def test_auto_is_right_across_every_kind_of_jump():
    result = dsim.gradient(of_normal(lambda x: [f(x) for f in JUMPS.values()]), 0.3)
    assert_each(result, [normal_slope(f, 0.3) for f in JUMPS.values()])


CONTINUOUS = {
    "abs": jnp.abs,
    "clip": lambda x: jnp.clip(x, 0, 1),
    "sort": lambda x: jnp.sort(jnp.array([x, 0.0, 1.0]))[1],
    "relu": jax.nn.relu,
    "softplus": jax.nn.softplus,
    "elu": jax.nn.elu,
    "gelu": jax.nn.gelu,
    "softmax": lambda x: jax.nn.softmax(jnp.array([x, 0.0]))[0],
    "logsumexp": lambda x: special.logsumexp(jnp.array([x, 0.0])),
    "ndtr": special.ndtr,
    "norm.cdf": jax.scipy.stats.norm.cdf,
    "ndtri": lambda x: special.ndtri(jax.nn.sigmoid(x)),
    "interp": lambda x: jnp.interp(x, jnp.array([0.0, 1.0, 2.0]), jnp.array([0.0, 2.0, 3.0])),
    "median": lambda x: jnp.median(jnp.array([x, 0.0, 1.0])),
    "std": lambda x: jnp.std(jnp.array([x, 0.0, 1.0])),
    "solve": lambda x: jnp.linalg.solve(jnp.array([[2 + x * x, 1], [1, 2]]), jnp.array([x, 0]))[0],
    "our cdf": lambda x: Normal().cdf(x),
}


def test_continuous_functions_keep_ipa():
    result = dsim.gradient(of_normal(lambda x: [f(x) for f in CONTINUOUS.values()]), 0.3, n=1e6)
    assert result.method == "ipa", result.reason
    assert_each(result, [normal_slope(f, 0.3) for f in CONTINUOUS.values()])


def test_ipa_across_a_jump_warns_with_the_source_line():
    @dsim.model(uniforms=1)
    def digital(theta, u):
        return jnp.where(Normal(loc=theta).sample(u[0]) > 1, 1.0, 0.0)

    line = digital.function.__code__.co_firstlineno + 2
    with pytest.warns(
        dsim.BiasWarning, match=rf'test_traps.py:{line} .*> 1.*method="sf"'
    ) as caught:
        result = dsim.gradient(digital, 0.0, method="ipa")
    assert caught[0].filename == __file__
    assert "may be biased" in str(result)
    assert f"test_traps.py:{line}" in str(dsim.gradient(digital, 0.0))


def test_a_jump_that_theta_does_not_reach_is_harmless():
    model = dsim.Model(lambda theta, u: jnp.where(u[0] < 0.25, theta * u[1], 0.0), 2)
    result = dsim.gradient(model, 1.0)
    assert result.method == "ipa"
    assert_gradient(result, 0.125)


def test_each_parameter_gets_its_own_method():
    model = dsim.Model(lambda t, u: t["a"] * u[1] * Bernoulli(p=t["p"]).sample(u[0]), 2)
    result = dsim.gradient(model, {"a": 2.0, "p": 0.3})
    assert result.method.startswith("ipa+")
    assert_gradient(result, {"a": 0.15, "p": 1.0})


EDGES = {
    "p = 0": (lambda t: Bernoulli(p=t), 0.0, 1.0),
    "p = 1": (lambda t: Bernoulli(p=t), 1.0, 1.0),
    "p = 1e-9": (lambda t: Bernoulli(p=t), 1e-9, 1.0),
    "rate = 0": (lambda t: Poisson(rate=t), 0.0, 1.0),
    "categorical": (lambda t: Categorical(probs=jnp.array([0.5 - t, 0.5, t])), 0.0, 2.0),
}


def test_at_an_edge_auto_is_right_and_sf_warns():
    @dsim.model(uniforms=len(EDGES) + 1)
    def model(theta, u):
        draws = (
            law(theta[name]).sample(v)
            for (name, (law, *_)), v in zip(EDGES.items(), u, strict=False)
        )
        return sum(draws) + u[-1]

    truth = {name: edge[2] for name, edge in EDGES.items()}
    assert_gradient(dsim.gradient(model, {name: edge[1] for name, edge in EDGES.items()}), truth)
    inside = dict.fromkeys(EDGES, 0.25)
    assert_gradient(dsim.gradient(model, inside, method=SF(hold="needed")), truth)
    for name, (_, edge, _) in EDGES.items():
        with pytest.warns(dsim.BiasWarning, match='method="mvd"'):
            dsim.gradient(model, inside | {name: edge}, method=SF(hold="needed"))


def test_an_edge_that_theta_does_not_move_is_harmless_backwards_too():
    @dsim.model(uniforms=(2, 4))
    def model(theta, u):
        return Bernoulli(p=theta * jnp.array([[0.0], [1.0]])).sample(u).sum()

    assert_gradient(dsim.gradient(model, np.full(4, 0.5), method="sf"), np.ones(4))


def test_a_small_chance_in_many_trials_is_no_edge():
    model = dsim.Model(lambda t, u: Binomial(n=1e8, p=t * jnp.array([0, 1e-8])).sample(u).sum(), 2)
    assert_gradient(dsim.gradient(model, 2.0, method="sf"), 1.0)
    with pytest.warns(dsim.BiasWarning), pytest.warns(dsim.VarianceWarning):
        dsim.gradient(model, 1e-9, method="sf")


def test_an_edge_hidden_among_many_draws():
    @dsim.model(uniforms=200)
    def loss(theta, u):
        p = jnp.full(200, 0.5 + theta).at[0].set(theta)
        return Bernoulli(p=p).sample(u) @ jnp.ones(200).at[0].set(1000)

    assert_gradient(dsim.gradient(loss, 0.0), 1199.0)


@pytest.mark.parametrize("method", [SF(hold="needed"), "mvd"])
def test_a_score_below_a_pathwise_draw(method):
    @dsim.model(uniforms=2)
    def model(theta, u):
        return Bernoulli(p=jax.nn.sigmoid(Normal(loc=theta).sample(u[0]))).sample(u[1])

    assert_gradient(dsim.gradient(model, 0.5, method=method), normal_slope(jax.nn.sigmoid, 0.5))


def test_a_score_below_a_hand_written_draw():
    @dsim.model(uniforms=2)
    def model(theta, u):
        return Bernoulli(p=jax.nn.sigmoid(theta * u[0])).sample(u[1])

    truth = slope(lambda t: integrate.quad(lambda v: expit(t * v), 0, 1)[0], 1.0)
    assert_gradient(dsim.gradient(model, 1.0, method="sf"), truth)


@pytest.mark.parametrize(
    ("function", "truth"),
    [
        (lambda x: x / abs(x), 2 * norm.pdf(0.3)),
        (lambda x: jnp.log(abs(x)), np.sqrt(2) * dawsn(0.3 / np.sqrt(2))),
    ],
    ids=["x / abs(x)", "log(abs(x))"],
)
def test_a_divisor_that_crosses_zero(function, truth):
    model = of_normal(function)
    assert_gradient(dsim.gradient(model, 0.3), truth, 0.03)
    with pytest.warns() as caught:
        dsim.gradient(model, 0.3, method="ipa")
    assert any("crosses zero at" in str(warning.message) for warning in caught)


@pytest.mark.parametrize("function", [lambda x: x / jnp.sqrt(x * x), lambda x: jnp.arctan(1 / x)])
def test_other_divisors_that_cross_zero(function):
    with pytest.warns(dsim.BiasWarning, match="crosses zero"):
        dsim.gradient(of_normal(lambda x: function(x) + x), 0.3, method="ipa")


def test_a_crossing_that_antithetic_pairs_would_hide():
    with pytest.warns(dsim.BiasWarning, match="crosses zero"):
        model = of_normal(lambda x: x / abs(x) + x + 1)
        dsim.gradient(model, 0.0, method="ipa", sampling="antithetic")


def test_only_a_constant_output_is_called_constant_in_antithetic_pairs():
    model = dsim.Model(lambda theta, u: theta * jnp.sign(u[0] - 0.5), 1)
    assert not dsim.expectation(model, 1.0, sampling="antithetic").warnings
    with pytest.warns(dsim.VarianceWarning, match="same value"):
        dsim.expectation(model, 0.0, sampling="antithetic")


def test_a_smooth_density_in_a_model_is_no_jump():
    def entropy(scale, u):
        law = Normal(loc=1.0, scale=scale)
        return -law.log_prob(law.sample(u[0]))

    model = dsim.Model(entropy, 1)
    assert dsim.gradient(model, 2.0).method == "ipa"
    assert_gradient(dsim.gradient(model, 2.0, method="sf"), 0.5)


GENERATOR = np.random.default_rng(0)


@pytest.mark.parametrize(
    ("noise", "words"),
    [
        (lambda: jax.random.uniform(jax.random.key(0)), r"jax.random.*test_traps.py"),
        (lambda: np.random.normal(), "np.random"),
        (lambda: GENERATOR.normal(), "np.random"),
        (lambda: random.random(), "np.random"),
        (lambda: np.random.default_rng().normal(), "np.random"),
    ],
)
def test_noise_that_all_replications_share_is_flagged(noise, words):
    model = dsim.Model(lambda theta, u: theta * (u[0] + noise()), 1)
    for run in (dsim.gradient, functools.partial(dsim.quantile, alpha=0.5, method="ipa")):
        with pytest.warns(dsim.BiasWarning, match=words + ".*from `u`"):
            run(model, 1.0)


def test_a_key_that_is_made_from_u_is_not():
    def noise(theta, u):
        return theta * jax.random.uniform(jax.random.key((u[0] * 2**40).astype(int)))

    assert_gradient(dsim.gradient(dsim.Model(noise, 1), 1.0), 0.5)


@pytest.mark.parametrize(
    "squares", [lambda x: x * x + 4 * x * x, lambda x: (x - 1) ** 2 + 3 * (x - 1) ** 4]
)
def test_the_kink_in_the_root_of_squares_that_vanish_together(squares):
    with pytest.warns(dsim.BiasWarning, match="crosses zero"):
        model = of_normal(lambda x: jnp.sqrt(squares(x)) + x**3)
        dsim.hessian(model, 0.3, method="ipa", n=2000)


def test_a_divisor_that_keeps_its_sign_is_harmless():
    model = dsim.Model(lambda t, u: jnp.log(t + u[0]) + 1 / (-t - u[0]), 1)
    result = dsim.gradient(model, 1.0)
    assert result.method == "ipa"
    assert_gradient(result, np.log(2) + 0.5)


def test_a_heavy_tail_warns():
    model = dsim.Model(lambda theta, u: Pareto(shape=theta).sample(u[0]), 1)
    for seed in range(10):
        with pytest.warns(dsim.VarianceWarning):
            dsim.gradient(model, 1.2, seed=seed)
        assert not dsim.gradient(model, 8.0, seed=seed).warnings


def test_a_derivative_with_no_variance_gives_way_to_one_that_has():
    model = dsim.Model(lambda t, u: jnp.sin(1 / Exponential(mean=t).sample(u[0])), 1)
    result = dsim.gradient(model, 1.0)
    assert result.method != "ipa"
    truth = integrate.quad(
        lambda y: (1 / y - 1) * np.exp(-1 / y) / y**2, 1e-3, np.inf, weight="sin", wvar=1
    )[0]
    assert_gradient(result, truth, 0.05)


def test_a_chaotic_recursion():
    """The logistic map forgets its start, so only the second term has a derivative."""

    @dsim.model(uniforms=1)
    def model(theta, u):
        z = Normal(loc=theta).sample(u[0])
        return lax.fori_loop(0, 80, lambda _, x: 4 * x * (1 - x), jax.nn.sigmoid(z)) + z

    assert_gradient(dsim.gradient(model, 0.2), 1.0)
    with pytest.warns(dsim.VarianceWarning, match="chaotic"):
        dsim.gradient(model, 0.2, method="ipa")


def test_draws_that_round_to_an_end():
    beta = dsim.Model(lambda t, u: Beta(a=t, b=0.01).sample(u[0]) > 0.5, 1)
    truth = slope(lambda a: stats.beta.sf(0.5, a, 0.01), 0.01, 1e-7)
    assert_gradient(dsim.gradient(beta, 0.01, method="sf", n=20_000), truth, 0.03)
    gamma = dsim.Model(lambda t, u: Gamma(shape=t).sample(u[0]) > 1e-10, 1)
    truth = slope(lambda a: stats.gamma.sf(1e-10, a), 0.01, 1e-7)
    assert_gradient(dsim.gradient(gamma, 0.01, method="sf", n=20_000), truth, 0.03)


def test_an_event_that_is_never_seen_warns():
    with pytest.warns(dsim.VarianceWarning, match="same value"):
        dsim.expectation(of_normal(lambda x: x > 6), 0.0)
    with pytest.warns(dsim.VarianceWarning, match="derivative of 0"):
        dsim.gradient(dsim.Model(lambda t, u: jnp.maximum(u[0], t), 1), 1e-9)


def test_an_event_that_is_seen_a_few_times_warns():
    with pytest.warns(dsim.VarianceWarning, match="rests on about"):
        dsim.expectation(dsim.Model(lambda t, u: u[0] < t, 1), 4e-5)


def twice(theta, u):
    return Normal(loc=theta).sample(u[0]) + Normal(loc=theta).sample(u[0])


def also_as_a_number(theta, u):
    return Normal(loc=2 * theta).sample(u[0]) + special.ndtri(u[0])


def overlapping(theta, u):
    return Normal(loc=theta).sample(u[:2])[1] + Normal(loc=theta).sample(u[1:])[0]


def broadcast(theta, u):
    return Normal(loc=theta * jnp.ones(2)).sample(u[0]).sum()


def in_every_step(theta, u):
    return lax.fori_loop(0, 2, lambda _, x: x + Normal(loc=theta).sample(u[0]), 0.0)


def mirrored(theta, u):
    return Normal(loc=theta).sample(u[0]) - Normal(loc=-theta).sample(1 - u[0])


STALE = [twice, also_as_a_number, overlapping, broadcast, in_every_step, mirrored]


@pytest.mark.parametrize("stale", STALE)
def test_a_uniform_used_twice_is_refused_at_a_jump(stale):
    jump = dsim.Model(lambda theta, u: stale(theta, u) > 0, 3)
    for method in ("sf", "mvd"):
        with pytest.raises(dsim.NotApplicableError, match="uniforms of its own"):
            dsim.gradient(jump, 0.5, method=method)


def test_a_uniform_used_twice_is_plain_arithmetic():
    """Each is 2 (theta + Z)."""

    def each(theta, u):
        return jnp.stack([stale(theta, row) for stale, row in zip(STALE, u, strict=True)])

    smooth = dsim.Model(lambda theta, u: each(theta, u) ** 2, (6, 3))
    for method in ("sf", "mvd"):
        assert_gradient(dsim.gradient(smooth, 0.5, method=method), np.full(6, 4.0))
    jump = dsim.Model(lambda theta, u: twice(theta, u) > 0, 1)
    assert_gradient(dsim.gradient(jump, 0.5, n=2000), norm.pdf(0.5))


@pytest.mark.parametrize("method", ["sf", "mvd"])
@pytest.mark.parametrize(
    "pick",
    [lambda u: u[0] / 2, lambda u: u.min(), lambda u: jnp.sort(u)[0], lambda u: u[u.argmin()]],
)
def test_a_sample_of_something_else(pick, method):
    model = dsim.Model(lambda theta, u: Exponential(mean=theta).sample(pick(u)) > 0.1, 2)
    with pytest.raises(dsim.NotApplicableError, match="uniforms of its own"):
        dsim.gradient(model, 1.0, method=method)


def test_what_no_method_can_follow_is_refused():
    model = dsim.Model(lambda theta, u: lax.stop_gradient(theta * u[0]), 1)
    with pytest.raises(dsim.NotApplicableError, match=r'(?s)test_traps.py.*directly.*method="fd"'):
        dsim.gradient(model, 0.5, method="sf")
    with pytest.raises(dsim.NotApplicableError, match="SPA cannot follow"):
        dsim.gradient(
            dsim.Model(lambda theta, u: lax.bitcast_convert_type(u[0] - theta, int) < 0, 1),
            0.1,
            method="spa",
        )
