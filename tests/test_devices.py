"""Other hardware and another precision give the answer of one CPU in float64."""

import pickle
import re
import socket
import subprocess
import sys
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import dsim
from dsim._engine import backends, kernel
from dsim.estimators import GLR
from dsim.estimators._methods import METHODS
from dsim.optim._loop import Loop
from dsim.samplers import Exponential, Normal
from helpers import assert_gradient, assert_near, assert_value, flat

ROOT = Path(__file__).parent.parent
FIELDS = ["value", "value_stderr", "grad", "grad_stderr", "hessian", "theta", "theta_stderr", "n"]


@dsim.model(uniforms=2)
def total(mean, u):
    return Exponential(mean=mean).sample(u).sum()


@dsim.model(uniforms=1)
def exceeds(loc, u):
    return Normal(loc=loc, scale=1.0).sample(u[0]) > 1


@dsim.model(uniforms=1)
def miss(x, u):
    return (x - Exponential(mean=2.0).sample(u[0])) ** 2


def drift(a, x, u):
    return x / 2 + Exponential(mean=a).sample(u[0]), (x - 1) ** 2


CHAIN = dsim.Chain(lambda a: 0.0, drift, uniforms=1)

CALLS = {
    "score": partial(dsim.gradient, exceeds, 0.5, method="sf", n=30_001),
    "pairs": partial(dsim.gradient, total, 2.0, sampling="antithetic", n=10_002),
    "sobol": partial(dsim.expectation, total, 2.0, sampling="sobol", n=2**17),
    "tolerance": partial(dsim.expectation, total, 2.0, rtol=1e-3),
    "cvar": partial(dsim.cvar, total, 2.0, alpha=0.9, n=30_000),
    "chain": partial(dsim.gradient, CHAIN.stationary(50, 200), 1.0, method="sf", n=700),
    "search": partial(dsim.minimize, miss, 0.0, steps=300),
}


def assert_same(found, wanted, rtol=1e-8):
    for name in (name for name in FIELDS if hasattr(wanted, name)):
        numbers = (flat(getattr(result, name)) for result in (found, wanted))
        np.testing.assert_allclose(*numbers, rtol=rtol, err_msg=name)


@pytest.mark.parametrize("name", CALLS)
def test_four_devices_give_the_answer_of_one(name, monkeypatch):
    wanted = CALLS[name]()
    monkeypatch.setattr(backends.Executable, "_natively", None)  # so that all of it is sharded
    assert len(jax.devices()) == 4
    assert_same(CALLS[name](devices="all"), wanted)


def test_so_do_second_derivatives_comparisons_and_sweeps():
    def results(**options):
        options["n"] = 5000
        yield dsim.hessian(miss, 1.0, **options)
        yield dsim.compare(total, 2.0, methods=["mvd"], **options)["mvd"].result
        yield from dsim.sweep(total, [1.0, 2.0], **options).results

    for found, wanted in zip(results(devices="all"), results(), strict=True):
        assert_same(found, wanted)


def test_any_number_of_devices_gives_the_same_outputs():
    wanted = dsim.simulate(total, 2.0, n=5001)
    found = dsim.simulate(total, 2.0, n=5001, devices=jax.devices()[1:])
    np.testing.assert_allclose(found, wanted, rtol=1e-13)


@pytest.mark.parametrize("method", METHODS)
def test_xla_agrees_with_the_native_compiler(method, monkeypatch):
    def run():
        model = dsim.Model((total if method == "ipa" else exceeds).function, 1)
        return dsim.gradient(model, 0.5, method=method, n=20_000)

    wanted = run()
    monkeypatch.setenv("DSIM_NATIVE", "0")
    found = run()
    np.testing.assert_allclose([found.value, found.grad], [wanted.value, wanted.grad], rtol=1e-9)


