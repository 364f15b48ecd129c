"""Compiles a function of independent lanes: natively for a CPU, or by XLA for any devices.

Such a function is `f(runner, shared, own)`, where `own` and the result are pytrees with a last
axis of lanes. The native compiler traces it for one lane, without that axis. So it must treat the
lanes alike, and leave its programs to the `runner`.
"""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .._native import machine
from .._native.code import Unsupported
from .._native.expansions import EXPANSIONS
from ..estimators.program import Program, trace
from ..samplers.streams import Stream
from .inlining import call, flattened
from .lanes import Lanes

Devices = tuple[Any, ...]  # none stands for JAX's default device

_AXIS = "lanes"
# Older versions of XLA drop optimisation barriers before they fuse.
_CPU_OPTIONS = {"xla_disable_hlo_passes": "cse_barrier_expander"}


def on_cpu(devices: Devices) -> bool:
    chosen = devices[0] if devices else jax.config.jax_default_device  # type: ignore[attr-defined]
    return (getattr(chosen, "platform", chosen) or jax.default_backend()) == "cpu"


def compiler_options(devices: Devices) -> dict[str, Any] | None:
    return dict(_CPU_OPTIONS) if on_cpu(devices) else None


class Runner(Protocol):
    def replicate(self, program: Program, inputs: Sequence[Any], stream: Stream) -> list[Array]:
        """The program's last input is a vector of uniforms."""

    def apply(self, program: Program, shared: Sequence[Any], own: Sequence[Any]) -> list[Array]: ...


class OneLane:
    def replicate(self, program: Program, inputs: Sequence[Any], stream: Stream) -> list[Array]:
        return call(program, [*inputs, stream(jnp.arange(program.inputs[-1].size))])

    def apply(self, program: Program, shared: Sequence[Any], own: Sequence[Any]) -> list[Array]:
        return call(program, [*shared, *own])


class AllLanes:
    def replicate(self, program: Program, inputs: Sequence[Any], stream: Stream) -> list[Array]:
        given = [jnp.asarray(x, var.dtype) for x, var in zip(inputs, program.inputs, strict=False)]
        return Lanes(program, stream.lanes.size, stream)(given)

    def apply(self, program: Program, shared: Sequence[Any], own: Sequence[Any]) -> list[Array]:
        return Lanes(program, own[0].shape[-1], own=len(own)).on(shared, own)


Function = Callable[[Runner, Any, Any], Any]


def across(devices: Devices, function: Function) -> Callable[[Any, Any], Any]:
    """For XLA to trace. Each device takes some lanes, and all get all the results."""

    def whole(shared: Any, own: Any) -> Any:
        return function(AllLanes(), shared, own)

    def part(shared: Any, own: Any) -> Any:
        count = jax.tree.leaves(own)[0].shape[-1]
        each = -(-count // len(devices))
        mine = jnp.minimum(lax.axis_index(_AXIS) * each + jnp.arange(each), count - 1)
        results = whole(shared, jax.tree.map(lambda x: x[..., mine], own))
        return _gathered(results, count)

    if not devices:
        return whole
    same = PartitionSpec()
    return jax.shard_map(part, mesh=_mesh(devices), in_specs=same, out_specs=same, check_vma=False)


def _gathered(results: Any, count: int) -> Any:
    """Every device's lanes, in one message for each type of number."""
    structure: Any
    leaves, structure = jax.tree.flatten(results)
    found: dict[int, Array] = {}
    for dtype in dict.fromkeys(x.dtype for x in leaves):
        rows = {i: x.reshape(-1, x.shape[-1]) for i, x in enumerate(leaves) if x.dtype == dtype}
        joined = lax.all_gather(jnp.concatenate(list(rows.values())), _AXIS, axis=1, tiled=True)
        parts = jnp.split(joined[:, :count], np.cumsum(list(map(len, rows.values())))[:-1])
        found |= dict(zip(rows, parts, strict=True))
    return structure.unflatten(found[i].reshape(*x.shape[:-1], count) for i, x in enumerate(leaves))


def _mesh(devices: Devices) -> Mesh:
    return Mesh(np.array(devices), (_AXIS,))


def _lowered(function: Function, shared: Any, own: Any, devices: Devices) -> jax.stages.Lowered:
    placed: Any = (
        {"in_shardings": NamedSharding(_mesh(devices), PartitionSpec())} if devices else {}
    )
    return jax.jit(across(devices, function), **placed).lower(shared, own)


class Executable:
    """`function`, for arguments with the shapes and types of these. It returns NumPy arrays.

    Attributes:
        flexible: Whether it also takes fewer lanes.
    """

    def __init__(self, function: Function, shared: Any, own: Any, devices: Devices) -> None:
        self._shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), (shared, own))
        self._native: machine.Native | None = None
        with jax.enable_x64(True):
            if machine.available() and not devices and on_cpu(devices):
                with contextlib.suppress(Unsupported):
                    self._native = self._natively(function, *self._shapes)
            if not self._native:
                options = compiler_options(devices)
                self._xla = _lowered(function, *self._shapes, devices).compile(options)  # type: ignore[call-arg]
        self.flexible = bool(self._native)

    def __call__(self, shared: Any, own: Any) -> Any:
        if self._native:
            return self._results.unflatten(self._native(*map(jax.tree.leaves, (shared, own))))
        with jax.enable_x64(True):  # the setting belongs to one thread
            given = jax.tree.map(_cast, (shared, own), self._shapes)
            return jax.tree.map(np.asarray, self._xla(*given))

    def _natively(self, function: Function, shared: Any, own: Any) -> machine.Native:
        lane = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[:-1], x.dtype), own)
        traced = trace(lambda shared, lane: function(OneLane(), shared, lane), shared, lane)
        self._results: Any = jax.tree.structure(traced.result)
        leaves = jax.tree.leaves(own)
        return machine.Native(
            flattened(traced.program, EXPANSIONS), len(leaves), leaves[0].shape[-1]
        )


def _cast(x: Any, like: Any) -> Any:
    return x if isinstance(x, jax.Array) and x.dtype == like.dtype else np.asarray(x, like.dtype)
