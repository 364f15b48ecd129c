"""Second derivatives, against `jax.hessian` of closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.custom_derivatives import zero_from_primal
from jax.scipy.special import ndtr
from jax.scipy.stats import norm

import dsim
from dsim._api import posed
from dsim._engine.budget import Budget
from dsim.estimators import IPA
from dsim.estimators._hessian.slopes import Scores
from dsim.estimators._hessian.velocities import velocity
from dsim.estimators._hessian.weak_derivatives import atoms
from dsim.samplers import (
    Bernoulli,
    Distribution,
    Exponential,
    Geometric,
    LogNormal,
    Lomax,
    Normal,
    Pareto,
    Poisson,
    Uniform,
    Weibull,
)
from dsim.samplers.distribution import as_floats, take_apart
from helpers import assert_covers, assert_near, compilations, flat

MARKET = {"spot": 100.0, "strike": 100.0, "notional": 1.0}
RATE = 0.03


@pytest.fixture
def quick_compilation():
    """For large programs that run only briefly."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", before)


def exact(mean, theta, derivative=jax.hessian):
    with jax.enable_x64():
        theta = jax.tree.map(lambda x: np.asarray(x, float), theta)
        return jax.tree.map(np.asarray, jax.jit(derivative(mean))(theta))


def assert_hessian(result, truth, precision=0.03):
    assert jax.tree.map(np.shape, result.hessian) == jax.tree.map(np.shape, truth)
    assert_near(result.hessian, result.hessian_stderr, truth, precision)


def excess(mean):
    """E max(mean + Z, 0)."""
    return mean * ndtr(mean) + norm.pdf(mean)


@dsim.model(uniforms=8)
def moments(theta, u):
    """Eight independent cosines, and a cube."""
    x = Normal(loc=theta[0], scale=theta[1]).sample(u)
    return jnp.append(jnp.cos(x), jnp.mean(x**3) / 8)


def exact_moments(theta):
    loc, scale = theta
    cosine = jnp.cos(loc) * jnp.exp(-(scale**2) / 2)
    return jnp.append(jnp.full(8, cosine), (loc**3 + 3 * loc * scale**2) / 8)


NORMAL = np.array([0.6, 0.8])
JACOBIAN, HESSIAN = (exact(exact_moments, NORMAL, kind) for kind in (jax.jacobian, jax.hessian))


@pytest.mark.parametrize("method", ["ipa", "sf"])
def test_moments_of_a_normal(method):
    result = dsim.hessian(moments, NORMAL, method=method, n=1_000_000)
    assert result.hessian_method == f"{method}/{method}"
    assert_hessian(result, HESSIAN, 0.05)
    assert np.array_equal(result.hessian, result.hessian.mT)
    assert_near(result.grad, result.grad_stderr, JACOBIAN, 0.02)


def test_intervals_cover_a_mixed_derivative_and_nothing_is_compiled_again():
    dsim.hessian(moments, 1.1 * NORMAL, method="ipa", n=5000)
    with compilations() as compiled:
        runs = [dsim.hessian(moments, NORMAL, method="ipa", n=5000, seed=i) for i in range(50)]
    assert not compiled
    ends = np.array([run.hessian_ci() for run in runs])[:, :, :8, 0, 1]
    intervals = np.moveaxis(ends, 1, -1).reshape(400, 2)
    assert_covers(intervals.__getitem__, HESSIAN[0, 0, 1])


def test_a_tolerance_applies_to_the_hessian():
    result = dsim.hessian(moments, NORMAL, method="ipa", atol=0.004)
    assert result.stopped == "tolerance"
    assert 0.002 < 1.96 * result.hessian_stderr.max() <= 0.004


def test_a_scale_of_zero_has_its_curvature():
    theta = np.array([0.6, 0.0])
    with pytest.warns(dsim.VarianceWarning, match="same value"):
        result = dsim.hessian(moments, theta, method="ipa")
    assert_hessian(result, exact(exact_moments, theta))


@pytest.mark.usefixtures("quick_compilation")
def test_shapes_keys_and_table():
    def shaped(a, b, x):
        return {"row": jnp.array([1, 2, 3]) * a**2 * (b[0] + b[1] ** 2) * x, "sum": a * b.sum() * x}

    @dsim.model(uniforms={"x": ()})
    def model(theta, u, shift):
        return shaped(theta["a"], theta["b"], theta["c"] * u["x"] + shift)

    theta = {"a": 0.5, "b": np.array([1.0, 2.0]), "c": 2.0}
    result = dsim.hessian(model, theta, second=["b", "a"], args=(1.0,))
    assert_hessian(result, exact(lambda t: shaped(**t, x=2.0), {k: theta[k] for k in "ab"}))
    assert set(result.grad["sum"]) == set(theta)
    rows = {line.split("  ")[0]: line for line in str(result).splitlines()}
    assert float(rows["d2 row[2]/d a d b[1]"].split()[5]) == pytest.approx(24, rel=0.01)
    assert "d2 row[2]/d b[1] d a" not in rows


