"""`dsim.optim` on its own."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from dsim import optim
from helpers import assert_covers


def descend(optimizer, gradient, theta, steps):
    def step(now, key):
        updates, state = optimizer.update(gradient(now[0], key), now[1], now[0])
        theta = optax.apply_updates(now[0], updates)
        return (theta, state), theta

    keys = jax.random.split(jax.random.key(0), steps)
    (_, state), path = jax.lax.scan(step, (theta, optimizer.init(theta)), keys)
    return state, path


def test_robbins_monro_with_harmonic_steps_is_the_sample_mean():
    optimizer = optax.chain(
        optim.robbins_monro(optim.harmonic_schedule(1.0)), optim.polyak_ruppert(10)
    )
    state, path = descend(optimizer, lambda x, key: x - jax.random.normal(key), jnp.array(9.0), 50)
    draws = jax.vmap(jax.random.normal)(jax.random.split(jax.random.key(0), 50))
    np.testing.assert_allclose(path, np.cumsum(draws) / np.arange(1, 51), atol=1e-5)
    assert float(state[-1].average) == pytest.approx(float(path[10:].mean()), abs=1e-5)
    assert float(optim.power_schedule(6.0, power=0.5, delay=5)(3)) == pytest.approx(2)


def test_self_tuning_finds_the_mean_of_skewed_noise_and_not_its_median():
    means = np.array([1e-3, 1, 1e3], np.float32)

    def gradient(x, key):
        return {"x": x["x"] - means * jax.random.exponential(key, (3,))}

    path = descend(optim.self_tuning(), gradient, {"x": jnp.ones(3)}, 20_000)[1]["x"]
    np.testing.assert_allclose(np.mean(path[10_000:], axis=0), means, rtol=0.045)


def test_the_error_bars_cover():
    """In a valley, at a firm bound, a standard error inside a bound, and on a constraint."""
    centre, valley = np.array([1, -2, -1, 0.007, 3]), np.eye(5)
    valley[0, 1] = valley[1, 0] = 0.8

    def loss(x, key):
        return (x - centre) @ valley @ (x - centre) / 2 + x @ jax.random.normal(key, (5,)) / 8

    def limit(x, key):
        return x[4] ** 2 * (1 + jax.random.normal(jax.random.fold_in(key, 1)) / 8) - 4

    results = optim.minimize(
        jax.value_and_grad(loss),
        [4.0, 4.0, 1.0, 1.0, 1.0],
        bounds=([None, None, 0, 0, None], None),
        constraints=[jax.value_and_grad(limit)],
        starts=400,
        steps=800,
        progress=False,
    )
    for i, truth in ((0, 1), (1, -2), (4, 2)):
        assert_covers(lambda run, i=i: [end[i] for end in results[run].theta_ci()], truth)
    theta, stderr = np.array([(x.theta, x.theta_stderr) for x in results]).swapaxes(0, 1)
    assert not theta[:, 2].any()
    assert not stderr[:, 2].any()
    at_bound = theta[:, 3] == 0
    assert at_bound.sum() > 10
    assert np.median(stderr[at_bound, 3]) > 0.003
    assert np.sum(abs(theta[:, 3] - 0.007) <= 1.96 * stderr[:, 3]) >= 361
    # No estimate from 400 gradients could do better than this.
    assert theta[:, 0].std() < 1.15 * np.linalg.norm(np.linalg.inv(valley)[0]) / 8 / 20
    assert np.mean([x.multipliers for x in results]) == pytest.approx(0.25, rel=0.02)
    assert np.mean([x.value for x in results]) == pytest.approx(1, abs=0.01)
