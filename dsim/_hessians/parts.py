"""Some rows of a Hessian: a first-order estimator, posed as a model and differentiated."""

import contextlib
import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._checks.diagnostics import Diagnostic, Severity, gradient_diagnostics
from .._engine.budget import Budget
from .._engine.kernel import Kernel
from .._engine.moments import Floats
from .._engine.runs import run
from .._means.estimation import estimate_gradient
from .._means.job import Job
from .._results import Gradient
from .._trace.problem import Problem
from ..estimators._hessian.slopes import Slope
from ..estimators.errors import NotApplicableError
from ..estimators.rule import Estimator

_PILOT = (512, 4096)  # the least and the most replications
_NO_VARIANCE = ' With method=("fd", "auto"), the only bias is that of one central difference.'


class FirstStep(NamedTuple):
    """A slope, with its job for the first derivative and the diagnostics of that job's pilot."""

    slope: Slope
    job: Job
    diagnostics: list[Diagnostic]

    @classmethod
    def tried(cls, problem: Problem, slope: Slope, budget: Budget) -> "FirstStep":
        size = int(np.clip(budget.n // 16, *_PILOT))
        pilot = replace(budget.aside(size, 3), sampling=budget.sampling)
        _, diagnostics, plan = estimate_gradient(problem, slope.estimator, pilot, None, value=False)
        if worst(diagnostics) >= Severity.BIASED and not slope.insisted:
            raise NotApplicableError(max(diagnostics).text)
        return cls(slope, plan.jobs[0], diagnostics)


@dataclass(frozen=True)
class Part:
    """Some rows of the Hessian: a slope in some parameters, and its gradient.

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
    diagnostics: list[Diagnostic]

    @classmethod
    def tried(
        cls,
        step: FirstStep,
        estimator: Estimator | None,
        columns: Sequence[int],
        baseline: Floats,
    ) -> "Part":
        """The part with only its pilot run. Raises if the second step does not apply."""
        slope, guard, doubts = step
        estimator = slope.second_step(guard.rule, estimator)
        with _as_refusals(guard):
            derived = _slope_problem(slope, guard, baseline).narrowed(columns)
            pilot, diagnostics, _ = estimate_gradient(derived, estimator, guard.budget, None, False)
        return cls(guard, derived, estimator, pilot, pilot, [])._with(pilot, doubts, diagnostics)

    def run(self, budget: Budget) -> "Part":
        """The part with its `result` from the call's own uniforms."""
        if self.result is not self.pilot:
            return self
        with _as_refusals(self.guard):
            result, diagnostics, _ = estimate_gradient(
                self.problem, self.estimator, budget, None, value=False
            )
        checks = run([self.guard], replace(budget, n=result.n))
        if checks.stopped == "interrupt":
            result = replace(result, stopped=checks.stopped)
        (tally,), bias = checks.tallies, self.guard.rule.bias
        doubts = [Diagnostic(Severity.BIASED, bias)] if bias else []
        doubts += [t for leaf in self.rows for t in gradient_diagnostics(self.guard, tally, leaf)]
        return self._with(result, doubts, diagnostics)

    def _with(self, result: Gradient, first: list[Diagnostic], second: list[Diagnostic]) -> "Part":
        """A copy with this result, and the diagnostics of both steps that still matter.

        A large variance of the first step shows in the second's error bar. An infinite one may not.
        """
        slope = self.problem.simulation
        if not slope.jumps.reach([*slope.inputs, slope.u], {}).jumps:  # no event can hide
            second = [t for t in second if t.sign != "silence"]
        first = [t for t in first if t.severity > Severity.SPARSE or t.sign == "edge"]
        first = [
            t._replace(text=t.text + _NO_VARIANCE * (t.severity == Severity.WILD)) for t in first
        ]
        diagnostics = [t._replace(text=f"In the Hessian: {t.text}") for t in (*first, *second)]
        return replace(self, result=result, diagnostics=diagnostics)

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
    """A context in which a failure of the slope becomes a `NotApplicableError`.

    It is not the model's fault: JAX lacks the second derivatives of some functions, for example.
    """
    try:
        yield
    except (ValueError, NotImplementedError) as error:
        what = f"With the {guard.rule.method.upper()} derivative as the model's output"
        raise NotApplicableError(f"{what}: {error}") from error


def _slope_problem(slope: Slope, guard: Job, baseline: Floats) -> Problem:
    problem, rule, count = guard.problem, guard.rule, len(guard.problem.inputs)
    constants = slope.constants(rule, problem.inputs, guard.inputs[count:-1])
    inputs = [*problem.inputs, *constants]

    def needed(*given: Array) -> tuple:
        terms = slope.needed_terms(rule, given[:count], given[count:-1], given[-1])
        return [terms.astype(float)], jnp.zeros((), int)

    if slope.terms:
        options = rule.simulation.u.size, "mc", guard.budget.devices
        kernel = problem.built((rule, Kernel, options), lambda: Kernel(needed, inputs, *options))
        shares = kernel.moments(inputs, guard.budget.key, 0, _PILOT[0]).mean
        slope = replace(slope, terms=tuple((shares > 0).tolist()))
    output = jax.ShapeDtypeStruct(rule.shape, float)
    make = functools.partial(slope.simulation, rule, constants)
    return problem.derived((slope, rule), make, output, [*inputs, baseline])


def worst(diagnostics: Sequence[Diagnostic]) -> Severity:
    return max((diagnostic.severity for diagnostic in diagnostics), default=Severity.NONE)
