"""A traced function in a form that is easy to analyse and to rewrite.

It is a jaxpr with three differences: calls are inlined, so that a node is one place in the
computation; bodies refer to outer variables directly, as closures do; and nothing depends on
the version of JAX.
"""

import math
import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import chain
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

JAX = os.path.dirname(jax.__file__) + os.sep  # how the names of its files begin
CONTROL = ("scan", "while", "cond")
CUSTOM = ("custom_jvp_call", "custom_vjp_call")
SCAFFOLD = "dsim_scaffold"  # a function of this name loses its custom rule when it is traced
_LONGEST_COUNTED = 128
_SINGLE = 23  # bits of a float32's mantissa
_ARGUMENTS_KEPT = ("_interp", "_lstsq", "_pinv")  # their continuity depends on them


@dataclass(frozen=True, eq=False)
class Var:
    shape: tuple[int, ...]
    dtype: Any

    @property
    def size(self) -> int:
        return math.prod(self.shape)


@dataclass(frozen=True, eq=False)
class Const(Var):
    value: Any


@dataclass(frozen=True, eq=False)
class Node:
    """One operation.

    | name | inputs | bodies |
    |---|---|---|
    | scan | carry, then sequences | (carry, rows) -> (carry, rows) |
    | while | carry | carry -> go on?; carry -> carry |
    | cond | the branch's number | one per branch, with no inputs |
    | custom_jvp_call, custom_vjp_call | operands | the function, for analysis only |

    `origin` holds the jaxpr equations that enclose the operation, itself last. In the program of
    a derivative, `derived_from` names the model's operation that it stems from.
    """

    primitive: core.Primitive
    params: dict[str, Any]
    inputs: tuple[Var, ...]
    outputs: tuple[Var, ...]
    bodies: tuple["Program", ...] = ()
    origin: tuple[core.JaxprEqn, ...] = field(default=(), repr=False)
    derived_from: str = ""

    @property
    def name(self) -> str:
        return self.primitive.name

    @cached_property
    def reads(self) -> tuple[Var, ...]:
        """The inputs, and the outer variables that the bodies use."""
        return (*self.inputs, *(var for body in self.bodies for var in body.free))

    def bind(self, *operands: Any, **changed: Any) -> list[Any]:
        params = self.primitive.get_bind_params(self.params | changed)
        result = self.primitive.bind(*operands, **params)
        return list(result) if self.primitive.multiple_results else [result]


@dataclass(frozen=True, eq=False)
class Program:
    inputs: tuple[Var, ...]
    nodes: tuple[Node, ...]
    outputs: tuple[Var, ...]

    @cached_property
    def free(self) -> tuple[Var, ...]:
        """The variables that come from enclosing programs."""
        own = {*self.inputs, *(var for node in self.nodes for var in node.outputs)}
        used = (*(var for node in self.nodes for var in node.reads), *self.outputs)
        return tuple(dict.fromkeys(v for v in used if v not in own and not isinstance(v, Const)))

    def walk(self, around: tuple[Node, ...] = ()) -> Iterator[tuple[Node, tuple[Node, ...]]]:
        """Every node at every depth, with the nodes that enclose it."""
        for node in self.nodes:
            yield node, around
            for body in node.bodies:
                yield from body.walk((*around, node))


def rewrite(program: Program, change: Callable[[Program], Program]) -> Program:
    """Applies `change` to the program, and then to each loop and branch in the result."""
    program = change(program)
    nodes = (
        replace(node, bodies=tuple(rewrite(body, change) for body in node.bodies))
        if node.name in CONTROL
        else node
        for node in program.nodes
    )
    return replace(program, nodes=tuple(nodes))


def replace_nodes(program: Program, change: Callable[[Node], Sequence[Node]]) -> Program:
    """The program with `change(node)` in the place of each node, at any depth."""
    return rewrite(
        program, lambda body: replace(body, nodes=tuple(chain(*map(change, body.nodes))))
    )


class Traced(NamedTuple):
    """A program, the shapes of its result, and the outer tracers that are its first inputs."""

    program: Program
    result: Any
    captured: list[Any]


