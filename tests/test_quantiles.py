"""Quantiles, CVaR and order statistics."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import dsim
from dsim._quantiles import ranking
from dsim._quantiles.order_statistics import Ranks
from dsim.estimators import FD, MVD, SF, SPA
from dsim.estimators.rule import Parts
from dsim.models import credit_loss, network_sojourn, pert, steel, stock_return
from dsim.samplers import Bernoulli, Exponential, Poisson
from helpers import assert_covers, assert_each, assert_gradient, assert_near, assert_value, slope
from reference import QUANTILES

(STEEL,) = QUANTILES["steel"]


@pytest.mark.parametrize("model", [steel, stock_return, credit_loss, network_sojourn])
def test_the_published_quantiles(model):
    known = QUANTILES[model.__name__][0]
    result = dsim.quantile(model, known.theta, alpha=known.alpha)
    assert_value(result, known.value, 0.01)
    assert_gradient(result, known.grad)


def test_several_levels_at_once_and_the_density():
    alphas, values, grads = zip(
        *((k.alpha, k.value, k.grad["rates"]) for k in QUANTILES["pert"]), strict=True
    )
    result = dsim.quantile(pert, QUANTILES["pert"][0].theta, alpha=alphas, n=2**16)
    assert_value(result, values, 0.01)
    assert_each(result, {"rates": np.array(grads)}, 0.06)
    assert_near(
        result.density, result.density_stderr, [0.0316585087, 0.120424748, 0.01568994949], 0.02
    )
    assert result.grad_stderr["rates"][0, 3] < 0.443 / 2  # the best of the thesis, halved
    assert "density [2]" in repr(result)


def test_the_value_is_the_order_statistic_of_the_sample(monkeypatch):
    z = np.sort(dsim.simulate(steel, STEEL.theta, n=300_000, seed=3))
    monkeypatch.setattr(ranking, "_KEPT", 0)
    result = dsim.quantile(steel, STEEL.theta, alpha=0.95, n=300_000, seed=3)
    assert result.value == pytest.approx(z[284_999], rel=1e-14)


@given(st.floats(0.02, 0.98), st.sampled_from([3, 300, 10**9]), st.integers(0, 99))
def test_a_window_finds_the_quantile_of_all_that_it_saw(alpha, distinct, seed):
    blocks = np.random.default_rng(seed).integers(distinct, size=(12, 1500)).astype(float)
    window = ranking._Window(alpha)
    for block in blocks:
        window.add(block)
    z = np.sort(blocks.ravel())
    point, _, ties = window.read(0.001)[3:6]
    assert point == z[ranking.rank_of(alpha, z.size) - 1]
    assert ties == np.sum(z == point)
    assert len(window.values) < z.size / 4


TONS = dsim.Model(lambda theta, u: jax.vmap(steel, (None, 0))(theta, u), (4, 1))


def assert_tons_cover(function, value, by_sd, **options):
    """Four independent outputs in each of 100 runs."""
    runs = [function(TONS, STEEL.theta, n=4096, seed=seed, **options) for seed in range(100)]
    assert_covers(np.hstack([r.value_ci() for r in runs]).T.__getitem__, value)
    assert_covers(np.hstack([[x["sd"] for x in r.grad_ci()] for r in runs]).T.__getitem__, by_sd)
    return runs[0]


@pytest.mark.parametrize("method", ["auto", "ipa"])
def test_intervals_cover_although_the_only_error_is_the_sample_quantile(method):
    assert_tons_cover(dsim.quantile, STEEL.value, STEEL.grad["sd"], alpha=0.95, method=method)


@pytest.mark.parametrize("sampling", ["antithetic", "sobol"])
def test_other_samplings(sampling):
    result = dsim.cvar(steel, STEEL.theta, alpha=0.5, n=2**15, sampling=sampling)
    beyond = 2 * stats.norm.pdf(0)
    assert_value(result, 0.025 + 0.004 * beyond, 0.01)
    assert_gradient(result, {"mean": 1.0, "sd": beyond}, 0.001 if sampling == "sobol" else 0.01)


FORMS = [
    ("ipa", "standard", 0.005),
    ("sf", "standard", 0.06),
    ("sf", "symmetric", 0.1),
    (SF(baseline=False), "standard", 0.2),
    ("mvd", "standard", 0.02),
    ("mvd", "symmetric", 0.04),
    ("fd", "standard", 0.005),
]


@pytest.mark.parametrize(("method", "form", "precision"), FORMS)
def test_order_statistics_by_each_method(method, form, precision):
    result = dsim.order_statistic(
        steel, STEEL.theta, rank=[1, 5, 10], of=10, n=400_000, method=method, form=form
    )
    normal = np.array([-1.538752731, -0.1226677523, 1.538752731])  # by quadrature
    assert_value(result, 0.025 + 0.004 * normal, 0.001)
    assert_gradient(result, {"mean": np.ones(3), "sd": normal}, precision)
    assert result.dof == 39_999


@pytest.mark.parametrize(("method", "form", "precision"), [FORMS[i] for i in (0, 1, 4, 5, 6)])
def test_quantiles_in_batches(method, form, precision):
    result = dsim.quantile(steel, STEEL.theta, alpha=0.95, n=2_000_000, method=method, form=form)
    assert_gradient(result, STEEL.grad, 2.5 * precision)
    density = stats.norm.pdf(1.644853627) / 0.004
    assert_near(result.density, result.density_stderr, density, 0.03)


def test_auto_takes_batches_where_no_method_gives_the_density():
    @jax.custom_jvp
    def opaque(x):
        return jnp.floor(2 * x)

    opaque.defjvp(lambda x, dx: (opaque(*x), 0 * dx[0]))
    uniform = dsim.Model(lambda theta, u: theta * (opaque(u[0]) + u[1]), 2)
    result = dsim.quantile(uniform, 3.0, alpha=0.8)
    assert "batches" in result.reason
    assert_gradient(result, 1.6, 0.005)


def test_small_batches_give_an_order_statistic_and_say_so():
    (known,) = QUANTILES["stock_return"]
    with pytest.warns(dsim.BiasWarning, match="Batches of 10"):
        result = dsim.quantile(stock_return, known.theta, alpha=0.9, batch=10)
    assert_each(result, {"time": 0.6161430758, "drift": 0.01965864708, "volatility": 0.1396373334})


@given(st.integers(1, 6), st.integers(0, 5), st.integers(0, 99))
def test_one_selection_does_the_work_of_a_sort_for_each_phantom(first, more, seed):
    ranks, rng = Ranks(first, min(first + more, 6)), np.random.default_rng(seed)
    z, plus, minus = rng.integers(5, size=(3, 6)).astype(float)  # with ties
    weight, zero = rng.normal(size=6), np.zeros((1, 1, 1, 6))

    def with_member(j, value):
        return np.sort(np.where(np.arange(6) == j, value, z))[ranks.first - 1 : ranks.last].mean()

    naive = sum(weight[j] * (with_member(j, plus[j]) - with_member(j, minus[j])) for j in range(6))
    parts = Parts(z + zero[0], zero, zero[0], weight + zero, plus + zero, minus + zero, None)
    assert ranks.derivative(parts, 0.0, symmetric=False).item() == pytest.approx(naive)


@dsim.model(uniforms=1)
def penalised(theta, u):
    x = Exponential(mean=theta["mean"]).sample(u[0])
    return x + 2 * (x > theta["limit"])


PENALISED = {"mean": 1.0, "limit": 0.7}


def test_an_order_statistic_of_an_output_that_jumps():
    def largest_of_three(mean, limit):
        return mean * (1 + 1 / 2 + 1 / 3) + 2 * (1 - (1 - np.exp(-limit / mean)) ** 3)

    result = dsim.order_statistic(penalised, PENALISED, rank=3, of=3)
    truth = {
        "mean": slope(lambda x: largest_of_three(x, 0.7), 1.0),
        "limit": slope(lambda x: largest_of_three(1.0, x), 0.7),
    }
    assert result.method == "spa"
    assert_each(result, truth)


def test_a_gap_at_the_quantile_is_refused():
    with pytest.raises(dsim.NotApplicableError, match="gap"):
        dsim.quantile(penalised, PENALISED, alpha=1 - np.exp(-0.7), method="ipa")


def test_cvar_of_both_tails_and_its_coverage():
    z = stats.norm.ppf(0.9)
    beyond = stats.norm.pdf(z) / 0.1
    first = assert_tons_cover(dsim.cvar, 0.025 + 0.004 * beyond, beyond, alpha=0.9)
    assert first.grad["mean"] == pytest.approx(1, abs=1e-9)
    assert (first.grad_stderr["mean"] < 1e-9).all()
    for method in ("auto", "sf"):
        lower = dsim.cvar(steel, STEEL.theta, alpha=0.1, tail="lower", method=method)
        assert_value(lower, 0.025 - 0.004 * beyond, 0.002)
        assert_gradient(lower, {"mean": 1.0, "sd": -beyond})


@dsim.model(uniforms=1)
def claims(theta, u):
    return {"loss": theta["size"] * Poisson(rate=theta["rate"]).sample(u[0])}


CLAIMS = {"rate": 3.0, "size": 2.5}


def test_cvar_at_an_atom_that_moves():
    def exact(rate):
        counts = np.arange(60)
        weights = np.diff(np.maximum(stats.poisson.cdf(np.arange(-1, 60), rate), 0.9))
        return weights @ counts / 0.1

    result = dsim.cvar(claims, CLAIMS, alpha=0.9, n=400_000, method=MVD(hold="needed"))
    assert_value(result, {"loss": 2.5 * exact(3.0)}, 0.002)
    assert_each(result, {"loss": {"rate": 2.5 * slope(exact, 3.0), "size": exact(3.0)}})
    with pytest.raises(dsim.NotApplicableError, match=r"output loss is at an atom.* exactly 12\.5"):
        dsim.quantile(claims, CLAIMS, alpha=0.9)
    with pytest.raises(dsim.NotApplicableError, match="atom"):
        dsim.cvar(claims, CLAIMS, alpha=0.9, method=FD())


def test_cvar_warns_of_its_kink_where_theta_splits_the_atom():
    @dsim.model(uniforms=2)
    def portfolio(theta, u):
        return jnp.sum(theta * Bernoulli(p=0.2).sample(u))

    with pytest.warns(dsim.BiasWarning, match="kink"):
        dsim.cvar(portfolio, [1.0, 1.0], alpha=0.9)
    assert_gradient(dsim.cvar(portfolio, [1.0, 1.2], alpha=0.9), [0.4, 1.0])


def test_a_tolerance():
    result = dsim.quantile(steel, STEEL.theta, alpha=0.95, rtol=0.005)
    assert result.stopped == "tolerance"
    assert_gradient(result, STEEL.grad, 0.005 / 1.96)
    with pytest.warns(dsim.VarianceWarning, match="tolerance was not met"):
        dsim.cvar(steel, STEEL.theta, alpha=0.9, rtol=1e-4, n=20_000)


def test_a_nan_names_its_replication():
    @dsim.model(uniforms=1)
    def broken(theta, u):
        return jnp.log(u[0] - theta)

    with pytest.raises(ValueError, match=r"output is NaN(.|\n)*first replication"):
        dsim.quantile(broken, 0.001, alpha=0.5)


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (dsim.quantile, {"alpha": 95}, "between 0 and 1"),
        (dsim.cvar, {"alpha": [0.5, 1.0]}, "between 0 and 1"),
        (dsim.quantile, {"alpha": np.nan}, "between 0 and 1"),
        (dsim.quantile, {"alpha": "high"}, "must be a number"),
        (dsim.quantile, {"alpha": 0.999, "n": 1000}, "at least 20,000"),
        (dsim.cvar, {"alpha": 0.001, "tail": "lower", "n": 1000}, "at least 20,000"),
        (dsim.cvar, {"alpha": 0.9, "tail": "left"}, "upper"),
        (dsim.quantile, {"alpha": 0.5, "form": "ratio", "method": "sf"}, "needs a density"),
        (dsim.quantile, {"alpha": 0.5, "method": "ipa", "sampling": "sobol"}, "independent"),
        (dsim.quantile, {"alpha": 0.5, "method": SPA(conditional=steel)}, "Leave that option"),
        (dsim.order_statistic, {"rank": 0, "of": 5}, "at least 1"),
        (dsim.order_statistic, {"rank": 6, "of": 5}, "at most 5"),
        (dsim.order_statistic, {"rank": 1, "of": 60, "n": 100}, "two batches"),
    ],
)
def test_bad_input(function, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        function(steel, STEEL.theta, **options)
