"""Finds where one site changes its state along a line. The position t is a standard normal."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...samplers.gaussian import log_phi
from .._analysis.rounding import resolution

_NEWTON_STEPS, WALK_STEPS = 128, 5000
_GOLDEN = 0.6180339887498949


class Probe(NamedTuple):
    """What a run at one point of the line shows of a site."""

    t: Array
    state: Array
    g: Array  # the site's coordinate
    slope: Array
    pattern: Array  # a hash of the earlier sites' states: where it changes, g may jump or turn
    pace: Array  # the greatest slope of an earlier phase; in a direct search, of any earlier site
    ahead: Array  # how far it is to the next change of the pattern, by Newton's method
    behind: Array  # and to the last
    grain: Array  # how far t must move to change a uniform that is near 1


class Precision(NamedTuple):
    """How finely a crossing is to be located.

    A coordinate that is large beside its spread moves in visible steps. Its zero then says only
    roughly where its state changes, so the search goes on by bisection on the state itself.
    """

    gap: Array  # two points this close count as the two sides of one crossing
    grain: Array  # the widest such step of any site, or 0 if all are far below the gap
    noise: Array  # the step of this site's coordinate, in its own units


def farthest() -> float:
    """The largest |t| to search. Beyond it, uniforms round to 1."""
    return 8.0 if jnp.result_type(float) == jnp.float64 else 5.0


def density(t: Array) -> Array:
    return jnp.exp(log_phi(t))


def grain_near_one(point: Array, along: Array) -> Array:
    """How far a point must move along a line to change the largest of its uniforms."""
    largest = jnp.max(jnp.where(along == 0, 0, point), initial=0)
    return jnp.finfo(point.dtype).eps / density(jnp.minimum(largest, farthest()))


def only_crossing(
    probe: Callable[[Array], Probe], start: Array, precision: Precision
) -> tuple[Array, Array, Array]:
    """The zero of a continuous, increasing coordinate, by Newton's method with a bracket.

    Returns the zero, or an end of the line if there is none; whether the search failed, or saw that
    the coordinate is not continuous and increasing; and the slope at `start`.
    """
    end, coarse = farthest(), precision.grain > 0
    tolerance = jnp.where(coarse, 0, 30 * resolution())

    def advance(now: tuple) -> tuple:
        count, t, low, high, _, irregular, first = now
        here = probe(t)
        first = _where(count == 0, (here.pattern, here.slope, here.g), first)
        irregular |= (here.g == 0) & (here.slope == 0) & (first[2] != 0)
        irregular |= (
            (here.slope < 0) | (here.pattern != first[0]) | (here.pace > 0) | jnp.isnan(here.g)
        )
        above = here.state > 0
        low, high = jnp.where(above, low, t), jnp.where(above, t, high)
        # Aiming a little too far closes the bracket from both sides.
        beyond = jnp.where(coarse, precision.noise + precision.gap * abs(here.slope), 0)
        excess = here.g + jnp.where(above, beyond, -beyond)
        rests = (here.g == 0) & ~(coarse & (here.slope != 0))
        newton = jnp.clip(jnp.where(rests, t, t - excess / abs(here.slope)), -end, end)
        step = abs(newton - t)
        stalls = (count > 16) & (count % 2 == 1)
        trusted = (step <= tolerance) | ((low < newton) & (newton < high) & ~stalls)
        after = jnp.where(trusted, newton, (jnp.maximum(low, -end) + jnp.minimum(high, end)) / 2)
        done = (abs(after - t) <= jnp.where(trusted, tolerance, precision.gap / 4)) | irregular
        return count + 1, after, low, high, done, irregular, first

    far, first = jnp.full_like(start, 2 * end), (jnp.uint32(0), *[jnp.zeros_like(start)] * 2)
    begin = 0, jnp.clip(start, -end, end), -far, far, jnp.array(False), jnp.array(False), first
    _, t, _, _, done, irregular, first = lax.while_loop(
        lambda now: ~now[4] & (now[0] < _NEWTON_STEPS), advance, begin
    )
    return t, irregular | ~done, first[1]


class _Walk(NamedTuple):
    """The state of `random_crossing`, which keeps one crossing by reservoir sampling."""

    steps: Array
    t: Array  # where to probe next
    left: Probe  # every crossing before it is counted
    right: Probe  # if beyond `left`, the nearest probe that may lie past a crossing
    chosen: Array
    change: Array  # of the state, at the chosen crossing
    total: Array
    coin: Array
    missed: Array


def random_crossing(
    probe: Callable[[Array], Probe],
    span: tuple[Array, Array],
    weight: Callable[[Array], Array],
    lattice: Array,
    spot_check: Probe,
    coins: Array,
    precision: Precision,
    pace: float,
) -> tuple[Array, Array, Array, Array]:
    """Walks along `span`, and samples one crossing with probability proportional to `weight`.

    Returns its position; the change of the state there; the total weight of all crossings; and
    whether the walk failed. It fails if it runs out of steps, or passes `spot_check`, a probe at an
    independent random position, without noticing its state. It takes at least about `pace` probes
    for each standard deviation.
    """
    (start, end), gap = span, precision.gap
    blur = jnp.maximum(gap, 2 * precision.grain)

    def advance(walk: _Walk) -> _Walk:
        here = probe(walk.t)
        reached = (walk.steps == 0) | _no_crossing(walk.left, here, lattice, precision.noise)
        left, right = _where(reached, here, walk.left), _where(reached, walk.right, here)
        narrow = right.t - left.t <= gap
        closes = (right.t > left.t) & (narrow | _no_crossing(left, right, lattice, precision.noise))
        middle = (left.t + right.t) / 2

        mass = jnp.where(closes & (left.state != right.state), weight(middle), 0)
        total = walk.total + mass
        chance = jnp.where(mass > 0, mass / total, 0)
        taken = walk.coin < chance
        coin = jnp.where(taken, walk.coin / chance, (walk.coin - chance) / (1 - chance))

        change = jnp.where(taken, right.state - left.state, walk.change)
        left = _where(closes, right, left)
        passed = (
            (walk.steps > 0) & (walk.left.t + blur < spot_check.t) & (spot_check.t < left.t - blur)
        )
        missed = walk.missed | (passed & (spot_check.state != walk.left.state))

        # Strides are uneven, so that they cannot alias with a periodic coordinate.
        stride = (0.7 + (coins[1] + walk.steps * _GOLDEN) % 1) / jnp.maximum(left.pace / 0.8, pace)
        halve = (walk.steps % 5 == 4) | (right.t - left.t < 4 * precision.grain)
        inside = jnp.where(halve, middle, _guess(left, right, lattice, 0.4 * blur))
        t = jnp.where(right.t > left.t, inside, jnp.minimum(left.t + stride, end))
        chosen = jnp.where(taken, middle, walk.chosen)
        return _Walk(walk.steps + 1, t, left, right, chosen, change, total, coin, missed)

    zero, nowhere = jnp.zeros_like(start), spot_check._replace(t=start - 1)
    begin = _Walk(
        jnp.array(0), start, nowhere, nowhere, zero, zero, zero, coins[0], jnp.array(False)
    )
    walk = lax.while_loop(lambda w: (w.left.t < end) & (w.steps < WALK_STEPS), advance, begin)
    return walk.chosen, walk.change, walk.total, walk.missed | (walk.left.t < end)


def _no_crossing(left: Probe, right: Probe, lattice: Array, noise: Array) -> Array:
    """Whether nothing suggests a crossing between two probes.

    If g is convex or concave there, its mean slope lies between the slopes at the ends. What is
    left unexplained, and any turning point, might take g to a boundary.
    """
    width, rise = right.t - left.t, right.g - left.g
    least, most = jnp.minimum(left.slope, right.slope), jnp.maximum(left.slope, right.slope)
    unexplained = abs(rise - jnp.clip(rise, least * width, most * width))
    turn = jnp.where((least < 0) & (most > 0), jnp.maximum(-least, most) * width, 0)
    margin = jnp.minimum(*(abs(p.g - lattice * jnp.round(p.g)) for p in (left, right)))
    rounding = 4 * noise + 100 * jnp.finfo(rise.dtype).eps * abs(left.g) + 1e-4 * abs(rise)
    rounding += jnp.maximum(*(2 * p.grain * abs(p.slope) for p in (left, right)))
    may_cross = 2 * (unexplained + turn) > margin + rounding
    too_far = width * jnp.maximum(left.pace, right.pace) > 1.5
    return (left.state == right.state) & (left.pattern == right.pattern) & ~may_cross & ~too_far


def _guess(left: Probe, right: Probe, lattice: Array, beyond: Array) -> Array:
    """Where to probe next: just past Newton's estimate of the first boundary, or the midpoint."""
    boundary = lattice * jnp.where(right.g > left.g, jnp.floor(left.g) + 1, jnp.ceil(left.g) - 1)
    from_left = abs(left.g - boundary) <= abs(right.g - boundary)
    near = _where(from_left, left, right)
    t = near.t - (near.g - boundary) / near.slope + jnp.where(from_left, beyond, -beyond)
    t = jnp.where(left.pattern == right.pattern, t, _next_break(left, right, beyond))
    changes = (left.pattern != right.pattern) | (left.state != right.state)
    return jnp.where(changes & (left.t < t) & (t < right.t), t, (left.t + right.t) / 2)


def _next_break(left: Probe, right: Probe, beyond: Array) -> Array:
    """Newton's estimate of where the pattern first changes, overshot by `beyond`.

    The estimate from `right` is used only if it may refer to that first change too.
    """
    forwards, backwards = left.t + left.ahead, right.t - right.behind
    agree = (right.behind < left.ahead) & (abs(forwards - backwards) < left.ahead / 4)
    return jnp.where(agree | (forwards >= right.t), backwards - beyond, forwards + beyond)


def _where(condition: Array, first: Any, second: Any) -> Any:
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), first, second)
