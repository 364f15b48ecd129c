"""Random small models with jumps, each with a twin in NumPy that shares no code with dsim."""

import warnings
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import special, stats

import dsim
from dsim.samplers import Bernoulli, Exponential, Geometric, Normal, Poisson


def _poisson(rate, v):
    return np.searchsorted(stats.poisson.cdf(np.arange(40), rate), v) * 1.0


# Each source is written for dsim and for NumPy. `t` is theta and `v` a uniform.
SOURCES = [
    ("{v}", "{v}"),
    ("Normal().sample({v})", "special.ndtri({v})"),
    ("Normal(loc=t).sample({v})", "(t + special.ndtri({v}))"),
    ("Normal(loc=0.3, scale=t).sample({v})", "(0.3 + t * special.ndtri({v}))"),
    ("Exponential(mean=t).sample({v})", "(-t * np.log1p(-{v}))"),
    ("(-t * xp.log({v}))", "(-t * np.log({v}))"),
    ("(t * {v})", "(t * {v})"),
    ("Bernoulli(p=0.4).sample({v})", "(1.0 * ({v} > 0.6))"),
    ("Bernoulli(p=t / 2).sample({v})", "(1.0 * ({v} > 1 - t / 2))"),
    ("Geometric(p=t / 2).sample({v})", "np.ceil(np.log1p(-{v}) / np.log1p(-t / 2))"),
    ("Poisson(rate=t).sample({v})", "_poisson(t, {v})"),
]
SOURCE_CHANCES = np.array([3, 3, 3, 2, 3, 2, 2, 1, 2, 1, 0.5]) / 22.5

SMOOTH = [
    "xp.sin({a})",
    "xp.tanh({a})",
    "xp.exp(-({a}) ** 2)",
    "(t * {a})",
    "({a} - t)",
    "({a} + {c} * {b})",
    "({a} * xp.tanh({b}))",
    "xp.maximum({a}, {b})",
    "xp.minimum({a}, {c} * t)",
    "abs({a} - {c})",
]
JUMPS = [
    "(1.0 * ({a} > {c}))",
    "(1.0 * ({a} < {c} * t))",
    "(1.0 * ({a} > {b} + {c}))",
    "xp.where({a} > {c} * t, {b}, {c})",
    "xp.where({a} < {c}, {b}, {a} + t)",
    "xp.floor({a} + {c})",
    "xp.floor({c} * t * {a} + 0.37)",
]


class Case(NamedTuple):
    sources: list
    expression: str
    theta: float

    def function(self, side):
        draws = [source[side].format(v=f"u[{i}]") for i, source in enumerate(self.sources)]
        lines = "".join(f"    x{i} = {draw}\n" for i, draw in enumerate(draws))
        names = {"xp": np if side else jnp, "np": np, "special": special, "_poisson": _poisson}
        names |= {law.__name__: law for law in (Bernoulli, Exponential, Geometric, Normal, Poisson)}
        exec(f"def f(t, u):\n{lines}    return {self.expression}", names)
        return names["f"]


def random_case(seed):
    """Draws again until theta changes the output, so that no case is right for nothing."""
    rng = np.random.default_rng(seed)
    while True:
        case = _any_case(rng)
        f, u = case.function(1), rng.random((len(case.sources), 4000))
        if np.any(f(case.theta - 0.02, u) != f(case.theta + 0.02, u)):
            return case


def _any_case(rng):
    sources = [SOURCES[i] for i in rng.choice(len(SOURCES), rng.integers(2, 4), p=SOURCE_CHANCES)]
    unused = [f"x{i}" for i in range(len(sources))]

    def grow(depth, forms):
        if not depth:
            return unused.pop() if unused else f"x{rng.integers(len(sources))}"
        form = str(rng.choice(forms))
        a = grow(depth - 1, SMOOTH + JUMPS[:: 1 + rng.integers(3)])
        b = grow(rng.integers(depth), SMOOTH + JUMPS) if "{b}" in form else ""
        return form.format(a=a, b=b, c=round(rng.uniform(0.15, 0.95), 3))

    expression = f"{grow(rng.integers(2, 4), JUMPS)} * (1 + 0.5 * xp.tanh({grow(1, SMOOTH)}))"
    return Case(sources, expression, round(rng.uniform(0.7, 1.3), 4) + 1e-5)


def quadrature_slope(case, step=0.01, points=2**18):
    """The derivative of a Sobol quadrature, and a standard error that includes the step's bias."""
    f, slopes = case.function(1), []
    for scramble in range(4):
        u = stats.qmc.Sobol(len(case.sources), seed=scramble).random(points).T + 2.0**-31
        ends = [np.mean(f(case.theta + k * step, u)) for k in (-2, -1, 1, 2)]
        slopes.append([(ends[2] - ends[1]) / (2 * step), (ends[3] - ends[0]) / (4 * step)])
    near, far = np.transpose(slopes)
    if step > 1e-4 and abs(np.mean(near - far)) > 0.02 + 3 * stats.sem(near):
        return quadrature_slope(case, step / 5, 2**20)  # the mean has a step or a kink close by
    return near.mean(), np.hypot(1.5 * stats.sem(near), np.mean(near - far)) + 1e-4


class Verdict(NamedTuple):
    outcome: str  # "right", "refused" or "wrong"
    estimate: float = np.nan
    stderr: float = np.nan
    truth: float = np.nan
    truth_error: float = np.nan
    note: str = ""


def judge(case, n=20_000):
    """A gradient that comes with a `BiasWarning` counts as refused."""
    model = dsim.Model(case.function(0), len(case.sources))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dsim.VarianceWarning)
        warnings.simplefilter("error", dsim.BiasWarning)
        try:
            result = dsim.gradient(model, case.theta, n=n, progress=False)
        except (dsim.NotApplicableError, dsim.BiasWarning) as refusal:
            return Verdict("refused", note=str(refusal))
    truth, error = quadrature_slope(case)
    right = abs(result.grad - truth) <= 4.5 * np.hypot(result.grad_stderr, error)
    outcome = "right" if right else "wrong"
    return Verdict(outcome, result.grad, result.grad_stderr, truth, error, result.method)
