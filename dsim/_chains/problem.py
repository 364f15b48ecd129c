"""A chain's step as a model of its own, which the estimators differentiate like any other.

The state that enters is x + dx (theta - anchor), with the anchor at theta. So the estimators see
which parts of it theta moves, and the derivatives that they return are total ones.
"""

import copy
import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from .._chain import Goal, advance, built, first_state, has_stopped, with_terminal
from .._engine.backends import Devices
from .._engine.inlining import in_precision
from .._model import Model, count_uniforms
from .._trace.problem import Problem, remember
from ..estimators import MVD, SPA
from ..estimators._analysis.run import substitute
from ..estimators._analysis.simulation import Window
from ..estimators._ir.program import Var
from ..estimators._steps.propagation import Limits, Outcome, Propagation
from ..estimators.rule import Estimator, Parts, Rule, plain_run

_LEAST_MEMORY = 100


class _Entry(NamedTuple):
    """How a path enters a step. A leaf of `dx` or `anchor` is `None` if it has no tangent."""

    x: Any
    t: Any
    limits: Any
    dx: tuple = ()
    anchor: tuple = ()
    last: Any = None  # always true; only a window's last step reads it, which marks that step


class Shared(NamedTuple):
    """What all lanes have in common."""

    theta: list[Any]
    data: dict[str, list[Any]]  # for each model, the numbers in `args`
    constants: Sequence[Any] = ()  # from the rule's tuning


def limits_of(goal: Goal) -> Limits:
    """The step counts of a goal, as inputs of the compiled loop."""
    end, never = goal.burn_in + goal.steps, 2**60
    ends = (never, end) if goal.stop else (end, never)
    return Limits(*map(np.int64, (goal.burn_in, *ends, max(goal.burn_in, _LEAST_MEMORY))))


