"""The error and the warnings with which dsim reports that a method does not suit a model."""


class NotApplicableError(ValueError):
    """The method cannot be unbiased on this model, and has nothing useful to return."""


class BiasWarning(UserWarning):
    """The method ran, but its gradient may be biased."""


class VarianceWarning(UserWarning):
    """The error bar cannot be trusted."""
