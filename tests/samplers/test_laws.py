"""Every built-in law against SciPy, with several sets of parameters broadcast in one call."""

from functools import cache, lru_cache
from typing import Any, NamedTuple

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from dsim import samplers

INF = np.inf


class Case(NamedTuple):
    kind: Any
    reference: Any
    parameters: dict

    def values(self, **changes):
        return {k: np.array(v, float)[:, None] for k, v in self.parameters.items()} | changes

    def law(self):
        return self.kind(**self.values())

    def scipy(self, **changes):
        return self.reference(**self.values(**changes))

    def slope(self, name, quantity):
        """The derivative of `quantity(SciPy's law)`, by a five-point difference."""
        value = self.values()[name]
        h = 1e-4 * np.where(np.isfinite(value) & (value != 0), np.minimum(abs(value), 10), 1)
        h /= 100 if name in ("low", "high") else 1  # a bound must not cross the points
        at = {k: quantity(self.scipy(**{name: value + k * h})) for k in (-2, -1, 1, 2)}
        return (8 * (at[1] - at[-1]) - (at[2] - at[-2])) / (12 * h)

    @property
    def continuous_parameters(self):
        return [name for name in self.parameters if name != "n"]


def truncnorm(loc, scale, low, high):
    return stats.truncnorm((low - loc) / scale, (high - loc) / scale, loc, scale)


def with_shape(family):
    return lambda shape, scale: family(shape, scale=scale)


def case(name, reference, **parameters):
    return Case(getattr(samplers, name), reference, parameters)


CASES = {
    "rate": case("Exponential", lambda rate: stats.expon(scale=1 / rate), rate=[0.3, 4]),
    "mean": case("Exponential", lambda mean: stats.expon(scale=mean), mean=[0.3, 4]),
    "normal": case("Normal", stats.norm, loc=[0.5, -3], scale=[1, 0.2]),
    "lognormal": case(
        "LogNormal",
        lambda mu, sigma: stats.lognorm(sigma, 0, np.exp(mu)),
        mu=[0, 1],
        sigma=[1, 0.3],
    ),
    "uniform": case(
        "Uniform", lambda low, high: stats.uniform(low, high - low), low=[0, -2], high=[1, 5]
    ),
    "weibull": case("Weibull", with_shape(stats.weibull_min), shape=[0.5, 1, 3], scale=[2, 1, 0.4]),
    "pareto": case("Pareto", with_shape(stats.pareto), shape=[0.8, 3], scale=[2, 0.4]),
    "lomax": case("Lomax", with_shape(stats.lomax), shape=[0.8, 3], scale=[2, 0.4]),
    "gamma": case(
        "Gamma", with_shape(stats.gamma), shape=[0.05, 1, 2, 7.5, 1e4], scale=[1, 2, 0.5, 3, 0.1]
    ),
    "beta": case("Beta", stats.beta, a=[0.05, 0.5, 1, 2, 30, 1e4], b=[4, 0.9, 1, 3, 2, 5e3]),
    "t": case("StudentT", stats.t, df=[0.5, 1, 2, 6.5, 100]),
    "truncated": case(
        "TruncatedNormal",
        truncnorm,
        loc=[0.5, 1, 0, 0, 1],
        scale=[2, 0.5, 1, 1, 3],
        low=[-1, 0, 8, -INF, -INF],
        high=[3, INF, 9, -15, INF],
    ),
    "bernoulli": case("Bernoulli", stats.bernoulli, p=[0.21, 0.93]),
    "geometric": case("Geometric", stats.geom, p=[0.013, 0.81]),
    "poisson": case("Poisson", lambda rate: stats.poisson(rate), rate=[0.01, 3, 79, 81, 2000]),
    "binomial": case("Binomial", stats.binom, n=[1, 10, 40, 5000], p=[0.31, 0.4, 0.97, 0.2]),
}
every_law = pytest.mark.parametrize("key", CASES)
every_parameter = pytest.mark.parametrize(
    ("key", "name"), [(key, name) for key in CASES for name in CASES[key].continuous_parameters]
)
U = np.array([1e-3, 0.02, 0.17, 0.37, 0.5, 0.500001, 0.62, 0.88, 0.99, 0.9993])


def log_prob(reference, x):
    return reference.logpmf(x) if hasattr(reference.dist, "pmf") else reference.logpdf(x)


@cache
def evaluated(evaluate, key):
    """Draws at U; cdf and log_prob at SciPy's draws and at odd points; and their derivatives."""
    case = CASES[key]
    x = case.scipy().ppf(U)
    low, high = (np.broadcast_to(end, (len(x), 1)) for end in case.scipy().support())
    odd = np.hstack([low - 0.5, high + 0.5, x[:, 4:5] + 0.25, low - INF, high + INF])
    found = evaluate(case.law(), np.resize(U, U.size + odd.shape[1]), np.hstack([x, odd]))
    for results in (found[0], *found[1].values()):
        results["x"] = results["x"][:, : U.size]
    return x, odd, *found