def trace(function: Callable[..., Any], *inputs: Any) -> Traced:
    """The program of `function` on the leaves of `inputs`."""
    closed, result = jax.make_jaxpr(function, return_shape=True)(*inputs)
    captured = [value for value in closed.consts if isinstance(value, jax.core.Tracer)]
    standins = {id(value): Var(value.shape, value.dtype) for value in captured}
    consts = [standins.get(id(value), value) for value in closed.consts]
    operands = _fresh(closed.jaxpr.invars)
    nodes: list[Node] = []
    outputs = _inline(closed, operands, (), nodes, consts)
    return Traced(Program((*standins.values(), *operands), tuple(nodes), outputs), result, captured)


def emit(
    function: Callable[..., Any], operands: Sequence[Var], nodes: list[Node], origin: tuple = ()
) -> tuple:
    """Append to `nodes` the work of `function` on `operands`, and return its results."""
    return _inline(_jaxpr(function, operands), operands, origin, nodes)


def program_of(jaxpr: Any) -> Program:
    """The program of a jaxpr that is a parameter of an operation."""
    return _convert(jaxpr, (), _fresh(getattr(jaxpr, "jaxpr", jaxpr).invars), ())


def rounding(node: Node) -> tuple[int, int] | None:
    """The mantissa's bits and the least exponent, if `node` rounds to less than single precision.

    Rounding to float32 is like that of any arithmetic, and is not followed step by step.
    """
    if node.name not in ("convert_element_type", "reduce_precision"):
        return None
    source, target = node.inputs[0].dtype, node.outputs[0].dtype
    if not (jnp.issubdtype(source, jnp.inexact) and jnp.issubdtype(target, jnp.floating)):
        return None
    bits, least = jnp.finfo(target).nmant, jnp.finfo(target).minexp
    if node.name == "reduce_precision":
        bits, least = node.params["mantissa_bits"], 1 - 2 ** (node.params["exponent_bits"] - 1)
    return (bits, least) if bits < min(jnp.finfo(source).nmant, _SINGLE) else None


def _jaxpr(function: Callable[..., Any], operands: Sequence[Var]) -> Any:
    return jax.make_jaxpr(function)(*(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in operands))


def _fresh(atoms: Sequence[Any]) -> tuple[Var, ...]:
    return tuple(Var(atom.aval.shape, atom.aval.dtype) for atom in atoms)


def _convert(jaxpr: Any, outer: Sequence[Var], inputs: tuple[Var, ...], origin: tuple) -> Program:
    nodes: list[Node] = []
    outputs = _inline(jaxpr, (*outer, *inputs), origin, nodes)
    return Program(inputs, tuple(nodes), outputs)


def _inline(
    closed: Any, operands: Sequence[Var], origin: tuple, nodes: list[Node], consts: Sequence = ()
) -> tuple[Var, ...]:
    """Append the nodes of a jaxpr, and return its outputs."""
    jaxpr, consts = getattr(closed, "jaxpr", closed), consts or getattr(closed, "consts", ())
    known: dict[Any, Var] = dict(zip(jaxpr.invars, operands, strict=True))
    for atom, value in zip(jaxpr.constvars, consts, strict=True):
        known[atom] = value if isinstance(value, Var) else _constant(atom, value)

    def read(atom: Any) -> Var:
        return _constant(atom, atom.val) if isinstance(atom, core.Literal) else known[atom]

    for eqn in jaxpr.eqns:
        inputs = tuple(map(read, eqn.invars))
        callee = _as_count(eqn, inputs) or _by_pseudoinverse(eqn, inputs, origin) or _callee(eqn)
        if callee is not None:
            outputs = _inline(callee, inputs, (*origin, _with_arguments(eqn, inputs)), nodes)
        elif eqn.primitive.name == "convert_element_type" and (
            inputs[0].dtype == eqn.params["new_dtype"]
        ):
            outputs = inputs
        else:
            nodes.append(_node(eqn, inputs, (*origin, eqn)))
            outputs = nodes[-1].outputs
            if rounding(nodes[-1]):  # JAX gives these steps a slope of 1
                outputs = emit(lax.stop_gradient, outputs, nodes, (*origin, eqn))
        known.update(zip(eqn.outvars, outputs, strict=True))
    return tuple(map(read, jaxpr.outvars))


