"""Processes: their laws on an uneven grid, their risk-neutral versions, and their refusals."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import dsim
from dsim.samplers import (
    BrownianMotion,
    CompoundPoissonProcess,
    EulerProcess,
    GammaProcess,
    GeometricBrownianMotion,
    JumpDiffusion,
    PoissonProcess,
    VarianceGamma,
)
from helpers import assert_near, slope

RATE, TIMES = 0.05, np.array([0.1, 0.25, 0.7, 1.0, 1.5])
JUMPS = {"intensity": 2.0, "jump_mean": -0.1, "jump_sd": 0.15}
LEVY = {
    BrownianMotion: {"drift": 0.2, "volatility": 0.3},
    PoissonProcess: {"drift": 0.3, "intensity": 2.0, "jump": -0.2},
    CompoundPoissonProcess: {"drift": 0.1, **JUMPS},
    JumpDiffusion: {"drift": 0.3, "volatility": 0.2, **JUMPS},
    GammaProcess: {"drift": -0.4, "shape": 3.0, "scale": 0.2},
    VarianceGamma: {"drift": 0.3, "volatility": 0.2, "nu": 0.3, "skew": -0.14},
}


def paths(jit, process, shape, times=TIMES, n=40_000):
    u = np.random.default_rng(0).random((n, *shape))
    return np.asarray(jit(jax.vmap(lambda u: process.sample(u, times)))(u))


def assert_means(samples, truth, precision=0.02):
    assert_near(samples.mean(0), stats.sem(samples), truth, precision)


@pytest.mark.parametrize("kind", LEVY)
def test_paths_have_the_cumulant_and_discounted_prices_are_martingales(kind, jit):
    process = kind(start=0.5, **LEVY[kind])
    tilted, corrected = process.esscher(RATE), process.mean_corrected(RATE)
    np.testing.assert_allclose([tilted.cumulant(1), corrected.cumulant(1)], RATE, rtol=1e-12)
    x = paths(jit, tilted, kind.uniforms(len(TIMES))) - 0.5
    for z in (-1.5, 1.5):
        assert_means(np.exp(z * x), np.exp(TIMES * tilted.cumulant(z)))
    prices = np.exp(x - RATE * TIMES)
    assert_means(prices, np.ones(len(TIMES)), 0.005)
    high = prices[:, 2] > np.median(prices[:, 2]) * 0.999
    assert_means(prices[high, -1] / prices[high, 2], 1.0, 0.005)


@pytest.mark.parametrize("kind", [PoissonProcess, JumpDiffusion, GammaProcess, VarianceGamma])
def test_esscher_tilts_by_the_root_and_is_differentiable_through_it(kind, jit):
    z, theta = np.array([-0.5, 0.3, 2.0]), LEVY[kind] | {"rate": RATE}

    def ours(theta):
        rest = {name: x for name, x in theta.items() if name != "rate"}
        return kind(**rest).esscher(theta["rate"]).cumulant(z)

    def by_definition(rate, **parameters):
        k = kind(**parameters).cumulant
        h = optimize.brentq(lambda h: k(h + 1) - k(h) - rate, -6, 3, xtol=1e-14)
        return k(h + z) - k(h)

    value, slopes = jit(lambda theta: (ours(theta), jax.jacrev(ours)(theta)))(theta)
    np.testing.assert_allclose(value, by_definition(**theta), rtol=1e-9)
    for name, x in theta.items():
        expected = slope(lambda x, name=name: by_definition(**theta | {name: x}), x)
        np.testing.assert_allclose(slopes[name], expected, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize(("bridge", "dates"), [(False, 19), (True, 7)])
def test_brownian_paths_have_the_exact_covariance(bridge, dates, jit):
    """A path is linear in the normals, so unit vectors give its whole law."""
    times, volatility = np.linspace(0.3, 2, dates) ** 2, np.array([0.2, 0.5, 0.3])
    matrix = np.array([[1, 0.5, -0.3], [0.5, 1, 0.2], [-0.3, 0.2, 1]])
    given, matrix = (matrix, matrix) if bridge else (0.4, 0.4 + 0.6 * np.eye(3))
    process = GeometricBrownianMotion(
        spot=[1, 2, 3], drift=RATE, volatility=volatility, correlation=given, bridge=bridge
    )
    u = stats.norm.cdf(np.eye(3 * dates + 1, 3 * dates))
    *moved, mean = np.log(jit(jax.vmap(lambda u: process.sample(u, times)))(u))
    root = (moved - mean).reshape(3 * dates, -1)
    expected = np.kron(np.minimum.outer(times, times), matrix * np.outer(volatility, volatility))
    np.testing.assert_allclose(root.T @ root, expected, atol=1e-12)
    drift = np.outer(times, RATE - volatility**2 / 2)
    np.testing.assert_allclose(mean, np.log([1, 2, 3]) + drift, atol=1e-12)


def test_two_derivatives_in_a_correlation_matrix_move_the_law(jit):
    """E (X Y)^2 = 1 + 2 rho^2, by a quadrature that is exact for it."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(3)
    u = stats.norm.cdf(np.stack(np.meshgrid(nodes, nodes), -1).reshape(-1, 2))

    def mean(rho):
        process = BrownianMotion(volatility=1, correlation=[[1, rho], [rho, 1]])
        squares = jax.vmap(lambda u: process.sample(u, [1.0]).prod() ** 2)(u)
        return squares @ np.outer(weights, weights).ravel() / (2 * np.pi)

    found = jit(lambda rho: (jax.grad(mean)(rho), jax.jacfwd(jax.jacfwd(mean))(rho)))(0.3)
    np.testing.assert_allclose(found, (1.2, 4))


