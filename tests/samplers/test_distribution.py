"""The base class: constructors, pytrees, and laws that users define."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from dsim.samplers import (
    Bernoulli,
    Beta,
    Binomial,
    Categorical,
    Distribution,
    Exponential,
    Gamma,
    Geometric,
    Normal,
    Poisson,
    StudentT,
    TruncatedNormal,
    Uniform,
)

U = np.array([1e-12, 0.1, 0.5, 0.93, 1 - 1e-6])


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: Exponential(), TypeError, "exactly one of `rate` and `mean`"),
        (lambda: Exponential(rate=1, mean=1), TypeError, "exactly one"),
        (lambda: Exponential(1.0), TypeError, "positional"),
        (lambda: Exponential(rate=0), ValueError, "rate > 0"),
        (lambda: Normal(loc="0"), TypeError, "real number"),
        (lambda: Normal(scale=[1, -1]), ValueError, "scale >= 0"),
        (lambda: Gamma(shape=np.nan), ValueError, "shape > 0"),
        (lambda: Beta(a=1, b=jnp.zeros(2)), ValueError, "b > 0"),
        (lambda: StudentT(df=np.inf), ValueError, "df < inf"),
        (lambda: Uniform(low=2), ValueError, "low < high"),
        (lambda: TruncatedNormal(low=1, high=1), ValueError, "low < high"),
        (lambda: Bernoulli(p=1.1), ValueError, "p <= 1"),
        (lambda: Geometric(p=0), ValueError, "0 < p"),
        (lambda: Poisson(rate=-1), ValueError, "rate >= 0"),
        (lambda: Binomial(n=2.5, p=0.5), ValueError, "whole number"),
        (lambda: Categorical(probs=0.5), ValueError, "vector"),
        (lambda: Categorical(probs=[0, 0]), ValueError, "sum"),
        (lambda: Normal(loc=[0, 1]).sample(U), ValueError, "broadcast"),
    ],
)
def test_bad_arguments_are_named(make, error, message):
    with pytest.raises(error, match=message):
        make()


def test_parameters_are_floats_that_keep_their_precision(jit):
    with jax.enable_x64(False):
        law = Normal(loc=[0.1, 1], scale=2)
    assert_array_equal(law.sample(0.5), [0.1, 1])
    gradient = jit(jax.grad(lambda law: law.sample(0.9).sum()))(law)
    assert_allclose(gradient.scale, 2 * stats.norm.ppf(0.9))


def test_vmap_over_a_law():
    law = Normal(loc=np.arange(3.0), scale=np.ones(3))
    axes = jax.tree.map(lambda _: 0, law)
    assert_array_equal(jax.vmap(lambda law: law.sample(0.5), (axes,))(law), np.arange(3.0))


class ByQuantile(Distribution):
    def __init__(self, scale):
        self.scale, self.label, self.power = scale, "Rayleigh", 2

    def inverse_cdf(self, u):
        return self.scale * jnp.sqrt(-2 * jnp.log1p(-u))

    def log_prob(self, x):
        return jnp.log(x / self.scale**2) - (x / self.scale) ** self.power / 2


@dataclass(frozen=True)
class ByCdf(Distribution):
    scale: float

    def cdf(self, x):
        return -jnp.expm1(-((x / self.scale) ** 2) / 2)


@pytest.mark.parametrize("kind", [ByQuantile, ByCdf])
def test_missing_methods_are_derived(jit, kind):
    reference = stats.rayleigh(scale=2)
    x = reference.ppf(U)

    def everything(scale):
        law = kind(scale)
        return law.sample(U), law.cdf(x), law.held(U)[1]

    values, slopes = jit(lambda s: (everything(s), jax.jacrev(everything)(s)))(2.0)
    assert_allclose(values, [x, U, reference.logpdf(x)], rtol=1e-9)
    assert_allclose(slopes, [x / 2, -reference.pdf(x) * x / 2, x**2 / 8 - 1], rtol=1e-8)
    second = jit(jax.grad(jax.grad(lambda s: kind(s**3).sample(0.5))))(2.0)
    assert_allclose(second, 6 * x[2])


def test_derived_cdf_is_right_outside_the_support(jit):
    x = np.array([-np.inf, -1, 1e3, np.inf])
    cdf, slope = jit(lambda s: jax.jvp(lambda s: ByQuantile(s).cdf(x), (s,), (1.0,)))(2.0)
    assert_array_equal([cdf, slope], [[0, 0, 1, 1], [0, 0, 0, 0]])


def test_search_covers_negative_draws_and_formulas_that_overflow():
    class T2(Distribution):
        def cdf(self, x):
            return 0.5 + (x - self.loc) / (2 * jnp.sqrt(2 + (x - self.loc) ** 2))

    assert_allclose(T2(loc=-3.0).sample(U[1:]), stats.t(2, -3).ppf(U[1:]), rtol=1e-9)


def test_cdf_that_jumps_needs_declaring(jit):
    class Undeclared(Distribution):
        def cdf(self, x):
            return jnp.where(x < -2, 0, 1 - (1 - self.p) ** (jnp.floor(x) + 3))

    class Declared(Undeclared):
        discrete = True

    reference, k = stats.geom(0.3, loc=-3), np.array([-3, -2, 0, 0.5, 4])

    def everything(p):
        law, score = Declared(p=p), jax.grad(lambda p: Declared(p=p).log_prob(0.0))(p)
        return Undeclared(p=p).sample(U[:4]), law.sample(U), law.log_prob(k), score

    undeclared, x, log_prob, score = jit(everything)(0.3)
    assert np.isnan(undeclared).all()
    assert_array_equal(x, reference.ppf(U))
    assert_allclose(log_prob, reference.logpmf(k))
    assert_allclose(score, 1 / 0.3 - 2 / 0.7)


def test_nan_parameter_ends_the_search():
    assert np.isnan(ByCdf(np.nan).sample(U)).all()


def test_too_few_methods():
    class Empty(Distribution):
        pass

    for method in ("sample", "cdf", "log_prob"):
        with pytest.raises(TypeError, match="Define `inverse_cdf` and `log_prob`, or define `cdf`"):
            getattr(Empty(), method)(0.5)
    with pytest.raises(NotImplementedError, match="no weak derivative"):
        ByCdf(1.0).weak_derivative("scale", U, U)
    with pytest.raises(TypeError, match=r"ByCdf\.scale is a dict"):
        ByCdf({"value": 1.0}).sample(U)


def test_settings_are_not_leaves():
    shapes = jax.eval_shape(lambda law: law, ByQuantile(np.ones(3)))
    assert [leaf.shape for leaf in jax.tree.leaves(shapes)] == [(3,)]
    assert (shapes.label, shapes.power) == ("Rayleigh", 2)
