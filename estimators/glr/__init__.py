"""The generalised likelihood ratio method for uniform inputs, GLR-U (Peng et al., 2020).

As theta moves, move some of the uniforms at the velocity -r, with r = J^-1 dg/dtheta and
J = dg/du. Then g, the arguments of the jumps, stays put, and the model can be differentiated along
the path. The uniforms thin out at the rate d = -div r = -(d/dtheta) log |det J|, which acts as a
score, and flow out through the faces of their cube:

    derivative = df/dtheta + f d + sum over i of (f r_i at u_i -> 1) - (f r_i at u_i -> 0).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...samplers import Distribution
from .._analysis.divisors import find_divisors
from .._analysis.jumps import Held, form_of
from .._analysis.run import Aux, Branches, Inputs
from .._analysis.simulation import Simulation
from .._analysis.sites import Reading, Role, Sites
from .._conditioning import given_draws
from .._ir.program import Var
from ..errors import NotApplicableError
from ..rule import Estimator, Rule, RuntimeCheck, recast
from ..sf import SF, Scored
from .arguments import Argument
from .motion import Motion, Velocity
from .pivots import check_choices, tuning

_MOST_CHOICES, _MOST_FACES = 4, 3
_BISECTIONS = 32

_CHECKS = (
    RuntimeCheck(
        "the Jacobian of the jumps' arguments in the chosen uniforms is singular, or its "
        "determinant changes sign."
    ),
    RuntimeCheck(
        "the chosen uniforms cannot hold every jump still, or they move a kink inside g, the "
        "jumps' arguments."
    ),
    RuntimeCheck("a surface term does not converge as its uniform nears 0 or 1.", tolerance=0.01),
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
        conditional: Whether to integrate across the jumps along one more uniform. That makes the
            estimate continuous, which suits Sobol points.
    """

    name = "glr"
    g: Callable[..., Any] | None = None
    uniforms: Any = None
    diagonal: bool | None = None
    score: Any = ()
    conditional: bool = False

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
        object.__setattr__(self, "score", score)
        object.__setattr__(self, "uniforms", check_choices(self.uniforms))

    @property
    def composes(self) -> bool:
        return self.g is None and self.uniforms is None and not self.conditional

    def variants(self) -> Sequence[Estimator]:
        kinds = [_FrugalGLR, GLR] if self.g is None and self.uniforms is None else [GLR]
        shapes = [True, False] if self.diagonal is None else [self.diagonal]
        return [recast(self, kind, diagonal=shape) for kind in kinds for shape in shapes]

    def moved(self, simulation: Simulation, wrt: Sequence[int]) -> set[Var]:
        sources = [*simulation.variables(wrt), simulation.u]
        return simulation.flow.along_reals(sources, self._held(simulation))

    def _held(self, simulation: Simulation) -> Held:
        """The fresh draws to hold and score: discrete ones, and those of the laws in `score`."""
        laws = ((node, form_of(node).kind) for node in simulation.draws)
        scored = (node for node, law in laws if law.discrete or issubclass(law, self.score))
        return {node: SF().blocked(node) for node in scored if node in simulation.fresh}

    def _analyse(self, simulation: Simulation, wrt: Sequence[int]) -> tuple[Sites, Argument]:
        simulation = simulation.bounded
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
        costly = isinstance(self, _FrugalGLR)
        return given_draws(
            self._rule, simulation, wrt, costly, lambda law: issubclass(law, self.score)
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

        # Each face of a dense Jacobian costs a Jacobian of its own, so only a few are visited.
        at_once = diagonal and apart
        visits = size if at_once else min(size, _MOST_FACES)

        def replicate(given: Inputs, u: Array, spare: Array) -> tuple[Array, Aux]:
            *inputs, chosen, axis, choice = given
            motion = Motion(argument, read, inputs, wrt, chosen[choice].astype(int), diagonal)
            first = (spare[0] * size).astype(int) if visits < size else 0
            faces = (first + jnp.arange(visits)[:, None]) % size == jnp.arange(size)
            across = _on_faces(motion, u, faces, at_once)
            if self.conditional:
                value, aux = _conditioned(motion, u, faces, axis[choice].astype(int))
            else:
                value, aux = _plain(motion, u, faces, across)
            checks = _check_levels(motion, u, faces, across, sites.roles <= Role.STILL)
            return value, aux._replace(checks=checks)

        reason = f"holds {size} argument{'s' * (size > 1)} of jumps still"
        reason += ", each by a uniform of its own" * (diagonal and size > 1)
        reason += f", in the best mix of up to {choices} ways" * (choices > 1)
        reason += ", with the score of some draws" * bool(reach.parameters)
        reason += ", conditioned" * self.conditional
        key = wrt, simulation.turns, self.score, self.g and object()
        return Rule(
            simulation,
            wrt,
            self.name,
            reason,
            replicate,
            spare=int(visits < size),
            smooth=smooth,
            divisors=divisors,
            scored=True,
            centred=True,
            baseline=True,
            held=reach.held,
            jumps=size,
            choices=choices,
            tuning=tuning(argument, read, sites.roles, choices, diagonal, self.uniforms, key),
            checks=_CHECKS,
        )


class _FrugalGLR(GLR):
    """GLR conditional on the draws that are slow to make (see `given_draws`)."""


def _ends(u: Array) -> Array:
    """Where to evaluate r: at both ends of (0, 1), just inside them, and at 1/2.

    The inner pair shows whether r converges, and the middle gives its scale.
    """
    tiny = float(jnp.finfo(u.dtype).epsneg)
    return jnp.array([tiny, 1 - tiny, tiny ** (2 / 3), 1 - tiny ** (2 / 3), 0.5])


def _on_faces(motion: Motion, u: Array, faces: Array, at_once: bool) -> Velocity:
    """The velocity across each face (a row of `faces`), with its uniform at each of `_ends`."""

    def at_ends(which: Array) -> Velocity:
        return jax.vmap(lambda end: motion.at(motion.on_face(which, end, u)))(_ends(u))

    if at_once:
        return at_ends(faces.any(axis=0))
    each = lax.map(at_ends, faces)
    return Velocity(*(jnp.sum(jnp.where(faces[:, None], x, 0), axis=2).T for x in each))


def _check_levels(motion: Motion, u: Array, faces: Array, across: Velocity, jumps: Any) -> tuple:
    """The levels of `_CHECKS` in one replication."""
    nominal = motion.at(u)
    sign = jnp.sum(faces * nominal.sign, axis=1)
    singular = jnp.any(across.sign[:2] * sign < 0) | ~jnp.all(abs(nominal.sign) == 1)
    outer, inner, middle = jnp.split(across.size, [2, 4])
    allowed = 30 * _ends(u)[0] ** 0.28 * (abs(outer) + abs(middle) + abs(nominal.size).max())
    return singular, motion.slips(u, nominal.size, jumps), ~jnp.all(abs(outer - inner) <= allowed)


def _plain(motion: Motion, u: Array, faces: Array, across: Velocity) -> tuple[Array, Aux]:
    """The module's formula for one replication. The visited faces are scaled up to all faces."""
    value, aux = motion.inside(u)
    inputs, centre = lax.stop_gradient((motion.inputs, value))
    negligible = _ends(u)[0] ** 0.7 * abs(motion.at(u).size).max()

    def output(face: tuple[Array, Array, Array]) -> Array:
        which, end, size = face
        return lax.cond(
            abs(size) > negligible,
            lambda: motion.read(inputs, motion.on_face(which, end, u)).value,
            lambda: centre,
        )

    outputs = lax.stop_gradient(lax.map(output, (*_both_ends(faces, u), across.size[:2].ravel())))
    flux = jnp.concatenate([-across.r[0], across.r[1]]) * (faces.shape[1] / len(faces))
    branches = Branches(value, flux, outputs, jnp.broadcast_to(centre, outputs.shape))
    log_weight = aux.log_weight + flux.sum()
    return branches.joined(), aux._replace(log_weight=log_weight, branches=branches)


def _conditioned(motion: Motion, u: Array, faces: Array, axis: Array) -> tuple[Array, Aux]:
    """As `_plain`, with each term integrated along one uniform, piece by piece between jumps."""
    inputs = lax.stop_gradient(motion.inputs)
    points, weights = _pieces(motion, axis, u, lambda point: point)
    values, aux = lax.map(motion.inside, points)
    value = jnp.sum(weights[:, None] * values, axis=0)

    def through(face: tuple[Array, Array]) -> tuple[Array, Array]:
        which, end = face
        points, weights = _pieces(motion, axis, u, partial(motion.on_face, which, end))
        r = lax.map(lambda point: jnp.sum(jnp.where(which, motion.at(point).r, 0)), points)
        outputs = lax.map(lambda point: motion.read(inputs, point).value, points)
        return outputs, jnp.sign(end - 0.5) * weights * r * (faces.shape[1] / len(faces))

    outputs, flux = lax.map(through, _both_ends(faces, u))
    rises = lax.stop_gradient(jnp.concatenate([values, outputs.reshape(-1, value.size)]) - value)
    rates = jnp.concatenate([weights * aux.log_weight, flux.ravel()])
    aux = jax.tree.map(lambda x: x.max(axis=0), lax.stop_gradient(aux._replace(at_edge=None)))
    return value + jnp.sum(rises * rates[:, None], axis=0), aux._replace(log_weight=rates.sum())


def _both_ends(faces: Array, u: Array) -> tuple[Array, Array]:
    return jnp.tile(faces, (2, 1)), jnp.repeat(_ends(u)[:2], len(faces))


def _pieces(motion: Motion, axis: Array, u: Array, place: Callable) -> tuple[Array, Array]:
    """Points and their weights: a mirrored pair in each piece between the jumps along one axis.

    The pair is at a uniform position in its piece, so no error in the cuts can cause a bias.
    """
    inputs = lax.stop_gradient(motion.inputs)

    def point(v: Array) -> Array:
        return place(jnp.where(jnp.arange(u.size) == axis, v, u))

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
    positions = ends[:-1] + widths * jnp.stack([u[axis], 1 - u[axis]])[:, None]
    points = jax.vmap(point)(jnp.clip(positions.ravel(), tiny, 1 - tiny))
    return points, jnp.tile(widths / 2, 2)
