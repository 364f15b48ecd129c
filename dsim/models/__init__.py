"""Published models, written as a user would write them; and options, with their Greeks.

`EXAMPLES` pairs the models that `python -m dsim` runs with parameters for them.
"""

from .._model import Model as _Model
from . import credit
from .chains import finite_buffer, house_selling, queue_chain, random_walk
from .credit import basket_default_swap, cdo
from .densities import exponential_sum
from .networks import network_survives, pert, pert_on_time, reliability
from .options import barrier_call, digital_call, european_call, spread_option
from .payoffs import Asian, Barrier, Basket, Digital, Lookback, Parisian, Spread, Step, Vanilla
from .pricing import option
from .primer import mining
from .queues import gg1_queue, poisson_count, served_in_time
from .sensitivities import Greeks, greeks
from .stock import inventory
from .tails import credit_loss, network_sojourn, steel, stock_return

_RATES = {"rates": [2 / 3, 1 / 2, 1 / 2, 1 / 4, 2 / 3, 1.0]}
_MEANS = {"means": [5.0, 2.0, 3.0, 4.0, 6.0]}
_QUEUE = {"arrival": 1.0, "service": 0.8}
_TERMS = {"rate": 0.03, "maturity": 1.0}
_MARKET = {"spot": 100.0, "strike": 100.0, "volatility": 0.2, **_TERMS}
_PAIR = {"spots": [100.0, 95.0], "volatilities": [0.3, 0.2], "correlation": 0.4, "strike": 0.0}
_BASKET = {"dependence": 0.5, "hazards": list(credit.HAZARDS)}

EXAMPLES: dict[str, tuple[_Model, object]] = {
    "pert": (pert, _RATES),
    "reliability": (reliability, _MEANS),
    "queue": (gg1_queue(), _QUEUE),
    "call": (european_call, _MARKET),
    "digital": (digital_call, _MARKET),
    "mining": (mining, 5.0),
    "deadline": (pert_on_time, {**_RATES, "deadline": 29.0}),
    "mission": (network_survives, {**_MEANS, "mission": 1.5}),
    "sojourn": (served_in_time(), {**_QUEUE, "limit": 2.0}),
    "count": (poisson_count(), {"gap": 0.5, "horizon": 3.0}),
    "barrier": (barrier_call(), {**_MARKET, "barrier": 130.0}),
    "spread": (spread_option, {**_PAIR, **_TERMS}),
    "inventory": (inventory(), {"s": 2.0, "S": 7.0, "demand": 2.0}),
    "cdo": (cdo(), _BASKET),
    "swap": (basket_default_swap(), _BASKET),
}

__all__ = [
    "EXAMPLES",
    "Asian",
    "Barrier",
    "Basket",
    "Digital",
    "Greeks",
    "Lookback",
    "Parisian",
    "Spread",
    "Step",
    "Vanilla",
    "barrier_call",
    "basket_default_swap",
    "cdo",
    "credit_loss",
    "digital_call",
    "european_call",
    "exponential_sum",
    "finite_buffer",
    "gg1_queue",
    "greeks",
    "house_selling",
    "inventory",
    "mining",
    "network_sojourn",
    "network_survives",
    "option",
    "pert",
    "pert_on_time",
    "poisson_count",
    "queue_chain",
    "random_walk",
    "reliability",
    "served_in_time",
    "spread_option",
    "steel",
    "stock_return",
]
