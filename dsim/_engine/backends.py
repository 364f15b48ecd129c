"""Compiles a function of independent lanes: natively for a CPU, or by XLA for any devices.

Such a function is `f(runner, shared, own)`, where `own` and the result are pytrees with a last
axis of lanes. The native compiler traces it for one lane, without that axis. So it must treat the
lanes alike, and leave its programs to the `runner`.
"""

import contextlib
import functools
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
from ..estimators._ir.program import Program, trace
from ..optim._defaults import standard_settings
from ..samplers.streams import Stream
from .halting import interruptibly, new_flag
from .inlining import call, flattened
from .lanes import Lanes, unhalted

Devices = tuple[Any, ...]  # none stands for JAX's default device

_AXIS = "lanes"
_NEVER_SET = new_flag()
# Older versions of XLA drop optimisation barriers before they fuse.
_CPU_OPTIONS = {"xla_disable_hlo_passes": "cse_barrier_expander"}


def on_cpu(devices: Devices) -> bool:
    chosen = devices[0] if devices else jax.config.jax_default_device  # type: ignore[attr-defined]
    return (getattr(chosen, "platform", chosen) or jax.default_backend()) == "cpu"


def compiler_options(devices: Devices) -> dict[str, Any] | None:
    return dict(_CPU_OPTIONS) if on_cpu(devices) else None


Turn = Callable[[Array, Any], tuple[Any, Any]]  # (number, state) -> (state, has it failed?)


class Runner(Protocol):
    """How a backend runs programs and loops on its lanes."""

    def replicate(self, program: Program, inputs: Sequence[Any], stream: Stream) -> list[Array]:
        """The outputs of a program whose last input is a vector of uniforms from `stream`."""

    def apply(self, program: Program, shared: Sequence[Any], own: Sequence[Any]) -> list[Array]: ...

    def repeat(self, count: Array, turn: Turn, state: Any) -> Any:
        """The state after `count` turns. It may stop sooner, after one that has failed."""


class OneLane:
    """The `Runner` for the native compiler, which traces a single lane."""

    def replicate(self, program: Program, inputs: Sequence[Any], stream: Stream) -> list[Array]:
        return call(program, [*inputs, stream(jnp.arange(program.inputs[-1].size))])

    def apply(self, program: Program, shared: Sequence[Any], own: Sequence[Any]) -> list[Array]:
        return call(program, [*shared, *own])

    def repeat(self, count: Array, turn: Turn, state: Any) -> Any:
        return lax.fori_loop(0, count, lambda *now: turn(*now)[0], state)


class AllLanes:
    """The `Runner` for XLA, whose arrays have a last axis of lanes."""

    def __init__(self, flag: Any = None) -> None:
        self.flag = flag

    def replicate(self, program: Program, inputs: Sequence[Any], stream: Stream) -> list[Array]:
        given = [jnp.asarray(x, var.dtype) for x, var in zip(inputs, program.inputs, strict=False)]
        return Lanes(program, stream.lanes.size, stream, flag=self.flag)(given)

    def apply(self, program: Program, shared: Sequence[Any], own: Sequence[Any]) -> list[Array]:
        return Lanes(program, own[0].shape[-1], own=len(own), flag=self.flag).on(shared, own)

    def repeat(self, count: Array, turn: Turn, state: Any) -> Any:
        def goes_on(now: tuple) -> Any:
            return (now[0] < count) & ~now[2] & unhalted(self.flag, now[0])

        start = jnp.zeros_like(count), state, np.False_
        return lax.while_loop(goes_on, lambda now: (now[0] + 1, *turn(*now[:2])), start)[1]


Function = Callable[[Runner, Any, Any], Any]


def across(devices: Devices, function: Function, flag: Any = None) -> Callable[[Any, Any], Any]:
    """`function` of (shared, own), for XLA to trace, with the lanes split among the devices.

    Every device gets all the results.
    """

    def whole(shared: Any, own: Any) -> Any:
        return function(AllLanes(flag), shared, own)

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

    def halting(shared: Any, own: Any, flag: Array) -> Any:
        # Other devices have only a copy of the flag.
        return across(devices, function, None if devices else flag)(shared, own)

    return jax.jit(halting, **placed).lower(shared, own, new_flag())


class Executable:
    """`function`, compiled for arguments with these shapes and types. It returns NumPy arrays.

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
                lowered = _lowered(function, *self._shapes, devices)  # type: ignore[call-arg]
                compile = jax.enable_x64(True)(lowered.compile)
                self._xla = _waited(functools.partial(compile, compiler_options(devices)))
        self.flexible = bool(self._native)

    def __call__(self, shared: Any, own: Any, brief: bool = False) -> Any:
        """Runs it. Ctrl-C can stop the call, unless it is declared `brief`."""
        run = functools.partial(self._run, shared, own)
        return run(_NEVER_SET) if brief else interruptibly(run)

    def _run(self, shared: Any, own: Any, flag: Any) -> Any:
        if self._native:
            results = self._native(jax.tree.leaves(shared), jax.tree.leaves(own), flag)
            return self._results.unflatten(results)
        with jax.enable_x64(True), standard_settings():  # settings belong to one thread
            given = jax.tree.map(_cast, (shared, own), self._shapes)
            return jax.tree.map(np.asarray, self._xla(*given, flag))

    def _natively(self, function: Function, shared: Any, own: Any) -> machine.Native:
        lane = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[:-1], x.dtype), own)
        traced = trace(lambda shared, lane: function(OneLane(), shared, lane), shared, lane)
        self._results: Any = jax.tree.structure(traced.result)
        leaves = jax.tree.leaves(own)
        return machine.Native(
            flattened(traced.program, EXPANSIONS), len(leaves), leaves[0].shape[-1], _waited
        )


def _waited(compile: Callable[[], Any]) -> Any:
    return interruptibly(lambda _: compile())


def _cast(x: Any, like: Any) -> Any:
    return x if isinstance(x, jax.Array) and x.dtype == like.dtype else np.asarray(x, like.dtype)
