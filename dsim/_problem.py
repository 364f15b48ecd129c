"""A model at given parameters and data: traced once for each structure, then reused."""

import copy
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ._arguments import as_array, check_model, check_parameter, lists_as_arrays, select
from ._closure import fingerprint, generator_states, makes_a_generator
from ._cost import require_memory
from ._mistakes import explained, real_output
from ._model import Model, arrange_uniforms, count_uniforms, traces_of
from .estimators.errors import NotApplicableError
from .estimators.program import Traced, Var, trace
from .estimators.rule import Estimator, Rule, substitute
from .estimators.simulation import Simulation

T = TypeVar("T")

_CACHE_SIZE = 64


def remember(cache: dict[Any, Any], key: Hashable, make: Callable[[], T]) -> T:
    """Keeps the entries used last."""
    cache[key] = value = cache.pop(key) if key in cache else make()
    if len(cache) > _CACHE_SIZE:
        del cache[next(iter(cache))]
    return value


class View(NamedTuple):
    """Studies `function(output, *inputs)` in the place of the model's output.

    Attributes:
        divided: Whether the derivatives are to be divided by one another. Their tails then cancel
            as long as they come from one method, and are judged only in the quotient.
    """

    function: Callable[..., Any]
    inputs: dict[str, Any]
    divided: bool = False


def _itself(output: Any) -> Any:
    return output


@dataclass
class _Trace:
    simulation: Simulation
    output: Any  # the shapes of what the model returns
    captured: list[Any]
    environment: list[Any]
    drew_outside: bool
    built: dict[Any, Any] = field(default_factory=dict)


