"""A stopped chain as an ordinary model, for the functions that need each path's whole output.

The model is a `while_loop` with a row of uniforms for each step. No path is cut off: if one needs
more rows, the call starts again with more.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._chain import Goal, advance, built, first_state, has_stopped, with_terminal
from .._checks.failures import ReplicationError
from .._model import Model, count_uniforms

T = TypeVar("T")

_FIRST_ROWS, _GROWTH = 64, 4
_OWN_INDEX = "dsim_row_of_uniforms"


def with_enough_rows(goal: Goal, task: Callable[[Model], T]) -> T:
    """Returns `task(model)`, for a model whose output is the total reward up to the stop."""
    rows = min(_FIRST_ROWS, goal.steps)
    while True:
        try:
            make = functools.partial(_as_model, goal, rows)
            return task(built(goal.chain, (_as_model, goal, rows), make))
        except ReplicationError as error:
            origin = error._fault.node.origin if error._fault else ()
            if not any(_OWN_INDEX in str(eqn.source_info.name_stack) for eqn in origin):
                raise
        if rows == goal.steps:
            raise ValueError(too_long(goal))
        rows = min(_GROWTH * rows, goal.steps)


def too_long(goal: Goal) -> str:
    return (
        f"A path had not stopped after max_steps = {goal.steps:,}, and to cut it off would be a "
        "bias. Raise max_steps, unless the path may never stop, as in a queue with a load of 1 or "
        "more: then there is no mean."
    )


def _as_model(goal: Goal, rows: int) -> Model:
    chain = goal.chain
    first = 0 if chain.init_uniforms is None else count_uniforms(chain.init_uniforms)
    uniforms: Any = {"init": first, "steps": (rows, max(count_uniforms(chain.uniforms), 1))}
    return Model(functools.partial(_until_stop, goal), uniforms)


def _until_stop(goal: Goal, theta: Any, u: dict[str, Array], *args: Any) -> Any:
    own = count_uniforms(goal.chain.uniforms)

    def step(x: Any, t: Any) -> tuple:
        with jax.named_scope(_OWN_INDEX):
            # Under `vmap`, a plain index would become one that clips, and so may repeat a row.
            row = u["steps"].at[t[None]].get(mode="promise_in_bounds")[0]
        return advance(goal.chain, theta, x, row[:own], args)[:2]

    def turn(now: tuple) -> tuple:
        t, x, total, _ = now
        x, reward = step(x, t)
        return t + 1, x, jax.tree.map(jnp.add, total, reward), has_stopped(goal, theta, x, args)

    x = first_state(goal.chain, theta, u["init"], args)
    nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(step, x, jnp.array(0))[1])
    _, x, reward, _ = lax.while_loop(lambda now: ~now[3], turn, (0, x, nothing, jnp.array(False)))
    reward = with_terminal(goal, theta, x, reward, args) if goal.terminal else reward
    return reward
