"""Functions drawn from all of `jax.numpy` and `jax.scipy.special`, each with its twin of that name.

A name serves if JAX, and NumPy or SciPy, take it on real numbers in one of `CALLS`, and give the
same finite and moderate values on one of `DOMAINS`.
"""

import functools
import types
import warnings

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.special

# NumPy takes these row by row, which is slow, and here they meet no NaN.
_QUICKER = {f"nan{name}": getattr(np, name) for name in ("quantile", "percentile")}
_NUMPY = types.SimpleNamespace(**{name: getattr(np, name) for name in np.__all__} | _QUICKER)
MODULES = {"xp": (jnp, _NUMPY), "special": (jax.scipy.special, scipy.special)}
# These read or write files or settings, or give memory that was never set.
UNSAFE = ("save", "load", "from", "set_", "get_", "print", "empty")
NAMES = [
    f"{prefix}.{name}"
    for prefix, (ours, twin) in MODULES.items()
    for name in dir(ours)
    if hasattr(twin, name) and callable(getattr(ours, name)) and name.islower()
    if not name.startswith(("_", *UNSAFE))
]
# These iterate, and take as long as a hundred others.
COSTLY = (
    "gammainc",
    "sici",
    "betainc",
    "hyp1f1",
    "hyp2f1",
    "special.exp1",
    "special.expi(",
    "special.expn",
)
DOMAINS = [(-2.6, 2.3), (0.2, 2.7), (0.06, 0.93), (1.2, 3.4)]
CALLS = [
    "{f}({x})",
    "{f}({x}, {y})",
    "{f}({x}, {y}, {z})",
    "{f}(xp.stack(xp.broadcast_arrays({x}, {y}, {z})), axis=0)",
    "{f}(xp.stack(xp.broadcast_arrays({x}, {y}, {z})), axis=0)[1]",
    "{f}(xp.stack(xp.broadcast_arrays({x}, {y}, {z})), 0.3, axis=0)",
    "{f}({x}, xp.array([-1.0, 0.3, 1.5]), xp.array([0.5, -1.0, 2.0]))",
    "{f}({x}, xp.array([-1.0, 0.3, 1.5]))",
    "{f}(xp.array([-1.0, 0.3, 1.5]), {x})",
    "{f}(2, {x})",
    "{f}({x})[0]",
    "{f}({x}, {y})[1]",
]


def namespace(side):
    """For JAX (0) or for the twin (1)."""
    return {prefix: modules[side] for prefix, modules in MODULES.items()}


def random_function(rng):
    """A formula in {a}, {b} and {c}, which may be any real numbers."""
    while not (form := formula(str(rng.choice(NAMES)))):
        pass
    return form


@functools.cache
def formula(name):
    for call in CALLS:
        for low, high in DOMAINS:
            x, y, z = (
                f"({(low + high) / 2:.3f} + {(high - low) / 2:.3f} * xp.tanh({own}))"
                for own in ("{a}", "0.3 - {b}", "{c} - 0.5")
            )
            if _serves(form := f"(1.0 * {call.format(f=name, x=x, y=y, z=z)})"):
                return form
    return None


def _serves(form):
    source = "lambda a, b, c: " + form.format(a="a", b="b", c="c")
    ours, twin = (eval(source, namespace(side)) for side in (0, 1))
    points = np.random.default_rng(0).normal(0, 2, (3, 4000))
    try:
        with warnings.catch_warnings(), jax.enable_x64():
            warnings.simplefilter("ignore")
            if jax.eval_shape(ours, 0.0, 0.0, 0.0).shape:
                return False
            values = twin(*points)
            usable = values.shape == (4000,) and values.dtype.kind == "f" and values.std() > 0.01
            if not (usable and abs(values).max() < 40):
                return False
            return np.allclose(jax.jit(jax.vmap(ours))(*points), values, 1e-6, 1e-6)
    except Exception:  # it is not called in this way
        return False
