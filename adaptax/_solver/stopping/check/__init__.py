"""Whether a point is a local minimum, judged from fresh differences of gradients.

The probes measure the Hessian along conjugate directions, which gives the Newton step: an estimate
of the distance left that owes nothing to the start, the units or the method. `phases` lists the
steps, and `verdict` the tests. See docs/maintainers/check.md.
"""
