"""A surrogate's checks: those of `gradient`, made once, and those that each batch repeats."""

import copy
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._checks.diagnostics import (
    Diagnostic,
    hidden_jump_diagnostics,
    no_variance,
    precision_diagnostics,
    staircase_diagnostics,
)
from .._checks.failures import decode
from .._checks.hidden_jumps import find_hidden_jumps, smooth_regions
from .._checks.tiny_shapes import TinyShapes
from .._engine.budget import DEFAULT_N, Budget
from .._engine.halting import interruptibly
from .._select.selector import Plan
from .._trace.problem import Problem
from ..estimators._analysis.run import Aux, generic
from ..estimators.errors import BiasWarning, VarianceWarning
from ..estimators.rule import Rule

_LEAST_LEVEL = 0.01
_TRACED_N = 10**7  # at made-up values, warn only of a slope that even this n would miss
_TRACED = " (Under `jit` or `vmap` this is checked at made-up values. dsim.gradient checks yours.)"


def first_checks(problem: Problem, plan: Plan, inputs: Sequence[Any]) -> list[Diagnostic]:
    """The hidden jumps, staircases and lost precision that `gradient` would warn of.

    Made-up numbers stand in for those inputs that are being traced.
    """
    known, traced = copy.copy(problem), any(isinstance(x, jax.core.Tracer) for x in inputs)
    known.inputs = [
        _made_up(x, i) if isinstance(x, jax.core.Tracer) else np.asarray(x)
        for i, x in enumerate(inputs)
    ]
    budget = Budget(_TRACED_N if traced else DEFAULT_N, 0, dtype=jnp.result_type(float).type)

    def diagnostics() -> Iterator[Diagnostic]:
        yield from () if traced else precision_diagnostics(known, budget)
        for rule in (job.rule for job in plan.jobs):
            own = [leaf for leaf, job in plan.owners.items() if job.rule is rule]
            regions = {leaf: x for leaf, x in smooth_regions(rule).items() if leaf in own}
            found = find_hidden_jumps(known, rule.simulation, regions, budget)
            for leaf in own:
                hidden = hidden_jump_diagnostics(rule, leaf, found.get(leaf), budget.n)
                yield from plan.with_cures(hidden)
                yield from staircase_diagnostics(known, leaf, budget) if rule.jumps else ()

    def run(_: Any) -> list[Diagnostic]:
        with budget.precision():
            return [each._replace(text=each.text + _TRACED * traced) for each in diagnostics()]

    return interruptibly(run)  # on another thread, which the caller's `jit` does not trace


def _made_up(like: Any, seed: int) -> Any:
    """Numbers near 1, or for a matrix the usual first weights of a network."""
    if not jnp.issubdtype(like.dtype, jnp.floating):
        return np.ones(like.shape, like.dtype)
    x = generic(like, seed)
    return x / 2 if x.ndim < 2 else ((x - 1) * 3 / max(x.shape) ** 0.5).astype(like.dtype)


def watch(rule: Rule, aux: Aux) -> None:
    """Warns, even from compiled code, of what `gradient` would raise or warn of."""
    if not (rule.simulation.faults or rule.divisors or aux.edges or aux.checks):
        return
    varies = jnp.array([count.min() < count.max() for count in aux.signs], bool).reshape(-1, 2)
    varies &= np.array([d.heavy or not d.steep for d in rule.divisors], bool)[:, None]
    # One batch is small, and float32 is coarse: a rare slip must not fail a check.
    limits = (max(_LEAST_LEVEL, 5 * check.tolerance) for check in rule.checks)
    failing = jnp.array([x.mean() > most for x, most in zip(aux.checks, limits, strict=True)], bool)
    found = (
        aux.fault[abs(aux.fault).argmax()],
        varies.all(axis=1),
        jnp.any(jnp.array(aux.edges[-1:])),
        failing,
    )

    def report(code: Any, crossings: Any, at_edge: Any, failing: Any) -> None:
        for check in (check for check, on in zip(rule.checks, failing, strict=True) if on):
            warnings.warn(f"{rule.method.upper()} may be biased: {check.text}", BiasWarning, 1)
        if code:
            fault = decode(rule, int(code))
            warnings.warn(f"The surrogate is NaN. {fault}", RuntimeWarning, stacklevel=1)
        crossed = [d for d, crosses in zip(rule.divisors, crossings, strict=True) if crosses]
        for divisor in (divisor for divisor in crossed if divisor.steep):
            warnings.warn(no_variance(rule.method, "theta", divisor), VarianceWarning, stacklevel=1)
        lines = [divisor.line for divisor in crossed if not divisor.steep]
        causes = [f"a divisor, or the argument of a logarithm, crosses zero at {x}" for x in lines]
        causes += ["a probability or a rate is at the edge of its range"] * bool(at_edge)
        for cause in causes:
            text = f'{rule.method.upper()} may be biased: {cause}. Try method="mvd".'
            warnings.warn(text, BiasWarning, stacklevel=1)

    to_report = (found[0] != 0) | found[1].any() | found[2] | failing.any()
    lax.cond(to_report, lambda: jax.debug.callback(report, *found), lambda: None)


def watch_shapes(problem: Problem, inputs: list[Array], wrt: tuple[int, ...], n: int) -> None:
    """As `watch`, for gamma and beta draws of tiny shape.

    The user averages over many batches, so a rare draw counts as missed only if the precision hides
    it, however small n is.
    """
    tiny = TinyShapes(problem.simulation)
    if not tiny.shapes:
        return
    inputs = lax.stop_gradient(inputs)
    least = tiny.least(inputs)
    unseen = tiny.unseen(least, wrt, 1 / jnp.finfo(least.dtype).eps)
    matters = lax.cond(tiny.rounds(least).any(), lambda: tiny.matters(inputs, n), lambda: False)
    rounded = tiny.rounds(least) & matters

    def report(least: Any, unseen: Any, rounded: Any) -> None:
        for text in (*tiny.of_derivative(least, unseen), *tiny.of_rounding(least, rounded)):
            warnings.warn(text, BiasWarning, stacklevel=1)

    found = least, unseen, rounded
    lax.cond(jnp.any(unseen | rounded), lambda: jax.debug.callback(report, *found), lambda: None)
