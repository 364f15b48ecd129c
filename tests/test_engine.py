"""Results, error bars, sampling schemes, tolerances and reproducibility."""

import collections
import gc
import os
import pickle
import signal
import threading
import warnings
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import dsim
from dsim._display import progress
from dsim._engine import chunks, kernel, runs
from dsim.samplers import Bernoulli, Exponential, Normal, streams
from helpers import assert_covers, assert_gradient, assert_value, compilations, flat

SAMPLINGS = ["mc", "antithetic", "sobol"]


def _square(theta, u):
    return Exponential(mean=theta).sample(u).sum() ** 2


square = dsim.Model(_square, 2)  # its mean is 6 theta^2
digital = dsim.Model(lambda theta, u: Normal(loc=theta).sample(u).sum() > 1, 2)


def test_the_mean_and_its_error_are_those_of_the_simulated_outputs():
    for n in (2, 37, 1024, 1025, 300_001):
        outputs, result = dsim.simulate(square, 1.5, n=n), dsim.expectation(square, 1.5, n=n)
        assert outputs.shape == (n,) and result.n == n
        assert result.value == pytest.approx(outputs.mean(), rel=1e-12)
        assert result.value_stderr == pytest.approx(stats.sem(outputs), rel=1e-10)
        interval = stats.t.interval(0.9, n - 1, outputs.mean(), stats.sem(outputs))
        assert result.value_ci(0.9) == pytest.approx(interval)


def test_the_engine_computes_what_plain_jax_does():
    queue, theta = dsim.models.gg1_queue(30), {"arrival": 1.0, "service": 0.8}
    u = dsim.simulate(dsim.Model(lambda theta, u: u, (30, 2)), 0.0, n=50)
    with jax.enable_x64():
        values, grads = jax.vmap(jax.value_and_grad(queue), (None, 0))(theta, u)
    np.testing.assert_allclose(dsim.simulate(queue, theta, n=50), values, rtol=1e-12)
    means = [np.asarray(x).mean() for x in jax.tree.leaves(grads)]
    np.testing.assert_allclose(flat(dsim.gradient(queue, theta, n=50).grad), means, rtol=1e-12)


def test_loops_and_branches_mapped_by_the_user():
    def doublings(theta, row):
        def turn(now):
            return now[0] + 1, jax.lax.cond(now[0] % 2 == 0, jnp.flip, jnp.cumsum, 2 * now[1])

        return jax.lax.while_loop(lambda now: now[1].sum() < theta, turn, (0, row))

    model = dsim.Model(lambda theta, u: jax.vmap(doublings, (None, 0))(theta, u), (2, 2))
    u = dsim.simulate(dsim.Model(lambda theta, u: u, (2, 2)), 0.0, n=50)
    with jax.enable_x64():
        expected = jax.vmap(model, (None, 0))(9.0, u)
    np.testing.assert_allclose(flat(dsim.simulate(model, 9.0, n=50)), flat(expected), rtol=1e-12)


def test_a_huge_mean_keeps_its_standard_error():
    model = dsim.Model(lambda theta, u: Normal(loc=theta).sample(u[0]), 1)
    result = dsim.expectation(model, 1e9, n=4_000_000)
    assert result.value_stderr == pytest.approx(1 / 2000, rel=0.002)
    assert abs(result.value - 1e9) < 4.5 / 2000


@pytest.mark.filterwarnings("ignore::dsim.VarianceWarning")
@pytest.mark.parametrize(
    ("method", "sampling"),
    [("ipa", "mc"), ("ipa", "antithetic"), ("sf", "sobol"), ("mvd", "mc"), ("auto", "mc")],
)
def test_intervals_cover(method, sampling):
    model, theta, truth = (square, 1.0, 12.0) if method == "ipa" else (digital, 0.5, np.pi**-0.5)
    options = {"method": method, "sampling": sampling, "n": 4096}
    assert_covers(lambda seed: dsim.gradient(model, theta, seed=seed, **options).grad_ci(), truth)


def test_antithetic_and_sobol_points_cut_the_error():
    model = dsim.Model(lambda theta, u: jnp.exp(theta * u.mean()), 5)
    truth = (5 * np.expm1(0.2)) ** 5
    plain, paired, even = (dsim.expectation(model, 1.0, sampling=name) for name in SAMPLINGS)
    for result in (plain, paired, even):
        assert_value(result, truth)
    assert paired.value_stderr < plain.value_stderr / 4
    assert even.value_stderr < plain.value_stderr / 100
    assert (even.n, even.dof) == (48 * 2048, 47)


