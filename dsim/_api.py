"""The public functions that run a model."""

import contextlib
import functools
import time
from collections.abc import Callable, Iterator
from typing import Any, Concatenate, ParamSpec, TypeVar

import jax
import numpy as np

from ._chain import Goal
from ._chains.estimation import (
    chain_gradient,
    chain_mean,
    default_n,
    goal_of,
    is_short,
    is_stepwise,
)
from ._chains.problem import ChainProblem
from ._chains.unrolling import with_enough_rows
from ._checks.diagnostics import Diagnostic, warn
from ._engine.budget import Budget
from ._engine.chunks import Span, accumulate
from ._means.estimation import estimate_gradient, estimate_mean
from ._model import Model
from ._quantiles.recording import Recording, recorded
from ._results import Estimate, Gradient
from ._trace.arguments import check_method
from ._trace.problem import Problem, View
from .estimators._ir.cost import require_memory
from .estimators.errors import NotApplicableError
from .estimators.rule import Estimator

P = ParamSpec("P")
T = TypeVar("T")

_TRACED = (
    "This function runs a whole experiment, so JAX cannot trace it. Inside jax.jit, jax.grad or "
    "jax.vmap, use dsim.surrogate."
)


@contextlib.contextmanager
def posed(
    model: Any, theta: Any, args: Any, budget: Budget, wrt: Any = None, view: View | None = None
) -> Iterator[Problem]:
    """A context that gives the `Problem`, with the budget's precision in force."""
    _require_values((theta, args))
    with budget.precision():
        problem = Problem(model, theta, args, wrt, view)
        _require_values(problem.inputs)
        yield problem


@contextlib.contextmanager
def posed_chain(
    model: Any, theta: Any, args: Any, budget: Budget, wrt: Any = None
) -> Iterator[ChainProblem]:
    """As `posed`, for a chain's goal."""
    _require_values((theta, args))
    with budget.precision():
        yield ChainProblem(goal_of(model), theta, args, wrt, budget.devices)  # type: ignore[arg-type]


def takes_stopped_chains(
    function: Callable[Concatenate[Any, P], T],
) -> Callable[Concatenate[Any, P], T]:
    """Lets a function of a model take `chain.until(...)` as well."""

    @functools.wraps(function)
    def call(model: Any, *values: P.args, **named: P.kwargs) -> T:
        if isinstance(model, Goal) and model.kind == "until":
            return with_enough_rows(model, lambda unrolled: function(unrolled, *values, **named))
        return function(model, *values, **named)

    return call


def _require_values(tree: Any) -> None:
    if any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(tree)):
        raise TypeError(_TRACED)


def budget_for(
    model: Any, n: Any, seed: Any, sampling: Any, rtol: Any, atol: Any, *rest: Any
) -> Budget:
    """As `Budget.checked`, with the default n of this model."""
    n = default_n(model, n, tolerant=rtol is not None or atol is not None)
    return Budget.checked(n, seed, sampling, rtol, atol, *rest)


def average(model: Any, theta: Any, args: Any, budget: Budget) -> tuple[Estimate, list[Diagnostic]]:
    """The estimated mean of a model or a goal, and what to warn of."""
    began = time.perf_counter()
    if is_stepwise(model, (), None, budget):
        with posed_chain(model, theta, args, budget) as chain_problem:
            return chain_mean(chain_problem, budget, began)
    with posed(model, theta, args, budget) as problem:
        return estimate_mean(problem, budget, began)


def differentiate(
    model: Any,
    theta: Any,
    args: Any,
    wrt: Any,
    estimator: Estimator | None,
    budget: Budget,
    began: float | None,
) -> tuple[Gradient, list[Diagnostic], list[str]]:
    """The gradient of a model or a goal, what to warn of, and the caveats of its methods."""
    if is_stepwise(model, theta, estimator, budget):
        try:
            with posed_chain(model, theta, args, budget, wrt) as chain_problem:
                return chain_gradient(chain_problem, estimator, budget, began)
        except NotApplicableError:
            if not is_short(model):  # a short horizon is tried again, as one model
                raise
    with posed(model, theta, args, budget, wrt) as problem:
        problem.require_parameters()
        result, diagnostics, plan = estimate_gradient(problem, estimator, budget, began)
    return result, diagnostics, [job.rule.caveat for job in plan.jobs if job.rule.caveat]


