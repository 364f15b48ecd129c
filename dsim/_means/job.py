"""An estimator's rule, compiled, with the inputs of one call."""

import copy
import functools
import math
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._checks.columns import Columns
from .._checks.failures import explain
from .._checks.hidden_jumps import HiddenJump, find_hidden_jumps, smooth_regions
from .._engine.budget import Budget
from .._engine.kernel import Kernel
from .._engine.moments import Floats
from .._engine.runs import Tally, run
from .._trace.problem import Problem
from ..estimators._analysis.hidden_jumps import SmoothRegion
from ..estimators._ir.cost import power_of_two_below
from ..estimators.rule import TUNING_SIZE, Rule, Tuning
from .baselines import centred, regression

_PILOT = (512, 4096)  # the least and the most replications
_PILOT_WORK, _PILOT_BYTES = 2**31, 2**25


class Job(Columns):
    """A rule with its kernel, inputs, tuned constants and fitted baseline: ready for `run`."""

    def __init__(self, problem: Problem, rule: Rule, budget: Budget) -> None:
        self.problem, self.rule, self.budget = problem, rule, budget
        constants = self._tune(rule.tuning) if rule.tuning else ()
        self.rounding = rule.tuning.rounding(*constants) if rule.tuning else 0.0
        baseline = np.zeros(
            (2 * rule.choices if rule.choices > 1 else 1, *rule.shape * rule.baseline)
        )
        self.inputs: list[Any] = [*problem.inputs, *constants, baseline]
        self.kernel: Kernel = problem.built((rule, budget.sampling, budget.devices), self._compile)
        super().__init__(problem, rule, budget, self.kernel.shapes)
        if rule.baseline:
            self._fit_baseline(baseline)

    def at(self, changes: Mapping[int, Any]) -> "Job":
        """A copy with some inputs changed, by so little that the fitted constants still serve."""
        other = copy.copy(self)
        other.inputs = [changes.get(i, x) for i, x in enumerate(self.inputs)]
        return other

    @functools.cached_property
    def hidden_jumps(self) -> dict[int, HiddenJump]:
        rule, own = self.rule, (self.kernel, self.inputs)
        regions = self.problem.built((rule, SmoothRegion), lambda: smooth_regions(rule))
        with self.budget.precision():
            return find_hidden_jumps(self.problem, rule.simulation, regions, self.budget, own)

    def pilot(self) -> Tally:
        """The tally of a short run, on uniforms that the estimate does not use."""
        outcome = run([self], self._pilot_budget(1))
        if outcome.stopped == "interrupt":
            raise KeyboardInterrupt
        return outcome.tallies[0]

    def pairs_cancel(self, columns: Any) -> bool:
        if self.budget.sampling != "antithetic":
            return False
        values, _ = self.kernel.values(self.inputs, self.budget.key, 0, self.kernel.width)
        return bool(np.ptp(values[columns], axis=-1).any())

    def failure(self, key: int, start: int, count: int, total: int) -> Exception:
        return explain(self, key, start, count, total)

    def _tune(self, tuning: Tuning) -> list[Floats]:
        """The rule's constants, fitted on separate replications."""

        def measure(*given: Array) -> tuple:
            return tuning.measure(given[:-1], given[-1]), jnp.zeros((), int)

        def compile() -> Kernel:
            return Kernel(measure, self.problem.inputs, self.rule.simulation.u.size, "mc", devices)

        devices = self.budget.devices
        kernel = self.problem.built((tuning.key, devices), compile)
        n = max(TUNING_SIZE // 8, min(TUNING_SIZE, _PILOT_WORK // (kernel.work + 1)))
        means = kernel.moments(self.problem.inputs, self.budget.aside(n, 2).key, 0, n).mean
        return [np.asarray(x, float) for x in tuning.fit(*kernel.split(means))]

    def _pilot_budget(self, purpose: int) -> Budget:
        size = min(self.budget.n / 16, _PILOT_WORK / (self.kernel.work + 1))
        return self.budget.aside(power_of_two_below(np.clip(size, *_PILOT)), purpose)

    def replication(self, *given: Array) -> tuple:
        """One replication, from the inputs and then the uniforms: its columns and its fault."""
        (*inputs, baseline, u), own = given, self.rule.simulation.u.size
        *columns, fault = self.rule.sample(inputs, u[:own], u[own:], baseline)
        return columns, fault

    def _compile(self) -> Kernel:
        uniforms, budget = self.rule.simulation.u.size + self.rule.spare, self.budget
        return Kernel(self.replication, self.inputs, uniforms, budget.sampling, budget.devices)

    def _fit_baseline(self, fitted: Floats) -> None:
        """Regresses the derivative on what has mean zero: the scores, and any contrasts."""
        budget = self._pilot_budget(0)
        n = max(32, min(budget.n, _PILOT_BYTES // (8 * sum(map(math.prod, self.shapes)))))

        def pilot() -> Any:
            self.inputs[-1] = np.nan_to_num(fitted, posinf=0, neginf=0)
            return self.split(self.kernel.values(self.inputs, budget.key, 0, n)[0])

        with np.errstate(all="ignore"):  # a NaN here will show, with its cause, in the run itself
            sample = pilot()
            mean = sample.value.mean(axis=-1, keepdims=True)
            spread = sample.value.std(axis=-1, keepdims=True)
            if len(fitted) == 1:
                score = centred(sample.scores[0])
                slope = np.vecdot(sample.derivative, score) / np.vecdot(score, score)
                # A score that is all rounding error must not get a huge coefficient.
                plausible = abs(slope - mean) <= 100 * spread
                fitted[0] = np.where(plausible, slope, mean)
            else:
                fitted[0] = mean
                sample = pilot()
                controls = np.vstack([sample.scores[:, None] * spread[..., None], sample.contrasts])
                fitted[1:] = regression(sample.derivative, controls)
                fitted[1 : 1 + len(sample.scores)] *= spread
        self.inputs[-1] = np.nan_to_num(fitted, posinf=0, neginf=0)
