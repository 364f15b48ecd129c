"""Turns a program into machine code, and calls it on NumPy arrays."""

import ctypes
import functools
import importlib.util
import operator
import os
import platform
import sys
import threading
import weakref
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..estimators._ir.cost import power_of_two_below
from ..estimators._ir.endless import Endless
from ..estimators._ir.flow import Flow
from ..estimators._ir.program import Program, Var
from .arrays import Buffer, Memory
from .code import INDEX, Code, Value
from .compiler import Compiler
from .indices import as_value
from .parameters import require_known
from .rewriting import contracted, fused, with_reciprocals
from .scalars import OPERATIONS

_FLUSH_TO_ZERO = 0x8040  # subnormal numbers count as 0, as they do in XLA
# Unless LLVM knows that, it turns comparisons into tests of bits, which are slower and disagree.
_FLUSHING = '"denormal-fp-math"="preserve-sign,preserve-sign"'
_MOST_BYTES = 2**26  # of scratch memory
_ALIGNMENT = 64
_SMALL = 600  # nodes
_COMPILING = threading.Lock()
_UNSET = np.zeros(1, np.int64)


def available() -> bool:
    tested = platform.machine() == "x86_64" and sys.platform == "linux"
    return (
        tested
        and bool(importlib.util.find_spec("llvmlite"))
        and os.environ.get("DSIM_NATIVE") != "0"
    )


@functools.cache
def _llvm() -> Any:
    import llvmlite.binding as llvm  # only where it is installed

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm


def vector_width(program: Program, own: int) -> int:
    """Several registers, so that one works while another waits.

    More take longer to compile, and wait longer for the slowest lane of a loop.
    """
    nodes = [node for node, _ in program.walk()]
    varying = Flow(program).downstream(program.inputs[-own:])
    uneven = any(node.name == "while" and node.bodies[0].outputs[0] in varying for node in nodes)
    return 8 if uneven or len(nodes) > _SMALL else 16


@functools.cache
def _scratch_limit(width: int) -> int:
    """Above this, fewer lanes pay: to stay in the cache, but only while they fill a register."""
    register, cache = (8, 2**21) if _llvm().get_host_cpu_features().get("avx512f") else (4, 2**19)
    return cache if width > register else _MOST_BYTES


