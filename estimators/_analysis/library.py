"""Decides which comparisons inside JAX's own functions are real jumps, given the arguments."""

import gc
from functools import partial
from types import CellType, FunctionType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._ir.flow import Edge, Flow
from .._ir.primitives import COMPARISONS, ELEMENTWISE, REARRANGING
from .._ir.program import CUSTOM, JAX, Const, Node, Program, Var, program_of, trace
from .._ir.source import inside_jax_function, library_calls, trusted_functions

_ORDERINGS = COMPARISONS - {"eq", "ne", "eq_to"}
_CHEAP = ELEMENTWISE | REARRANGING | {"iota", "pad", "cumsum", "sort", "stage", "device_put"}


def is_seam(edge: Edge, flow: Flow) -> bool:
    """Whether an apparent jump is a seam: it only joins the pieces of a continuous function."""
    if tests_finiteness(edge.node) and inside_jax_function(edge.node, "searchsorted"):
        return True  # if a NaN appears, the comparison beside it jumps too
    if edge.node.name in ("ne", "lt", "sign") and any(
        inside_jax_function(edge.node, name) for name in ("remainder", "float_divmod")
    ):
        return True  # these change only where the `rem` before them does
    names = trusted_functions(edge.node)
    return any(name not in _EXCEPTIONS or not _EXCEPTIONS[name](edge.node, flow) for name in names)


def tests_finiteness(node: Node) -> bool:
    """Whether `node` is `isnan`, `isinf` or `isfinite`."""
    if node.name not in ("eq", "ne"):
        return node.name == "is_finite"
    x, y = node.inputs
    return x is y or (isinstance(y, Const) and bool(np.isinf(np.asarray(y.value)).all()))


def is_sign_of_determinant(edge: Edge) -> bool:
    """Whether an edge hands on the first result of `slogdet`, and not for `det` to use."""
    node = edge.node
    if node.name not in CUSTOM or edge.target is not node.outputs[0]:
        return False
    called = next(library_calls(node), ("", ""))[0]
    return called.startswith("slogdet") and not inside_jax_function(node, "det")


def root_equation(eqn: Any) -> Program | None:
    """The function whose root is sought, if `eqn` is a call of `lax.custom_root`."""
    if type(root := eqn.params.get("_prim")).__name__ == "CustomRoot":
        operands = root.in_avals[2], root.out_aval[0] if root.has_aux else root.out_aval
        shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), operands)
        return trace(root.f, *shapes).program
    if eqn.primitive.name != "custom_jvp_call":
        return None
    name, _, file = eqn.params["call_jaxpr"].jaxpr.debug_info.func_src_info.partition(" at ")
    if name != "_custom_root" or not file.startswith(JAX):
        return None
    # JAX 0.10 keeps the function only in the closure of the derivative rule.
    pending, seen = [eqn.params["jvp_jaxpr_fun"]], set()
    for x in pending:
        if type(x).__name__ == "_RootTuple" and hasattr(x.f, "eqns"):
            return program_of(x.f)
        holds = isinstance(x, tuple | CellType) or type(x).__name__ in ("WrappedFun", "Unhashable")
        if id(x) not in seen and (holds or isinstance(x, FunctionType)):
            seen.add(id(x))
            pending += gc.get_referents(x) if holds else x.__closure__ or ()
    return None


def _arguments(node: Node) -> dict[str, Var]:
    """The named arguments of the innermost library call around `node` that recorded them."""
    calls = (eqn.params["arguments"] for eqn in node.origin[::-1] if "arguments" in eqn.params)
    return next(calls, {})


def _uses(flow: Flow, var: Var) -> list[Node]:
    """The operations that read `var`, or a rearrangement or a cast of it."""
    passing = REARRANGING | {"convert_element_type"}
    copies = flow.downstream([var], lambda edge: edge.node.name in passing and edge.position == 0)
    return [edge.node for x in copies for edge in flow.leaving[x] if edge.target not in copies]