def _constant(atom: Any, value: Any) -> Const:
    if not isinstance(value, jax.Array):
        value = np.asarray(value, atom.aval.dtype)
    return Const(atom.aval.shape, atom.aval.dtype, value)


def _callee(eqn: core.JaxprEqn) -> Any:
    """The jaxpr to inline in place of `eqn`, if it is a call."""
    name = eqn.primitive.name
    if name in ("jit", "remat2", "call", "closed_call", "eval_jaxpr"):
        return next(iter(eqn.params[key] for key in ("jaxpr", "call_jaxpr") if key in eqn.params))
    if name == "call_hi_primitive":
        return _jaxpr(_lowered(eqn), _fresh(eqn.invars))
    if name not in CUSTOM:
        return None
    # A custom derivative rule would hide the draws from the estimators.
    callee = eqn.params["call_jaxpr"]
    scaffold = callee.jaxpr.debug_info.func_src_info.startswith(SCAFFOLD)
    return callee if scaffold or _has_draws(eqn) else None


def _lowered(eqn: core.JaxprEqn) -> Callable[..., Any]:
    """A function that JAX keeps in one primitive, as ordinary ones with its derivative rule."""

    def expansion(*operands: Array) -> Any:
        return eqn.primitive.to_lojax(*operands, **eqn.params)

    if all(x.dtype.kind in "biu" for x in _fresh(eqn.outvars)):
        return expansion
    wrapped = jax.custom_jvp(expansion)
    wrapped.defjvp(partial(jax.jvp, partial(eqn.primitive.bind, **eqn.params)))
    return wrapped


def _with_arguments(eqn: core.JaxprEqn, inputs: tuple[Var, ...]) -> core.JaxprEqn:
    """`eqn`, with its operands recorded by name if `library.py` will ask for them."""
    if not any(_calls(eqn, name) for name in _ARGUMENTS_KEPT):
        return eqn
    names = eqn.params["jaxpr"].jaxpr.debug_info.arg_names or ()
    return eqn.replace(params=eqn.params | {"arguments": dict(zip(names, inputs, strict=False))})


def _as_count(eqn: core.JaxprEqn, inputs: tuple[Var, ...]) -> Any:
    """A jaxpr for a short `searchsorted` as a count of independent comparisons, or `None`."""
    if not _calls(eqn, "searchsorted") or (len(inputs), len(eqn.outvars)) != (2, 1):
        return None
    (table, query), callee = inputs, eqn.params["jaxpr"]
    if len(table.shape) != 1 or len(query.shape) > 1 or table.size > _LONGEST_COUNTED:
        return None
    halving = {node.name for node, around in _convert(callee, inputs, (), ()).walk() if around}
    if halving.isdisjoint(("le_to", "lt_to")) or "c" in (table.dtype.kind, query.dtype.kind):
        return None
    left, dtype = "le_to" in halving, _fresh(eqn.outvars)[0].dtype
    numbers = isinstance(table, Const) and not np.isnan(np.asarray(table.value)).any()

    def count(a: Array, v: Array) -> Array:
        """NaN sorts last."""
        a, v = jnp.expand_dims(a, range(v.ndim)), v[..., None]
        before = ~(a >= v if left else a > v)
        if not numbers:
            before &= a == a if left else (a == a) | (v != v)
        return before.sum(axis=-1, dtype=dtype)

    return _jaxpr(count, inputs)


