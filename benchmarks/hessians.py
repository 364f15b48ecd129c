"""The noise of each way to get an option's gamma, and how far it lands from the closed form."""

import math
import warnings

from scipy.stats import norm

import dsim

MARKET = {"spot": 100.0, "strike": 100.0, "volatility": 0.2, "rate": 0.03, "maturity": 1.0}
D = 0.03 / 0.2 + 0.2 / 2
CASES = {
    "call": (dsim.models.european_call, norm.pdf(D) / 20, ("ipa", "spa")),
    "digital": (dsim.models.digital_call, -norm.pdf(D) * D / 20**2, ("glr", "spa")),
}


def main():
    warnings.simplefilter("ignore", dsim.VarianceWarning)
    for name, (model, gamma, pair) in CASES.items():
        print(f"{name}: gamma = {gamma:.6g}")
        for method in ("auto", pair, "sf", "mvd", "fd"):
            result = dsim.hessian(model, MARKET, wrt="spot", method=method, progress=False)
            estimate, stderr = (x["spot"]["spot"] for x in (result.hessian, result.hessian_stderr))
            deviation = stderr * math.sqrt(result.n) / abs(gamma)
            print(
                f"  {method!s:16} {result.hessian_method:8} error {estimate / gamma - 1:+.2%}, "
                f"deviation of one replication {deviation:.3g} gamma",
                flush=True,
            )


if __name__ == "__main__":
    main()
