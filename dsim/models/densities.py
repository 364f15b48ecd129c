"""The example of Peng et al. (2020) for densities."""

import jax.numpy as jnp
from jax import Array

from .._model import model


@model(uniforms=2)
def exponential_sum(theta: Array, u: Array) -> Array:
    """theta times one unit exponential plus another, with no law declared."""
    return -theta * jnp.log(u[0]) - jnp.log(u[1])
