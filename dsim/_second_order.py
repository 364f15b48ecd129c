"""The Hessian of a model's mean: the gradient of a first-order estimator of it."""

import re
import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from ._api import announce, budget_for, differentiate, posed, posed_chain, takes_stopped_chains
from ._chain import Goal
from ._checks.diagnostics import Diagnostic
from ._engine.budget import Budget
from ._engine.moments import Floats
from ._hessians.choice import RowSelection, after
from ._hessians.long_run import Tangent, ratio_hessian, residual_goal
from ._hessians.parts import Part
from ._means.estimation import estimate_gradient
from ._model import Model
from ._results import Hessian
from ._trace.arguments import check_method
from ._trace.problem import Problem
from .estimators import SPA
from .estimators._hessian.slopes import slopes_for
from .estimators.rule import Estimator
from .samplers.streams import subkey

Methods = tuple[Estimator | None, Estimator | None]  # of the first step and the second


@takes_stopped_chains
def hessian(
    model: Model | Goal,
    theta: Any,
    *,
    n: int | None = None,
    seed: Any = 0,
    method: str | Estimator | tuple[str | Estimator, str | Estimator] = "auto",
    wrt: Any = None,
    second: Any = None,
    args: tuple = (),
    rtol: float | None = None,
    atol: float | None = None,
    sampling: str = "mc",
    progress: bool | None = None,
    devices: Any = None,
    dtype: Any = None,
) -> Hessian:
    """The mean of a model's output, its gradient and its Hessian, with their standard errors.

    The other keywords are those of `gradient`. `rtol` and `atol` apply to both orders; for a
    chain in the long run, to the first.

    Args:
        method: As for `gradient`, to be applied twice. Or a pair, such as ("ipa", "sf"): the
            method of the first derivative, and the one that differentiates it.
        second: The key or keys of theta that get second derivatives, by default those of `wrt`.
            `hessian` is then a dict of dicts with these keys.

    Raises:
        NotApplicableError: If the method, or with "auto" every method, might be biased.
    """
    began, methods = time.perf_counter(), _check_methods(method)
    budget = budget_for(model, n, seed, sampling, rtol, atol, progress, devices, dtype)
    keys = wrt if second is None else second
    estimate: Any = _of_long_run if isinstance(model, Goal) else _of_model
    result, diagnostics = estimate(model, theta, args, wrt, keys, methods, budget, began)
    announce(result, diagnostics)
    return result  # type: ignore[no-any-return]


def _of_long_run(
    goal: Goal,
    theta: Any,
    args: Any,
    wrt: Any,
    keys: Any,
    methods: Methods,
    budget: Budget,
    began: float,
) -> tuple[Hessian, list[Diagnostic]]:
    first, diagnostics, _ = differentiate(goal, theta, args, wrt, methods[0], budget, began)
    part = (
        first
        if keys is wrt
        else differentiate(goal, theta, args, keys, methods[0], budget, began)[0]
    )
    if "interrupt" in (first.stopped, part.stopped):
        raise KeyboardInterrupt
    tangent = Tangent.of(theta, keys, part.value, part.grad)
    errors = Tangent.of(theta, keys, part.value_stderr, part.grad_stderr)
    own = replace(budget, n=first.n, key=subkey(budget.key, 1), rtol=None, atol=None)
    residual, more = takes_stopped_chains(_of_model)(
        residual_goal(goal, keys), theta, (tangent, *args), keys, keys, methods, own, began
    )
    diagnostics = list(dict.fromkeys([*diagnostics, *more]))
    with posed_chain(goal, theta, args, budget, keys) as chain_problem:
        estimate, stderr = (
            _as_hessian(chain_problem.outline, x) for x in ratio_hessian(errors, residual)
        )
    shared = {
        name: getattr(first, name)
        for name in ("value", "value_stderr", "grad", "grad_stderr", "method", "reason", "rejected")
    }
    return replace(
        residual,
        **shared,
        dof=min(first.dof, residual.dof),
        stopped=residual.stopped if residual.stopped == "interrupt" else first.stopped,
        warnings=tuple(diagnostic.text for diagnostic in diagnostics),
        hessian=estimate,
        hessian_stderr=stderr,
    ), diagnostics


