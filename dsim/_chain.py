"""A Markov chain, given by one step, and the four questions that one can ask of it."""

import functools
import inspect
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ._model import Model, Uniforms, arrange_uniforms, check_uniforms, count_uniforms
from ._trace.arguments import check_whole, lists_as_arrays
from ._trace.problem import remember

MOST_STEPS = 1_000_000

Condition = Callable[..., Any]


class Chain:
    """A Markov chain, defined by its first state and one step.

    Its methods return what `gradient`, `compare` and `minimize` take as a model. The data in `args`
    go to `step`, and to any other function that has parameters left for them.

    Args:
        init: `init(theta)` is the first state: any pytree of numbers, whole or real.
        step: `step(theta, x, u)` returns `(next_x, reward)` or `(next_x, reward, duration)`. The
            reward is an amount, not a rate, and may be any pytree of numbers.
        uniforms: The uniforms that one step takes, in the forms of `dsim.model`.
        init_uniforms: If given, the first state is random, and is `init(theta, u)`.
    """

    # What is built from the chain lives and dies with it, but is no part of its state.
    __slots__ = ("__dict__", "_built")
    _built: dict[Any, Any]

    def __init__(
        self,
        init: Callable[..., Any],
        step: Callable[..., Any],
        uniforms: Uniforms,
        *,
        init_uniforms: Uniforms | None = None,
    ) -> None:
        self.init = _check_function("init", init, "lambda theta: 0.0")
        self.step = _check_function("step", step, "lambda theta, x, u: (next_x, reward)")
        self.uniforms = check_uniforms(uniforms)
        self.init_uniforms = None if init_uniforms is None else check_uniforms(init_uniforms)

    def horizon(self, steps: int, terminal: Callable[..., Any] | None = None) -> Model:
        """The total reward of `steps` steps, plus `terminal(theta, x)` of the last state.

        This is a model like any other, so `hessian`, `quantile` and the rest take it too.
        """
        goal = Goal(self, "horizon", check_whole("steps", steps), None, _check_terminal(terminal))
        return built(self, goal, lambda: Horizon(goal))  # type: ignore[no-any-return]

    def until(
        self,
        stop: Condition,
        terminal: Callable[..., Any] | None = None,
        *,
        max_steps: int = MOST_STEPS,
    ) -> "Goal":
        """As `horizon`, up to the first step after which `stop(theta, x)` holds.

        A path that has not stopped after `max_steps` is an error.
        """
        most = check_whole("max_steps", max_steps)
        return Goal(self, "until", most, _check_stop(stop), _check_terminal(terminal))

    def regenerative(self, stop: Condition, *, max_steps: int = MOST_STEPS) -> "Goal":
        """The long-run reward per step or per unit of time, from `n` independent cycles.

        A cycle ends once `stop(theta, x)` holds, and `x` must then be the first state again.
        """
        if self.init_uniforms is not None:
            raise ValueError(
                "A cycle must end in the state in which it began, so that state cannot be random. "
                "Leave `init_uniforms` out, or use `stationary`."
            )
        return Goal(self, "regenerative", check_whole("max_steps", max_steps), _check_stop(stop))

    def stationary(self, burn_in: int = 1000, steps: int = 10_000) -> "Goal":
        """The long-run reward per step or per unit of time, from `n` independent runs.

        Each discards the rewards of `burn_in` steps, and then takes `steps` more.
        """
        discarded = check_whole("burn_in", burn_in, least=0)
        return Goal(self, "stationary", check_whole("steps", steps), burn_in=discarded)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self)

    def __repr__(self) -> str:
        return f"Chain({getattr(self.step, '__name__', self.step)}, uniforms={self.uniforms})"


@dataclass(frozen=True)
class Goal:
    """The quantity to estimate from a chain, as one of the four methods of `Chain` defines it.

    `kind` is that method's name. With a `stop`, `steps` is the most that a path may take.
    """

    chain: Chain
    kind: str
    steps: int
    stop: Condition | None = None
    terminal: Callable[..., Any] | None = None
    burn_in: int = 0

    @property
    def long_run(self) -> bool:
        return self.kind in ("regenerative", "stationary")

    def __repr__(self) -> str:
        return f"{self.chain}.{self.kind}(...)"


class Horizon(Model):
    """A chain's first steps as a model, with a row of uniforms for each."""

    def __init__(self, goal: Goal) -> None:
        chain = goal.chain
        rows = {"steps": (goal.steps, count_uniforms(chain.uniforms))}
        first = {} if chain.init_uniforms is None else {"init": count_uniforms(chain.init_uniforms)}
        super().__init__(functools.partial(_all_steps, goal), {**rows, **first})
        self.goal, self.__doc__ = goal, None

    def __repr__(self) -> str:
        return f"{self.goal.chain}.horizon({self.goal.steps})"


def built(chain: Chain, key: Hashable, make: Callable[[], Any]) -> Any:
    """`make()`, cached on the chain under `key`."""
    if not hasattr(chain, "_built"):
        chain._built = {}
    return remember(chain._built, key, make)


def _all_steps(goal: Goal, theta: Any, u: dict[str, Array], *args: Any) -> Any:
    def step(x: Any, row: Array) -> tuple[Any, Any]:
        return advance(goal.chain, theta, x, row, args)[:2]

    x, rewards = lax.scan(step, first_state(goal.chain, theta, u.get("init"), args), u["steps"])
    total = jax.tree.map(lambda reward: reward.sum(axis=0), rewards)
    return with_terminal(goal, theta, x, total, args) if goal.terminal else total


