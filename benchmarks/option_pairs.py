"""Every payoff on every process: all the Greeks, against long runs of central differences.

Arguments such as `gamma/jumps` choose a process, a group of payoffs, or both. `--first` leaves
out gamma, which takes most of the time.
"""

import sys
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from timing import print_table

import dsim
from dsim import samplers
from dsim.models import (
    Asian,
    Barrier,
    Basket,
    Digital,
    Lookback,
    Parisian,
    Spread,
    Step,
    Vanilla,
    greeks,
    option,
)

DATES = 4
STEPS = {"spot": 0.01, "strike": 0.01, "barrier": 0.01}  # relative; 4% for the others
MARKET = {"spot": 100.0, "strike": 90.0, "rate": 0.03, "maturity": 1.0}
DIFFUSION = {"volatility": 0.2}
JUMPS = {"intensity": 2.0, "jump_mean": -0.1, "jump_sd": 0.15}
CLOCK = {"nu": 0.2, "skew": -0.14}


def constant_elasticity(spot, rate, volatility, elasticity):
    def diffusion(price, _):
        return volatility * 100 * (price * price / 1e4) ** (elasticity / 2)

    return samplers.EulerProcess(
        start=spot, drift=lambda price, _: rate * price, diffusion=diffusion
    )


# A price with counted jumps and no Brownian part has atoms. These miss the strike and the barrier.
PROCESSES = {
    "brownian": (samplers.GeometricBrownianMotion, DIFFUSION, {}),
    "bridge": (samplers.BrownianMotion, DIFFUSION, {"bridge": True}),
    "poisson": (samplers.PoissonProcess, {"intensity": 1.0, "jump": -0.3}, {}),
    "compound": (samplers.CompoundPoissonProcess, JUMPS | {"intensity": 3.0}, {}),
    "merton": (samplers.JumpDiffusion, DIFFUSION | JUMPS, {}),
    "gamma": (samplers.GammaProcess, {"shape": 10.0, "scale": 0.06}, {}),
    "variance-gamma": (samplers.VarianceGamma, DIFFUSION | CLOCK, {}),
    "euler": (constant_elasticity, DIFFUSION | {"elasticity": 0.7}, {}),
}
GROUPS = {
    "kinks": ([Vanilla(), Asian(), Lookback()], {}),
    "jumps": (
        [Digital(), Barrier(), Parisian(window=2), Parisian(window=2, cumulative=True), Step()],
        {"barrier": 120.0, "decay": 2.0},
    ),
    "two": ([Basket(), Spread(put=True), Digital(Basket())], {"spot": np.array([140.0, 60.0])}),
    "continuous": (
        [Barrier(continuous=True), Lookback(continuous=True)],
        {"barrier": 130.0, "strike": 105.0},
    ),
}
# The second derivative of a payoff that jumps relies on a Brownian part.
NO_GAMMA = {(p, group) for p in ("poisson", "compound", "gamma") for group in ("jumps", "two")}


def mean_of(function, model, theta, n):
    """`function` takes the model's outputs as a function of theta, on common uniforms."""

    @dsim.model(uniforms=model.uniforms)
    def differences(theta, u):
        return function(theta, lambda moved: jnp.stack(model(moved, u)))

    return dsim.expectation(differences, theta, n=n, sampling="sobol", seed=1, progress=False)


def first_differences(model, theta, width):
    shares = {key: np.full(np.shape(x), STEPS.get(key, 0.04)) for key, x in theta.items()}

    def central(theta, outputs):
        point, unravel = ravel_pytree(theta)
        steps = width * ravel_pytree(shares)[0] * point
        moved = point + jnp.vstack([jnp.diag(steps), -jnp.diag(steps)])
        above, below = jnp.split(jax.vmap(lambda x: outputs(unravel(x)))(moved), 2)
        return (above - below).T / (2 * steps)

    return mean_of(central, model, theta, 2**17)


def second_difference(model, theta, width):
    """All spots move in proportion."""
    step = 0.02 * width

    def central(theta, outputs):
        scaled = jax.vmap(lambda x: outputs(theta | {"spot": x * theta["spot"]}))
        return jnp.array([1, -2, 1]) @ scaled(1 + step * jnp.arange(-1, 2)) / step**2

    return mean_of(central, model, theta, 2**20)


def agreement(ours, our_error, theirs):
    """The widest gap in standard errors, beyond 0.5% for the bias of differences; and the median
    of those standard errors, relative to the derivative.
    """
    error, size = np.hypot(our_error, theirs.value_stderr) + 1e-7, abs(theirs.value)
    gap = np.max((abs(ours - theirs.value) - 0.005 * size) / error, initial=0)
    relative = error[size > 1e-7] / size[size > 1e-7]
    return f"{gap:.1f}", f"{np.median(relative):.1%}" if relative.size else ""


def check(process, group, gamma):
    (kind, parameters, settings), (payoffs, terms) = PROCESSES[process], GROUPS[group]
    theta = MARKET | parameters | terms
    if group == "two" and "volatility" in theta and process != "euler":
        theta["correlation"] = 0.4
    spot = np.atleast_1d(theta["spot"])
    model = option(payoffs, kind, dates=DATES, assets=len(spot), **settings)
    began = time.process_time()
    # SPA is slow where it must search along a count.
    n = 2**12 if process in ("poisson", "compound") and group != "kinks" else 2**15
    options = {"n": n, "sampling": "sobol", "progress": False}
    result = greeks(model, theta, gamma=gamma, **options)
    seconds = time.process_time() - began

    slopes = (
        np.array([np.hstack(jax.tree.leaves(x)) for x in tree])
        for tree in (result.grad, result.grad_stderr)
    )
    curves = (
        np.reshape(tree, (-1, len(spot), len(spot))) @ spot @ spot
        for tree in (result.gamma, result.gamma_stderr)
    )
    # A mean of Poisson prices has atoms close to any strike, which wide steps would straddle.
    width = 0.1 if process == "poisson" and group != "jumps" else 1
    row = process, group, result.method, *agreement(*slopes, first_differences(model, theta, width))
    row += agreement(*curves, second_difference(model, theta, width)) if gamma else ("", "")
    print(*row, f"{seconds:.0f} s", *result.warnings, sep=" | ", file=sys.stderr)
    return row


if __name__ == "__main__":
    chosen = [set(argument.split("/")) for argument in sys.argv[1:] if argument != "--first"] or [
        set()
    ]
    warnings.simplefilter("ignore")
    rows = [
        check(process, group, "--first" not in sys.argv and (process, group) not in NO_GAMMA)
        for process in PROCESSES
        for group in GROUPS
        if group != "continuous" or process in ("brownian", "bridge", "euler")
        if any(names <= {process, group} for names in chosen)
    ]
    header = "process", "payoffs", "method", "gap", "error", "gap of gamma", "error of gamma"
    print_table(header, rows)
