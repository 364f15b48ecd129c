"""Gaussian problems of the kinds on which optax and NumPyro test their estimators."""

import numpy as np

# The mean of a function of three independent normals.
START = {"loc": np.ones(3), "log_scale": np.ones(3)}
FUNCTIONS = {"linear": lambda x: x.sum(), "quadratic": lambda x: (x**2).sum() / 2}

# The evidence bound for a normal mean in two dimensions, at a guide that is off its optimum.
PRIOR_MEAN, PRIOR_SD = np.array([0.0, 0.5]), np.array([0.1, 0.1]) ** -0.5
DATA, NOISE_SD = (
    np.array([[-0.1, 0.3], [0.0, 0.4], [0.2, 0.5], [0.1, 0.7]]),
    np.array([6, 4]) ** -0.5,
)
GUIDE = {"loc": np.array([0.4, 0.8]), "log_scale": np.array([-1.9, -1.7])}
