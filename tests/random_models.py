"""Random small models with jumps, each with a twin in NumPy that shares no code with dsim.

The twin computes in plain units and in float64. The model gives theta, its output and what it
compares origins and units of their own, and may compute in float32.
"""

import warnings
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from random_functions import COSTLY, namespace, random_function
from scipy import special, stats

import dsim
from dsim import samplers

DATA = np.random.default_rng(1).normal(0.5, 1.0, 200)


def _turns_if_positive(x):
    """The loop takes 4 to 20 turns, and would not end for most negative x."""

    def turns():
        step = 0.05 + 0.25 * jnp.tanh(x)
        return lax.while_loop(lambda s: s[0] < 1, lambda s: (s[0] + step, s[1] + 1), (0.0, 0))[1]

    return 0.1 * lax.cond(x > 0, turns, lambda: 0)


def _passes_if_positive(x, y):
    def passes():
        return lax.scan(lambda s, _: (0.8 * s + y, s > 0.9), x + 0 * y, length=3)[1].sum()

    return 0.5 * lax.cond(x > 0, passes, lambda: 1)


def _twin_of_passes(x, y):
    path = np.array(np.broadcast_arrays(x, 0.8 * x + y, 0.64 * x + 1.8 * y))
    return 0.5 * np.where(x > 0, np.sum(path > 0.9, axis=0), 1)


def _poisson(rate, v):
    return 1.0 * sum(v > special.pdtr(k, rate) for k in range(14))


HELPERS = [
    {name: getattr(samplers, name) for name in samplers.__all__}
    | {"turns": _turns_if_positive, "passes": _passes_if_positive, "data": DATA},
    {
        "np": np,
        "poisson": _poisson,
        "turns": lambda x: 0.1 * (x > 0) * np.ceil(1 / (0.05 + 0.25 * np.tanh(abs(x)))),
        "passes": _twin_of_passes,
        "data": DATA,
    },
]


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
    ("Poisson(rate=t).sample({v})", "poisson(t, {v})"),
    ("(0.4 * Poisson(rate=2.0).sample({v}))", "(0.4 * poisson(2.0, {v}))"),
    (
        "xp.asarray(data)[Categorical(probs=xp.ones(200)).sample({v})]",
        "data[(200 * {v}).astype(int)]",
    ),
    ("xp.asarray(data)[(200 * {v}).astype(int)]", "data[(200 * {v}).astype(int)]"),
]
SOURCE_CHANCES = np.array([3, 3, 3, 2, 3, 2, 2, 1, 2, 1, 0.5, 1, 1, 0.5]) / 25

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
# `moved` gives a quantity the case's origin and unit, and `back` takes them away.
JUMPS = [
    "(1.0 * (moved({a}) > moved({c})))",
    "(1.0 * (moved({a}) < moved({c} * t)))",
    "(1.0 * (back(moved({a})) > {b} + {c}))",
    "xp.where(moved({a}) > moved({c} * t), {b}, {c})",
    "xp.where({a} < {c}, {b}, {a} + t)",
    "xp.floor(back(moved({a})) + {c})",
    "xp.floor({c} * t * {a} + 0.37)",
]
LOOPS = ["turns({a} - {c})", "passes({a} - {c} + 0.5, {b})"]


class Case(NamedTuple):
    sources: list
    expression: str
    theta: float
    dtype: str
    origin: float
    unit: float
    theta_unit: float
    output_unit: float

    @property
    def rounding(self):
        """Of what the model compares, in its unit."""
        return np.finfo(self.dtype).eps * self.origin / self.unit

    def function(self, side):
        draws = [source[side].format(v=f"u[{i}]") for i, source in enumerate(self.sources)]
        lines = "".join(f"    x{i} = {draw}\n" for i, draw in enumerate(draws))
        origin, unit = (0, 1) if side else (self.origin, self.unit)
        names = namespace(side) | HELPERS[side]
        names |= {"moved": lambda x: origin + unit * x, "back": lambda x: (x - origin) / unit}
        exec(f"def f(t, u):\n{lines}    return {self.expression}", names)
        if side:
            return names["f"]
        return lambda theta, u: self.output_unit * names["f"](theta / self.theta_unit, u)


def random_case(seed):
    """Draws again until theta changes the output, so that no case is right for nothing."""
    rng = np.random.default_rng(seed)
    while True:
        case = _any_case(rng)
        f, u = case.function(1), rng.random((len(case.sources), 4000))
        if np.mean(abs(f(case.theta - 0.02, u) - f(case.theta + 0.02, u)) > 1e-6) > 1e-3:
            return case


