"""Published models, written as a user would write them. `EXAMPLES` has parameters for each."""

from .._model import Model
from .mining import mining
from .networks import pert, reliability
from .options import digital_call, european_call
from .queues import gg1_queue

_MARKET = {"spot": 100.0, "strike": 100.0, "rate": 0.03, "volatility": 0.2, "maturity": 1.0}

EXAMPLES: dict[str, tuple[Model, object]] = {
    "pert": (pert, {"rates": [2 / 3, 1 / 2, 1 / 2, 1 / 4, 2 / 3, 1.0]}),
    "reliability": (reliability, {"means": [5.0, 2.0, 3.0, 4.0, 6.0]}),
    "queue": (gg1_queue(customers=10), {"arrival": 1.0, "service": 0.8}),
    "call": (european_call, _MARKET),
    "digital": (digital_call, _MARKET),
    "mining": (mining, 5.0),
}

__all__ = [
    "EXAMPLES",
    "digital_call",
    "european_call",
    "gg1_queue",
    "mining",
    "pert",
    "reliability",
]
