"""GLR on normal inputs (Peng et al., 2018), along one line for each parameter.

Write the normal draws as functions of standard normals z. As a parameter moves, move z along a
fixed unit vector a, at the speed r that keeps every jump in place. With D = d/dtheta + r d/da,

    derivative = D f + (f - b) (dr/da - r a.z).

One line serves for any number of jumps that move together, such as all the dates of a barrier.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from ...samplers import LogNormal, Normal
from ...samplers.gaussian import log_phi, ndtr, ndtri
from .._analysis.divisors import find_divisors
from .._analysis.jumps import Jumps, describe, form_of
from .._analysis.run import Aux, Inputs, substitute
from .._analysis.simulation import Simulation
from .._ir.flow import Flow
from .._ir.primitives import COMPARISONS
from .._ir.program import CUSTOM, Node
from .._ir.source import location, smoothly
from .._ir.taps import can_tap, tap
from ..errors import NotApplicableError
from ..glr.arguments import has_kink
from ..rule import Estimator, Rule, RuntimeCheck, Tuning, tangent_only
from ..sf import SF, Scored
from .retracing import Retracer

_FAR = 7.0  # standard deviations
_SLACK = 1e-7

_CHECKS = (
    RuntimeCheck("no one line through the normal draws holds every jump and kink still."),
    RuntimeCheck(
        "the argument of a jump turns around, or levels off, along a line of normal draws."
    ),
)


class Lines(NamedTuple):
    """The constants that the pilot fits."""

    directions: Any  # for each parameter, the a over all uniforms
    signs: Any  # for each parameter and margin, that of its slope along a
    ratios: Any  # for each pair of sides, whether the margin is the logarithm of their ratio


class Margins:
    """The two sides of each jump that theta or a normal draw moves, and of each kink before one.

    A margin is the difference of two sides, or the logarithm of their ratio. A jump stays in
    place if its margin does.

    Attributes:
        moving, kinks: Which pairs belong to jumps that theta moves, and which to kinks.
    """

    def __init__(self, simulation: Simulation, wrt: Sequence[int]) -> None:
        self.wrt, program = wrt, simulation.unfused
        flow, around = Flow(program), dict(program.walk())
        jumps, fresh = Jumps(program, flow), {node.origin for node in simulation.fresh}
        laws = {node: form_of(node).kind for node in around if node.origin in fresh}
        self.normals = [node for node, law in laws.items() if law in (Normal, LogNormal)]
        self.held = {node: SF().blocked(node) for node, law in laws.items() if law.discrete}
        by_theta = jumps.reach(simulation.variables(wrt), self.held)
        by_z = jumps.reach((node.outputs[0] for node in self.normals), self.held)

        for edge in by_theta.jumps:
            if edge.node.name not in COMPARISONS or by_z.smooth.isdisjoint(edge.node.inputs):
                raise NotApplicableError(f"no normal draw can hold {describe(edge)} still")
        moving = {edge.node for edge in by_theta.jumps}
        before = flow.upstream(var for node in moving for var in node.inputs)
        kinks = {
            next((call for call in around[node] if call.name in CUSTOM), node)
            for node in around
            if before.intersection(node.outputs) and by_z.smooth.intersection(node.inputs)
            if node not in self.held and has_kink(node, jumps)
        }
        watched = moving | kinks | {edge.node for edge in by_z.jumps}
        for node in (node for node in around if node in watched):
            if not can_tap(around[node]):
                raise NotApplicableError(f"a loop or a custom rule hides {location(node)}")
        self.program, owners = tap(program, {node: partial(_sides, node) for node in watched})
        self.sizes = [var.size for var in self.program.outputs[1::2]]
        self.moving, self.kinks = (
            np.repeat([node in nodes for node in owners[::2]], self.sizes)
            for nodes in (moving, kinks)
        )

    def read(self, retracer: Retracer, inputs: Inputs, theta: Array, u: Array) -> tuple:
        """The output, the log density and the sides. A tangent of u means one of z."""
        unravel = ravel_pytree([inputs[i] for i in self.wrt])[1]
        operands = [*substitute(inputs, self.wrt, unravel(theta)), u]
        (f, *sides), log_density = retracer.run(self.program, operands, self.held, self.normals)
        return f, log_density, [jnp.concatenate([x.ravel() for x in sides[i::2]]) for i in (0, 1)]

    def along(
        self, retracer: Retracer, inputs: Inputs, ratios: Array, e: Array, a: Array, u: Array
    ) -> tuple[Array, tuple]:
        """The speed r along a, for the direction e in theta; and a tuple of further results.

        These are the output; the slopes along e and a of the output, the log density and the
        margins; and the scale of the margins' slopes.
        """
        theta, read = self.theta(inputs), partial(self.read, retracer, inputs)
        steps = jnp.stack([e, jnp.zeros_like(e)]), jnp.stack([jnp.zeros_like(a), a])
        (f, _, sides), (df, dlog, dsides) = jax.vmap(
            lambda *step: jax.jvp(read, (theta, u), step), out_axes=(None, 0)
        )(*steps)
        dx, dy = (d / jnp.where(ratios > 0, x, 1) for x, d in zip(sides, dsides, strict=True))
        r = smoothly(_least_squares, *jnp.where(self.moving, dx - dy, 0))
        return r, (f, df, dlog, dx - dy, abs(dx) + abs(dy))

    def slope(
        self, retracer: Retracer, inputs: Inputs, constants: Inputs, baseline: Array, u: Array
    ) -> Array:
        """The module's formula for one replication, of shape (outputs, parameters)."""
        lines = Lines(*constants)

        def one(e: Array, a: Array) -> Array:
            along = partial(self.along, retracer, inputs, lines.ratios, e, a)
            r, stretch, (f, df, dlog, *_) = jax.jvp(along, (u,), (a,), has_aux=True)
            return df[0] + r * df[1] + (f - baseline) * (dlog[0] + r * dlog[1] + stretch)

        return jax.vmap(one, out_axes=1)(jnp.eye(len(lines.directions)), lines.directions)

    def checks(self, inputs: Inputs, lines: Lines, u: Array) -> tuple[Array, Array]:
        """The levels of `_CHECKS`, from the replication and the middle and ends of each line."""
        z = ndtri(u)

        def one(e: Array, a: Array, signs: Array) -> tuple[Array, Array]:
            steps = (jnp.array([0, -_FAR, _FAR]) - jnp.sum(a * z))[:, None] * a
            points = jnp.where(a == 0, u, jnp.clip(ndtr(z + steps), 1e-15, 1 - 1e-15))
            along = partial(self.along, Retracer(), inputs, lines.ratios, e, a)
            r, (*_, slopes, sizes) = jax.vmap(along)(jnp.vstack([u, points]))
            (by_theta, by_z), noise = slopes[0], _SLACK * sizes[0]
            held = abs(by_theta + r[0] * by_z) <= noise[0] + abs(r[0]) * noise[1]
            slips = ~jnp.where(self.kinks, abs(by_z) <= noise[1], held).all()
            leaks = (
                abs(r[2:]).max() * jnp.exp(log_phi(jnp.array(_FAR)))
                > 1e-6 * abs(r[:2]).max() + 1e-15
            )
            return slips, leaks | jnp.any(signs * slopes[:, 1] < -_SLACK * sizes[:, 1])

        slips, turns = jax.vmap(one)(jnp.eye(len(lines.signs)), lines.directions, lines.signs)
        return slips.any(), turns.any()

    def tuning(self, ratios: bool, count: int, uniforms: int) -> Tuning:
        """The pilot that fits `Lines`. Each moves the margins in its parameter's proportions."""
        pairs = len(self.moving)

        def measure(inputs: Inputs, u: Array) -> tuple[Array, ...]:
            def read(theta: Array, u: Array) -> tuple:
                _, log_density, sides = self.read(Retracer(), inputs, theta, u)
                return (sides, log_density), sides

            slopes, (x, y) = jax.jacfwd(read, (0, 1), has_aux=True)(self.theta(inputs), u)
            parts = jnp.split(x * y > 0, np.cumsum(self.sizes)[:-1])
            ratio = jnp.concatenate([jnp.full(p.shape, p.all() & ratios) for p in parts])
            x, y = (jnp.where(ratio, abs(side), 1)[:, None] for side in (x, y))
            normal = slopes[1][1] != 0
            by_theta, by_z = (dx / x - dy / y for dx, dy in zip(*slopes[0], strict=True))
            size = jnp.sum(abs(slopes[0][0][1] / x) + abs(slopes[0][1][1] / y), 1, keepdims=True)
            size = jnp.where(size > 0, size, 1)
            by_z = jnp.where(normal & (abs(by_z) > 1e-12 * size), by_z / size, 0)
            by_theta = jnp.where(self.moving, (by_theta / size).T, 0)
            unit = by_theta / (jnp.linalg.norm(by_theta, axis=1, keepdims=True) + 1e-300)
            rest = by_z - unit[:, :, None] * (unit @ by_z)[:, None]
            misfit = rest.mT @ rest if pairs > 1 else jnp.zeros((count, 1, 1))
            return ratio.astype(float), by_z, abs(by_z), abs(unit), misfit

        def fit(ratio: Any, mean: Any, size: Any, moved: Any, misfit: Any) -> Lines:
            steady = (abs(mean) >= (1 - 1e-9) * size)[self.moving].all(axis=0) & size.any(axis=0)
            directions = np.zeros((count, uniforms))
            for a, rows, matrix in zip(directions, moved > 0, misfit, strict=True):
                if rows.any():
                    square = matrix[np.ix_(steady, steady)] if pairs > 1 else None
                    a[steady] = _steepest(mean[np.ix_(rows, steady)], square)
            signs = np.where(moved > 0, np.sign(directions @ mean.T), 0)
            return Lines(directions, signs, ratio > 1 - 1e-9)

        shapes = [(count, uniforms), (count, pairs), (pairs,)]
        return Tuning(measure, fit, shapes, ("shift", tuple(self.wrt), ratios))

    def theta(self, inputs: Inputs) -> Array:
        return ravel_pytree([inputs[i] for i in self.wrt])[0]  # type: ignore[no-any-return]


