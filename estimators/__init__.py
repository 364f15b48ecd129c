"""The estimators. Pass one as `method=` to set its options."""

from .fd import FD
from .ipa import IPA
from .mvd import MVD
from .rule import Estimator
from .sf import SF

METHODS: dict[str, type[Estimator]] = {kind.name: kind for kind in (IPA, SF, MVD, FD)}

__all__ = ["FD", "IPA", "MVD", "SF"]
