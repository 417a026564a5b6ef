"""What a result says of its ending, which depends on the kind of call."""

import enum
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from adaptax._arrays.trees import Tree
from adaptax._metric.auto import Auto
from adaptax._momentum.estimator import CAPACITY
from adaptax._momentum.rule import Rule
from adaptax._problem import Problem
from adaptax._solver.diagnosis import Diagnosis, Fault
from adaptax._solver.record import Limits, Status


class Traits(enum.IntFlag):
    """A result holds these as an integer array, so that all results have one structure."""

    TOLERANCE = enum.auto()  # It stops on the gradient's norm, and makes no check.
    NAMED = enum.auto()  # It takes the steps of one momentum method.
    UNGUARDED = enum.auto()
    LINEAR = enum.auto()  # It is a call of `solve`.
    PENALTY = enum.auto()  # It has a prox whose kinks are known,
    OPAQUE = enum.auto()  # or one whose kinks are not.
    BOUNDS = enum.auto()
    CONSTRAINTS = enum.auto()


def traits_of(rule: Rule | Auto, problem: Problem, limits: Limits, constrained: bool) -> Traits:
    """Those of a call."""
    holds = {
        Traits.TOLERANCE: limits.rtol is not None,
        Traits.NAMED: isinstance(rule, Rule),
        Traits.UNGUARDED: isinstance(rule, Rule) and not rule.safeguard,
        Traits.LINEAR: problem.system is not None,
        Traits.PENALTY: problem.penalty is not None and not problem.opaque,
        Traits.OPAQUE: problem.opaque,
        Traits.BOUNDS: problem.inside is not None,
        Traits.CONSTRAINTS: constrained,
    }
    return Traits(sum(trait for trait, held in holds.items() if held))


SHOWN = 5  # The most names in a sentence.

Sentences = dict[str, object]  # Each is said if its value is true.


def names(root: str, mask: Tree, batch: int = 0) -> str:
    """The paths of the entries that are set, for any member of so many `batch` axes."""
    found, total = [], 0
    for path, leaf in jax.tree.leaves_with_path(mask):
        places = np.argwhere(np.asarray(leaf).any(axis=tuple(range(batch))))
        name, total = root + jax.tree_util.keystr(path), total + len(places)
        found += [name + (str(place.tolist()) if place.size else "") for place in places[:SHOWN]]
    return ", ".join(found[:SHOWN]) + (f" and {total - SHOWN} more" if total > SHOWN else "")


class Facts(NamedTuple):
    """What is known of a call, and of any member of its batch that ended with one status."""

    traits: Traits
    narrow: bool  # Whether x is in less than float64.
    bad_window: bool = False
    bad_value: bool = False
    rounding: bool = False
    kink: bool = False
    noise: bool = False
    funnel: bool = False
    inexact: bool = False
    runaway: str = ""  # These are lists of names.
    idle: str = ""
    broken: str = ""
    unmet: str = ""

    def has(self, traits: Traits) -> bool:
        return bool(self.traits & traits)

    def diagnosed(self, found: Diagnosis, members: np.ndarray) -> "Facts":
        """With what a diagnosis says of those members."""
        own = jax.tree.map(lambda leaf: np.asarray(leaf)[members], found)

        def having(fault: Fault) -> str:
            return names("x0", jax.tree.map(lambda codes: codes == fault, own.faults), 1)

        flags = "bad_value", "rounding", "kink", "noise", "funnel", "inexact"
        return self._replace(
            **{flag: bool(np.any(getattr(own, flag))) for flag in flags},  # type: ignore[arg-type]
            runaway=having(Fault.RUNS_AWAY),
            idle=having(Fault.NO_EFFECT),
            broken=having(Fault.NON_FINITE),
            unmet=names("constraints", own.unmet, 1),
        )


def _converged(facts: Facts) -> Sentences:
    if facts.has(Traits.LINEAR):
        return {"Converged: |A x - b| <= atol + rtol |b|.": True}
    constrained, tolerance = facts.has(Traits.CONSTRAINTS), facts.has(Traits.TOLERANCE)
    gradient = "the Lagrangian's gradient" if constrained else "the gradient"
    return {
        "Converged: x passed the check for a local minimum.": not tolerance,
        f"Converged: {gradient} is within the rtol and atol given. It was not checked that x is a "
        "minimum.": tolerance,
        "The constraints are met.": constrained,
    }


def _rescaling(facts: Facts) -> Sentences:
    """Advice for a solve that may be too ill-conditioned."""
    linear, named = facts.has(Traits.LINEAR), facts.has(Traits.NAMED)
    return {
        'A momentum method is slow if the variables differ in scale, which method="auto" learns.': (
            named and not facts.has(Traits.LINEAR | Traits.OPAQUE)
        ),
        "With this prox no scales are learned, so give the variables like ones.": facts.has(
            Traits.OPAQUE
        ),
        "Leave method out, for conjugate gradients.": linear and named,
        "A better preconditioner would save steps.": linear and not named,
        "If rounding is holding it back, use float64.": facts.narrow,
    }


def _noise(facts: Facts) -> Sentences:
    return {
        "The gradient is noisy: it does not change smoothly over short steps, as when products are "
        "rounded, data are sampled or there are many kinks. get_noise(result.state) gives the size "
        "of the noise, and only a more exact gradient will give a much better x.": facts.inexact
    }


def _out_of_steps(facts: Facts) -> Sentences:
    if facts.runaway or facts.inexact:
        return {"Out of steps.": True} | _noise(facts)
    return {"Out of steps. Raise max_steps, or resume from result.state.": True} | _rescaling(facts)


