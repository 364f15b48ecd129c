"""The generalised likelihood ratio method for uniform inputs, GLR-U (Peng et al., 2020).

As theta moves, move some of the uniforms at the velocity -r, with r = J^-1 dg/dtheta and
J = dg/du. Then g, the arguments of the jumps, stays put, and the model can be differentiated along
the path. The uniforms thin out at the rate d = -div r = -(d/dtheta) log |det J|, which acts as a
score, and flow out through the faces of their cube:

    derivative = df/dtheta + f d + sum over i of (f r_i at u_i -> 1) - (f r_i at u_i -> 0).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..samplers import Distribution
from .arguments import Argument
from .conditioning import given_draws
from .divisors import find_divisors
from .errors import NotApplicableError
from .jumps import Held, form_of
from .pivots import Pivots, check_choices, survey
from .rule import Alarm, Estimator, Inputs, Rule, generic, substitute, tangent_only
from .sf import SF, Scored
from .simulation import Notes, Simulation
from .sites import Reading, Role, Sites, with_bounded_loops

_MOST_CHOICES = 4
_BISECTIONS = 32

_ALARMS = (
    Alarm(
        "the Jacobian of the jumps' arguments in the chosen uniforms is singular, or its "
        "determinant changes sign."
    ),
    Alarm("the chosen uniforms cannot hold every jump still, or they move a kink inside g."),
    Alarm("a surface term does not converge as its uniform nears 0 or 1.", tolerance=0.01),
)


@dataclass(frozen=True, kw_only=True)
class GLR(Estimator):
    """GLR-U, unbiased where the jumps' arguments g are smooth and invertible in some uniforms.

    Args:
        g: The g of a model of the form phi(g(u; theta)), as a function of the model's arguments.
            By default it is found from the model's jumps.
        uniforms: Which uniforms move, one for each entry of g, as places in the flattened `u`.
            Several such lists are combined with the weights that give the least variance. By
            default they are chosen; up to four are combined if g is a scalar.
        diagonal: Whether each entry of g depends on its own chosen uniform and no other, which
            is much cheaper. By default, if that is so.
        score: Classes of laws whose draws are held still and scored, or `True` for all.
            Discrete draws that theta moves always are.
        conditional: Whether to integrate across the jumps along one more uniform, or its place.
            That makes the estimate continuous, which suits Sobol points.
    """

    name = "glr"
    g: Callable[..., Any] | None = None
    uniforms: Any = None
    diagonal: bool | None = None
    score: Any = ()
    conditional: bool | int = False
    _frugal: bool = field(default=False, repr=False)

    def __post_init__(self) -> None:
        score = (
            {True: (Distribution,), False: ()}[self.score]
            if isinstance(self.score, bool)
            else self.score
        )
        score = tuple(score) if isinstance(score, Sequence) else (score,)
        if not all(isinstance(law, type) and issubclass(law, Distribution) for law in score):
            raise TypeError(
                f"score must hold classes of laws, such as Gamma, but is {self.score!r}."
            )
        if not (self.g is None or callable(self.g)):
            raise TypeError(f"g must be a function of (theta, u), but is {self.g!r}.")
        if not isinstance(self.conditional, int) or self.conditional < 0:
            raise ValueError(
                f"conditional must be True, False or a place in u, but is {self.conditional!r}."
            )
        object.__setattr__(self, "score", score)
        object.__setattr__(self, "uniforms", check_choices(self.uniforms))

    def variants(self) -> Sequence[Estimator]:
        frugal = [True, False] if self.g is None and self.uniforms is None else [False]
        shapes = [True, False] if self.diagonal is None else [self.diagonal]
        return [
            replace(self, _frugal=first, diagonal=second) for first in frugal for second in shapes
        ]

    def _held(self, simulation: Simulation) -> Held:
        laws = ((node, form_of(node).kind) for node in simulation.draws)
        scored = (node for node, law in laws if law.discrete or issubclass(law, self.score))
        return {node: SF().blocked(node) for node in scored if node in simulation.fresh}

    def _analyse(self, simulation: Simulation, wrt: Sequence[int]) -> tuple[Sites, Argument]:
        simulation = with_bounded_loops(simulation)
        source = simulation.sibling(self.g) if self.g else simulation
        sites = Sites(simulation, wrt, self._held(simulation), crossed=False)
        return sites, Argument(source, wrt, self._held(source), whole=bool(self.g))

    def obstacle(self, simulation: Simulation, leaf: int) -> str | None:
        sites, argument = self._analyse(simulation, [leaf])
        what = sites.obstacle or argument.obstacle
        return what and f"{simulation.names[leaf]} reaches {what}"

    def rule(self, simulation: Simulation, wrt: tuple[int, ...]) -> Rule:
        if self.g:
            return self._rule(simulation, wrt, ())
        return given_draws(
            self._rule, simulation, wrt, self._frugal, lambda law: issubclass(law, self.score)
        )

    def _rule(self, simulation: Simulation, wrt: tuple[int, ...], drawn: tuple[int, ...]) -> Rule:
        sites, argument = self._analyse(simulation, wrt)
        if what := sites.obstacle or argument.obstacle:
            obstacle = self.first_obstacle(simulation, wrt) or f"theta reaches {what}"
            raise NotApplicableError(f"GLR may be biased: {obstacle}.")
        if not argument.size:
            return replace(SF(hold="needed").rule(simulation, wrt), method=self.name)
        simulation, size = sites.simulation, argument.size
        diagonal = bool(self.diagonal) or size == 1
        reach = simulation.jumps.reach(simulation.variables(wrt), held := self._held(simulation))
        moved = {node: reach.parameters.get(node, []) for node in held}
        smooth = simulation.flow.downstream([*simulation.variables(wrt), simulation.u])
        divisors = find_divisors(simulation, reach.smooth)
        choices = len(self.uniforms or ()) or (
            min(simulation.u.size, _MOST_CHOICES) if size == 1 else 1
        )
        # A held draw that depends on other uniforms would tie the faces of the cube together.
        apart = all(simulation.random.isdisjoint(node.inputs[1:]) for node in held)

        def read(inputs: Inputs, u: Array) -> Reading:
            return sites.read(Scored(simulation, divisors, moved), inputs, u)

        def replicate(given: Inputs, u: Array, spare: Array) -> tuple[Array, Notes]:
            *inputs, chosen, across, choice = given
            pivots = Pivots(chosen[choice].astype(int), across[choice].astype(int))
            motion = _Motion(argument, read, inputs, wrt, pivots.chosen, diagonal)
            pieces = (
                partial(_pieces, motion, pivots.across) if self.conditional is not False else None
            )
            return _replicate(motion, u, pieces, diagonal and apart, sites.roles <= Role.STILL)

        reason = f"holds {size} argument{'s' * (size > 1)} of jumps still"
        reason += ", each by a uniform of its own" * (diagonal and size > 1)
        reason += f", in the best mix of up to {choices} ways" * (choices > 1)
        reason += ", with the score of some draws" * bool(reach.parameters)
        reason += ", conditioned" * (self.conditional is not False)
        across = None if isinstance(self.conditional, bool) else self.conditional
        return Rule(
            simulation,
            wrt,
            self.name,
            reason,
            replicate,
            smooth=smooth,
            divisors=divisors,
            scored=True,
            centred=True,
            baseline=True,
            held=reach.held,
            jumps=size,
            choices=choices,
            survey=survey(
                argument,
                read,
                sites.roles,
                choices,
                diagonal,
                self.uniforms,
                across,
                (wrt, self.score, self.g and object()),
            ),
            alarms=_ALARMS,
        )


class _Face(NamedTuple):
    """r at a point, for each chosen uniform."""

    r: Array  # zero, with r as its derivative
    size: Array  # r itself, for some move of theta
    sign: Array  # of det J, or of each entry if J is diagonal


@dataclass(frozen=True)
class _Motion:
    """The motion of the chosen uniforms that holds g still."""

    argument: Argument
    read: Callable[[Inputs, Array], Reading]
    inputs: Inputs
    wrt: Sequence[int]
    chosen: Array
    diagonal: bool

    def spread(self, x: Array, like: Array) -> Array:
        """From the chosen uniforms to all of them."""
        matches = self.chosen[:, None] == jnp.arange(like.size)
        return jnp.where(matches.any(axis=0), x[matches.argmax(axis=0)], 0)

    def jacobian(self, inputs: Inputs, u: Array) -> Array:
        def g(step: Array) -> Array:
            return self.argument.read(inputs, u + self.spread(step, u))[0]

        zero = jnp.zeros(self.chosen.size)
        return jax.jvp(g, (zero,), (zero + 1,))[1] if self.diagonal else jax.jacfwd(g)(zero)

    def log_det(self, jacobian: Array) -> tuple[Array, Array]:
        if self.diagonal:
            return jnp.sign(jacobian), jnp.sum(jnp.log(abs(jacobian)))
        sign, logarithm = jnp.linalg.slogdet(jacobian)
        return jnp.full(self.chosen.size, sign), logarithm

    def along_theta(self, function: Callable[[Inputs], Any]) -> Any:
        """The derivative of a function of the inputs, for some move of theta."""
        fixed = lax.stop_gradient(self.inputs)
        theta = [fixed[i] for i in self.wrt]
        speeds = [generic(x, seed) for seed, x in enumerate(theta)]
        return jax.jvp(lambda x: function(substitute(fixed, self.wrt, x)), (theta,), (speeds,))[1]

    def at(self, u: Array) -> _Face:
        jacobian = lax.stop_gradient(self.jacobian(lax.stop_gradient(self.inputs), u))
        inverse = 1 / jacobian if self.diagonal else jnp.linalg.inv(jacobian)
        solve = partial(jnp.multiply if self.diagonal else jnp.matmul, inverse)
        r = solve(tangent_only(self.argument.read(self.inputs, u)[0]))
        size = solve(self.along_theta(lambda inputs: self.argument.read(inputs, u)[0]))
        return _Face(r, size, self.log_det(jacobian)[0])

    def inside(self, u: Array) -> tuple[Array, Notes]:
        """The model on the moving uniforms, with d in its log weight."""
        moved = u - self.spread(self.at(u).r, u)
        value, _, _, notes = self.read(self.inputs, moved)
        d = -tangent_only(self.log_det(self.jacobian(self.inputs, moved))[1])
        return value, notes._replace(log_weight=notes.log_weight + d)

    def slips(self, u: Array, r: Array, jumps: Any) -> Array:
        """Whether the motion fails to hold a jump still, or moves a kink."""

        def watched(inputs: Inputs, u: Array) -> tuple[Array, list[Array]]:
            g, kinks = self.argument.read(inputs, u)
            return jnp.concatenate([g, self.read(inputs, u).coordinates[jumps]]), kinks

        by_theta, _ = self.along_theta(lambda inputs: watched(inputs, u))
        still = partial(watched, lax.stop_gradient(self.inputs))
        by_u, kinks = jax.jvp(still, (u,), (-self.spread(r, u),))[1]
        noise = jnp.finfo(u.dtype).eps ** 0.35 * jnp.max(abs(by_theta))
        return abs(jnp.concatenate([by_theta + by_u, *kinks])).max() > noise


Pieces = Callable[[Array, Callable[[Array], Array]], tuple[Array, Array]]


def _pieces(motion: _Motion, across: Array, u: Array, place: Callable) -> tuple[Array, Array]:
    """Points and their weights: a mirrored pair in each piece between the jumps along one axis.

    The pair is at a uniform position in its piece, so no error in the cuts can cause a bias.
    """
    inputs = lax.stop_gradient(motion.inputs)

    def point(v: Array) -> Array:
        return place(jnp.where(jnp.arange(u.size) == across, v, u))

    def states(v: Array) -> Array:
        return motion.read(inputs, point(v)).states

    def cut(site: Array) -> Array:
        def halve(k: Array, low: Array) -> Array:
            middle = low + 0.5 ** (k + 1.0)
            return jnp.where(states(middle)[site] == first[site], middle, low)

        return lax.fori_loop(0, _BISECTIONS, halve, jnp.zeros(()))

    tiny = jnp.finfo(u.dtype).epsneg
    first = states(jnp.asarray(tiny))
    ends = jnp.concatenate(
        [jnp.zeros(1), jnp.sort(lax.map(cut, jnp.arange(first.size))), jnp.ones(1)]
    )
    widths = jnp.diff(ends)
    positions = ends[:-1] + widths * jnp.stack([u[across], 1 - u[across]])[:, None]
    points = jax.vmap(point)(jnp.clip(positions.ravel(), tiny, 1 - tiny))
    return points, jnp.tile(widths / 2, 2)


def _replicate(
    motion: _Motion, u: Array, pieces: Pieces | None, at_once: bool, jumps: Any
) -> tuple[Array, Notes]:
    """With `at_once`, r on all the faces comes from one point, where every chosen uniform is."""
    inputs, count = lax.stop_gradient(motion.inputs), motion.chosen.size
    tiny = float(jnp.finfo(u.dtype).epsneg)
    ends = jnp.array([tiny, 1 - tiny, tiny ** (2 / 3), 1 - tiny ** (2 / 3)])
    outward = jnp.array([-1.0, 1.0])
    nominal = motion.at(u)

    def on_face(which: Array, end: Array, point: Array = u) -> Array:
        return jnp.where(motion.spread(which.astype(float), u) > 0, end, point)

    def faces(which: Array) -> _Face:
        return jax.vmap(lambda end: motion.at(on_face(which, end)))(ends)

    alone = jnp.eye(count, dtype=bool)
    if at_once:
        r, size, sign = faces(jnp.ones(count, bool))
    else:
        r, size, sign = (jnp.diagonal(x, 0, 0, 2) for x in lax.map(faces, alone))
    scale = abs(nominal.size).max()
    singular = jnp.any((sign[:2] * nominal.sign < 0) | ~(abs(nominal.sign) == 1))
    diverges = ~jnp.all(abs(size[:2] - size[2:]) <= 30 * tiny**0.28 * (abs(size[:2]) + scale))
    alarms = singular, motion.slips(u, nominal.size, jumps), diverges

    if pieces is None:
        value, notes = motion.inside(u)
        centre = lax.stop_gradient(value)

        def rise(face: tuple[Array, Array, Array]) -> Array:
            which, end, size = face
            return lax.cond(
                abs(size) > tiny**0.7 * scale,
                lambda: motion.read(inputs, on_face(which, end)).value - centre,
                lambda: jnp.zeros_like(centre),
            )

        listed = jnp.tile(alone, (2, 1)), jnp.repeat(ends[:2], count), size[:2].ravel()
        flux = (outward[:, None] * r[:2]).ravel()
        value += jnp.sum(lax.stop_gradient(lax.map(rise, listed)) * flux[:, None], axis=0)
        return value, notes._replace(log_weight=notes.log_weight + flux.sum(), alarms=alarms)

    points, weights = pieces(u, lambda point: point)
    values, notes = lax.map(motion.inside, points)
    value = jnp.sum(weights[:, None] * values, axis=0)
    centre, rates, values = lax.stop_gradient(value), [weights * notes.log_weight], [values]

    def through(face: tuple[Array, Array]) -> tuple[Array, Array]:
        which, end = face
        points, weights = pieces(u, partial(on_face, which, end))
        flux = lax.map(lambda point: jnp.sum(jnp.where(which, motion.at(point).r, 0)), points)
        outputs = lax.map(lambda point: motion.read(inputs, point).value, points)
        return outputs, jnp.sign(end - 0.5) * weights * flux

    outputs, flux = lax.map(through, (jnp.tile(alone, (2, 1)), jnp.repeat(ends[:2], count)))
    outputs = lax.stop_gradient(jnp.concatenate([*values, outputs.reshape(-1, value.size)]))
    rate = jnp.concatenate([*rates, flux.ravel()])
    value += jnp.sum((outputs - centre) * rate[:, None], axis=0)
    notes = jax.tree.map(lambda x: x.max(axis=0), lax.stop_gradient(notes))
    return value, notes._replace(log_weight=rate.sum(), alarms=alarms)
