"""The distribution function of a model's output, and its density."""

import dataclasses
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ._api import announce, posed
from ._curves import Cdf, Density
from ._engine.budget import Budget
from ._means.estimation import estimate_gradient
from ._model import Model
from ._results import Estimate
from ._trace.arguments import check_method, lists_as_arrays
from ._trace.problem import View
from .estimators.rule import Estimator


def _at_most(output: Any, shift: Array, at: Array) -> Any:
    """The derivative of its mean in the one number `shift` is the density at every point."""
    return jax.tree.map(lambda x: jnp.expand_dims(x - shift, range(-at.ndim, 0)) <= at, output)


def below(at: Any) -> View:
    return View(
        _at_most,
        {"the level": 0.0, "at": lists_as_arrays(list(at) if isinstance(at, tuple) else at)},
    )


def cdf(
    model: Model,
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

    Args:
        at: A point or an array of them. Its axes follow those of the output.
    """
    began, estimator = time.perf_counter(), check_method(method)
    budget = Budget.checked(n, seed, sampling, rtol, atol, progress, devices, dtype)
    with posed(model, theta, args, budget, wrt, below(at)) as problem:
        problem.require_parameters()
        result, diagnostics, _ = estimate_gradient(problem, estimator, budget, began)
    announce(result, diagnostics)
    return Cdf(**vars(result), at=np.array(at, float)[()])


def density(
    model: Model,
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
    shared = {field.name: getattr(slope, field.name) for field in dataclasses.fields(Estimate)}
    shared |= {"value": slope.grad, "value_stderr": slope.grad_stderr}
    result = Density(**shared, at=np.array(at, float)[()])
    announce(result, diagnostics)
    return result
