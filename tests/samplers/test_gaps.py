"""Users' laws whose inverse CDF jumps: a derivative is right or NaN, and never silently wrong."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import dsim
from dsim.samplers import Distribution

U = np.random.default_rng(0).random(5000)


class TwoBlocks(Distribution):
    """Uniform on (0, 1) with probability `weight`, and otherwise on (start, start + 1)."""

    def cdf(self, x):
        second = jnp.clip(x - self.start, 0, 1)
        return self.weight * jnp.clip(x, 0, 1) + (1 - self.weight) * second


class TwoBells(Distribution):
    def cdf(self, x):
        second = jax.nn.sigmoid(x - self.start)
        return self.weight * jax.nn.sigmoid(x) + (1 - self.weight) * second


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize(
    ("kind", "joined", "parted"),
    [(TwoBlocks, [0.5, 1], [1.01, 2, 1e3]), (TwoBells, [0.5, 8], [60, 100, 1e3])],
)
def test_only_probability_that_crosses_a_gap_gives_nan(jit, kind, joined, parted, x64):
    def slopes(start, u):
        def mean(weight, start, shift):
            return kind(weight=weight, start=start).sample(u + shift).mean()

        return jnp.stack([jax.grad(mean, i)(0.3, start, 0.0) for i in range(3)])

    starts = np.array(joined + parted)
    with jax.enable_x64(x64):
        in_weight, in_start, in_u = np.array(jit(jax.vmap(slopes, (0, None)))(starts, U.copy())).T
    assert_allclose(in_weight[:2], -np.array(joined), rtol=0.15)
    assert_allclose(in_start, 0.7, atol=0.03)
    assert np.isfinite(in_u[:2]).all()
    assert np.isnan(in_weight[2:]).all() and np.isnan(in_u[2:]).all()


def test_ipa_fails_across_a_gap_and_the_score_function_is_right():
    @dsim.model(uniforms=1)
    def draw(theta, u):
        return TwoBlocks(weight=theta, start=2.0).sample(u[0])

    with pytest.raises(ValueError, match=r"NaN|gap"):
        dsim.gradient(draw, 0.3, n=2000, seed=0, method="ipa")
    result = dsim.gradient(draw, 0.3, n=10_000, seed=0, method="sf")
    assert abs(result.grad + 2) < 4.5 * result.grad_stderr < 0.15


class Coin(Distribution):
    def inverse_cdf(self, u):
        return (u > 1 - self.p).astype(float)


class DeclaredCoin(Coin):
    discrete = True


class Leap(Distribution):
    def inverse_cdf(self, u):
        return u + (u > 1 - self.p)


@pytest.mark.parametrize(
    ("kind", "p", "x"), [(Coin, 0.3, 0.0), (DeclaredCoin, 0.0, 0.0), (Leap, 0.3, 1.0)]
)
def test_derived_cdf_has_no_derivative_at_a_step(jit, kind, p, x):
    def cdf(p):
        return kind(p=p).cdf(x)

    value, *slopes = jit(lambda p: (cdf(p), jax.jacfwd(cdf)(p), jax.grad(cdf)(p)))(p)
    assert_allclose(value, 1 - p)
    assert np.isnan(slopes).all()
