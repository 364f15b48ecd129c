"""SPA's terms in one replication: for each site, a line, its crossing, and the jump there."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from ...samplers.gaussian import ndtr, ndtri
from .._analysis.rounding import UNRESOLVED, Rounding, resolution
from .._analysis.run import Inputs, generic, substitute
from .._analysis.sites import Reading, Role, Sites, as_uniform
from ..rule import RuntimeCheck
from .crossings import (
    WALK_STEPS,
    Precision,
    Probe,
    density,
    farthest,
    grain_near_one,
    only_crossing,
    random_crossing,
)
from .lines import Lines

_AXIS_CHANCE = 0.5
_NEGLIGIBLE = 1e-4  # the share of the crossings that rounding may hide, as it does far in a tail
_FEW = 4  # up to this many inputs, forward mode is cheaper
_LATTICE_REACH = 3.0  # standard deviations; beyond them, the search goes on only by chance

CHECKS = (
    RuntimeCheck(
        "the mean has no derivative here: the argument of a jump lies exactly on its boundary "
        "with positive probability, and theta moves it. Try a theta close by; or, if the argument "
        "is a count, differences with a step that spans several of its values."
    ),
    RuntimeCheck(
        "it could not follow the argument of a jump, which turns or jumps where the search did "
        f"not expect it, or more often than {WALK_STEPS:,} steps can resolve."
    ),
    RuntimeCheck(
        "the argument of a jump is itself infinite or discontinuous there, or the model fails at "
        "a jump."
    ),
    RuntimeCheck(
        "two jumps lie in the same place at this theta but move apart with it, so that the mean "
        "may have a kink. Try a theta close by.",
        tolerance=1e-4,  # two that merely happen to meet on a line are far rarer
    ),
    RuntimeCheck("rounding hides where the outcome of a jump changes.", tolerance=0.0),
)
TOO_LATE = RuntimeCheck(
    "the argument of a jump depends on continuous draws, but on none that is recent."
)


class Crossing(NamedTuple):
    """A jump on a line. As theta grows, probability flows at `rate` from `after` to `before`."""

    rate: Array
    before: Array
    after: Array


def _precision(rounding: Rounding) -> Precision:
    """The precision that the measured rounding allows. Its `noise` has an entry for each site."""
    grain, eps = jnp.minimum(rounding.grain.max(), UNRESOLVED), jnp.finfo(rounding.grain.dtype).eps
    grain = jnp.where(grain > resolution() / 16, grain, 0)
    # Two jumps in one place may round differently. A narrow gap tells them apart.
    gap = jnp.where(grain > 0, jnp.clip(grain / 32, 16 * eps, resolution()), resolution())
    return Precision(gap, grain, rounding.spread * jnp.maximum(rounding.grain, 25 * eps))


class Path:
    """One replication, and the lines through it.

    Attributes:
        z: The normal scores of its uniforms.
        drawn: Which entries of theta are draws that `given_draws` made into inputs.
        backwards: Whether reverse-mode differentiation is possible.
    """

    def __init__(
        self,
        sites: Sites,
        wrt: Sequence[int],
        drawn: Sequence[int],
        inputs: Inputs,
        z: Array,
        backwards: bool,
        constants: Inputs,
    ) -> None:
        self.sites, self.wrt, self.inputs, self.z = sites, wrt, inputs, z
        self.theta, self.unravel = ravel_pytree([inputs[i] for i in wrt])
        self.drawn = np.repeat([i in drawn for i in wrt], [jnp.size(inputs[i]) for i in wrt])
        self.backwards, self.u = backwards, as_uniform(z)
        if constants:
            self.lines = Lines(*constants[: len(Lines._fields)])
            self.precision = _precision(Rounding(*constants[len(Lines._fields) :]))

    def _precision_of(self, site: Array) -> Precision:
        return self.precision._replace(noise=self.precision.noise[site])

    def read(
        self, theta: Array, z: Array, line: Array | None = None, endless: bool = False
    ) -> Reading:
        """A run at (theta, z). If `line` leads to z along an axis, Phi is computed only once."""

        def on_axis(z: Array) -> Array:
            return jnp.where(moves, as_uniform(jnp.sum(jnp.where(moves, z, 0))), self.u)

        inputs = substitute(self.inputs, self.wrt, self.unravel(theta))
        if line is None or z.size <= _FEW:
            return self.sites.read_normal(inputs, z, endless=endless)
        moves = line != 0
        phi = partial(lax.cond, moves.sum() == 1, on_axis, as_uniform)
        return self.sites.read_normal(inputs, z, endless=endless, phi=phi)

    def slopes(
        self, z: Array, along: Array, moves: Any, line: Array | None = None
    ) -> tuple[Reading, Array, Array]:
        """The reading, and the coordinates' slopes along a line and along some moves of theta.

        The first of the `moves` goes with the line.
        """

        def coordinates(steps: Array) -> tuple[Array, Reading]:
            theta = self.theta + jnp.sum(steps[:, None] * moves, axis=0)
            reading = self.read(theta, z + steps[0] * along, line)
            return reading.coordinates, reading

        both, reading = jax.jacfwd(coordinates, has_aux=True)(jnp.zeros(len(moves)))
        return reading, both[:, 0], both[:, 1:]

    def jump_terms(self, coins: Array, direct: bool, pace: float) -> tuple:
        """Returns the sum of the jump terms, their crossings, and the levels of the checks.

        The sum has the shape (outputs, parameters). `coins` has a row of uniforms for each site to
        visit. A full search takes about `pace` probes for each standard deviation.
        """
        count, visits = self.sites.moving, len(coins)
        moves = np.stack([self.drawn, np.ones_like(self.drawn)]) * generic(self.theta)
        nominal, slopes, speeds = self.slopes(self.z, generic(self.z, 1), moves)
        g, speeds = nominal.coordinates[:count], speeds[:, 0]
        on_boundary = g == self.sites.lattice[:count] * jnp.round(g)
        atom = jnp.any(on_boundary & (slopes[:count] == 0) & (speeds[:count] != 0)).astype(float)

        def visit(sums: tuple, numbered: tuple[Array, Array]) -> tuple[tuple, Crossing]:
            site, coin = numbered
            if visits < count:  # one from each of equal strata
                site = jnp.minimum((site + coin[0]) * (count / visits), count - 1).astype(int)
            lines = Lines(*(x[site] for x in self.lines))
            if direct:
                found, checks = self._direct(site, lines.direction, slopes[site] != 0)
            else:
                found, checks = self._full(site, lines, nominal.states[site], coin[1:], pace)
            found = found._replace(rate=found.rate * (count / visits))
            term = (found.before - found.after)[:, None] * found.rate
            return (sums[0] + term, sums[1] + checks), found

        m, p = nominal.value.size, self.theta.size
        sums = jnp.zeros((m, p)), jnp.zeros(len(CHECKS) - 1)
        crossings = Crossing(*(jnp.zeros((0, size)) for size in (p, m, m)))
        if visits:
            sums, crossings = lax.scan(visit, sums, (jnp.arange(visits), coins))
        checks = atom, *(sums[1] / max(visits, 1))
        if window := self.sites.simulation.window:
            checks += (self._unseen(nominal.coordinates, slopes, speeds, window.diffuse),)
        return sums[0], crossings, checks

    def _unseen(self, g: Array, slopes: Array, speeds: Array, diffuse: Sequence[int]) -> Array:
        """Whether only draws from before a chain's window can take a moving site to its jump.

        No harm is done if an earlier site lies in the same place: it has been counted there.
        """
        count, past, earlier = self.sites.moving, self.sites.past, self._slopes_in(diffuse)
        unseen = (slopes == 0) & (speeds != 0) & (earlier != 0)
        place = jnp.stack([g, speeds]) / earlier
        alike = jnp.isclose(place[:, :count, None], place[:, None, past], rtol=1e-12, atol=0)
        return jnp.any(unseen[:count] & ~alike.all(axis=0).any(axis=1)).astype(float)

    def _slopes_in(self, places: Sequence[int]) -> Array:
        """The derivative of the coordinates along a generic direction in these inputs."""

        def coordinates(step: Array) -> Array:
            moved = [self.inputs[i] + step * generic(self.inputs[i], i) for i in places]
            inputs = substitute(self.inputs, places, moved)
            return self.sites.read_normal(inputs, self.z).coordinates

        return jax.jvp(coordinates, (0.0,), (1.0,))[1]  # type: ignore[no-any-return]

    def _direct(self, site: Array, along: Array, varies: Array) -> tuple[Crossing, Array]:
        """A site's only crossing along its line, and the levels of the checks.

        The line must move no earlier site at all, or g might jump between two probes.
        """
        start = jnp.sum(self.z * along)
        probe, smoothed = self._prober(site, along, direct=True), self._smoothed(site)
        t, irregular, slope = only_crossing(probe, start, self._precision_of(site))
        point = self.z + (t - start) * along
        mass = jnp.where(smoothed & (abs(t) < farthest()), density(t), 0)
        share, sides, (states, slopes), (speed,), checks = self._across(
            site, point, along, mass, direct=True
        )
        # At the very ends of the line, rounding flattens a coordinate that only nears its boundary.
        crosses, rises, inside = share != 0, slopes.min() > 0, abs(t) < farthest() - 0.5
        irregular = smoothed & (irregular | (varies & (slope == 0)) | (crosses & inside & ~rises))
        hidden = rises & inside & (states[1] - states[0] != 2)
        rate = jnp.where(crosses & rises, -mass * share * speed / slopes.max(), 0)
        levels = [irregular, *checks, mass * (hidden - _NEGLIGIBLE)]
        return Crossing(rate, *sides), jnp.array(levels, float)

    def _smoothed(self, site: Array) -> Array:
        return jnp.asarray(self.sites.smoothed)[site]

    def _full(
        self, site: Array, lines: Lines, state: Array, coins: Array, pace: float
    ) -> tuple[Crossing, Array]:
        """A random crossing of a site along a random line, and the levels of the checks.

        The line is the fitted one or an axis. Each counts in proportion to its squared slope, so
        that together they cover the surface once, and none is weighted heavily where it is nearly
        tangent.
        """
        axis = jnp.sum(jnp.cumsum(lines.axes)[:-1] < coins[0] / _AXIS_CHANCE)
        along = jnp.where(coins[0] < _AXIS_CHANCE, jnp.arange(self.z.size) == axis, lines.direction)
        start = jnp.sum(self.z * along)

        sure = _LATTICE_REACH if self.sites.lattice.any() else farthest()
        reach = jnp.minimum(jnp.sqrt(sure**2 - 2 * jnp.log(coins[1])), farthest())
        window = jnp.minimum(jnp.floor(ndtr(start) * lines.windows), lines.windows - 1)
        low, high = jnp.clip(ndtri((window + jnp.arange(2)) / lines.windows), -reach, reach)
        zero = jnp.zeros_like(start)
        t, change, mass, lost = random_crossing(
            self._prober(site, along, direct=False),
            (low, jnp.where(self._smoothed(site), high, low)),
            lambda t: lines.windows * density(jnp.minimum(abs(t), sure)),
            jnp.asarray(self.sites.lattice)[site],
            Probe(start, state, zero, zero, jnp.uint32(0), zero, zero, zero, zero),
            coins[2:],
            self._precision_of(site),
            pace,
        )
        point = self.z + (t - start) * along
        share, sides, (states, _), (speed, normal), checks = self._across(
            site, point, along, mass, direct=False
        )
        # The walk may have counted apart two changes that lie between these sides, as `sign` has.
        share = jnp.where(share != 0, share * change / (states[1] - states[0]), 0)
        slope = jnp.sum(normal * along)
        expected = (1 - _AXIS_CHANCE) * jnp.sum(normal * lines.direction) ** 2
        expected += _AXIS_CHANCE * jnp.sum(lines.axes * normal**2)
        rate = jnp.where(share != 0, -mass * share * speed * slope / expected, 0)
        return Crossing(rate, *sides), jnp.array([lost, *checks, 0], float)

    def _prober(self, site: Array, along: Array, direct: bool) -> Callable[[Array], Probe]:
        """The function from a position t on the line to the site's `Probe` there."""
        roles, before = self.sites.roles, self.sites.before(site, direct)
        paced = np.logical_or(direct, roles == Role.PHASE)
        lattice, endless = self.sites.lattice, direct and self.sites.exits.any()
        has_boundary = ~paced & (
            ~lattice | (roles == Role.MOVING)
        )  # a still draw shows no boundaries
        base = self.z - jnp.sum(self.z * along) * along
        mixers = np.random.default_rng(0).integers(2**32, size=len(roles), dtype=np.uint32) | 1

        def coordinates(t: Array) -> tuple[Array, Array]:
            reading = self.read(self.theta, base + t * along, along if direct else None, endless)
            return reading.coordinates, reading.states

        def probe(t: Array) -> Probe:
            g, slopes, states = jax.jvp(coordinates, (t,), (jnp.ones_like(t),), has_aux=True)
            pattern, (pace, ahead, behind) = jnp.uint32(0), jnp.zeros(3, t.dtype)
            if self.sites.ordered:
                hashes = (2 * states % 2**24).astype(jnp.int32).astype(jnp.uint32) * mixers
                pattern = jnp.sum(
                    jnp.where(before & (roles != Role.PHASE), hashes, 0), dtype="uint32"
                )
            if self.sites.ordered and paced.any():
                pace = jnp.max(jnp.where(before & paced, abs(slopes), 0))
            if self.sites.ordered and not direct:
                boundaries = lattice * jnp.stack([jnp.floor(g), jnp.ceil(g)])
                zeros = jnp.where(before & has_boundary, (boundaries - g) / slopes, 0)
                ahead, behind = (jnp.min(jnp.where(x > 0, x, jnp.inf)) for x in (zeros, -zeros))
            own = t, states[site], g[site], slopes[site]
            return Probe(
                *own, pattern, pace, ahead, behind, grain_near_one(base + t * along, along)
            )

        return probe

    def _across(self, site: Array, point: Array, along: Array, mass: Array, direct: bool) -> tuple:
        """Runs the model just before and just after the crossing at `point`.

        Returns the site's share of the jump, which coinciding sites split; the output on each side;
        the site's state and slope on each side; its `_gradient` on the steeper side; and the levels
        of two of `CHECKS`.
        """
        eps = jnp.finfo(point.dtype).eps
        gap = self.precision.gap + jnp.minimum(4 * grain_near_one(point, along), 1e-3)
        sides = point + jnp.array([-gap, gap])[:, None] * along
        # With few parameters, these runs give the gradient as well.
        each = direct and self.theta.size <= _FEW
        moves = np.eye(self.theta.size) if each else generic(self.theta)[None]
        moves, line = np.vstack([0 * moves[:1], moves]), along if direct else None
        readings, slopes, by_theta = jax.vmap(lambda z: self.slopes(z, along, moves, line))(sides)
        values, states, g, aux = readings
        speeds = jnp.sum(by_theta * (generic(self.theta) if each else 1), axis=-1)

        # A site whose coordinate is continuous here lies on this surface. Any other changes only
        # because an earlier one jumped.
        later = abs(slopes[1]) > abs(slopes[0])
        slope, speed = (jnp.where(later, x[1], x[0]) for x in (slopes, speeds))
        changes = (states[0] != states[1]) & (self.sites.roles <= Role.STILL) & (mass > 0)
        continuous = gap * abs(slope) * eps**-0.2 + 16 * self.precision.noise * (slope != 0)
        here = changes & (abs(g[1] - g[0]) < continuous)
        sharing = jnp.sum(here[: self.sites.moving])
        counts = here[site] & jnp.any(values[0] != values[1])
        if self.sites.past.any():  # a crossing counts in the step in which it first shows
            counts &= ~jnp.any(here & self.sites.past)

        broken = ~here.any() | aux.fault.any() | ~jnp.isfinite(values).all()
        # No replication exceeds the bound on a loop, so a crossing that does is too rare to count.
        bounds = [i for i, fault in enumerate(self.sites.simulation.faults, 1) if fault.turns]
        outruns = jnp.any(aux.fault[:, None] == np.array(bounds, int)[None])
        broken &= changes[site] & ~outruns
        velocity = speed / slope
        alike = eps**0.3 + 16 * self.precision.grain
        apart = abs(velocity - velocity[site]) > alike * (abs(velocity[site]) + eps**0.3)
        # In a wide gap, distinct jumps often meet by chance, so a meeting is weaker evidence.
        evidence = jnp.where(gap + self.precision.grain < 10 * resolution(), 1, 0.01)
        checks = broken * mass, evidence * (counts & jnp.any(here & apart))
        if each:
            gradient: tuple = (jnp.where(later[site], by_theta[1, site], by_theta[0, site]),)
        else:
            gradient = self._gradient(site, jnp.where(later[site], sides[1], sides[0]), line)
        counts &= ~broken & ~outruns
        share, values = jnp.where(counts, 1 / sharing, 0), jnp.where(counts, values, 0)
        return share, values, (states[:, site], slopes[:, site]), gradient, checks

    def _gradient(self, site: Array, point: Array, line: Array | None) -> tuple[Array, ...]:
        """The gradient of a site's coordinate in theta and, if no `line` is given, in z."""

        def coordinate(theta: Array, z: Array) -> Array:
            return self.read(theta, z, line).coordinates[site]

        of_z = line is None
        few = self.theta.size + of_z * point.size <= _FEW
        jacobian = jax.jacrev if self.backwards and not few else jax.jacfwd
        return jacobian(coordinate, (0, 1)[: 1 + of_z])(self.theta, point)