@dataclass(frozen=True, kw_only=True)
class Shift(Estimator):
    """GLR on normal draws, as a Hessian's first step. Its rule only finds and checks the lines.

    It has no baseline.

    Args:
        ratios: Whether to hold the ratio of two sides of one sign, and not their difference.
    """

    name = "glr"
    ratios: bool = True

    def variants(self) -> Sequence[Estimator]:
        return [replace(self, ratios=ratios) for ratios in (True, False)]

    def obstacle(self, simulation: Simulation, leaf: int) -> str | None:
        try:
            moving = Margins(simulation, [leaf]).moving.any()
        except NotApplicableError as error:
            return f"for {simulation.names[leaf]}, {error}"
        return None if moving else f"{simulation.names[leaf]} reaches no comparison"

    def rule(self, simulation: Simulation, wrt: tuple[int, ...]) -> Rule:
        if obstacle := self.first_obstacle(simulation, wrt):
            raise NotApplicableError(f"GLR may be biased: {obstacle}.")
        margins, theta = Margins(simulation, wrt), simulation.variables(wrt)
        origins = {node.origin: names for node, names in margins.held.items()}
        held = {node: origins[node.origin] for node in simulation.draws if node.origin in origins}
        reach = simulation.jumps.reach(theta, held)
        divisors = find_divisors(simulation, simulation.flow.downstream([*theta, simulation.u]))

        def replicate(given: Inputs, u: Array, spare: Array) -> tuple[Array, Aux]:
            inputs, lines = given[: len(simulation.inputs)], Lines(*given[len(simulation.inputs) :])
            (value,), aux = Scored(simulation, divisors, reach.parameters).start(inputs, u)
            value, still = lax.stop_gradient((value, inputs))
            slope = margins.slope(Retracer(), still, lines, jnp.zeros(()), u)
            value += jnp.sum(slope * tangent_only(margins.theta(inputs)), axis=1)
            return value, aux._replace(checks=margins.checks(still, lines, u))

        return Rule(
            simulation,
            wrt,
            self.name,
            "shifts the normal draws along a line that holds the jumps still",
            replicate,
            divisors=divisors,
            tuning=margins.tuning(self.ratios, sum(var.size for var in theta), simulation.u.size),
            checks=_CHECKS,
        )


