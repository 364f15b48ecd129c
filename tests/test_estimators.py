"""IPA, SF, MVD and FD on models of every structure, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import stats

import dsim
from dsim.estimators import FD, IPA, MVD, SF
from dsim.samplers import (
    Bernoulli,
    Categorical,
    Distribution,
    Exponential,
    Normal,
    Pareto,
    Poisson,
    Uniform,
)
from helpers import assert_each, assert_gradient, assert_value, slope

norm = stats.norm


def in_scan(theta, u):
    def step(x, v):
        return Normal(loc=theta * x, scale=1.0).sample(v), None

    return lax.scan(step, 1.0, u)[0]


def in_reversed_nested_scans(theta, u):
    def row(total, v):
        inner = lax.scan(lambda t, w: (t + Normal(loc=theta).sample(w), None), total, v)[0]
        return inner, None

    return lax.scan(row, 0.0, u.reshape(2, 2), reverse=True)[0]


def in_cond(theta, u):
    def first():
        return Normal(loc=theta).sample(u[1])

    return lax.cond(u[0] < 0.3, first, lambda: Normal(loc=3 * theta).sample(u[1]))


def in_mapped_cond(theta, u):
    def one(v):
        first, second = Normal(loc=theta), Normal(loc=3 * theta)
        return lax.cond(v[0] < 0.3, lambda: first.sample(v[1]), lambda: second.sample(v[2]))

    return jax.vmap(one)(u[None])[0]


def in_vmap(theta, u):
    return jax.vmap(lambda k, v: Normal(loc=k * theta).sample(v))(jnp.arange(4.0), u).sum()


def in_jit(theta, u):
    return jax.jit(jax.checkpoint(lambda v: Normal(loc=theta, scale=2.0).sample(v)))(u[2])


def by_counter(theta, u):
    return lax.fori_loop(0, 4, lambda i, x: x + Normal(loc=theta).sample(u[i]), 0.0)


def chained(theta, u):
    return Normal(loc=Normal(loc=theta).sample(u[0]) * theta).sample(u[1])


# Each is normal or a mixture of normals: (weight, mean, standard deviation) at t.
STRUCTURES = {
    in_scan: lambda t: [(1, t**4, np.sqrt(1 + t**2 + t**4 + t**6))],
    in_reversed_nested_scans: lambda t: [(1, 4 * t, 2)],
    in_cond: lambda t: [(0.3, t, 1), (0.7, 3 * t, 1)],
    in_mapped_cond: lambda t: [(0.3, t, 1), (0.7, 3 * t, 1)],
    in_vmap: lambda t: [(1, 6 * t, 2)],
    in_jit: lambda t: [(1, t, 2)],
    by_counter: lambda t: [(1, 4 * t, 2)],
    chained: lambda t: [(1, t**2, np.sqrt(1 + t**2))],
}


def every_structure(theta, u):
    return jnp.stack([structure(theta, row) for structure, row in zip(STRUCTURES, u, strict=True)])


def slopes_of_mixtures(mean):
    means = (lambda t, f=f: sum(w * mean(m, s) for w, m, s in f(t)) for f in STRUCTURES.values())
    return np.array([slope(function, 0.7) for function in means])


@pytest.mark.parametrize("mode", ["forward", "reverse"])
def test_ipa_in_every_structure(mode):
    model = dsim.Model(lambda theta, u: every_structure(theta, u) ** 2, (len(STRUCTURES), 4))
    result = dsim.gradient(model, 0.7, method=IPA(mode=mode), n=400_000)
    assert_each(result, slopes_of_mixtures(lambda m, s: m**2 + s**2))


@pytest.mark.parametrize("method", ["sf", "mvd", "spa"])
def test_a_jump_after_every_structure(method):
    model = dsim.Model(lambda theta, u: every_structure(theta, u) > 1.5, (len(STRUCTURES), 4))
    n = {"sf": 2_000_000, "mvd": 50_000, "spa": 3000}[method]
    result = dsim.gradient(model, 0.7, method=method, n=n)
    assert_each(result, slopes_of_mixtures(lambda m, s: norm.sf(1.5, m, s)), 0.05)


@dsim.model(uniforms=200)
def stopped_sum(theta, u):
    """Adds a geometric number of exponentials: the mean is theta / 0.3."""

    def turn(now):
        i, total, _ = now
        return i + 2, total + Exponential(mean=theta).sample(u[i]), u[i + 1] < 0.3

    return lax.while_loop(lambda now: ~now[2], turn, (0, 0.0, False))[1]


@dsim.model(uniforms=80)
def arrivals(theta, u):
    def turn(now):
        return now[0] + 1, now[1] + Exponential(rate=theta).sample(u[now[0]])

    return lax.while_loop(lambda now: now[1] < 3, turn, (0, 0.0))[0] - 1


def test_ipa_through_a_while_loop():
    result = dsim.gradient(stopped_sum, 2.0)
    assert result.method == "ipa"
    assert_gradient(result, 1 / 0.3)
    with pytest.raises(dsim.NotApplicableError, match="no reverse derivative of the `while`"):
        dsim.gradient(stopped_sum, 2.0, method=IPA(mode="reverse"))


def test_a_loop_condition_is_a_jump():
    result = dsim.gradient(arrivals, 2.0)
    assert_value(result, 6.0)
    assert_gradient(result, 3.0)
    with pytest.raises(dsim.NotApplicableError, match=r'while_loop.*method="sf"'):
        dsim.gradient(arrivals, 2.0, method="mvd")


def test_ipa_through_a_custom_vjp():
    @jax.custom_vjp
    def cube(x):
        return x**3

    cube.defvjp(lambda x: (x**3, x), lambda x, g: (3 * x**2 * g,))
    model = dsim.Model(lambda theta, u: cube(theta * u[0]), 1)
    assert_gradient(dsim.gradient(model, 2.0), 3.0)


@pytest.mark.parametrize("method", ["sf", "mvd"])
def test_the_pathwise_term_is_added(method):
    model = dsim.Model(lambda theta, u: theta**2 * Poisson(rate=theta).sample(u[0]), 1)
    assert_gradient(dsim.gradient(model, 2.0, method=method), 12.0)


@pytest.mark.parametrize("method", ["sf", "mvd"])
@pytest.mark.parametrize("form", ["logits", "probs"])
def test_categorical_draws(method, form):
    prizes, logits = np.array([1.0, -2.0, 4.0]), np.array([0.3, -0.2, 0.1])

    @dsim.model(uniforms=2)
    def model(theta, u):
        law = Categorical(**{form: theta if form == "logits" else jax.nn.softmax(theta)})
        return jnp.asarray(prizes)[law.sample(u)].sum()

    p = np.exp(logits) / np.exp(logits).sum()
    assert_gradient(dsim.gradient(model, logits, method=method), 2 * p * (prizes - p @ prizes))


root = dsim.Model(lambda theta, u: jnp.sqrt(Exponential(rate=theta).sample(u[0])), 1)


@pytest.mark.parametrize(
    ("method", "variance"),
    [("ipa", 0.05365045915), (SF(baseline=False), 2.803650459), (MVD(coupled=False), 0.447455969)],
)
def test_variances_match_their_closed_forms(method, variance):
    """E sqrt(X) for an exponential X, the example of Pflug and Thoma (2011)."""
    result = dsim.gradient(root, 1.0, method=method, n=2_000_000)
    assert_gradient(result, -0.4431134627, 0.005)
    assert result.grad_stderr**2 * result.n == pytest.approx(variance, rel=0.04)


def test_coupling_and_baselines_cut_the_variance():
    assert dsim.gradient(root, 1.0, method="mvd").grad_stderr ** 2 * 1e5 < 0.14
    shifted = dsim.Model(lambda theta, u: 1e9 + root(theta, u), 1)
    assert_gradient(dsim.gradient(shifted, 1.0, method="sf"), -0.4431134627, 0.01)


@pytest.mark.parametrize("sampling", ["antithetic", "sobol"])
def test_the_baseline_adds_no_bias_at_small_n(sampling):
    estimates = [
        dsim.gradient(root, 1.0, method="sf", n=4, seed=seed, sampling=sampling).grad
        for seed in range(600)
    ]
    assert abs(np.mean(estimates) + 0.4431134627) < 4.5 * stats.sem(estimates) < 0.1


tail = dsim.Model(lambda theta, u: Normal(loc=theta).sample(u[0]) > 6, 1)


@pytest.mark.parametrize("proposal", [Normal(loc=6.0), lambda law: Normal(loc=law.loc + 6)])
def test_importance_sampling_reaches_a_rare_event(proposal):
    result = dsim.gradient(tail, 0.0, method=SF(proposal=proposal))
    assert_value(result, norm.sf(6))
    assert_gradient(result, norm.pdf(6))


def test_a_proposal_must_cover_the_support():
    with pytest.raises(dsim.NotApplicableError, match="misses a part of the support"):
        dsim.gradient(tail, 0.0, method=SF(proposal=Exponential(rate=0.2)))
    with pytest.raises(TypeError, match="must be a continuous law"):
        dsim.gradient(tail, 0.0, method=SF(proposal=Poisson(rate=6)))


def test_a_proposal_may_be_wider_than_the_model_is_defined():
    result = dsim.gradient(root, 1.0, method=SF(proposal=Normal(loc=1.0, scale=4.0)))
    assert_gradient(result, -0.4431134627)


MOVING = {
    "uniform": (lambda t: Uniform(low=0.0, high=t), 1.5 / 2**2, "high"),
    "pareto": (lambda t: Pareto(shape=3.0, scale=t / 2), 3 * (2 / 3) ** 2 / 3, "scale"),
}


@pytest.mark.parametrize("name", MOVING)
def test_a_moving_support_is_refused_by_sf_and_handled_by_mvd(name):
    law, truth, parameter = MOVING[name]
    model = dsim.Model(lambda theta, u: law(theta).sample(u[0]) > 1.5, 1)
    with pytest.raises(dsim.NotApplicableError, match=f'moves the support.*{parameter}.*"mvd"'):
        dsim.gradient(model, 2.0, method="sf")
    assert_gradient(dsim.gradient(model, 2.0, method="mvd"), truth)
    assert_gradient(dsim.gradient(model, 2.0), truth)


class Logistic(Distribution):
    def inverse_cdf(self, u):
        return self.loc + jnp.log(u) - jnp.log1p(-u)

    def log_prob(self, x):
        return -(x - self.loc) - 2 * jax.nn.softplus(self.loc - x)


class LogisticByCDF(Distribution):
    def cdf(self, x):
        return jax.nn.sigmoid(x - self.loc)


class Shifted(Distribution):
    def inverse_cdf(self, u):
        return self.start - jnp.log1p(-u)

    def log_prob(self, x):
        return self.start - x


@pytest.mark.parametrize("law", [Logistic, LogisticByCDF])
def test_a_law_of_the_users_own(law):
    smooth = dsim.Model(lambda theta, u: law(loc=theta).sample(u[0]) ** 2, 1)
    assert_gradient(dsim.gradient(smooth, 1.5, method="ipa"), 3.0)
    jump = dsim.Model(lambda theta, u: law(loc=theta).sample(u[0]) > 0, 1)
    assert_gradient(dsim.gradient(jump, 1.5, method="sf"), stats.logistic.pdf(1.5))
    with pytest.raises(dsim.NotApplicableError, match="no `weak_derivative`"):
        dsim.gradient(jump, 1.5, method="mvd")


def test_an_undeclared_moving_support_is_found():
    model = dsim.Model(lambda theta, u: Shifted(start=theta).sample(u[0]) > 2, 1)
    with pytest.raises(dsim.NotApplicableError, match="moves the support"):
        dsim.gradient(model, 1.0, method="sf")


@pytest.mark.parametrize(
    "method",
    [MVD(draws=None), MVD(draws=3), MVD(draws=1), MVD(single_run=True), MVD(coupled=False)],
    ids=["every term", "3 terms", "1 term", "single run", "uncoupled"],
)
def test_forms_of_mvd(method):
    @dsim.model(uniforms=8)
    def model(theta, u):
        x = Normal(loc=theta["loc"] * jnp.arange(7), scale=theta["scale"]).sample(u[:7])
        return (x.sum() > 3) * Bernoulli(p=theta["scale"] / 2).sample(u[7])

    def mean(loc, scale):
        return norm.sf(3, 21 * loc, scale * np.sqrt(7)) * scale / 2

    truth = {"loc": slope(lambda x: mean(x, 1), 0.1), "scale": slope(lambda x: mean(0.1, x), 1.0)}
    result = dsim.gradient(model, {"loc": 0.1, "scale": 1.0}, method=method, n=400_000)
    assert_gradient(result, truth, 0.01)


cubic = dsim.Model(lambda theta, u: theta**3 * u[0], 1)


@pytest.mark.parametrize("common", [True, False])
@pytest.mark.parametrize(("scheme", "biased"), [("central", 3.25 / 2), ("forward", 4.75 / 2)])
def test_finite_differences_have_their_known_bias(scheme, biased, common):
    result = dsim.gradient(cubic, 1.0, method=FD(step=0.5, scheme=scheme, common=common))
    assert_gradient(result, biased, 0.005)
    assert "biased" in str(result)


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_the_default_step_follows_the_scale_of_theta(scale):
    assert_gradient(dsim.gradient(cubic, scale, method="fd"), 1.5 * scale**2, 0.005)


def test_common_random_numbers_cut_the_variance():
    common, apart = (dsim.gradient(cubic, 1.0, method=FD(step=0.01, common=c)) for c in (1, 0))
    assert apart.grad_stderr > 10 * common.grad_stderr


@pytest.mark.parametrize(
    "make",
    [
        lambda: IPA(mode="sideways"),
        lambda: FD(step=0),
        lambda: FD(scheme="backward"),
        lambda: MVD(draws=0),
        lambda: SF(hold="some"),
    ],
)
def test_bad_options(make):
    with pytest.raises(ValueError, match="must be"):
        make()