def first_state(chain: Chain, theta: Any, u: Array | None, args: tuple) -> Any:
    """The first state, in the shapes and types that the steps give it.

    So `init` may return 0 for 0.0, or for an array of zeros.
    """
    drawn = () if chain.init_uniforms is None else (arrange_uniforms(chain.init_uniforms, u),)
    x = _arrays(call(chain.init, (theta, *drawn), args), "init must return the first state")
    row = jnp.full(count_uniforms(chain.uniforms), 0.5)

    def widened(x: Array, like: Any) -> Array:
        shape = jnp.broadcast_shapes(x.shape, like.shape) if x.size == 1 else x.shape
        return jnp.broadcast_to(x, shape).astype(jnp.promote_types(x.dtype, like.dtype))

    for _ in range(len(jax.tree.leaves(x)) + 1):
        following = jax.eval_shape(lambda x: _step(chain, theta, x, row, args)[0], x)
        x, before = jax.tree.map(widened, x, following), x
        if _form(x) == _form(before):
            break
    return x


def advance(chain: Chain, theta: Any, x: Any, u: Array, args: tuple) -> tuple[Any, Any, Array]:
    """The next state in the form of `x`, the reward, and the duration."""
    following, reward, duration = _step(chain, theta, x, u, args)
    pairs = zip(jax.tree.leaves(following), jax.tree.leaves(x), strict=True)
    if any(new.shape not in ((), old.shape) for new, old in pairs):
        raise TypeError(_changed(x, following))
    like = jax.tree.map(lambda a, b: jnp.broadcast_to(a, b.shape).astype(b.dtype), following, x)
    return like, reward, duration


def has_stopped(goal: Goal, theta: Any, x: Any, args: tuple) -> Array:
    answer = _arrays(call(goal.stop, (theta, x), args), "The stopping rule must return a boolean")  # type: ignore[arg-type]
    if getattr(answer, "dtype", None) != jnp.bool_ or answer.size != 1:
        raise TypeError(
            f"The stopping rule must return one boolean, as `x == 0` does, but returns "
            f"{_form(answer)}. Join several with `&`, `|`, `jnp.all` or `jnp.any`."
        )
    return answer.reshape(())  # type: ignore[no-any-return]


def with_terminal(goal: Goal, theta: Any, x: Any, reward: Any, args: tuple) -> Any:
    last = _arrays(call(goal.terminal, (theta, x), args), "terminal must return a reward")  # type: ignore[arg-type]
    leaves = zip(jax.tree.leaves(last), jax.tree.leaves(reward), strict=False)
    alike = jax.tree.structure(last) == jax.tree.structure(reward)  # type: ignore[operator]
    if not alike or any(a.shape not in ((), b.shape) for a, b in leaves):
        raise TypeError(
            f"terminal returns {_form(last)}, but the step's reward is {_form(reward)}. Give both "
            "one form, with zeros where there is nothing to add."
        )
    return jax.tree.map(jnp.add, reward, last)


def call(function: Callable[..., Any], own: tuple, args: tuple) -> Any:
    """Calls `function(*own)`, with `args` too if it needs more arguments or takes any number."""
    try:
        signature = inspect.signature(function)
        signature.bind(*own)
    except (TypeError, ValueError):
        return function(*own, *args)
    takes_any = any(p.kind == p.VAR_POSITIONAL for p in signature.parameters.values())
    return function(*own, *args * takes_any)


def _step(chain: Chain, theta: Any, x: Any, u: Array, args: tuple) -> tuple[Any, Any, Array]:
    result = chain.step(theta, x, arrange_uniforms(chain.uniforms, u), *args)
    form = "step must return (next_x, reward) or (next_x, reward, duration)"
    if not (isinstance(result, tuple) and len(result) in (2, 3)):
        raise TypeError(f"{form}, but returns {_form(result)}.")
    following, reward, duration = (_arrays(part, form) for part in (*result, 1.0)[:3])
    if jax.tree.structure(following) != jax.tree.structure(x):  # type: ignore[operator]
        raise TypeError(_changed(x, following))
    if getattr(duration, "size", 0) != 1 or not jax.tree.leaves(reward):
        raise TypeError(f"{form}, with some reward and one duration, but returns {_form(result)}.")
    reward = jax.tree.map(lambda r: r.astype(float), reward)
    return following, reward, duration.reshape(()).astype(float)


def _arrays(tree: Any, wanted: str) -> Any:
    try:
        arrays = jax.tree.map(jnp.asarray, lists_as_arrays(tree))
    except (TypeError, ValueError):
        raise TypeError(f"{wanted}, made of numbers, but returns {tree!r}.") from None
    return jax.tree.map(lambda x: x.astype(float if x.dtype.kind == "f" else x.dtype), arrays)


def _changed(x: Any, following: Any) -> str:
    return (
        f"step must return a state of the form that it gets, {_form(x)}, but returns "
        f"{_form(following)}. Give `init` that form."
    )


def _form(tree: Any) -> Any:
    def describe(x: Any) -> Any:
        return f"{x.dtype}{list(x.shape)}" if hasattr(x, "dtype") else x

    return jax.tree.map(describe, tree)


def _check_function(name: str, function: Any, example: str) -> Callable[..., Any]:
    if not callable(function):
        raise TypeError(f"{name} must be a function, such as `{example}`, but is {function!r}.")
    return function  # type: ignore[no-any-return]


def _check_stop(stop: Any) -> Condition:
    return _check_function("The stopping rule", stop, "lambda theta, x: x == 0")


def _check_terminal(terminal: Any) -> Callable[..., Any] | None:
    return None if terminal is None else _check_function("terminal", terminal, "lambda theta, x: x")