def _causes(facts: Facts) -> Sentences:
    """Those that a failed check has evidence for."""
    return _noise(facts) | {
        "It looks like a kink, where the slope jumps as those of abs and max do, and x may be the "
        "minimum all the same. Smooth it, or state it as a prox or as constraints.": facts.kink,
        "The gradient disagrees with the values near x, so one of them is noisy or wrong. Tighten "
        "the tolerances of any solver inside the objective, and check any gradient written by "
        "hand.": facts.noise and not facts.inexact,
        'If the noise cannot be helped, method="hb" averages it and gets nearer.': facts.noise
        and not (facts.inexact or facts.has(Traits.NAMED)),
        "If large terms cancel in the objective, use float64.": (facts.noise or facts.inexact)
        and facts.narrow,
        "The gradient grew vastly as the value fell, as it does in a funnel where a variance tends "
        "to zero. There may be no minimum: bound such a variable away from zero.": facts.funnel,
        # A slope that has faded away is lost in rounding too, but more digits would not help.
        "Rounding hides the answer: use float64.": facts.rounding
        and not (facts.runaway or facts.idle),
    }


def _stalled(facts: Facts) -> Sentences:
    if facts.inexact and facts.has(Traits.TOLERANCE):
        said = "Stalled: steps no longer make progress, and the gradient is above the tolerance."
        return {said: True} | _noise(facts)
    if facts.has(Traits.LINEAR):
        return {
            "Stalled: rounding keeps the residual above the tolerance. Raise rtol.": True,
            "Or use float64.": facts.narrow,
        }
    if facts.has(Traits.TOLERANCE):
        return {
            "Stalled: steps no longer make progress, and the gradient is above the tolerance. That "
            "may be below rounding or noise, or the objective may have a kink. Leave rtol and atol "
            "out, and x will be checked.": True
        }
    stalled = "Stalled: steps no longer make progress, and x was not confirmed as a minimum."
    causes = _causes(facts)
    return {stalled: True} | (
        causes if any(causes.values()) or facts.runaway else _rescaling(facts)
    )


def _plateau(facts: Facts) -> Sentences:
    causes = _causes(facts)
    if facts.kink or facts.noise or facts.funnel or facts.inexact:
        return {"x was not confirmed as a minimum.": True} | causes
    unexplained = not (any(causes.values()) or facts.runaway)
    flat = "If there is one, its valley is too flat for this dtype: try float64."
    return {
        "In some direction no upward curvature can be measured at x, so it is not confirmed as a "
        "minimum.": True,
        "It may be on a plateau: try another start.": unexplained,
        "Or it may be in a valley too flat for this dtype: try float64.": (
            unexplained and facts.narrow and not facts.idle
        ),
        **causes,
        flat: facts.runaway and facts.narrow,
    }


def _diverged(facts: Facts) -> Sentences:
    linear = facts.has(Traits.LINEAR)
    return {
        "Diverged. Check that A and any preconditioner are positive definite.": linear,
        "Diverged. Check that the objective is bounded below.": not linear,
        "The published method can diverge by itself: leave safeguard=True.": facts.has(
            Traits.UNGUARDED
        ),
    }


def _non_finite(facts: Facts) -> Sentences:
    if facts.bad_window:
        return {f"A traced window must be a whole number from 1 to {CAPACITY}, or infinity.": True}
    if facts.has(Traits.LINEAR):
        return {"The residual was not finite. Check A, b and x0.": True}
    return {
        "The objective could not be evaluated at x0, or just beyond x. Check the data, or keep x "
        "in the objective's domain with bounds.": True,
        "The published method does not back off: leave safeguard=True.": facts.has(
            Traits.UNGUARDED
        ),
        "The value was not finite.": facts.bad_value,
        "Steps may break the constraints, so the functions must be defined beyond them: clip an "
        "argument, or make it a variable with a bound.": facts.has(Traits.CONSTRAINTS),
    }


def _infeasible(facts: Facts) -> Sentences:
    bounds = " and the bounds" * facts.has(Traits.BOUNDS)
    return {
        "The constraints cannot be met: no point near x violates them less. Check them against one "
        f"another{bounds} or, if they are not convex, try another start.": True
    }


_ENDINGS: dict[Status, Callable[[Facts], Sentences]] = {
    Status.CONVERGED: _converged,
    Status.MAX_STEPS: _out_of_steps,
    Status.STALLED: _stalled,
    Status.DIVERGED: _diverged,
    Status.NON_FINITE: _non_finite,
    Status.PLATEAU: _plateau,
    Status.STOPPED: lambda _: {"Stopped, because stop_when held at x.": True},
    Status.INFEASIBLE: _infeasible,
}


def _culprits(facts: Facts) -> Sentences:
    return {
        f"The value was finite, but the gradient was not finite in {facts.broken}.": facts.broken,
        "There may be no minimum, which bounds or a penalty would give. The objective keeps "
        f"falling as these run away: {facts.runaway}.": facts.runaway,
        f"These have no effect on the objective at x: {facts.idle}.": facts.idle,
    }


def explain(status: Status, facts: Facts) -> str:
    """How a solve ended, what to try, and which variables or constraints are at fault."""
    said = _ENDINGS[status](facts) | ({} if status == Status.INFEASIBLE else _culprits(facts))
    said[f"These are not met: {facts.unmet}."] = facts.unmet and status != Status.CONVERGED
    return " ".join(sentence for sentence, holds in said.items() if holds)
