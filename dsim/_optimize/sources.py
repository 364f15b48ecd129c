"""Batches of replications inside a compiled search, from a model and the jobs of its plan."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._checks.diagnostics import (
    Diagnostic,
    Severity,
    gradient_diagnostics,
    precision_diagnostics,
    staircase_diagnostics,
)
from .._checks.failures import MethodError, decode
from .._engine.backends import Runner, across
from .._engine.budget import DEFAULT_N, Budget
from .._engine.runs import Tally, run
from .._means.baselines import mean_of_others
from .._means.choice import MeanSelector
from .._means.estimation import plain_job
from .._means.job import Job
from .._model import Model
from .._select.selector import Refused
from .._trace.arguments import check_parameter, lists_as_arrays, select
from .._trace.problem import Problem, View
from ..estimators import IPA
from ..estimators._analysis.run import substitute
from ..estimators.rule import Estimator, Refusal, Rule, Sample
from ..optim._layout import Layout
from ..optim._oracle import Query
from ..samplers.streams import Stream, directions_for

# A code is a kind of diagnostic, times _JOBS, plus the number of the job that met it.
_JOBS, _DOUBT, _CHECKS, _FAULTS = 16, 1, 2, 32


class Parameters:
    """theta, and the part of it that a search moves."""

    def __init__(self, theta: Any, wrt: Any) -> None:
        self._structure: Any
        named, self._structure = jax.tree.flatten_with_path(lists_as_arrays(theta))
        self.leaves: list[Any] = [
            np.asarray(check_parameter("theta" + jax.tree_util.keystr(path), x))
            for path, x in named
        ]
        moved = select(self._structure.unflatten(range(len(named))), wrt)
        self.wrt, self.places = wrt, jax.tree.leaves(moved)
        self.part = jax.tree.map(self.leaves.__getitem__, moved)
        self.layout = Layout.of(self.part)

    def at(self, x: Any) -> Any:
        """All of theta, with the vector `x` as the part that moves."""
        moved = jax.tree.leaves(self.layout.tree(x))
        return self._structure.unflatten(substitute(self.leaves, self.places, moved))


class Batch(NamedTuple):
    """Unbiased replications along the last axis, for m outputs and p parameters."""

    reward: Array  # (m, batch)
    d_reward: Array  # (m, p, batch); p is 0 if no derivative was asked for
    duration: Array | None  # (batch,), if the mean is that of reward over that of duration
    d_duration: Array | None  # (p, batch)
    code: Array  # 0 if all is well


@dataclass(frozen=True)
class Recipe:
    """How the replications of a search are made. Without `derivatives`, values are enough."""

    parameters: Parameters
    args: tuple
    estimator: Estimator | None
    derivatives: bool
    batch: int
    sampling: str
    budget: Budget  # of the pilots
    omitted: tuple[int, ...] = ()  # which of the moving parameters need no derivative


def problem_at(model: Model, view: View | None, recipe: Recipe, x: Any, levels: Any) -> Problem:
    """The model's problem at x, with the levels that the search tracks as the view's inputs."""
    view = view and view._replace(inputs=dict(zip(view.inputs, levels, strict=True)))
    with recipe.budget.precision():
        return Problem(model, recipe.parameters.at(x), recipe.args, recipe.parameters.wrt, view)


class Source(ABC):
    """Gives a compiled search its batches of replications, from a model or a chain's goal.

    Attributes:
        key: Sources with equal keys differ in their `data` only.
        outputs: How many numbers one replication gives.
        ratio: Whether its batches have durations.
    """

    problem: Problem
    key: Hashable
    data: Any
    outputs: int
    method: str
    ratio = False

    @abstractmethod
    def batch(self, data: Any, query: Query, x: Array, key: Array) -> Batch:
        """One batch, in traced code. `x` and `key` need not be those of the query."""

    @abstractmethod
    def explain(self, code: int) -> str: ...

    def mended(self, x: Any, levels: Any, code: int) -> "Source | None":
        """A source with another method, if the failure `code` at x is this method's; or `None`."""
        return None

    def diagnostics(self, x: Any, levels: Any) -> Iterator[Diagnostic]:
        """Yields the reasons not to trust the gradient at x."""
        yield from ()