# Gloo would listen wherever the host's name points, and JAX would look around for a cluster.
ON_LOOPBACK = """
import functools, pickle, sys
import jax
from jaxlib import _jax

script, address, number, answers = sys.argv[1:]
gloo = _jax.make_gloo_tcp_collectives
_jax.make_gloo_tcp_collectives = functools.partial(gloo, hostname="127.0.0.1")
jax.distributed.initialize = functools.partial(
    jax.distributed.initialize, address, 2, int(number),
    coordinator_bind_address=address, cluster_detection_method="deactivate",
)
exec(script, found := {})
assert (jax.device_count(), jax.local_device_count()) == (2, 1)
with open(answers, "wb") as file:
    pickle.dump({name: found[name] for name in ("slope", "risk", "best")}, file)
"""


def test_the_manuals_script_spans_two_processes(tmp_path):
    page = (ROOT / "docs" / "scaling.md").read_text()
    script = re.search(r'```python title="cluster.py"\n(.*?)```', page, re.DOTALL)[1]
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    files = [tmp_path / str(number) for number in range(2)]
    command = [sys.executable, "-c", ON_LOOPBACK, script, address]
    processes = [subprocess.Popen([*command, file.name, file], cwd=ROOT) for file in files]
    try:
        alone = script.replace("jax.distributed.initialize()", "").replace('"all"', "None")
        exec(alone, wanted := {})
        assert [process.wait(timeout=120) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
            process.wait()
    for file in files:
        for name, found in pickle.loads(file.read_bytes()).items():
            assert_same(found, wanted[name])


@pytest.mark.parametrize("dtype", [jnp.float64, jnp.float32])
@pytest.mark.parametrize("method", METHODS)
def test_every_kernel_lowers_for_cuda(method, dtype, monkeypatch):
    texts, make = [], backends.Executable.__init__

    def lower_too(self, function, shared, own, devices):
        with jax.enable_x64(True):
            traced = jax.jit(backends.across(tuple(jax.devices()), function)).trace(shared, own)
            texts.append(traced.lower(lowering_platforms=("cuda",)).as_text())
        make(self, function, shared, own, devices)

    monkeypatch.setattr(backends.Executable, "__init__", lower_too)
    model = dsim.Model(total.function if method == "ipa" else exceeds.function, 1)
    result = dsim.gradient(model, 0.5, method=method, dtype=dtype)
    assert_gradient(result, 1.0 if method == "ipa" else norm.pdf(0.5), 0.08)
    if method in ("ipa", "mvd"):
        chain = dsim.Chain(lambda a: 0.0, drift, uniforms=1)
        assert_gradient(dsim.gradient(chain.horizon(2), 1.0, method=method, dtype=dtype), 2.0)
        dsim.simulate(model, 0.5, dtype=dtype)
    logarithms = set(re.findall(r"stablehlo\.log\w* %\S+ : tensor<\S*x(f\d\d)>", "".join(texts)))
    assert logarithms == {f"f{jnp.finfo(dtype).bits}"}  # not the series that is meant for CPUs


def test_a_search_lowers_for_cuda(monkeypatch):
    texts, make = [], Loop.__init__

    def lower_too(self, *arguments, **options):
        make(self, *arguments, **options)
        compiled = self.advance

        def advance(*given):
            if not texts:
                traced = jax.jit(self._advance).trace(*given)
                texts.append(traced.lower(lowering_platforms=("cuda",)).as_text())
            return compiled(*given)

        self.advance = advance

    monkeypatch.setattr(Loop, "__init__", lower_too)
    result = dsim.minimize(dsim.Model(miss.function, 1), 0.0, steps=300, bounds=(-1, 5))
    assert_near(result.theta, result.theta_stderr, 2.0, 0.02)
    assert "stablehlo.log" in texts[0]


def test_tiles_are_sized_for_the_device():
    assert kernel._width(100, 200, cpu=True) == 512
    assert kernel._width(100, 200, cpu=False) == 2**16
    assert kernel._width(10**7, 8 * 10**6, cpu=False) == 128


def test_float32_uniforms_are_those_of_float64_and_never_0_or_1():
    model = dsim.Model(lambda theta, u: u, 2)
    for sampling in ("mc", "antithetic", "sobol"):
        single, double = (
            dsim.simulate(model, 0.0, n=4096, sampling=sampling, dtype=dtype)
            for dtype in (jnp.float32, jnp.float64)
        )
        assert single.dtype == np.float32
        np.testing.assert_allclose(single, double, rtol=0, atol=2.0**-24)


def test_a_billion_float32_replications_keep_their_accuracy():
    """A sum in float32 would stop growing after 2^24 of them."""
    model = dsim.Model(lambda shift, u: jnp.stack([u[0] + shift, 1 / u[0] / (1 - u[0])]), 1)
    result = dsim.expectation(model, 1.0, n=10**9, dtype=jnp.float32, progress=False)
    assert_near(result.value[0], result.value_stderr[0], 1.5, 7e-6)
    assert result.value_stderr[0] == pytest.approx((12 * 10**9) ** -0.5, rel=1e-3)
    assert np.isfinite(result.value[1])  # each of the 2^23 uniforms came up about 100 times


@pytest.mark.parametrize("name", CALLS)
def test_float32_works_throughout(name):
    wanted, found = CALLS[name](), CALLS[name](dtype=jnp.float32)
    assert flat(found.value).dtype == np.float64
    assert abs(found.value - wanted.value) < 0.05 * wanted.value_stderr
    assert_same(found, wanted, rtol=0.01)
    with pytest.raises(AssertionError):  # else it did not run in float32
        assert_same(found, wanted, rtol=1e-13)


def test_float32_error_bars_allow_for_rounding():
    """Here SPA has no variance, and GLR's score is nothing but rounding."""
    assert_gradient(
        dsim.gradient(exceeds, 0.5, method="spa", dtype=jnp.float32), norm.pdf(0.5), 2e-4
    )
    model = dsim.Model(lambda level, u: 3 * jnp.sqrt(u[0] ** 2) + u[1] < level, 2)
    result = dsim.gradient(model, 2.0, method=GLR(uniforms=[0]), dtype=jnp.float32)
    assert_gradient(result, 1 / 3, 2e-4)


def test_float32_quantiles_and_second_derivatives():
    model = dsim.Model(lambda loc, u: Normal(loc=loc, scale=1.0).sample(u[0]), 1)
    result = dsim.quantile(model, 100.0, alpha=0.5, n=10**6, dtype=jnp.float32)  # with many ties
    assert_value(result, 100.0, 1e-4)
    assert_gradient(result, 1.0, 2e-4)
    assert_near(result.density, result.density_stderr, norm.pdf(0), 0.01)
    floored = dsim.Model(lambda loc, u: jnp.maximum(model(loc, u), 100.0), 1)
    with pytest.raises(dsim.NotApplicableError, match="atom"):
        dsim.quantile(floored, 100.0, alpha=0.5, n=10**6, dtype=jnp.float32)
    result = dsim.hessian(exceeds, 0.5, dtype=jnp.float32)
    assert_near(result.hessian, result.hessian_stderr, 0.5 * norm.pdf(0.5), 0.03)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"devices": 5}, ValueError, "at most 4, as many as JAX sees"),
        ({"devices": "gpu"}, TypeError, "some of jax.devices"),
        ({"devices": []}, TypeError, "some of jax.devices"),
        ({"devices": jax.devices()[:1] * 2}, ValueError, "distinct"),
        ({"dtype": jnp.float32, "args": (np.array([2**40]),)}, ValueError, "needs 64 bits"),
        ({"dtype": jnp.float16}, ValueError, "or jnp.float32"),
        ({"dtype": "double trouble"}, ValueError, "or jnp.float32"),
    ],
)
def test_bad_hardware(options, error, words):
    with pytest.raises(error, match=words):
        dsim.gradient(total, 1.0, **options)