class Problem:
    """What one call is about.

    Attributes:
        inputs: The simulation's inputs: theta's leaves, the view's, then the numbers in `args`.
        parameters: The number of theta's leaves.
        wanted: The part of theta to differentiate, with each leaf's place among the inputs.
    """

    _theta: Any  # the tree structures
    _args: Any

    def __init__(
        self, model: Model, theta: Any, args: Any = (), wrt: Any = None, view: View | None = None
    ) -> None:
        self.model, self.view = check_model(model), view or View(_itself, {})
        if not isinstance(args, tuple | list):
            raise TypeError(
                f"args must be a tuple, but is of type {type(args).__name__}. Write args=(data,)."
            )
        named, self._theta = jax.tree.flatten_with_path(lists_as_arrays(theta))
        self._names = ["theta" + jax.tree_util.keystr(path) for path, _ in named]
        parameters = [check_parameter(n, x) for n, (_, x) in zip(self._names, named, strict=True)]
        self.args, self.parameters = tuple(args), len(parameters)
        data, self._args = jax.tree.flatten(tuple(map(lists_as_arrays, args)))
        require_memory(
            8 * count_uniforms(model.uniforms),
            f"The {count_uniforms(model.uniforms):,} uniforms of one replication",
            "Shorten the model, and raise n instead.",
        )
        parameters += [check_parameter(*item) for item in self.view.inputs.items()]
        self._names += list(self.view.inputs)
        self._trace, numbers = self._traced(parameters, data)
        self.simulation, self.output = self._trace.simulation, self._trace.output
        self.inputs = [*self._trace.captured, *parameters, *numbers]
        first = len(self._trace.captured)
        self.wanted = select(self._theta.unflatten(range(first, first + len(named))), wrt)
        self.wrt = tuple(jax.tree.leaves(self.wanted))
        self.view_places = {name: first + len(named) + i for i, name in enumerate(self.view.inputs)}

    def at(self, theta: Any) -> "Problem":
        """The same, at another theta of the same form."""
        other, first = copy.copy(self), len(self._trace.captured)
        values = list(map(check_parameter, self._names, jax.tree.leaves(theta)))
        other.inputs = substitute(self.inputs, range(first, first + self.parameters), values)
        return other

    def derived(
        self, key: Hashable, make: Callable[[], Simulation], output: Any, inputs: list[Any]
    ) -> "Problem":
        """One for another simulation of the same theta, which is made once and kept with this."""
        other = copy.copy(self)
        other._trace = self.built(
            key, lambda: replace(self._trace, simulation=make(), output=output, built={})
        )
        other.simulation, other.output, other.inputs = other._trace.simulation, output, inputs
        return other

    def differentiate(self, wanted: Any) -> None:
        """Instead of what `wrt` said: a pytree of places among the inputs."""
        self.wanted, self.wrt = wanted, tuple(jax.tree.leaves(wanted))

    @property
    def drew_outside(self) -> bool:
        """Whether the model took numbers from a generator of NumPy or Python as it was traced."""
        return self._trace.drew_outside

    def require_parameters(self) -> None:
        if not sum(var.size for var in self.simulation.variables(self.wrt)):
            raise ValueError("theta holds no number to differentiate. Use dsim.expectation.")

    def built(self, key: Hashable, make: Callable[[], T]) -> T:
        """Something made from the simulation, and kept with it."""
        return remember(self._trace.built, key, make)

    def rule(self, estimator: Estimator, wrt: tuple[int, ...]) -> Rule:
        def rule_or_refusal() -> Rule | str:
            try:
                return estimator.rule(self.simulation, wrt)
            except NotApplicableError as error:
                return str(error)

        if isinstance(found := remember(self._about(estimator)[0], wrt, rule_or_refusal), str):
            raise NotApplicableError(found)
        return found

    def obstacle(self, estimator: Estimator, leaf: int) -> str | None:
        known: dict[int, str | None] = self._about(estimator)[1]
        if leaf not in known:
            known[leaf] = estimator.obstacle(self.simulation, leaf)
        return known[leaf]

    def _about(self, estimator: Estimator) -> tuple[dict, dict]:
        """Its rules and obstacles. Functions among its options may read what has changed since."""
        environment = fingerprint([x for x in vars(estimator).values() if callable(x)])[1:]
        if self.built(estimator, lambda: ({}, {}, environment))[2] != environment:
            self._trace.built[estimator] = {}, {}, environment
        return self._trace.built[estimator][:2]

    def columns_of(self, leaf: int, wrt: Sequence[int] | None = None) -> slice:
        """Where a parameter lies when those of `wrt` are flattened and joined."""
        wrt = self.wrt if wrt is None else wrt
        sizes, place = [var.size for var in self.simulation.variables(wrt)], wrt.index(leaf)
        return slice(sum(sizes[:place]), sum(sizes[: place + 1]))

    def moves(self, step: Callable, ends: Sequence[float]) -> tuple[Any, list[dict[int, Any]]]:
        """A step for each number of `wrt`; and the changes of the inputs that move each in turn by
        these multiples of its step.
        """
        steps, changes = [], []
        for leaf in self.wrt:
            theta = np.asarray(self.inputs[leaf])
            for index, size in np.ndenumerate(step(theta)):
                move = np.zeros(theta.shape)
                move[index] = size
                steps.append(size)
                changes += [{leaf: theta + end * move} for end in ends]
        return np.array(steps), changes

    def as_gradient(self, flat: Any) -> Any:
        """As `as_jacobian`, from an array with those joined parameters as its last axis."""
        shapes = {i: (*flat.shape[:-1], *self.simulation.inputs[i].shape) for i in self.wrt}
        return self.as_jacobian(
            {i: flat[..., self.columns_of(i)].reshape(shapes[i]) for i in shapes}
        )

    def output_variables(self) -> Sequence[Var]:
        """The simulation's variable for each leaf of the output."""
        joined = self.simulation.flow.producer(self.simulation.output)
        several = len(jax.tree.leaves(self.output)) > 1
        return joined.inputs if several and joined else [self.simulation.output]

    def as_output(self, flat: Any) -> Any:
        """Splits the first axis of `flat` as the model's output is split."""
        structure: Any
        shapes, structure = jax.tree.flatten(self.output)
        ends = np.cumsum([shape.size for shape in shapes])
        return structure.unflatten(
            flat[end - shape.size : end].reshape(shape.shape + flat.shape[1:])[()]
            for shape, end in zip(shapes, ends, strict=True)
        )

    def as_jacobian(self, blocks: dict[int, Any]) -> Any:
        """From a block of shape (outputs, *parameter) for each place, the tree `jacobian` gives."""
        nested = jax.tree.map(lambda place: self.as_output(blocks[place]), self.wanted)
        outer, inner = jax.tree.structure(self.wanted), jax.tree.structure(self.output)
        return jax.tree.transpose(outer, inner, nested)

    def _traced(self, parameters: list[Any], data: list[Any]) -> tuple[_Trace, list[Any]]:
        """Python integers in `args` are traced too, unless the model needs their values."""
        cache = traces_of(self.model)
        arrays = list(map(as_array, data))
        sizes = [None if isinstance(x, int) else a for x, a in zip(data, arrays, strict=True)]
        structure = (self._theta, self._args, *map(type, data))
        if ("sizes", structure) not in cache and any(isinstance(x, int) for x in data):
            try:
                return self._cached(cache, parameters, data, arrays)
            except (TypeError, IndexError):
                cache["sizes", structure] = True
        return self._cached(cache, parameters, data, sizes)

    def _cached(
        self, cache: dict[Any, Any], parameters: list[Any], data: list[Any], arrays: list[Any]
    ) -> tuple[_Trace, list[Any]]:
        numbers = [array for array in arrays if array is not None]
        fixed = {i: x for i, x in enumerate(data) if arrays[i] is None}
        shapes = tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in (*parameters, *numbers))
        key: tuple = (self._theta, self._args, shapes, tuple(fixed), jnp.result_type(float))
        key += tuple(x if isinstance(x, Hashable) else id(x) for x in fixed.values())
        key += (self.view.function,)
        reads = [self.model.function, *fixed.values()]

        def environment() -> list[Any]:
            return [mark for value in reads for mark in fingerprint(value)]

        def simulation_of(function: Callable, view: Callable) -> tuple[Simulation, Any, list[Any]]:
            traced, output = self._trace_function(function, view, shapes, fixed)
            names = [*["a traced value"] * len(traced.captured), *self._names]
            names += ["args"] * len(numbers)
            return Simulation(traced.program, names, sibling), output, traced.captured

        def sibling(function: Callable[..., Any]) -> Simulation:
            simulation, _, captured = simulation_of(function, lambda output, *_: output)
            if captured or cache[key].captured:
                raise TypeError(
                    "A function given to an estimator cannot be used with values that JAX traces "
                    "outside the model. Pass those through theta or `args`."
                )
            return simulation

        def make() -> _Trace:
            before = generator_states(reads)
            traced = simulation_of(self.model.function, self.view.function)
            drew = generator_states(reads) != before or makes_a_generator(reads)
            return _Trace(*traced, environment(), drew)

        if key in cache and (cache[key].captured or cache[key].environment != environment()):
            del cache[key]
        return remember(cache, key, make), numbers

    def _trace_function(
        self, function: Callable, view: Callable, shapes: Sequence[Any], fixed: dict[int, Any]
    ) -> tuple[Traced, Any]:
        count, output = self._theta.num_leaves, []

        def flat(inputs: list[Array], u: Array) -> Array:
            numbers = iter(inputs[len(self._names) :])
            data = [fixed[i] if i in fixed else next(numbers) for i in range(self._args.num_leaves)]
            theta, args = self._theta.unflatten(inputs[:count]), self._args.unflatten(data)
            result = real_output(function(theta, arrange_uniforms(self.model.uniforms, u), *args))
            result = view(result, *inputs[count : len(self._names)])
            output.append(jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), result))
            leaves = [x.ravel().astype(float) for x in jax.tree.leaves(result)]
            return jax.lax.concatenate(leaves, 0)

        u = jax.ShapeDtypeStruct((count_uniforms(self.model.uniforms),), jnp.result_type(float))
        with explained():
            return trace(flat, list(shapes), u), output[0]
