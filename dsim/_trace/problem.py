"""A model at given parameters and data: traced at each call, and analysed once per program."""

import copy
import warnings
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, NoReturn, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._model import arrange_uniforms, count_uniforms, traces_of
from ..estimators import FD, GLR, SF, SPA
from ..estimators._analysis.run import substitute
from ..estimators._analysis.simulation import Simulation
from ..estimators._ir.cost import require_memory
from ..estimators._ir.program import Traced, Var, trace
from ..estimators.errors import NotApplicableError
from ..estimators.rule import Estimator, Rule
from ..samplers import Distribution
from ..samplers.streams import subkey
from .arguments import (
    as_array,
    check_model,
    check_parameter,
    data_as_keys,
    keys_as_data,
    lists_as_arrays,
    select,
)
from .effects import skipped_effects
from .generators import Generators
from .mistakes import explained, naming_none, real_output
from .program_key import ProgramKey, forget_bodies, proposal_key

T = TypeVar("T")

_CACHE_SIZE = 64
_VERSIONS = 4  # of one model's code: each keeps its constants alive


def remember(
    cache: dict[Any, Any], key: Hashable, make: Callable[[], T], size: int = _CACHE_SIZE
) -> T:
    """`cache[key]`, from `make` if it is missing. Beyond `size`, the least recently used goes."""
    cache[key] = value = cache.pop(key) if key in cache else make()
    if len(cache) > size:
        del cache[next(iter(cache))]
    return value


class View(NamedTuple):
    """A function of the model's output, `function(output, *inputs)`, to estimate in its place.

    For example, `cdf` uses the indicator of output <= at.

    Attributes:
        divided: Whether the derivatives are to be divided by one another. Their tails then cancel
            as long as they come from one method, and are judged only in the quotient.
    """

    function: Callable[..., Any]
    inputs: dict[str, Any]
    divided: bool = False


@dataclass
class _Function:
    """How a function of the model's arguments is traced, as one of flat inputs and a flat `u`."""

    uniforms: Any
    theta: Any  # the tree structures
    args: Any
    names: list[str]  # of theta's leaves and the view's
    shapes: tuple[Any, ...]  # of those, and of the numbers in `args`
    fixed: dict[int, Any]  # the other leaves of `args`

    def trace(self, function: Callable, view: Callable) -> "_Jaxpr":
        count, output = self.theta.num_leaves, []

        def flat(inputs: list[Array], u: Array) -> Array:
            numbers, leaves = iter(inputs[len(self.names) :]), range(self.args.num_leaves)
            data = [self.fixed[i] if i in self.fixed else next(numbers) for i in leaves]
            theta, args = (
                self.theta.unflatten(inputs[:count]),
                data_as_keys(self.args.unflatten(data)),
            )
            result = real_output(function(theta, arrange_uniforms(self.uniforms, u), *args))
            result = view(result, *inputs[count : len(self.names)])
            output.append(jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), result))
            return jax.lax.concatenate(
                [x.ravel().astype(float) for x in jax.tree.leaves(result)], 0
            )

        u = jax.ShapeDtypeStruct((count_uniforms(self.uniforms),), jnp.result_type(float))
        forget_bodies()
        with explained():
            closed = jax.make_jaxpr(flat)(list(self.shapes), u)
        return _Jaxpr(closed, output[0], lambda: trace(flat, list(self.shapes), u))

    def simulation(self, traced: Traced) -> Simulation:
        names = [*["a traced value"] * len(traced.captured), *self.names]
        names += ["args"] * (len(self.shapes) - len(self.names))
        return Simulation(traced.program, names, _no_sibling if traced.captured else self.sibling)

    def sibling(self, function: Callable[..., Any]) -> Simulation:
        """The simulation of another function of the same arguments, such as `conditional`."""
        jaxpr = self.trace(function, _output)
        _warn(skipped_effects(jaxpr.closed))
        traced = jaxpr.program()
        return _no_sibling(function) if traced.captured else self.simulation(traced)


class _Jaxpr(NamedTuple):
    closed: Any
    output: Any  # the shapes of what the function returns
    program: Callable[[], Traced]  # JAX keeps the trace, so this runs the function no more

    def key(self) -> tuple[Hashable, ...]:
        shapes, structure = jax.tree.flatten(self.output)
        return ProgramKey(self.closed), structure, *shapes


def _output(output: Any, *inputs: Any) -> Any:
    return output


def _no_sibling(function: Callable[..., Any]) -> NoReturn:
    raise TypeError(
        "A function given to an estimator cannot be used with values that JAX traces outside the "
        "model. Pass those through theta or `args`."
    )


def _warn(texts: list[str]) -> None:
    for text in texts:
        warnings.warn(text, UserWarning, stacklevel=1)


