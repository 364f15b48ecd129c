"""The `Source` for a chain's goal, and all else in which a search treats chains differently."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._api import differentiate
from .._chain import Goal, built
from .._chains.oracle import oracle
from .._chains.problem import ChainProblem
from .._checks.diagnostics import Diagnostic, Severity
from .._model import traces_of
from .._trace.arguments import check_model
from .._trace.problem import Problem, View
from ..optim._oracle import Query
from .sources import Batch, ModelSource, Recipe, Source, problem_at
from .staircases import StaircaseSource, Stairs

_CHECK = 4096  # replications, to see whether the method still holds at the result
_OPENING = 8  # steps of a chain in which a staircase is sought


def pose(model: Any, view: View | None, recipe: Recipe, x: Any, levels: Any) -> Problem:
    """The model at x; or, for a chain's goal, its first steps as one model."""
    if not isinstance(model, Goal):
        return problem_at(model, view, recipe, x, levels)
    with recipe.budget.precision():
        theta, wrt = recipe.parameters.at(x), recipe.parameters.wrt
        chain_problem = ChainProblem(model, theta, recipe.args, wrt, recipe.budget.devices)
        return chain_problem.opening(min(_OPENING, model.burn_in + model.steps))


def source_for(model: Any, posed: Problem, recipe: Recipe, x: Any, stairs: Stairs) -> Source:
    """The `Source` for a model or a goal. It takes differences where there are staircases."""

    def source(recipe: Recipe) -> Source:
        return (
            GoalSource(model, recipe, x) if isinstance(model, Goal) else ModelSource(posed, recipe)
        )

    if not (recipe.derivatives and stairs.causes):
        return source(recipe)
    leaves = jax.tree.leaves(recipe.parameters.layout.tree(stairs.differenced))
    omitted = tuple(i for i, leaf in enumerate(leaves) if leaf.all())
    smooth = None if stairs.differenced.all() else source(replace(recipe, omitted=omitted))
    return StaircaseSource(source(replace(recipe, derivatives=False)), smooth, stairs)


def check_objective(model: Any, kind: str) -> None:
    if isinstance(model, Goal) and kind != "mean":
        raise ValueError(f"`{model.kind}` has a mean only. For its {kind}, use `horizon`.")


def cache_of(model: Any) -> dict[Any, Any]:
    """The cache of compiled searches, which is kept on the model or the chain."""
    if isinstance(model, Goal):
        return built(model.chain, "searches", dict)  # type: ignore[no-any-return]
    return traces_of(check_model(model)).setdefault("searches", {})  # type: ignore[no-any-return]


def thinning(model: Any) -> int:
    """The factor by which to cut counts of replications, if each is a long run."""
    return 16 if isinstance(model, Goal) and model.kind == "stationary" else 1


class GoalSource(Source):
    """Batches of a chain's paths. `tried` holds the keys of the sources that it replaces."""

    def __init__(self, goal: Goal, recipe: Recipe, x: Any, tried: tuple = ()) -> None:
        if recipe.sampling != "mc" or (goal.long_run and recipe.batch < 2):
            raise ValueError(f'`{goal.kind}` needs sampling="mc", and a batch of at least 2.')
        self.goal, self.recipe, self.ratio = goal, recipe, goal.long_run
        theta, budget = recipe.parameters.at(x), recipe.budget
        self.oracle = oracle(
            goal,
            theta,
            recipe.args,
            recipe.parameters.wrt,
            recipe.estimator,
            budget,
            recipe.derivatives,
        )
        job = self.oracle.job
        self.problem = job.chain_problem.plain
        self.outputs = job.kernel.propagation.gains - self.ratio
        self.method, self.key = (
            self.oracle.method,
            (goal, job.kernel, *recipe.parameters.places),
        )
        self.data, self.tried = self.oracle.data, (*tried, self.key)

    def batch(self, data: Any, query: Query, x: Array, key: Array) -> Batch:
        parameters = self.recipe.parameters
        totals = self.oracle(
            data, jax.tree.map(jnp.asarray, parameters.at(x)), key, self.recipe.batch
        )
        code = jnp.max(2 * abs(totals.fault) + (totals.fault < 0)).astype(int)
        steps = self.goal.steps if self.goal.kind == "stationary" else 1
        reward, duration, d_reward, d_duration = (part / steps for part in totals[:4])
        if not self.ratio:
            return Batch(reward, d_reward, None, None, code)
        return Batch(reward, d_reward, duration, d_duration, code)

    def explain(self, code: int) -> str:
        return self.oracle.explain(code // 2 * (-1 if code % 2 else 1))

    def mended(self, x: Any, levels: Any, code: int) -> Source | None:
        try:
            other = GoalSource(self.goal, self.recipe, x, self.tried)
        except ValueError:
            return None
        return None if other.key in self.tried else other

    def diagnostics(self, x: Any, levels: Any) -> Iterator[Diagnostic]:
        recipe = self.recipe
        if not recipe.derivatives:
            return
        own = recipe.estimator or self.oracle.job.estimator
        theta, n = recipe.parameters.at(x), _CHECK // thinning(self.goal) ** 2
        budget = recipe.budget.aside(n, purpose=0)
        try:
            found, diagnostics, _ = differentiate(
                self.goal, theta, recipe.args, recipe.parameters.wrt, own, budget, None
            )
        except ValueError as error:
            yield Diagnostic(Severity.FAILED, f"At the result: {error}")
        else:
            if found.stopped == "interrupt":
                raise KeyboardInterrupt
            biases = (each for each in diagnostics if each.severity >= Severity.BIASED)
            yield from (Diagnostic(Severity.BIASED, f"At the result: {x.text}") for x in biases)
