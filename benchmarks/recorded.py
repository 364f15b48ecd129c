"""Seeded results across the whole API, to show that a change leaves them the same to the bit.

    python3 bootstrap.py bench recorded FILE [NAME ...]

If FILE does not exist, the results are written to it. Otherwise they are compared with it. The
bits depend on the processor and on the version of JAX, so no such file is kept in the project.
"""

import json
import sys
import warnings
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import dsim
from dsim.estimators import FD
from dsim.samplers import Bernoulli, Exponential, Normal

THETA = {"mean": 1.0, "limit": 2.5}
TEXTS = ("seconds", "search_seconds", "reason", "hessian_reason", "warnings", "rejected")


@dsim.model(uniforms=3)
def duration(theta, u):
    return Exponential(mean=theta["mean"]).sample(u).sum() - theta["limit"]


late = dsim.Model(lambda theta, u: duration(theta, u) > 0, 3)
call = dsim.Model(lambda theta, u: jnp.maximum(Normal(loc=theta).sample(u[0]), 0), 1)
miss = dsim.Model(lambda theta, u: (theta - u[0]) ** 2 + (u[1] > theta), 2)


@dsim.model(uniforms=12)
def arrivals(end, u):
    def turn(now):
        return now[0] + 1, now[1] - jnp.log(u[now[0]])

    return lax.while_loop(lambda now: now[1] < end, turn, (0, 0.0))[0]


def customer(theta, wait, u):
    after = (
        wait + Exponential(mean=theta["mean"]).sample(u[0]) - 2 * Exponential(mean=1).sample(u[1])
    )
    return jnp.maximum(after, 0), after > theta["limit"]


def move(p, x, u):
    return jnp.clip(x + 2 * Bernoulli(p=p).sample(u[0]) - 1, 0, 5), x


queue, walk = dsim.Chain(lambda _: 0.0, customer, 2), dsim.Chain(lambda _: 0.0, move, 1)
gradient = partial(dsim.gradient, n=3000)
quantile = partial(dsim.quantile, duration, THETA, alpha=0.9, n=5000)


def surrogate(method):
    loss = dsim.surrogate(late, method=method, n=64)
    mean = jax.jit(jax.grad(lambda mean: loss(THETA | {"mean": mean}, jax.random.key(0))))(1.0)
    return {"grad": float(mean)}


CALLS = {
    "simulate": lambda: {"outputs": dsim.simulate(duration, THETA, n=5).tolist()},
    "expectation": lambda: dsim.expectation(duration, THETA, rtol=0.05),
    "ipa": lambda: gradient(duration, THETA, sampling="sobol"),
    "sf": lambda: gradient(late, THETA, wrt="mean", method="sf"),
    "mvd": lambda: gradient(late, THETA, wrt="mean", method="mvd", sampling="antithetic"),
    "auto": lambda: gradient(late, THETA),
    "glr": lambda: gradient(late, THETA, method="glr"),
    "fd": lambda: gradient(late, THETA, method=FD(scheme="forward", common=False)),
    "loop": lambda: gradient(arrivals, 0.5),
    "density": lambda: dsim.density(duration, THETA, at=0.0, n=2000),
    "quantile": lambda: quantile(),
    "batches": lambda: quantile(wrt="mean", method="sf"),
    "batches by fd": lambda: quantile(method="fd"),
    "cvar": lambda: dsim.cvar(duration, THETA, alpha=0.9, n=5000),
    "hessian": lambda: dsim.hessian(call, 0.3, n=3000),
    "hessian by fd": lambda: dsim.hessian(call, 0.3, n=3000, method=("fd", "ipa")),
    "sweep": lambda: dsim.sweep(call, [0.0, 0.5], n=2000).results[1],
    "horizon": lambda: gradient(queue.horizon(10), THETA, wrt="limit"),
    "regenerative": lambda: gradient(walk.regenerative(lambda p, x: x == 0), 0.4),
    "stationary": lambda: gradient(walk.stationary(100, 200), 0.4, n=300, method="fd"),
    "surrogate": lambda: surrogate("auto"),
    "minimize": lambda: dsim.minimize(miss, 0.2, bounds=(0, 0.95), steps=100),
}


def numbers(name):
    result = CALLS[name]()
    found = result if isinstance(result, dict) else result.to_dict()
    return json.dumps(
        {key: x for key, x in found.items() if key not in TEXTS}, default=np.ndarray.tolist
    )


def main(file, *names):
    warnings.simplefilter("ignore")
    path, found = Path(file), {name: numbers(name) for name in names or CALLS}
    if not path.exists():
        return path.write_text(json.dumps(found, indent=1))
    before = json.loads(path.read_text())
    changed = [name for name in found if found[name] != before[name]]
    for name in changed:
        print(f"{name} was\n  {before[name][:300]}\nand is\n  {found[name][:300]}")
    print(f"{len(found) - len(changed)} of {len(found)} results are the same to the bit.")
    sys.exit(bool(changed))


if __name__ == "__main__":
    main(*sys.argv[1:])