def test_the_same_seed_gives_the_same_answer_on_any_cores_and_tiles(monkeypatch):
    first = dsim.gradient(square, 1.0, seed=3, n=3_000_000)
    assert dsim.gradient(square, 1.0, seed=4, n=3_000_000).grad != first.grad
    monkeypatch.setattr(chunks, "_threads", lambda kernels: 1)
    assert dsim.gradient(square, 1.0, seed=3, n=3_000_000).grad == first.grad
    monkeypatch.setattr(kernel, "_width", lambda *_: 64)
    retiled = dsim.gradient(dsim.Model(_square, 2), 1.0, seed=3, n=3_000_000)
    assert retiled.grad == pytest.approx(first.grad, rel=1e-12)


def test_seeds_of_every_kind():
    seeds = [1, -1, 2**70, jax.random.key(1), jax.random.key(2)]
    values = [dsim.expectation(square, 1.0, seed=seed, n=10).value for seed in seeds]
    assert len(set(values)) == len(seeds)
    assert dsim.expectation(square, 1.0, seed=np.int32(1), n=10).value == values[0]
    assert dsim.expectation(square, 1.0, seed=jax.random.PRNGKey(1), n=10).value == values[3]


def test_new_values_do_not_compile():
    @dsim.model(uniforms=1)
    def model(theta, u, data, k):
        return (Normal(loc=theta).sample(u[0]) > data.sum()) * k

    with compilations() as first:
        dsim.gradient(model, 0.0, args=(np.zeros(2), 1), sampling="sobol")
    with compilations() as second:
        result = dsim.gradient(model, 1, args=(np.ones(2), 3), n=7e5, seed=9, sampling="sobol")
    assert first and not second
    assert_gradient(result, 3 * stats.norm.pdf(1))


def test_compiled_forms_are_freed_with_their_model_and_not_pickled():
    model = dsim.Model(_square, 2)
    value = dsim.expectation(model, 1.0).value
    assert dsim.expectation(pickle.loads(pickle.dumps(model)), 1.0).value == value
    alive = weakref.ref(model)
    del model
    gc.collect()
    assert alive() is None


STRIKE = {"value": 1.0}


def test_a_changed_global_or_closure_is_noticed(monkeypatch):
    weights = np.ones(1)
    model = dsim.Model(lambda theta, u: theta * STRIKE["value"] * weights[0], 1)
    assert dsim.gradient(model, 1.0).grad == 1
    monkeypatch.setitem(STRIKE, "value", 2.0)
    assert dsim.gradient(model, 1.0).grad == 2
    weights[0] = 3
    assert dsim.gradient(model, 1.0).grad == 6


def test_pytrees_are_shaped_as_jax_jacobian_shapes_them():
    def mean(theta):
        return {"sum": theta["w"].sum() * theta["b"][0], "parts": (theta["w"] ** 2, theta["b"][1])}

    @dsim.model(uniforms={"scale": (), "unused": (2, 3)})
    def model(theta, u):
        assert u["unused"].shape == (2, 3)
        return jax.tree.map(lambda x: 2 * u["scale"] * x, mean(theta))

    theta = {"w": np.arange(6.0).reshape(2, 3), "b": (1.0, 2.0)}
    result, truth = dsim.gradient(model, theta), jax.jacobian(mean)(theta)
    for tree in (result.grad, result.grad_stderr, *result.grad_ci()):
        assert jax.tree.map(np.shape, tree) == jax.tree.map(np.shape, truth)
        assert all(isinstance(x, np.ndarray | np.float64) for x in jax.tree.leaves(tree))
    assert_gradient(result, truth)
    assert_value(result, mean(theta))
    assert dsim.simulate(model, theta, n=7)["parts"][0].shape == (7, 2, 3)
    assert "d parts.0[0, 0]/d b.0" in str(result)


def test_wrt_picks_keys_fields_and_places():
    Point = collections.namedtuple("Point", "x y")
    model = dsim.Model(lambda theta, u: (lambda x, y: x * (u[0] < y))(*jax.tree.leaves(theta)), 1)
    assert_gradient(dsim.gradient(model, {"x": 1, "y": 0.5}, wrt="x"), {"x": 0.5})
    assert_gradient(dsim.gradient(model, Point(1, 0.5), wrt=["x"]), {"x": 0.5})
    assert_gradient(dsim.gradient(model, (1, 0.5), wrt=0), {0: 0.5})


