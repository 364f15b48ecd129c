"""The mining investment of Heidergott and Vazquez-Abad (example 6.3)."""

import jax.numpy as jnp
from jax import Array

from .._model import model
from ..samplers import Exponential


@model(uniforms=1)
def mining(theta: Array, u: Array) -> Array:
    """The net cost of investing theta, which yields an exponential amount of mean 50 theta."""
    ore = Exponential(mean=50 * theta).sample(u[0])
    return theta - ore / jnp.sqrt(ore + 1)