@pytest.mark.parametrize("diffusion", [np.array([0.3, -0.2]), np.array([[0.3, 0.1, 0], [0, 1, 2]])])
def test_euler_takes_the_steps_of_the_scheme(diffusion, jit):
    process = EulerProcess(
        start=[1, 2],
        drift=lambda x, t: t - x[::-1],
        diffusion=lambda x, t: x[0] * diffusion,
        substeps=2,
    )
    u = np.random.default_rng(0).random((4, diffusion.shape[-1]))
    matrix, x, states = np.diag(diffusion) if diffusion.ndim == 1 else diffusion, np.r_[1.0, 2], []
    for t, dt, z in zip([0, 0.1, 0.2, 0.6], [0.1, 0.1, 0.4, 0.4], stats.norm.ppf(u), strict=True):
        states.append(x := x + (t - x[::-1]) * dt + x[0] * matrix @ z * dt**0.5)
    np.testing.assert_allclose(jit(lambda u: process.sample(u, [0.2, 1]))(u), states[1::2])


IMPOSSIBLE = {
    "drift < rate": lambda x: GammaProcess(shape=1, drift=x).esscher(RATE),
    "scale < 1": lambda x: GammaProcess(shape=1, scale=x).mean_corrected(RATE),
    r"\(rate - drift\) jump > 0": lambda x: PoissonProcess(intensity=1, drift=x).esscher(RATE),
    "jumps of both signs": lambda x: CompoundPoissonProcess(
        intensity=1, jump_mean=0.1, jump_sd=0, drift=x
    ).esscher(RATE),
    "volatility.4 / 4": lambda x: VarianceGamma(volatility=x, nu=4, skew=0).esscher(RATE),
    "no mean to correct": lambda x: VarianceGamma(volatility=x, nu=1, skew=0).mean_corrected(RATE),
    "volatility > 0": lambda x: BrownianMotion(volatility=x - 2).esscher(RATE),
    "intensity >= 0": lambda x: PoissonProcess(intensity=-x),
    "spot > 0": lambda x: GeometricBrownianMotion(spot=-x, volatility=1),
}


@pytest.mark.parametrize("condition", IMPOSSIBLE)
def test_impossible_parameters_are_refused(condition):
    with pytest.raises(ValueError, match=f"needs .*{condition}"):
        IMPOSSIBLE[condition](2.0)


def test_traced_parameters_are_refused_in_the_run():
    @dsim.model(uniforms=3)
    def model(theta, u):
        tilted = [IMPOSSIBLE[key](theta[i]) for i, key in enumerate(list(IMPOSSIBLE)[:5:2])]
        pair = BrownianMotion(volatility=1, correlation=theta[3] + (1 - theta[3]) * jnp.eye(3))
        return sum(process.cumulant(0.5) for process in tilted) + pair.sample(u, theta[4:]).sum()

    sound = np.array([-1, -1, 0.2, 0.5, 1])
    assert np.isfinite(dsim.expectation(model, sound, n=16).value)
    conditions = [*list(IMPOSSIBLE)[:5:2], "positive definite", "times that increase"]
    for place, (x, condition) in enumerate(zip([2, 2, 2, -0.7, -1], conditions, strict=True)):
        with pytest.raises(ValueError, match=f"needs .*{condition}.* fails at .*test_processes"):
            dsim.expectation(model, np.where(np.arange(5) == place, x, sound), n=16)


def test_shapes_that_do_not_fit_are_refused():
    with pytest.raises(ValueError, match="equally many uniforms"):
        BrownianMotion(volatility=1).sample(np.full(7, 0.5), TIMES)
    with pytest.raises(ValueError, match=r"JumpDiffusion.uniforms\(dates, assets\)"):
        JumpDiffusion(**LEVY[JumpDiffusion]).sample(np.full(5, 0.5), TIMES)
    with pytest.raises(ValueError, match="times that increase"):
        BrownianMotion(volatility=1).sample(np.full(5, 0.5), TIMES[::-1])
    with pytest.raises(ValueError, match="dependent assets"):
        VarianceGamma(volatility=[0.2, 0.3], nu=1, skew=0).esscher(RATE)
