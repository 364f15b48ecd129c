"""A model: a pure function of parameters and uniforms, and the shape of those uniforms."""

import functools
import math
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any

Uniforms = int | Sequence[int] | Mapping[str, "Uniforms"]


class Model:
    """`function(theta, u, *args)`, where `u` holds independent uniforms in the declared form.

    Calling a model calls its function, so it can be jitted, mapped and differentiated as it is.
    """

    # Compiled forms live and die with the model, but are no part of its state.
    __slots__ = ("__dict__", "__weakref__", "_traces")
    _traces: dict[Any, Any]

    def __init__(self, function: Callable[..., Any], uniforms: Uniforms) -> None:
        if not callable(function):
            raise TypeError(f"A model needs a function of (theta, u), but got {function!r}.")
        functools.update_wrapper(self, function, updated=())
        self.function, self.uniforms = function, check_uniforms(uniforms)

    def __call__(self, theta: Any, u: Any, *args: Any) -> Any:
        return self.function(theta, u, *args)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self)

    def __repr__(self) -> str:
        return f"Model({getattr(self, '__name__', self.function)}, uniforms={self.uniforms})"


def model(uniforms: Uniforms) -> Callable[[Callable[..., Any]], Model]:
    """Declare a function `f(theta, u, *args)` as a model.

    Args:
        uniforms: How many uniforms one replication takes: a count, a shape, or a dict of these.
            `u` arrives in that form; a count k gives the shape (k,).
    """
    if callable(uniforms):
        raise TypeError("Say how many uniforms the model takes: write @dsim.model(uniforms=...).")
    return functools.partial(Model, uniforms=check_uniforms(uniforms))


def traces_of(model: Model) -> dict[Any, Any]:
    """The cache of a model's traced programs."""
    if not hasattr(model, "_traces"):
        model._traces = {}
    return model._traces


def check_uniforms(uniforms: Any) -> Any:
    if isinstance(uniforms, Mapping):
        return {key: check_uniforms(value) for key, value in uniforms.items()}
    problem = f"uniforms must be a count, a shape or a dict of these, but is {uniforms!r}."
    try:
        sizes = uniforms if isinstance(uniforms, Sequence) else [uniforms]
        shape = tuple(map(operator.index, sizes))
    except TypeError:
        raise TypeError(problem) from None
    if any(size < 0 for size in shape):
        raise ValueError(problem)
    return shape


def count_uniforms(shapes: Any) -> int:
    if isinstance(shapes, dict):
        return sum(map(count_uniforms, shapes.values()))
    return math.prod(shapes)


def arrange_uniforms(shapes: Any, flat: Any) -> Any:
    """A vector of uniforms in the form that a model declared."""
    if not isinstance(shapes, dict):
        return flat.reshape(shapes)
    arranged, start = {}, 0
    for key, inner in shapes.items():
        end = start + count_uniforms(inner)
        arranged[key], start = arrange_uniforms(inner, flat[start:end]), end
    return arranged
