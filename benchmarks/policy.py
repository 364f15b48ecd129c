"""What a gradient of `dsim.surrogate` costs as a neural policy grows, and whether it learns.

A point drifts at random on a line for 20 steps, and costs its square at each. A network of two
hidden layers sees it, and chooses to push it by -1, 0 or 1.
"""

from itertools import pairwise

from timing import best_of, print_table, use_one_core

use_one_core()

import jax
import jax.numpy as jnp
import optax

import dsim
from dsim.samplers import Categorical, Normal

STEPS, BATCH = 20, 256


def network(width):
    sizes = list(pairwise([1, width, width, 3]))
    pairs = zip(jax.random.split(jax.random.key(0), 3), sizes, strict=True)
    return [(jax.random.normal(key, (m, n)) / m**0.5, jnp.zeros(n)) for key, (m, n) in pairs]


def mean_cost(push, u):
    def step(x, u):
        x += push(x, u[0]) + Normal(scale=0.7).sample(u[1])
        return x, x**2

    return jax.lax.scan(step, 0.0, u)[1].mean()


@dsim.model(uniforms=(STEPS, 2))
def steered(layers, u):
    def push(x, u):
        signal = x[None]
        for weights, bias in layers[:-1]:
            signal = jnp.tanh(signal @ weights + bias)
        return Categorical(logits=signal @ layers[-1][0] + layers[-1][1]).sample(u) - 1

    return mean_cost(push, u)


@jax.jit
def plain(layers, key):
    return jax.vmap(steered, (None, 0))(layers, jax.random.uniform(key, (BATCH, STEPS, 2))).mean()


def costs(width):
    layers, key = network(width), jax.random.key(1)
    functions = plain, jax.jit(jax.grad(dsim.surrogate(steered, n=BATCH)))
    model, gradient = best_of(
        [lambda f=f: jax.block_until_ready(f(layers, key)) for f in functions]
    )
    weights = sum(x.size for x in jax.tree.leaves(layers))
    return f"{weights:,}", f"{1e3 * model:.1f}", f"{1e3 * gradient:.1f}", f"{gradient / model:.1f}"


def train(layers, steps=500):
    loss, optimizer = dsim.surrogate(steered, n=BATCH), optax.adam(3e-3)

    @jax.jit
    def step(layers, state, key):
        updates, state = optimizer.update(jax.grad(loss)(layers, key), state)
        return optax.apply_updates(layers, updates), state

    state = optimizer.init(layers)
    for key in jax.random.split(jax.random.key(2), steps):
        layers, state = step(layers, state, key)
    return layers


if __name__ == "__main__":
    header = ["Weights", "Model (ms)", "Gradient (ms)", "Ratio"]
    print_table(header, map(costs, (8, 30, 98, 314)))
    nearest = dsim.Model(lambda _, u: mean_cost(lambda x, _: -x.round().clip(-1, 1), u), (STEPS, 2))
    first = network(98)
    runs = {
        "At first": (steered, first),
        "Trained": (steered, train(first)),
        "Rounding": (nearest, 0),
    }
    found = {name: dsim.expectation(*run, n=20_000, progress=False) for name, run in runs.items()}
    rows = ([name, f"{x.value:.4f} +- {x.value_stderr:.4f}"] for name, x in found.items())
    print_table(["Policy", "Cost"], rows)