def test_velocities_in_terms_of_the_draw_are_those_of_the_inverse_cdf():
    laws = [
        *(law(shape=2.5, scale=1.5) for law in (Weibull, Pareto, Lomax)),
        *(Exponential(**{name: 1.5}) for name in ("mean", "rate")),
        *(Uniform(low=1, high=3), Normal(loc=1, scale=2), LogNormal(mu=1, sigma=2)),
    ]

    def both(law):
        values, form = take_apart(law)
        operands = as_floats(0.3, *values)
        tangents = [zero_from_primal(operands[0], symbolic_zeros=True), 0.7, -0.2][: len(operands)]
        x = law.inverse_cdf(0.3)
        return [velocity(form, x, operands, tangents, by_value) for by_value in (True, False)]

    by_value, by_uniform = np.array(jax.jit(lambda: list(map(both, laws)))()).T
    assert by_value == pytest.approx(by_uniform, rel=1e-4)


@pytest.mark.parametrize(
    ("law", "theta", "mean"),
    [
        (Normal, {"loc": 0.6, "scale": 0.8}, lambda loc, scale: jnp.exp(scale**2 / 8 - loc / 2)),
        (Exponential, {"mean": 1.5}, lambda mean: 1 / (1 + mean / 2)),
        (Geometric, {"p": 0.6}, lambda p: p / (np.exp(0.5) - 1 + p)),
        (Poisson, {"rate": 0.0}, lambda rate: jnp.exp(rate * np.expm1(-0.5))),
        (Pareto, {"shape": 3.0}, None),
    ],
)
def test_atoms_hold_the_second_weak_derivative(law, theta, mean):
    """Of E exp(-X / 2); for the Pareto law, whose atoms have no closed form, of P(X > 2)."""
    h = (lambda x: jnp.exp(-x / 2)) if mean else (lambda x: 1.0 * (x > 2))
    u = np.random.default_rng(0).uniform(size=(3, 100_000))

    def changes(theta, u):
        found, x = atoms(law(**theta), list(theta), u[0], u[1:]), law(**theta).inverse_cdf(u[0])
        return sum(amount * jax.lax.stop_gradient(h(point) - h(x)) for amount, point in found)

    with jax.enable_x64():
        terms = np.array(jax.tree.leaves(jax.jit(jax.jacfwd(jax.jacfwd(changes)))(theta, u)))
    truth = exact(lambda theta: mean(**theta) if mean else 2 ** -theta["shape"], theta)
    assert_near(terms.mean(axis=1), terms.std(axis=1) / 100_000**0.5, flat(truth), 0.05)


@pytest.mark.usefixtures("quick_compilation")
def test_auto_takes_mvd_where_an_outcome_has_no_probability_yet():
    """There are more draws than it visits, and the law of the last depends on the others."""

    @dsim.model(uniforms=8)
    def model(theta, u):
        p, offset = theta
        heads = Bernoulli(p=p).sample(u[1:]).sum()
        return Exponential(mean=(1 + p) * (1 + heads**2)).sample(u[0]) * (2 + p) + offset

    result = dsim.hessian(model, (0.0, 0.0), wrt=1, second=0, n=4000)
    assert result.hessian_method == "mvd/mvd"
    # The mean is (1 + p) (2 + p) (1 + 7 p + 42 p^2).
    assert_near(result.hessian, result.hessian_stderr, 2 * (1 + 3 * 7 + 2 * 42), 0.03)


@pytest.mark.usefixtures("quick_compilation")
def test_the_lindley_recursion_over_a_chains_horizon():
    def mean(theta):
        """The third customer finds the second, and maybe the first; each takes a mean service."""
        early = 1 / (1 + 1 / (theta["arrival"] * theta["service"]))
        ahead = early * 2 * early + early * (1 - early) * early + (1 - early) * early
        return theta["service"] * (3 + early + ahead)

    queue, theta = dsim.models.queue_chain().horizon(3), {"arrival": 1.0, "service": 0.8}
    result = dsim.hessian(queue, theta, n=20_000)
    assert result.method == "ipa"
    assert "the kink of `max` at" in result.hessian_reason
    assert_hessian(result, exact(mean, theta))


@pytest.mark.usefixtures("quick_compilation")
def test_gamma_of_a_call_and_of_a_digital():
    @dsim.model(uniforms=1)
    def options(theta, u):
        growth = RATE - 0.2**2 / 2 + 0.2 * Normal().sample(u[0])
        price = theta["spot"] * jnp.exp(growth)
        payoffs = jnp.maximum(price - theta["strike"], 0), price > theta["strike"]
        return theta["notional"] * jnp.exp(-RATE) * jnp.stack(payoffs)

    def black_scholes(theta):
        d = (jnp.log(theta["spot"] / theta["strike"]) + RATE) / 0.2 - 0.1
        digital = jnp.exp(-RATE) * ndtr(d)
        return jnp.stack([theta["spot"] * ndtr(d + 0.2) - theta["strike"] * digital, digital])

    result = dsim.hessian(options, MARKET, wrt="notional", second=["spot", "strike"], n=20_000)
    assert result.hessian_method == "glr/spa"
    truth = exact(black_scholes, {"spot": 100.0, "strike": 100.0})
    for entry in zip(*map(flat, (result.hessian, result.hessian_stderr, truth)), strict=True):
        assert_near(*entry, precision=0.03)
    with pytest.raises(dsim.NotApplicableError, match="directly, not through a law"):
        dsim.hessian(options, MARKET, method="sf", wrt="spot")


