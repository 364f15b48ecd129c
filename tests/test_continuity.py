"""What is taken for a jump depends on the primitives and the arguments, and not on a name."""

import itertools
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, nn
from jax.extend.core import Primitive
from jax.scipy import special
from jax.scipy.sparse.linalg import cg
from scipy import integrate, stats

import dsim
from dsim._trace.problem import Problem
from dsim.estimators import IPA
from dsim.estimators._ir.interpreter import Interpreter
from dsim.estimators._ir.primitives import KINDS
from dsim.estimators._ir.program import trace
from dsim.samplers import Normal
from helpers import assert_each, assert_gradient, assert_near, slope

norm = stats.norm
KNOTS, STEP = np.array([0.0, 1, 2]), np.array([0.0, 1, 1, 2])
SPREAD = np.array([[3.0, 1, 0, 0], [1, 4, 1, 0], [0, 1, 5, 1], [0, 0, 1, 6]])


def of_normal(function):
    return dsim.Model(lambda theta, u: function(theta + Normal().sample(u[0])), 1)


def analysed(function):
    """IPA's rule, which is not compiled."""
    with jax.enable_x64():
        return Problem(of_normal(function), 0.3).rule(IPA(), (0,))


def by_quadrature(function):
    x = np.arange(-9, 9, 1e-4) + 5e-5
    with jax.enable_x64():
        values = np.asarray(jax.jit(jax.vmap(function))(x), float)
    return np.sum(values * (x - 0.3) * norm.pdf(x - 0.3)) * 1e-4


def test_every_primitive_of_jax_has_one_kind():
    modules = [module for name, module in list(sys.modules.items()) if name.startswith("jax._src.")]
    held = (x for module in modules for x in vars(module).values())
    names = {x.name for x in held if issubclass(type(x), Primitive)}
    assert {"add", "scan", "eigh"} < names
    assert not names.difference(*KINDS.values())
    assert all(a.isdisjoint(b) for a, b in itertools.combinations(KINDS.values(), 2))


def matrix(x):
    return SPREAD + x * np.eye(4)


def newton(f, x):
    return lax.while_loop(lambda x: abs(f(x)) > 1e-12, lambda x: x - f(x) / jax.grad(f)(x), x)


def bisection(f, _):
    return lax.fori_loop(0, 50, lambda i, x: jnp.where(f(x + 0.5**i) < 0, x + 0.5**i, x), 0.0)


def root(f, solver=newton):
    return lax.custom_root(f, 1.0, solver, lambda g, y: y / g(1.0))


def three(x):
    return jnp.array([x, 0.0, 1.0])


@jax.jit
def softmax(x):
    return jnp.floor(x)


JUMPS = {
    "a count of nonzeros": lambda x: jnp.linalg.norm(three(x), ord=0),
    "a lower quantile": lambda x: jnp.quantile(KNOTS, x, method="lower"),
    "a nearest quantile": lambda x: jnp.percentile(KNOTS, x, method="nearest"),
    "weights": lambda x: jnp.quantile(KNOTS, 0.5, weights=three(x), method="inverted_cdf"),
    "right": lambda x: jnp.interp(x, KNOTS, KNOTS, right=5.0),
    "left": lambda x: jnp.interp(x, KNOTS, KNOTS, left=x + 1),
    "a repeated knot": lambda x: jnp.interp(x, STEP, np.arange(4.0)),
    "one that moves": lambda x: jnp.interp(0.5, jnp.array([-9, x, x, 9]), np.arange(4.0)),
    "a period": lambda x: jnp.interp(x, jnp.linspace(0, 2, 3), KNOTS, period=2.0),
    "the slope of interp": jax.grad(lambda x: jnp.interp(x, KNOTS, KNOTS**2)),
    "the slope of leaky_relu": jax.grad(nn.leaky_relu),
    "gammasgn": special.gammasgn,
    "factorial": special.factorial,
    "the sign of a sum": lambda x: special.logsumexp(KNOTS, b=three(x), return_sign=True)[1],
    "a mask": lambda x: nn.softmax(KNOTS, where=three(x) >= 0),
    "a namesake": softmax,
    "a NaN that appears": lambda x: jnp.nanmedian(three(jnp.sqrt(x))),
    "a NaN that is replaced": lambda x: jnp.nan_to_num(jnp.log(x)),
    "bfloat16": lambda x: x.astype(jnp.bfloat16).astype(float),
    "reduce_precision": lambda x: lax.reduce_precision(x, 8, 4),
    "a complex power": lambda x: ((1j * x - 1) ** 0.3).imag,
    "a complex xlogy": lambda x: special.xlogy(1.0, 1j * x - 1).imag,
    "a complex maximum": lambda x: jnp.maximum(x + 1j, 0).imag,
    "apply": lambda x: three(x).at[0].apply(jnp.floor),
    "the sign of a determinant": lambda x: jnp.linalg.slogdet(matrix(x))[0],
    "eigenvectors": lambda x: jnp.linalg.eigh(matrix(x))[1],
    "singular vectors": lambda x: jnp.linalg.svd(matrix(x))[0],
    "a rank": lambda x: jnp.linalg.lstsq(matrix(x), SPREAD)[2],
    "a cutoff": lambda x: jnp.linalg.lstsq(matrix(x), SPREAD, rcond=0.3)[0],
    "that of pinv": lambda x: jnp.linalg.pinv(matrix(x), 0.3),
    "a linear system": lambda x: cg(lambda v: (2 + (x > 0)) * v, jnp.ones(2))[0],
    "an equation": lambda x: root(lambda y: y - jnp.floor(x)),
}