@dataclass
class _Trace:
    """One traced program of a model, with the cache of what is `built` from it."""

    simulation: Simulation
    output: Any
    captured: list[Any]
    function: _Function
    key: Any
    skipped: list[str]  # a warning for each effect that does not run
    built: dict[Any, Any] = field(default_factory=dict)


class Problem:
    """A model with the theta and `args` of one call: its traced simulation, and the inputs to it.

    Throughout dsim, a `leaf` is the index in `inputs` of one parameter (a leaf of theta's pytree),
    and `wrt` is a tuple of these.

    Attributes:
        inputs: The simulation's inputs: theta's leaves, the view's, then the numbers in `args`.
        parameters: The number of theta's leaves.
        wanted: The part of theta to differentiate, with each leaf's place among the inputs.
        drew_outside: Whether the model took numbers from a generator of NumPy or Python.
    """

    _theta: Any  # the tree structures
    _args: Any
    _options: dict[Any, tuple]  # the keys of the functions and laws given to estimators

    def __init__(
        self, model: Any, theta: Any, args: Any = (), wrt: Any = None, view: View | None = None
    ) -> None:
        self.model, self.view = check_model(model), view or View(_output, {})
        if not isinstance(args, tuple | list):
            raise TypeError(
                f"args must be a tuple, but is of type {type(args).__name__}. Write args=(data,)."
            )
        named, self._theta = jax.tree.flatten_with_path(lists_as_arrays(theta))
        self._names = ["theta" + jax.tree_util.keystr(path) for path, _ in named]
        parameters = [check_parameter(n, x) for n, (_, x) in zip(self._names, named, strict=True)]
        self.args, self.parameters = tuple(args), len(parameters)
        data, self._args = jax.tree.flatten(keys_as_data(tuple(map(lists_as_arrays, args))))
        require_memory(
            8 * count_uniforms(model.uniforms),
            f"The {count_uniforms(model.uniforms):,} uniforms of one replication",
            "Shorten the model, and raise n instead.",
        )
        parameters += [check_parameter(*item) for item in self.view.inputs.items()]
        self._names += list(self.view.inputs)
        generators = Generators([self.model.function, data])
        with naming_none(theta):
            self._trace, numbers = self._traced(parameters, data)
        self.drew_outside, self._options = generators.used(), {}
        _warn(self._trace.skipped)
        self.simulation, self.output = self._trace.simulation, self._trace.output
        self.inputs = [*self._trace.captured, *parameters, *numbers]
        first = len(self._trace.captured)
        self.wanted = select(self._theta.unflatten(range(first, first + len(named))), wrt)
        self.wrt = tuple(jax.tree.leaves(self.wanted))
        self.view_places = {name: first + len(named) + i for i, name in enumerate(self.view.inputs)}

    def at(self, theta: Any) -> "Problem":
        """A copy at another theta of the same form, without tracing again."""
        other, first = copy.copy(self), len(self._trace.captured)
        values = list(map(check_parameter, self._names, jax.tree.leaves(theta)))
        other.inputs = substitute(self.inputs, range(first, first + self.parameters), values)
        return other

    def derived(
        self, key: Hashable, make: Callable[[], Simulation], output: Any, inputs: list[Any]
    ) -> "Problem":
        """A copy with another simulation of the same theta, which is made once and cached."""
        other = copy.copy(self)
        other._trace = self.built(
            key, lambda: replace(self._trace, simulation=make(), output=output, built={})
        )
        other.simulation, other.output, other.inputs = other._trace.simulation, output, inputs
        return other

    def differentiate(self, wanted: Any) -> None:
        """Sets what to differentiate, in place of `wrt`: a pytree of places in `inputs`."""
        self.wanted, self.wrt = wanted, tuple(jax.tree.leaves(wanted))

    def narrowed(self, places: Sequence[int]) -> "Problem":
        """The same problem, with a gradient that is a dict over these places among the inputs."""
        other = copy.copy(self)
        other.wanted, other.wrt = {place: place for place in places}, tuple(places)
        return other

    @property
    def program_key(self) -> Hashable:
        """Equal for problems of one traced program. It is `None` if that holds outer tracers."""
        return self._trace.key  # type: ignore[no-any-return]

    def edited(self) -> bool:
        """Whether the model now traces to another program. False if it draws outside of `u`."""
        now = self._trace.function.trace(self.model.function, self.view.function)
        return not self.drew_outside and now.key() != self._trace.key

    def require_parameters(self) -> None:
        if not sum(var.size for var in self.simulation.variables(self.wrt)):
            raise ValueError("theta holds no number to differentiate. Use dsim.expectation.")

    def built(self, key: Hashable, make: Callable[[], T]) -> T:
        """`make()`, cached under `key` for as long as the model traces to this program."""
        return remember(self._trace.built, key, make)

    def rule(
        self, estimator: Estimator, wrt: tuple[int, ...], form: Simulation | None = None
    ) -> Rule:
        """The estimator's rule, cached. Raises `NotApplicableError` if it does not apply.

        `form` is this problem's simulation with another bound on its loops.
        """
        simulation = form or self.simulation

        def rule_or_refusal() -> Rule | str:
            try:
                return estimator.rule(simulation, wrt)
            except NotApplicableError as error:
                return str(error)

        found = remember(self._about(estimator)[0], (wrt, simulation), rule_or_refusal)
        if isinstance(found, str):
            raise NotApplicableError(found)
        return found

    def obstacle(self, estimator: Estimator, leaf: int) -> str | None:
        """Why the estimator may be biased in this parameter, or `None`. It is cached."""
        known: dict[int, str | None] = self._about(estimator)[1]
        if leaf not in known:
            known[leaf] = estimator.obstacle(self.simulation, leaf)
        return known[leaf]

    def _about(self, estimator: Estimator) -> tuple[dict, dict]:
        """The estimator's caches of rules and obstacles.

        They are keyed by what the functions among its options compute now, so an edit is noticed.
        """
        keys = []
        for name, option in vars(estimator).items():
            if callable(option) or isinstance(option, Distribution):
                if (name, id(option)) not in self._options:
                    self._options[name, id(option)] = option, self._key_of(estimator, name, option)
                keys.append(self._options[name, id(option)][1])
        return self.built((estimator, *keys), lambda: ({}, {}))

    def _key_of(self, estimator: Estimator, name: str, option: Any) -> Hashable:
        if isinstance(estimator, SF) and name == "proposal":
            return proposal_key(option, self.simulation.draws)
        if isinstance(estimator, SPA | GLR):
            return self._trace.function.trace(option, _output).key()
        return object()  # what another estimator does with a function is unknown: trust no old rule

    def columns_of(self, leaf: int, wrt: Sequence[int] | None = None) -> slice:
        """Where a parameter lies when those of `wrt` are flattened and joined."""
        wrt = self.wrt if wrt is None else wrt
        sizes, place = [var.size for var in self.simulation.variables(wrt)], wrt.index(leaf)
        return slice(sum(sizes[:place]), sum(sizes[: place + 1]))

    def moves(self, method: FD, jumps: bool, key: int) -> tuple[Any, list[tuple[dict, int]]]:
        """The step for each number in `wrt`, and the extra runs of a finite difference.

        Each run is given as the inputs that it changes, and the key of its uniforms.
        """
        steps, changes = [], []
        for leaf in self.wrt:
            theta = np.asarray(self.inputs[leaf])
            for index, size in np.ndenumerate(method.steps(theta, jumps, np)):
                move = np.zeros(theta.shape)
                move[index] = size
                steps.append(size)
                changes += [{leaf: theta + end * move} for end in method.ends]
        keys = (key if method.common else subkey(key, i) for i in range(len(changes)))
        return np.array(steps), list(zip(changes, keys, strict=True))

    def as_gradient(self, flat: Any) -> Any:
        """As `as_jacobian`, from an array whose last axis holds all the numbers in `wrt`."""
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
        """The tree that `jax.jacobian` gives, from each place's (outputs, *shape) block."""
        nested = jax.tree.map(lambda place: self.as_output(blocks[place]), self.wanted)
        outer, inner = jax.tree.structure(self.wanted), jax.tree.structure(self.output)
        return jax.tree.transpose(outer, inner, nested)

    def _traced(self, parameters: list[Any], data: list[Any]) -> tuple[_Trace, list[Any]]:
        """The trace, and the numbers in `args` that are its inputs.

        Python integers in `args` are traced too, unless the model needs their values.
        """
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
        function = _Function(
            self.model.uniforms, self._theta, self._args, self._names, shapes, fixed
        )
        jaxpr = function.trace(self.model.function, self.view.function)

        def make(key: Any) -> _Trace:
            skipped, traced = skipped_effects(jaxpr.closed), jaxpr.program()
            simulation = function.simulation(traced)
            return _Trace(simulation, jaxpr.output, traced.captured, function, key, skipped)

        if any(isinstance(x, jax.core.Tracer) for x in jaxpr.closed.consts):
            return make(None), numbers
        plain = ((i, x) for i, x in fixed.items() if isinstance(x, int | str))
        form = self._theta, self._args, shapes, jnp.result_type(float), self.view.function, *plain
        versions: dict[Any, _Trace] = remember(cache, form, dict)
        key = jaxpr.key()
        if key in versions and not versions[key].key[0].intact():
            del versions[key]
        found = remember(versions, key, lambda: make(key), _VERSIONS)
        found.function.fixed = fixed  # a sibling may read what the model does not
        return found, numbers
