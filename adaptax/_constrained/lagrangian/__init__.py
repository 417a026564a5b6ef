"""The augmented Lagrangian method, in rounds around the unconstrained solver."""
