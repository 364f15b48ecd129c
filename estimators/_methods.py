"""The estimators by name."""

from .fd import FD
from .glr import GLR
from .ipa import IPA
from .mvd import MVD
from .rule import Estimator
from .sf import SF
from .spa import SPA

METHODS: dict[str, type[Estimator]] = {kind.name: kind for kind in (IPA, SF, MVD, GLR, SPA, FD)}
