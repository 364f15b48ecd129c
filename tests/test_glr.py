"""GLR-U, and the distribution function and density that rest on it and on SPA."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import dsim
from dsim.estimators import GLR, SF
from dsim.models import exponential_sum, house_selling
from dsim.samplers import Bernoulli, Exponential, Normal
from helpers import assert_covers, assert_gradient, assert_value, slope

norm = stats.norm
GRID = np.array([0.5, 1.0, 2.0, 4.0])
DENSITY = GRID * np.exp(-GRID)  # of a sum of two unit exponentials


def test_it_reduces_to_the_score_function():
    """A sort has kinks, so GLR holds the draws before it, and its d is then their score."""

    @dsim.model(uniforms=3)
    def model(theta, u):
        return jnp.sort(Exponential(rate=theta * jnp.arange(1, 4)).sample(u))[0] > 0.2

    glr, score = (dsim.gradient(model, 1.0, method=method) for method in ("glr", SF()))
    assert "3 arguments of jumps still, each by a uniform of its own" in glr.reason
    assert glr.grad == pytest.approx(score.grad, rel=1e-8)
    assert glr.grad_stderr == pytest.approx(score.grad_stderr, rel=1e-8)
    assert_gradient(glr, -1.2 * np.exp(-1.2))


def test_surface_terms_and_an_output_that_is_smooth_in_theta_too():
    model = dsim.Model(lambda theta, u: theta**2 * (u[1] + u[0]) * (u[0] < theta), 2)
    truth = slope(lambda t: t**3 / 2 + t**4 / 2, 0.4)
    assert_gradient(dsim.gradient(model, 0.4, method="glr"), truth)


def test_a_dense_jacobian():
    @dsim.model(uniforms=3)
    def model(theta, u):
        z = Normal().sample(u)
        return (z[0] + z[1] + z[2] < theta[0]) & (z[0] - z[1] < theta[1])

    result = dsim.gradient(
        model, [0.5, -0.2], method=GLR(diagonal=False, uniforms=[0, 1]), n=30_000
    )
    first, second = norm(0, np.sqrt(3)), norm(0, np.sqrt(2))
    truth = np.array([first.pdf(0.5) * second.cdf(-0.2), first.cdf(0.5) * second.pdf(-0.2)])
    assert_gradient(result, truth)


def test_a_dense_jacobian_with_some_of_its_faces_at_random():
    model = dsim.Model(lambda theta, u: jnp.sum(jnp.cumsum(-jnp.log(u)) < theta), 5)
    result = dsim.gradient(model, 2.0, method=GLR(diagonal=False), n=40_000)
    assert_gradient(result, stats.poisson.cdf(4, 2.0))


def test_the_best_mix_beats_each_choice_of_uniform():
    first, mix = (
        dsim.density(exponential_sum, 1.0, at=2.0, method=GLR(uniforms=choices))
        for choices in ([0], [[0], [1]])
    )
    for result in (first, mix):
        assert_value(result, DENSITY[2])
    assert mix.value_stderr < 0.9 * first.value_stderr  # by symmetry, the second is as the first


def test_the_papers_form_with_g_given():
    def g(theta, u):
        return exponential_sum(theta, u)

    model = dsim.Model(lambda theta, u: jnp.floor(g(theta, u)) % 2, 2)

    def mean(t):
        tail = (t * np.exp(-np.arange(1, 201) / t) - np.exp(-np.arange(1, 201))) / (t - 1)
        return tail[::2].sum() - tail[1::2].sum()

    result = dsim.gradient(model, 0.3, method=GLR(g=g, uniforms=[1]), n=400_000)
    assert_gradient(result, slope(mean, 0.3), 0.03)
    with pytest.raises(dsim.NotApplicableError, match="cannot hold every jump still"):
        dsim.gradient(model, 0.3, method=GLR(g=lambda theta, u: theta + u[0], uniforms=[0]))


def test_mixed_with_a_score():
    @dsim.model(uniforms=3)
    def model(theta, u):
        x = Normal(loc=theta).sample(u[0]) + Bernoulli(p=theta).sample(u[1])
        return x + Normal().sample(u[2]) * 1.0 - theta * 3 < 0

    def mean(t):
        return t * norm.cdf((2 * t - 1) / np.sqrt(2)) + (1 - t) * norm.cdf(2 * t / np.sqrt(2))

    result = dsim.gradient(model, 0.3, method=GLR(uniforms=[2]))
    assert "with the score of some draws" in result.reason
    assert_gradient(result, slope(mean, 0.3))


def test_a_continuous_draw_scored_on_request():
    model = dsim.Model(
        lambda t, u: t * Exponential(mean=t).sample(u[0]) + Normal().sample(u[1]) > t, 2
    )
    result = dsim.gradient(model, 1.0, method=GLR(score=Exponential, uniforms=[1]))
    assert "with the score of some draws" in result.reason
    assert_gradient(result, slope(lambda t: stats.exponnorm.sf(t, t**2), 1.0), 0.03)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda t, u: (u[0] - 0.5) ** 2 < t, "determinant changes sign"),
        (lambda t, u: jnp.maximum(u[0], 2 * u[0] - 0.01) < t, r"kink, `max` at .*test_glr.py"),
        (lambda t, u: u[0] ** 3 + t < 0.5, "surface term does not converge"),
        (lambda t, u: (u[0] < t) | (u[0] > 0.5), "a jump that theta does not"),
        (lambda t, u: u[0] * (t > 0), "cannot hold still"),
    ],
)
def test_where_its_conditions_fail_it_says_so(function, message):
    with pytest.raises(dsim.NotApplicableError, match=f'{message}.*method="spa"'):
        dsim.gradient(dsim.Model(function, 1), 0.04, method="glr")


def test_a_jacobian_that_is_sometimes_singular_is_refused():
    model = dsim.Model(lambda t, u: u[0] * (u[1] < 0.9) < t, 2)
    with pytest.raises(dsim.NotApplicableError, match="singular"):
        dsim.gradient(model, 0.5, method=GLR(uniforms=[0], diagonal=True))


def test_a_surface_term_that_converges_slowly():
    """A Weibull density falls to 0 as the root of its uniform."""
    result = dsim.gradient(
        house_selling(), {"price": 8.0, "scale": 10.0, "cost": 0.5}, method="glr", n=20_000
    )

    def mean(price=8.0, scale=10.0, cost=0.5):
        offer = stats.weibull_min(2, scale=scale)
        return cost / offer.sf(price) - offer.expect(lb=price, conditional=True)

    at = {"price": 8.0, "scale": 10.0, "cost": 0.5}
    truth = {k: slope(lambda x, k=k: mean(**{k: x}), at[k], 1e-3) for k in at}
    assert_gradient(result, truth)


def test_bad_options():
    with pytest.raises(ValueError, match="different places"):
        GLR(uniforms=[0, 0])
    with pytest.raises(TypeError, match="classes of laws"):
        GLR(score="gamma")
    with pytest.raises(ValueError, match="needs 1 of the model's 2 uniforms"):
        dsim.density(exponential_sum, 1.0, at=1.0, method=GLR(uniforms=[5]))


def test_conditioning_and_sobol_points_on_a_model_of_the_users():
    model = dsim.Model(lambda t, u: (t * Normal().sample(u[0]) - jnp.log(u[1])) < 1.5, 2)
    truth = slope(lambda t: stats.exponnorm.cdf(1.5, 1 / t, scale=t), 0.7)
    method = GLR(uniforms=[1], conditional=True)
    assert_gradient(
        dsim.gradient(model, 0.7, n=2**15, sampling="sobol", method=method), truth, 0.001
    )


@pytest.mark.parametrize("method", ["auto", "glr"])
def test_density_and_cdf_on_a_grid(method):
    assert_value(dsim.density(exponential_sum, 1.0, at=GRID, method=method, n=30_000), DENSITY)
    result = dsim.cdf(exponential_sum, 1.0, at=list(GRID), method=method, n=30_000)
    assert_value(result, stats.gamma.cdf(GRID, 2))
    assert_gradient(result, -GRID * DENSITY / 2)


def test_intervals_cover():
    def interval(seed):
        options = {"method": GLR(uniforms=[[0], [1]]), "n": 2000, "seed": seed}
        return dsim.density(exponential_sum, 1.0, at=2.0, **options).value_ci()

    assert_covers(interval, DENSITY[2])


def test_the_cdf_of_a_pytree_by_the_score():
    model = dsim.Model(lambda t, u: {"x": Normal(loc=t["m"] * jnp.array([1, 2])).sample(u)}, 2)
    result = dsim.cdf(model, {"m": 0.5, "unused": 1}, at=GRID[:3], method="sf", wrt="m")
    means = np.array([[0.5], [1.0]])
    assert result.value["x"].shape == (2, 3)
    assert_gradient(result, {"x": {"m": -2 * means * norm.pdf(GRID[:3] - means)}})


def test_an_atom_has_no_density():
    model = dsim.Model(lambda theta, u: Bernoulli(p=theta).sample(u[0]), 1)
    with pytest.raises(dsim.NotApplicableError, match="positive probability"):
        dsim.density(model, 0.5, at=1, method=dsim.estimators.SPA(search="full"))
    with pytest.raises(ValueError, match="at is NaN"):
        dsim.cdf(model, 0.5, at=np.nan)


def test_a_comparison_of_booleans_among_the_kinks():
    """`mod` compares two signs. Its result is uniform here, so the slope is Phi(1) - Phi(0)."""

    @dsim.model(uniforms=2)
    def model(theta, u):
        return theta * (Normal().sample(u[0]) + jnp.mod(4 * u[1] - 2, 1.0)) > 1

    result = dsim.gradient(model, 1.0, method="glr")
    assert_gradient(result, norm.cdf(1) - norm.cdf(0))
