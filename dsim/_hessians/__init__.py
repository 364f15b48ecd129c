"""Second derivatives, as the gradient of a first-order estimator.

The first step makes that estimator into a model of its own, called a slope. The second step
estimates the slope's gradient like any other.
"""
