"""The evidence that constraints cannot be met."""

import jax
import jax.numpy as jnp

from adaptax._arrays.space import Space
from adaptax._constrained.survey import Survey, Surveyor
from adaptax._constrained.verdict import Ranges, Values
from adaptax._problem import Problem


@jax.jit
def seems_least(coupling):
    """For a = 1, a = v and v = coupling * u, where a steep objective has pressed u to nothing."""

    def values(x):
        return jnp.stack([x[0] - 1, x[0] - x[1], x[1] - coupling * x[2]])

    x, zeros = jnp.array([0.5, 1e-6, 1e-12]), jnp.zeros(3)
    surveyor = Surveyor(
        Problem(None), Ranges(Space(zeros, True), values, zeros, zeros), Space(x, True)
    )
    at, multipliers = (
        Survey(x, None, None, None, Values(zeros, zeros, zeros), zeros),
        jnp.array([1.0, -1, -1]),
    )
    return surveyor.violation_is_least(at, multipliers, jnp.ones(3), jnp.asarray(True))


def test_a_variable_that_has_vanished_can_still_meet_the_constraints():
    assert seems_least(0.0) and not seems_least(1.0)
