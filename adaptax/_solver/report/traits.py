"""What kind of call gave a result, which its message and its covariance depend on."""

import enum

from adaptax._metric.auto import Auto
from adaptax._momentum.rule import Rule
from adaptax._problem.problem import Problem
from adaptax._solver.stopping.record import Limits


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


def of(rule: Rule | Auto, problem: Problem, limits: Limits, constrained: bool) -> Traits:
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
