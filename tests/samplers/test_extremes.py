"""Extreme parameters and uniforms, second derivatives, and the edges of parameter ranges."""

import jax
import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

from dsim.samplers import (
    Bernoulli,
    Beta,
    Binomial,
    Categorical,
    Gamma,
    Geometric,
    Normal,
    Poisson,
    StudentT,
    TruncatedNormal,
    Weibull,
    fastmath,
)
from dsim.samplers.exponential import unit_erlang
from dsim.samplers.normal import unit_maxwell

U = np.array([2.0**-53, 1e-9, 0.01, 0.3, 0.6, 0.99, 1 - 1e-9, 1 - 2.0**-53])
SHAPES = np.array([0.01, 0.3, 1, 4.5, 100, 1e4])


@pytest.fixture(autouse=True)
def many_digits():
    with mp.workdps(50):
        yield


def gamma_cdf(x, a):
    return 1 - mp.gammainc(a, x, regularized=True) if x > a else mp.gammainc(a, 0, x, True)


def beta_cdf(x, a, b):
    if x > (a + 1) / (a + b + 2) and x > 1e-20:
        return 1 - beta_cdf(1 - x, b, a)
    series = mp.hyp2f1(a + b, 1, a + 1, x, maxterms=10**6)
    return x**a * (1 - x) ** b / (a * mp.beta(a, b)) * series


def t_cdf(x, df):
    tail = beta_cdf(df / (df + x * x), df / 2, mp.mpf(0.5)) / 2
    return tail if x < 0 else 1 - tail


def truncated_cdf(x, low, high):
    if low > 0:
        return 1 - truncated_cdf(-x, -high, -low)
    return (mp.ncdf(x) - mp.ncdf(low)) / (mp.ncdf(high) - mp.ncdf(low))


def assert_quantiles(evaluate, law, cdf, *parameters, rtol):
    """The true quantile lies within `rtol` of each draw, or underflows with it."""
    low, high = law.support()
    for x, u, least, most, *theta in np.broadcast(
        evaluate(law, U)[0]["x"], U, low, high, *parameters
    ):
        margin = mp.mpf(rtol * abs(x) + 1e-300)
        theta = [mp.mpf(value) for value in theta]
        assert least <= x <= most
        assert x - margin <= least or cdf(x - margin, *theta) <= u, (x, u, theta)
        assert x + margin >= most or cdf(x + margin, *theta) >= u, (x, u, theta)


def test_gamma_quantiles(evaluate):
    assert_quantiles(evaluate, Gamma(shape=SHAPES[:, None]), gamma_cdf, SHAPES[:, None], rtol=2e-12)


def test_beta_quantiles(evaluate):
    a, b = SHAPES[:, None, None], SHAPES[:, None]
    assert_quantiles(evaluate, Beta(a=a, b=b), beta_cdf, a, b, rtol=2e-12)


def test_t_quantiles(evaluate):
    df = np.array([0.1, 1, 2.5, 30, 1e4, 1e8])[:, None]
    assert_quantiles(evaluate, StudentT(df=df), t_cdf, df, rtol=1e-12)


def test_truncated_normal_quantiles(evaluate):
    bounds = [(-1, 2), (11, 13), (40, np.inf), (-1001, -1000), (1, 1.001), (-np.inf, np.inf)]
    low, high = np.array(bounds).T[..., None]
    assert_quantiles(
        evaluate, TruncatedNormal(low=low, high=high), truncated_cdf, low, high, rtol=1e-14
    )


def test_normal_and_erlang_quantiles():
    u = np.concatenate([np.logspace(-300, -1, 500), np.linspace(0, 1, 1001), U])
    assert_allclose(Normal().sample(u), special.ndtri(u), rtol=2e-15)
    assert_allclose(jax.jit(unit_erlang)(U), special.gammaincinv(2, U), rtol=1e-12, atol=1e-15)


def test_maxwell_quantiles():
    u = np.concatenate([np.logspace(-290, -1, 500), np.linspace(0.1, 0.9, 801), U])
    x = np.asarray(jax.jit(unit_maxwell)(u))
    assert_allclose(stats.maxwell.sf(abs(x)) / 2, np.minimum(u, 1 - u), rtol=1e-10)
    assert_array_equal(np.sign(x), np.sign(u - 0.5))
    assert_array_equal(unit_maxwell(np.array([0.0, 1.0])), [-np.inf, np.inf])


def assert_counts(evaluate, law, cdf, *parameters):
    for k, u, *theta in np.broadcast(evaluate(law, U)[0]["x"], U, *parameters):
        k, theta = mp.mpf(k), [mp.mpf(value) for value in theta]
        assert (cdf(k - 1, *theta) if k else 0) < u <= cdf(k, *theta), (k, u, theta)