def _of_model(
    model: Model,
    theta: Any,
    args: Any,
    wrt: Any,
    keys: Any,
    methods: Methods,
    budget: Budget,
    began: float,
) -> tuple[Hessian, list[Diagnostic]]:
    with posed(model, theta, args, budget, wrt) as problem:
        problem.require_parameters()
        curved = _curved(problem, theta, args, keys, methods[0])
        parts = RowSelection(curved, methods[1], budget)(slopes_for(methods[0]))
        first, diagnostics, _ = estimate_gradient(problem, methods[0], after(parts, budget), began)
    runs = [first, *(part.result for part in parts)]
    diagnostics = list(
        dict.fromkeys([*diagnostics, *(t for part in parts for t in part.diagnostics)])
    )
    estimate, stderr = (_as_hessian(curved, x) for x in _symmetric(curved, parts))
    endings = ["interrupt", "n", "tolerance"]
    first = replace(
        first,
        n=min(each.n for each in runs),
        dof=min(each.dof for each in runs),
        stopped=min((each.stopped for each in runs), key=endings.index),
        warnings=tuple(diagnostic.text for diagnostic in diagnostics),
    )
    result = Hessian(
        **vars(first),
        hessian=estimate,
        hessian_stderr=stderr,
        hessian_method="+".join(dict.fromkeys(part.method for part in parts)),
        hessian_reason=" ".join(part.reason(named=len(parts) > 1) for part in parts),
        _second=jax.tree.map(lambda place: np.zeros(curved.inputs[place].shape), curved.wanted),
    )
    return result, diagnostics


def _check_methods(method: Any) -> Methods:
    pair = method if isinstance(method, tuple | list) else (method, method)
    if len(pair) != 2:
        raise ValueError(f'method must be one method or two, as in ("ipa", "sf"), not {method!r}.')
    first, second = map(check_method, pair)
    if isinstance(second, SPA) and second.conditional:
        if second != first:
            raise ValueError("SPA(conditional=...) replaces the model: give it to both steps.")
        second = replace(second, conditional=None)
    return first, second


def _curved(problem: Problem, theta: Any, args: Any, keys: Any, first: Estimator | None) -> Problem:
    """The problem to differentiate twice. A user's conditional expectation replaces the model."""
    model = problem.model
    if isinstance(first, SPA) and (smoothed := first.conditional):
        model = problem.built((Model, smoothed), lambda: Model(smoothed, problem.model.uniforms))
    try:
        curved = Problem(model, theta, args, keys)
    except ValueError as error:
        raise ValueError(re.sub(r"\bwrt\b", "second", str(error))) from None
    curved.require_parameters()
    return curved


def _positions(problem: Problem, leaves: Sequence[int]) -> dict[int, Any]:
    """Where each parameter's numbers lie, if these parameters are laid end to end."""
    ends = np.cumsum([problem.inputs[leaf].size for leaf in leaves])
    return dict(zip(leaves, np.split(np.arange(ends[-1]), ends[:-1]), strict=True))


def _symmetric(problem: Problem, parts: Sequence[Part]) -> tuple[Floats, Floats]:
    """The estimates and their standard errors, of shape (outputs, parameters, parameters).

    A mixed derivative may have been estimated in both orders. The pilot says which to keep, so
    the standard error is exact. An order in which it saw nothing but zeros comes last.
    """
    positions = _positions(problem, problem.wrt)
    count, outputs = sum(map(len, positions.values())), problem.simulation.output.size
    found = np.full((3, outputs, count, count), np.inf)
    for part in reversed(parts):
        rows = np.concatenate([positions[leaf] for leaf in part.rows])
        for leaf in part.problem.wrt:
            mean, noise = part.pilot.grad[leaf], part.pilot.grad_stderr[leaf]
            noise = np.where((mean == 0) & (noise == 0), np.finfo(float).max, noise)
            blocks = np.array([part.result.grad[leaf], part.result.grad_stderr[leaf], noise])
            found[:, :, rows[:, None], positions[leaf]] = blocks.reshape(3, outputs, len(rows), -1)
    noise, upper = found[2], np.triu(np.ones((count, count), bool))
    kept = (noise < noise.mT) | ((noise == noise.mT) & upper)
    estimate, stderr, _ = np.where(kept, found, found.mT)
    return estimate, stderr


def _as_hessian(problem: Problem, matrices: Floats) -> Any:
    positions = _positions(problem, problem.wrt)

    def nested(outputs: Any) -> Any:
        def block(a: int, b: int) -> Floats:
            shape = (*np.shape(outputs), *problem.inputs[a].shape, *problem.inputs[b].shape)
            return matrices[outputs][..., positions[a][:, None], positions[b]].reshape(shape)[()]

        wanted = problem.wanted
        return jax.tree.map(lambda a: jax.tree.map(lambda b: block(a, b), wanted), wanted)

    return jax.tree.map(nested, problem.as_output(np.arange(len(matrices))))
