"""Copulas and the multivariate normal law against closed forms."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats

import dsim
from dsim.samplers import (
    AliMikhailHaqCopula,
    ClaytonCopula,
    FrankCopula,
    GaussianCopula,
    GumbelCopula,
    MultivariateNormal,
    StudentTCopula,
)
from dsim.samplers.logarithmic import Logarithmic

U = np.random.default_rng(0).random((10_000, 5))
POINTS = np.array([[0.5, 0.5, 0.5], [0.1, 0.3, 1], [0.9, 0.8, 0.95], [1, 1, 0.2]])
CORRELATION = np.array([[1, 0.5, -0.3], [0.5, 1, 0.2], [-0.3, 0.2, 1]])


def assert_mean(samples, expected, most):
    """Along the last axis, with a standard error of at most `most`."""
    samples = np.asarray(samples, float)
    stderr = samples.std(axis=-1) / np.sqrt(samples.shape[-1])
    assert np.all(stderr <= most), stderr
    assert np.all(abs(samples.mean(axis=-1) - expected) <= 4.5 * stderr), samples.mean(axis=-1)


def concordance(v):
    """Independent signs whose mean is Kendall's tau of the first two coordinates."""
    change = v[..., ::2, :2] - v[..., 1::2, :2]
    return np.sign(change).prod(axis=-1)


def frank_tau(t):
    return 1 - 4 / t + 4 * integrate.quad(lambda x: x / np.expm1(x), 0, t)[0] / t**2


# Each family's values of theta, its CDF, and Kendall's tau.
FAMILIES = {
    ClaytonCopula: (
        [0.01, 2, 50],
        lambda v, t: (sum(x**-t - 1 for x in v) + 1) ** (-1 / t),
        lambda t: t / (t + 2),
    ),
    AliMikhailHaqCopula: (
        [0.01, 0.6, 0.999],
        lambda v, t: (1 - t) / (mp.fprod((1 - t) / x + t for x in v) - t),
        lambda t: 1 - 2 * (t + (1 - t) ** 2 * np.log1p(-t)) / (3 * t**2),
    ),
    GumbelCopula: (
        [1.01, 2, 50],
        lambda v, t: mp.exp(-(sum((-mp.log(x)) ** t for x in v) ** (1 / t))),
        lambda t: 1 - 1 / t,
    ),
    FrankCopula: (
        [0.01, 5, 35],
        lambda v, t: -mp.log1p(mp.fprod(mp.expm1(-t * x) for x in v) / mp.expm1(-t) ** 2) / t,
        frank_tau,
    ),
}


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize("kind", FAMILIES)
def test_archimedean_copulas(jit, kind, x64):
    thetas, cdf, tau = FAMILIES[kind]
    least = 2.0 ** (-53 if x64 else -24)
    corners = np.array(list(np.ndindex(*[2] * 5))) * (1 - 2 * least) + least
    u = np.vstack([corners, U])[:, : 3 + kind.extra_uniforms]

    def everything(theta, u, points):
        def values(theta):
            return kind(theta=theta).sample(u), kind(theta=theta).cdf(points)

        return jax.jvp(values, (theta,), (jnp.ones_like(theta),))

    with jax.enable_x64(x64):
        results = jit(everything)(np.array(thetas)[:, None], u, POINTS)
    (v, got), (speed, slope) = jax.tree.map(np.asarray, results)
    assert v.dtype == got.dtype == (np.float64 if x64 else np.float32)
    assert np.all((v > 0) & (v < 1) & np.isfinite(speed))

    with mp.workdps(50):
        exact = np.array(
            [
                [list(mp.diffs(lambda t, p=p: cdf([*map(mp.mpf, p)], t), t, 1)) for p in POINTS]
                for t in thetas
            ],
            float,
        )
    assert_allclose(got, exact[..., 0], rtol=1e-13 if x64 else 1e-5)
    assert_allclose(slope, exact[..., 1], atol=1e-11 if x64 else 1e-3)
    v = v[:, len(corners) :]
    assert_mean((v[:, None] <= POINTS[:, None]).all(axis=-1), exact[..., 0], 0.0051)
    assert_mean(concordance(v), [*map(tau, thetas)], 0.015)


def test_logarithmic_law(jit):
    theta, k = np.array([1e-3, 0.7, 3, 9])[:, None], np.arange(1.0, 301)
    u, reference = U[:500, 0], stats.logser(-np.expm1(-theta))

    def everything(theta, k, u):
        law = Logarithmic(theta=theta)
        cdf = jax.jvp(lambda t: Logarithmic(theta=t).cdf(k), (theta,), (jnp.ones_like(theta),))
        return law.sample(u), law.log_prob(k[:50]), *cdf, law.weak_derivative("theta", u, u)

    x, log_prob, cdf, slope, weak = jax.tree.map(np.asarray, jit(everything)(theta, k, u))
    sums = reference.pmf(np.arange(1, 200_000)).cumsum(axis=1)
    assert_array_equal(x, [1 + np.searchsorted(row, u) for row in sums])
    assert_allclose(log_prob, reference.logpmf(k[:50]), atol=1e-10)
    assert_allclose(cdf, sums[:, :300], atol=1e-12)
    score = k / np.expm1(theta) - 1 / theta
    assert_allclose(slope, (reference.pmf(k) * score).cumsum(axis=1), atol=1e-11)
    assert_array_equal(weak.plus, stats.geom(np.exp(-theta)).ppf(u))
    assert_allclose(weak.c * (stats.geom(np.exp(-theta)).cdf(k) - cdf), slope, atol=1e-11)


