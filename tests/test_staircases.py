"""A threshold on counts or resampled data makes a staircase, and `gradient` says so."""

import re

import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import stats

import dsim
from dsim._trace.problem import Problem
from dsim.estimators import FD
from dsim.estimators._analysis.staircases import staircase
from dsim.samplers import Bernoulli, Categorical, Exponential, Normal, Poisson
from helpers import assert_gradient

SALES = np.random.default_rng(3).gamma(4.0, 1.0, 300)


def resampled(v):
    return jnp.asarray(SALES)[Categorical(probs=jnp.ones(300)).sample(v)]


def count(v):
    return Poisson(rate=4.0).sample(v)


def waits(service, u):
    def customer(wait, v):
        own = service(v[0])
        return jnp.maximum(wait + own - Exponential(mean=6.0).sample(v[1]), 0), (wait, wait + own)

    return lax.scan(customer, 0.0, u.reshape(-1, 2))[1]


STAIRS = {
    "data": lambda t, u: resampled(u[0]) > t,
    "a sum of counts": lambda t, u: t * count(u).sum() > 20,
    "a count of events": lambda t, u: jnp.sum(u < 0.3) > t,
    "an index by hand": lambda t, u: jnp.asarray(SALES)[(300 * u[0]).astype(int)] > t,
    "rounded theta": lambda t, u: jnp.floor(t) * u[0],
    "fixed data": lambda t, u: jnp.mean(t < SALES) + u[0],
    "a day": lambda t, u: lax.scan(lambda day, v: (day + 1, v * (day < t)), 0, u)[1].sum(),
    "on some paths": lambda t, u: jnp.minimum(count(u[0]), 9 * u[1]) > t,
    "sojourns of those who do not wait": lambda t, u: waits(resampled, u)[1] < t,
}
SMOOTH = {
    "with noise": lambda t, u: resampled(u[0]) + Normal().sample(u[1]) > t,
    "through a law": lambda t, u: Poisson(rate=t).sample(u[0]) > 3,
    "one atom": lambda t, u: waits(resampled, u)[0] < t,
    "an atom at 0": lambda t, u: Bernoulli(p=0.5).sample(u[0]) * u[1] < t,
    "one step": lambda t, u: u[0] * (t > 1),
    "a kink": lambda t, u: jnp.minimum(count(u[0]), t),
}


@pytest.mark.parametrize("name", [*STAIRS, *SMOOTH])
def test_it_is_recognised_from_the_program(name):
    problem = Problem(dsim.Model((STAIRS | SMOOTH)[name], 6), 3.3)
    assert bool(staircase(problem.simulation, 0)) == (name in STAIRS)


def test_the_warning_names_the_line_and_a_step_that_gives_the_trend():
    @dsim.model(uniforms=1)
    def profit(stock, u):
        return 2 * jnp.minimum(resampled(u[0]), stock) - 10 * (resampled(u[0]) > stock)

    with pytest.warns(dsim.BiasWarning, match=r"staircase in theta.*test_staircases.py") as caught:
        result = dsim.gradient(profit, 4.0, n=4000)
    assert_gradient(result, 2 * np.mean(SALES > 4), 0.03)
    step = float(re.search(r"FD\(step=(.*?)\)", str(caught[0].message))[1])
    assert np.sum(abs(SALES - 4) < step) >= 10
    low, high = (np.mean(2 * np.minimum(SALES, s) - 10 * (s < SALES)) for s in (4 - step, 4 + step))
    assert_gradient(dsim.gradient(profit, 4.0, method=FD(step=step)), (high - low) / (2 * step))


@pytest.mark.filterwarnings("ignore:Every replication gave a derivative of 0")
@pytest.mark.parametrize("name", ["rounded theta", "on some paths"])
def test_other_staircases_are_warned_of(name):
    with pytest.warns(dsim.BiasWarning, match=r"staircase.*FD\(step=2\)"):
        dsim.gradient(dsim.Model(STAIRS[name], 2), 3.3, n=500)


def test_steps_of_no_height_are_not_warned_of():
    @dsim.model(uniforms=2)
    def sold(stock, u):
        demand = count(u[0])
        return jnp.where(demand > stock, stock, demand) + (stock * demand > 0) + (8 * u[1] < stock)

    assert_gradient(dsim.gradient(sold, 3.3, n=4000), stats.poisson.sf(3, 4) + 1 / 8, 0.03)


@pytest.mark.filterwarnings("ignore::dsim.VarianceWarning")
def test_a_chain_with_whole_demands():
    def day(reorder, stock, u):
        order = stock < reorder
        left = jnp.where(order, 20, stock) - count(u[0])
        return left, 30.0 * order + abs(left)

    chain = dsim.Chain(init=lambda reorder: 20.0, step=day, uniforms=1)
    with pytest.warns(dsim.BiasWarning, match=r"staircase.*stock < reorder.*step=2"):
        dsim.gradient(chain.stationary(burn_in=50, steps=100), 5.5, n=64)


@pytest.mark.parametrize("unit", [1e-2, 1.0])
def test_a_staircase_far_from_the_origin(unit):
    @dsim.model(uniforms=2)
    def late(t, u):
        return (1.7e9 + unit * resampled(u[0]) > 1.7e9 + unit * t) + t * u[1]

    with pytest.warns(dsim.BiasWarning, match="staircase"):
        dsim.gradient(late, 4.0, n=500)
