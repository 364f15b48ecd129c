"""Models that are not built in, written as a newcomer would write them.

Their answers are central differences (a step of 1.5%, common random numbers, a million
replications) of separate programs that use neither dsim nor JAX.
"""

import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy.special import ndtri
from scipy import stats

import dsim
from dsim.estimators._handwritten import HandwrittenSF
from dsim.samplers import Exponential, Gamma, LogNormal, Normal, Weibull
from helpers import assert_near, slope

CALLS, AGENTS = 40, 3


@dsim.model(uniforms=(CALLS, 3))
def call_centre(theta, u):
    """Share of callers who hang up."""
    arrivals = jnp.cumsum(Exponential(rate=theta["rate"]).sample(u[:, 0]))
    talk = LogNormal(mu=theta["mu"], sigma=0.6).sample(u[:, 1])
    patience = -theta["patience"] * jnp.log(1 - u[:, 2])

    def call(free, x):
        t, s, p = x
        k = jnp.argmin(free)
        wait = jnp.maximum(free[k] - t, 0.0)
        gone = wait > p
        return jnp.where(gone, free, free.at[k].set(t + wait + s)), gone

    _, gone = lax.scan(call, jnp.zeros(AGENTS), (arrivals, talk, patience))
    return gone.mean()


@dsim.model(uniforms=(CALLS, 3))
def service_level(theta, u):
    """Share of callers answered within a target, with agents kept sorted."""
    gaps = -jnp.log(u[:, 0]) / theta["rate"]
    talk = -jnp.log(u[:, 1]) * theta["talk"]
    patience = -2.0 * jnp.log(u[:, 2])

    def call(work, x):
        gap, s, p = x
        work = jnp.maximum(work - gap, 0)
        wait = work[0]
        work = lax.cond(wait <= p, lambda w: jnp.sort(w.at[0].add(s)), lambda w: w, work)
        return work, (wait <= p) & (wait <= theta["target"])

    return lax.scan(call, jnp.zeros(AGENTS), (gaps, talk, patience))[1].mean()


@dsim.model(uniforms=(60, 2))
def gillespie(theta, u):
    """Number infected by day 10 among 30 people, event by event."""

    def alive(c):
        _, t, _, i = c
        return (i > 0) & (t < 10.0)

    def event(c):
        k, t, s, i = c
        infect, recover = theta["beta"] * s * i / 30, theta["gamma"] * i
        t = t - jnp.log(u[k, 0]) / (infect + recover)
        hit = u[k, 1] < infect / (infect + recover)
        s = jnp.where(hit & (t < 10.0), s - 1, s)
        return k + 1, t, s, jnp.where(hit, i + 1, i - 1)

    return 30 - lax.while_loop(alive, event, (0, 0.0, 28, 2))[2]


@dsim.model(uniforms=(50, 2))
def ruin(theta, u):
    """Ruin within ten years, with Pareto claims."""
    times = jnp.cumsum(-jnp.log1p(-u[:, 0]) / theta["rate"])
    claims = 2.0 * ((1 - u[:, 1]) ** (-1 / theta["alpha"]) - 1)
    surplus = theta["capital"] + theta["premium"] * times - jnp.cumsum(claims)
    return jnp.any((surplus < 0) & (times <= 10.0))


@dsim.model(uniforms=(24, 2))
def reservoir(theta, u):
    """Cost of rationing, shortage and floods over two years."""

    def month(level, v):
        weather = jnp.searchsorted(jnp.cumsum(jnp.array([theta["dry"], 0.5])), v[0])
        level = level + jnp.array([4.0, 10.0, 18.0])[weather] * LogNormal(sigma=0.4).sample(v[1])
        wanted = lax.cond(level < theta["trigger"], lambda: 7.0, lambda: 10.0)
        release = jnp.minimum(wanted, level)
        level = level - release
        flood = level > theta["capacity"]
        return jnp.clip(level, 0, theta["capacity"]), (10 - release) ** 2 + 5 * flood

    return lax.scan(month, 20.0, u)[1].sum()


@dsim.model(uniforms=(45, 2))
def repair(theta, u):
    """Machine-hours lost in 20 hours by four machines with one repairer."""
    first = Weibull(shape=2.0, scale=theta["life"]).sample(u[:4, 0])

    def mend(c):
        k, fails, free, lost = c
        m = jnp.argmin(fails)
        done = jnp.maximum(fails[m], free) + Exponential(rate=theta["speed"]).sample(u[k, 1])
        lost += jnp.minimum(done, 20.0) - fails[m]
        life = theta["life"] * jnp.sqrt(-jnp.log(1 - u[k, 0]))
        return k + 1, fails.at[m].set(done + life), done, lost

    return lax.while_loop(lambda c: (c[1].min() < 20.0) & (c[0] < 45), mend, (4, first, 0.0, 0.0))[
        3
    ]


