"""dsim against optax 0.2.6 and NumPyro, on one core. Part of `speed`.

They are installed in .venv/rivals on first use, with the JAX that dsim has, for a GPU too.
"""

import json
import subprocess
import sys
import venv
from functools import partial
from importlib.metadata import distributions, version
from pathlib import Path

from timing import report, seconds, use_one_core

use_one_core()

import jax
import jax.numpy as jnp
import numpy as np
from gaussian_problems import DATA, FUNCTIONS, GUIDE, NOISE_SD, PRIOR_MEAN, PRIOR_SD, START

import dsim
from dsim.samplers import Normal

HERE, N = Path(__file__).parent, 2**22
CASES = [*((method, name) for method in ("sf", "mvd") for name in FUNCTIONS), ("sf", "bound")]


def law(theta):
    return Normal(loc=theta["loc"], scale=jnp.exp(theta["log_scale"]))


def mean_of(function, theta, u):
    return function(law(theta).sample(u))


def negative_bound(theta, u):
    centre = law(theta).sample(u)
    prior = Normal(loc=PRIOR_MEAN, scale=PRIOR_SD).log_prob(centre).sum()
    likelihood = Normal(loc=centre, scale=NOISE_SD).log_prob(DATA).sum()
    return law(theta).log_prob(centre).sum() - prior - likelihood


def their_python():
    home = HERE.parent / ".venv" / "rivals-{}.{}".format(*sys.version_info)
    python, ready = home / "bin" / "python", home / f"jax-{version('jax')}"
    if not ready.exists():
        venv.create(home, with_pip=True)
        ours = (each for each in distributions() if each.name.startswith(("jax", "nvidia")))
        wanted = ["optax==0.2.6", "numpyro", *(f"{each.name}=={each.version}" for each in ours)]
        subprocess.check_call([python, "-m", "pip", "install", "--quiet", *wanted])
        ready.touch()
    return python


def measure(method, name, rival):
    def theirs():
        print(method, name, file=rival.stdin, flush=True)
        return json.loads(rival.stdout.readline())

    if name in FUNCTIONS:
        model, theta, other = dsim.Model(partial(mean_of, FUNCTIONS[name]), 3), START, "optax"
    else:
        model, theta, other = dsim.Model(negative_bound, 2), GUIDE, "NumPyro"
    ours = partial(dsim.gradient, model, theta, n=N, method=method, progress=False)
    first, result, (_, compiling, mean, variance, count) = seconds(ours), ours(), theirs()
    time, their_time = np.min([(seconds(ours) / N, theirs()[0]) for _ in range(3)], axis=0)
    grad, stderr = (np.hstack(jax.tree.leaves(x)) for x in (result.grad, result.grad_stderr))
    noise = np.sqrt(stderr**2 + np.array(variance) / count)
    assert (abs(grad - mean) < 4.5 * noise + 1e-9).all(), f"{other} differs on {name}"
    label = f"{method.upper()}, Gaussian, {name}, 1 core"
    less = np.sum(variance) / (N * stderr**2).sum()
    report(label, "dsim", f"{time * 1e9:,.1f} ns; {first - time * N:.1f} s")
    report(label, other, f"**{their_time / time:.1f}x**, variance {less:.2f}x; {compiling:.1f} s")


if __name__ == "__main__":
    command = [their_python(), HERE / "rival_runs.py"]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as rival:
        for case in CASES:
            measure(*case, rival)
