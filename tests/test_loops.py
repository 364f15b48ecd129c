"""Loops run only where the model reaches them, endless ones are named, and Ctrl-C stops any."""

import contextlib
import inspect
import os
import signal
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import stats

import dsim
from dsim import _risk
from dsim._chains import kernel as walker
from dsim._engine import backends
from dsim._engine.inlining import flattened
from dsim._engine.kernel import Kernel
from dsim._native import machine
from dsim._quantiles import levels, ranking
from dsim.estimators._ir import cost as _cost
from dsim.estimators._ir.program import trace
from dsim.samplers import Bernoulli, Normal
from helpers import assert_gradient, assert_value

pytestmark = pytest.mark.filterwarnings("ignore:The paths were interrupted")


@pytest.fixture(params=["native", "xla"])
def backend(request, monkeypatch):
    if request.param == "xla":
        monkeypatch.setenv("DSIM_NATIVE", "0")
    elif not machine.available():
        pytest.skip("XLA runs everything here")


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(_cost, "LEAST_TURNS", 10_000)
    monkeypatch.setattr(_cost, "_LOOP_WORK", 0)


def strides(step):
    """To get from 0 to 1. It never does if the step is not positive."""
    return lax.while_loop(lambda s: s[0] < 1, lambda s: (s[0] + step, s[1] + 1.0), (0.0, 0.0))[1]


NAMED = rf"while_loop` at .*test_loops.py:{inspect.getsourcelines(strides)[1] + 2} .* does not end"


def guarded(theta, u):
    """Loops that would be endless in the lanes that do not reach them."""
    x = u[0] - 0.5

    def turn(s):
        return s[0] - 0.25, s[1] + strides(jnp.sign(s[0]))

    def never(_):
        scanned = lax.scan(lambda a, _: (a + strides(-theta), None), 0.0, length=2)[0]
        return scanned + lax.cond(theta > 0, strides, jnp.abs, -theta)

    def inner():
        return lax.cond(u[1] < 0.5, strides, jnp.zeros_like, jnp.sign(x) / 2)

    return jnp.stack(
        [
            lax.cond(x > 0, inner, lambda: 0.0),
            lax.while_loop(lambda s: s[0] > 0, turn, (x, 0.0))[1],
            lax.cond(x > 1, strides, jnp.zeros_like, -theta),
            lax.while_loop(lambda y: y > 1, never, x) - x,
        ]
    )


def test_a_loop_runs_only_in_the_lanes_that_reach_it(backend):
    assert_value(dsim.expectation(dsim.Model(guarded, 2), 1.0), np.array([0.5, 0.75, 0, 0]))


def test_so_it_is_where_dsim_did_not_write_the_loop(backend):
    def replication(theta, u):
        return [guarded(theta, u), u], jnp.zeros((), int)

    with jax.enable_x64(True):
        kernel = Kernel(replication, [np.float64(1)], 2, "mc", ())
    *found, u, v = kernel.values([np.float64(1)], 0, 0, 100)[0]
    wanted = [2 * (u > 0.5) * (v < 0.5), np.maximum(np.ceil(4 * u - 2), 0), 0 * u, 0 * u]
    np.testing.assert_array_equal(found, wanted)


def test_so_it_is_in_reruns_and_in_a_surrogate():
    def f(p, u):
        z = Bernoulli(p=p).sample(u).sum()
        return lax.cond(z > 0, lambda: strides(z / 4), lambda: 0.0)

    model = dsim.Model(f, 2)  # the mean is 8 p (1 - p) + 2 p^2
    assert_gradient(dsim.gradient(model, 0.25, method="mvd"), 5.0)
    slopes = jax.jit(jax.vmap(jax.grad(dsim.surrogate(model, method="mvd")), (None, 0)))
    found = np.asarray(slopes(0.25, jax.random.split(jax.random.key(0), 32)))
    assert abs(found.mean() - 5) < 4.5 * found.std(ddof=1) / 32**0.5 < 0.2


