"""Finds hidden jumps: those with no comparison in the program, and slopes too steep to be hit.

The search bisects an interval of theta on common uniforms. At each halving, a path's second
difference halves at a kink, and quarters where the path is smooth. At a jump it stays the same.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._engine.budget import Budget
from .._engine.kernel import Kernel, Recorder
from .._engine.moments import Floats
from .._trace.problem import Problem
from ..estimators._analysis.hidden_jumps import ProbeRun, SmoothRegion, smooth_region
from ..estimators._analysis.run import Run, generic, substitute
from ..estimators._analysis.simulation import Simulation
from ..estimators._ir.source import location
from ..estimators.rule import Rule

_REACH, _SMALL = 1 / 16, 1 / 8  # of a parameter's size; a size that may be below that of the noise
_WEAK = 2**-10  # a mean change of the columns, in standard deviations
_GROWTH, _MOST_GROWTHS, _MOST_GROWN = 32, 8, 8
_LEAST_HALVINGS, _USUAL_HALVINGS, _MOST_HALVINGS = 3, 30, 48
_LOW = 1 / 8  # the greatest step of rounding that noise smooths out, in standard deviations
_STAYS, _FEW, _RARE, _AROUND = 0.6, 3, 1 / 8, 12
_SIZED = 16  # replications, whose median gives the scale of each watched value
_WORK, _BYTES = 2**25, 2**24  # of one run of the replications


class HiddenJump(NamedTuple):
    """A jump or steep slope on which about `share` of the replications lie, probably at `line`."""

    share: float
    line: str = ""


_NONE = HiddenJump(1.0)


def smooth_regions(rule: Rule) -> dict[int, SmoothRegion]:
    """The smooth region of each parameter in which the rule claims to be unbiased."""
    held = [node for node, _ in rule.held]
    leaves = () if rule.bias or rule.caveat else rule.wrt
    return {leaf: smooth_region(rule.simulation, leaf, held) for leaf in leaves}


def find_hidden_jumps(
    problem: Problem,
    simulation: Simulation,
    regions: dict[int, SmoothRegion],
    budget: Budget,
    own: tuple[Kernel, list[Any]] | None = None,
) -> dict[int, HiddenJump]:
    """The hidden jump of each parameter that has one.

    Operations with a pole or a plateau, such as a division or `tanh`, are checked on 4,096 paths.
    Kinks and other functions are checked on 512. For those, `own` may give a compiled kernel whose
    first columns are the outputs, and its inputs.
    """
    key, found = budget.aside(0, 4).key, dict[int, HiddenJump]()
    if abrupt := {leaf: region for leaf, region in regions.items() if region.abrupt}:
        smooth = ((leaf, frozenset(region.smooth)) for leaf, region in abrupt.items())
        kernel, lines, slopes = problem.built(
            (ProbeRun, simulation, budget.devices, *smooth),
            lambda: _probe_kernel(problem, simulation, abrupt, budget),
        )
        units = np.ones(kernel.shapes[-1])
        sizes = kernel.values([*problem.inputs, units], key, 0, _SIZED)[0][len(lines) + 1 :]
        inputs = [*problem.inputs, np.maximum(np.median(sizes, axis=1), 1).astype(kernel.dtype)]
        probe = _Probe(kernel, inputs, key, lines, 4096, 2**-9, True, slopes)
        found |= probe.hidden_jumps(list(abrupt))
    bent = [leaf for leaf, c in regions.items() if c.bends and not (c.abrupt or c.jumps)]
    if bent:
        own = own or (_plain_kernel(problem, simulation, budget), problem.inputs)
        probe = _Probe(*own, key, [""] * simulation.output.size, 512, 2**-4, False)
        found |= probe.hidden_jumps(bent)
    return found


def _plain_kernel(problem: Problem, simulation: Simulation, budget: Budget) -> Kernel:
    def replication(*given: Array) -> tuple:
        outputs, aux = Run(simulation).start(given[:-1], given[-1])
        return outputs, aux.fault

    options = problem.inputs, simulation.u.size, "mc", budget.devices
    return problem.built((Run, simulation, budget.devices), lambda: Kernel(replication, *options))


def _probe_kernel(
    problem: Problem, simulation: Simulation, regions: dict[int, SmoothRegion], budget: Budget
) -> tuple[Kernel, list[str], Callable[..., Array] | None]:
    """The kernel of a `ProbeRun`, the line to blame for each column, and `_Probe.slopes`."""
    run, suspect = ProbeRun(simulation, regions), location(next(iter(regions.values())).abrupt[-1])

    def replication(*given: Array) -> tuple:
        return run.start(given[:-1], given[-1]), jnp.zeros((), int)

    @jax.jit
    def slopes(inputs: list[Array], steps: dict[int, Array], u: Array) -> Array:
        def columns(t: Array) -> Array:
            moved = [x + t * steps[i] if i in steps else x for i, x in enumerate(inputs)]
            return jnp.concatenate(run.start(moved, u)[:2])

        return jax.jacfwd(columns)(jnp.zeros((), u.dtype))  # type: ignore[no-any-return]

    forwards = all(node.name != "custom_vjp_call" for node in simulation.around)
    inputs = [*problem.inputs, np.ones(len(run.watched))]
    kernel = Recorder(replication, inputs, simulation.u.size, "mc", budget.devices)
    lines = [*[suspect] * simulation.output.size, *run.lines, suspect]
    return kernel, lines, slopes if forwards else None


@dataclass(frozen=True)
class _Probe:
    """Runs the same replications at thetas around one.

    Attributes:
        lines: The one to blame for each of the kernel's first columns, which are those to watch.
        most: The most replications to run.
        negligible: The height of a jump that is ignored, in standard deviations of its column.
        marked: Whether the next column is a mark. Only runs with equal marks are compared.
        slopes: The columns' derivatives along some steps, from the inputs, the steps and u.
    """

    kernel: Kernel
    inputs: list[Any]
    key: int
    lines: list[str]
    most: int
    negligible: float
    marked: bool
    slopes: Callable[..., Array] | None = None
    _growths: dict[int, float] = field(default_factory=dict)

    def hidden_jumps(self, leaves: Sequence[int]) -> dict[int, HiddenJump]:
        with np.errstate(all="ignore"):
            if len(leaves) > 1 and self._around(leaves) == _NONE:
                return {}
            found = {leaf: self._around([leaf]) for leaf in leaves}
        return {leaf: jump for leaf, jump in found.items() if jump and jump.share < 1}

    def _around(self, leaves: Sequence[int]) -> HiddenJump | None:
        """The hidden jump near theta, `_NONE` if there is none, or `None` if nothing compares.

        It must show on both sides of theta: on one, the model's range may just end.
        """
        usual = {i: np.where(self.inputs[i] == 0, 1, abs(self.inputs[i])) for i in leaves}
        sizes = [usual]
        if any((x < _SMALL).any() for x in usual.values()):
            sizes.append({i: np.clip(1, x, _GROWTH * x) for i, x in usual.items()})
        if len(leaves) <= _MOST_GROWN and any(self._growth(i) > 1 for i in leaves):
            sizes.append({i: self._growth(i) * x for i, x in usual.items()})
        elif len(leaves) > _MOST_GROWN and len(sizes) > 1:
            sizes[1] = {i: np.maximum(x, 1) for i, x in usual.items()}
        found = []
        for size in sizes:
            steps = {i: _REACH * x * generic(x, i) for i, x in size.items()}
            if (jump := self._within(steps)) and jump != _NONE:
                jump = max(jump, self._within({i: -x for i, x in steps.items()}) or _NONE)
            found.append(jump)
        return min(filter(None, found), default=None)

    def _growth(self, leaf: int) -> float:
        """A factor by which to widen the move of a parameter that is small beside the noise."""
        if leaf not in self._growths:
            theta, spread = self.inputs[leaf], self._spread
            size = np.where(theta == 0, 1, abs(theta))
            step, self._growths[leaf] = _REACH * size * generic(theta, leaf), 1
            up_to_one = max(0, math.ceil(-math.log(size.max(), _GROWTH)))
            for growth in (_GROWTH**k for k in range(up_to_one + _MOST_GROWTHS)):
                changes = abs(self._run({leaf: float(growth) * step})[0] - self._at_theta[0])
                if not np.all((changes / spread)[spread[:, 0] > 0].mean(axis=1) < _WEAK):
                    self._growths[leaf] = float(growth)
                    break
        return self._growths[leaf]

    def _within(self, steps: dict[int, Floats]) -> HiddenJump | None:
        """Bisects from theta to theta + `steps`, and returns the hidden jump or `_NONE`.

        Returns `None` if no replication can be compared along these steps.
        """
        dtype = self.kernel.dtype

        @functools.lru_cache(maxsize=8)
        def at(t: float) -> tuple[Floats, Any]:
            return self._run({i: t * step for i, step in steps.items()}) if t else self._at_theta

        def heights(start: float, width: float) -> Floats:
            """Second differences, in units of the least that matters."""
            (a, first), (b, middle), (c, last) = (at(start + t * width) for t in (0, 0.5, 1))
            comparable = (first == middle) & (middle == last) & np.isfinite(a + b + c)
            return np.where(comparable, abs(a - 2 * b + c) / self._least, -1)

        def is_a_step(start: float, width: float, *place: Any) -> bool:
            """Whether this rise stands out from its neighbours, as rounding errors would not."""
            path = [at(start + k * width)[0][place] for k in range(-_AROUND, _AROUND + 2)]
            rises = abs(np.diff(path) - np.median(np.diff(path)))
            return bool(np.sum(rises < rises[_AROUND] / 2) == 2 * _AROUND)

        def is_rounding(start: float, width: float, share: float, *place: Any) -> bool:
            """Whether this is a low step of rounding, which the derivative nearby makes up for."""
            ends = (start + k * width for k in (-_AROUND, 0, 1, _AROUND + 1))
            before, height, after = np.diff([at(t)[0][place] for t in ends])
            if not self.slopes or abs(height) > _LOW * self._spread[place[0], 0]:
                return False
            u, expected = self.kernel.uniforms_of(self.key, int(place[1])).astype(dtype), 0.0
            for t in (start - _AROUND * width / 2, start + (1 + _AROUND / 2) * width):
                inputs = self._moved({i: t * step for i, step in steps.items()})
                expected += float(self.slopes(inputs, steps, u)[place[0]]) * _AROUND * width
            missing = np.sign(height) * (expected - before - after)
            noise = 4 * np.finfo(dtype).eps * abs(at(start)[0][place])
            return bool(missing > noise + share * abs(height) / 64)

        def is_resolved(start: float, width: float) -> bool:
            thetas = ((abs(self.inputs[i] + start * x), abs(x)) for i, x in steps.items())
            return all(np.all(width * x > 8 * np.finfo(dtype).eps * size) for size, x in thetas)

        start, width, share, level, stayed, jump = 0.0, 1.0, 1.0, np.inf, 0, _NONE
        usual, rare = min(np.finfo(dtype).nmant - 9, _USUAL_HALVINGS), _RARE
        place: tuple[Any, ...] = ()
        for halvings in range(_MOST_HALVINGS):
            # Rounding errors look like steps from close by, so only a jump is followed that far.
            if (
                halvings == usual
                and stayed > _LEAST_HALVINGS
                and not is_a_step(start, width, *place)
            ):
                rare = 0
                break
            if halvings >= usual and (jump is _NONE or not is_resolved(start, width)):
                break
            width /= 2
            halves = np.stack([heights(start + k * width / 2, width) for k in range(3)])
            half, column, replication = np.unravel_index(halves.argmax(), halves.shape)
            if (top := halves.max()) < 1:
                return None if top < 0 and width == 0.5 else jump
            start, place = start + half * width / 2, (column, replication)
            level, stayed = (level, stayed + 1) if top > _STAYS * level else (top, 0)
            affected = halves[half, column] > top / 32
            alone = affected.sum() <= _FEW  # from here on, the share can only be extrapolated
            share = min(affected.mean(), share / 2 if alone else 1)
            if stayed >= _LEAST_HALVINGS:
                confirmed = stayed > _LEAST_HALVINGS or is_a_step(start, width, *place)
                first = confirmed and stayed == _LEAST_HALVINGS
                if first and is_rounding(start, width, share, *place):
                    return jump
                jump = HiddenJump(share, self.lines[column]) if confirmed else jump
                stayed *= confirmed
        sheer = share == jump.share and (alone or share < rare)  # as far as can be resolved
        return jump._replace(share=0.0) if sheer else jump

    def _moved(self, moves: dict[int, Floats]) -> list[Any]:
        return substitute(self.inputs, list(moves), [self.inputs[i] + x for i, x in moves.items()])

    def _run(self, moves: dict[int, Floats]) -> tuple[Floats, Any]:
        """The columns, and the marks."""
        kernel, columns = self.kernel, len(self.lines)
        numbers = sum(var.size for var in kernel.program.outputs)
        count = np.clip(min(_WORK // (kernel.work + 1), _BYTES // (8 * numbers)), 16, self.most)
        rows, _ = kernel.values(self._moved(moves), self.key, 0, int(count) // 2 * 2)
        return rows[:columns], rows[columns] if self.marked else 0

    @functools.cached_property
    def _at_theta(self) -> tuple[Floats, Any]:
        return self._run({})

    @functools.cached_property
    def _spread(self) -> Floats:
        values = np.nan_to_num(self._at_theta[0], posinf=0, neginf=0)
        return values.std(axis=1, keepdims=True, dtype=float)  # type: ignore[no-any-return]

    @functools.cached_property
    def _least(self) -> Floats:
        """The least height that matters. It is larger for a column that varies only by rounding."""
        precision = np.finfo(self.kernel.dtype)
        sizes = abs(np.nan_to_num(self._at_theta[0], posinf=0, neginf=0))
        varies = self._spread > 256 * precision.eps * sizes
        rounding = np.where(varies, 16 * precision.eps, precision.eps**0.5) * sizes
        return self.negligible * self._spread + rounding + precision.tiny  # type: ignore[no-any-return]