class ModelSource(Source):
    """A model, with the jobs that give its derivatives."""

    def __init__(self, posed: Problem, recipe: Recipe, refused: Refused | None = None) -> None:
        self.posed, self.recipe, self.refused = posed, recipe, refused or {}
        self.problem = problem = self._narrowed(posed)
        with recipe.budget.precision():
            self.jobs, self.owners = self._planned()
        self.outputs = problem.simulation.output.size
        self.method = "+".join(dict.fromkeys(job.rule.method for job in self.jobs))
        self.data = [job.inputs for job in self.jobs], np.bool_(recipe.estimator is None)
        owners = tuple((leaf, self.jobs.index(job)) for leaf, job in self.owners.items())
        self.key = tuple(job.kernel for job in self.jobs), owners, self.posed.wrt

    def _planned(self) -> tuple[list[Job], dict[int, Job]]:
        problem, recipe = self.problem, self.recipe
        if not recipe.derivatives:
            return [plain_job(problem, recipe.budget)], {}
        obvious = IPA() if not self.refused and _only_pathwise(problem) else None
        plan = MeanSelector(problem, recipe.budget, self.refused).plan(recipe.estimator or obvious)
        if plan.failure:
            raise plan.failure
        return plan.jobs, plan.owners

    def _narrowed(self, posed: Problem) -> Problem:
        return posed.narrowed([x for i, x in enumerate(posed.wrt) if i not in self.recipe.omitted])

    def _moved(self, inputs: list[Any], x: Any, levels: Any) -> list[Any]:
        places = [*self.posed.wrt, *self.posed.view_places.values()]
        moved = [*jax.tree.leaves(self.recipe.parameters.layout.tree(x))]
        moved += [levels[i] for i in range(len(self.posed.view_places))]
        return substitute(inputs, places, moved)

    def _at(self, x: Any, levels: Any) -> Problem:
        """The problem at another point, without tracing the model again."""
        other, inputs = copy.copy(self.posed), self.posed.inputs
        pairs = zip(self._moved(inputs, x, levels), inputs, strict=True)
        other.inputs = [old if new is old else np.asarray(new, old.dtype) for new, old in pairs]
        return other

    def batch(self, data: Any, query: Query, x: Array, key: Array) -> Batch:
        (given, wary), probing = data, query.probing
        samples = {
            job: self._run(job, self._moved(inputs, x, query.levels), key)
            for job, inputs in zip(self.jobs, given, strict=True)
        }
        codes = (_kind(job.rule, sample, wary & ~probing) for job, sample in samples.items())
        code = jnp.array([jnp.where(c > 0, c * _JOBS + i, 0) for i, c in enumerate(codes)]).max()
        first = samples[self.jobs[0]]

        def derivative(leaf: int) -> Array:
            if job := self.owners.get(leaf):
                return samples[job].derivative[:, job.columns_of(leaf)]  # type: ignore[no-any-return]
            size = self.problem.simulation.inputs[leaf].size
            return jnp.zeros((self.outputs, size, self.recipe.batch))

        parts = [derivative(leaf) for leaf in self.posed.wrt if self.owners]
        return Batch(first.value, jnp.hstack(parts or [first.derivative]), None, None, code)

    def _run(self, job: Job, inputs: list[Array], key: Array) -> Sample:
        kernel, n, sampling = job.kernel, self.recipe.batch, self.recipe.sampling
        width = min(n, kernel.width)
        directions = jnp.asarray(directions_for(sampling, kernel.uniforms, n))

        def tile(runner: Runner, given: tuple, lanes: Array) -> list[Array]:
            inputs, key, start, directions = given
            stream = Stream(sampling, key, start, lanes, width, directions, kernel.dtype)
            return kernel.tile(runner, inputs, stream)

        def tile_at(start: Array) -> Any:
            return across(kernel.devices, tile)((inputs, key, start, directions), jnp.arange(width))

        if width == n:
            columns = tile_at(jnp.array(0))
        else:
            tiles = lax.map(tile_at, jnp.arange(0, n, width))
            columns = [jnp.moveaxis(x, 0, -2).reshape(*x.shape[1:-1], -1)[..., :n] for x in tiles]
        found = (
            x.astype(float if x.dtype.kind == "f" else int)
            for x in lax.optimization_barrier(columns)
        )
        sample = Sample._make(
            next(found) if var.size else jnp.zeros((*var.shape, n))
            for var in kernel.program.outputs
        )
        if not (job.rule.baseline and sampling == "mc" and n > 1):
            return sample
        # The fitted baseline goes stale as theta moves. The mean of the others does not.
        others = mean_of_others(sample.value, axis=-1)
        change = (inputs[-1][0][..., None] - others[:, None]) * sample.scores[0]
        return sample._replace(derivative=sample.derivative + change)

    def _decode(self, code: int) -> ValueError:
        """The error for a batch's code. It is a `Refusal` if another method might avoid it."""
        kind, number = divmod(code, _JOBS)
        rule = self.jobs[number].rule
        if kind == _DOUBT:
            text = f"{rule.method.upper()} may be biased at an edge, or at a divisor's zero."
            return Refusal(rule, text)
        if kind < _FAULTS:
            return rule.refusal_by(rule.checks[kind - _CHECKS])
        number, rerun = divmod(kind - _FAULTS, 2)
        error = decode(rule, -number if rerun else number)
        return Refusal(rule, str(error)) if isinstance(error, MethodError) else error

    def explain(self, code: int) -> str:
        of_method = isinstance(error := self._decode(code), Refusal)
        cure = 'Try method="spsa".' if of_method else "Or keep theta away with `bounds`."
        return f"{error} {cure}"

    def mended(self, x: Any, levels: Any, code: int) -> Source | None:
        if not isinstance(refusal := self._decode(code), Refusal):
            return None
        try:
            refused = self.refused | {refusal.rule: refusal}
            return ModelSource(self._at(x, levels), self.recipe, refused)
        except ValueError:
            if code // _JOBS != _DOUBT:
                return None
        # Nothing does better. If the doubt holds at the optimum too, `diagnostics` will say so.
        lenient = copy.copy(self)
        lenient.data = self.data[0], np.False_
        return lenient

    def diagnostics(self, x: Any, levels: Any) -> Iterator[Diagnostic]:
        with self.recipe.budget.precision():
            return iter(list(self._diagnostics(x, levels)))

    def _diagnostics(self, x: Any, levels: Any) -> Iterator[Diagnostic]:
        problem = self._narrowed(self._at(x, levels))
        selector, automatic = MeanSelector(problem, self.recipe.budget), not self.recipe.estimator
        found = list(precision_diagnostics(problem, self.recipe.budget))
        for leaf in (leaf for leaf, job in self.owners.items() if job.rule.jumps):
            found += staircase_diagnostics(problem, leaf, self.recipe.budget)
        yield from (each._replace(text=f"At the result: {each.text}") for each in found)
        for old in self.jobs if self.owners else ():
            found = [Diagnostic(Severity.BIASED, old.rule.bias)] * bool(old.rule.bias)
            try:
                job = Job(problem, old.rule, self.recipe.budget)
                leaves = [leaf for leaf, owner in self.owners.items() if owner is old]
                if _serious(job, job.pilot(), leaves):  # a pilot is too short to be sure
                    if (outcome := run([job], job.budget)).stopped == "interrupt":
                        raise KeyboardInterrupt
                    found += _serious(job, outcome.tallies[0], leaves)
            except ValueError as error:
                found.append(Diagnostic(Severity.FAILED, str(error).partition("\n")[0]))
            for severity, text, shared_by, _ in found:
                if severity == Severity.BIASED:
                    text += " " + selector.advice([*shared_by, old.rule.method], automatic)
                yield Diagnostic(severity, f"At the result: {text}")


