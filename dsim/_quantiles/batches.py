"""Order statistics of k batches of m replications, and their derivatives."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._checks.diagnostics import Diagnostic, Severity, derivative_tails
from .._engine.budget import Budget
from .._engine.chunks import Span, accumulate
from .._engine.moments import Floats, Moments
from .._means.choice import MeanSelector
from .._means.estimation import plan_diagnostics
from .._select.selector import Plan
from .._trace.problem import Problem
from ..estimators import FD, GLR, IPA, SF
from ..estimators._ir.cost import require_memory
from ..estimators.fd import CAVEAT
from ..estimators.rule import Estimator, Parts
from .levels import TailEstimates
from .order_statistics import Ranks
from .ranking import Outputs, Ranking, rank_of
from .recording import Recording, recorded

_BASELINE_BATCHES, _LEAST_BATCHES = 64, 8


@dataclass(frozen=True)
class Batches:
    """The order statistics to take from each batch of `size` replications.

    In the results, `ranks` lie along the second axis.
    """

    size: int
    ranks: Sequence[Ranks]
    symmetric: bool

    def values(self, z: Floats) -> Floats:
        return np.stack([ranks.of(z) for ranks in self.ranks], axis=1)

    def derivatives(self, parts: Parts, baselines: Floats) -> Floats:
        pairs = zip(self.ranks, baselines.T[..., None], strict=True)
        return np.stack([r.derivative(parts, b, self.symmetric) for r, b in pairs], axis=1)


def estimate_batches(
    problem: Problem, estimator: Estimator | None, budget: Budget, batches: Batches
) -> TailEstimates:
    """The means of the batches' order statistics, and their gradients."""
    if isinstance(estimator, FD):
        return _by_differences(problem, estimator, budget, batches)
    selector = MeanSelector(problem, budget)
    return selector.carry_out(estimator, lambda plan: _by_parts(problem, plan, budget, batches))


def quantile_by_batches(
    outputs: Outputs, ranking: Ranking, method: Estimator | None, size: int | None, symmetric: bool
) -> TailEstimates:
    """The quantile and density from the whole sample, with the gradient from batches.

    The gradient's bias is of order 1 / (m tail). Its error is of order 1 / sqrt(k) if scores or a
    single member carry it, and else may be as small as 1 / sqrt(n tail).
    """
    n, alpha, problem = ranking.n, ranking.alpha, outputs.problem
    tail = np.minimum(alpha, 1 - alpha)
    in_tail, noisy = n * tail.min(), symmetric or isinstance(method, SF | GLR)
    most = max((in_tail / 4) ** (2 / 3) if noisy else math.sqrt(in_tail) / 2, _LEAST_BATCHES)
    if size:
        first = last = rank_of(alpha, size)
    else:
        # With this centre the bias of order 1 / m vanishes for exponential tails, and with this
        # reach the window adds about a tenth of a standard error.
        size = n // int(most)
        centre, reach = alpha * size + 0.5, 0.8 * size * tail * (n * tail) ** -0.25
        first = np.round(centre - reach).astype(int)
        last = np.maximum(np.round(2 * centre - first).astype(int), first)
    batches = Batches(size, list(map(Ranks, first, last)), symmetric)
    found = estimate_batches(problem, method, outputs.budget, batches)
    if n // size > 4 * most:
        text = (
            f"Batches of {size:,} give the derivative of an order statistic, whose distance from "
            f"that of the quantile may exceed the error bar of {n // size:,} batches. Leave "
            "`batch` out."
        )
        found.diagnostics.append(Diagnostic(Severity.BIASED, text))
    stderr = np.sqrt(alpha * (1 - alpha) / n) / ranking.density
    density = ranking.density, ranking.density / np.sqrt(ranking.spacings - 2)
    return replace(found, value=(ranking.level.point, stderr), density=density)


