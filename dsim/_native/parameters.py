"""The parameters of primitives that the compiler understands. Any other is left to XLA."""

from collections.abc import Callable
from typing import Any

from jax import lax

from ..estimators._ir.program import CONTROL, Node, Program
from .code import Unsupported

_MODES = lax.GatherScatterMode
_ACCURACIES = (None, lax.AccuracyMode.DEFAULT, lax.AccuracyMode.HIGHEST)  # but no `Tolerance`
_INDEXING = "dimension_numbers indices_are_sorted unique_indices mode"
_SCATTERS = ("add", "sub", "mul", "min", "max")

# Each is either read by the primitive's rule, shown by the type of the result, or only a promise.
_KEYS = {
    name: frozenset(keys.split())
    for names, keys in {
        "argmax argmin": "axes index_dtype",
        "bitcast_convert_type": "new_dtype",
        "broadcast_in_dim": "broadcast_dimensions shape",
        "concatenate": "dimension",
        "convert_element_type": "new_dtype weak_type",
        "cummax cummin cumprod cumsum": "axis reverse",
        "dot_general": "dimension_numbers precision preferred_element_type",
        "dynamic_slice": "slice_sizes",
        "empty empty2": "dtype shape memory_space",
        "gather": f"{_INDEXING} fill_value slice_sizes",
        "integer_pow": "y",
        "iota": "dimension dtype shape",
        "mul": "out_dtype",
        "pad": "padding_config",
        "platform_index": "platforms",
        "polynomial": "unroll",
        "reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum reduce_xor": "axes",
        "reshape": "dimensions new_sizes",
        "rev squeeze": "dimensions",
        "round": "rounding_method",
        " ".join(["scatter", *(f"scatter{x}{name}" for x in "-_" for name in _SCATTERS)]): (
            f"{_INDEXING} update_jaxpr update_consts"
        ),
        "slice": "start_indices limit_indices strides",
        "sort": "dimension is_stable num_keys",
        "split": "axis sizes",
        "stack unstack": "axis",
        "tile": "reps",
        "top_k": "axis is_stable k",
        "transpose": "permutation",
    }.items()
    for name in names.split()
}


def _unsharded(node: Node, sharding: Any) -> bool:
    return sharding is None or getattr(getattr(sharding, "mesh", None), "empty", False)


def _plain_precision(node: Node, precision: Any) -> bool:
    """A CPU ignores a level of precision, but not an algorithm."""
    levels = precision if isinstance(precision, tuple) else (precision,)
    return all(level is None or isinstance(level, lax.Precision) for level in levels)


def _plain_update(node: Node, update: Any) -> bool:
    """The others are named after their update. That of `scatter` comes from `.at[].apply`."""
    return update is None or node.name != "scatter"


_VALUES: dict[str, Callable[[Node, Any], bool]] = {
    "accuracy": lambda _, accuracy: accuracy in _ACCURACIES,
    "sharding": _unsharded,
    "out_sharding": _unsharded,
    "mode": lambda _, mode: mode in (_MODES.CLIP, _MODES.FILL_OR_DROP, _MODES.PROMISE_IN_BOUNDS),
    "precision": _plain_precision,
    "rounding_method": lambda _, method: method in (0, 1),
    "update_jaxpr": _plain_update,
    "update_consts": lambda _, constants: not constants,
}
_ANYWHERE = frozenset(("accuracy", "sharding", "out_sharding"))


def unknown_parameter(node: Node) -> str:
    """The first of its parameters whose name or value is not known, if any."""
    for key, value in node.params.items():
        known = key in _ANYWHERE or key in _KEYS.get(node.name, ())
        if not known or (key in _VALUES and not _VALUES[key](node, value)):
            return key
    return ""


def require_known(program: Program) -> None:
    for node, _ in program.walk():
        if node.name not in CONTROL and (key := unknown_parameter(node)):
            raise Unsupported(f"{node.name} with {key}={node.params[key]!r}")
