"""The `Rule` that an estimator returns: a replication whose ordinary derivative is the estimate.

With `value` and `log_weight` from `Rule.replicate`, w = exp(log_weight) and any constant b,

    derivative = w (d value + (value - b) d log_weight).

So the engine can differentiate forwards or backwards, and a user's own `jax.grad` can too.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, ClassVar, Literal, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from ._analysis.run import Aux, Divisor, Inputs, Run, generic, substitute
from ._analysis.simulation import Simulation
from ._ir.program import Node, Var
from ._ir.source import location
from .errors import NotApplicableError

Mode = Literal["forward", "reverse"]
E = TypeVar("E", bound="Estimator")

# Going backwards through a loop stores every step, which costs about this many tangents.
_LOOP_PENALTY = 6
_FEW_PARAMETERS = 16

TUNING_SIZE = 256


@jax.custom_jvp
def tangent_only(x: Array) -> Array:
    """Zero, with the derivative of `x`: a stable form of `x - stop_gradient(x)`."""
    return jnp.where(False, x, 0)  # unlike a constant, this is mapped by `vmap` when x is


tangent_only.defjvp(lambda primals, tangents: (tangent_only(primals[0]), tangents[0]))


class Sample(NamedTuple):
    """The estimate from one replication, and its diagnostics, for m outputs and p parameters."""

    value: Array  # (m,)
    derivative: Array  # (m, p)
    scores: Array  # (choices, p), or none
    contrasts: Array  # (choices - 1, m, p): each further choice's derivative minus the first's
    signs: Array  # (divisors, 2)
    edges: Array  # one for each of EDGE_GAPS, or none
    checks: Array  # the level of each `RuntimeCheck`
    residual: Array  # the output minus a user's conditional expectation: (m,), or none
    fault: Array


class Parts(NamedTuple):
    """One replication, split into the terms of `Branches`, each with its derivative in theta."""

    value: Array  # (m,)
    path: Array  # (m, p)
    score: Array  # (p,)
    weight: Array  # (k, p)
    first: Array  # (k, m)
    second: Array
    aux: Aux


class RuntimeCheck(NamedTuple):
    """A condition of a method that only running the model can test.

    Each replication reports a level for it in `Aux.checks`. If their mean exceeds `tolerance`, the
    rule is refused with `text` as the reason.
    """

    text: str
    tolerance: float = 1e-7


class Tuning(NamedTuple):
    """A pilot run that chooses a rule's constants, such as the line along which SPA integrates.

    The pilot's replications are separate from those of the estimate.

    Attributes:
        measure: (inputs, u) -> statistics of one pilot replication.
        fit: Their means -> the constants, which follow the model's inputs in each call of the rule.
            It runs in NumPy, and may raise `NotApplicableError`.
        shapes: The shapes of the constants.
        key: Tunings of one model with equal keys have the same `measure`.
        rounding: The constants -> the relative error that rounding leaves in the derivative.
    """

    measure: Callable[[Inputs, Array], Sequence[Array]]
    fit: Callable[..., Sequence[Any]]
    shapes: Sequence[tuple[int, ...]]
    key: Hashable
    rounding: Callable[..., float] = lambda *constants: 0.0


@dataclass(frozen=True, eq=False)
class Rule:
    """An estimator applied to a model.

    Attributes:
        wrt: The places, among the inputs, of the parameters to differentiate.
        reason: What the method does on this model, for the result's note.
        replicate: (inputs, u, spare uniforms) -> (value, aux).
        spare: How many uniforms the rule needs for its own random choices.
        smooth: The model's variables that are differentiated along the path.
        pathwise: Whether `value` has a derivative.
        scored: Whether `log_weight` has one.
        centred: Whether w is 1, so that the scores visibly average 0.
        baseline: Whether b should be fitted.
        held: The draws whose laws are differentiated, each with the parameters that move.
        jumps: How many jumps the rule handles directly, not through laws.
        choices: How many unbiased forms it has; its last input then selects one. Otherwise 0.
        bias: Why the estimate may be biased, if it may and the user should be warned.
        caveat: A flaw that the user accepts by choosing the method.
        reruns: How the rule's extra runs differ from the nominal one, for error messages.
    """

    simulation: Simulation
    wrt: tuple[int, ...]
    method: str
    reason: str
    replicate: Callable[[Inputs, Array, Array], tuple[Array, Aux]]
    spare: int = 0
    smooth: set[Var] = field(default_factory=set)
    divisors: Sequence[Divisor] = ()
    pathwise: bool = True
    scored: bool = False
    centred: bool = False
    baseline: bool = False
    held: frozenset[tuple[Node, tuple[str, ...]]] = frozenset()
    jumps: int = 0
    choices: int = 0
    tuning: Tuning | None = None
    checks: Sequence[RuntimeCheck] = ()
    bias: str = ""
    caveat: str = ""
    reruns: str = ""
    mode: Mode | None = None

    @property
    def shape(self) -> tuple[int, int]:
        """The number of outputs and of parameters."""
        sizes = (var.size for var in self.simulation.variables(self.wrt))
        return self.simulation.output.size, sum(sizes)

    @property
    def identity(self) -> Hashable:
        """A key that is equal for equivalent rules. With no held draw and no jump, all are IPA."""
        if self.jumps:
            return self
        return self.method if self.held else "", self.held, self.simulation, self.wrt

    def on(self, simulation: Simulation, wrt: tuple[int, ...]) -> "Rule":
        """This rule, made for a rewritten model, as a rule of the original `simulation`."""
        if self.simulation is simulation:
            return self
        smooth = simulation.flow.downstream([*simulation.variables(wrt), simulation.u])
        divisors = [divisor._replace(movers=frozenset(wrt)) for divisor in self.divisors]
        return replace(self, simulation=simulation, wrt=wrt, smooth=smooth, divisors=divisors)

    def sample(self, inputs: Inputs, u: Array, spare: Array, fitted: Array) -> Sample:
        """One replication's value and derivative estimate.

        `fitted` holds the baseline b, then, with several choices, the control-variate weights of
        their scores and contrasts.
        """
        if self.choices < 2:
            return self._sample([*inputs, *[0] * self.choices], u, spare, fitted[0])
        each = jax.lax.map(
            lambda choice: self._sample([*inputs, choice], u, spare, fitted[0]),
            jnp.arange(self.choices),
        )
        contrasts = each.derivative[1:] - each.derivative[0]
        controls = jnp.concatenate(
            [jnp.broadcast_to(each.scores, each.derivative.shape), contrasts]
        )
        return jax.tree.map(
            lambda x: x.max(axis=0), each
        )._replace(  # type: ignore[no-any-return]
            value=each.value.mean(axis=0),
            derivative=each.derivative[0] - jnp.sum(fitted[1:] * controls, axis=0),
            scores=each.scores[:, 0],
            contrasts=contrasts,
        )

    def _sample(self, inputs: Sequence[Any], u: Array, spare: Array, baseline: Array) -> Sample:
        def differentiable(theta: Inputs) -> tuple:
            value, aux = self.replicate(substitute(inputs, self.wrt, theta), u, spare)
            parts = (value if self.pathwise else None, aux.log_weight if self.scored else None)
            return (*parts, aux.at_edge if forward else None), (value, aux)

        theta, forward = [inputs[i] for i in self.wrt], False
        if self.shape[1] and (self.pathwise or self.scored):
            forward = self.cheaper_mode() == "forward"
            jacobian = jax.jacfwd if forward else jax.jacrev
            (paths, scores, edges), (value, aux) = jacobian(differentiable, has_aux=True)(theta)
            if aux.at_edge and not forward:
                edges = self._edge_slopes(lambda theta: differentiable(theta)[1][1].at_edge, theta)
            aux = aux if edges is None else aux.unless_still(edges)
        else:
            (paths, scores), (value, aux) = (None, None), differentiable(theta)[1]

        derivative, score = jnp.zeros(self.shape), jnp.zeros(0)
        if paths is not None:
            derivative = jnp.concatenate([x.reshape(value.size, -1) for x in paths], axis=1)
        if scores is not None:
            score = jnp.concatenate([x.ravel() for x in scores])
            derivative += (value[:, None] - baseline) * score
        if self.scored and not self.centred:
            weight = jnp.exp(aux.log_weight)
            value, derivative, score = (weighted(weight, x) for x in (value, derivative, score))
        signs = jnp.array(aux.signs, float).reshape(-1, 2)
        watched = (
            jnp.array([jnp.asarray(y, float) for y in x]).ravel()
            for x in (aux.edges, aux.checks, aux.residual)
        )
        return Sample._make(
            [value, derivative, score[None], jnp.zeros(0), signs, *watched, aux.fault]
        )

    def _edge_slopes(self, at_edge: Callable[[Inputs], Any], theta: Inputs) -> Any:
        """The slopes of `at_edge`: by one JVP if possible, as reverse mode costs a pass each."""
        if "forward" not in self.possible_modes():
            return jax.jacrev(at_edge)(theta)
        return jax.jvp(at_edge, (theta,), ([generic(x, i) for i, x in enumerate(theta)],))[1]

    def parts(self, inputs: Inputs, u: Array, spare: Array) -> Parts:
        """One replication as `Parts`, to differentiate the mean of a function of the outputs.

        Valid only if `Estimator.composes` holds.
        """
        first_choice: list[Any] = [0] * bool(self.choices)
        flat, unravel = ravel_pytree([inputs[i] for i in self.wrt])

        def differentiable(theta: Array) -> tuple:
            given = substitute([*inputs, *first_choice], self.wrt, unravel(theta))
            value, aux = self.replicate(given, u, spare)
            none = jnp.zeros((0, value.size))
            path, weight, *sides = aux.branches or (value, jnp.zeros(0), none, none)
            return (path, aux.log_weight, weight, aux.at_edge), (
                path,
                sides,
                aux._replace(branches=None),
            )

        if not self.wrt:
            primal, (value, sides, aux) = differentiable(flat)
            slopes = [jnp.zeros((*x.shape, 0)) for x in primal[:3]]
        else:
            few = self.shape[1] <= _FEW_PARAMETERS and "forward" in self.possible_modes()
            jacobian = jax.jacfwd if few or self.cheaper_mode() == "forward" else jax.jacrev
            slopes, (value, sides, aux) = jacobian(differentiable, has_aux=True)(flat)
            aux = aux if slopes[3] is None else aux.unless_still(slopes[3])
        return Parts._make([value, *slopes[:3], *sides, aux])

    def enforce_checks(self, levels: Any) -> None:
        """Raises a `Refusal` if a runtime check fails at these mean levels."""
        if refusal := self.refusal(levels):
            raise refusal

    def refusal(self, levels: Any) -> "Refusal | None":
        """The `Refusal` for the first runtime check that fails at these mean levels, if any."""
        for check, level in zip(self.checks, levels, strict=True):
            if level > check.tolerance:
                return self.refusal_by(check)
        return None

    def refusal_by(self, check: RuntimeCheck) -> "Refusal":
        return Refusal(self, f"{self.method.upper()} does not apply: {check.text}", check=check)

    def possible_modes(self) -> list[Mode]:
        """The modes of differentiation that work on this model. Raises if there is none.

        JAX cannot go backwards through a `while` loop, or forwards through a `custom_vjp`.
        """
        crossed = {n.name: n for n in self.simulation.around if self.smooth.intersection(n.reads)}
        barriers: dict[Mode, str] = {"forward": "custom_vjp_call", "reverse": "while"}
        modes = [m for m in barriers if barriers[m] not in crossed and self.mode in (None, m)]
        if not modes:
            found = (
                f"no {mode} derivative of the `{name.removesuffix('_call')}` at "
                + location(crossed[name])
                for mode, name in barriers.items()
                if name in crossed
            )
            raise NotApplicableError(
                f"JAX has {', and '.join(found)}. Leave `mode` unset, and write the loop as a "
                '`scan` or the rule as a `custom_jvp`; or use method="fd".'
            )
        return modes

    def cheaper_mode(self) -> Mode:
        outputs, parameters = self.shape
        loops = any(
            n.name == "scan" and self.smooth.intersection(n.reads) for n in self.simulation.around
        )
        backwards = (outputs * self.pathwise + self.scored) * (_LOOP_PENALTY if loops else 1)
        cheaper: Mode = "forward" if parameters <= backwards else "reverse"
        modes = self.possible_modes()
        return cheaper if cheaper in modes else modes[0]


class Refusal(NotApplicableError):
    """A run showed that a rule does not apply. Another may.

    Attributes:
        turns: The bound on a loop that proved too low, if that is the cause.
        check: The runtime check that failed, if that is the cause.
    """

    def __init__(
        self, rule: Rule, text: str, turns: int = 0, check: RuntimeCheck | None = None
    ) -> None:
        super().__init__(text)
        self.rule, self.turns, self.check = rule, turns, check


def weighted(weight: Array, x: Array) -> Array:
    """`weight * x`, but 0 where the weight is: a proposal may draw where the model is undefined."""
    return jnp.where(weight == 0, 0.0, weight * x)


class Estimator(ABC):
    """A way to differentiate the mean of any model. Instances hold options only."""

    name: ClassVar[str]

    @abstractmethod
    def rule(self, simulation: Simulation, wrt: tuple[int, ...]) -> Rule:
        """Apply the method, or raise `NotApplicableError`."""

    @abstractmethod
    def obstacle(self, simulation: Simulation, leaf: int) -> str | None:
        """Why the method is not known to be unbiased in this parameter, or `None` if it is."""

    @property
    def composes(self) -> bool:
        """Whether the `parts` of its rules hold for any function of the outputs."""
        return True

    def moved(self, simulation: Simulation, wrt: Sequence[int]) -> set[Var]:
        """The variables that may have a derivative along the path."""
        return simulation.flow.along_reals(simulation.variables(wrt), ())

    def variants(self) -> Sequence["Estimator"]:
        """The forms of the method to try in turn. Earlier ones assume more, and check it."""
        return [self]

    def first_obstacle(self, simulation: Simulation, wrt: Sequence[int]) -> str | None:
        return next(filter(None, (self.obstacle(simulation, leaf) for leaf in wrt)), None)


def recast(estimator: Any, kind: type[E], **changes: Any) -> E:
    """A copy of an estimator as an instance of `kind`, with some options changed."""
    return kind(**{f.name: getattr(estimator, f.name) for f in fields(estimator)} | changes)


def plain_run(
    simulation: Simulation, divisors: Sequence[Divisor] = ()
) -> Callable[[Inputs, Array, Array], tuple[Array, Aux]]:
    """The model itself, as a rule's `replicate`."""

    def replicate(inputs: Inputs, u: Array, spare: Array) -> tuple[Array, Aux]:
        (value,), aux = Run(simulation, divisors).start(inputs, u)
        return value, aux

    return replicate
