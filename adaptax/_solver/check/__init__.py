"""Whether a point is a local minimum, judged from fresh differences of gradients.

The probes measure the Hessian along conjugate directions, which gives the Newton step: an estimate
of the distance left that does not depend on the start, the units or the method.

A solver uses `state` to make and begin a check and to record one that has failed, and `stages` to
run it. `verdict` holds the tests. See docs/maintainers/check.md.
"""
