"""Known answers. Each names the source of its model, and how the figures were obtained."""

from typing import NamedTuple

import numpy as np


class Known(NamedTuple):
    source: str
    theta: dict
    value: float
    grad: dict


KNOWN = {
    "pert_mean": Known(
        "Volk-Makarewicz, chapter 2; quadrature",
        {
            "lambda1": 0.6666666666666666,
            "lambda2": 0.5,
            "lambda3": 0.5,
            "lambda4": 0.25,
            "lambda5": 0.6666666666666666,
            "lambda6": 1.0,
        },
        24.25196588,
        {
            "lambda1": -2.112503717,
            "lambda2": -1.19437091,
            "lambda3": -3.10526984,
            "lambda4": -8.943312104,
            "lambda5": -1.848255491,
            "lambda6": -1.0,
        },
    ),
    "mining": Known(
        "Heidergott and Vazquez-Abad; closed form",
        {"theta": 5.0},
        -8.96144151,
        {"theta": -0.4058805486},
    ),
    "reliability_mean": Known(
        "Heidergott and Vazquez-Abad; closed form",
        {"mean1": 5.0, "mean2": 2.0, "mean3": 3.0, "mean4": 4.0, "mean5": 6.0},
        1.51682256,
        {
            "mean1": 0.07855079724,
            "mean2": 0.2139341725,
            "mean3": 0.07026766491,
            "mean4": 0.03952556151,
            "mean5": 0.05454916475,
        },
    ),
    "reliability_survival": Known(
        "Heidergott and Vazquez-Abad; closed form",
        {"mean1": 5.0, "mean2": 2.0, "mean3": 3.0, "mean4": 4.0, "mean5": 6.0, "level": 1.5},
        0.3994321026,
        {
            "mean1": 0.02396592615,
            "mean2": 0.05959636476,
            "mean3": 0.02115005159,
            "mean4": 0.01189690402,
            "mean5": 0.01664300427,
            "level": -0.2999454379,
        },
    ),
    "reliability_static": Known(
        "Heidergott and Vazquez-Abad; closed form",
        {"p1": 0.9, "p2": 0.6, "p3": 0.7, "p4": 0.8, "p5": 0.95},
        0.70452,
        {"p1": 0.7828, "p2": 0.3762, "p3": 0.2736, "p4": 0.2394, "p5": 0.7416},
    ),
    "mm1_mean_sojourn_theta0.5": Known(
        "Heidergott and Vazquez-Abad; closed form",
        {"theta": 0.5, "lam": 1.0},
        0.8234751674,
        {"theta": 2.463398882, "lam": 0.4082242736},
    ),
    "mm1_sojourn_cdf_theta0.5": Known(
        "Heidergott and Vazquez-Abad; closed form",
        {"theta": 0.5, "lam": 1.0, "beta": 2.0},
        0.9060768678,
        {"theta": -0.684632496, "lam": -0.1011226495, "beta": 0.1205967993},
    ),
    "mm1_mean_sojourn_theta0.8": Known(
        "Heidergott and Vazquez-Abad; closed form",
        {"theta": 0.8, "lam": 1.0},
        1.7190733,
        {"theta": 3.470051814, "lam": 1.056968151},
    ),
    "mm1_sojourn_cdf_theta0.8": Known(
        "Heidergott and Vazquez-Abad; closed form",
        {"theta": 0.8, "lam": 1.0, "beta": 2.0},
        0.6571855788,
        {"theta": -0.849601397, "lam": -0.2554863754, "beta": 0.2120973711},
    ),
    "poisson_count": Known(
        "Heidergott and Vazquez-Abad; closed form",
        {"theta": 0.5, "horizon": 3.0},
        6.0,
        {"theta": -12.0, "horizon": 2.0},
    ),
    "sqrt_exponential": Known(
        "Pflug and Thoma (2011); closed form",
        {"theta": 1.0},
        0.8862269255,
        {"theta": -0.4431134627},
    ),
    "cos_normal": Known(
        "Pflug and Thoma (2011); closed form",
        {"theta": 0.8},
        0.7261490371,
        {"theta": -0.5809192297},
    ),
    "black_scholes_call": Known(
        "Black and Scholes (1973); closed form",
        {"S0": 100.0, "K": 100.0, "r": 0.03, "T": 1.0, "sigma": 0.2},
        9.413403384,
        {
            "S0": 0.5987063257,
            "K": -0.5045722918,
            "r": 50.45722919,
            "T": 5.380398044,
            "sigma": 38.66681168,
        },
    ),
    "black_scholes_digital": Known(
        "Black and Scholes (1973); closed form",
        {"S0": 100.0, "K": 100.0, "r": 0.03, "T": 1.0, "sigma": 0.2},
        0.5045722918,
        {
            "S0": 0.01933340584,
            "K": -0.01933340584,
            "r": 1.428768292,
            "T": -0.005470465835,
            "sigma": -0.483335146,
        },
    ),
    "h1": Known(
        "Volk-Makarewicz, chapter 1; closed form",
        {"theta": 2.0},
        0.2222222222,
        {"theta": -0.03703703704},
    ),
    "h2": Known(
        "Volk-Makarewicz, chapter 1; closed form",
        {"theta": 2.0, "t": 0.3},
        0.1552901751,
        {"theta": 0.0142775324, "t": 0.2677281884},
    ),
    "cdo_survival": Known(
        "Peng et al. (2020); closed form",
        {"theta": 0.5, "lambda1": 0.1},
        1.355067501,
        {"theta": -0.2274773615, "lambda1": 0.0995564968},
    ),
    "bds_default_leg_k2_survival": Known(
        "Peng et al. (2020); quadrature",
        {"theta": 0.5, "lambda1": 0.1},
        0.4646020932,
        {"theta": -0.09322497807, "lambda1": 0.07695216172},
    ),
    "bds_premium_leg_k2_survival": Known(
        "Peng et al. (2020); quadrature",
        {"theta": 0.5, "lambda1": 0.1},
        0.179805501,
        {"theta": 0.03821509323, "lambda1": -0.02142536109},
    ),
    "margrabe": Known(
        "Margrabe (1978); closed form",
        {"S1": 100.0, "S2": 95.0, "sigma1": 0.3, "sigma2": 0.2, "rho": 0.4, "T": 1.0},
        13.77677735,
        {
            "S1": 0.6263881032,
            "S2": -0.5143371892,
            "sigma1": 29.09838264,
            "sigma2": 10.58123005,
            "rho": -7.935922539,
            "T": 5.422880402,
        },
    ),
    "up_and_out_call": Known(
        "Black and Scholes (1973), 12 dates; quadrature",
        {"S0": 100.0, "K": 100.0, "H": 130.0, "r": 0.03, "sigma": 0.2, "T": 1.0},
        4.066197769,
        {
            "S0": 0.09933303218,
            "K": -0.3566918192,
            "H": 0.2292467421,
            "r": 10.3981498,
            "sigma": -20.78624851,
            "T": -1.766680357,
        },
    ),
    "pert_on_time": Known(
        "Volk-Makarewicz, chapter 2; quadrature",
        {
            "lambda1": 0.6666666666666666,
            "lambda2": 0.5,
            "lambda3": 0.5,
            "lambda4": 0.25,
            "lambda5": 0.6666666666666666,
            "lambda6": 1.0,
            "deadline": 29.07349709,
        },
        0.9,
        {
            "lambda1": 0.1071353871,
            "lambda2": 0.04802964717,
            "lambda3": 0.1606975815,
            "lambda4": 0.5634246097,
            "lambda5": 0.08454278811,
            "lambda6": 0.04425406461,
            "deadline": 0.0316585087,
        },
    ),
}