def _serious(job: Job, tally: Tally, leaves: list[int]) -> list[Diagnostic]:
    found = (each for leaf in leaves for each in gradient_diagnostics(job, tally, leaf))
    return [diagnostic for diagnostic in found if diagnostic.severity >= Severity.WILD]


def _only_pathwise(problem: Problem) -> bool:
    """Whether theta moves no law and no jump. Every method is then IPA, with no pilot."""
    if any(problem.obstacle(IPA(), leaf) for leaf in problem.wrt):
        return False
    moved = problem.rule(IPA(), problem.wrt).smooth
    return not any(moved.intersection(draw.inputs) for draw in problem.simulation.draws)


def _kind(rule: Rule, sample: Sample, wary: Array) -> Array:
    """The code of the worst failure in a batch, or 0.

    A runtime check fails at a level that would stop a call of `gradient`.
    """
    kinds = [jnp.array(0)]
    if rule.simulation.faults:
        fault = sample.fault
        kinds += [jnp.where(fault == 0, 0, _FAULTS + 2 * abs(fault) + (fault < 0)).max()]
    for i, (check, levels) in enumerate(zip(rule.checks, sample.checks, strict=True)):
        most = min(check.tolerance * DEFAULT_N, 1 + len(levels) / 8)
        kinds += [jnp.where(levels.sum() > most, _CHECKS + i, 0)]
    if sample.signs.size or sample.edges.size:
        varies = (sample.signs.min(axis=-1) < sample.signs.max(axis=-1)).all(axis=1)
        crosses = jnp.any(varies & np.array([not x.steep for x in rule.divisors], bool))
        kinds += [jnp.where(wary & (crosses | sample.edges.any()), _DOUBT, 0)]
    return jnp.array(kinds).max()
