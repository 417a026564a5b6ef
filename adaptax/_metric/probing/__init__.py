"""Measuring the Hessian by differences of gradients, for a metric and for the check."""