CONTINUOUS = {
    "norms": lambda x: [jnp.linalg.norm(matrix(x), order) for order in (1, 2, "nuc", "fro")],
    "a linear quantile": lambda x: jnp.quantile(three(x), nn.sigmoid(x)),
    "a lower one at a fixed level": lambda x: jnp.quantile(three(jnp.log(x)), 0.3, method="lower"),
    "ends that meet": lambda x: jnp.interp(x, KNOTS, KNOTS, left=0, right=2),
    "a harmless repeat": lambda x: jnp.interp(x, STEP, STEP),
    "a closed period": lambda x: jnp.interp(x, KNOTS, np.array([0.0, 1, 0]), period=2.0),
    "moving knots": lambda x: jnp.interp(0.5, KNOTS + x, KNOTS * x),
    "the slope of softplus": jax.grad(nn.softplus),
    "weights of a sum": lambda x: special.logsumexp(KNOTS, b=jnp.exp(three(x))),
    "missing data": lambda x: [f(x * np.array([1, np.nan, 2])) for f in (jnp.nanvar, jnp.nanmax)],
    "fmax and ldexp": lambda x: jnp.ldexp(jnp.fmax(x, 0), 2),
    "float32": lambda x: x.astype(jnp.float32),
    "a real base": lambda x: (jnp.exp(x) ** 1j).real,
    "special functions": lambda x: [
        f(x) for f in (special.exp1, special.spence, special.fresnel, special.gamma, special.entr)
    ],
    "activations": lambda x: [f(x) for f in (nn.soft_sign, nn.squareplus, nn.selu, nn.log1mexp)],
    "mapped roots": lambda x: jax.vmap(lambda c: root(lambda y: y**3 - c))(three(x)),
    "a fit": lambda x: jnp.polyfit(three(x), KNOTS, 1),
    "inverses": lambda x: [f(matrix(x)) for f in (jnp.linalg.inv, jnp.linalg.pinv, jnp.linalg.det)],
    "a linear system": lambda x: cg(lambda v: jnp.exp(x) * v, jnp.ones(2))[0],
}


@pytest.mark.parametrize("name", JUMPS)
def test_it_is_a_jump(name):
    assert "test_continuity.py" in analysed(JUMPS[name]).bias


@pytest.mark.parametrize("name", CONTINUOUS)
def test_it_is_continuous(name):
    assert not analysed(CONTINUOUS[name]).bias


FOLLOWED = {
    "nonzeros": lambda x: jnp.linalg.norm(jnp.maximum(x, 0)[None], ord=0),
    "interp": lambda x: JUMPS["right"](x) + JUMPS["a repeated knot"](x),
    "gammasgn": lambda x: special.gammasgn(jnp.maximum(x, -0.5)),
    "a branch cut": lambda x: jnp.log(1j * x - 1).imag,
    "a jump after a remainder": lambda x: jnp.mod(x, 3.0) > 1.5,
    "a jump after an angle": lambda x: jnp.arctan2(x, -1.0) > 2,
}


@pytest.mark.parametrize("name", FOLLOWED)
def test_spa_follows_it(name):
    result = dsim.gradient(of_normal(FOLLOWED[name]), 0.3, method="spa", n=20_000)
    assert_gradient(result, by_quadrature(FOLLOWED[name]), 0.04)


def test_a_weighted_median():
    """It is 0 if that has the greater weight."""

    def median(theta, u):
        weights = jnp.array([theta, u[1]])
        return jnp.quantile(jnp.array([0.0, 1 + u[0]]), 0.5, weights=weights, method="inverted_cdf")

    assert_gradient(dsim.gradient(dsim.Model(median, 2), 0.4, method="spa", n=5000), -1.5)


def test_one_of_many_numbers_is_refused():
    def median(theta, u):
        return jnp.quantile(u, 0.5, weights=u**theta, method="inverted_cdf")

    with pytest.raises(dsim.NotApplicableError, match="order of a sort"):
        dsim.gradient(dsim.Model(median, 100), 0.4, method="spa")


def test_half_precision_rounds():
    """Above 1024, float16 holds the whole numbers."""
    model = dsim.Model(lambda t, u: (1100 + t * u[0]).astype(jnp.float16).astype(float) + u[1], 2)
    result = dsim.gradient(model, 0.8, method="spa", n=1000)
    assert_gradient(result, 0.5 / 0.8**2)