class ChainProblem:
    """A chain's goal at one theta, traced as several small models.

    Attributes:
        outline: A problem whose output has the form of the reward.
        plain: One step, with no tangent.
        home: The first state.
        stop: The stopping rule, if the goal is regenerative.
        diffuse: The leaves of the state that depend on continuous draws.
    """

    def __init__(self, goal: Goal, theta: Any, args: Any, wrt: Any, devices: Devices) -> None:
        self.goal, self._given, self.devices = goal, (theta, args, wrt), devices
        self.dtype = jnp.result_type(float)
        first = goal.chain.init_uniforms
        self.first_uniforms = 0 if first is None else count_uniforms(first)
        self.uniforms = count_uniforms(goal.chain.uniforms) + self.first_uniforms
        self.home = self._traced(_home, self.first_uniforms)
        self.structure: Any
        self.leaves, self.structure = jax.tree.flatten(self.home.output[0])
        self.theta = self.home.inputs[: self.home.parameters]
        self.plain = self._traced(_window, self.uniforms, self._example(), window=1, stops=True)
        self.outline = self._problem(_two_steps, 2 * self.uniforms)
        self.stop = (
            self._problem(_stop, 0, self._example()) if goal.kind == "regenerative" else None
        )
        self.diffuse = self._closure(self._diffused)
        self._with_window(self.plain)

    def linked(
        self, estimator: Estimator, window: int, wrt: tuple[int, ...] | None = None
    ) -> Problem:
        """`window` steps as a problem, with a tangent for each leaf of the state that moves.

        The long-run mean does not depend on where cycles are cut, so their ends are no jumps. But
        SPA must see them, in case a jump in the next step lies in the same place.
        """
        stops = self.goal.kind != "regenerative" or isinstance(estimator, SPA)
        pose = functools.partial(
            self._steps, wrt=wrt or self.outline.wrt, window=window, stops=stops
        )

        def moved(links: frozenset[int]) -> frozenset[int]:
            problem = self._with_window(pose(links))
            return self._among(problem, estimator.moved(problem.simulation, problem.wrt))

        return self._with_window(pose(self._closure(moved)))

    def opening(self, steps: int) -> Problem:
        """A path of at most so many steps, as one model."""
        return self._problem(_opening, steps * self.uniforms, steps=steps)

    def sees_its_jumps(self, problem: Problem) -> bool:
        """Whether each jump that a state with a density decides also depends on a uniform."""
        simulation = problem.simulation
        theta, reach = simulation.variables(problem.wrt), simulation.jumps.reach
        stale = reach(simulation.variables(simulation.window.diffuse), {}).smooth  # type: ignore[union-attr]
        stale -= simulation.flow.downstream([simulation.u])
        jumps = (edge for edge in reach(theta, {}).jumps if edge.node in simulation.present)
        return not any(
            edge.source in stale
            and all(v in stale or v not in simulation.random for v in edge.node.inputs)
            for edge in jumps
        )

    def shared(self, problem: Problem) -> Shared:
        """The inputs that all lanes share, when `problem` is the step."""
        models = {"step": problem, "plain": self.plain, "home": self.home, "stop": self.stop}
        own = {name: self._entry_size(p) for name, p in models.items() if p and name != "home"}
        starts = {name: len(self.theta) + own.get(name, 0) for name in models}
        return Shared(
            self.theta, {name: p.inputs[starts[name] :] for name, p in models.items() if p}
        )

    def propagation(self, problem: Problem, rule: Rule, estimator: Estimator | None) -> Propagation:
        """The `Propagation` that carries `rule`, an estimator for one step, along a path.

        It holds no value of theta or of the data, so its compiled form serves later calls.
        """
        entry, wrt = problem.args[0], rule.wrt
        sizes = [leaf.size for leaf in self.leaves]
        linked = np.flatnonzero(np.repeat(np.array([d is not None for d in entry.dx], bool), sizes))
        plain, home = plain_run(self.plain.simulation), plain_run(self.home.simulation)
        stop = plain_run(self.stop.simulation) if self.stop else None
        enter, unlinked, none = self.entering(problem), self.entering(self.plain), jnp.zeros(0)
        middle, size = np.full(self.first_uniforms, 0.5), sum(sizes)

        def step(shared: Shared, limits: Limits, x: Array, dx: Array, t: Array, *u: Array) -> Parts:
            inputs = enter(shared.theta, limits, x, dx, t, shared.data["step"])
            return rule.parts([*inputs, *shared.constants], *u)

        def follow(shared: Shared, limits: Limits, x: Array, t: Array, u: Array) -> tuple:
            inputs = unlinked(shared.theta, limits, x, none, t, shared.data["plain"])
            value, aux = plain(inputs, u, none)
            return value, aux.fault

        def first(shared: Shared) -> tuple[Array, Array]:
            theta, unravel = ravel_pytree([shared.theta[i] for i in wrt])

            def state(theta: Array) -> Array:
                inputs = [*substitute(shared.theta, wrt, unravel(theta)), *shared.data["home"]]
                return home(inputs, jnp.asarray(middle), none)[0][:size]

            tangent = jax.jacfwd(state)(theta) if wrt else jnp.zeros((size, 0))
            return state(theta), tangent[linked]

        def stops(shared: Shared, x: Array) -> Array:
            inputs = unlinked(
                shared.theta, Limits(*[np.int64(0)] * 4), x, none, np.int64(0), shared.data["stop"]
            )
            return stop(inputs, none, none)[0][0] > 0  # type: ignore[misc]

        options = problem.model.function.keywords  # type: ignore[attr-defined]
        every_draw = isinstance(estimator, MVD) and estimator.draws is None
        return Propagation(
            step=in_precision(self.dtype, step),
            plain=in_precision(self.dtype, follow),
            home=in_precision(self.dtype, first),
            stops=None if options["stops"] else in_precision(self.dtype, stops),
            dtype=self.dtype,
            kind=self.goal.kind,
            size=size,
            linked=tuple(linked.tolist()),
            gains=self.outline.simulation.output.size + self.goal.long_run,
            parameters=rule.shape[1],
            uniforms=self.uniforms,
            spare=rule.spare,
            window=options["window"],
            scored=rule.scored,
            baseline=rule.baseline,
            exact=every_draw or (isinstance(estimator, SPA) and estimator.sites is None),
        )

    def entering(self, problem: Problem) -> Callable[..., list[Any]]:
        """A function from a flat state and its tangent to the inputs of `problem`."""
        entry, leaves = problem.args[0], self.leaves
        linked = [leaf for leaf, dx in zip(leaves, entry.dx, strict=True) if dx is not None]
        wrt = [i for i, anchor in enumerate(entry.anchor) if anchor is not None]
        last = [] if entry.last is None else [np.array(True)]
        # A tangent's columns follow `wrt`, which sorts its keys; the step's follow theta's leaves.
        columns = np.r_[(slice(0), *(problem.columns_of(i) for i in wrt))].astype(int)

        def enter(theta: list, limits: Limits, x: Array, dx: Array, t: Array, data: list) -> list:
            state = (
                part.astype(leaf.dtype) for part, leaf in zip(_cut(x, leaves), leaves, strict=True)
            )
            dx = dx[:, columns] if (np.diff(columns) < 0).any() else dx
            own = [*state, t, *limits[:2], *_cut(dx, linked), *(theta[i] for i in wrt), *last]
            return [*theta, *map(jnp.asarray, own), *data]

        return enter

    def _example(self, links: frozenset[int] = frozenset(), wrt: Sequence[int] = ()) -> _Entry:
        p, zero = sum(np.size(self.theta[i]) for i in wrt), np.zeros((), int)
        x = self.structure.unflatten(np.zeros(leaf.shape, leaf.dtype) for leaf in self.leaves)
        dx = (
            np.zeros((*leaf.shape, p)) if i in links else None for i, leaf in enumerate(self.leaves)
        )
        anchor = (value if i in wrt and links else None for i, value in enumerate(self.theta))
        return _Entry(x, zero, (zero, zero), tuple(dx), tuple(anchor))

    def _steps(
        self, links: frozenset[int], wrt: Sequence[int], window: int, stops: bool
    ) -> Problem:
        entry = self._example(links, wrt)._replace(last=np.array(True) if window > 1 else None)
        step = self._problem(_window, window * self.uniforms, entry, window=window, stops=stops)
        return step.narrowed(wrt) if wrt else step

    def _problem(
        self, function: Callable, uniforms: int, *entry: _Entry, **options: Any
    ) -> Problem:
        """As `_traced`, but only once for each program of `plain`, which calls all the chain's
        functions and so shows any edit to them.
        """
        _, args, wrt = self._given
        known: dict[tuple, Problem] = self.plain.built(ChainProblem, dict)
        form = jax.tree.structure(entry), *map(np.shape, jax.tree.leaves(entry))
        key = function, form, repr(wrt), *options.items()
        make = functools.partial(self._traced, function, uniforms, *entry, **options)
        problem = copy.copy(remember(known, key, make))
        own = len(self.theta) + len(jax.tree.leaves(entry))
        data = self.plain.inputs[len(self.theta) + self._entry_size(self.plain) :]
        if len(problem.inputs) != own + len(data):  # one of them took an integer for a size
            return make()
        problem.inputs = [*self.theta, *problem.inputs[len(self.theta) : own], *data]
        problem.args = (*entry, *args)
        return problem

    def _traced(self, function: Callable, uniforms: int, *entry: _Entry, **options: Any) -> Problem:
        goal, (theta, args, wrt) = replace(self.goal, steps=0, burn_in=0), self._given

        def make() -> Model:
            return Model(functools.partial(function, goal, **options), uniforms)

        model = built(goal.chain, (function, goal, *options.items()), make)
        return Problem(model, theta, (*entry, *args) if entry else args, wrt)

    def _with_window(self, problem: Problem) -> Problem:
        """Records on the simulation which inputs are diffuse, and which marks the last step."""
        first = len(self.theta)
        last = None if problem.args[0].last is None else first + self._entry_size(problem) - 1
        problem.simulation.window = Window(last, tuple(first + i for i in sorted(self.diffuse)))
        return problem

    def _diffused(self, diffuse: frozenset[int]) -> frozenset[int]:
        simulation = self.plain.simulation
        sources = [simulation.u, *simulation.variables([len(self.theta) + i for i in diffuse])]
        counts = {node for node in simulation.draws if node.params["form"].kind.discrete}
        return self._among(self.plain, simulation.flow.along_reals(sources, counts))

    def _among(self, problem: Problem, variables: set[Var]) -> frozenset[int]:
        """The real leaves of the next state that are among these variables."""
        pairs = enumerate(zip(problem.output_variables(), self.leaves, strict=False))
        return frozenset(
            i for i, (var, leaf) in pairs if var in variables and leaf.dtype.kind == "f"
        )

    @staticmethod
    def _closure(following: Callable[[frozenset[int]], frozenset[int]]) -> frozenset[int]:
        """The least set that `following` adds nothing to."""
        found: frozenset[int] = frozenset()
        while new := following(found) - found:
            found |= new
        return found

    @staticmethod
    def _entry_size(problem: Problem) -> int:
        return len(jax.tree.leaves(problem.args[0]))


