"""Checks what users pass, and puts it in one form."""

import contextlib
import numbers
import operator
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._model import Model
from ..estimators._methods import METHODS
from ..estimators.rule import Estimator
from ..samplers.misuse import refuse_mask
from ..samplers.streams import subkey


def check_model(model: Any) -> Model:
    if not isinstance(model, Model) and (hasattr(model, "horizon") or hasattr(model, "chain")):
        raise TypeError(
            f"Expected a model, but got {model!r}. Of a chain, this function takes "
            "`horizon(steps)` and, unless it is `surrogate`, `until(stop)`. `gradient`, "
            "`expectation`, `cdf`, `hessian`, `compare`, `sweep`, `minimize` and `maximize` also "
            "take `regenerative(...)` and `stationary(...)`."
        )
    if not isinstance(model, Model):
        raise TypeError(
            f"Expected a dsim model, but got {model!r}. Put @dsim.model(uniforms=...) above a "
            "function f(theta, u); if it is a built-in one, call it first, as in "
            "dsim.models.gg1_queue(customers=10)."
        )
    return model


def check_count(n: Any, least: int = 2) -> int:
    """`n` as an integer. A whole float such as 1e6 is accepted."""
    if isinstance(n, bool) or not isinstance(n, numbers.Real):
        raise TypeError(f"n must be a whole number of replications, but is {n!r}.")
    if not (float(n).is_integer() and least <= float(n) < 2**62):
        why = ", since an error bar needs that many" if least > 1 else ""
        raise ValueError(f"n must be a whole number, at least {least}{why}; but n is {n!r}.")
    return int(n)  # type: ignore[call-overload, no-any-return]


def check_whole(name: str, x: Any, least: int = 1, most: int = 2**40, why: str = "") -> int:
    """`x` as an integer from `least` to `most`. In the error, `why` explains `most`."""
    try:
        whole = int(x) if isinstance(x, float) and x % 1 == 0 else operator.index(x)
    except TypeError:
        raise TypeError(f"{name} must be a whole number, but is {x!r}.") from None
    if not least <= whole <= most:
        limit = f"at least {least}" if whole < least else f"at most {most:,}{why and f', {why}'}"
        raise ValueError(f"{name} must be {limit}, but is {whole:,}.")
    return whole


def check_seed(seed: Any) -> int:
    """A 64-bit key from an integer or a JAX key."""
    if isinstance(seed, jax.core.Tracer):
        raise TypeError("seed is being traced. Inside jax.jit or jax.vmap, use dsim.surrogate.")
    dtype = getattr(seed, "dtype", int)
    if jnp.issubdtype(dtype, jax.dtypes.prng_key) and seed.shape == ():
        words = np.asarray(jax.random.key_data(seed)).tolist()
    elif dtype == np.uint32 and np.ndim(seed) == 1:
        words = np.asarray(seed).tolist()
    else:
        try:
            whole = operator.index(seed)
        except TypeError:
            raise TypeError(f"seed must be an integer or one JAX key, but is {seed!r}.") from None
        words = [whole >> shift & 0xFFFFFFFF for shift in range(0, whole.bit_length() + 32, 32)]
    key = 0
    for word in words:
        key = subkey(key, word)
    return key


def check_method(method: Any) -> Estimator | None:
    """The estimator that `method` names, or `None` for "auto"."""
    if isinstance(method, Estimator):
        return method
    if isinstance(method, type) and issubclass(method, Estimator):
        return method()
    if isinstance(method, str) and method.lower() in ("auto", *METHODS):
        return None if method.lower() == "auto" else METHODS[method.lower()]()
    names = ", ".join(f'"{name}"' for name in ("auto", *METHODS))
    raise (ValueError if isinstance(method, str) else TypeError)(
        f"Unknown method {method!r}. Choose {names}, or pass an object such as "
        "dsim.estimators.FD(step=0.01)."
    )


def lists_as_arrays(tree: Any) -> Any:
    """The pytree with each rectangular list of numbers made into an array."""

    def convert(leaf: Any) -> Any:
        if not isinstance(leaf, list):
            return leaf
        traced = any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(leaf))
        return jnp.asarray(leaf) if traced else np.asarray(leaf)

    return jax.tree.map(convert, tree, is_leaf=lambda x: bool(_list_shape(x)))


def _list_shape(value: Any) -> tuple[int, ...] | None:
    if _is_key(value):
        return None
    if not isinstance(value, list):
        return () if isinstance(value, numbers.Real) or getattr(value, "shape", 0) == () else None
    shapes = set(map(_list_shape, value))
    inner = shapes.pop() if len(shapes) == 1 else None
    return None if inner is None else (len(value), *inner)


