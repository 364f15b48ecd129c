"""A chain's goal under one method: compiled, with the inputs of one call."""

import collections
import functools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._checks.failures import WHERE_HINT, MethodError, decode
from .._checks.hidden_jumps import HiddenJump, find_hidden_jumps, smooth_regions
from .._checks.tiny_shapes import causes
from .._engine.backends import Executable
from .._engine.budget import Budget
from .._engine.chunks import Span
from .._engine.inlining import in_precision
from .._trace.problem import Problem
from ..estimators import IPA
from ..estimators._analysis.hidden_jumps import SmoothRegion, smooth_region
from ..estimators._ir.cost import power_of_two_below
from ..estimators._steps.propagation import EARLY, PHANTOM_FAULTS, Failure, Lane, Limits
from ..estimators.rule import Estimator, Refusal, Tuning
from ..samplers.streams import splitmix64, subkey, to_uniform
from .kernel import ChainKernel, over_lanes
from .problem import ChainProblem, Shared, limits_of
from .totals import Totals
from .unrolling import too_long

_TILE_WORK = 2**34  # about a second, which evens out the lengths of the lanes' paths
_PILOT_STEPS, _PILOT_WORK = 2048, 2**30
_OPENING_STEPS = 8

_NOT_FINITE = (
    "A reward, a duration or a state of the chain is NaN, or one of the first two is infinite. "
    "Look for a logarithm or a root of a negative number, a division by zero, or a state that "
    "overflows."
)
NEVER_MERGES = (
    "some had not merged after half of the run, so the variance grows with its length. Paths that "
    'start apart must meet on common uniforms. Use method="sf", or raise `steps`.'
)


