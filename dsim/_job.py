"""An estimator's rule, compiled, with the inputs of one call."""

import math
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import Array

from ._engine import Budget, Tally, run
from ._failures import explain
from ._kernel import Kernel
from ._moments import Floats
from ._problem import Problem
from .estimators.rule import Rule, Sample
from .samplers.streams import subkey

_PILOT = (512, 4096)  # the least and the most replications
_PILOT_WORK, _PILOT_BYTES = 2**31, 2**27


class Job:
    def __init__(self, problem: Problem, rule: Rule, budget: Budget) -> None:
        self.problem, self.rule, self.budget = problem, rule, budget
        baseline = np.zeros(rule.shape if rule.baseline else ())
        self.inputs = jax.device_put([*problem.inputs, baseline])
        self.kernel: Kernel = problem.built((rule, budget.sampling), self._compile)
        self.shapes = [var.shape for var in self.kernel.program.outputs[:-1]]
        if rule.baseline:
            self.inputs[-1] = jax.device_put(self._fit_baseline())

    def split(self, columns: Any) -> Any:
        """Rows of the kernel's columns as the parts of a `Sample`, without the fault."""
        parts = np.split(columns, np.cumsum([math.prod(shape) for shape in self.shapes])[:-1])
        pairs = zip(parts, self.shapes, strict=True)
        return Sample._make([*(x.reshape(shape + x.shape[1:]) for x, shape in pairs), None])

    def columns_of(self, leaf: int) -> slice:
        """Where a parameter lies along the derivative's second axis."""
        sizes = [var.size for var in self.rule.simulation.variables(self.rule.wrt)]
        place = self.rule.wrt.index(leaf)
        return slice(sum(sizes[:place]), sum(sizes[: place + 1]))

    def block(self, columns: Any, leaf: int) -> Any:
        """A parameter's part of the columns, of shape (outputs, *parameter)."""
        part = self.split(columns).derivative[:, self.columns_of(leaf)]
        return part.reshape(len(part), *self.rule.simulation.inputs[leaf].shape)

    def pilot(self) -> Tally:
        """A short run, on uniforms of its own."""
        return run([self], self._pilot_budget(1)).tallies[0]

    def failure(self, key: int, start: int, count: int, total: int) -> Exception:
        return explain(self, key, start, count, total)

    def _pilot_budget(self, purpose: int) -> Budget:
        size = min(self.budget.n / 16, _PILOT_WORK / (self.kernel.work + 1))
        n = 2 ** int(math.log2(np.clip(size, *_PILOT)))
        key = subkey(self.budget.key ^ 2**63, purpose)
        return replace(self.budget, n=n, key=key, sampling="mc", progress=False)

    def _compile(self) -> Kernel:
        rule, own = self.rule, self.rule.simulation.u.size

        def replication(*given: Array) -> tuple:
            *inputs, baseline, u = given
            *columns, fault = rule.sample(inputs, u[:own], u[own:], baseline)
            return columns, fault

        return Kernel(replication, self.inputs, own + rule.spare, self.budget.sampling)

    def _fit_baseline(self) -> Floats:
        """The b that makes Var(derivative - b score) least: a regression slope."""
        budget = self._pilot_budget(0)
        n = max(32, min(budget.n, _PILOT_BYTES // (8 * sum(map(math.prod, self.shapes)))))
        sample = self.split(self.kernel.values(self.inputs, budget.key, 0, n)[0])
        with np.errstate(all="ignore"):  # a NaN here will show, with its cause, in the run itself
            score = sample.scores - sample.scores[:, :1]
            score -= score.mean(axis=-1, keepdims=True)
            slope = np.einsum("mpn,pn->mp", sample.derivative, score) / (score**2).sum(axis=-1)
            mean = sample.value.mean(axis=-1, keepdims=True)
        return np.nan_to_num(np.where(np.isfinite(slope), slope, mean), posinf=0, neginf=0)