def as_array(value: Any) -> Any:
    """`value` as an array in the precision in force, or `None` if it holds no real numbers."""
    refuse_mask(value)
    if not isinstance(value, jax.Array):
        if not (isinstance(value, numbers.Real) or hasattr(value, "__array__")):
            return None
        value = np.asarray(value)
        if value.dtype.kind not in "biuf":
            return None
    if jnp.issubdtype(value.dtype, jnp.floating):
        return value.astype(jnp.result_type(float))
    if isinstance(value, jax.core.Tracer) or value.dtype not in (np.int64, np.uint64):
        return value
    narrow = np.asarray(value).astype(jax.dtypes.canonicalize_dtype(value.dtype))
    if (narrow != np.asarray(value)).any():
        raise ValueError("An integer in theta or args needs 64 bits. Compute in float64.")
    return narrow


@jax.tree_util.register_dataclass
@dataclass
class _KeyData:
    words: Any
    impl: Any = field(metadata={"static": True})


def keys_as_data(tree: Any) -> Any:
    """The pytree with each typed JAX key as its raw words, since kernels take plain arrays."""

    def convert(x: Any) -> Any:
        return _KeyData(jax.random.key_data(x), jax.random.key_impl(x)) if _is_key(x) else x

    return jax.tree.map(convert, tree)


def data_as_keys(tree: Any) -> Any:
    """Undoes `keys_as_data`."""

    def convert(x: Any) -> Any:
        return jax.random.wrap_key_data(x.words, impl=x.impl) if isinstance(x, _KeyData) else x

    return jax.tree.map(convert, tree, is_leaf=lambda x: isinstance(x, _KeyData))


def _is_key(x: Any) -> bool:
    return isinstance(x, jax.Array) and jnp.issubdtype(x.dtype, jax.dtypes.prng_key)


def check_parameter(name: str, value: Any) -> Any:
    """`value` as a float array. Raises if it is not real, or is NaN."""
    array = None if _is_key(value) else as_array(value)
    if array is None or jnp.issubdtype(array.dtype, jnp.complexfloating):
        raise TypeError(
            f"{name} must be a real number or an array of them, but is {value!r}. Pass whatever "
            "is not a parameter through `args`."
        )
    if not isinstance(array, jax.core.Tracer) and np.isnan(array).any():
        raise ValueError(f"{name} is NaN. Pass a number.")
    return array.astype(jnp.result_type(float))


def select(theta: Any, wrt: Any) -> Any:
    """The part of a pytree that `wrt` names, as a dict."""
    if wrt is None:
        return theta
    children = jax.tree.flatten_with_path(theta, is_leaf=lambda x: x is not theta)[0]
    parts = {_key(path[0]): child for path, child in children if path}
    keys = list(wrt) if isinstance(wrt, list | tuple | set | Mapping) else [wrt]
    if not keys or any(key not in parts for key in keys):
        cure = f"Choose among {list(parts)}" if parts else "Make theta a dict, or leave wrt out"
        raise ValueError(f"wrt must name keys of theta, but is {wrt!r}. {cure}.")
    return {key: parts[key] for key in keys}


def _key(entry: Any) -> Any:
    return next(getattr(entry, field) for field in ("key", "name", "idx") if hasattr(entry, field))


def check_dtype(dtype: Any) -> Any:
    with contextlib.suppress(TypeError):
        if np.dtype(dtype) in (np.float32, np.float64):
            return np.dtype(dtype).type
    raise ValueError(f"dtype must be jnp.float64, the default, or jnp.float32, but is {dtype!r}.")


def check_devices(devices: Any) -> tuple[Any, ...]:
    """The devices to share the work among, or () for the default device alone."""
    if devices is None:
        return ()
    known = jax.devices()
    if isinstance(devices, numbers.Integral) and not isinstance(devices, bool):
        found = known[: check_whole("devices", devices, 1, len(known), "as many as JAX sees")]
    elif isinstance(devices, str):
        found = known if devices == "all" else []
    else:
        found = list(devices) if isinstance(devices, Iterable) else [devices]
    if not (found and all(isinstance(each, jax.Device) for each in found)):
        raise TypeError(
            f'devices must be "all", a count, or some of jax.devices(), but is {devices!r}.'
        )
    if len(set(found)) < len(found) or len({each.platform for each in found}) > 1:
        raise ValueError(f"devices must be distinct and of one kind, but are {found}.")
    if all(each.process_index != jax.process_index() for each in found):
        raise ValueError(
            f"None of the devices {found} belongs to this process, number {jax.process_index()}. "
            'Use devices="all", or jax.local_devices().'
        )
    alone = found == jax.local_devices()[:1] and jax.config.jax_default_device is None  # type: ignore[attr-defined]
    return () if alone else tuple(found)
