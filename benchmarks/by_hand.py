"""dsim against numba derived by hand, and against `jit(vmap(grad))`. Part of `speed`."""

import os
import sys
from unittest import mock

from timing import best_of, cores, report, seconds, use_one_core

if "--one-core" in sys.argv:
    use_one_core()

import baselines
import jax
import jax.numpy as jnp
import numpy as np
from baselines import CUSTOMERS, DATES, DEADLINE, LANES, LEAST, STRIKE

import dsim
from dsim.samplers import Exponential, Normal

RATES = {"rates": np.array([2 / 3, 1 / 2, 1 / 2, 1 / 4, 2 / 3, 1.0])}
QUEUE, MARKET = {"arrival": 1.0, "service": 0.8}, {"rate": 0.05, "spot": 100.0, "vol": 0.2}


@dsim.model(uniforms=(CUSTOMERS, 2))
def mean_wait(theta, u):
    gaps = Exponential(rate=theta["arrival"]).sample(u[:, 0])
    services = Exponential(mean=theta["service"]).sample(u[:, 1])

    def lindley(wait, x):
        return jnp.maximum(wait + x, 0.0), wait

    return jax.lax.scan(lindley, 0.0, services - gaps)[1].mean()


@dsim.model(uniforms=6)
def length(theta, u):
    x = LEAST + Exponential(rate=theta["rates"]).sample(u)
    return jnp.maximum(x[0] + x[3], jnp.maximum(x[0] + x[2], x[1]) + x[4]) + x[5]


@dsim.model(uniforms=6)
def on_time(theta, u):
    return length(theta, u) <= DEADLINE


@dsim.model(uniforms=DATES)
def asian_call(theta, u):
    rate, vol, dt = theta["rate"], theta["vol"], 1 / DATES
    returns = Normal(loc=(rate - vol**2 / 2) * dt, scale=vol * dt**0.5).sample(u)
    prices = theta["spot"] * jnp.exp(jnp.cumsum(returns))
    return jnp.exp(-rate) * jnp.maximum(prices.mean() - STRIKE, 0)


# The model, theta, method, replications, and the baseline's name.
CASES = {
    "IPA, queue of 500": (mean_wait, QUEUE, "ipa", 2**17, "queue"),
    "IPA, PERT": (length, RATES, "ipa", 2**24, "pert"),
    "IPA, Asian call on 52 dates": (asian_call, MARKET, "ipa", 2**20, "asian"),
    "SF, P(PERT on time)": (on_time, RATES, "sf", 2**24, "score"),
    "MVD, P(PERT on time)": (on_time, RATES, "mvd", 2**23, "phantoms"),
}


def plain_jax(model, theta, n):
    """In batches that fit the cache, which is twice as fast as one batch."""
    batch = max(2**17 // np.prod(model.uniforms), 512)

    @jax.jit
    def sums(theta, key):
        u = jax.random.uniform(key, (batch, *model.uniforms))
        results = jax.vmap(jax.value_and_grad(model), (None, 0))(theta, u)
        columns = jnp.column_stack(jax.tree.leaves(results))
        return jnp.stack([columns.sum(axis=0), (columns**2).sum(axis=0)])

    def run():
        with jax.enable_x64(True):
            parts = [sums(theta, jax.random.key(i)) for i in range(n // 8 // batch)]
            return np.sum(parts, axis=0), len(parts) * batch

    return run


def by_numba(kernel, theta, n):
    flat, threads = np.hstack(jax.tree.leaves(theta)), cores()
    if threads == 1:
        return lambda: (kernel(flat, 0, n // LANES), n)
    parallel = baselines.on_all_cores(kernel)
    return lambda: (parallel(flat, n // LANES, threads), n)


def by_xla(model, theta, method, n):
    """As dsim runs where it has no native compiler."""
    twin = dsim.Model(model.function, model.uniforms)

    def run():
        with mock.patch.dict(os.environ, DSIM_NATIVE="0"):
            mean, variance = columns(dsim.gradient(twin, theta, n=n, method=method, progress=False))
        return n * np.array([mean, variance + mean**2]), n

    return run


def columns(result):
    """The mean and the variance of the value, and of each derivative."""
    stderr = np.hstack([result.value_stderr, *jax.tree.leaves(result.grad_stderr)])
    return np.hstack([result.value, *jax.tree.leaves(result.grad)]), result.n * stderr**2


def measure(label, model, theta, method, n, name):
    def ours():
        return dsim.gradient(model, theta, n=n, method=method, progress=False)

    others = {
        "numba, vectorised by hand": by_numba(getattr(baselines, f"{name}_in_lanes"), theta, n),
        "numba, a plain loop": by_numba(getattr(baselines, name), theta, n // 2),
    }
    if cores() == 1:
        others["dsim through XLA"] = by_xla(model, theta, method, n // 2)
    if method == "ipa" and cores() == 1:
        others["`jit(vmap(grad))`"] = plain_jax(model, theta, n)
    first = [seconds(run) for run in (ours, *others.values())]
    time, *times = best_of([ours, *others.values()])
    (mean, variance), where = columns(ours()), f"{cores()} core{'s' * (cores() > 1)}"
    report(f"{label}, {where}", "dsim", f"{time / n * 1e9:,.1f} ns; {first[0] - time:.1f} s")
    for (other, run), own, cold in zip(others.items(), times, first[1:], strict=True):
        (total, squares), count = run()
        spread = squares / count - (total / count) ** 2
        noise = np.sqrt(variance / n + spread / count)
        assert (abs(total / count - mean) < 4.5 * noise).all(), f"{other} differs on {label}"
        ratio, noisier = own / count / (time / n), spread[1:].sum() / variance[1:].sum()
        assert abs(noisier - 1) < 0.05, f"{other} has another variance on {label}"
        report(f"{label}, {where}", other, f"**{ratio:.2f}x**; {cold - own:.1f} s")


if __name__ == "__main__":
    for label, case in CASES.items():
        measure(label, *case)
