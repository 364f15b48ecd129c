"""The Hessian of a model's mean: the gradient of a first-order estimator of it."""

import contextlib
import copy
import re
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ._api import announce, budget_for, posed
from ._arguments import check_method
from ._engine.kernel import Kernel
from ._engine.moments import Floats
from ._engine.runs import Budget, run
from ._means.diagnostics import Severity, Trouble, gradient_troubles
from ._means.estimation import estimate_gradient, plain_job
from ._means.failures import ReplicationError
from ._means.job import Job
from ._model import Model
from ._problem import Problem
from ._results import Gradient, Hessian
from .estimators import SPA
from .estimators.errors import NotApplicableError
from .estimators.rule import Estimator
from .estimators.second_order import Slope, slopes_for

_PILOT = (512, 4096)  # the least and the most replications
_NO_VARIANCE = ' With method=("fd", "auto"), the only bias is that of one central difference.'
_ADVICE = re.compile(r"\s(Use method=|Leave the parameter out).*$")


def hessian(
    model: Model,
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

    The other keywords are those of `gradient`. `rtol` and `atol` apply to both orders.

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
    with posed(model, theta, args, budget, wrt) as problem:
        problem.require_parameters()
        curved = _curved(problem, theta, args, wrt if second is None else second, methods[0])
        parts = _Search(curved, methods[1], budget)(slopes_for(methods[0]))
        first, troubles, _ = estimate_gradient(problem, methods[0], _after(parts, budget), began)
    runs = [first, *(part.result for part in parts)]
    troubles = list(dict.fromkeys([*troubles, *(t for part in parts for t in part.troubles)]))
    estimate, stderr = (_as_hessian(curved, x) for x in _symmetric(curved, parts))
    endings = ["interrupt", "n", "tolerance"]
    first = replace(
        first,
        n=min(each.n for each in runs),
        dof=min(each.dof for each in runs),
        stopped=min((each.stopped for each in runs), key=endings.index),
        warnings=tuple(trouble.text for trouble in troubles),
    )
    result = Hessian(
        **vars(first),
        hessian=estimate,
        hessian_stderr=stderr,
        hessian_method="+".join(dict.fromkeys(part.method for part in parts)),
        hessian_reason=" ".join(part.reason(named=len(parts) > 1) for part in parts),
        _second=jax.tree.map(lambda place: np.zeros(curved.inputs[place].shape), curved.wanted),
    )
    announce(result, troubles)
    return result


def _check_methods(method: Any) -> tuple[Estimator | None, Estimator | None]:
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
    """What gets second derivatives. A user's conditional expectation stands for the model."""
    model = problem.model
    if isinstance(first, SPA) and (smoothed := first.conditional):
        model = problem.built((Model, smoothed), lambda: Model(smoothed, problem.model.uniforms))
    try:
        curved = Problem(model, theta, args, keys)
    except ValueError as error:
        raise ValueError(re.sub(r"\bwrt\b", "second", str(error))) from None
    curved.require_parameters()
    return curved


class _FirstStep(NamedTuple):
    """A slope's method at first order, after a pilot."""

    slope: Slope
    job: Job
    troubles: list[Trouble]

    @classmethod
    def tried(cls, problem: Problem, slope: Slope, budget: Budget) -> "_FirstStep":
        size = int(np.clip(budget.n // 16, *_PILOT))
        pilot = replace(budget.aside(size, 3), sampling=budget.sampling)
        _, troubles, plan = estimate_gradient(problem, slope.estimator, pilot, None, value=False)
        if _severity(troubles) >= Severity.BIASED and not slope.insisted:
            raise NotApplicableError(max(troubles).text)
        return cls(slope, plan.jobs[0], troubles)


@dataclass(frozen=True)
class _Part:
    """Some rows of the Hessian: a slope in a few leaves of theta, and its gradient.

    Attributes:
        guard: The first step on its own. Its runs check that step's conditions.
        problem: The slope, as a model.
        pilot: The gradient of the slope, on uniforms of their own.
        result: The same on the call's uniforms, once it has run on them.
    """

    guard: Job
    problem: Problem
    estimator: Estimator | None
    pilot: Gradient
    result: Gradient
    troubles: list[Trouble]

    @classmethod
    def tried(
        cls,
        step: _FirstStep,
        estimator: Estimator | None,
        columns: Sequence[int],
        baseline: Floats,
    ) -> "_Part":
        """After the pilot."""
        slope, guard, doubts = step
        estimator = slope.second_step(guard.rule, estimator)
        with _as_refusals(guard):
            derived = _of(_slope_problem(slope, guard, baseline), columns)
            pilot, troubles, _ = estimate_gradient(derived, estimator, guard.budget, None, False)
        return cls(guard, derived, estimator, pilot, pilot, [])._with(pilot, doubts, troubles)

    def run(self, budget: Budget) -> "_Part":
        if self.result is not self.pilot:
            return self
        with _as_refusals(self.guard):
            result, troubles, _ = estimate_gradient(
                self.problem, self.estimator, budget, None, value=False
            )
        checks = run([self.guard], replace(budget, n=result.n))
        if checks.stopped == "interrupt":
            result = replace(result, stopped=checks.stopped)
        (tally,), bias = checks.tallies, self.guard.rule.bias
        doubts = [Trouble(Severity.BIASED, bias)] if bias else []
        doubts += [t for leaf in self.rows for t in gradient_troubles(self.guard, tally, leaf)]
        return self._with(result, doubts, troubles)

    def _with(self, result: Gradient, first: list[Trouble], second: list[Trouble]) -> "_Part":
        """The first step's variance shows in the second's, unless it has none."""
        slope = self.problem.simulation
        if not slope.jumps.reach([*slope.inputs, slope.u], {}).jumps:  # no event can hide
            second = [t for t in second if "gave a derivative of 0" not in t.text]
        first = [t for t in first if t.severity > Severity.SPARSE or "biased" in t.text]
        first = [
            t._replace(text=t.text + _NO_VARIANCE * (t.severity == Severity.WILD)) for t in first
        ]
        troubles = [t._replace(text=f"In the Hessian: {t.text}") for t in (*first, *second)]
        return replace(self, result=result, troubles=troubles)

    @property
    def rows(self) -> tuple[int, ...]:
        return self.guard.rule.wrt

    @property
    def method(self) -> str:
        return "+".join(f"{self.guard.rule.method}/{m}" for m in self.result.method.split("+"))

    def reason(self, named: bool) -> str:
        rule = self.guard.rule
        names = " for " + ", ".join(rule.simulation.names[leaf] for leaf in self.rows)
        caveat = f" {rule.caveat}" if rule.caveat not in self.result.reason else ""
        return (
            f"{rule.method.upper()}{names * named}, then {self.result.method.upper()}: "
            f"{self.result.reason}{caveat}"
        )


@contextlib.contextmanager
def _as_refusals(guard: Job) -> Iterator[None]:
    """A slope's failures are not the model's. JAX lacks some functions' second derivatives."""
    try:
        yield
    except (ValueError, NotImplementedError) as error:
        what = f"With the {guard.rule.method.upper()} derivative as the model's output"
        raise NotApplicableError(f"{what}: {error}") from error


def _of(problem: Problem, leaves: Sequence[int]) -> Problem:
    """The same problem, with a gradient that is a dict over these places."""
    other = copy.copy(problem)
    other.differentiate({leaf: leaf for leaf in leaves})
    return other


def _slope_problem(slope: Slope, guard: Job, baseline: Floats) -> Problem:
    problem, rule, count = guard.problem, guard.rule, len(guard.problem.inputs)
    constants = slope.constants(rule, problem.inputs, guard.inputs[count:-1])
    inputs = [*problem.inputs, *constants]

    def needed(*given: Array) -> tuple:
        terms = slope.needed_terms(rule, given[:count], given[count:-1], given[-1])
        return [terms.astype(float)], jnp.zeros((), int)

    def trace() -> Any:
        output = jax.ShapeDtypeStruct(rule.shape, float)
        simulation = slope.simulation(rule, constants)
        return replace(problem._trace, simulation=simulation, output=output, built={})

    if slope.terms:
        options = rule.simulation.u.size, "mc", guard.budget.devices
        kernel = problem.built((rule, Kernel, options), lambda: Kernel(needed, inputs, *options))
        shares = kernel.moments(inputs, guard.budget.key, 0, _PILOT[0]).mean
        slope = replace(slope, terms=tuple((shares > 0).tolist()))
    derived = copy.copy(problem)
    derived._trace = problem.built((slope, rule), trace)
    derived.simulation, derived.output = derived._trace.simulation, derived._trace.output
    derived.inputs = [*inputs, baseline]
    return derived


class _Search:
    """Takes each leaf down a list of slopes. One that is settled needs no further columns.

    Attributes:
        parts: What has been run and accepted.
        flawed, wild: The last resorts: parts with troubles, and first steps with no variance.
    """

    def __init__(self, problem: Problem, second: Estimator | None, budget: Budget) -> None:
        self.problem, self.second, self.budget = problem, second, budget
        self.pending, self.parts = list(problem.wrt), list[_Part]()
        self.flawed, self.wild = list[_Part](), list[_FirstStep]()
        self.errors: dict[int, list[ValueError]] = {leaf: [] for leaf in problem.wrt}
        plain = plain_job(problem, budget)
        self.baseline = plain.split(plain.pilot().pooled.mean).value  # a faulty model ends here

    def __call__(self, slopes: Sequence[Slope]) -> list[_Part]:
        for slope in slopes:
            if rows := [leaf for leaf in self.pending if self._may_try(slope, leaf)]:
                self._first_step(slope, rows)
        for step in self.wild:
            covered = {leaf for part in self.flawed for leaf in part.rows}
            if set(self.pending).intersection(step.job.rule.wrt) - covered:
                # No pilot will pass, so a whole ladder of them would be compiled in vain.
                self._second_step(step, self.second or (SPA() if step.job.rule.alarms else None))
        for part in sorted(self.flawed, key=lambda part: _severity(part.troubles)):
            if set(self.pending).intersection(part.rows):
                self._accept(part.run(_after(self.parts, self.budget)))
        if self.pending:
            raise _refusal(self.problem, self.pending[0], slopes, self.errors[self.pending[0]])
        return self.parts

    def _may_try(self, slope: Slope, leaf: int) -> bool:
        if slope.spare:
            return any(isinstance(e.__cause__, ReplicationError) for e in self.errors[leaf])
        return slope.insisted or not self.problem.obstacle(slope.estimator, leaf)

    def _first_step(self, slope: Slope, rows: list[int]) -> None:
        try:
            step = _FirstStep.tried(_of(self.problem, rows), slope, self.budget)
        except (NotApplicableError, ReplicationError) as error:
            for leaf in rows:
                self.errors[leaf].append(error)
                if len(rows) > 1:  # some may fare better alone
                    self._first_step(slope, [leaf])
            return
        if _severity(step.troubles) == Severity.WILD:
            self.wild.append(step)
        else:
            self._second_step(step, self.second)

    def _second_step(self, step: _FirstStep, estimator: Estimator | None) -> None:
        columns = sorted({*self.pending, *step.job.rule.wrt})
        try:
            part = _Part.tried(step, estimator, columns, self.baseline)
            if _severity(part.troubles) <= Severity.SPARSE:
                part = part.run(_after(self.parts, self.budget))
        except (NotApplicableError, ReplicationError) as error:
            for leaf in step.job.rule.wrt:
                self.errors[leaf].append(error)
            return
        sound = _severity(part.troubles) <= Severity.SPARSE or part.result.stopped == "interrupt"
        (self._accept if sound else self.flawed.append)(part)

    def _accept(self, part: _Part) -> None:
        self.parts.append(part)
        self.pending = [leaf for leaf in self.pending if leaf not in part.rows]


def _severity(troubles: Sequence[Trouble]) -> Severity:
    return max((trouble.severity for trouble in troubles), default=Severity.NONE)


def _after(parts: Sequence[_Part], budget: Budget) -> Budget:
    """After Ctrl-C, what remains gets only as many replications as were done."""
    done = [part.result.n for part in parts if part.result.stopped == "interrupt"]
    return replace(budget, n=min(done), rtol=None, atol=None) if done else budget


def _refusal(
    problem: Problem, leaf: int, slopes: Sequence[Slope], errors: Sequence[ValueError]
) -> ValueError:
    """The advice at the end of each error is about one step, and is left out."""
    if failure := next((error for error in errors if isinstance(error, ReplicationError)), None):
        return failure
    second_steps = [error for error in errors if error.__cause__]
    lines = [
        _ADVICE.sub("", str(error)).replace("\n", "\n  ")
        for error in errors
        if error not in second_steps[1:]
    ]
    for slope in () if second_steps else slopes:
        if obstacle := problem.obstacle(slope.estimator, leaf):
            lines.append(f"{slope.estimator.name.upper()}: {obstacle}.")
    tried_all = len(slopes) == len(slopes_for(None))
    return NotApplicableError(
        f"The second derivative in {problem.simulation.names[leaf]} might be biased.\n"
        + "".join(f"  {line}\n" for line in dict.fromkeys(lines))
        + 'Try method="auto". ' * (not tried_all)
        + 'Leave the parameter out with `second`, or use method="fd", whose bias shrinks with its '
        "step."
    )


def _spans(problem: Problem, leaves: Sequence[int]) -> dict[int, Any]:
    """Where each leaf's numbers lie, if these leaves are laid end to end."""
    ends = np.cumsum([problem.inputs[leaf].size for leaf in leaves])
    return dict(zip(leaves, np.split(np.arange(ends[-1]), ends[:-1]), strict=True))


def _symmetric(problem: Problem, parts: Sequence[_Part]) -> tuple[Floats, Floats]:
    """The estimates and their standard errors, of shape (outputs, parameters, parameters).

    A mixed derivative may have been estimated in both orders. The pilot says which to keep, so
    the standard error is exact. An order in which it saw nothing but zeros comes last.
    """
    spans = _spans(problem, problem.wrt)
    count, outputs = sum(map(len, spans.values())), problem.simulation.output.size
    found = np.full((3, outputs, count, count), np.inf)
    for part in reversed(parts):
        rows = np.concatenate([spans[leaf] for leaf in part.rows])
        for leaf in part.problem.wrt:
            mean, noise = part.pilot.grad[leaf], part.pilot.grad_stderr[leaf]
            noise = np.where((mean == 0) & (noise == 0), np.finfo(float).max, noise)
            blocks = np.array([part.result.grad[leaf], part.result.grad_stderr[leaf], noise])
            found[:, :, rows[:, None], spans[leaf]] = blocks.reshape(3, outputs, len(rows), -1)
    noise, upper = found[2], np.triu(np.ones((count, count), bool))
    kept = (noise < noise.mT) | ((noise == noise.mT) & upper)
    estimate, stderr, _ = np.where(kept, found, found.mT)
    return estimate, stderr


def _as_hessian(problem: Problem, matrices: Floats) -> Any:
    spans = _spans(problem, problem.wrt)

    def nested(outputs: Any) -> Any:
        def block(a: int, b: int) -> Floats:
            shape = (*np.shape(outputs), *problem.inputs[a].shape, *problem.inputs[b].shape)
            return matrices[outputs][..., spans[a][:, None], spans[b]].reshape(shape)[()]

        wanted = problem.wanted
        return jax.tree.map(lambda a: jax.tree.map(lambda b: block(a, b), wanted), wanted)

    return jax.tree.map(nested, problem.as_output(np.arange(len(matrices))))