def test_poisson_quantiles(evaluate):
    rate = np.array([1e-12, 0.5, 79, 81, 1e3, 1e6])[:, None]
    assert_counts(
        evaluate, Poisson(rate=rate), lambda k, r: mp.gammainc(k + 1, r, regularized=True), rate
    )


def test_binomial_quantiles(evaluate):
    n, p = np.array([1, 12, 1e3, 1e6])[:, None, None], np.array([1e-7, 0.35, 0.9999])[:, None]

    def cdf(k, n, p):
        return 1 if k == n else beta_cdf(1 - p, n - k, k + 1)

    assert_counts(evaluate, Binomial(n=n, p=p), cdf, n, p)


SECOND_ORDER = {
    "gamma": (lambda a: Gamma(shape=a), gamma_cdf, [0.01, 1, 3, 1e4]),
    "beta": (lambda a: Beta(a=a, b=2 * a), lambda x, a: beta_cdf(x, a, 2 * a), [0.1, 1, 300]),
    "truncated": (
        lambda low: TruncatedNormal(low=low),
        lambda x, low: truncated_cdf(x, low, mp.inf),
        [-1, 0, 14],
    ),
}


@pytest.mark.parametrize("key", SECOND_ORDER)
def test_second_derivatives_in_reverse_mode(jit, key):
    make, cdf, values = SECOND_ORDER[key]
    theta, u = (x.ravel() for x in np.meshgrid(np.array(values, float), [0.2, 0.9]))

    def second(f):
        """The second derivative of the elementwise f, and f itself."""

        def total(t):
            value = f(t)
            return value.sum(), value

        def total_slope(t):
            slope, value = jax.grad(total, has_aux=True)(t)
            return slope.sum(), value

        return jax.grad(total_slope, has_aux=True)(theta)

    def everything(u):
        ddx, x = second(lambda t: make(t).sample(u))
        return x, ddx, second(lambda t: make(t).cdf(x))[0]

    for t, x, ddx, ddf in np.broadcast(theta, *jit(everything)(u)):
        x, t = mp.mpf(x), mp.mpf(t)

        def d(i, j, x=x, t=t):
            return mp.diff(lambda r, t: cdf(x * r, t), (1, t), (i, j), h=mp.mpf(1e-15)) / x**i

        speed = -d(0, 1) / d(1, 0)
        bend = -(d(0, 2) + 2 * d(1, 1) * speed + d(2, 0) * speed**2) / d(1, 0)
        assert_allclose([ddx, ddf], [float(bend), float(d(0, 2))], rtol=1e-7)


def test_t_is_smooth_at_its_median(jit):
    law, peak = StudentT(df=3), stats.t(3).pdf(0)
    slopes = jit(lambda u: (jax.grad(law.sample)(u), jax.grad(law.cdf)(u - 0.5)))(0.5)
    assert_allclose(slopes, [1 / peak, peak], rtol=1e-13)


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize(
    ("make", "information"),
    [
        (lambda a: Gamma(shape=a), special.polygamma(1, 0.01)),
        (lambda a: Beta(a=a, b=0.01), special.polygamma(1, 0.01) - special.polygamma(1, 0.02)),
        (lambda a: Weibull(shape=a), ((1 - np.euler_gamma) ** 2 + np.pi**2 / 6) / 0.01**2),
    ],
)
def test_scores_survive_draws_that_round_to_an_end(jit, make, information, x64):
    u = (np.arange(20_000) + 0.5) / 20_000
    with jax.enable_x64(x64):
        (x, _), (_, score) = jit(lambda a: jax.jvp(lambda a: make(a).held(u), (a,), (1.0,)))(0.01)
    score = np.asarray(score, float)
    assert np.any(np.asarray(x) == 0)
    assert abs(score.mean()) < 1e-3 * np.sqrt(information)
    assert_allclose(score.var(), information, rtol=5e-3)


@pytest.mark.parametrize(
    "law", [Gamma(shape=2.5, scale=2), Beta(a=2, b=5), StudentT(df=3), Weibull(shape=2, scale=3)]
)
def test_held_is_the_draw_and_its_log_prob(jit, evaluate, law):
    u = np.array([0.01, 0.5, 0.8])
    x, log_prob = jit(lambda law: law.held(u))(law)
    values, _ = evaluate(law, x=x)
    assert_allclose([values["cdf"], values["log_prob"]], [u, log_prob], 1e-12)


