"""Finds staircases: means that jump at many values of a parameter.

If theta moves a threshold that is compared with a count, or with resampled data, no continuous draw
smooths the jump. The mean is then flat in it between the steps, so its true derivative says nothing
of how the mean changes over several of them.
"""

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._ir.flow import Edge
from .._ir.primitives import COMPARISONS, INDEXING, REARRANGING
from .._ir.program import Var
from .run import Inputs, Run, generic, substitute
from .simulation import Simulation
from .sites import Sites

# Each element of the result is one of the operands' elements.
_CHOOSING = REARRANGING | {
    *("select_n", "max", "min", "clamp", "reduce_max", "reduce_min", "cummax", "cummin"),
    *("sort", "top_k", "pad", "dynamic_update_slice", "scatter"),
}
_NEWTON_STEPS, _WIDENINGS = 6, 5
_AROUND = (-3, -1, 1, 3)  # where the output is read beside a step, in gaps
_WIDEST = 0.01  # of a gap, as a share of the distance to the step


def staircase(simulation: Simulation, leaf: int) -> Edge | None:
    """The first of the `unsmoothed_jumps`, if there is one."""
    return next(iter(unsmoothed_jumps(simulation, leaf)), None)


def unsmoothed_jumps(simulation: Simulation, leaf: int) -> list[Edge]:
    """The jumps that a parameter moves, and whose arguments may take many separate values.

    This is read from the program, so the steps may still have no height, as in
    `where(count > theta, theta, count)`. `step_finder` shows whether they do.
    """
    theta = simulation.inputs[leaf]
    edges = [e for e in simulation.jumps.reach([theta], {}).jumps if e.node.name != "draw"]
    if not edges:
        return []
    flat, discrete = _atoms(simulation)

    def has_steps(edge: Edge) -> bool:
        node = edge.node
        if not flat.issuperset(node.inputs):
            return False
        if simulation.random.intersection(node.inputs):
            return not discrete.isdisjoint(node.inputs)
        repeats = edge.target.size * math.prod(simulation.lengths(node))
        looped = any(outer.name == "while" for outer in simulation.around[node])
        return looped or repeats > theta.size or node.name not in COMPARISONS

    return list(filter(has_steps, edges))


def _atoms(simulation: Simulation) -> tuple[set[Var], set[Var]]:
    """The variables whose law may have an atom, and those of them that may have several."""
    flow, jumps = simulation.flow, simulation.jumps
    continuous = jumps.reach([simulation.u], {}).smooth
    variables = {var for edge in flow.edges for var in (edge.source, edge.target)}
    flat, discrete = variables - continuous, simulation.random - continuous

    def grow(var: Var) -> bool:
        edges = flow.entering[var]
        sources, node = [edge.source for edge in edges], edges[0].node
        if node.name in INDEXING:  # a random index picks among different numbers
            is_flat, several = sources[0] in flat, not discrete.isdisjoint(sources)
        elif node.bodies or node.name in _CHOOSING:
            values = [x for x in sources if jnp.issubdtype(x.dtype, jnp.inexact)]
            is_flat, several = not flat.isdisjoint(values), not discrete.isdisjoint(values)
        elif flat.issuperset(sources):
            is_flat, several = True, not discrete.isdisjoint(sources)
        else:  # a factor that is 0 at times makes one atom
            can_vanish = (x in flat and x in simulation.random for x in sources)
            is_flat, several = node.name in ("mul", "dot_general") and any(can_vanish), False
        before = var in flat, var in discrete
        flat.update([var] * is_flat)
        discrete.update([var] * (is_flat and several))
        return before != (var in flat, var in discrete)

    pending = [var for var in continuous if flow.entering[var]]
    while pending:
        if grow(var := pending.pop()):
            pending += [edge.target for edge in flow.leaving[var] if edge.target in continuous]
    return flat, discrete


def step_finder(
    simulation: Simulation, leaf: int
) -> tuple[Callable[[Inputs, Array, Array], tuple[Array, Array]], Sequence[Edge]]:
    """A function that finds one step of the mean, and the jumps that it looks at.

    The function takes the inputs, a replication's uniforms and two more. It picks a site at random,
    and returns how far the parameter is from the place at which that site makes the output jump,
    and the number of the site's jump. The distance is NaN if there is no such place, or if the
    site's argument also moves with the uniforms.
    """
    simulation = simulation.bounded
    sites = Sites(simulation, [leaf])
    edges = [edge for edge in unsmoothed_jumps(simulation, leaf) if edge.node in sites.switching]
    places = [sites.places(edge.node) for edge in edges]
    theta = simulation.inputs[leaf]
    direction = generic(theta) if theta.size > 1 else 1.0

    def find(inputs: Inputs, u: Array, coins: Array) -> tuple[Array, Array]:
        jump = jnp.minimum(coins[0] * len(edges), len(edges) - 1).astype(int)
        first, count = jnp.array([[x.start, len(x)] for x in places])[jump]
        site = first + jnp.minimum(coins[0] * len(edges) % 1 * count, count - 1).astype(int)
        lattice, eps = jnp.asarray(sites.lattice)[site], jnp.finfo(u.dtype).eps

        def read(distance: Array, shift: Array) -> tuple[Array, Array]:
            moved = substitute(inputs, [leaf], [inputs[leaf] + distance * direction])
            reading = sites.read(Run(simulation), moved, u + shift * generic(u))
            valid = reading.aux.fault == 0
            return reading.coordinates[site], jnp.where(valid, reading.value, jnp.nan)

        def visit(now: tuple, task: tuple) -> tuple[tuple, tuple]:
            """A step of Newton's method, or with an offset a look beside the root."""
            (distance, boundary, share), (offset, widens) = now, task
            gap = share * abs(distance) + 8 * eps * jnp.max(abs(inputs[leaf]))
            slopes = jax.jacfwd(lambda *x: _twice(*read(*x)), (0, 1), has_aux=True)
            (speed, noise), (g, value) = slopes(distance + offset * gap, 0 * distance)
            beside = lattice * (jnp.ceil(g) + jnp.floor(4 * coins[1]) - 2)
            boundary = jnp.where(jnp.isnan(boundary), beside, boundary)
            step = jnp.where(offset == 0, (boundary - g) / speed, 0)
            # Far from its origin, g is rounded too coarsely to tell close points apart.
            blurred = abs(g - boundary - speed * gap) > abs(speed * gap) / 2
            share = jnp.where(widens & blurred, jnp.minimum(16 * share, _WIDEST), share)
            return (distance + step, boundary, share), (g - boundary, noise, value)

        offsets = np.array([0] * _NEWTON_STEPS + [1] * _WIDENINGS + [*_AROUND], u.dtype)
        widens = (offsets != 0) & (np.arange(len(offsets)) < _NEWTON_STEPS + _WIDENINGS)
        start = tuple(jnp.asarray(x, u.dtype) for x in (0, jnp.nan, eps**0.5))
        (distance, *_), seen = lax.scan(visit, start, (offsets, widens))
        g, noise, values = (x[-len(_AROUND) :] for x in seen)
        before, across, after = abs(jnp.diff(values, axis=0))
        jumps = jnp.any(across > 8 * (before + after + eps * abs(values).max(axis=0)))
        crosses = (jnp.sign(g[1]) != jnp.sign(g[2])) & jnp.all(noise == 0)
        return jnp.where(jumps & crosses, distance, jnp.nan), jump

    return find, edges


def _twice(g: Array, value: Array) -> tuple[Array, tuple[Array, Array]]:
    """Returns g to differentiate, and again with the output as auxiliary data."""
    return g, (g, value)
