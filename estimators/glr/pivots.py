"""Chooses, from a pilot run, the uniforms that GLR moves: its pivots."""

import numbers
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...samplers.gaussian import log_phi, ndtri
from .._analysis.run import Inputs
from .._analysis.sites import Reading, Role
from ..errors import NotApplicableError
from ..rule import Tuning
from .arguments import Argument

Choices = tuple[tuple[int, ...], ...]

# Penalties for a uniform that is unusable, whose slope changes sign, or that moves several entries.
_UNUSABLE, _UNSTEADY, _SHARED = 1e9, 1e6, 1e3


class Pivots(NamedTuple):
    chosen: Any  # a uniform for each entry of g
    axis: Any  # the uniform to integrate over, if the estimator is conditional


def check_choices(uniforms: Any) -> Choices | None:
    """Validates GLR's `uniforms` (an index, a list, or lists), and returns it as rows."""
    if uniforms is None:
        return None
    try:
        table = np.array(uniforms, ndmin=2)
    except ValueError:
        table = np.array([])
    rows: list = table.tolist() if table.ndim == 2 and table.size else [[None]]
    for row in rows:
        if not all(isinstance(i, numbers.Integral) for i in row) or len(set(row)) < len(row):
            raise ValueError(
                "uniforms must be a list of different places in the flattened u, or several such "
                f"lists of one length, but is {uniforms!r}."
            )
    return tuple(tuple(row) for row in rows)


def tuning(
    argument: Argument,
    read: Callable[[Inputs, Array], Reading],
    roles: Any,
    choices: int,
    diagonal: bool,
    given: Choices | None,
    key: Hashable,
) -> Tuning:
    """The pilot that fits `Pivots`, or checks that the `given` uniforms can be used."""
    size, count = argument.size, argument.simulation.u.size
    places = [i for row in given or () for i in row]
    if not all(-count <= i < count for i in places) or (given and len(given[0]) != size):
        raise ValueError(
            f"GLR needs {size} of the model's {count} uniforms, one for each entry of g, but got "
            f"the places {given}."
        )

    def measure(inputs: Inputs, u: Array) -> tuple[Array, ...]:
        def watched(u: Array) -> tuple:
            return *argument.read(inputs, u), read(inputs, u).coordinates[roles == Role.STILL]

        jacobian, kinks, still = jax.jacfwd(watched)(u)
        jacobian = jnp.where(jnp.isfinite(jacobian), jacobian, 0)
        noise = 100 * jnp.finfo(u.dtype).eps * abs(jacobian).max(axis=0)
        moves = jnp.stack([jnp.any(abs(x) > noise, axis=0) for x in (*kinks, still)])
        strength = abs(jacobian) * jnp.exp(log_phi(ndtri(u)))
        strength /= strength.sum(axis=1, keepdims=True) + jnp.finfo(u.dtype).tiny
        return jnp.sign(jacobian), strength, moves.astype(float)

    def fit(sign: Any, strength: Any, moves: Any) -> Pivots:
        depends = strength > 0
        cost = _UNUSABLE * (moves.any(axis=0) | ~depends) + _UNSTEADY * (abs(sign) < 1 - 1e-6)
        cost += _SHARED * (depends.sum(axis=0) > 1) - strength
        chosen = np.array(given) % count if given else _cheapest(cost, choices)
        for row in chosen:
            _refuse_if_unusable(argument, depends[:, row], moves[:, row], diagonal)
        if given and diagonal:  # in the order of g
            chosen = np.array([row[depends[:, row].argmax(axis=1)] for row in chosen])
        others = [strength.sum(axis=0) - 2.0 * size * np.isin(range(count), row) for row in chosen]
        return Pivots(chosen, np.argmax(others, axis=1))

    return Tuning(measure, fit, [(choices, size), (choices,)], key)


def _cheapest(cost: Any, choices: int) -> Any:
    """Rows of pivots: the cheapest assignment, or the best `choices` if g is a scalar."""
    from scipy.optimize import linear_sum_assignment  # slow to import

    if len(cost) > 1:
        return linear_sum_assignment(cost)[1][None]
    best = np.argsort(cost[0], kind="stable")[:choices]
    return np.where(cost[0, best] < _UNSTEADY / 2, best, best[0])[:, None]


def _refuse_if_unusable(
    argument: Argument, depends: Any, moves: Sequence[Any], diagonal: bool
) -> None:
    *kinks, still = (row.any() for row in moves)
    if any(kinks):
        why = f"the uniforms that would hold g move a kink, {argument.kink_at(kinks.index(True))}"
    elif still:
        why = "the uniforms that would hold g still also move a jump that theta does not"
    elif not (depends.any(axis=0).all() and depends.any(axis=1).all()):
        why = "the Jacobian of the jumps' arguments in the chosen uniforms is singular"
    elif diagonal and depends.sum() > len(depends):
        why = "the Jacobian of the jumps' arguments is not diagonal"
    else:
        return
    raise NotApplicableError(f"GLR does not apply: {why}.")
