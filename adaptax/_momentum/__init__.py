"""The paper: its rate estimator, its methods and the optax optimisers made of them.

Read `estimator`, `methods/hb`, `published` and `optax_shell`, in that order. `guarded` is the same
step with the safeguard, `noise` is for gradients that are not exact, and `following` is for loops
that change the update.
"""
