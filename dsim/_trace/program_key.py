"""A key for a traced function: two with equal keys compute the same, and on the same lines.

A model is traced at every call, and its key says whether what was compiled before still holds.
So the key also covers what JAX traces only later: a user's laws, and custom derivative rules.
"""

import contextlib
import dataclasses
import functools
import hashlib
import types
import weakref
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from ..estimators._ir.program import CUSTOM, Node
from ..estimators._ir.source import is_library
from ..samplers import Distribution
from ..samplers.marker import Form
from .generators import Same

_ORDERS = 2  # a derivative rule may call its own function; no estimator goes deeper than a Hessian
_LAW_FACTS = ("discrete", "support_parameters", "vector_parameters", "edge_parameters")
_OF_LIBRARY: weakref.WeakKeyDictionary = weakref.WeakKeyDictionary()  # the keys of jitted functions


def forget_bodies() -> None:
    """Makes JAX trace the user's loop bodies and branches afresh. Jitted functions stay cached.

    JAX keeps their traces for as long as the functions live, and has no public way to drop these
    alone. Under a version that keeps them elsewhere, they behave as jitted functions do.
    """
    with contextlib.suppress(ImportError, AttributeError, IndexError):
        from jax._src import ad_checkpoint
        from jax._src.interpreters.partial_eval import trace_to_jaxpr

        for reference, _, (_, *about), _ in trace_to_jaxpr.cache_keys():
            stale = about and about[0].traced_for != "jit" and not _in_library(about[0])
            if stale and (function := reference()):
                trace_to_jaxpr.evict_weakref(function)
                ad_checkpoint._trace_to_jaxpr.evict_weakref(function)


class ProgramKey:
    """The key of a closed jaxpr."""

    def __init__(self, jaxpr: Any) -> None:
        self._arrays: list[tuple[Any, Hashable]] = []
        self._known: dict[Any, tuple[Any, Hashable]] = {}
        self._key = self._jaxpr(jaxpr, _ORDERS)
        self._hash = hash(self._key)
        self._known.clear()

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ProgramKey) and self._key == other._key

    def intact(self) -> bool:
        """Whether the constants, which a jaxpr shares with the user's arrays, are as they were."""
        return all(_contents(array) == key for array, key in self._arrays)

    def _once(self, name: Hashable, x: Any, make: Callable[[], Hashable]) -> Hashable:
        if name not in self._known:
            self._known[name] = x, None  # `x` may hold itself; and its id must not be reused
            self._known[name] = x, make()
        return self._known[name][1]

    def _jaxpr(self, closed: Any, orders: int) -> tuple:
        jaxpr = getattr(closed, "jaxpr", closed)
        numbers = {var: i for i, var in enumerate((*jaxpr.constvars, *jaxpr.invars))}

        def atom(x: Any) -> Hashable:
            if isinstance(x, core.Literal):
                return _type(x), self._array(x.val)
            return numbers[x]

        constants = tuple(self._value(x, orders) for x in getattr(closed, "consts", ()))
        parts: list[Hashable] = [constants, *map(_type, numbers)]
        for eqn in jaxpr.eqns:
            lines = _lines(eqn.source_info.traceback)
            parts += eqn.primitive, self._params(eqn, orders), tuple(map(atom, eqn.invars)), lines
            for var in eqn.outvars:
                numbers[var] = len(numbers)
                parts.append(_type(var))
        return *parts, tuple(map(atom, jaxpr.outvars))

    def _params(self, eqn: Any, orders: int) -> Hashable:
        name, params = eqn.primitive.name, eqn.params
        if name == "jit" and _in_library(params["jaxpr"].jaxpr.debug_info):
            if params["jaxpr"] not in _OF_LIBRARY:
                _OF_LIBRARY[params["jaxpr"]] = _Hashed(self._jaxpr(params["jaxpr"], 0))
            return params["name"], _OF_LIBRARY[params["jaxpr"]]
        if name == "draw":
            named = params["form"], *map(_type, eqn.invars)
            return self._once(named, None, lambda: self._law(params["form"], eqn, orders))
        if name in CUSTOM:
            return self._value(params["call_jaxpr"], orders), self._rule(eqn, orders)
        return tuple((key, self._value(x, orders)) for key, x in params.items())

    def _value(self, x: Any, orders: int) -> Hashable:
        if isinstance(x, int | str | np.dtype | None):
            return x
        if isinstance(x, tuple):
            return tuple(self._value(part, orders) for part in x)
        if isinstance(x, jax.core.Tracer):
            return x.shape, x.dtype
        if isinstance(x, float | complex | np.ndarray | np.generic | jax.Array):
            return self._array(x)
        return self._once((id(x), orders), x, lambda: self._object(x, orders))

    def _object(self, x: Any, orders: int) -> Hashable:
        if isinstance(x, core.Jaxpr | core.ClosedJaxpr):
            return self._jaxpr(x, orders)
        # Functions that stay functions, as callbacks do, may be made anew at each trace.
        if isinstance(x, types.FunctionType):
            cells = (cell.cell_contents for cell in x.__closure__ or () if cell != types.CellType())
            return x.__code__, self._value((*cells, x.__defaults__, x.__kwdefaults__), orders)
        if isinstance(x, functools.partial):
            return self._value((x.func, x.args, x.keywords), orders)
        if isinstance(x, list | dict):
            return self._value(tuple(x.items() if isinstance(x, dict) else x), orders)
        if dataclasses.is_dataclass(x) and callable(x) and not isinstance(x, type):
            fields = (getattr(x, field.name) for field in dataclasses.fields(x))
            return type(x), self._value(tuple(fields), orders)
        try:
            hash(x)
        except TypeError:
            return self._array(x) if hasattr(x, "__array__") else Same(x)
        return x  # type: ignore[no-any-return]

    def _array(self, x: Any) -> Hashable:
        if isinstance(x, int | float):
            return x.hex() if isinstance(x, float) else int(x)
        self._arrays.append((x, key := _contents(x)))
        return key

    def _traced(self, function: Callable[..., Any], atoms: Any, orders: int) -> Hashable:
        """The key of a function, or the name of the error if it cannot be traced.

        The error comes again, with its own message, if an estimator needs the function.
        """
        try:
            shapes = (jax.ShapeDtypeStruct(*_type(x)) for x in atoms)
            return self._jaxpr(jax.make_jaxpr(function)(*shapes), orders)
        except Exception as error:
            return type(error).__name__

    def _law(self, form: Form, eqn: Any, orders: int) -> Hashable:
        kind = form.kind
        built_in = kind.__module__.startswith(Distribution.__module__.rpartition(".")[0] + ".")
        if built_in and not any(callable(x) for x in jax.tree.leaves(form.settings)):
            return form
        traces = (self._traced(method, eqn.invars, orders) for method in _own_methods(form))
        name = kind.__qualname__ if "<locals>" in kind.__qualname__ else kind
        return name, form.names, *(self._value(getattr(kind, x), 0) for x in _LAW_FACTS), *traces

    def _rule(self, eqn: Any, orders: int) -> Hashable:
        """The key of a custom derivative."""
        forward, first = "jvp_jaxpr_fun" in eqn.params, eqn.params["num_consts"]
        rule = eqn.params["jvp_jaxpr_fun" if forward else "bwd"].debug_info
        function = eqn.params["call_jaxpr"].jaxpr.debug_info
        wrapped = "custom_derivatives" in rule.func_src_info  # as by `defjvps`
        if not orders or (_in_library(function) and _in_library(rule) and not wrapped):
            return rule.func_src_info  # type: ignore[no-any-return]

        def derivative(*operands: Any) -> Any:
            def call(reals: dict[int, Any]) -> Any:
                params = eqn.primitive.get_bind_params(eqn.params)
                results = eqn.primitive.bind(
                    *(dict(enumerate(operands)) | reals).values(), **params
                )
                return list(filter(_is_real, results))

            reals = {i: x for i, x in enumerate(operands) if i >= first and _is_real(x)}
            if forward:
                return jax.jvp(call, (reals,), (reals,))
            results, pull_back = jax.vjp(call, reals)
            return pull_back(results)

        return self._traced(derivative, eqn.invars, orders - 1)