def announce(result: Estimate, diagnostics: list[Diagnostic]) -> None:
    """Issues the warnings of a finished call."""
    _announce_ending(result.stopped, result.n)
    for diagnostic in diagnostics:
        diagnostic.warn()


def _announce_ending(stopped: str, n: int) -> None:
    if stopped == "interrupt":
        warn(f"Interrupted. The result holds the first {n:,} replications.", UserWarning)


@takes_stopped_chains
def simulate(
    model: Model | Goal,
    theta: Any,
    *,
    n: int | None = None,
    seed: Any = 0,
    args: tuple = (),
    sampling: str = "mc",
    progress: bool | None = None,
    devices: Any = None,
    dtype: Any = None,
) -> Any:
    """The outputs of `n` replications, stacked along a new first axis, as NumPy arrays.

    With Sobol points they come from one scramble. The keywords are those of `gradient`.
    """
    budget = Budget.checked(n, seed, sampling, None, None, progress, devices, dtype, least=1)
    with posed(model, theta, args, budget) as problem:
        size = problem.simulation.output.size
        cure = "Lower n, or use dsim.expectation, which stores none of them."
        require_memory(8 * size * budget.n, f"The outputs of {budget.n:,} replications", cure)
        outputs = np.empty((size, budget.n), budget.dtype)

        def store(_: int | None, span: Span, found: list[Any]) -> int:
            outputs[:, span[0] : sum(span)] = found[0]
            return sum(span)

        sources = [(Recording(problem, budget), budget.key)]
        done, stopped = accumulate(recorded(sources, budget.n, progress), store)
    _announce_ending(stopped, done)
    return jax.tree.map(
        lambda x, shape: np.moveaxis(x, -1, 0).astype(shape.dtype, copy=False),
        problem.as_output(outputs[:, :done]),
        problem.output,
    )


def expectation(
    model: Model | Goal,
    theta: Any,
    *,
    n: int | None = None,
    seed: Any = 0,
    args: tuple = (),
    rtol: float | None = None,
    atol: float | None = None,
    sampling: str = "mc",
    progress: bool | None = None,
    devices: Any = None,
    dtype: Any = None,
) -> Estimate:
    """The mean of a model's output, with its standard error.

    The keywords are those of `gradient`, but `rtol` and `atol` apply to the mean.
    """
    budget = budget_for(model, n, seed, sampling, rtol, atol, progress, devices, dtype)
    result, diagnostics = average(model, theta, args, budget)
    announce(result, diagnostics)
    return result


def gradient(
    model: Model | Goal,
    theta: Any,
    *,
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
) -> Gradient:
    """The mean of a model's output and its gradient in theta, with their standard errors.

    Ctrl-C ends the run and returns what it has so far.

    Args:
        model: A function declared with `dsim.model`, or what a method of `dsim.Chain` returns.
        theta: A number, an array, or any pytree of them.
        n: The number of replications, 100,000 by default and fewer for long runs of a chain. With
            a tolerance it is the cap, 1e8 by default.
        seed: An integer or a JAX key. The same seed gives the same answer.
        method: "auto", an estimator's name, or an object from `dsim.estimators` with options.
        wrt: The key or keys of theta to differentiate. `grad` is then a dict with these keys.
        args: Passed on as `model(theta, u, *args)`, and not differentiated.
        rtol: With `atol`: run until half of the 95% interval of each derivative is at most
            atol + rtol * |derivative|.
        atol: See `rtol`.
        sampling: "mc", "antithetic", or "sobol" (32 to 63 independent scrambles of 2^k points,
            as many as fit in `n`).
        progress: Whether to show a progress bar. By default it appears after two seconds.
        devices: "all", a count, or some of `jax.devices()`, to share the replications among. By
            default JAX's default device runs them, on all its cores if it is a CPU.
        dtype: The precision of the model: float64 by default, or `jnp.float32`. Sums and results
            are float64 either way.

    Raises:
        NotApplicableError: If the method, or with "auto" every method, might be biased.
    """
    began, estimator = time.perf_counter(), check_method(method)
    budget = budget_for(model, n, seed, sampling, rtol, atol, progress, devices, dtype)
    result, diagnostics, _ = differentiate(model, theta, args, wrt, estimator, budget, began)
    announce(result, diagnostics)
    return result