def test_no_loop_runs_past_the_last_replication(backend):
    def replication(known, u):
        return [strides(jnp.any(u[0] == known) - 0.5)], jnp.zeros((), int)

    with jax.enable_x64(True):
        kernel = Kernel(replication, [np.zeros(3)], 1, "mc", ())
    known = np.concatenate([kernel.uniforms_of(0, i) for i in range(3)])
    assert kernel.moments([known], 0, 0, 3).mean == 2


def test_no_loop_is_hoisted_out_of_one_that_may_not_begin():
    def nested(x):
        def turn(y):
            return y + lax.cond(x > 0, strides, jnp.abs, x)

        return lax.while_loop(lambda y: y < 0, turn, x)

    nodes = flattened(trace(nested, 1.0).program).nodes
    assert [node.name for node in nodes if node.bodies] == ["while"]


def rarely_stuck(theta, u):
    return theta * strides(jnp.where(u[0] < 1e-2, 0, 0.5)) + u[1]


def test_an_endless_loop_is_named_with_its_replication(backend):
    with pytest.raises(ValueError, match=NAMED) as caught:
        dsim.expectation(dsim.Model(rarely_stuck, 2), 1.0)
    assert caught.value.u[0] < 1e-2


def test_a_loop_that_always_runs_away_is_named(backend, impatient):
    with pytest.raises(ValueError, match=NAMED):
        dsim.gradient(dsim.Model(lambda t, u: t * strides(-u[0]), 1), 1.0, n=10**6)


def test_every_kind_of_call_names_it(impatient):
    model = dsim.Model(rarely_stuck, 2)
    chain = dsim.Chain(init=lambda t: 0.0, step=lambda t, x, u: (x, rarely_stuck(t, u)), uniforms=2)
    for call in (
        lambda: dsim.quantile(model, 1.0, alpha=0.5),
        lambda: dsim.expectation(chain.stationary(burn_in=10, steps=1000), 1.0),
        lambda: dsim.expectation(chain.horizon(5), 1.0, dtype=jnp.float32),
        lambda: dsim.sweep(model, [1.0, 2.0]),
    ):
        with pytest.raises(ValueError, match=NAMED):
            call()


def test_a_search_that_walks_into_one_names_it():
    def stuck_below_one(theta, u):
        return theta + u[0] + strides(jnp.where(lax.stop_gradient(theta) < 1, 0, 0.5))

    with pytest.warns(dsim.ConvergenceWarning, match=NAMED):
        found = dsim.minimize(dsim.Model(stuck_below_one, 1), 2.0, method="spsa")
    assert found.stopped == "failed"


@pytest.mark.skipif(not machine.available(), reason="only the native compiler counts these")
def test_so_is_a_loop_behind_a_custom_derivative(impatient):
    hidden = jax.custom_jvp(strides)
    hidden.defjvp(lambda x, dx: (strides(*x), 0 * dx[0]))
    with pytest.raises(ValueError, match=NAMED):
        dsim.expectation(dsim.Model(lambda t, u: hidden(-t * u[0]), 1), 1.0)


def test_millions_of_turns_are_not_endless():
    model = dsim.Model(lambda t, u: strides(jnp.where(u[0] < 2, t, 1)), 1)
    assert dsim.expectation(model, 2.0**-23, n=8).value == 2**23


@contextlib.contextmanager
def ctrl_c(monkeypatch, owner, name, when):
    """It is pressed once, just after the start of a call of `owner.name` for which `when` holds."""
    original, pressed = getattr(owner, name), threading.Lock()

    def pressing(*arguments, **keywords):
        if when(*arguments) and pressed.acquire(blocking=False):
            threading.Timer(0.05, os.kill, (os.getpid(), signal.SIGINT)).start()
        return original(*arguments, **keywords)

    monkeypatch.setattr(owner, name, pressing)
    previous, before = (
        signal.signal(signal.SIGINT, signal.default_int_handler),
        threading.enumerate(),
    )
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)
    for thread in set(threading.enumerate()).difference(before):
        if thread.name.startswith("dsim"):
            thread.join(60)
            assert not thread.is_alive()


