"""Runs kernels on the same replications, and merges their moments in order."""

import functools
import math
import operator
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from ..estimators._ir.cost import power_of_two_below
from .budget import Budget
from .chunks import Span, accumulate, chunks, spans_for
from .kernel import Kernel
from .moments import Floats, Moments

SECTIONS = 128


@dataclass(frozen=True)
class Tally:
    """The moments of a kernel's columns so far, and each independent stream's mean."""

    pooled: Moments
    means: Floats

    @classmethod
    def of(cls, streams: Sequence[Moments]) -> "Tally":
        return cls(functools.reduce(operator.add, streams), np.array([s.mean for s in streams]))

    def __getitem__(self, columns: Any) -> "Tally":
        return Tally(self.pooled[columns], self.means[:, columns])

    def __add__(self, other: "Tally") -> "Tally":
        pooled = self.pooled + other.pooled
        share = other.pooled.count / pooled.count
        return Tally(pooled, self.means + (other.means - self.means) * share)

    @property
    def dof(self) -> int:
        return (len(self.means) if len(self.means) > 1 else self.pooled.count) - 1

    @property
    def stderr(self) -> Floats:
        if len(self.means) > 1:
            return (self.means - self.means[0]).std(axis=0, ddof=1) / math.sqrt(len(self.means))
        return np.sqrt(self.pooled.variance / self.pooled.count)

    @property
    def most_sections(self) -> int:
        lanes = power_of_two_below(min(self.pooled.count, len(self.pooled.counts), SECTIONS))
        return len(self.means) if len(self.means) > 1 else lanes

    def errors(self, sections: int) -> Floats:
        """What each independent section adds to the error of the means, along a last axis.

        The sections are the streams if there are several. Otherwise the replications are dealt out
        to them in turn.
        """
        if len(self.means) > 1:
            return (self.means - self.pooled.mean).T / sections
        deviations = self.pooled.deviations
        return deviations.reshape(len(deviations), -1, sections).sum(axis=1) / self.pooled.count


def stderr_of(errors: Floats) -> Floats:
    """The standard error, from what each independent section adds to an estimate's error."""
    return np.sqrt(errors.var(axis=-1, ddof=1) * errors.shape[-1])


class Job(Protocol):
    """What `run` needs of a job: a kernel, its inputs, and ways to report failure."""

    kernel: Kernel
    inputs: list[Any]

    def failure(self, key: int, start: int, count: int, total: int) -> Exception:
        """Why these replications, of `total` in their stream, gave no finite moments."""

    def verify(self, moments: Moments) -> None:
        """Raises if a runtime check has failed in the moments so far."""


@dataclass(frozen=True)
class Outcome:
    """A finished run, with a tally for each job."""

    tallies: list[Tally]
    n: int
    stopped: str  # "n", "tolerance" or "interrupt"
    seconds: float


def run(
    jobs: Sequence[Job], budget: Budget, precise: Callable[[list[Tally]], bool] | None = None
) -> Outcome:
    """Runs all the jobs on the same replications, until they are spent or `precise` holds."""
    keys, total = budget.streams

    def chunk(span: tuple[int, int]) -> list[list[Moments]]:
        return [[job.kernel.moments(job.inputs, key, *span) for key in keys] for job in jobs]

    def merge(so_far: Outcome | None, span: Span, found: list[list[Moments]]) -> Outcome:
        for job, streams in zip(jobs, found, strict=True):
            for key, moments in zip(keys, streams, strict=True):
                if not moments.finite:
                    raise job.failure(key, *span, total)
        tallies = list(map(Tally.of, found))
        tallies = list(map(operator.add, so_far.tallies, tallies)) if so_far else tallies
        for job, tally in zip(jobs, tallies, strict=True):
            job.verify(tally.pooled)
        return Outcome(tallies, sum(span) * len(keys), "n", time.perf_counter() - began)

    def enough(so_far: Outcome) -> bool:
        balanced = len(keys) == 1 or (so_far.n // len(keys)).bit_count() == 1
        return bool(precise and balanced and precise(so_far.tallies))

    began, kernels = time.perf_counter(), [job.kernel for job in jobs]
    spans = spans_for(kernels, total, len(keys), tolerant=bool(precise))
    parts = chunks(chunk, kernels, total, len(keys), budget.progress, spans)
    outcome, stopped = accumulate(parts, merge, enough)
    return replace(outcome, stopped=stopped)