def _example(flow: Flow, var: Var, known: dict[Var, Any]) -> Any:
    """An example value of `var`, with distinct numbers for those that only a run would give."""
    if isinstance(var, Const):
        return np.asarray(var.value)
    if (edges := flow.entering[var]) and edges[0].node.name in CUSTOM:
        return _example(flow, edges[0].source, known)
    if var not in known:
        node, known[var] = flow.producer(var), None
        if node and node.name in _CHEAP and len(known) < 200:
            operands = [_example(flow, x, known) for x in node.inputs]
            with jax.ensure_compile_time_eval():
                known.update(zip(node.outputs, map(np.asarray, node.bind(*operands)), strict=True))
        else:
            numbers = np.random.default_rng(len(known)).random() + np.arange(var.size)
            known[var] = numbers.reshape(var.shape).astype(var.dtype)
    return known[var]


def _interp_jumps(node: Node, flow: Flow) -> bool:
    """Whether a node of `interp` jumps: at a repeated knot, or at a `left` or `right` value.

    The latter jump only if they differ from the value at that end.

    Knots that are data are taken to differ. The search for hidden jumps checks that.
    """
    given, value = _arguments(node), partial(_example, flow, known={})
    if not (node.name in (*_ORDERINGS, "rem") and "xp" in given and "fp" in given):
        return not given
    at_knots = node.name == "rem" or inside_jax_function(node, "searchsorted")
    knots = value(given["xp"])
    if "period" in given:
        knots = knots % abs(value(given["period"]))
    elif isinstance(given["xp"], Const) and (np.diff(knots) < 0).any():
        return at_knots
    order = np.argsort(knots, axis=-1, kind="stable")
    if (repeated := np.diff(np.take_along_axis(knots, order, -1)) == 0).any():
        heights = value(given["fp"])
        if (
            heights.shape != knots.shape
            or np.diff(np.take_along_axis(heights, order, -1))[repeated].any()
        ):
            return at_knots
    for name, end in (("left", 0), ("right", -1)):
        if name in given and set(_uses(flow, given[name])) & set(_uses(flow, node.outputs[0])):
            return bool(np.any(value(given[name]).ravel()[:, None] != value(given["fp"])[..., end]))
    return False


def _quantile_jumps(node: Node, flow: Flow) -> bool:
    """Whether a node of `quantile` jumps.

    Only the linear method is continuous in the level, and none is in the weights.
    """
    if tests_finiteness(node):
        return any(name.startswith("nan") for name, _ in library_calls(node))
    if node.name not in ("floor", "ceil"):
        return node.name != "convert_element_type"  # of a number that is whole already
    fractions = (use for use in _uses(flow, node.inputs[0]) if use.name == "sub")
    return not any(use.name == "mul" for x in fractions for use in _uses(flow, x.outputs[0]))


def _logsumexp_jumps(node: Node, flow: Flow) -> bool:
    """Whether a node of `logsumexp` jumps: only the sign of the sum does, if returned."""
    return node.name == "sign" and {use.name for use in _uses(flow, node.outputs[0])} != {"lt"}


def _cutoff_jumps(node: Node, flow: Flow) -> bool:
    """Whether dropping small singular values is a jump: not if they are mere rounding errors."""
    if node.name not in _ORDERINGS:
        return False
    counts = flow.downstream(node.outputs, lambda e: e.node.name in ("and", "convert_element_type"))
    if any(edge.node.name == "reduce_sum" for var in counts for edge in flow.leaving[var]):
        return True  # the rank
    given = _arguments(node)
    cutoff = given.get("rcond") or given.get("rtol")
    rounding = 1e4 * jnp.finfo(node.inputs[0].dtype).eps
    return cutoff is not None and bool(np.any(_example(flow, cutoff, {}) > rounding))


_EXCEPTIONS = {
    "interp": _interp_jumps,
    "quantile": _quantile_jumps,
    "logsumexp": _logsumexp_jumps,
    "lstsq": _cutoff_jumps,
    "pinv": _cutoff_jumps,
    "fmax": lambda node, _: tests_finiteness(node),
    "fmin": lambda node, _: tests_finiteness(node),
    "gammasgn": lambda node, _: node.name == "floor",
    "expn": lambda node, _: node.name == "floor",  # of its order
}
