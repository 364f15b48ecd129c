"""Where in the user's code, or in which library function, a node was written."""

import linecache
import os
import sys
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

from ... import samplers
from .primitives import CONTINUOUS_FUNCTIONS, SMOOTH_FUNCTIONS
from .program import JAX, Node


def _folder(path: str | None) -> str:
    return os.path.dirname(path or "") + os.sep


_SAMPLERS = _folder(samplers.__file__)
_PACKAGE = _folder(samplers.__path__[0])
_MODELS = _PACKAGE + "models" + os.sep

# Not `jax.random`, whose `gamma` and `beta` are other functions.
_MATHEMATICS = tuple(
    os.path.join(JAX, "_src", folder, "")
    for folder in ("numpy", "scipy", "nn", "ops", "lax", "third_party")
)

# At an end of their support, the others have a kink in the CDF and may have a jump in the density.
_SMOOTH_LAWS = ("Normal", "LogNormal", "StudentT")

T = TypeVar("T")

# The only jump that dsim itself adds to a model.
OWN_LINE = "the comparison of the output with a level"


def is_library(file: str) -> bool:
    """Whether a file belongs to JAX or dsim. The built-in models count as a user's."""
    return file.startswith((JAX, _PACKAGE)) and not file.startswith(_MODELS)


def _frames(eqn: Any) -> Iterator[Any]:
    """The calls that led to an equation, innermost first, as far out as the tracer."""
    for frame in getattr(eqn.source_info.traceback, "frames", ()):
        if frame.file_name.startswith(JAX) and frame.function_name.startswith("trace_to_jaxpr"):
            return
        yield frame


def place(file: str, line: int | None) -> str:
    """`file:line` for a user: a notebook cell by number, a built-in model by its short path."""
    shell = "IPython" in sys.modules and sys.modules["IPython"].get_ipython()
    name_cell = shell and getattr(shell.compile, "format_code_name", None)
    if name_cell and (cell := name_cell(file)):
        return f"cell {cell[1]}, line {line}"
    if file.startswith(_MODELS):
        file = os.path.join("dsim", file.removeprefix(_PACKAGE))
    return f"{file}:{line}"


def location(node: Node) -> str:
    """The user's line that made `node`, as `file:line (code)`."""
    for eqn in reversed(node.origin):
        for frame in _frames(eqn):
            if not is_library(frame.file_name):
                code = linecache.getline(frame.file_name, frame.line_num).strip()
                return place(frame.file_name, frame.line_num) + (f" (`{code}`)" if code else "")
    return OWN_LINE


def smoothly(function: Callable[..., T], *operands: Any) -> T:
    """Calls a function, and tells the analyses that its library code has no jumps."""
    return function(*operands)


def trusted_functions(node: Node, smooth: bool = False) -> list[str]:
    """The library functions around `node` that are continuous, or `smooth`, for usual arguments.

    Where a function has been differentiated, its slope must be continuous too.
    """
    smooth = smooth or differentiated(node)
    return [name for name, file in library_calls(node) if _is_trusted(name, file, smooth)]


def differentiated(node: Node) -> bool:
    """Whether `node` is part of a derivative: a Hessian's first step, or one in the model."""
    scopes = (str(eqn.source_info.name_stack) for eqn in node.origin)
    return bool(node.derived_from) or any("jvp(" in scope for scope in scopes)


def inside_continuous_function(node: Node) -> bool:
    return bool(trusted_functions(node))


def inside_smooth_function(node: Node) -> bool:
    return bool(trusted_functions(node, smooth=True))


def library_calls(node: Node) -> Iterator[tuple[str, str]]:
    """The name and file of the library functions that `node` is a part of, innermost first.

    They end at the user's code, so that a callback is not trusted because its caller is.
    """
    for eqn in reversed(node.origin):
        for name, file in _functions(eqn):
            if not is_library(file):
                return
            yield name.lstrip("_"), file


def inside_jax_function(node: Node, name: str) -> bool:
    return any(own == name and file.startswith(JAX) for own, file in library_calls(node))


def _functions(eqn: Any) -> Iterator[tuple[str, str]]:
    """The function that `eqn` calls, if it is a library's, and those that it is a part of."""
    if (callee := eqn.params.get("call_jaxpr", eqn.params.get("jaxpr"))) is not None:
        name, _, file = getattr(callee, "jaxpr", callee).debug_info.func_src_info.partition(" at ")
        if is_library(file):
            yield name, file
    yield from ((frame.function_name, frame.file_name) for frame in _frames(eqn))


def _is_trusted(name: str, file: str, smooth: bool) -> bool:
    if file.startswith(_SAMPLERS):
        law, _, method = name.partition(".")
        discrete = getattr(getattr(samplers, law, None), "discrete", None)
        if law in _SMOOTH_LAWS:
            return method in ("cdf", "inverse_cdf", "log_prob")
        return discrete is False and (method == "inverse_cdf" or (method == "cdf" and not smooth))
    if file == __file__:
        return name == smoothly.__name__
    names = SMOOTH_FUNCTIONS if smooth else CONTINUOUS_FUNCTIONS
    return file.startswith(_MATHEMATICS) and name in names