@every_law
def test_values_match_scipy(evaluate, key):
    x, odd, values, _ = evaluated(evaluate, key)
    reference, points = CASES[key].scipy(), np.hstack([x, odd])
    assert_allclose(values["x"], x, rtol=1e-10, atol=1e-10 * (key in ("t", "truncated")))
    assert_allclose(values["cdf"], reference.cdf(points), rtol=1e-10)
    expected = np.where(
        np.isinf(points), -INF, log_prob(reference, np.where(np.isinf(points), 1, points))
    )
    assert_allclose(values["log_prob"], expected, rtol=1e-10, atol=1e-10)
    for end, expected_end in zip(CASES[key].law().support(), reference.support(), strict=True):
        assert_allclose(*np.broadcast_arrays(end, expected_end))


@every_parameter
def test_derivatives_match_differences(evaluate, key, name):
    case, (x, odd, _, derivatives) = CASES[key], evaluated(evaluate, key)
    got = derivatives[name]
    assert_allclose(got["cdf"][:, : U.size], case.slope(name, lambda r: r.cdf(x)), 1e-5, 1e-8)
    assert_array_equal(got["cdf"][:, U.size :][:, [0, 1, 3, 4]], np.zeros_like(odd[:, :4]))
    score = case.slope(name, lambda r: log_prob(r, x))
    assert_allclose(got["log_prob"][:, : U.size], score, 1e-5, 1e-7)
    if case.kind.discrete:
        assert_array_equal(got["x"], 0)
    else:
        atol = 1e-7 * (key in ("t", "truncated", "uniform")) + 1e-9 * abs(x)
        expected = case.slope(name, lambda r: r.ppf(U))
        assert np.all(abs(got["x"] - expected) <= 1e-5 * abs(expected) + atol)


GRID = 2000
USING_SPARE = [("geometric", "p")]
MIDPOINTS = (np.arange(GRID) + 0.5) / GRID


@lru_cache(maxsize=1)
def weak_derivatives(jit, key):
    """In all parameters of a law, from one program. Each set of values loops only as it needs."""

    def of_law(law, u, spares):
        return {
            name: law.weak_derivative(name, *spares)
            if (key, name) in USING_SPARE
            else law.weak_derivative(name, u, u * np.nan)
            for name in CASES[key].continuous_parameters
        }

    spares = np.repeat(MIDPOINTS, 500), np.tile((np.arange(500) + 0.5) / 500, GRID)
    compiled, law = jit(of_law), CASES[key].law()
    rows = zip(*jax.tree.leaves(law), strict=True)
    found = [compiled(jax.tree.structure(law).unflatten(row), MIDPOINTS, spares) for row in rows]
    return jax.tree.map(lambda *parts: np.vstack(parts), *found)


@every_parameter
def test_weak_derivative_is_the_derivative_of_the_cdf(jit, evaluate, key, name):
    """c (F+ - F-) = dF/dtheta, by a midpoint rule in u and, if it is used, the spare uniform."""
    case = CASES[key]
    uses_spare, weak = (key, name) in USING_SPARE, weak_derivatives(jit, key)[name]
    x = case.scipy().ppf(U)
    c = np.broadcast_to(weak.c, (len(x), GRID * (500 if uses_spare else 1)))
    assert_allclose(c, c[:, :1] + 0 * c, rtol=1e-12, equal_nan=False)

    def cdf(part):
        if part is None:
            return case.scipy().cdf(x)
        part = np.broadcast_to(part, c.shape)
        assert np.all(np.isfinite(part))
        assert uses_spare or np.all(np.diff(part) >= 0)  # coupled through a common quantile
        return (part[:, None, :] <= x[:, :, None]).mean(axis=-1)

    error = (
        c[:, :1] * (cdf(weak.plus) - cdf(weak.minus))
        - evaluated(evaluate, key)[3][name]["cdf"][:, : U.size]
    )
    assert np.all(abs(error) <= c[:, :1] * (1.001 / GRID + uses_spare / 500))


@every_law
def test_single_precision(jit, evaluate, key):
    case = CASES[key]
    x, _, values, derivatives = evaluated(evaluate, key)
    with jax.enable_x64(False):

        def total(law):
            draws = law.sample(U)
            return draws.sum(), (draws, law.cdf(x), law.log_prob(x))

        gradient, (draws, cdf, log_p) = jit(jax.grad(total, has_aux=True))(case.law())
    assert draws.dtype == cdf.dtype == log_p.dtype == np.float32
    normal = (abs(x) > 1e-30) | (x == 0)
    assert_allclose(np.asarray(draws)[normal], x[normal], rtol=3e-4, atol=1e-6)
    assert_allclose(np.asarray(cdf)[normal], values["cdf"][:, : U.size][normal], atol=1e-4)
    assert_allclose(np.asarray(log_p)[normal], values["log_prob"][:, : U.size][normal], atol=2e-3)
    for name in case.continuous_parameters:
        terms = derivatives[name]["x"]
        error = abs(np.asarray(getattr(gradient, name))[:, 0] - terms.sum(axis=1))
        assert np.all(error <= 2e-3 * abs(terms).sum(axis=1) + 1e-3)


@every_law
def test_unknown_parameter_has_no_weak_derivative(key):
    with pytest.raises(ValueError, match="no continuous parameter 'typo'"):
        CASES[key].law().weak_derivative("typo", U, U)
