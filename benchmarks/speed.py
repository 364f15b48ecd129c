"""IPA on one core: dsim against hand-derived numba and against `jit(vmap(grad))`."""

import baselines
import jax
import jax.numpy as jnp
import numpy as np
from timing import best_of, print_table, seconds, use_one_core

import dsim
from dsim.samplers import Exponential

CUSTOMERS = 500
RATES = np.array([2 / 3, 1 / 2, 1 / 2, 1 / 4, 2 / 3, 1.0])


def waits(gaps, services):
    def lindley(wait, x):
        return jnp.maximum(wait + x, 0.0), wait

    return jax.lax.scan(lindley, 0.0, services - gaps)[1].mean()


@dsim.model(uniforms=(CUSTOMERS, 2))
def mean_wait(theta, u):
    gaps = Exponential(rate=theta["arrival"]).sample(u[:, 0])
    return waits(gaps, Exponential(mean=theta["service"]).sample(u[:, 1]))


def plain_wait(theta, u):
    return waits(-jnp.log1p(-u[:, 0]) / theta["arrival"], -jnp.log1p(-u[:, 1]) * theta["service"])


def plain_pert(theta, u):
    x = jnp.array([4.5, 6, 3, 4, 3.5, 6]) - jnp.log1p(-u) / theta["rates"]
    return jnp.maximum(x[0] + x[3], jnp.maximum(x[0] + x[2], x[1]) + x[4]) + x[5]


def plain_jax(function, theta, shape, n, batch):
    @jax.jit
    def sums(theta, key):
        u = jax.random.uniform(key, (batch, *shape))
        results = jax.tree.leaves(jax.vmap(jax.value_and_grad(function), (None, 0))(theta, u))
        columns = jnp.column_stack(results)
        return jnp.stack([columns.sum(axis=0), (columns**2).sum(axis=0)])

    return lambda: np.sum([sums(theta, jax.random.key(i)) for i in range(n // batch)], axis=0)


def measure(name, model, theta, n, steps, others):
    def ours():
        return dsim.gradient(model, theta, n=n, method="ipa", progress=False)

    runs = {"dsim": ours, **others}
    first = [seconds(run) for run in runs.values()]
    result = ours()
    ours_now = np.hstack([result.value, *jax.tree.leaves(result.grad)])
    stderr = np.hstack([result.value_stderr, *jax.tree.leaves(result.grad_stderr)])
    for label, run in others.items():
        assert (abs(run()[0] / n - ours_now) < 4.5 * np.sqrt(2) * stderr).all(), f"{label} differs"
    times = best_of(list(runs.values()))
    for label, time, cold in zip(runs, times, first, strict=True):
        yield (
            name,
            label,
            f"{time / n / steps * 1e9:.1f}",
            f"{time / times[0]:.2f}",
            f"{cold - time:.1f}",
        )


def main():
    use_one_core()
    jax.config.update("jax_enable_x64", True)
    theta, n = {"arrival": 1.0, "service": 0.8}, 2**14
    others = {
        "numba": lambda: baselines.queue(1.0, 0.8, CUSTOMERS, n),
        "numba in lanes": lambda: baselines.queue_in_lanes(1.0, 0.8, CUSTOMERS, n),
        "jit(vmap(grad))": plain_jax(plain_wait, theta, (CUSTOMERS, 2), n, n),
        "jit(vmap(grad)), small batches": plain_jax(plain_wait, theta, (CUSTOMERS, 2), n, 1024),
    }
    rows = list(measure("queue, per customer", mean_wait, theta, n, CUSTOMERS, others))
    theta, n = {"rates": RATES}, 2**21
    others = {
        "numba": lambda: baselines.pert(RATES, n),
        "numba in lanes": lambda: baselines.pert_in_lanes(RATES, n),
        "jit(vmap(grad))": plain_jax(plain_pert, theta, (6,), n, n),
        "jit(vmap(grad)), small batches": plain_jax(plain_pert, theta, (6,), n, 16384),
    }
    rows += measure("PERT, per replication", dsim.models.pert, theta, n, 1, others)
    print_table(("model", "code", "ns", "time over dsim's", "compile (s)"), rows)


if __name__ == "__main__":
    main()
