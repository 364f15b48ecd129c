"""The estimators. Pass one as `method=` to set its options."""

from .fd import FD
from .glr import GLR
from .ipa import IPA
from .mvd import MVD
from .sf import SF
from .spa import SPA

__all__ = ["FD", "GLR", "IPA", "MVD", "SF", "SPA"]
