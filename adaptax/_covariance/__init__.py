"""The inverse Hessian at a solution, and what the solution leaves undetermined.

`reduced` is the outline: `tangent` finds the directions that the active constraints allow,
`hessian` measures the curvature along one, and `inverse` makes them conjugate. They work on flat
vectors. `report` is what users get.
"""
