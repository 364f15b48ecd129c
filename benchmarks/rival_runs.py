"""The estimators of optax 0.2.6 and NumPyro. `rivals` runs this in an environment of their own.

For each name that it reads, it prints the time of one sample, the time to compile, and the mean
and the variance of a sample's gradient.
"""

import json
import sys
import warnings
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import optax
from gaussian_problems import DATA, FUNCTIONS, GUIDE, NOISE_SD, PRIOR_MEAN, PRIOR_SD, START
from numpyro.distributions import Normal
from timing import seconds

BATCHES, SAMPLES = (2**10, 2**13, 2**16), 2**20


class Scored(Normal):
    reparametrized_params = ()


def model():
    with numpyro.plate("axes", 2):
        centre = numpyro.sample("centre", Scored(PRIOR_MEAN, PRIOR_SD))
        with numpyro.plate("points", len(DATA)):
            numpyro.sample("data", Normal(centre, NOISE_SD), obs=DATA)


def guide():
    loc, log_scale = (numpyro.param(name, jnp.asarray(x)) for name, x in GUIDE.items())
    with numpyro.plate("axes", 2):
        numpyro.sample("centre", Scored(loc, jnp.exp(log_scale)))


def by_numpyro(theta, key, batch):
    def slope(key):
        return jax.grad(numpyro.infer.TraceGraph_ELBO().loss, 1)(key, theta, model, guide)

    return jax.vmap(slope)(jax.random.split(key, batch))


def by_optax(jacobians, function, theta, key, batch):
    return jacobians(function, list(theta.values()), optax.multi_normal, key, batch)


ESTIMATORS = {
    "sf": optax.monte_carlo.score_function_jacobians,
    "mvd": optax.monte_carlo.measure_valued_jacobians,
}


@cache
def prepared(method, problem):
    """A run of `SAMPLES` at its best batch size, and the time to compile it."""
    sample = by_numpyro
    if problem in FUNCTIONS:
        sample = partial(by_optax, ESTIMATORS[method], FUNCTIONS[problem])
    theta = START if problem in FUNCTIONS else GUIDE

    @partial(jax.jit, static_argnums=1)
    def moments(theta, batch):
        def sums(key):
            slopes = jnp.hstack(jax.tree.leaves(sample(theta, key, batch)))
            return jnp.stack([slopes.mean(axis=0), (slopes**2).mean(axis=0)])

        return jax.lax.map(sums, jax.random.split(jax.random.key(0), SAMPLES // batch)).mean(axis=0)

    runs = [partial(lambda batch: np.asarray(moments(theta, batch)), size) for size in BATCHES]
    cold, warm = ([seconds(run) for run in runs] for _ in range(2))
    best = int(np.argmin(warm))
    return runs[best], cold[best] - warm[best]


if __name__ == "__main__":
    warnings.simplefilter("ignore", DeprecationWarning)
    jax.config.update("jax_enable_x64", True)
    for line in sys.stdin:
        run, compiling = prepared(*line.split())
        time, (mean, square) = seconds(run), run()
        found = time / SAMPLES, compiling, mean.tolist(), (square - mean**2).tolist(), SAMPLES
        print(json.dumps(found), flush=True)