@pytest.mark.parametrize(
    "theta",
    [[1, 2], [1.0, np.float32(2)], np.array([1, 2]), np.float32([1, 2]), jnp.array([1.0, 2.0])],
)
def test_numbers_of_any_kind_in_theta(theta):
    result = dsim.gradient(dsim.Model(lambda theta, u: (theta**2 / 3).sum(), 0), theta, n=2)
    assert result.grad.dtype == np.float64
    assert result.grad == pytest.approx([2 / 3, 4 / 3], rel=1e-15)
    assert not jax.config.jax_enable_x64


def test_args_may_be_sizes_names_and_functions():
    @dsim.model(uniforms=4)
    def model(theta, u, count, reduce, name):
        return theta * reduce(u[:count]) * {"double": 2}[name]

    assert_gradient(dsim.gradient(model, 1.0, args=(3, jnp.sum, "double")), 3.0)
    assert_gradient(dsim.gradient(model, 1.0, args=(4, jnp.max, "double")), 1.6)


def test_simulate_keeps_the_type_of_each_output():
    model = dsim.Model(lambda theta, u: (u[0] < theta, (u * 3).astype(int)), 2)
    hit, digits = dsim.simulate(model, 0.5, n=1)
    assert (hit.dtype, hit.shape, digits.dtype, digits.shape) == (bool, (1,), np.int64, (1, 2))


def test_ten_thousand_parameters():
    model = dsim.Model(lambda theta, u: jnp.sum(theta**2) * u[0], 1)
    theta = np.linspace(1, 2, 10_000)
    assert_gradient(dsim.gradient(model, theta, n=4000), theta)


@pytest.mark.parametrize("sampling", SAMPLINGS)
def test_a_run_stops_at_its_tolerance(sampling):
    result = dsim.gradient(square, 1.0, rtol=0.002, sampling=sampling)
    low, high = result.grad_ci()
    assert result.stopped == "tolerance"
    assert (0.0002 if sampling == "sobol" else 0.001) < (high - low) / 2 / 12 < 0.00201
    assert_gradient(result, 12.0)
    assert dsim.expectation(square, 1.0, atol=0.02, sampling=sampling).value_stderr < 0.0103


def test_a_missed_tolerance_warns():
    with pytest.warns(dsim.VarianceWarning, match="tolerance was not met within n = 5,000"):
        assert dsim.gradient(square, 1.0, rtol=1e-5, n=5000).n == 5000


def test_no_variance_seen_does_not_meet_a_tolerance():
    rare = dsim.Model(lambda theta, u: Bernoulli(p=theta).sample(u[0]), 1)
    assert_value(dsim.expectation(rare, 3e-6, rtol=0.3), 3e-6, 0.2)


@pytest.mark.parametrize("sampling", ["mc", "sobol"])
def test_ctrl_c_keeps_what_was_computed(sampling, monkeypatch, capsys):
    dsim.gradient(square, 1.0, sampling=sampling)
    merge, sent = runs.Tally.__add__, threading.Event()

    def interrupting(first, second):
        if first.pooled.count > 200_000 and not sent.is_set():
            sent.set()
            os.kill(os.getpid(), signal.SIGINT)
        return merge(first, second)

    monkeypatch.setattr(runs.Tally, "__add__", interrupting)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.warns(UserWarning, match="Interrupted"):
            result = dsim.gradient(square, 1.0, n=10**10, sampling=sampling, progress=True)
    finally:
        signal.signal(signal.SIGINT, previous)
    assert result.stopped == "interrupt" and 100_000 < result.n < 10**8
    assert_gradient(result, 12.0)
    assert "replications" in capsys.readouterr().err


@pytest.mark.parametrize("sampling", SAMPLINGS)
def test_no_worker_touches_the_warning_filters(sampling, monkeypatch):
    """All threads share them. Two that each save and restore them can leave warnings off."""
    enter, threads = warnings.catch_warnings.__enter__, set()

    def noted(manager):
        threads.add(threading.current_thread())
        return enter(manager)

    monkeypatch.setattr(warnings.catch_warnings, "__enter__", noted)
    streams.sobol_directions.cache_clear()
    with warnings.catch_warnings():
        dsim.gradient(square, 1.0, n=2**21, sampling=sampling)
    assert threads == {threading.current_thread()}


def test_the_progress_bar_waits_for_a_long_run(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 1000)
    dsim.expectation(square, 1.0)
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)
    dsim.expectation(square, 1.0, progress=False)
    assert not capsys.readouterr().err
    dsim.expectation(square, 1.0)
    assert "replications" in capsys.readouterr().err