def test_linear_algebra_with_equal_eigenvalues():
    """Those of t I + u are t, three times, and t + 4 u."""

    def model(theta, u):
        a = theta * jnp.eye(4) + u[0]
        spectra = jnp.linalg.eigh(a)[0], jnp.linalg.svdvals(a)
        logs = jnp.linalg.slogdet(a)[1], jnp.log(jnp.linalg.det(a))
        return *logs, *(jnp.log(x).sum() for x in spectra), jnp.linalg.lstsq(a, np.eye(4)[0])[0][0]

    result = dsim.gradient(dsim.Model(model, 1), 2.0, n=5000)
    assert result.method == "ipa"
    assert_each(result, [1.5 + np.log(3) / 4] * 4 + [-3 / 16 - 1 / 48])


@pytest.mark.parametrize("solver", [newton, bisection])
def test_a_root(solver):
    model = dsim.Model(lambda t, u: root(lambda x: x * x - t * u[0], solver), 1)
    assert_gradient(dsim.gradient(model, 1.0, n=5000), 1 / 3)
    result = dsim.hessian(model, 1.0, n=5000)
    assert_near(result.hessian, result.hessian_stderr, -1 / 6, 0.02)


def test_a_scattered_maximum_is_a_kink():
    def larger(x, y):
        return x[None].at[0].max(y)[0]

    below = dsim.Model(lambda t, u: larger(u[0], 3 * u[0] - 1) + u[1] / 10 < t, 2)
    assert_gradient(dsim.gradient(below, 1.0, method="glr"), 1 / 3, 0.03)
    call = dsim.Model(lambda t, u: larger(Normal(loc=t).sample(u[0]), 1.0), 1)
    result = dsim.hessian(call, 0.3, n=20_000)
    assert_near(result.hessian, result.hessian_stderr, norm.pdf(0.7), 0.05)


@pytest.mark.parametrize("side", ["left", "right"])
@pytest.mark.parametrize("method", ["scan", "scan_unrolled", "compare_all", "sort"])
def test_searchsorted_means_what_it_means_in_numpy(side, method):
    table = np.array([-np.inf, -1, 0, 0, 1, np.inf, np.nan, np.nan], np.float32)
    query = np.array([np.nan, -np.nan, -0.0, 0, 0.5, 1, np.inf, -np.inf], np.float32)

    def search(a, v):
        return [jnp.searchsorted(x, v, side, method=method) for x in (a, table[:6])]

    program = trace(search, table, query).program
    found = jax.jit(lambda *xs: Interpreter()(program, xs)[0])(table, query)
    assert np.array_equal(found, [np.searchsorted(x, query, side) for x in (table, table[:6])])


HARMLESS = {
    "x log x": lambda x: jnp.where(x <= 0, 0, x * (jnp.log(x) - 1)),
    "both ends": lambda x: jnp.where(abs(x) < 1, (1 - x) * jnp.log(1 - x), 0),
    "a margin": lambda x: jnp.where(x > 2, 1 / (x - 1), 0),
    "one on both sides": lambda x: jnp.where(abs(x) > 0.1, 1 / x, 0),
    "a safe divisor": lambda x: 1 / jnp.where(abs(x) < 0.1, 0.1, x),
    "sinc": lambda x: jnp.sin(x) / jnp.where(x == 0, 1, x),
    "an annuity": lambda x: (1 - jnp.exp(-3 * x)) / x,
    "its inverse": lambda x: x / jnp.expm1(x),
}
POLES = {
    "a logarithm up to its guard": lambda x: jnp.where(x > 0, jnp.log(x), 0),
    "a guard that is elsewhere": lambda x: jnp.where(x > -1, 1 / x, 0),
    "one that keeps the pole": lambda x: jnp.where(abs(x) < 0.1, 1 / x, 0),
    "a second pole": lambda x: jnp.where(abs(x) > 0.1, 1 / x / (x - 1), 0),
    "a sign": lambda x: jnp.where(x != 0, x / abs(x), 0),
    "too high an order": lambda x: jnp.sin(x) / x**2,
    "an essential one": lambda x: x * jnp.exp(1 / x),
    "a NaN that is compared": lambda x: x * jnp.log(x) < 1,
    "the end of an entropy": lambda x: jnp.tanh(special.rel_entr(x, 1.0)),
}


@pytest.mark.parametrize("name", HARMLESS | POLES)
def test_only_poles_are_watched(name):
    divisors = analysed((HARMLESS | POLES)[name]).divisors
    assert any(not divisor.steep for divisor in divisors) == (name in POLES)


def test_a_guarded_logarithm_raises_no_alarm():
    def mean(t):
        return integrate.quad(lambda x: x * np.log(x) * norm.pdf(x - t), 0, 12, epsabs=1e-13)[0]

    result = dsim.gradient(of_normal(lambda x: jnp.where(x > 0, x * jnp.log(x), 0)), 0.3)
    assert_gradient(result, slope(mean, 0.3))


def test_a_pole_that_is_kept_out_raises_no_alarm():
    function = HARMLESS["one on both sides"]
    assert_gradient(dsim.gradient(of_normal(function), 0.3), by_quadrature(function), 0.08)