def _cut(rows: Array, leaves: Sequence[Any]) -> list[Array]:
    """Splits the first axis of `rows` into arrays shaped like `leaves`."""
    ends = np.cumsum([leaf.size for leaf in leaves], dtype=int)
    pairs = zip(leaves, ends, strict=True)
    return [rows[end - leaf.size : end].reshape(leaf.shape + rows.shape[1:]) for leaf, end in pairs]


def _home(goal: Goal, theta: Any, u: Array, *args: Any) -> Any:
    return first_state(goal.chain, theta, u, args), 0.0  # the state itself may be empty


def _stop(goal: Goal, theta: Any, u: Array, entry: _Entry, *args: Any) -> Array:
    return has_stopped(goal, theta, entry.x, args)


def _two_steps(goal: Goal, theta: Any, u: Array, *args: Any) -> Any:
    rows, own = u.reshape(2, u.size // 2), count_uniforms(goal.chain.uniforms)
    x = first_state(goal.chain, theta, rows[0, own:], args)
    for row in rows[:, :own]:
        x, reward, _ = advance(goal.chain, theta, x, row, args)
    return with_terminal(goal, theta, x, reward, args) if goal.terminal else reward


def _opening(goal: Goal, theta: Any, u: Array, *args: Any, steps: int) -> list[Array]:
    rows, own = u.reshape(steps, u.size // steps), count_uniforms(goal.chain.uniforms)

    def step(before: tuple, row: Array) -> tuple[tuple, list[Array]]:
        x, t, ended = before
        now = _transition(goal, theta, x, t, row, (0, steps), args, stops=True)
        gains = [jnp.where(ended, 0, gain) for gain in now.gain]
        return (_select(ended, x, now.x), t + 1, ended | now.done), gains

    x = first_state(goal.chain, theta, rows[0, own:], args)
    gains = lax.scan(step, (x, jnp.zeros((), int), jnp.array(False)), rows)[1]
    return [gain.sum(axis=0) for gain in gains]


def _window(
    goal: Goal, theta: Any, u: Array, entry: _Entry, *args: Any, window: int, stops: bool
) -> list[Outcome]:
    """The outcome of the first step, and of the last if there are several."""
    x, rows = _moving(theta, entry), u.reshape(window, u.size // window)
    if window == 1:
        return [_transition(goal, theta, x, entry.t, rows[0], entry.limits, args, stops)]
    alive, outcomes = jnp.array(True), []
    for number in range(window):
        # An ended path restarts and is discarded, so that nothing depends on where it stopped.
        t, last = jnp.where(alive, entry.t + number, 0), number == window - 1
        own = (
            jax.tree.map(lambda a: jnp.where(entry.last, a, a), (theta, x)) if last else (theta, x)
        )
        now = _transition(goal, own[0], own[1], t, rows[number], entry.limits, args, stops)
        nothing = jax.tree.map(jnp.zeros_like, now)
        # Before its start a path waits, and after its end it has no outcome.
        outcomes.append(
            _select(
                alive & (t >= 0), now, nothing._replace(x=nothing.x if last else x, done=~alive)
            )
        )
        x, alive = outcomes[-1].x, alive & ~outcomes[-1].done
    return [outcomes[0], outcomes[-1]]


def _moving(theta: Any, entry: _Entry) -> Any:
    """The entering state, x + dx (theta - anchor)."""
    pairs = zip(jax.tree.leaves(theta), entry.anchor, strict=True)
    moves = [jnp.ravel(value - anchor) for value, anchor in pairs if anchor is not None]
    structure: Any
    leaves, structure = jax.tree.flatten(entry.x)
    return structure.unflatten(
        x if dx is None else x + jnp.sum(dx * jnp.concatenate(moves), axis=-1)
        for x, dx in zip(leaves, entry.dx, strict=True)
    )


def _transition(
    goal: Goal, theta: Any, x: Any, t: Array, u: Array, limits: tuple, args: tuple, stops: bool
) -> Outcome:
    """Step number `t` of a path. At t = 0 the first state takes the place of `x`."""
    chain, own, (burn_in, end) = goal.chain, count_uniforms(goal.chain.uniforms), limits
    if chain.init_uniforms is None:
        x = _select(t == 0, first_state(chain, theta, None, args), x)
    else:  # in a branch, so that its draws count only when they are made
        x = lax.cond(t == 0, lambda: first_state(chain, theta, u[own:], args), lambda: x)
    x, reward, duration = advance(chain, theta, x, u[:own], args)
    done = (
        (has_stopped(goal, theta, x, args) if stops else jnp.array(False))
        if goal.stop
        else t + 1 >= end
    )
    if goal.terminal:
        reward = lax.cond(done, lambda: with_terminal(goal, theta, x, reward, args), lambda: reward)
    gains = [*jax.tree.leaves(reward), *[duration] * goal.long_run]
    if goal.kind == "stationary":
        gains = [jnp.where(t >= burn_in, gain, 0) for gain in gains]
    return Outcome(x, gains, done)


def _select(condition: Array, first: Any, second: Any) -> Any:
    return jax.tree.map(functools.partial(jnp.where, condition), first, second)
