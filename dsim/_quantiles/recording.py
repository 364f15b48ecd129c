"""The replications one by one, for statistics that are not means."""

import contextlib
import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._engine.budget import Budget
from .._engine.chunks import Span, chunks
from .._engine.kernel import Recorder
from .._means.estimation import plain_job
from .._means.job import Job
from .._trace.problem import Problem
from ..estimators import IPA
from ..estimators.rule import Parts, Rule


class Recording:
    """Gives each replication's `Parts` under a job's rule, or with no job its outputs alone.

    Args:
        changes: Other values for some of the problem's inputs.
    """

    def __init__(
        self,
        problem: Problem,
        budget: Budget,
        job: Job | None = None,
        changes: Mapping[int, Any] | None = None,
    ) -> None:
        self.problem, self.budget, self.job, self.changes = problem, budget, job, changes or {}
        inputs = job.inputs[:-1] if job else problem.inputs
        self.inputs = [self.changes.get(i, x) for i, x in enumerate(inputs)]
        rule = job.rule if job else problem.rule(IPA(), ())
        self.kernel: Recorder = problem.built(
            (rule, budget.sampling, budget.devices, Recorder),
            functools.partial(self._compile, rule),
        )

    def rows(self, key: int, start: int, count: int) -> Any:
        """The columns of some replications, which lie along the last axis. Raises at a failure."""
        rows, faults = self.kernel.values(self.inputs, key, start, count)
        if faults.any() or not np.isfinite(rows).all():
            with self.budget.precision():  # this may be another thread
                job = (self.job or plain_job(self.problem, self.budget)).at(self.changes)
                raise job.failure(key, start, count, max(self.budget.streams[1], start + count))
        return rows

    def parts(self, rows: Any) -> Parts:
        """The rows as `Parts`, whose `aux` holds the levels of the runtime checks."""
        return Parts._make(self.kernel.split(rows))

    def _compile(self, rule: Rule) -> Recorder:
        own = rule.simulation.u.size

        def replication(*given: Array) -> tuple:
            *arrays, aux = rule.parts(given[:-1], given[-1][:own], given[-1][own:])
            return [*arrays, jnp.array([jnp.asarray(x, float) for x in aux.checks])], aux.fault

        return Recorder(
            replication, self.inputs, own + rule.spare, self.budget.sampling, self.budget.devices
        )


def recorded(
    sources: Sequence[tuple[Recording, int]], total: int, progress: bool | None
) -> contextlib.AbstractContextManager[Iterator[tuple[Span, list[Any]]]]:
    """The rows of each recording on its own key, for consecutive spans of replications."""

    def chunk(span: Span) -> list[Any]:
        return [recording.rows(key, *span) for recording, key in sources]

    return chunks(chunk, [recording.kernel for recording, _ in sources], total, 1, progress)
