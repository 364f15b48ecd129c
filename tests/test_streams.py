"""The uniforms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import dsim
from dsim.samplers import streams


def uniforms(count, n, **options):
    return dsim.simulate(dsim.Model(lambda theta, u: u, count), 0.0, n=n, **options)


def test_splitmix64_gives_its_published_outputs():
    published = [6457827717110365317, 3203168211198807973, 9817491932198370423]
    assert [streams.subkey(1234567, i) for i in range(3)] == published
    with jax.enable_x64():
        assert streams.splitmix64(jnp.uint64(1234567), jnp.arange(3)).tolist() == published


@pytest.mark.parametrize("dtype", [np.uint32, np.uint64])
def test_uniforms_are_never_0_or_1(dtype):
    with jax.enable_x64():
        low, high = streams.to_uniform(jnp.array([0, np.iinfo(dtype).max], dtype)).tolist()
    assert 0 < low == 1 - high


def test_uniforms_are_independent_across_indices_replications_and_seeds():
    first, second = uniforms(4, 200_000, seed=0), uniforms(4, 200_000, seed=1)
    columns = np.hstack([first[:-1], first[1:], second[:-1]])
    assert stats.kstest(first.ravel(), "uniform").pvalue > 1e-4
    correlations = np.corrcoef(columns.T)[np.triu_indices(12, 1)]
    assert abs(correlations).max() < 4.5 / np.sqrt(200_000)


def test_antithetic_pairs_mirror_each_other():
    u = uniforms(3, 100, sampling="antithetic")
    assert (u[::2] + u[1::2] == 1).all()


def test_scrambled_sobol_points_keep_their_strata():
    u = uniforms(40, 2**13, sampling="sobol")
    assert (np.sort(np.floor(u * 2**13), axis=0) == np.arange(2**13)[:, None]).all()
    boxes = np.floor(u[:, 0] * 2**6) * 2**7 + np.floor(u[:, 1] * 2**7)
    assert len(set(boxes)) == 2**13


def test_each_scrambled_point_is_uniform():
    model = dsim.Model(lambda theta, u: u, 2)
    points = [dsim.simulate(model, 0.0, n=3, sampling="sobol", seed=s)[2] for s in range(1000)]
    counts = np.histogram2d(*np.transpose(points), bins=4, range=[[0, 1], [0, 1]])[0]
    assert stats.chisquare(counts.ravel()).pvalue > 1e-4