def test_edges_give_constant_draws(jit, evaluate):
    u = np.concatenate([[0], U, [1]])
    for law, value in [
        (Bernoulli(p=[[0], [1]]), [[0], [1]]),
        (Binomial(n=[[5], [5], [0], [0]], p=[[0], [1], [0.5], [1]]), [[0], [5], [0], [0]]),
        (Poisson(rate=0), 0),
    ]:
        values, _ = evaluate(law, u, np.array(value))
        assert_array_equal(values["x"], value + 0 * u)
        assert_array_equal(values["cdf"], 1)
        assert_array_equal(values["log_prob"], 0)
    for law in (Categorical(probs=[0, 1, 0]), Categorical(logits=[-np.inf, 0, -np.inf])):
        found = jit(lambda law: (x := law.sample(u), law.cdf(x), law.log_prob(x)))(law)
        assert_array_equal(np.transpose(found), [[1, 1, 0]] * u.size)
    assert_array_equal(evaluate(Geometric(p=1), U)[0]["x"], 1)
    values, _ = evaluate(Normal(loc=2, scale=0), U[:, None], np.array([1.9, 2]))
    assert_array_equal(values["x"], 2)
    assert_array_equal(values["cdf"], [[0, 1]] * U.size)


@pytest.mark.parametrize(
    ("law", "expected"),
    [
        (Poisson(rate=0), [-1, 0, 0]),
        (Bernoulli(p=0), [-1, 0, 0]),
        (Binomial(n=[3, 3, 0], p=[0, 1, 0.5]), [[-3, 0, 0], [0, 0, -3], [0, 0, 0]]),
        (Geometric(p=1), [0, 1, 0]),
    ],
)
def test_derivatives_at_edges(jit, law, expected):
    k, name = np.arange(3.0), list(vars(law))[-1]

    def both_ways(law):
        def cdf(value):
            return type(law)(**vars(law) | {name: value}).cdf(k)

        c, *parts = law.weak_derivative(name, 0.4, 0.4)
        plus, minus = (law.support()[0] if part is None else part for part in parts)
        return jax.jacrev(cdf)(getattr(law, name)), c * (1.0 * (plus <= k) - 1.0 * (minus <= k))

    slope, weak = jit(jax.vmap(both_ways))(jax.tree.map(np.atleast_1d, law))
    assert_allclose(slope, np.atleast_2d(expected), atol=1e-14)
    assert_array_equal(weak, np.atleast_2d(expected))


def test_second_derivatives_of_count_cdfs(jit):
    def cdfs(t):
        return Poisson(rate=t).cdf(1) + 10 * Binomial(n=3, p=t).cdf(1)

    t = np.array([0.0, 0.3])
    expected = (t - 1) * np.exp(-t) + 10 * (12 * t - 6)
    assert_allclose(jit(jax.vmap(jax.grad(jax.grad(cdfs))))(t), expected, rtol=1e-12)


def test_invalid_parameters_end_in_nan(evaluate):
    bad = np.array([-2, np.nan, np.inf, -np.inf])
    for law, names in [
        (Gamma(shape=1), ["shape"]),
        (Beta(a=1, b=1), ["a", "b"]),
        (StudentT(df=1), ["df"]),
        (Poisson(rate=1), ["rate"]),
        (Binomial(n=5, p=0.5), ["n"]),
        (Binomial(n=5, p=0.5), ["p"]),
    ]:
        vars(law).update(dict.fromkeys(names, bad))  # past the constructor, as traced values get
        assert np.isnan(evaluate(law, 0.3)[0]["x"]).all()


def test_series_logarithms():
    x = np.concatenate([np.logspace(-300, 300, 601), np.linspace(0.01, 3, 300), 1 + U])
    assert_allclose(jax.jit(fastmath.log)(x), np.log(x), rtol=1e-15)
    x = np.concatenate([x, -U])
    assert_allclose(jax.jit(fastmath.log1p)(x), np.log1p(x), rtol=1e-15)


@pytest.mark.parametrize("x64", [True, False])
def test_numerical_weak_derivative_at_extreme_uniforms(jit, x64):
    shape = np.array([0.01, 1, 1e4])[:, None]
    u = U if x64 else U.clip(2.0**-24, 1 - 2.0**-24)
    with jax.enable_x64(x64):
        c, *parts = jit(lambda law: law.weak_derivative("shape", u, u))(Gamma(shape=shape))
    # The score changes sign at x = exp(digamma(shape)), which parts the two laws.
    zero, (plus, minus) = np.exp(special.digamma(shape)), np.array(parts, float)
    assert np.all(np.isfinite(plus) & (plus >= zero * (1 - 1e-5) - 1e-37))
    assert np.all((minus >= 0) & (minus <= zero * (1 + 1e-5)))
    above, below = (special.gammainc(shape + h, zero) for h in (1e-6 * shape, -1e-6 * shape))
    assert_allclose(np.asarray(c)[:, :1], (below - above) / (2e-6 * shape), rtol=1e-4)
