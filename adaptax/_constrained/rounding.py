"""The error that rounding leaves in each constraint, which is all that it may be violated by."""

from collections.abc import Callable

import jax.numpy as jnp

from adaptax._arrays import control, trees
from adaptax._arrays import vectors as vec
from adaptax._arrays.space import Space, scatter
from adaptax._arrays.trees import Flag
from adaptax._arrays.vectors import Vector
from adaptax._constrained.verdict import Values
from adaptax._solver.stopping import tolerances

ROUNDINGS = 2.0  # The multiple of a constraint's rounding error that counts as zero.
PROBES = 8  # The random moves of each length.
GROWTH = 4.0  # The factor between lengths.
RESPONSE = 1 / 32  # A constraint has responded if it changed by this share of what its slope gives.


def allowed(
    values: Callable[[Vector], Vector],
    x: Vector,
    at: Values,
    spaces: tuple[Space, Space],
    wanted: Flag = True,
) -> Vector:
    """A multiple of the most that each constraint changes when x changes by one rounding.

    That takes in the rounding of x and that of the evaluation. A large constant inside a constraint
    can absorb so small a change, so moves are made longer until each constraint has responded.
    """
    (variables, constraints), loose = spaces, tolerances.of(spaces[0].like).loose

    def probe(old: tuple) -> tuple:
        k, greatest, done, _ = old
        share = variables.eps / 2 * GROWTH ** (k // PROBES).astype(variables.dtype)
        change = abs(values(x + share * x * scatter(x, k)) - at.c)
        greatest = vec.where(~done & (change > greatest) & (change < jnp.inf), change, greatest)
        done |= ((k + 1) % PROBES == 0) & ~(greatest < RESPONSE * share * at.scales)
        return k + 1, greatest, done, (constraints.sums(~done)[0] > 0) & (share <= loose)

    zeros = trees.zeros_like(at.c)
    start = jnp.zeros((), jnp.int32), zeros, zeros != 0, jnp.asarray(wanted)
    _, greatest, *_ = control.loop(control.is_unfinished, probe, start)
    return ROUNDINGS * vec.maximum(greatest, variables.eps * abs(at.c))
