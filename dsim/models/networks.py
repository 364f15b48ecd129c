"""Networks of activities and of components."""

import jax.numpy as jnp
from jax import Array

from .._model import model
from ..samplers import Exponential


@model(uniforms=6)
def pert(theta: dict[str, Array], u: Array) -> Array:
    """The length of a project of six activities (Volk-Makarewicz, chapter 2).

    Each takes a least time plus an exponential one. theta: `rates`, six of them.
    """
    x = jnp.array([4.5, 6, 3, 4, 3.5, 6]) + Exponential(rate=theta["rates"]).sample(u)
    return jnp.maximum(x[0] + x[3], jnp.maximum(x[0] + x[2], x[1]) + x[4]) + x[5]


@model(uniforms=6)
def pert_on_time(theta: dict[str, Array], u: Array) -> Array:
    """Whether the project of `pert` ends by its deadline. theta: `rates` and `deadline`."""
    return pert(theta, u) <= theta["deadline"]


@model(uniforms=5)
def reliability(theta: dict[str, Array], u: Array) -> Array:
    """The lifetime of a network of five components (Heidergott and Vazquez-Abad, example 6.9).

    It needs the first, the last, and either the second or both the third and the fourth.
    theta: `means`, of the five exponential lifetimes.
    """
    t = Exponential(mean=theta["means"]).sample(u)
    return jnp.minimum(jnp.minimum(t[0], t[4]), jnp.maximum(t[1], jnp.minimum(t[2], t[3])))


@model(uniforms=5)
def network_survives(theta: dict[str, Array], u: Array) -> Array:
    """Whether the network of `reliability` outlives a mission. theta: `means` and `mission`."""
    return reliability(theta, u) > theta["mission"]