def proposal_key(proposal: Any, draws: Sequence[Node]) -> Hashable:
    """The key of the laws that an importance sampler puts in the place of these draws."""

    def key(form: Form, *operands: tuple) -> Hashable:
        def draw(u: Any, *parameters: Any) -> Any:
            law = proposal(form.fill(parameters)) if callable(proposal) else proposal
            return law.sample(u) if isinstance(law, Distribution) else None

        try:
            return ProgramKey(jax.make_jaxpr(draw)(*(jax.ShapeDtypeStruct(*x) for x in operands)))
        except Exception as error:  # it is raised again if the estimator comes to this draw
            return type(error).__name__

    forget_bodies()
    kinds: Iterator[Any] = (
        (node.params["form"], *((x.shape, x.dtype) for x in node.inputs)) for node in draws
    )
    return tuple(key(*kind) for kind in dict.fromkeys(kinds))


def _own_methods(form: Form) -> Iterator[Callable[..., Any]]:
    """Yields the methods that a law overrides, as functions of a draw's operands."""

    def method(name: str, arguments: Callable[[Any], tuple]) -> Iterator[Callable[..., Any]]:
        if getattr(form.kind, name) is not getattr(Distribution, name):
            yield lambda u, *parameters: getattr(form.fill(parameters), name)(*arguments(u))

    for name in ("inverse_cdf", "cdf", "log_prob", "held"):
        yield from method(name, lambda u: (u,))
    for name in ("support", "requirements"):
        yield from method(name, lambda u: ())
    for parameter in form.names:
        yield from method("weak_derivative", lambda u, name=parameter: (name, u, 1 - u))  # type: ignore[misc]


class _Hashed(tuple):
    """A key that is hashed only once."""

    @functools.cached_property
    def _hash(self) -> int:
        return super().__hash__()

    def __hash__(self) -> int:
        return self._hash


def _contents(x: Any) -> Hashable:
    if isinstance(x, jax.Array) and jnp.issubdtype(x.dtype, jax.dtypes.prng_key):
        with jax.ensure_compile_time_eval():
            x = jax.random.key_data(x)
    x = np.asarray(x, order="C")
    return (
        x.shape,
        x.dtype,
        hashlib.sha256(x.tobytes() if x.dtype.kind not in "biuf" else x).digest(),
    )


def _type(atom: Any) -> tuple[Any, Any]:
    return getattr(atom.aval, "shape", None), getattr(atom.aval, "dtype", None)


def _is_real(x: Any) -> bool:
    return bool(jnp.issubdtype(x.dtype, jnp.inexact))


def _in_library(debug_info: Any) -> bool:
    return is_library(debug_info.func_src_info.partition(" at ")[2])


@functools.lru_cache(maxsize=8192)
def _lines(traceback: Any) -> tuple[tuple[str, int], ...]:
    """The user's lines that led to an operation, within the function that was traced."""
    frames = getattr(traceback, "frames", ())
    return tuple((x.file_name, x.line_num) for x in frames if not is_library(x.file_name))
