"""The distribution function of a model's output, and its density."""

import dataclasses
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ._api import announce, budget_for, differentiate, posed, takes_stopped_chains
from ._chain import Chain, Goal, advance, built
from ._checks.diagnostics import model_diagnostics
from ._curves import Cdf, Density
from ._engine.budget import Budget
from ._means.estimation import estimate_gradient
from ._model import Model, count_uniforms
from ._results import Estimate
from ._trace.arguments import check_method, lists_as_arrays
from ._trace.problem import View
from .estimators.rule import Estimator


def _at_most(output: Any, shift: Array, at: Array) -> Any:
    """The indicator of output - shift <= at. Its mean's derivative in `shift` is the density."""
    return jax.tree.map(lambda x: jnp.expand_dims(x - shift, range(-at.ndim, 0)) <= at, output)


def below(at: Any) -> View:
    """The view whose mean is the distribution function at `at`."""
    return View(
        _at_most,
        {"the level": 0.0, "at": lists_as_arrays(list(at) if isinstance(at, tuple) else at)},
    )


def _share_below(goal: Goal, at: Any) -> Goal:
    """The long-run goal whose mean is the distribution function of this one's reward."""
    chain = goal.chain

    def step(theta: Any, x: Any, u: Any, *args: Any) -> tuple:
        x, reward, duration = advance(chain, theta, x, u, args)
        below = _at_most(reward, jnp.zeros(()), at * duration)
        return x, jax.tree.map(lambda is_below: is_below * duration, below), duration

    def make() -> Chain:
        return Chain(
            chain.init, step, count_uniforms(chain.uniforms), init_uniforms=chain.init_uniforms
        )

    return dataclasses.replace(goal, chain=built(chain, (cdf, at.shape, at.tobytes()), make))


@takes_stopped_chains
def cdf(
    model: Model | Goal,
    theta: Any,
    *,
    at: Any,
    n: int | None = None,
    seed: Any = 0,
    method: str | Estimator = "auto",
    wrt: Any = None,
    args: tuple = (),
    rtol: float | None = None,
    atol: float | None = None,
    sampling: str = "mc",
    progress: bool | None = None,
    devices: Any = None,
    dtype: Any = None,
) -> Cdf:
    """P(output <= at) and its gradient in theta. The other keywords are those of `gradient`.

    For a chain in the long run, it is the share of the steps whose reward is at most `at`. If steps
    have durations, it is the share of the time in which reward / duration is at most `at`.

    Args:
        at: A point or an array of them. Its axes follow those of the output.
    """
    began, estimator = time.perf_counter(), check_method(method)
    if isinstance(model, Goal):
        goal = _share_below(model, np.array(at, float))
        budget = budget_for(goal, n, seed, sampling, rtol, atol, progress, devices, dtype)
        result, diagnostics, _ = differentiate(goal, theta, args, wrt, estimator, budget, began)
    else:
        budget = Budget.checked(n, seed, sampling, rtol, atol, progress, devices, dtype)
        with posed(model, theta, args, budget, wrt, below(at)) as problem:
            problem.require_parameters()
            result, diagnostics, _ = estimate_gradient(problem, estimator, budget, began)
    announce(result, diagnostics)
    return Cdf(**vars(result), at=np.array(at, float)[()])


@takes_stopped_chains
def density(
    model: Model | Goal,
    theta: Any,
    *,
    at: Any,
    n: int | None = None,
    seed: Any = 0,
    method: str | Estimator = "auto",
    args: tuple = (),
    rtol: float | None = None,
    atol: float | None = None,
    sampling: str = "mc",
    progress: bool | None = None,
    devices: Any = None,
    dtype: Any = None,
) -> Density:
    """The density of the output: the derivative of `cdf` in `at`, unbiased and with no bandwidth.

    The keywords are those of `cdf`. `method` is "auto", "spa" or "glr".
    """
    began, estimator = time.perf_counter(), check_method(method)
    budget = Budget.checked(n, seed, sampling, rtol, atol, progress, devices, dtype)
    with posed(model, theta, args, budget, None, below(at)) as problem:
        problem.differentiate(problem.view_places["the level"])
        slope, diagnostics, _ = estimate_gradient(problem, estimator, budget, began, value=False)
        diagnostics += model_diagnostics(problem, budget, slope.n)
    shared = {field.name: getattr(slope, field.name) for field in dataclasses.fields(Estimate)}
    shared |= {"value": slope.grad, "value_stderr": slope.grad_stderr}
    shared["warnings"] = tuple(diagnostic.text for diagnostic in diagnostics)
    result = Density(**shared, at=np.array(at, float)[()])
    announce(result, diagnostics)
    return result