def _by_pseudoinverse(eqn: core.JaxprEqn, inputs: tuple[Var, ...], origin: tuple) -> Any:
    """A jaxpr for `lstsq` by `pinv`, or `None` if `eqn` is another operation.

    JAX's own derivative of `lstsq` fails where two singular values are equal.
    """
    if not (_calls(eqn, "_lstsq") and len(inputs) == 2 and inputs[0].size):
        return None
    scopes = " ".join(str(outer.source_info.name_stack) for outer in (*origin, eqn))
    if isinstance(inputs[0], Const) or "(" in scopes:  # mapped or differentiated already
        return None
    dtype = _fresh(eqn.outvars)[0].dtype

    def fit(a: Array, b: Array) -> tuple[Array, ...]:
        a, b = a.astype(dtype), b.astype(dtype)
        cutoff, s = float(jnp.finfo(dtype).eps) * max(a.shape), jnp.linalg.svdvals(a)
        x = jnp.linalg.pinv(a, cutoff) @ b
        squares = jnp.sum(abs(b - a @ x) ** 2, axis=0).reshape(-1)
        return x, squares, jnp.sum((s > 0) & (s >= cutoff * s[0])), s

    return _jaxpr(fit, inputs)


def _calls(eqn: core.JaxprEqn, name: str) -> bool:
    """Whether `eqn` calls JAX's function of this name."""
    if eqn.primitive.name != "jit" or eqn.params["name"] != name:
        return False
    return bool(
        eqn.params["jaxpr"].jaxpr.debug_info.func_src_info.partition(" at ")[2].startswith(JAX)
    )


def _has_draws(eqn: core.JaxprEqn) -> bool:
    inner = (e for jaxpr in core.jaxprs_in_params(eqn.params) for e in jaxpr.eqns)
    return eqn.primitive.name == "draw" or any(map(_has_draws, inner))


def _node(eqn: core.JaxprEqn, inputs: tuple[Var, ...], origin: tuple) -> Node:
    name, params, outputs = eqn.primitive.name, eqn.params, _fresh(eqn.outvars)
    bodies: tuple[Program, ...] = ()
    if name == "scan":
        if "ft_in" in params:
            consts, carries, _ = map(len, params["ft_in"].unpack())
        else:
            consts, carries = params["num_consts"], params["num_carry"]
        body = params["jaxpr"]
        bodies = (_convert(body, inputs[:consts], _fresh(body.jaxpr.invars[consts:]), origin),)
        params = {key: params[key] for key in ("length", "reverse", "unroll")}
        params, inputs = params | {"carries": carries}, inputs[consts:]
    elif name == "while":
        tests, consts = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        bodies = (
            _convert(params["cond_jaxpr"], inputs[:tests], _fresh(eqn.outvars), origin),
            _convert(params["body_jaxpr"], inputs[tests:consts], _fresh(eqn.outvars), origin),
        )
        if bodies[0].outputs[0].shape:
            again = _convert(params["cond_jaxpr"], inputs[:tests], bodies[1].inputs, origin)
            bodies = _until_all_stop(*bodies, again)
        params, inputs = {}, inputs[consts:]
    elif name == "cond":
        bodies = tuple(_convert(branch, inputs[1:], (), origin) for branch in params["branches"])
        params, inputs = {}, inputs[:1]
    elif name in CUSTOM:
        bodies = (_convert(params["call_jaxpr"], (), _fresh(eqn.invars), origin),)
    return Node(eqn.primitive, params, inputs, outputs, bodies, origin)


def _until_all_stop(test: Program, body: Program, again: Program) -> tuple[Program, Program]:
    """The test and body of a `vmap`ped loop, which runs until all of its rows stop.

    `again` is the test for each row, on the body's own inputs.
    """
    testing, turning = list(test.nodes), [*again.nodes, *body.nodes]

    def if_going(go: Any, new: Any, old: Any) -> Any:
        return jnp.where(jnp.expand_dims(go, range(go.ndim, new.ndim)), new, old)

    any_row = emit(jnp.any, test.outputs, testing)
    pairs = zip(body.outputs, body.inputs, strict=True)
    carry = tuple(emit(if_going, [*again.outputs, *pair], turning)[0] for pair in pairs)
    return Program(test.inputs, tuple(testing), any_row), Program(
        body.inputs, tuple(turning), carry
    )