# A model, theta, n, and for some parameters the answer and its standard error.
CASES = [
    (
        call_centre,
        {"rate": 2.5, "mu": 0.0, "patience": 2.0},
        100_000,
        {"rate": (0.11238, 0.0002), "mu": (0.33946, 0.00054), "patience": (-0.029106, 0.00013)},
    ),
    (
        service_level,
        {"rate": 2.5, "talk": 1.1, "target": 0.3},
        1_000,
        {"rate": (-0.2295, 0.00047), "target": (0.3719, 0.001)},
    ),
    (
        gillespie,
        {"beta": 0.6, "gamma": 0.25},
        100_000,
        {"beta": (33.096, 0.1), "gamma": (-45.732, 0.24)},
    ),
    (
        ruin,
        {"rate": 2.0, "alpha": 3.0, "capital": 5.0, "premium": 2.4},
        4_000,
        {"capital": (-0.049527, 0.00057), "premium": (-0.21176, 0.0017)},
    ),
    (
        reservoir,
        {"dry": 0.3, "trigger": 18.0, "capacity": 30.0},
        1_000,
        {"dry": (194.46, 0.96), "trigger": (2.012, 0.0073), "capacity": (-1.7529, 0.004)},
    ),
    (
        repair,
        {"life": 6.0, "speed": 1.0},
        50_000,
        {"life": (-3.0681, 0.0023), "speed": (-15.521, 0.0093)},
    ),
]


@pytest.mark.parametrize("case", CASES, ids=lambda case: case[0].function.__name__)
def test_auto_agrees_with_finite_differences(case):
    model, theta, n, answers = case
    result = dsim.gradient(model, theta, wrt=list(answers), n=n)
    for key, (answer, error) in answers.items():
        assert_near(result.grad[key], np.hypot(result.grad_stderr[key], error), answer, 0.09)
    assert model is reservoir or "every crossing" not in result.reason  # the slow search


# A draw, and its distribution function at 1.
BY_HAND = [
    (lambda t, v: -jnp.log(v) / t, lambda t: stats.expon.cdf(t)),
    (lambda t, v: -t * jnp.log1p(-v), lambda t: stats.expon.cdf(1 / t)),
    (lambda t, v: t * jnp.sqrt(-jnp.log(1 - v)), lambda t: stats.expon.cdf(t**-2)),
    (lambda t, v: 2 * (-2 * jnp.log(v)) ** t, lambda t: stats.expon.cdf(0.5 ** (1 / t) / 2)),
    (lambda t, v: (1 - v) ** (-t) / 2, lambda t: 1 - 2 ** (-1 / t)),
    (lambda t, v: t / Gamma(shape=2.0).sample(v), lambda t: stats.gamma.sf(t, 2)),
    (lambda t, v: t * Exponential(mean=t).sample(v), lambda t: stats.expon.cdf(t**-2)),
    (lambda t, v: 2 - t * Normal(loc=0.5).sample(v) - t, lambda t: stats.norm.sf(1 / t - 1.5)),
    (lambda t, v: t + ndtri(v) * t, lambda t: stats.norm.cdf(1 / t - 1)),
    (lambda t, v: 2 * (v < t), lambda t: 1 - t),
    (lambda t, v: 2 * (t * t <= v), lambda t: t * t),
]


def test_draws_written_by_hand_keep_their_values_and_get_their_scores():
    @dsim.model(uniforms=len(BY_HAND))
    def model(theta, u):
        return jnp.array([draw(theta[i], u[i]) < 1 for i, (draw, _) in enumerate(BY_HAND)])

    theta = np.full(len(BY_HAND), 0.7)
    result = dsim.gradient(model, theta, method=HandwrittenSF(), n=400_000)
    assert np.allclose(result.value, dsim.expectation(model, theta, n=400_000).value, rtol=1e-12)
    truths = [slope(cdf, 0.7) for _, cdf in BY_HAND]
    for entry in zip(np.diag(result.grad), np.diag(result.grad_stderr), truths, strict=True):
        assert_near(*entry, 0.05)


@pytest.mark.parametrize(
    "function",
    [
        lambda t, u: t - jnp.log(u[0]) > 1,  # the support moves
        lambda t, u: t * u[0] ** -0.5 > 1,
        lambda t, u: -t * jnp.log(u[0]) > u[0],  # the uniform has a second use
        lambda t, u: jnp.sum(u[0] < t * jnp.array([0.5, 1.0])),
    ],
)
def test_what_only_looks_like_a_draw_is_not_scored(function):
    with pytest.raises(dsim.NotApplicableError):
        dsim.gradient(dsim.Model(function, 1), 0.5, method=HandwrittenSF())


def test_a_factor_that_changes_sign_is_flagged():
    model = dsim.Model(lambda t, u: (t - u[0]) * jnp.log(u[1]) > 0, 2)
    with pytest.warns(UserWarning) as caught:
        dsim.gradient(model, 0.5, method=HandwrittenSF(), n=1000)
    assert any("crosses zero" in str(warning.message) for warning in caught)


def test_searchsorted_keeps_its_meaning_at_ties_and_in_long_tables():
    def places(theta, u):
        short, values = jnp.array([0.0, 1, 1, 2]), jnp.array([-1.0, 0, 1, 2, 3]) * theta
        found = [jnp.searchsorted(short, values, side=side) for side in ("left", "right")]
        return jnp.array([*found, jnp.searchsorted(jnp.arange(200.0), values)], float)

    result = dsim.expectation(dsim.Model(places, 0), 1.0, n=2)
    assert result.value.tolist() == [[0, 0, 1, 3, 4], [0, 1, 3, 4, 4], [0, 0, 1, 2, 3]]
