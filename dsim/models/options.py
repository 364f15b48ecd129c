"""Options under the model of Black and Scholes (1973)."""

import jax.numpy as jnp
from jax import Array

from .._model import Model, model
from ..samplers import MultivariateNormal, Normal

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
    """The discounted payoff of a call.

    theta: `spot`, `strike`, `rate`, `volatility` and `maturity`.
    """
    return _discount(theta) * theta["strike"] * jnp.maximum(jnp.expm1(_log_moneyness(theta, u)), 0)


@model(uniforms=1)
def digital_call(theta: Market, u: Array) -> Array:
    """The discounted payoff of an option that pays 1 if the price ends above the strike.

    theta: as for `european_call`.
    """
    return _discount(theta) * (_log_moneyness(theta, u) > 0)


def barrier_call(dates: int = 12) -> Model:
    """A model of a call that is void if on any of some dates the price is at a barrier.

    theta: `barrier`, and the entries of `european_call`.
    """

    @model(uniforms=dates)
    def up_and_out(theta: Market, u: Array) -> Array:
        """The discounted payoff of an up-and-out call, monitored on equally spaced dates."""
        step, sigma = theta["maturity"] / dates, theta["volatility"]
        returns = Normal(loc=(theta["rate"] - sigma**2 / 2) * step, scale=sigma * jnp.sqrt(step))
        path = jnp.cumsum(returns.sample(u))
        alive = jnp.all(path < jnp.log(theta["barrier"] / theta["spot"]))
        payoff = jnp.maximum(theta["spot"] * jnp.exp(path[-1]) - theta["strike"], 0)
        return _discount(theta) * alive * payoff

    return up_and_out


@model(uniforms=2)
def spread_option(theta: Market, u: Array) -> dict[str, Array]:
    """The discounted payoffs of a call and of a digital on the difference of two prices.

    theta: `spots` and `volatilities`, two each; `correlation`, `strike`, `rate` and `maturity`.
    """
    rho, spreads = theta["correlation"], theta["volatilities"] * jnp.sqrt(theta["maturity"])
    z = MultivariateNormal(mean=jnp.zeros(2), cov=jnp.array([[1, rho], [rho, 1]])).sample(u)
    prices = theta["spots"] * jnp.exp(spreads * z - spreads**2 / 2)
    gain = prices[0] - prices[1] - _discount(theta) * theta["strike"]
    return {"call": jnp.maximum(gain, 0), "digital": _discount(theta) * (gain > 0)}