@pytest.mark.usefixtures("quick_compilation")
def test_glr_twice_with_a_surface_term():
    model = dsim.Model(lambda t, u: t[1] * (-jnp.log(u).sum() < t[0]), 2)
    result = dsim.hessian(model, (0.6, 1.0), method="glr", wrt=1, second=0, n=20_000)
    assert result.hessian_method == "glr/glr"
    assert_hessian(result, exact(lambda t: 1 - jnp.exp(-t[0]) * (1 + t[0]), {0: 0.6}))


@jax.custom_vjp
def reverse_only_relu(x):
    return jnp.maximum(x, 0)


reverse_only_relu.defvjp(lambda x: (jnp.maximum(x, 0), x), lambda x, g: (g * (x > 0),))


class Floored(Distribution):
    def inverse_cdf(self, u):
        return jnp.maximum(self.loc + jax.scipy.special.ndtri(u), 0)


KINKS = [  # each is max(x, 0), up to x = 9
    lambda x: (abs(x) + x) / 2,
    lambda x: x - jnp.minimum(x, 0),
    lambda x: jax.lax.clamp(0.0, x, 9.0),
    lambda x: jax.nn.leaky_relu(x, 0.0),
    lambda x: jnp.stack([x, 0.0]).max(),
    lambda x: jax.lax.cummax(jnp.stack([x, 0.0]))[1],
    lambda x: jnp.sort(jnp.stack([x, 0.0]))[1],
    lambda x: 9 * Uniform(high=9.0).cdf(x),
    lambda x: Floored(loc=x).sample(0.5),
    jax.nn.relu,
    reverse_only_relu,
]
SMOOTH = [jax.nn.softplus, ndtr, Normal().cdf, lambda x: jax.nn.logsumexp(jnp.stack([x, 0.0]))]


@pytest.mark.parametrize("function", [*KINKS, *SMOOTH])
def test_the_slope_jumps_at_every_kind_of_kink_and_nowhere_else(function):
    with posed(
        dsim.Model(lambda theta, u: function(theta - u[0]), 1), 0.3, (), Budget(2, 0)
    ) as problem:
        slope = Scores(IPA()).simulation(problem.rule(IPA(), (0,)), [])
        obstacle = IPA().obstacle(slope, 0)
    assert (obstacle is None) == (function in SMOOTH)


@pytest.mark.usefixtures("quick_compilation")
def test_the_slopes_of_kinks():
    model = dsim.Model(lambda t, u: [kink(x) for x in Normal(loc=t).sample(u) for kink in KINKS], 1)
    result = dsim.hessian(model, 0.3, method=("ipa", "sf"))
    assert_hessian(result, [exact(excess, 0.3)] * len(KINKS))


@pytest.mark.usefixtures("quick_compilation")
def test_ipa_warns_of_a_kink_and_of_one_that_compares_nothing():
    @dsim.model(uniforms=1)
    def model(theta, u):
        return jnp.linalg.norm((theta - u[0]) * jnp.ones(2)) + jnp.minimum(theta, u[0])

    with pytest.warns() as caught:
        dsim.hessian(model, 0.3, method="ipa", n=1000)
    texts = " ".join(str(each.message) for each in caught if each.category is dsim.BiasWarning)
    assert "crosses zero" in texts
    assert "In the Hessian: IPA may be biased: theta reaches the kink of `min` at" in texts


@pytest.mark.usefixtures("quick_compilation")
def test_finite_differences_say_that_they_are_biased():
    model = dsim.Model(lambda theta, u: theta**3 * u[0], 1)
    result = dsim.hessian(model, 2.0, method="fd")
    assert_hessian(result, np.array(6.0))
    assert "biased" in result.hessian_reason


def test_refusals_and_bad_input():
    cut = dsim.Model(lambda theta, u: jax.lax.stop_gradient(theta["a"]) * u[0], 1)
    with pytest.raises(
        dsim.NotApplicableError, match=r"(?s)second derivative in .*`stop_gradient`.*fd"
    ):
        dsim.hessian(cut, {"a": 2.5})
    with pytest.raises(ValueError, match="second must name keys"):
        dsim.hessian(cut, {"a": 2.5}, second="b")
    with pytest.raises(ValueError, match="one method or two"):
        dsim.hessian(cut, {"a": 2.5}, method=("ipa",))
    with pytest.raises(ValueError, match="needs scale >= 0"):
        dsim.hessian(moments, -NORMAL)