def inventory_cost(s, S, demand, periods=10, points=801):
    """The mean of `dsim.models.inventory`, by backward recursion over the stock after ordering."""
    level, step = np.linspace(s, S, points, retstep=True)
    shortfall = demand * np.exp(-level / demand)
    period = level - demand + 5 * shortfall
    orders = np.exp(-(level - s) / demand)
    # The trapezoid rule for the next level, where it needs no order.
    stays = np.tril(np.exp(-abs(level[:, None] - level) / demand)) * step / demand
    stays[:, 0] /= 2
    stays[np.diag_indices(points)] /= 2
    stays[0] = 0
    to_go = period
    for _ in range(periods - 1):
        to_go = period + stays @ to_go + orders * (5 + S - s + demand + to_go[-1])
    return to_go[-1] / periods


class KnownQuantile(NamedTuple):
    theta: dict
    alpha: float
    value: float
    grad: dict


_PERT = {"rates": [2 / 3, 1 / 2, 1 / 2, 1 / 4, 2 / 3, 1.0]}
_NETWORK = {"arrival": 1.0, "service": [1.25, 1.6, 14 / 15], "p": 0.75}

# The models of Volk-Makarewicz, chapter 2, by their names in dsim.models. The figures of
# credit_loss and pert are quadratures, and the others closed forms.
QUANTILES = {
    "steel": [
        KnownQuantile(
            {"mean": 0.025, "sd": 0.004}, 0.95, 0.03157941451, {"mean": 1.0, "sd": 1.644853627}
        )
    ],
    "stock_return": [
        KnownQuantile(
            {"time": 1 / 52, "drift": 0.07, "volatility": 0.15},
            0.9,
            1.028177371,
            {"time": 0.7730402787, "drift": 0.01977264174, "volatility": 0.1797609905},
        )
    ],
    "credit_loss": [
        KnownQuantile(
            {"rate": 1 / 0.3, "rho": 0.6, "threshold": -2.0},
            0.95,
            1.204878642,
            {"rate": 0.06277487685, "rho": 0.3858951587, "threshold": 0.1046247948},
        )
    ],
    "pert": [
        KnownQuantile(
            _PERT,
            0.9,
            29.07349709,
            {
                "rates": [
                    -3.384094561,
                    -1.51711654,
                    -5.075968139,
                    -17.79694094,
                    -2.67046022,
                    -1.397856893,
                ]
            },
        ),
        KnownQuantile(
            _PERT,
            0.5,
            23.55841458,
            {
                "rates": [
                    -2.017347695,
                    -1.277473591,
                    -3.029933535,
                    -5.912095172,
                    -1.922703027,
                    -1.014062347,
                ]
            },
        ),
        KnownQuantile(
            _PERT,
            0.95,
            31.26619188,
            {
                "rates": [
                    -3.743491301,
                    -1.435861965,
                    -5.377118903,
                    -25.97425389,
                    -2.600253272,
                    -1.457003499,
                ]
            },
        ),
    ],
    "network_sojourn": [
        KnownQuantile(
            _NETWORK,
            0.95,
            13.48629779,
            {
                "arrival": 47.93519332,
                "service": [-46.64031223, -1.427601591, -0.8967195818],
                "p": 0.09463783681,
            },
        ),
        KnownQuantile(
            _NETWORK,
            0.5,
            4.137321929,
            {
                "arrival": 12.18513263,
                "service": [-11.19767212, -1.134295697, -0.5469549622],
                "p": 0.2832217909,
            },
        ),
    ],
}
