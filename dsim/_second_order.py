"""The Hessian of a model's mean: the gradient of a first-order estimator of it."""

import contextlib
import copy
import dataclasses
import re
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ._api import announce, posed
from ._arguments import check_method, check_seed
from ._diagnostics import Severity, Trouble, gradient_troubles
from ._engine import Budget, run
from ._estimation import estimate_gradient, plain_job
from ._failures import ReplicationError
from ._job import Job
from ._kernel import Kernel
from ._model import Model
from ._moments import Floats
from ._problem import Problem
from ._results import Gradient, Hessian
from .estimators import SPA
from .estimators.errors import NotApplicableError
from .estimators.rule import Estimator
from .estimators.second_order import Slope, slopes_for
from .samplers.streams import subkey

_PILOT = (512, 4096)  # the least and the most replications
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
        curved = _curved(problem, theta, args, wrt if second is None else second, methods[0])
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
        columns: Sequence[int],
        baseline: Floats,
        budget: Budget,
    ) -> "_Part":
        """After the pilot. `problem` differentiates the leaves of the rows."""
        size = int(np.clip(budget.n // 16, *_PILOT))
        pilot = Budget(size, subkey(budget.key ^ 2**63, 3), budget.sampling)
        _, doubts, plan = estimate_gradient(problem, slope.estimator, pilot, None, value=False)
        (guard,) = plan.jobs
        estimator = slope.second_step(guard.rule, estimator)
        with _second_step(guard):
            derived = _of(_slope_problem(slope, guard, baseline), columns)
            result, troubles, _ = estimate_gradient(derived, estimator, pilot, None, value=False)
        return cls(guard, derived, estimator, result, result, [])._with(result, doubts, troubles)

    def run(self, budget: Budget) -> "_Part":
        if self.result is not self.pilot:
            return self
        with _second_step(self.guard):
            result, troubles, _ = estimate_gradient(
                self.problem, self.estimator, budget, None, value=False
            )
        (tally,) = run([self.guard], replace(budget, n=result.n)).tallies
        bias = self.guard.rule.bias
        doubts = [Trouble(Severity.BIASED, bias)] if bias else []
        doubts += [t for leaf in self.rows for t in gradient_troubles(self.guard, tally, leaf)]
        return self._with(result, doubts, troubles)

    def _with(self, result: Gradient, first: list[Trouble], second: list[Trouble]) -> "_Part":
        """Of the first step's troubles only a bias matters: its variance shows in the second's."""
        slope = self.problem.simulation
        if not slope.jumps.reach([*slope.inputs, slope.u], {}).jumps:  # no event can hide
            second = [t for t in second if "gave a derivative of 0" not in t.text]
        found = [*(t for t in first if "may be biased" in t.text), *second]
        troubles = [t._replace(text=f"In the Hessian: {t.text}") for t in found]
        return replace(self, result=result, troubles=troubles)

    @property
    def rows(self) -> tuple[int, ...]:
        return self.guard.rule.wrt

    @property
    def severity(self) -> Severity:
        return max((trouble.severity for trouble in self.troubles), default=Severity.NONE)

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
def _second_step(guard: Job) -> Iterator[None]:
    """Its failures are not the model's. JAX lacks the second derivatives of some functions."""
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
        uniforms = rule.simulation.u.size
        kernel = problem.built((rule, Kernel), lambda: Kernel(needed, inputs, uniforms, "mc"))
        shares = kernel.moments(inputs, guard.budget.key, 0, _PILOT[0]).mean
        slope = replace(slope, terms=tuple((shares > 0).tolist()))
    derived = copy.copy(problem)
    derived._trace = problem.built((slope, rule), trace)
    derived.simulation, derived.output = derived._trace.simulation, derived._trace.output
    derived.inputs = [*inputs, baseline]
    return derived


def _estimate(
    problem: Problem, first: Estimator | None, second: Estimator | None, budget: Budget
) -> list[_Part]:
    """Takes each leaf down the list of slopes. One that is settled needs no further columns."""
    pending, parts, flawed = list(problem.wrt), list[_Part](), list[_Part]()
    errors: dict[int, list[ValueError]] = {leaf: [] for leaf in pending}
    plain = plain_job(problem, budget)
    baseline = plain.split(plain.pilot().pooled.mean).value  # a fault of the model ends here

    def accept(part: _Part) -> None:
        parts.append(part)
        pending[:] = [leaf for leaf in pending if leaf not in part.rows]

    def attempt(slope: Slope, rows: list[int]) -> None:
        try:
            part = _Part.tried(_of(problem, rows), slope, second, pending, baseline, budget)
            if part.severity <= Severity.SPARSE:
                part = part.run(_after([*parts, *flawed], budget))
        except (NotApplicableError, ReplicationError) as error:
            for leaf in rows:
                errors[leaf].append(error)
                if len(rows) > 1 and not error.__cause__:  # the others may fare better alone
                    attempt(slope, [leaf])
            return
        sound = part.severity <= Severity.SPARSE or part.result.stopped == "interrupt"
        (accept if sound else flawed.append)(part)

    for slope in slopes_for(first):
        rows = [i for i in pending if slope.insisted or not problem.obstacle(slope.estimator, i)]
        if slope.spare:
            rows = [i for i in rows if any(_gave_no_numbers(error) for error in errors[i])]
        if rows:
            attempt(slope, rows)
    for part in sorted(flawed, key=lambda part: part.severity):
        if set(pending).intersection(part.rows):
            accept(part.run(_after(parts, budget)))
    if pending:
        raise _refusal(problem, pending[0], slopes_for(first), errors[pending[0]])
    return parts


def _gave_no_numbers(error: ValueError) -> bool:
    return isinstance(error.__cause__, ReplicationError)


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
    obstacles = {
        problem.obstacle(slope.estimator, leaf): slope.estimator.name.upper()
        for slope in reversed(slopes)
        if not slope.insisted
    }
    lines = [f"{name}: {text}." for text, name in reversed(obstacles.items()) if text]
    lines += [_ADVICE.sub("", str(error)).replace("\n", "\n  ") for error in errors]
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
