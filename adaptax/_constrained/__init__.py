"""Newton steps, an augmented Lagrangian, and one verdict on both.

See docs/maintainers/constraints.md.
"""