@pytest.mark.parametrize("x64", [True, False])
def test_normal_chains_are_the_cholesky_map(jit, x64):
    u, mean, sd = U[:50, :3], np.array([1.0, -2, 0]), np.array([0.1, 1, 30])
    cov, z = CORRELATION * np.outer(sd, sd), stats.norm.ppf(u)
    laws = [
        MultivariateNormal(mean=mean, cov=cov),
        GaussianCopula(correlation=CORRELATION),
        GaussianCopula(correlation=-0.45),
    ]
    with jax.enable_x64(x64):
        x, *copulas = jit(lambda laws: [law.sample(u) for law in laws])(laws)
    tolerance = 1e-12 if x64 else 1e-4
    assert_allclose(x, mean + z @ np.linalg.cholesky(cov).T, tolerance, tolerance)
    for v, matrix in zip(copulas, [CORRELATION, 1.45 * np.eye(3) - 0.45], strict=True):
        assert_allclose(v, stats.norm.cdf(z @ np.linalg.cholesky(matrix).T), tolerance)


def test_t_copula(jit):
    u, df = U[:50, :4], np.array([0.5, 4, 200])[:, None]

    def exact(df):
        z = stats.norm.ppf(u[:, 1:]) @ np.linalg.cholesky(CORRELATION).T
        divisor = np.sqrt(stats.chi2(df).ppf(u[:, 0]) / df)
        return stats.t(df[..., None]).cdf(z / divisor[..., None])

    def sample(df):
        return StudentTCopula(correlation=CORRELATION, df=df).sample(u)

    v, slope = jit(lambda df: jax.jvp(sample, (df,), (df,)))(df)
    assert_allclose(v, exact(df), rtol=1e-10)
    assert_allclose(slope, (exact(df * 1.0001) - exact(df * 0.9999)) / 2e-4, atol=1e-7)


def assert_gradient(result, expected, most):
    assert np.all(result.grad_stderr <= most), result.grad_stderr
    assert np.all(abs(result.grad - expected) <= 4.5 * result.grad_stderr), result.grad


@pytest.mark.parametrize(("method", "matrix"), [("sf", True), ("mvd", False)])
def test_orthant_probability(method, matrix):
    @dsim.model(uniforms=3)
    def orthant(rho, u):
        law = GaussianCopula(correlation=rho + (1 - rho) * jnp.eye(3) if matrix else rho)
        return 1.0 * jnp.all(law.sample(u) < 0.5)

    result = dsim.gradient(orthant, 0.4, n=50_000, seed=0, method=method)
    assert (
        abs(result.value - (1 / 8 + 3 * np.arcsin(0.4) / (4 * np.pi))) < 4.5 * result.value_stderr
    )
    assert_gradient(result, 3 / (4 * np.pi * np.sqrt(1 - 0.4**2)), 0.005)


def test_discrete_frailty_is_differentiated_through_its_law():
    @dsim.model(uniforms=3)
    def product(theta, u):
        return AliMikhailHaqCopula(theta=theta).sample(u).prod()

    def slope(a, b):  # E[V1 V2] is the integral of the CDF
        return a * b * (1 - a) * (1 - b) / (1 - 0.5 * (1 - a) * (1 - b)) ** 2

    result = dsim.gradient(product, 0.5, n=100_000, seed=0, method="sf")
    assert_gradient(result, integrate.dblquad(slope, 0, 1, 0, 1)[0], 0.003)
    with pytest.raises(ValueError, match="0 <= theta < 1"):
        dsim.gradient(product, -0.5, n=100_000, seed=0, method="sf")


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ClaytonCopula(theta=0), "0 < theta"),
        (lambda: AliMikhailHaqCopula(theta=1), "theta < 1"),
        (lambda: GumbelCopula(theta=[2, 0.5]), "1 < theta"),
        (lambda: FrankCopula(theta=-1), "negative dependence"),
        (lambda: GumbelCopula(theta=2).sample(U[0, :2]), r"d \+ 2"),
        (lambda: GaussianCopula(correlation=1), "correlation < 1"),
        (lambda: GaussianCopula(correlation=-0.6).sample(U[0, :3]), "-1/2 for 3 variables"),
        (lambda: GaussianCopula(correlation=[0.1, 0.2]), "square matrix"),
        (lambda: GaussianCopula(correlation=2 * CORRELATION), "diagonal"),
        (lambda: StudentTCopula(correlation=0, df=0), "0 < df"),
        (lambda: StudentTCopula(correlation=CORRELATION, df=3).sample(U[0, :3]), "Pass 4"),
        (lambda: MultivariateNormal(cov=np.tril(CORRELATION)), "symmetric"),
        (lambda: MultivariateNormal(cov=[[1, 2], [2, 1]]), "positive definite"),
        (lambda: MultivariateNormal(mean=[0, 0], cov=CORRELATION), "one mean"),
    ],
)
def test_bad_arguments_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_traced_matrices_out_of_range_give_nan(jit):
    bad = np.stack([np.tril(CORRELATION), 2 * CORRELATION, 2 * np.eye(3) - 1])
    draws = jit(jax.vmap(lambda rho: GaussianCopula(correlation=rho).sample(U[0, :3])))(bad)
    assert np.isnan(draws).any(axis=1).all()
