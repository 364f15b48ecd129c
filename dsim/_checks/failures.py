"""Finds out why a run gave a NaN, and says so."""

from typing import Any, Protocol

import numpy as np

from .._engine.kernel import Kernel
from .._model import arrange_uniforms
from .._trace.problem import Problem
from ..estimators.rule import Refusal, Rule
from .tiny_shapes import causes

_COUNTED_WORK = 2**32

WHERE_HINT = (
    "The usual cause is an infinite or NaN slope in a value that is then discarded, as "
    "`jnp.where(x > 0, y, 0)` discards y: the slope is multiplied by 0 and stays NaN. Guard the "
    "argument too, as in `jnp.sqrt(jnp.where(x > 0, x, 1.0))`. A root of exactly 0 does the same, "
    'and so does a gap in the support of a law of your own, which needs method="sf".'
)


class MethodError(ValueError):
    """A failure in a method's own work, which another method may avoid."""


class ReplicationError(ValueError):
    """Some replications failed.

    Attributes:
        replication: The number of the first one.
        u: Its uniforms, in the form that the model takes.
    """

    replication: int
    u: Any
    _in_the_model: bool  # so that no other method would fare better
    _fault: Any


class _Job(Protocol):
    problem: Problem
    rule: Rule
    kernel: Kernel
    inputs: list[Any]

    def split(self, columns: Any) -> Any: ...

    def columns_of(self, leaf: int) -> slice: ...


def decode(rule: Rule, code: int) -> ValueError:
    """The error for a fault code. A negative code comes from a method's rerun of the model."""
    fault = rule.simulation.faults[abs(code) - 1]
    if fault.refusal:
        return Refusal(rule, str(fault), fault.turns)
    if code < 0:
        return MethodError(
            f"{rule.method.upper()} reran the model {rule.reruns}, and then: {fault}"
        )
    return ValueError(str(fault))


def explain(job: _Job, key: int, start: int, count: int, total: int) -> Exception:
    """The error for a span that gave no finite moments. It names the first failed replication.

    Those before `start` were sound. Failures after the span are counted too, if that is quick.
    """
    kernel = job.kernel
    cost = kernel.work + 100 * sum(var.size for var in kernel.program.outputs)
    end = min(total, start + max(count, _COUNTED_WORK // (cost + 1000)))
    failed, first = 0, None
    for place in range(start, end, kernel.width):
        columns, faults = kernel.values(job.inputs, key, place, min(kernel.width, end - place))
        bad = np.flatnonzero((faults != 0) | ~np.isfinite(columns).all(axis=0))
        failed += len(bad)
        if first is None and len(bad):
            first = place + int(bad[0]), job.split(columns[:, bad[0]]), int(faults[bad[0]])
        if job.rule.simulation.endless(faults).any():  # each further one would take as long
            failed = 0
            break
    if first is None:
        return ValueError(
            "The outputs or their derivatives are finite, but too large for their variance to "
            "fit in float64. Rescale the output, or return its logarithm. If it is of ordinary "
            'size, the pathwise derivative explodes: try method="sf".'
        )

    number, sample, code = first
    if np.isfinite(sample.value).all() and (refusal := job.rule.refusal(sample.checks)):
        return refusal
    cause = decode(job.rule, code) if code else _not_finite(job, sample)
    if isinstance(cause, Refusal):
        return cause
    hints = [] if code else causes(job.problem)
    flat = kernel.uniforms_of(key, number)[: job.rule.simulation.u.size]
    shown = f" (u = {flat.tolist()})" if flat.size <= 6 else ""
    counted = f"{failed:,} of {'' if end == total else 'the first '}{end:,} replications, first "
    error = ReplicationError(
        f"{cause}\nThis hit {counted if failed else ''}"
        f"replication {number}{shown}. To reproduce it, call the model on "
        "this error's attribute `u`, inside `with jax.enable_x64():`."
        + "".join(f"\n{hint}" for hint in hints)
    )
    error._fault = job.rule.simulation.faults[abs(code) - 1] if code else None
    error.replication, error.u = number, arrange_uniforms(job.problem.model.uniforms, flat)
    error._in_the_model = code > 0 or not (code or np.isfinite(sample.value).all())
    return error


def _not_finite(job: _Job, sample: Any) -> str:
    rule = job.rule
    if not np.isfinite(sample.value).all():
        return (
            f"The model's output is {_kind(sample.value)}. Look for a logarithm or a root of a "
            "negative number, a division by zero, or an overflow."
        )
    leaves = (i for i in rule.wrt if not np.isfinite(sample.derivative[:, job.columns_of(i)]).all())
    name = rule.simulation.names[next(leaves, rule.wrt[0])]
    what = f"The output is finite, but its derivative in {name} is {_kind(sample.derivative)}."
    if not np.isfinite(sample.scores).all():
        return f'{what} A law has no finite score at these parameters: try method="mvd".'
    reruns = f" Or the model fails where {rule.method.upper()} reruns it: {rule.reruns}."
    return f"{what} {WHERE_HINT}{reruns if rule.reruns else ''}"


def _kind(x: Any) -> str:
    return "NaN" if np.isnan(x).any() else "infinite"