def _by_parts(problem: Problem, plan: Plan, budget: Budget, batches: Batches) -> TailEstimates:
    pilots = [job.pilot() for job in plan.jobs]
    if plan.failure:
        raise plan.failure
    recordings = {job: Recording(problem, budget, job) for job in plan.jobs}
    baseline = np.zeros((1, len(batches.ranks)))
    if scored := [recordings[job] for job in plan.jobs if job.rule.baseline]:
        count = np.clip(budget.n // batches.size // 16, 1, _BASELINE_BATCHES)
        rows = scored[0].rows(budget.aside(count, 3).key, 0, count * batches.size)
        z = scored[0].parts(rows.reshape(len(rows), count, -1)).value
        baseline = batches.values(np.asarray(z)).mean(axis=-1)
    checks = {job: np.zeros(len(job.rule.checks)) for job in plan.jobs}

    def statistics(blocks: list[Floats]) -> tuple[Floats, Floats]:
        found = {}
        for (job, recording), rows in zip(recordings.items(), blocks, strict=True):
            parts: Any = recording.parts(rows)
            checks[job] += parts.aux.sum(axis=(1, 2))
            job.rule.enforce_checks(checks[job] / budget.n)
            found[job] = batches.derivatives(parts, baseline * job.rule.baseline)
        owners = [(plan.owners[leaf], leaf) for leaf in problem.wrt]
        columns = [found[job][:, :, job.columns_of(leaf)] for job, leaf in owners]
        return batches.values(parts.value), np.concatenate(columns, axis=2)

    sources = [(recording, budget.key) for recording in recordings.values()]
    found = _run(problem, sources, budget, batches, statistics, plan.method)
    biases = [t for t in plan_diagnostics(plan, pilots) if t.severity >= Severity.BIASED]
    return replace(
        found,
        reason=found.reason + plan.account,
        rejected=plan.rejected,
        diagnostics=biases + found.diagnostics,
    )


def _by_differences(
    problem: Problem, method: FD, budget: Budget, batches: Batches
) -> TailEstimates:
    jumps = any(problem.obstacle(IPA(), leaf) for leaf in problem.wrt)
    steps, moves = problem.moves(method, jumps, budget.key)
    sources = [(Recording(problem, budget), budget.key)]
    sources += [(Recording(problem, budget, changes=changes), key) for changes, key in moves]

    def statistics(blocks: list[Floats]) -> tuple[Floats, Floats]:
        value, *moved = map(batches.values, blocks)
        return value, np.moveaxis(method.slopes(value, np.array(moved), steps), 0, 2)

    found = _run(problem, sources, budget, batches, statistics, method.name)
    return replace(found, reason=f"{found.reason}{method.reason(jumps)}. {CAVEAT}")


def _run(
    problem: Problem,
    sources: list[tuple[Recording, int]],
    budget: Budget,
    batches: Batches,
    statistics: Callable[[list[Floats]], tuple[Floats, Floats]],
    method: str,
) -> TailEstimates:
    """Averages `statistics` over batches. It gets each source's rows, in whole batches."""
    size = batches.size
    numbers = sum(var.size for source, _ in sources for var in source.kernel.program.outputs)
    require_memory(40 * numbers * size, f"A batch of {size:,} replications", "Make it smaller.")
    waiting: list[list[Floats]] = []

    def merge(so_far: Moments | None, _: Span, rows: list[Floats]) -> Moments | None:
        waiting.append(rows)
        count = sum(each[0].shape[-1] for each in waiting) // size
        if count < (1 if so_far else 2):  # an error bar needs two
            return so_far
        joined = [np.concatenate(x, axis=-1) for x in zip(*waiting, strict=True)]
        waiting[:] = [[x[:, count * size :] for x in joined]]
        value, grad = statistics([x[:, : count * size].reshape(-1, count, size) for x in joined])
        new = Moments.of(np.concatenate([value[:, :, None], grad], axis=2).reshape(-1, count))
        return so_far + new if so_far else new

    moments, stopped = accumulate(
        recorded(sources, budget.n // size * size, budget.progress), merge
    )
    shape = problem.simulation.output.size, len(batches.ranks), -1
    places = np.arange(len(moments.mean)).reshape(shape)
    both = moments.mean, np.sqrt(moments.variance / moments.count)
    form = "symmetric" if batches.symmetric else "standard"
    return TailEstimates(
        (both[0][places[..., 0]], both[1][places[..., 0]]),
        (both[0][places[..., 1:]], both[1][places[..., 1:]]),
        moments.count * size,
        moments.count - 1,
        stopped,
        method,
        f"the {form} form on {moments.count:,} batches of {size:,}: ",
        _diagnostics(problem, moments, places[..., 1:], method),
    )


def _diagnostics(problem: Problem, moments: Moments, places: Any, method: str) -> list[Diagnostic]:
    diagnostics, simulation = derivative_tails(problem, moments, places, method), problem.simulation
    for leaf in problem.wrt:
        columns = places[..., problem.columns_of(leaf)]
        felt = simulation.output in simulation.flow.downstream(simulation.variables([leaf]))
        if (
            felt
            and columns.size
            and not (moments.mean[columns].any() or moments.squares[columns].any())
        ):
            text = (
                f"Every batch gave a derivative of 0 in {simulation.names[leaf]}, so its error bar "
                "is 0. Raise n, or try another method."
            )
            diagnostics.append(Diagnostic(Severity.SPARSE, text))
    return diagnostics
