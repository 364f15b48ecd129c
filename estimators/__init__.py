"""The six gradient estimators. Pass one as `method=` to set its options.

    IPA  the pathwise derivative
    SF   the score function, or likelihood ratio
    MVD  measure-valued derivatives
    SPA  smoothed perturbation analysis
    GLR  the generalised likelihood ratio
    FD   finite differences

Each turns a traced model into a `Rule` (`rule.py`). Below them, `_ir` represents the model as a
program and `_analysis` finds its jumps and draws. `_steps` extends rules to Markov chains, and
`_hessian` to second derivatives.
"""

from .fd import FD
from .glr import GLR
from .ipa import IPA
from .mvd import MVD
from .sf import SF
from .spa import SPA

__all__ = ["FD", "GLR", "IPA", "MVD", "SF", "SPA"]