class Native:
    """`program` takes inputs that all lanes share, and then `own` that they do not.

    Args:
        wait: Calls the function that it is given, which spends a long time outside Python.

    Raises:
        Unsupported: If it is one for XLA.
    """

    def __init__(
        self, program: Program, own: int, lanes: int, wait: Callable = operator.call
    ) -> None:
        require_known(program)
        self.program, self.own = contracted(with_reciprocals(program, own)), own
        self.width = min(vector_width(program, own), power_of_two_below(max(lanes, 2)))
        memory = self._written()
        while self.width > 2 and memory.bytes > _scratch_limit(self.width):
            self.width //= 2
            memory = self._written()
        self._bytes, self._constants = memory.bytes, memory.constants
        self._function = wait(functools.partial(_compiled, _module(memory.code), owner=self))

    def __call__(self, shared: Sequence[Any], own: Sequence[Any], flag: Any = _UNSET) -> list[Any]:
        """Those in `own`, and the results, have a last axis of lanes.

        Once `flag[0]` is -1, it returns soon, with results that mean nothing.
        """
        count = np.shape(own[0])[-1]
        lanes = -(-count // self.width) * self.width
        filled = [
            np.take(x, np.arange(lanes), -1, mode="clip") if lanes > count else x for x in own
        ]
        arrays = []
        for i, (var, x) in enumerate(zip(self.program.inputs, [*shared, *filled], strict=True)):
            arrays.append(np.asarray(x, var.dtype, order="C"))
            if arrays[-1].shape != var.shape + (lanes,) * (i >= len(shared)):
                raise TypeError(f"Compiled for the shape {var.shape}, but given {np.shape(x)}.")
        results = [np.empty((*var.shape, lanes), var.dtype) for var in self.program.outputs]
        table = np.array([x.ctypes.data for x in (*arrays, *results, *self._constants)], np.uintp)
        scratch = np.empty(self._bytes + _ALIGNMENT, np.uint8)
        aligned = -(-scratch.ctypes.data // _ALIGNMENT) * _ALIGNMENT
        if endless := self._function(table.ctypes.data, aligned, flag.ctypes.data, lanes):
            raise ValueError(str(Endless(self._loops[endless - 1])))
        return [x[..., :count] for x in results]

    def _written(self) -> Memory:
        """What the lanes share is computed once, and then each vector of them in turn."""
        program, code = self.program, Code(self.width)
        memory = Memory(code, len(program.inputs) + len(program.outputs))
        shared, own = program.inputs[: -self.own], program.inputs[-self.own :]
        varying = Flow(program).downstream(own)
        once, each = (fused(part, OPERATIONS) for part in _parted(program, shared, varying))
        program = replace(program, nodes=once.nodes + each.nodes)
        compiler, lanes = Compiler(memory, program, varying), Value("%lanes", INDEX)
        given = [memory.argument(i, var).array for i, var in enumerate(shared)]
        scope = dict(zip(once.outputs, compiler.run(once, {}, given), strict=True))
        with code.counting(code.binary("udiv", lanes, as_value(self.width))) as vector:
            first = code.binary("mul", vector, as_value(self.width))

            def part(number: int, var: Var) -> Buffer:
                whole = memory.argument(number, var)
                size = code.binary("mul", first, as_value(var.dtype.itemsize))
                pointer = code.name(f"getelementptr i8, ptr {whole.pointer}, {code.typed(size)}")
                return replace(whole, pointer=pointer, lanes=True, stride=lanes)

            parts = [part(*x) for x in enumerate((*own, *program.outputs), len(shared))]
            results = compiler.run(each, scope, [x.array for x in parts[: self.own]])
            for buffer, x in zip(parts[self.own :], results, strict=True):
                memory.write(buffer, x)
        self._loops = compiler.loops
        return memory


def _parted(
    program: Program, shared: tuple[Var, ...], varying: set[Var]
) -> tuple[Program, Program]:
    once, each, late = [], [], set(varying)
    for node in program.nodes:
        if late.isdisjoint(node.reads):
            once.append(node)
        else:
            each.append(node)
            late.update(node.outputs)
    rest = Program(program.inputs[len(shared) :], tuple(each), program.outputs)
    return Program(shared, tuple(once), rest.free), rest


def _module(code: Code) -> str:
    body = "\n".join([*code.prologue, *code.lines])
    declarations = "\n".join(sorted(code.declarations))
    return f"""
{declarations}
declare void @llvm.x86.sse.stmxcsr(ptr)
declare void @llvm.x86.sse.ldmxcsr(ptr)

attributes #0 = {{ noinline {_FLUSHING} }}
define internal i64 @body(ptr noalias %table, ptr noalias %scratch, ptr %flag, i64 %lanes) #0 {{
{body}
ret i64 0
}}

define i64 @run(ptr %table, ptr %scratch, ptr %flag, i64 %lanes) {{
%mode = alloca i32
call void @llvm.x86.sse.stmxcsr(ptr %mode)
%usual = load i32, ptr %mode
%flushing = or i32 %usual, {_FLUSH_TO_ZERO}
store i32 %flushing, ptr %mode
call void @llvm.x86.sse.ldmxcsr(ptr %mode)
%endless = call i64 @body(ptr %table, ptr %scratch, ptr %flag, i64 %lanes)
store i32 %usual, ptr %mode
call void @llvm.x86.sse.ldmxcsr(ptr %mode)
ret i64 %endless
}}
"""


def _compiled(text: str, owner: Any) -> Any:
    """A function that can be called as long as its owner lives."""
    llvm = _llvm()
    with _COMPILING:
        machine = llvm.Target.from_default_triple().create_target_machine(
            llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten(), opt=1, jit=True
        )
        context = llvm.create_context()
        module = llvm.parse_assembly(text, context)
        module.triple, module.data_layout = machine.triple, str(machine.target_data)
        module.verify()
        passes = llvm.create_new_module_pass_manager()
        passes.add_sroa_pass()
        passes.add_instruction_combine_pass()
        passes.add_sroa_pass()
        passes.add_simplify_cfg_pass()
        passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options()))
        engine = llvm.create_mcjit_compiler(module, machine)
        engine.finalize_object()
        # The garbage collector would free these in any order, and the context must go last.
        weakref.finalize(owner, lambda: (engine.close(), context.close()))
        signature = ctypes.CFUNCTYPE(ctypes.c_int64, *[ctypes.c_void_p] * 3, ctypes.c_int64)
        return signature(engine.get_function_address("run"))
