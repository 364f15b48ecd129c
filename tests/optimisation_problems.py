"""Problems with known optima. Each model takes `args=(unit, worth)`: theta is in units of `unit`,
and the output is multiplied by `worth`, so that a rescaled problem needs no new compilation.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy import optimize, stats

import dsim
import reference
from dsim.samplers import Exponential, LogNormal, Normal, Weibull


class Case(NamedTuple):
    model: Any
    start: Any
    best: Any
    value: float
    options: dict
    search: Any = dsim.minimize

    def solve(self, unit=1.0, worth=1.0, **options):
        options = {"args": (unit, worth), "progress": False, **self.options, **options}
        if "bounds" in options:
            options["bounds"] = jax.tree.map(lambda x: x * unit, options["bounds"])
        return self.search(self.model, np.multiply(self.start, unit), **options)


def rescalable(uniforms):
    def declare(function):
        return dsim.Model(lambda t, u, unit, worth: worth * function(t / unit, u), uniforms)

    return declare


def _least(function, start, **options):
    found = optimize.minimize(function, start, method="Nelder-Mead", tol=1e-7, **options)
    return found.x.squeeze(), found.fun


def mining():
    return Case(rescalable(1)(dsim.models.mining), 50.0, 9.852309976, -9.780106293, {})


def house_selling():
    """As in `dsim.models`, which takes no `args`."""

    def next_offer(price, offer, u, unit, worth):
        return Weibull(shape=2.0, scale=10.0).sample(u[0]), 0.5 * worth

    goal = dsim.Chain(lambda price: 0.0, next_offer, 1).until(
        lambda price, offer, unit, worth: offer >= price / unit,
        lambda price, offer, unit, worth: -worth * offer,
    )
    return Case(goal, 5.0, 13.49007994, -13.49007994, {"bounds": (0, 25)})


@rescalable(1)
def profit(stock, u):
    return 3 * jnp.minimum(LogNormal(mu=1.0, sigma=0.5).sample(u[0]), stock) - stock


def newsvendor():
    z = stats.norm.ppf(2 / 3)
    value = 3 * np.exp(1.125) * stats.norm.cdf(z - 0.5)
    return Case(profit, 0.0, np.exp(1 + z / 2), value, {"bounds": (0, None)}, dsim.maximize)


def service_rate():
    """The long-run sojourn in an M/M/1 queue is 1 / (mu - 1). Speed costs mu^2 / 8."""

    def customer(theta, wait, u, unit, worth):
        rate = theta / unit
        sojourn = wait + Exponential(rate=rate).sample(u[0])
        wait = jnp.maximum(sojourn - Exponential(rate=1.0).sample(u[1]), 0)
        return wait, worth * (sojourn + rate**2 / 8)

    goal = dsim.Chain(lambda theta: 0.0, customer, 2).regenerative(lambda theta, wait: wait == 0)
    best = _least(lambda mu: 1 / (mu[0] - 1) + mu[0] ** 2 / 8, 2.0)
    return Case(goal, 10.0, *best, {"bounds": (1.1, None)})


def inventory():
    stock = dsim.models.inventory(4)
    cost = rescalable(4)(lambda x, u: stock({"s": x[0], "S": x[1], "demand": 2.0}, u))
    best = _least(lambda x: reference.inventory_cost(*x, 2.0, periods=4, points=201), [1.0, 5.0])
    return Case(cost, [4.0, 12.0], *best, {})


def pert():
    """A rate of 6 is shared among two activities in parallel and one after them."""

    @rescalable(3)
    def length(rates, u):
        x = Exponential(rate=rates / np.array([1.0, 3.0, 2.0])).sample(u)
        return jnp.maximum(x[0], x[1]) + x[2]

    def exact(r):
        a, b, c = r[0], r[1] / 3, (6 - r.sum()) / 2
        return 1 / a + 1 / b - 1 / (a + b) + 1 / c

    rates, value = _least(exact, [1.0, 2.0])
    options = {"projection": budget(1.0), "bounds": (0.1, None)}
    return Case(length, [4.0, 1.0, 1.0], np.append(rates, 6 - rates.sum()), value, options)


@functools.cache
def budget(unit):
    return functools.partial(optax.projections.projection_simplex, scale=6 * unit)


MEANS, SPREADS = np.array([0.02, 0.06, 0.1, -0.2]), np.array([0.1, 0.15, 0.3, 0.2])


@rescalable(4)
def loss(weights, u):
    return -jnp.sum(weights * Normal(loc=MEANS, scale=SPREADS).sample(u))


def portfolio():
    """The CVaR of a normal loss. The last asset is too poor to hold."""
    factor = stats.norm.pdf(stats.norm.ppf(0.95)) / 0.05

    def exact(w):
        w = np.append(w, [1 - w.sum(), 0])
        return factor * np.linalg.norm(w * SPREADS) - w @ MEANS

    w, value = _least(exact, [0.5, 0.3])
    options = {
        "objective": "cvar",
        "alpha": 0.95,
        "projection": optax.projections.projection_simplex,
    }
    return Case(loss, [0.25] * 4, np.append(w, [1 - w.sum(), 0]), value, options)


@dsim.model(uniforms=10)
def bermudan_put(levels, u):
    """Spot 36, strike 40, rate 0.06, volatility 0.2; exercised on the first date below a level."""
    spots = 36 * jnp.exp(jnp.cumsum(Normal(loc=0.004, scale=0.2 * 0.1**0.5).sample(u)))
    below = spots < jnp.append(levels, 40.0)
    payoffs = np.exp(-0.006 * np.arange(1, 11)) * (40 - spots)
    return jnp.where(below.any(), payoffs[jnp.argmax(below)], 0)


def bermudan_value(levels):
    """By backward induction on a grid of log prices. With no levels, that of the best policy."""
    grid, spacing = np.linspace(np.log(10), np.log(120), 1500, retstep=True)

    def discounted(start):
        return stats.norm.pdf(grid - start, 0.004, 0.2 * 0.1**0.5) * spacing * np.exp(-0.006)

    step, exercise = discounted(grid[:, None]), 40 - np.exp(grid)
    value = np.maximum(exercise, 0)
    for date in reversed(range(9)):
        value = step @ value
        if levels is None:
            share = exercise > value
        else:
            share = np.clip((np.log(levels[date]) - grid) / spacing + 0.5, 0, 1)
        value += share * (exercise - value)
    return discounted(np.log(36)) @ value


MAKERS = (mining, house_selling, newsvendor, service_rate, inventory, pert, portfolio)
CASES = {make.__name__: functools.cache(make) for make in MAKERS}
