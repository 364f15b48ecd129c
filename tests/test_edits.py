"""An edit to anything that a model reads is seen at the next call, and nothing else compiles."""

import functools
import types

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax import lax
from scipy import stats

import dsim
from dsim.estimators import GLR, SF, SPA
from dsim.samplers import Distribution, Exponential, Normal, VarianceGamma
from helpers import assert_gradient, assert_value, compilations

helper = types.ModuleType("helper")
exec("def price():\n    return PRICE", vars(helper))


class Shop:
    __slots__ = ("own",)
    price = 1.0


SHOP, SERIES, ARRAY = Shop(), pd.Series([1.0], ["price"]), np.ones(3)


def set_price(price):
    helper.PRICE = Shop.price = SHOP.own = SERIES["price"] = ARRAY[:] = price


@pytest.fixture(autouse=True)
def _at_first():
    set_price(1.0)


def scaled(x):
    return x * helper.price()


def turn(x, _):
    return scaled(x), None


def counted_turn(i, x):
    return scaled(x)


def goes_on(state):
    return state[0] < helper.price()


saved = jax.checkpoint(scaled)
forward, backward = jax.custom_jvp(lambda x: x), jax.custom_vjp(lambda x: x)
forward.defjvps(lambda speed, *_: scaled(speed))
backward.defvjp(lambda x: (x, None), lambda _, slope: (scaled(slope),))


class Priced(Distribution):
    def inverse_cdf(self, u):
        return scaled(self.size) + 0 * u


# Each has the price for its slope.
READERS = {
    "a helper module's global": lambda t, u, shop: scaled(t),
    "a class attribute": lambda t, u, shop: t * SHOP.price,
    "a series": lambda t, u, shop: t * SERIES["price"],
    "an array": lambda t, u, shop: (t * ARRAY).mean(),
    "an object in args": lambda t, u, shop: t * shop.own,
    "scan": lambda t, u, shop: lax.scan(turn, t, length=1)[0],
    "fori_loop": lambda t, u, shop: lax.fori_loop(0, 1, counted_turn, t),
    "while_loop": lambda t, u, shop: t * lax.while_loop(goes_on, lambda s: (s[0] + 1,), (0,))[0],
    "cond": lambda t, u, shop: lax.cond(u[0] < 2, scaled, jnp.sin, t),
    "checkpoint": lambda t, u, shop: saved(t),
    "custom_jvp": lambda t, u, shop: forward(t),
    "custom_vjp": lambda t, u, shop: backward(t),
    "a law": lambda t, u, shop: Priced(size=t).sample(u[0]),
}


@pytest.mark.parametrize("reader", READERS)
def test_an_edit_is_seen_and_no_edit_compiles_nothing(reader):
    model = dsim.Model(READERS[reader], 1)
    slope = functools.partial(dsim.gradient, model, 1.0, args=(SHOP,), method="ipa", n=8)
    assert slope().grad == 1
    with compilations() as again:
        assert slope().grad == 1
    set_price(5.0)
    assert slope().grad == 5
    assert not again


def test_what_is_made_anew_at_each_trace_compiles_once():
    @dsim.model(uniforms=3)
    def model(theta, u):
        price = helper.price()
        called = jax.pure_callback(lambda x: x * price, u[0], u[0], vmap_method="expand_dims")
        tilted = VarianceGamma(volatility=theta, nu=0.3, skew=0.0).esscher(0.0)  # finds a root
        return called + 0 * (tilted.skew + lax.reduce(u, 0.0, lambda a, b: a + b, [0]))

    assert_value(dsim.expectation(model, 0.2, n=4096), 0.5)
    with compilations() as again:
        dsim.expectation(model, 0.3, n=4096)
    set_price(5.0)
    assert_value(dsim.expectation(model, 0.2, n=4096), 2.5)
    assert not again


def test_an_array_that_the_model_no_longer_reads_may_change():
    data = {"prices": np.ones(3)}
    model = dsim.Model(lambda theta, u: (theta * data["prices"]).mean(), 0)
    assert dsim.expectation(model, 1.0, n=8).value == 1
    old, data["prices"] = data["prices"], np.ones(3)
    old[:] = 5
    assert dsim.gradient(model, 1.0, n=8).grad == 1


