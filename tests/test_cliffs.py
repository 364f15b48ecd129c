"""Jumps that compare nothing, and slopes too steep to be hit, must not pass for smooth."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats
from scipy.special import expit

import dsim
from dsim.samplers import Bernoulli, Normal
from helpers import assert_gradient, assert_near, slope

norm = stats.norm
ROAD = np.array([0.6, 0.8])
WARNING = "a jump that compares nothing"


def reciprocal(x):
    return jnp.linalg.solve(jnp.diag(x + np.array([0, 9])), jnp.ones(2))[0]


# Each goes up by 1 at x = 0, and is flat elsewhere.
STEPS = {
    "a guarded sign": lambda x: x / (abs(x) + 1e-12) / 2,
    "a steep sigmoid": lambda x: jax.nn.sigmoid(1e9 * x),
    "a steep ramp": lambda x: jnp.clip(1e9 * x, 0, 1),
    "a direction": lambda x: x / jnp.linalg.norm((x + 1) * ROAD - ROAD) / 2,
    "a pole of tan": lambda x: (x / 4 - jnp.arctan(jnp.tan(x / 4 + np.pi / 2))) / np.pi,
    "a singular matrix": lambda x: (jnp.arctan(reciprocal(x)) + jnp.arctan(x)) / np.pi,
}
SIGN = STEPS["a guarded sign"]


def through_a_law(function):
    return dsim.Model(lambda theta, u: function(Normal(loc=theta).sample(u[0])), 1)


def directly(function):
    return dsim.Model(lambda theta, u: function(theta + Normal().sample(u[0])), 1)


@pytest.mark.parametrize("name", STEPS)
def test_auto_holds_the_draws(name):
    """The second term keeps IPA from being 0 throughout, which would be noticed anyway."""
    model = through_a_law(lambda x: STEPS[name](x) + x**2 / 8)
    result = dsim.gradient(model, 0.3)
    assert_gradient(result, norm.pdf(0.3) + 0.3 / 4)
    assert WARNING in str(result.rejected)


@pytest.mark.parametrize(
    ("theta", "options"),
    [
        (0.0, {}),
        (1e-4, {"sampling": "antithetic"}),
        (-0.5, {"dtype": jnp.float32}),
        (0.3, {"rtol": 0.05, "method": "ipa"}),
    ],
)
def test_with_no_law_to_hold_it_warns(theta, options):
    with pytest.warns(dsim.BiasWarning, match=f'{WARNING}.*abs.x. . 1e-12.*method="fd"') as caught:
        dsim.gradient(directly(lambda x: SIGN(x) + jnp.exp(x / 2)), theta, **options)
    assert 'method="sf"' not in str(caught[0].message)


@pytest.mark.parametrize("steps", [1, 40])
def test_it_is_found_with_any_seed_and_among_kinks(steps):
    def function(theta, u):
        x = theta + Normal().sample(u)
        return jnp.sum(SIGN(x) + jnp.maximum(x, 1))

    model = dsim.Model(function, steps)
    for seed in range(10):
        result = dsim.compare(model, 0.5, methods=["ipa"], n=1000, seed=seed)["ipa"].result
        assert any(WARNING in text for text in result.warnings), seed


def test_only_the_parameter_that_moves_it_is_blamed():
    def function(theta, u):
        return SIGN(theta["level"] - 1000 - Normal().sample(u[0])) + jnp.tanh(theta["gain"] * u[1])

    with pytest.warns() as caught:
        dsim.gradient(dsim.Model(function, 2), {"gain": 1.0, "level": 1000.0})
    (text,) = (str(each.message) for each in caught if each.category is dsim.BiasWarning)
    assert "theta['level'] moves a jump" in text


@pytest.mark.parametrize(
    "function",
    [
        lambda t, u: SIGN(t - u[0]) + t * u[0] + Bernoulli(p=t).sample(u[1]),
        lambda t, u: SIGN(t - u[0]) / 4 + t + Normal().sample(u[1]) > 0,
    ],
    ids=["beside a known jump", "inside its argument"],
)
def test_known_jumps_do_not_hide_it(function):
    with pytest.warns(dsim.BiasWarning, match=WARNING):
        dsim.gradient(dsim.Model(function, 2), 0.4, n=20_000)


def test_a_steep_slope_that_is_often_hit_is_trusted():
    model = dsim.Model(lambda t, u: jax.nn.sigmoid(300 * (t - 1000 + Normal().sample(u[0]))), 1)
    truth = integrate.quad(lambda y: expit(y) * expit(-y) * norm.pdf(y / 300), -40, 40)[0]
    result = dsim.gradient(model, 1000.0)
    assert result.method == "ipa"
    assert_gradient(result, truth, 0.05)


@pytest.mark.parametrize(
    ("function", "truth"),
    [
        (lambda t, u: 1 / (1 + u[0] - t), 1 / 0.01 - 1 / 1.01),
        (
            lambda t, u: jnp.exp(u[0] * t) / (1 - t),
            slope(lambda t: np.expm1(t) / t / (1 - t), 0.99, 1e-7),
        ),
        (lambda t, u: (t > u[0]) + 1 / (t + u[0]), 1 + 1 / 1.99 - 1 / 0.99),
    ],
    ids=["poles on one side", "a pole for all", "a known jump"],
)
def test_what_is_no_cliff(function, truth):
    assert_gradient(dsim.gradient(dsim.Model(function, 1), 0.99), truth, 0.03)


def test_rounding_is_no_cliff():
    def function(t, u):
        x = t * jnp.exp(3 * Normal().sample(u[0]))
        return jnp.stack([t * u[0], x / (1 + x) * (1 + x) - x])

    model = dsim.Model(function, 1)
    for seed in range(20):
        table = dsim.compare(model, 1.0, methods=["ipa"], n=2000, seed=seed)
        assert not any(WARNING in text for text in table["ipa"].result.warnings)


def in_units(function):
    """With `args`, the parameter and the output each get an offset and a scale."""

    def model(theta, u, offset=0.0, scale=1.0, level=0.0, shift=0.0):
        x = (theta + scale * Normal().sample(u[0]) + shift - (offset + shift)) / scale
        return level + function(x)

    return dsim.Model(model, 1)


UNITS = {
    jnp.float64: [(0, 1e-8, 0, 0), (0, 1e9, 0, 0), (1e9, 1, 0, 0), (0, 1, 1e9, 0), (0, 1, 0, 5e13)],
    jnp.float32: [(0, 1e-8, 0, 0), (0, 1e9, 0, 0), (1e4, 1, 0, 0), (0, 1, 1e4, 0), (0, 1, 0, 1e5)],
}


@pytest.mark.parametrize("dtype", UNITS)
def test_units_neither_hide_a_cliff_nor_make_one(dtype):
    sheer = in_units(lambda x: STEPS["a steep ramp"](x) + x / 4)
    smooth = in_units(lambda x: x / (1 + x * x))
    for units in UNITS[dtype]:
        options = {"args": tuple(map(float, units)), "dtype": dtype, "n": 20_000, "method": "ipa"}
        with pytest.warns() as caught:
            dsim.gradient(sheer, units[0] + 0.3 * min(units[1], 1), **options)
        assert any(WARNING in str(each.message) for each in caught), units
        assert not dsim.gradient(smooth, units[0] + 0.3 * units[1], **options).warnings


def test_a_cast_to_float32_is_a_cliff_only_where_it_is_coarse():
    model = dsim.Model(lambda t, u, c: (c + 4 * t * u[0]).astype(jnp.float32).astype(float) - c, 1)
    assert_gradient(dsim.gradient(model, 0.4, args=(1e5,)), 2.0)
    with pytest.warns(dsim.BiasWarning, match=WARNING):
        dsim.gradient(model, 0.4, args=(2.0**24,), method="ipa")


def test_a_kink_that_compares_nothing_is_a_cliff_of_the_slope():
    model = through_a_law(lambda x: jnp.sqrt((x - 1) ** 2 + (2 * x - 2) ** 2) + x**3)
    result = dsim.hessian(model, 0.3)
    assert_near(result.hessian, result.hessian_stderr, 2 * 5**0.5 * norm.pdf(0.7) + 1.8, 0.03)


def test_a_chain():
    def step(theta, x, u):
        return Normal(loc=theta).sample(u[0]), SIGN(x) + x**2 / 8

    chain = dsim.Chain(lambda theta: 0.0, step, uniforms=1)
    assert_gradient(dsim.gradient(chain.horizon(3), 0.3), 2 * (norm.pdf(0.3) + 0.3 / 4), 0.03)
    with pytest.warns(dsim.BiasWarning, match=WARNING):
        dsim.gradient(chain.stationary(5, 50), 0.3, method="ipa")


def test_a_search_warns_at_its_result():
    with pytest.warns(dsim.BiasWarning, match=f"At the result.*{WARNING}"):
        dsim.minimize(directly(lambda x: SIGN(x) + (x - 1) ** 2), 0.0, steps=300)


def test_a_comparison_of_large_amounts_is_no_cliff():
    @dsim.model(uniforms=1)
    def loses(t, u):
        return 1e9 * jnp.tanh(t + Normal().sample(u[0])) < 0

    assert_gradient(dsim.gradient(loses, 0.5, method="spa", n=1000), -stats.norm.pdf(0.5))
