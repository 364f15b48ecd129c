"""Side effects, strict JAX settings, and inputs that JAX cannot take."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import release
from jax import lax
from jax.experimental import checkify, io_callback
from scipy import stats

import dsim
from dsim.samplers import Bernoulli, Exponential, Normal
from helpers import assert_gradient, assert_value

KEY = jax.random.key(0)


def accumulated(x):
    cell = jax.new_ref(jnp.zeros(()))  # a mutable array
    cell[...] += x
    return cell[...]


def in_a_loop(effect):
    def turn(total, x):
        effect(x)
        return total + x, None

    return dsim.Model(lambda theta, u: lax.scan(turn, 0.0, theta * u)[0], 2)


@pytest.mark.parametrize(
    ("effect", "message"),
    [
        (accumulated, "mutable array.*# a mutable array"),
        (jax.jit(accumulated), "mutable array.*# a mutable array"),
        (lambda x: checkify.check(x > 0, "positive"), r"checkify.check` at .*\"positive\""),
        (lambda x: io_callback(np.sin, x, x), r"io_callback` at .*np.sin.*pure_callback"),
    ],
)
def test_effects_that_matter_are_refused_with_their_line(effect, message):
    with pytest.raises(TypeError, match=message):
        dsim.expectation(in_a_loop(effect), 1.0)
    with pytest.raises(TypeError, match=message):
        dsim.surrogate(in_a_loop(effect))(1.0, KEY)


def test_a_mutable_array_from_outside_is_refused():
    cell = jax.new_ref(jnp.ones(()))
    with pytest.raises(TypeError, match=r"mutable array.*theta \* cell"):
        dsim.gradient(dsim.Model(lambda theta, u: theta * cell[...], 0), 1.0)


def test_effects_that_only_report_are_skipped_with_a_warning(capsys):
    def report(x):
        jax.debug.print("{}", x)
        jax.debug.callback(print, x)
        io_callback(print, None, x)
        checkify.debug_check(x > 0, "positive")

    model = in_a_loop(report)
    for _ in range(2):
        with pytest.warns(UserWarning, match="dsim does not run") as caught:
            assert_gradient(dsim.gradient(model, 1.0), 1.0)
        names = [str(each.message).split("`")[1] for each in caught]
        assert names == ["jax.debug.print", "jax.debug.callback", "io_callback"]
    assert not capsys.readouterr().out


@contextlib.contextmanager
def strict():
    with (
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
        jax.debug_nans(True),
        jax.debug_infs(True),
        jax.check_tracer_leaks(True),
    ):
        yield


def test_strict_settings():
    above = dsim.Model(lambda level, u: Normal().sample(u[0]) > level, 1)
    normal = dsim.Model(lambda mean, u: Normal(loc=mean).sample(u[0]), 1)
    chain = dsim.Chain(lambda mean: 0, lambda mean, x, u: (x, Exponential(mean=mean).sample(u)), 1)
    with strict(), jax.disable_jit(), jax.transfer_guard("disallow"):
        assert_gradient(dsim.gradient(above, 1.0), -stats.norm.pdf(1))
        assert_value(dsim.quantile(normal, 1.0, alpha=0.9), stats.norm.ppf(0.9, 1))
        assert_gradient(dsim.gradient(chain.stationary(10, 100), 1.0, n=512), 1.0)
        assert jax.config.jax_numpy_rank_promotion == "raise"


@pytest.mark.parametrize("x64", [False, True])
def test_strict_settings_in_a_surrogate(x64):
    loss = dsim.surrogate(dsim.Model(lambda p, u: Bernoulli(p=p).sample(u).sum(), 3), n=16)
    with strict(), jax.enable_x64(x64):
        assert jax.jit(jax.grad(loss))(0.3, KEY) == pytest.approx(3)


def test_laws_under_strict_promotion(monkeypatch):
    monkeypatch.setattr(jax, "jit", lambda f, **_: lambda *x: jax.eval_shape(f, *x))
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        assert all(release.outcome(law) is not None for law in release.laws())


def test_a_typed_key_in_args():
    model = dsim.Model(lambda theta, u, keys: theta * jax.random.uniform(keys[1]), 0)
    for seed in (1, 2):
        keys = jax.random.split(jax.random.key(seed))
        with jax.enable_x64(True):
            drawn = float(jax.random.uniform(keys[1]))
        with pytest.warns(dsim.BiasWarning, match="fixed key"):
            assert dsim.gradient(model, 1.0, args=(keys,), n=8).grad == pytest.approx(drawn)


def test_a_masked_array_is_refused_wherever_it_enters():
    masked = np.ma.array([1.0, 2.0], mask=[False, True])
    total = dsim.Model(lambda theta, u, x: (theta * x).sum(), 0)
    for run in (
        lambda: dsim.gradient(total, masked, args=(1.0,)),
        lambda: dsim.gradient(total, 1.0, args=(masked,)),
        lambda: dsim.gradient(dsim.Model(lambda theta, u: jnp.sum(theta * masked), 0), 1.0),
        lambda: Normal(loc=masked),
    ):
        with pytest.raises(TypeError, match=r"masked array.*compressed"):
            run()
    assert dsim.gradient(total, 1.0, args=(np.ma.array([1.0, 2.0]),), n=8).grad == 3


def test_none_is_a_theta_only_for_a_model_that_has_no_use_for_it():
    assert_value(dsim.expectation(dsim.Model(lambda theta, u: u[0], 1), None), 0.5)
    with pytest.raises(TypeError, match=r"theta is None, but the model uses it at .*theta \* u"):
        dsim.gradient(dsim.Model(lambda theta, u: theta * u[0], 1), None)
    with pytest.raises(TypeError, match=r"theta\['b'\] is None"):
        dsim.expectation(dsim.Model(lambda t, u: t["a"] + t["b"], 1), {"a": 1, "b": None})