def test_a_chain_and_a_surrogate_see_edits():
    chain = dsim.Chain(lambda theta: 0, lambda theta, x, u: (x + 1, scaled(theta)), 0)
    goal = chain.until(lambda theta, x: x >= SHOP.own)
    loss = dsim.surrogate(dsim.Model(lambda theta, u: scaled(theta), 0), n=2)
    assert dsim.gradient(goal, 1.0, n=8).grad == 1
    assert jax.grad(loss)(1.0, jax.random.key(0)) == 1
    helper.PRICE = 5.0
    assert dsim.gradient(goal, 1.0, n=8).grad == 5
    assert jax.grad(loss)(1.0, jax.random.key(0)) == 5
    SHOP.own = 3
    assert dsim.gradient(goal, 1.0, n=8).grad == 15


def test_an_edited_proposal_is_seen():
    model = dsim.Model(lambda theta, u: Normal(loc=theta).sample(u[0]) > 5, 1)
    law = Normal(loc=0.0)
    for proposal in (lambda law: Normal(loc=helper.price()), law):
        run = functools.partial(dsim.gradient, model, 0.0, method=SF(proposal=proposal))
        helper.PRICE = law.loc = 3.0
        rough = run()
        helper.PRICE = law.loc = 5.0
        assert_gradient(fine := run(), stats.norm.pdf(5))
        assert fine.grad_stderr < rough.grad_stderr / 1.5
        with compilations() as again:
            run()
        assert not again


def test_an_edited_conditional_or_g_is_seen():
    model = dsim.Model(lambda theta, u, shop: Normal(loc=theta).sample(u[0]) + u[1] > 0, 2)
    method = SPA(conditional=lambda theta, u, shop: Normal().cdf(shop.own * theta + u[1]))
    truth = stats.norm.cdf(1.5) - stats.norm.cdf(0.5)
    assert_gradient(dsim.gradient(model, 0.5, args=(SHOP,), method=method), truth)
    other = Shop()
    other.own = 5.0
    with pytest.warns(dsim.BiasWarning, match="does not have the mean of the model"):
        dsim.gradient(model, 0.5, args=(other,), method=method)

    def g(theta, u, shop):
        return Normal(loc=theta).sample(u[0]) + u[1] + (SHOP.price - 1) * theta

    method = GLR(g=g, uniforms=[0])
    assert_gradient(dsim.gradient(model, 0.5, args=(SHOP,), method=method), truth)
    Shop.price = 2.0
    with pytest.raises(dsim.NotApplicableError, match="cannot hold every jump still"):
        dsim.gradient(model, 0.5, args=(SHOP,), method=method)


def test_programs_that_differ_only_in_their_lines_name_their_own():
    def early(theta, u):
        return Exponential(rate=theta).sample(u[0])  # early

    def late(theta, u):
        return Exponential(rate=theta).sample(u[0])  # late

    model = dsim.Model(lambda theta, u, part: part(theta, u), 1)
    for part in (early, late, early):
        with pytest.raises(ValueError, match=f"# {part.__name__}"):
            dsim.expectation(model, -1.0, args=(part,), n=8)


def test_a_jitted_function_keeps_its_trace_as_in_jax():
    jitted = jax.jit(lambda x: scaled(x))
    model = dsim.Model(lambda theta, u: jitted(theta), 0)
    assert dsim.gradient(model, 1.0, n=8).grad == 1
    set_price(5.0)
    assert dsim.gradient(model, 1.0, n=8).grad == 1
    jitted.clear_cache()
    assert dsim.gradient(model, 1.0, n=8).grad == 5


def test_a_search_sees_an_edited_projection_and_does_not_resume_an_edited_model():
    model = dsim.Model(lambda theta, u: (theta - 9 * SHOP.own - u[0]) ** 2, 1)
    options = {"projection": lambda x: jnp.minimum(x, helper.price()), "progress": False}
    assert dsim.minimize(model, 0.0, **options).theta == pytest.approx(1)
    helper.PRICE = 5.0
    result = dsim.minimize(model, 0.0, **options)
    assert result.theta == pytest.approx(5)
    SHOP.own = 2.0
    with pytest.raises(ValueError, match="has changed since this search began"):
        dsim.minimize(model, resume=result)


def test_an_edited_end_of_a_cycle():
    ends = {"at": 0}
    chain = dsim.Chain(lambda t: 0, lambda t, x, u: ((x + 1) % 3, t * u[0]), 1)
    cycles = chain.regenerative(lambda t, x: x == ends["at"])
    assert dsim.gradient(cycles, 1.0, n=500).grad == pytest.approx(0.5, abs=0.05)
    ends["at"] = 1
    with pytest.raises(ValueError, match="another state than the first"):
        dsim.gradient(cycles, 1.0, n=500)
