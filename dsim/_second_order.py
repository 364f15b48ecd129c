"""The Hessian of a model's mean: the gradient of a first-order estimator of it."""

import copy
import dataclasses
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from ._api import announce, posed
from ._arguments import check_method, check_seed
from ._diagnostics import Severity, Trouble, gradient_troubles
from ._engine import Budget, run
from ._estimation import estimate_gradient
from ._failures import ReplicationError
from ._job import Job
from ._model import Model
from ._moments import Floats
from ._problem import Problem
from ._results import Gradient, Hessian
from .estimators.errors import NotApplicableError
from .estimators.rule import Estimator
from .estimators.second_order import Slope, slopes_for
from .samplers.streams import subkey

_PILOT = (512, 4096)  # the least and the most replications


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
    budget = Budget.checked(n, check_seed(seed), sampling, rtol, atol, progress)
    with posed(model, theta, args, wrt) as problem:
        problem.require_parameters()
        curved = problem if second is None else _posed_for_second(model, theta, args, second)
        parts = _estimate(curved, *methods, budget)
        first, troubles, _ = estimate_gradient(problem, methods[0], _after(parts, budget), began)
    runs = [first, *(part.result for part in parts)]
    troubles = list(dict.fromkeys([*troubles, *(t for part in parts for t in part.troubles)]))
    estimate, stderr = (_as_hessian(curved, x) for x in _symmetric(curved, parts))
    result = Hessian(
        **{field.name: getattr(first, field.name) for field in dataclasses.fields(Gradient)}
        | {
            "n": min(each.n for each in runs),
            "dof": min(each.dof for each in runs),
            "stopped": min(
                (each.stopped for each in runs), key=("interrupt", "n", "tolerance").index
            ),
            "warnings": tuple(trouble.text for trouble in troubles),
        },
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
    return check_method(pair[0]), check_method(pair[1])


def _posed_for_second(model: Model, theta: Any, args: Any, second: Any) -> Problem:
    try:
        problem = Problem(model, theta, args, second)
    except ValueError as error:
        raise ValueError(str(error).replace("wrt", "second")) from None
    problem.require_parameters()
    return problem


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
        problem: Problem,
        slope: Slope,
        estimator: Estimator | None,
        rows: Sequence[int],
        columns: Sequence[int],
        budget: Budget,
    ) -> "_Part":
        size = int(np.clip(budget.n // 16, *_PILOT))
        pilot = Budget(size, subkey(budget.key ^ 2**63, 3), budget.sampling)
        first, doubts, plan = estimate_gradient(_of(problem, rows), slope.estimator, pilot, None)
        (guard,) = plan.jobs
        baseline = np.concatenate([np.ravel(x) for x in jax.tree.leaves(first.value)])
        derived = _of(_slope_problem(problem, slope, guard, baseline), columns)
        estimator = slope.second_step(guard.rule, estimator)
        result, troubles, _ = estimate_gradient(derived, estimator, pilot, None, value=False)
        return cls(guard, derived, estimator, result, result, _merged(doubts, troubles))

    def run(self, budget: Budget) -> "_Part":
        result, troubles, _ = estimate_gradient(self.problem, self.estimator, budget, None, False)
        same = replace(budget, n=result.n, rtol=None, atol=None)
        (tally,) = run([self.guard], same).tallies
        rule = self.guard.rule
        doubts = [t for leaf in rule.wrt for t in gradient_troubles(self.guard, tally, leaf)]
        return replace(self, result=result, troubles=_merged([*doubts, *self.doubts], troubles))

    @property
    def doubts(self) -> list[Trouble]:
        bias = self.guard.rule.bias
        return [Trouble(Severity.BIASED, bias)] if bias else []

    @property
    def severity(self) -> Severity:
        return max((trouble.severity for trouble in self.troubles), default=Severity.NONE)

    @property
    def method(self) -> str:
        return "+".join(f"{self.guard.rule.method}/{m}" for m in self.result.method.split("+"))

    def reason(self, named: bool) -> str:
        rule = self.guard.rule
        names = " for " + ", ".join(rule.simulation.names[leaf] for leaf in rule.wrt)
        return (
            f"{rule.method.upper()}{names * named} ({rule.reason}), then "
            f"{self.result.method.upper()}: {self.result.reason}"
        )


def _merged(first: Sequence[Trouble], second: Sequence[Trouble]) -> list[Trouble]:
    """Of the first step, only a bias matters: its variance shows in that of the second."""
    found = [*(trouble for trouble in first if trouble.severity >= Severity.BIASED), *second]
    return [trouble._replace(text=f"In the Hessian: {trouble.text}") for trouble in found]


def _of(problem: Problem, leaves: Sequence[int]) -> Problem:
    """The same problem, with a gradient that is a dict over these places."""
    other = copy.copy(problem)
    other.differentiate({leaf: leaf for leaf in leaves})
    return other


def _slope_problem(problem: Problem, slope: Slope, guard: Job, baseline: Floats) -> Problem:
    rule, constants = guard.rule, guard.inputs[len(problem.inputs) : -1]
    form = slope.form(rule, problem.inputs, constants)

    def trace() -> Any:
        simulation = slope.simulation(rule, form, constants)
        output = jax.ShapeDtypeStruct(rule.shape, float)
        return replace(problem._trace, simulation=simulation, output=output, built={})

    derived = copy.copy(problem)
    derived._trace = problem.built((slope, rule, form), trace)
    derived.simulation, derived.output = derived._trace.simulation, derived._trace.output
    derived.inputs = [*problem.inputs, *constants, baseline]
    return derived


def _estimate(
    problem: Problem, first: Estimator | None, second: Estimator | None, budget: Budget
) -> list[_Part]:
    """Takes each leaf down the list of slopes. One that is settled needs no further columns."""
    pending, parts = list(problem.wrt), list[_Part]()
    flawed: list[_Part] = []
    errors: dict[int, list[Exception]] = {leaf: [] for leaf in pending}

    def attempt(slope: Slope, rows: list[int]) -> bool:
        try:
            part = _Part.tried(problem, slope, second, rows, pending, budget)
            if part.severity > Severity.SPARSE:
                flawed.append(part)
                return True
            parts.append(part.run(_after(parts, budget)))
        except (ValueError, NotImplementedError) as error:
            for leaf in rows:
                errors[leaf].append(error)
            return False
        pending[:] = [leaf for leaf in pending if leaf not in rows]
        return True

    for slope in slopes_for(first):
        rows = [leaf for leaf in pending if not problem.obstacle(slope.estimator, leaf)]
        if first is not None and first.name in ("ipa", "fd"):
            rows = list(pending)
        if rows and not attempt(slope, rows) and len(rows) > 1:
            for leaf in rows:
                attempt(slope, [leaf])
    for part in sorted(flawed, key=lambda part: part.severity):
        if set(pending).intersection(part.guard.rule.wrt):
            parts.append(part.run(_after(parts, budget)))
            pending[:] = [leaf for leaf in pending if leaf not in part.guard.rule.wrt]
    if pending:
        raise _refusal(problem, pending[0], slopes_for(first), errors[pending[0]])
    return parts


def _after(parts: Sequence[_Part], budget: Budget) -> Budget:
    """After Ctrl-C, what remains gets only as many replications as were done."""
    done = [part.result.n for part in parts if part.result.stopped == "interrupt"]
    return replace(budget, n=min(done), rtol=None, atol=None) if done else budget


def _refusal(
    problem: Problem, leaf: int, slopes: Sequence[Slope], errors: Sequence[Exception]
) -> Exception:
    if failure := next((error for error in errors if isinstance(error, ReplicationError)), None):
        return failure

    def lines() -> Iterator[str]:
        for slope in slopes:
            if obstacle := problem.obstacle(slope.estimator, leaf):
                yield f"{slope.estimator.name.upper()}: {obstacle}."
        yield from (str(error).replace("\n", "\n  ") for error in errors)

    return NotApplicableError(
        f"The second derivative in {problem.simulation.names[leaf]} might be biased.\n"
        + "".join(f"  {line}\n" for line in dict.fromkeys(lines()))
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
        rows = np.concatenate([spans[leaf] for leaf in part.guard.rule.wrt])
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