def _sides(node: Node, *values: Array) -> tuple[Array, Array]:
    """The two sides of a jump or kink. For an unknown kind, they are all its operands and 0."""
    x, *others = values[: len(node.inputs)]
    if node.name in ("max", "min", *COMPARISONS):
        x, y = jnp.broadcast_arrays(x, others[0])
    elif node.name in ("argmax", "argmin", "reduce_max", "reduce_min", "cummax", "cummin"):
        axes = node.params.get("axes", node.params.get("axis"))
        y = jnp.broadcast_to(x.mean(axes, keepdims=True), x.shape)
    else:
        x = jnp.concatenate([operand.ravel().astype(float) for operand in (x, *others)])
        y = jnp.zeros_like(x)
    return x.astype(float), y.astype(float)


def _least_squares(by_theta: Array, by_z: Array) -> Array:
    squares = jnp.sum(by_z * by_z)
    return -jnp.sum(by_theta * by_z) / jnp.where(squares == 0, 1, squares)


def _steepest(slopes: Any, misfit: Any) -> Any:
    """The unit vector with the greatest slopes, among those with no misfit."""
    basis = None
    if misfit is not None:
        levels, vectors = np.linalg.eigh(misfit)
        basis = vectors[:, levels < 1e-13 * max(1, levels.max(initial=0))]
    within = slopes if basis is None else slopes @ basis
    if not (abs(within).max(axis=1, initial=0) > 1e-7).all():
        raise NotApplicableError(f"GLR does not apply: {_CHECKS[0].text}")
    best = np.linalg.svd(within, full_matrices=False)[2][0]
    best = best if basis is None else basis @ best
    return np.where(abs(best) > 1e-9, best, 0)
