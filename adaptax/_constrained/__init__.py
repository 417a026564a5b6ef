"""An augmented Lagrangian around the one solver. See docs/constraints.md."""
