"""Why a solve failed, and which variables are at fault."""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from adaptax._arrays import reduce, trees
from adaptax._arrays.reduce import InnerProduct
from adaptax._arrays.trees import Tree
from adaptax._solver.check import newton
from adaptax._solver.check.noise import roughness
from adaptax._solver.endings import exceeds_tolerance, is_mostly_noise
from adaptax._solver.record import Evaluation, Status, has_steepened
from adaptax._solver.states import SolveState

GROWN = 0.01  # The share of the greatest growth from which a variable shares in a divergence.
FADED = 0.01  # The share of the first norm below which a solve can have stalled on a tail.


class Fault(enum.IntEnum):
    """What is wrong with a variable. One that a penalty holds at zero is only marked."""

    NONE = 0
    HELD = 1
    NO_EFFECT = 2
    RUNS_AWAY = 3
    NON_FINITE = 4


class Diagnosis(NamedTuple):
    """What a result knows beyond its status."""

    faults: Tree  # A `Fault` for each variable.
    bad_value: Array  # Whether the value was not finite, at the last point where something was not.
    rounding: Array  # Whether a check in less than float64 failed with the gradient lost in noise.
    unmet: Tree = None  # Which constraints are violated beyond the tolerance.
    kink: Array | None = None  # Whether a check failed where a slope jumps,
    noise: Array | None = None  # or where values and gradients disagree beyond rounding.
    funnel: Array | None = None  # Whether the gradient grew vastly as the value fell.
    inexact: Array | None = None  # Whether a momentum method found too much noise to go on.


class Trouble(NamedTuple):
    """What was not finite, at the last point where something was not."""

    value: Array
    grad: Tree

    @staticmethod
    def none(x: Tree) -> "Trouble":
        return Trouble(jnp.asarray(False), jax.tree.map(lambda x: x != 0, trees.zeros_like(x)))

    @staticmethod
    def at(point: Evaluation) -> "Trouble":
        return Trouble(*jax.tree.map(lambda x: ~jnp.isfinite(x), (point.value, point.grad)))


def diagnose(
    state: SolveState,
    x0: Tree,
    slope: Tree,
    held: Tree,
    trouble: Trouble,
    probed: bool,
    inner: InnerProduct,
) -> Diagnosis:
    """From the last state. The faults are in the dtype of x, so that they unpack as it does.

    If it was `probed`, any check could read the symptoms of roughness.
    """
    x, status, eps = state.best.x, state.status, trees.epsilon(state.x)
    check = state.check
    growth = jax.tree.map(lambda x, x0: abs(x - x0) / trees.select(x0 == 0, 1, abs(x0)), x, x0)
    growth = jax.tree.map(lambda r: r.astype(trees.scalar_dtype(x)), growth)
    (most,) = inner.maxima(growth)
    stuck = (status == Status.PLATEAU) | (status == Status.STALLED)
    checked = stuck | (status == Status.CONVERGED)
    funnel = stuck & has_steepened(state.best.norm, state.record, eps)
    funnel &= state.record.lowest_value < state.record.first_value
    kink = noise = jnp.zeros_like(stuck)
    if probed and check:
        # Far enough out, a gradient underflows and so disagrees with the values.
        near = stuck & ~funnel & (most * eps**2 < 1)
        kink, noise = (near & found for found in roughness(check, state.best, state.record, inner))
        noise |= near & ~kink & is_mostly_noise(state, slope, inner)
    inexact = (stuck | (status == Status.MAX_STEPS)) & ~kink & exceeds_tolerance(state, inner)
    smooth = stuck & ~funnel & ~kink & ~noise & ~inexact
    # A prox whose kinks are not known can hold a slope to one sign, so that is no evidence.
    faded = smooth & (state.best.norm <= FADED * state.record.first_norm) & probed

    def leaf(
        x: Array, x0: Array, r: Array, g: Array, held: Array, broken: Array, *signs: Array
    ) -> Array:
        outwards = (abs(x) > abs(x0)) & (reduce.product(x, g) <= 0)
        vast = r * trees.select(x0 == 0, eps**2, eps) > 1  # A start of zero tells no unit.
        cases = [
            ((status == Status.NON_FINITE) & ~trouble.value & broken, Fault.NON_FINITE),
            ((status == Status.DIVERGED) & (r > 1) & (r >= GROWN * most), Fault.RUNS_AWAY),
            ((status == Status.MAX_STEPS) & outwards & vast, Fault.RUNS_AWAY),
            (held, Fault.HELD),
        ]
        if check:
            positive, negative, scale = signs
            loose = (scale == 0) | (abs(x) <= scale * jnp.sqrt(check.noise.value))
            cases += [
                (faded & outwards & (~(positive & negative) | loose), Fault.RUNS_AWAY),
                (checked & ~positive & ~negative, Fault.NO_EFFECT),
            ]
        fault = jnp.zeros_like(x)
        for condition, code in reversed(cases):
            fault = trees.select(condition, int(code), fault)
        return fault

    signs = (check.positive, check.negative, newton.scales(state.parts.workspace)) if check else ()
    faults = jax.tree.map(leaf, x, x0, growth, slope, held, trouble.grad, *signs)
    narrow = eps > np.finfo(np.float64).eps
    noisy = narrow and check is not None and check.findings.noisy
    return Diagnosis(faults, trouble.value, smooth & noisy, None, kink, noise, funnel, inexact)


def as_codes(faults: Tree) -> Tree:
    """Unpacked faults as small integers. A complex variable has the worse of its parts'."""
    return jax.tree.map(lambda x: jnp.maximum(x.real, x.imag).astype(jnp.int8), faults)
