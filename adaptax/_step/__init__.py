"""One step: the rate estimator, L, the safeguard, the metric and their state."""