class ChainJob:
    """Runs a chain's goal with one estimator for its step. With no estimator, it only simulates."""

    def __init__(
        self, chain_problem: ChainProblem, problem: Problem, estimator: Estimator | None, key: int
    ) -> None:
        self.chain_problem, self.goal, self.problem = chain_problem, chain_problem.goal, problem
        self.rule = problem.rule(estimator or IPA(), problem.wrt if estimator else ())
        self.estimator = estimator
        self.key, self.shared = key, chain_problem.shared(problem)
        if self.rule.tuning:
            self.shared = self.shared._replace(constants=self._tune(self.rule.tuning))
        others = chain_problem.plain, chain_problem.home, chain_problem.stop  # it runs these too
        with jax.enable_x64(True):  # for the sums and counters, even if the step is in float32
            self.kernel: ChainKernel = problem.built(
                (
                    self.rule,
                    ChainKernel,
                    chain_problem.devices,
                    *(x.simulation for x in others if x),
                ),
                lambda: ChainKernel(
                    chain_problem.propagation(problem, self.rule, estimator),
                    self.shared,
                    chain_problem.devices,
                ),
            )

    @classmethod
    def plain(cls, chain_problem: ChainProblem, key: int) -> "ChainJob":
        """The job that only simulates."""
        return cls(chain_problem, chain_problem.plain, None, key)

    def pilot(self, n: int) -> Totals:
        """The totals of a short run on separate uniforms, sized for a main run of `n`."""
        first, width = self._shortest_run, self.kernel.width
        affordable = _PILOT_WORK / (first.ticks * width * (self.kernel.work + 1))
        wanted = max(n / 16, min(n / 2, 4096) * (self.goal.kind != "stationary"))
        each = int(min(wanted / width, affordable))
        return self._short_run(each) if each > 1 else first

    @functools.cached_property
    def hidden_jumps(self) -> dict[int, HiddenJump]:
        """The hidden jumps in the first steps of a path, by parameter. Shares are per step."""
        own = self.problem.built((self.rule, SmoothRegion), lambda: smooth_regions(self.rule))
        if not (leaves := [leaf for leaf, region in own.items() if region.suspect]):
            return {}
        steps, budget = min(self.goal.burn_in + self.goal.steps, _OPENING_STEPS), self._budget
        with budget.precision():
            start = self.chain_problem.opening(steps)
            regions = {leaf: smooth_region(start.simulation, leaf) for leaf in leaves}
            found = find_hidden_jumps(start, start.simulation, regions, budget)
        return {leaf: jump._replace(share=jump.share / steps) for leaf, jump in found.items()}

    @property
    def _budget(self) -> Budget:
        posed = self.chain_problem
        return Budget(0, self.key, devices=posed.devices, dtype=posed.dtype)

    @functools.cached_property
    def _shortest_run(self) -> Totals:
        return self._short_run(1)

    def _short_run(self, each: int) -> Totals:
        """The totals of `each` replications per lane, on the pilot's uniforms."""
        goal, span = self.goal, (0, each * self.kernel.width)
        if not goal.stop:
            goal = replace(goal, steps=min(goal.steps, max(_PILOT_STEPS, 4 * goal.burn_in)))
        return self.tile(subkey(self.key ^ 2**63, 1), limits_of(goal), span)

    def tile(self, key: int, limits: Limits, span: Span, shared: Any = None) -> Totals:
        """Runs a span of replications to its end, and returns its totals."""
        slices = self.kernel.compile().slices(shared or self.shared, key, limits, span)
        return self.totals(*collections.deque(slices, maxlen=1)[0])

    def totals(self, lanes: Lane, counts: Any, ticks: int) -> Totals:
        """The totals of the lanes. Raises if a path or a runtime check has failed."""
        sums = jax.tree.map(lambda x: x[..., counts > 0], lanes.sums)
        checks = sums.watched[len(sums.watched) - len(self.rule.checks) :].sum(axis=-1)
        self.rule.enforce_checks(checks / max(sums.watched[0].sum(), 1))
        if lanes.fault.any():
            raise self.failure(int(lanes.fault[lanes.fault != 0][0]))
        if not np.isfinite(sums.slope).all():
            raise MethodError(
                f"The rewards are finite, but their {self.rule.method.upper()} derivative is not. "
                f'{WHERE_HINT} If the derivative explodes along the path, try method="sf".'
            )
        return Totals(sums, counts[counts > 0], ticks, self.goal.long_run, self.rule.baseline)

    def cut_short(self, log: list[Lane]) -> Totals | None:
        """After Ctrl-C, the totals of unfinished stationary paths; `None` if it is too early.

        Paths well past their burn-in are a shorter run of the same goal. The earlier sums in `log`
        stand in for the early segments, so that a transient still shows.
        """
        if self.goal.kind != "stationary" or not log:
            return None
        used, burn_in = log[-1].sums.watched[0] > 0, self.goal.burn_in
        steps = np.array([lanes.sums.watched[0][used] for lanes in log]) - burn_in
        counted, past = steps.mean(axis=1), np.flatnonzero(steps[:-1].min(axis=1) > 0)
        if not past.size or steps[-1].min() < limits_of(self.goal).memory:
            return None
        nearest = (past[abs(np.log(counted[past] / counted[-1] / x)).argmin()] for x in EARLY)
        places = [-1, *nearest]
        sums = log[-1].sums._replace(
            gain=np.stack([log[i].sums.gain[0] for i in places]),
            slope=np.stack([log[i].sums.slope[0] for i in places]),
        )
        totals = self.totals(log[-1]._replace(sums=sums), used.astype(int), 0)
        return replace(totals, steps=tuple(counted[places]))

    def failure(self, code: int) -> Exception:
        """The exception for a lane's fault code."""
        goal, method = self.goal, self.rule.method.upper()
        if code < PHANTOM_FAULTS:
            return decode(self.rule, code)
        if PHANTOM_FAULTS < code < Failure.NOT_FINITE:
            fault = self.chain_problem.plain.simulation.faults[code - PHANTOM_FAULTS - 1]
            return MethodError(f"{method} followed a phantom path, and then: {fault}")
        if code == Failure.NOT_FINITE:
            with self._budget.precision():
                hints = causes(self.chain_problem.outline)
            return ValueError("\n".join([_NOT_FINITE, *hints]))
        if code == Failure.TANGENT_DIFFERS:
            return Refusal(
                self.rule,
                f"{method} may be biased: a cycle ends in the first state, but the derivative of "
                "the state does not start afresh there. Use `stationary` instead.",
            )
        if code == Failure.PHANTOM_TOO_LONG and not goal.stop:
            return Refusal(self.rule, f"{method} cannot follow every phantom: {NEVER_MERGES}")
        texts: dict[int, str] = {
            Failure.NEGATIVE_DURATION: "A step's duration, the third value that it returns, is "
            "negative. Return the time that the step takes.",
            Failure.TOO_LONG: too_long(goal),
            Failure.PHANTOM_TOO_LONG: f"A phantom path of {method} had not stopped after max_steps "
            f"= {goal.steps:,}, and to cut it off would be a bias. Raise max_steps.",
            Failure.STATE_DIFFERS: "A cycle ended in another state than the first, so the cycles "
            "are not independent and their ratio would be biased. Let the condition hold in just "
            "one state and start there, with nothing else in it (a clock, a count); or use "
            "`stationary`.",
        }
        return (MethodError if code == Failure.PHANTOM_TOO_LONG else ValueError)(texts[code])

    def spans(self, budget: Budget) -> Iterator[tuple[int, int]]:
        """Yields the spans to run: at least two, for two cores. With a tolerance they grow."""
        width, steps = self.kernel.width, float(self.goal.burn_in + self.goal.steps)
        if self.goal.stop:
            shortest = self._shortest_run
            steps = shortest.sums.watched[0].sum() / shortest.n
        most = power_of_two_below(_TILE_WORK / (steps * width * (self.kernel.work + 1)))
        start, count = 0, max(2, -(-budget.n // (most * width)))
        size = -(-budget.n // (count * width)) * width
        while start < budget.n:
            now = min(size, max(start // (2 * width), 1) * width) if budget.tolerant else size
            yield start, min(now, budget.n - start)
            start += now

    def _tune(self, tuning: Tuning) -> list[Any]:
        """The rule's constants, fitted on states from the chain's first few hundred steps."""
        key, limits = subkey(self.key ^ 2**63, 2), limits_of(self.goal)
        plain = ChainJob.plain(self.chain_problem, self.key)
        kernel = plain.kernel.compile()
        lanes = kernel.start(0, np.full(kernel.width, 2**30))
        seen: list[tuple[Any, Any]] = []
        for ticks in (1, 4, 16, 64, 256):
            lanes = kernel.advance(plain.shared, key, limits, lanes, ticks)[0]
            seen.append((lanes.x, lanes.t))
        if lanes.fault.any():
            raise plain.failure(int(lanes.fault[lanes.fault != 0][0]))
        size = self.rule.simulation.u.size
        seen += [
            (
                lanes.x,
                -(np.arange(kernel.width) % (size // max(self.chain_problem.uniforms, 1) or 1)),
            )
        ]
        x, t = (np.concatenate(parts, axis=-1) for parts in zip(*seen, strict=True))
        own = x, t, np.arange(len(t))
        enter = self.chain_problem.entering(self.problem)
        rows = sum(dx.size for dx in jax.tree.leaves(self.problem.args[0].dx)) // self.rule.shape[1]

        def measure(shared: Shared, limits: Limits, x: Array, t: Array, u: Array) -> Any:
            dx = jnp.ones((rows, self.rule.shape[1]))
            return tuning.measure(enter(shared.theta, limits, x, dx, t, shared.data["step"]), u)

        def of_lane(given: tuple[Shared, Limits, Array], own: tuple) -> Any:
            (shared, limits, key), (x, t, number), dtype = given, own, self.chain_problem.dtype
            u = to_uniform(splitmix64(splitmix64(~key, number), jnp.arange(size)), dtype)
            return in_precision(dtype, measure)(shared, limits, x, t, u)

        def compile() -> Executable:
            with jax.enable_x64(True):
                mapped = over_lanes(of_lane, given, jax.tree.map(lambda a: a[..., 0], own))[1]
            return Executable(mapped, given, own, devices)

        given, devices = (self.shared, limits, np.uint64(key)), self.chain_problem.devices
        measured = self.problem.built((tuning.key, ChainKernel, devices), compile)(given, own)
        return [
            np.asarray(a, float)
            for a in tuning.fit(*(np.mean(np.asarray(a, float), axis=-1) for a in measured))
        ]
