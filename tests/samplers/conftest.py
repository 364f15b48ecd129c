"""These tests spend their time compiling. Each economy here applies to one program at a time."""

import math
from unittest.mock import patch

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from dsim.samplers import fastmath

UNOPTIMISED = {"xla_backend_optimization_level": 0}
if jax.__version_info__ < (0, 11):
    UNOPTIMISED["xla_cpu_use_fusion_emitters"] = False
WIDTH = 16


@pytest.fixture(autouse=True)
def double_precision():
    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="session")
def jit():
    """`jax.jit` with little optimisation, and with XLA's logarithms: ours double the code."""

    def quick(function):
        compiled = jax.jit(lambda *args: function(*args), compiler_options=UNOPTIMISED)
        return patch.object(fastmath, "_LEAST_SIZE", np.inf)(lambda *args: compiled(*args))

    return quick


@pytest.fixture(scope="session")
def evaluate():
    """A law's draws at u, its `cdf` and `log_prob` at x, and their slopes in each parameter.

    The arguments are broadcast and cut into pieces of one size, so each kind of law compiles once.
    """

    def everything(law, u, x):
        def values(law):
            return {"x": law.sample(u), "cdf": law.cdf(x), "log_prob": law.log_prob(x)}

        def along(weights):
            tangent = jax.tree.unflatten(jax.tree.structure(law), weights[:, None] + 0 * u)
            return jax.jvp(values, (law,), (tangent,))

        found, slopes = jax.vmap(along, out_axes=(None, 0))(jnp.eye(len(vars(law))))
        by_name = {name: {k: v[i] for k, v in slopes.items()} for i, name in enumerate(vars(law))}
        return found, by_name

    compiled = jax.jit(everything, compiler_options=UNOPTIMISED)

    def call(law, u=0.5, x=1.0):
        like = np.broadcast(u, x, *jax.tree.leaves(law))
        shape = math.ceil(like.size / WIDTH), WIDTH
        leaves, tree = jax.tree.flatten((law, u, x))
        cut = [np.resize(np.broadcast_to(y, like.shape).astype(float), shape) for y in leaves]
        pieces = [compiled(*tree.unflatten(piece)) for piece in zip(*cut, strict=True)]
        return jax.tree.map(lambda *ys: np.resize(np.concatenate(ys), like.shape), *pieces)

    return call
