"""Puts a program inside other traced code, whose precision may differ."""

import functools
import inspect
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive

from .. import samplers
from ..estimators._ir.interpreter import Interpreter
from ..estimators._ir.program import CONTROL, CUSTOM, Node, Program, Var, emit, trace
from ..estimators._ir.simplify import CERTAIN, simplify
from ..samplers.marker import invert

_IDENTITIES = {
    *("copy", "stop_gradient", "optimization_barrier"),
    *("name", "stage", "device_put", "sharding_constraint"),
}

_OWN_FUNCTION = re.compile(rf"(\w+) at {re.escape(samplers.__path__[0])}.(\w+)\.py")

Expansions = Mapping[str, Callable[..., Any]]
_EXPANSIONS: Expansions = {
    "draw": invert,
    # Newer versions of JAX keep some functions, such as `searchsorted`, in one primitive.
    "call_hi_primitive": lambda *operands, _prim: _prim.expand(*operands),
}

_call_p = Primitive("program")
_call_p.multiple_results = True
_call_p.def_abstract_eval(
    lambda *_, program: [jax.core.ShapedArray(var.shape, var.dtype) for var in program.outputs]
)


def call(program: Program, operands: Sequence[Any]) -> list[Array]:
    """Calls a program from traced code, as one operation that `flattened` later inlines.

    So the program is not traced again, and keeps its own precision.
    """
    nodes = (
        replace(node, params=node.params | {CERTAIN: True}) if node.name in CONTROL else node
        for node in program.nodes
    )
    program = replace(program, nodes=tuple(nodes))
    pairs = zip(operands, program.inputs, strict=True)
    return _call_p.bind(*(jnp.asarray(x, var.dtype) for x, var in pairs), program=program)  # type: ignore[no-any-return]


def in_precision(dtype: Any, function: Callable[..., Any]) -> Callable[..., Any]:
    """Wraps `function` to compute in `dtype`, inside code that is traced in 64 bits."""

    def narrowed(x: Any) -> Array:
        x = jnp.asarray(x)
        if x.dtype == jnp.int64:
            return jnp.minimum(x, 2**31 - 1).astype(jnp.int32)
        return x.astype(dtype) if x.dtype == jnp.float64 else x

    def widened(x: Any) -> Array:
        return jnp.asarray(x, {"f": float, "i": int}.get(x.dtype.kind))

    def wrapped(*arguments: Any) -> Any:
        given = jax.tree.map(narrowed, arguments)
        with jax.enable_x64(False):
            traced = trace(
                function, *jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), given)
            )
        results = Interpreter()(flattened(traced.program), jax.tree.leaves(given))[0]
        return jax.tree.unflatten(jax.tree.structure(traced.result), map(widened, results))

    return function if dtype == jnp.float64 else wrapped


def flattened(program: Program, expansions: Expansions | None = None) -> Program:
    """The program with calls, draws and custom derivatives inlined. Do not differentiate it.

    Args:
        expansions: Functions to put in the place of further operations, by their `_name`.
    """
    return simplify(_flatten(program, {}, {**_EXPANSIONS, **(expansions or {})}))


def _flatten(program: Program, outer: dict[Var, Var], known: Expansions) -> Program:
    nodes: list[Node] = []
    inputs = tuple(Var(var.shape, var.dtype) for var in program.inputs)
    outputs = _splice(program, inputs, outer, nodes, known)
    return Program(inputs, tuple(nodes), outputs)


def _splice(
    program: Program,
    operands: Sequence[Var],
    outer: dict[Var, Var],
    nodes: list[Node],
    known: Expansions,
) -> tuple[Var, ...]:
    """Appends the nodes, with variables of their own, and returns the outputs."""
    renamed = outer | dict(zip(program.inputs, operands, strict=True))
    for node in program.nodes:
        outputs = inputs = tuple(renamed.get(var, var) for var in node.inputs)
        if callee := _callee(node, known):
            outputs = _splice(callee, inputs, {}, nodes, known)
        elif node.name not in _IDENTITIES:
            outputs = tuple(Var(var.shape, var.dtype) for var in node.outputs)
            bodies = tuple(_flatten(body, renamed, known) for body in node.bodies)
            nodes.append(replace(node, inputs=inputs, outputs=outputs, bodies=bodies))
        renamed.update(zip(node.outputs, outputs, strict=True))
    return tuple(renamed.get(var, var) for var in program.outputs)


def _name(node: Node) -> str:
    """The primitive's name; or one like "gaussian.ndtri" for a sampler's custom derivative."""
    if node.name in CUSTOM:
        source = node.params["call_jaxpr"].jaxpr.debug_info.func_src_info
        if found := _OWN_FUNCTION.match(source):
            return f"{found[2]}.{found[1]}"
    return node.name


def _takes(expansion: Callable[..., Any], node: Node) -> bool:
    """Whether `expansion` accepts all the parameters of this operation."""
    try:
        inspect.signature(expansion).bind(*node.inputs, **node.params)
    except TypeError:
        return False
    return True


def _callee(node: Node, known: Expansions) -> Program | None:
    if (name := _name(node)) not in known or not _takes(known[name], node):
        return node.bodies[0] if node.name in CUSTOM else node.params.get("program")
    inputs = tuple(Var(var.shape, var.dtype) for var in node.inputs)
    nodes: list[Node] = []
    with jax.enable_x64(any(var.dtype.itemsize == 8 for var in (*inputs, *node.outputs))):
        outputs = emit(functools.partial(known[name], **node.params), inputs, nodes)
    return Program(inputs, tuple(nodes), outputs)
