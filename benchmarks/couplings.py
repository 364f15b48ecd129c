"""The variances of one replication in the examples of Pflug and Thoma (2011), beside theirs."""

import warnings

import jax.numpy as jnp
import numpy as np
from scipy import stats
from timing import print_table

import dsim
from dsim.estimators import FD, MVD, SF
from dsim.samplers import EulerProcess, Exponential, GammaProcess, Normal, Poisson, PoissonProcess

N, STEPS = 2**18, 12
TIMES = np.arange(1, STEPS + 1) / STEPS
INDEPENDENT = FD(step=0.01, common=False)


def variances(model, theta, truth, method):
    result = dsim.gradient(model, theta, method=method, n=N, progress=False)
    sound = abs(result.grad - truth) < 4.5 * result.grad_stderr + 1e-6
    assert np.all(sound) or result.warnings or result.method == "fd", (result, truth)
    return result.grad_stderr**2 * N


def single_draws():
    methods = [INDEPENDENT, SF(baseline=False), SF(), MVD(coupled=False), MVD()]
    counts = np.arange(60)
    cases = {
        "sqrt(X), exponential, rate 1": (
            lambda theta, u: jnp.sqrt(Exponential(rate=theta).sample(u)),
            1.0,
            -(np.pi**0.5) / 4,
        ),
        "cos(X), normal, sd 0.8": (
            lambda theta, u: jnp.cos(Normal(scale=theta).sample(u)),
            0.8,
            -0.8 * np.exp(-0.32),
        ),
        "sqrt(X), Poisson, mean 3": (
            lambda theta, u: jnp.sqrt(Poisson(rate=theta).sample(u)),
            3.0,
            stats.poisson.pmf(counts, 3) @ (np.sqrt(counts + 1) - np.sqrt(counts)),
        ),
    }
    rows = [("sqrt(X), exponential, as published", 1069.9, 2.81, "", "", 0.022)]
    for label, (function, theta, truth) in cases.items():
        model = dsim.Model(function, ())
        rows.append((label, *(f"{variances(model, theta, truth, m):.4g}" for m in methods)))
    print_table(("", "FD", "SF", "SF, baseline", "MVD, independent", "MVD, coupled"), rows)


def payoffs(price):
    """Of a call and a digital. The published derivatives leave the discount factor out."""
    return jnp.stack([jnp.maximum(price - 100, 0), price > 100])


def brownian(rate, u):
    process = EulerProcess(start=100, drift=lambda s, _: rate * s, diffusion=lambda s, _: 0.2 * s)
    return payoffs(process.sample(u, TIMES)[-1])


def poisson(intensity, u):
    process = PoissonProcess(intensity=intensity, jump=0.1, drift=-0.37)
    return payoffs(100 * jnp.exp(process.sample(u, TIMES)[-1]))


def gamma(scale, u):
    process = GammaProcess(shape=10, scale=scale, drift=-0.6)
    return payoffs(100 * jnp.exp(process.sample(u, TIMES)[-1]))


def exact_slopes(law, price, theta):
    def means(theta):
        call = law(theta).expect(lambda x: np.maximum(price(x) - 100, 0), ub=60)
        return np.array([call, law(theta).sf(threshold)])

    threshold = np.log(100 / price(0)) / np.log(price(1) / price(0))
    return (means(theta * 1.001) - means(theta * 0.999)) / (0.002 * theta)


def levy_greeks():
    """The published parameters are unknown, so only the ratios along a row can be compared."""
    options = {"method": "spa", "n": 2**20, "sampling": "sobol", "progress": False}
    euler = dsim.gradient(dsim.Model(brownian, STEPS), 0.03, **options)
    by_count = exact_slopes(stats.poisson, lambda k: 100 * np.exp(0.1 * k - 0.37), 4.0)
    by_scale = exact_slopes(
        lambda b: stats.gamma(10, scale=b), lambda x: 100 * np.exp(x - 0.6), 0.06
    )
    cases = {
        "Brownian, rate": (brownian, 0.03, euler.grad),
        "Poisson, intensity": (poisson, 4.0, by_count),
        "gamma, scale": (gamma, 0.06, by_scale),
    }
    published = iter(
        [
            "739; 1.83e6; 2033; 699",
            "949; 48.4; 23.8",
            "8.94e4; 5.77; 1.62",
            "4044; 0.251; 0.112",
            "1.96e44; 3.77; 1.31",
            "4032; 0.986; 0.363",
        ]
    )
    rows = []
    for label, (function, theta, truth) in cases.items():
        model = dsim.Model(function, STEPS)
        methods = ["ipa", INDEPENDENT, MVD(draws=1), MVD(draws=None), "sf"]
        found = np.array([variances(model, theta, truth, method) for method in methods])
        for payoff, column in zip(("call", "digital"), found.T, strict=True):
            cells = [f"{x:.3g}" if x else "" for x in column]
            rows.append((f"{label}, {payoff}", *cells, next(published)))
    print_table(
        ("", "IPA", "FD", "MVD, one step", "MVD, all steps", "SF", "published, but for SF"), rows
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    single_draws()
    levy_greeks()
