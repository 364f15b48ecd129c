"""Where in the user's code, or in which library function, a node was written."""

import linecache
import os
import sys
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

from .. import samplers
from .primitives import CONTINUOUS_FUNCTIONS, SMOOTH_FUNCTIONS
from .program import JAX, Node


def _folder(path: str | None) -> str:
    return os.path.dirname(path or "") + os.sep


_SAMPLERS = _folder(samplers.__file__)
_PACKAGE = _folder(os.path.dirname(__file__))
_MODELS = _PACKAGE + "models" + os.sep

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
    """A notebook's cell by its number, and a built-in model by its path within the package."""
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
    """Calls a function, and vouches that the comparisons in its library code are no jumps."""
    return function(*operands)


def inside_continuous_function(node: Node) -> bool:
    """Whether `node` is a detail of a library function that is known to be continuous.

    In the program of a derivative, the function's slope must be continuous too.
    """
    return _inside(node, SMOOTH_FUNCTIONS if node.derived_from else CONTINUOUS_FUNCTIONS)


def inside_smooth_function(node: Node) -> bool:
    return _inside(node, SMOOTH_FUNCTIONS)


def inside_jax_function(node: Node, name: str) -> bool:
    found = (function for eqn in node.origin for function in _functions(eqn))
    return any(file.startswith(JAX) and own.lstrip("_") == name for own, file in found)


def _inside(node: Node, names: frozenset[str]) -> bool:
    return any(_among(names, *function) for eqn in node.origin for function in _functions(eqn))


def _functions(eqn: Any) -> Iterator[tuple[str, str]]:
    """The name and file of the library functions that `eqn` calls, or is a part of."""
    if (callee := eqn.params.get("call_jaxpr", eqn.params.get("jaxpr"))) is not None:
        name, _, file = getattr(callee, "jaxpr", callee).debug_info.func_src_info.partition(" at ")
        yield name, file
    for frame in _frames(eqn):
        if not is_library(frame.file_name):
            return
        yield frame.function_name, frame.file_name


def _among(names: frozenset[str], name: str, file: str) -> bool:
    if file.startswith(_SAMPLERS):
        law, _, method = name.partition(".")
        discrete = getattr(getattr(samplers, law, None), "discrete", None)
        if law in _SMOOTH_LAWS:
            return method in ("cdf", "inverse_cdf", "log_prob")
        bends = method == "cdf" and names is SMOOTH_FUNCTIONS
        return discrete is False and method in ("cdf", "inverse_cdf") and not bends
    if file == __file__:
        return name == smoothly.__name__
    return file.startswith(JAX) and name.lstrip("_") in names