def test_ctrl_c_stops_a_call_that_would_take_days(backend, monkeypatch):
    def slow(theta, u):
        def turn(s):
            return s[0] + 1, s[1] + strides(theta * (1 + u[0]) / (1 + s[0] % 2))

        return lax.while_loop(lambda s: s[0] < 10**6, turn, (0, 0.0))[1]

    running = ctrl_c(monkeypatch, backends.Executable, "_run", lambda *_: True)
    with running, pytest.raises(KeyboardInterrupt):
        dsim.expectation(dsim.Model(slow, 1), 1e-6, n=100)


shifted = dsim.Model(lambda theta, u: Normal(loc=theta, scale=theta).sample(u[0]), 1)
Z = stats.norm.ppf(0.9)


@pytest.mark.parametrize(
    ("function", "truth"), [(dsim.quantile, 1 + Z), (dsim.cvar, 1 + stats.norm.pdf(Z) / 0.1)]
)
def test_ctrl_c_keeps_the_last_whole_run_of_a_tail(function, truth, monkeypatch):
    long = ctrl_c(monkeypatch, ranking.Outputs, "rank", lambda outputs, _: outputs.n > 2**20)
    with long, pytest.warns(UserWarning, match="Interrupted"):
        result = function(shifted, 1.0, alpha=0.9, n=2**43)
    assert (result.stopped, result.n) == ("interrupt", 2**18)
    assert_value(result, truth)
    assert_gradient(result, truth)


def test_ctrl_c_in_the_second_pass_starts_no_third(monkeypatch):
    measure = levels.measure

    def endless(plan, budget, value):
        return measure(plan, budget if budget.n < 2**18 else _risk.replace(budget, n=2**50), value)

    monkeypatch.setattr(_risk, "_LONG_WORK", 0)
    monkeypatch.setattr(levels, "measure", endless)
    second = ctrl_c(monkeypatch, levels, "measure", lambda _, budget, value: budget.n == 2**20)
    with second, pytest.warns(UserWarning, match="Interrupted"):
        result = dsim.cvar(shifted, 1.0, alpha=0.9, n=2**20)
    assert (result.stopped, result.n) == ("interrupt", 2**15)


def reverting(theta, x, u):
    return theta[1] * x + Normal(loc=theta[0]).sample(u[0]), x


autoregression = dsim.Chain(init=lambda theta: 0.0, step=reverting, uniforms=1)


def once_at(monkeypatch, step):
    monkeypatch.setattr(walker, "_SLICE_WORK", 2**24)
    return ctrl_c(monkeypatch, walker.ChainKernel, "advance", lambda *call: call[4].t[0] > step)


def test_ctrl_c_keeps_the_steps_of_a_stationary_run(monkeypatch):
    goal = autoregression.stationary(burn_in=100, steps=10**12)
    with once_at(monkeypatch, 10_000), pytest.warns(UserWarning) as said:
        result = dsim.gradient(goal, np.array([1.0, 0.5]), method="ipa")
    assert result.stopped == "interrupt" and len(said) == 2
    assert "of their 1,000,000,000,000 steps" in result.warnings[0]
    assert_value(result, 2.0)
    assert_gradient(result, np.array([2.0, 4.0]))


def test_those_steps_are_checked_for_a_transient(monkeypatch):
    goal = autoregression.stationary(burn_in=100, steps=10**12)
    with once_at(monkeypatch, 10_000), pytest.warns(UserWarning):
        result = dsim.expectation(goal, np.array([1.0, 0.9999]))
    assert any("has not settled" in text for text in result.warnings)


def test_there_is_nothing_to_keep_during_the_burn_in(monkeypatch):
    goal = autoregression.stationary(burn_in=10**11, steps=10**12)
    with once_at(monkeypatch, 10_000), pytest.raises(KeyboardInterrupt):
        dsim.expectation(goal, np.array([1.0, 0.5]))


def test_a_loop_that_is_seldom_endless_is_not_searched():
    def creep(start, u):
        step = 100 * jnp.maximum(u[0] - 1e-4, 0)
        return lax.while_loop(lambda y: y < 10, lambda y: y + step, start)

    with pytest.raises(ValueError, match=r"test_loops.py.*(does not end|turns or more)"):
        dsim.gradient(dsim.Model(creep, 1), 1.0)
