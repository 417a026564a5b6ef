"""Which variables are at fault, and the sentences that name them."""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from adaptax._arrays import reduce, trees
from adaptax._arrays.trees import Tree
from adaptax._solver.check import newton
from adaptax._solver.state import SolverState
from adaptax._solver.status import Status
from adaptax._solver.steps import Evaluation

GROWN = 0.01  # The share of the greatest growth from which a variable shares in a divergence.
SHOWN = 5  # The most names in a sentence.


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
    state: SolverState, x0: Tree, slope: Tree, held: Tree, trouble: Trouble, batch: frozenset | None
) -> Diagnosis:
    """From the last state. The faults are in the dtype of x, so that they unpack as it does."""
    x, status = state.best.x, state.status
    check: Any = getattr(state.optimizer, "check", None)
    growth = jax.tree.map(lambda x, x0: abs(x - x0) / jnp.where(x0 == 0, 1, abs(x0)), x, x0)
    growth = jax.tree.map(lambda r: r.astype(trees.scalar_dtype(x)), growth)
    (most,) = reduce.maxima(growth, batch=batch)
    stuck = (status == Status.PLATEAU) | (status == Status.STALLED)
    checked = stuck | (status == Status.CONVERGED)

    def leaf(
        x: Array, x0: Array, r: Array, g: Array, held: Array, broken: Array, *signs: Array
    ) -> Array:
        outwards = (abs(x) > abs(x0)) & (reduce.product(x, g) <= 0)
        cases = [
            ((status == Status.NON_FINITE) & ~trouble.value & broken, Fault.NON_FINITE),
            ((status == Status.DIVERGED) & (r > 1) & (r >= GROWN * most), Fault.RUNS_AWAY),
            ((status == Status.MAX_STEPS) & outwards & (r * trees.epsilon(x) > 1), Fault.RUNS_AWAY),
            (held, Fault.HELD),
        ]
        if signs:
            positive, negative, scale = signs
            loose = (scale == 0) | (abs(x) <= scale * jnp.sqrt(check.noise.value))
            cases += [
                (stuck & outwards & (~(positive & negative) | loose), Fault.RUNS_AWAY),
                (checked & ~positive & ~negative, Fault.NO_EFFECT),
            ]
        fault = jnp.zeros_like(x)
        for condition, code in reversed(cases):
            fault = jnp.where(condition, int(code), fault)
        return fault

    signs = (check.positive, check.negative, newton.scales(state.optimizer)) if check else ()
    faults = jax.tree.map(leaf, x, x0, growth, slope, held, trouble.grad, *signs)
    narrow = trees.epsilon(x) > np.finfo(np.float64).eps
    noisy = narrow and check is not None and check.findings.noisy
    return Diagnosis(faults, trouble.value, stuck & noisy)


def as_codes(faults: Tree) -> Tree:
    """Unpacked faults as small integers. A complex variable has the worse of its parts'."""
    return jax.tree.map(lambda x: jnp.maximum(x.real, x.imag).astype(jnp.int8), faults)


def names(root: str, mask: Tree, batch: int = 0) -> str:
    """The paths of the entries that are set, for any member of so many `batch` axes."""
    found, total = [], 0
    for path, leaf in jax.tree.leaves_with_path(mask):
        places = np.argwhere(np.asarray(leaf).any(axis=tuple(range(batch))))
        name, total = root + jax.tree_util.keystr(path), total + len(places)
        found += [name + (str(place.tolist()) if place.size else "") for place in places[:SHOWN]]
    return ", ".join(found[:SHOWN]) + (f" and {total - SHOWN} more" if total > SHOWN else "")


_SENTENCES = {
    Fault.NON_FINITE: "The value was finite, but the gradient was not finite in {}.",
    Fault.RUNS_AWAY: "The objective keeps falling as these run away: {}.",
    Fault.NO_EFFECT: "These have no effect on the objective at x: {}.",
}


def sentences(found: Any, status: Status, members: np.ndarray) -> list[str]:
    """What a `Diagnosis` says of the `members` of a batch that ended with this status."""
    said = []
    if status == Status.NON_FINITE and np.any(found.bad_value & members):
        said.append("The value was not finite.")
    if status == Status.NON_FINITE and found.unmet is not None:
        said.append(
            "Steps may break the constraints, so the functions must be defined beyond them: clip "
            "an argument, or make it a variable with a bound."
        )
    if status in (Status.STALLED, Status.PLATEAU) and np.any(found.rounding & members):
        said.append("Rounding hides the answer: use float64.")
    for fault, sentence in _SENTENCES.items():
        mask = jax.tree.map(
            lambda codes, fault=fault: np.asarray(codes)[members] == fault, found.faults
        )
        if status != Status.INFEASIBLE and (listed := names("x0", mask, 1)):
            said.append(sentence.format(listed))
    unmet = jax.tree.map(lambda mask: np.asarray(mask)[members], found.unmet)
    if status != Status.CONVERGED and (listed := names("constraints", unmet, 1)):
        said.append(f"These are not met: {listed}.")
    return said
