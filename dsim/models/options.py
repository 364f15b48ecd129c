"""Options under the model of Black and Scholes (1973).

theta: `spot`, `strike`, `rate`, `volatility` and `maturity`.
"""

import jax.numpy as jnp
from jax import Array

from .._model import model
from ..samplers import Normal

Market = dict[str, Array]


def _log_moneyness(theta: Market, u: Array) -> Array:
    """log(price / strike) at maturity."""
    spread = theta["volatility"] * jnp.sqrt(theta["maturity"])
    drift = theta["rate"] * theta["maturity"] - spread**2 / 2
    return Normal(loc=jnp.log(theta["spot"] / theta["strike"]) + drift, scale=spread).sample(u[0])


def _discount(theta: Market) -> Array:
    return jnp.exp(-theta["rate"] * theta["maturity"])


@model(uniforms=1)
def european_call(theta: Market, u: Array) -> Array:
    """The discounted payoff of a call."""
    return _discount(theta) * theta["strike"] * jnp.maximum(jnp.expm1(_log_moneyness(theta, u)), 0)


@model(uniforms=1)
def digital_call(theta: Market, u: Array) -> Array:
    """The discounted payoff of an option that pays 1 if the price ends above the strike."""
    return _discount(theta) * (_log_moneyness(theta, u) > 0)
