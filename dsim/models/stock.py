"""Inventory under an (s, S) policy."""

import jax
import jax.numpy as jnp
from jax import Array

from .._model import Model, model
from ..samplers import Exponential


def inventory(
    periods: int = 10,
    *,
    setup: float = 5.0,
    unit: float = 1.0,
    holding: float = 1.0,
    shortage: float = 4.0,
) -> Model:
    """A model of the mean cost of a period. Stock starts at S, and is raised to S if below s.

    Demand is exponential, and what is not met waits. theta: `s`, `S` and `demand`, its mean.
    """

    @model(uniforms=periods)
    def mean_cost(theta: dict[str, Array], u: Array) -> Array:
        """The mean cost of a period under an (s, S) inventory policy."""

        def period(stock: Array, demand: Array) -> tuple[Array, Array]:
            orders = stock < theta["s"]
            left = jnp.where(orders, theta["S"], stock) - demand
            buying = jnp.where(orders, setup + unit * (theta["S"] - stock), 0)
            return left, buying + jnp.maximum(holding * left, -shortage * left)

        demands = Exponential(mean=theta["demand"]).sample(u)
        return jax.lax.scan(period, theta["S"], demands)[1].mean()

    return mean_cost
