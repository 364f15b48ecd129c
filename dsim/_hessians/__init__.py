"""Second derivatives, as the gradient of a first-order estimator."""