def _any_case(rng):
    sources = [SOURCES[i] for i in rng.choice(len(SOURCES), rng.integers(2, 4), p=SOURCE_CHANCES)]
    unused = [f"x{i}" for i in range(len(sources))]

    def grow(depth, forms):
        if not depth:
            return unused.pop() if unused else f"x{rng.integers(len(sources))}"
        form, chance = str(rng.choice(forms)), rng.random()
        if forms is not JUMPS and chance < 0.35:
            form = random_function(rng)
        elif chance > 0.95:
            form = str(rng.choice(LOOPS))
        a = grow(depth - 1, SMOOTH + JUMPS[:: 1 + rng.integers(3)])
        b = grow(rng.integers(depth), SMOOTH + JUMPS) if "{b}" in form else ""
        return form.format(a=a, b=b, c=round(rng.uniform(0.15, 0.95), 3))

    first = grow(rng.integers(2, 4), JUMPS if rng.random() < 0.85 else SMOOTH)
    expression = f"{first} * (1 + 0.5 * xp.tanh({grow(1, SMOOTH)}))"
    theta, dtype = round(rng.uniform(0.7, 1.3), 4) + 1e-5, rng.choice(["float64"] * 3 + ["float32"])
    while True:  # most pairs in float32, and some in float64, would hide the spread altogether
        sizes = (float(f"{x:.2g}") for x in 10 ** rng.uniform(-8, 9, 4))
        case = Case(sources, expression, theta, str(dtype), *sizes)
        if case.rounding < 1e-3 or rng.random() < 0.1:
            return case


def quadrature_slope(case, enough, step=0.01, points=2**14):
    """The derivative of a Sobol quadrature, and a standard error that includes the step's bias.

    It takes more points if that error is not small `enough`.
    """
    f, slopes = case.function(1), []
    for scramble in range(4):
        u = stats.qmc.Sobol(len(case.sources), seed=scramble).random(points).T + 2.0**-31
        ends = [np.mean(f(case.theta + k * step, u)) for k in (-2, -1, 1, 2)]
        slopes.append([(ends[2] - ends[1]) / (2 * step), (ends[3] - ends[0]) / (4 * step)])
    near, far = np.transpose(slopes)
    if step > 1e-4 and abs(np.mean(near - far)) > 0.02 + 3 * stats.sem(near):
        return quadrature_slope(case, enough, step / 5, 2**18)  # a step or a kink lies close by
    # In one dimension all scrambles may count the same points, and then one point is the error.
    noise = 1.5 * stats.sem(near) if np.ptp(near) > 1e-9 else 0.5 / (points * step)
    error = np.hypot(noise, np.mean(near - far)) + 1e-4
    if error > enough + 0.005 * abs(near.mean()) and points < 2**17:
        return quadrature_slope(case, enough, step, 2**17)
    return near.mean(), error


def is_staircase(case):
    """Whether paths jump at thetas that stay put when their uniforms change: two, or one nearby."""
    f, rng = case.function(1), np.random.default_rng(0)
    u, (low, high) = rng.random((len(case.sources), 20_000)), rng.uniform(0.05, 1.95, (2, 20_000))
    for _ in range(40):
        middle = (low + high) / 2
        first = abs(f(middle, u) - f(low, u)) > abs(f(high, u) - f(middle, u))
        low, high = np.where(first, low, middle), np.where(first, middle, high)
    others = u * (1 - 1e-6 * rng.random(u.shape))
    steps = (abs(f(high, u) - f(low, u)) > 1e-6) & (abs(f(high, others) - f(low, others)) > 1e-6)
    near = abs(low[steps] / case.theta - 1) < 0.5
    return bool(steps.any() and (np.ptp(low[steps]) > 1e-6 or near.any()))


class Verdict(NamedTuple):
    """`outcome` is "right" or "wrong" if dsim said nothing. If it warned or refused, it is "warned"
    if there was cause, and else "needless". In plain units.
    """

    outcome: str
    estimate: float = np.nan
    stderr: float = np.nan
    truth: float = np.nan
    truth_error: float = np.nan
    note: str = ""


def judge(case):
    """There is cause if the estimate is wrong, the mean is a staircase, or rounding is visible."""
    n = 1000 if any(name in case.expression for name in COSTLY) else 20_000
    model, numbers, right = dsim.Model(case.function(0), len(case.sources)), (), True
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            theta = case.theta * case.theta_unit
            result = dsim.gradient(model, theta, n=n, dtype=case.dtype, progress=False)
        except ValueError as error:
            said = str(error)
        else:
            said, unit = " ".join(result.warnings), case.output_unit / case.theta_unit
            numbers = result.grad / unit, result.grad_stderr / unit
            numbers += quadrature_slope(case, numbers[1] / 2)
            right = abs(numbers[0] - numbers[2]) <= 4.5 * np.hypot(numbers[1], numbers[3])
        if not said:
            return Verdict("right" if right else "wrong", *numbers, result.method)
        cause = not right or case.rounding > 0.01 or is_staircase(case)
    return Verdict("warned" if cause else "needless", *numbers, note=said)
