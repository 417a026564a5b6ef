"""A covariance, and the message that says what it rests on."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from adaptax._arrays import checks
from adaptax._arrays.trees import Tree
from adaptax._solver.report.messages import names
from adaptax._solver.report.traits import Traits
from adaptax._solver.stopping.status import Status


class Assumptions(NamedTuple):
    """What the errors take for granted."""

    on_bound: Tree  # Masks like x.
    held: Tree
    active: Tree  # A mask like the constraints' values, or None.
    finite: Array  # Whether the Hessian was.
    status: Array  # The result's.
    traits: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Covariance:
    """What `covariance` returns.

    Attributes:
        matrix: A row and a column for each number in the floating-point leaves of x, in the order
            of `jax.tree.leaves`, and two in a row for a complex one. Leaves that `minimize` holds
            fixed, such as integers, have none. A variable that is not free has a row of zeros, and
            one that is not determined has NaN beside its infinity.
        standard_errors: The roots of its diagonal, shaped like x, with None for a fixed leaf. The
            two parts of a complex error are those of the variable's two parts.
        singular: Whether some free variable is not determined.
    """

    matrix: Array
    standard_errors: Tree
    singular: Array
    _assumptions: Assumptions | None = dataclasses.field(default=None, repr=False)

    @property
    def message(self) -> str:
        """Which variables are undetermined or are not free, and what else the errors assume.

        For a batch it names all that any member would.
        """
        if checks.is_traced(self.singular):
            return "This is not known until the traced computation has run."
        if (given := self._assumptions) is None:
            return self._verdict(True, "")
        batch, traits = np.ndim(self.singular), Traits(int(np.max(given.traits, initial=0)))
        on_bound, held = (names("x0", mask, batch) for mask in (given.on_bound, given.held))
        active = names("constraints", given.active, batch)
        failed = [Status(code).name for code in np.unique(given.status) if code != Status.CONVERGED]
        where = " over the free variables" * bool(on_bound or held)
        where += " along the active constraints" * bool(active)
        said = {
            f"The result was not a success ({', '.join(failed)}), so x may be no minimum, and "
            "these errors may mean nothing.": failed,
            self._verdict(bool(np.all(given.finite)), where): True,
            f"These are on a bound: {on_bound}. They are taken as known, so their errors are 0, "
            "and the others' may be too small.": on_bound,
            f"The penalty holds these at zero: {held}. They are taken as known, so their errors "
            "are 0.": held,
            f"These are taken to hold exactly, at the ends that they reach: {active}.": active,
            "The Hessian is that of fun, without the penalty.": Traits.PENALTY in traits,
            "The errors ignore the prox, and are those of a free minimum at x. To allow for a "
            "projection, give it as bounds or constraints.": Traits.OPAQUE in traits,
        }
        return " ".join(sentence for sentence, holds in said.items() if holds)

    def _verdict(self, finite: bool, where: str) -> str:
        batch = np.ndim(self.singular)
        if not np.any(self.singular):
            moves = np.any(self.matrix) or not where
            return f"The Hessian is positive definite{where}." if moves else "No error is left."
        unknown = jax.tree.map(lambda error: ~np.isfinite(error), self.standard_errors)
        fault = "singular or indefinite" if finite else "not finite"
        said = (
            f"The Hessian is {fault}{where}, and does not determine {names('x0', unknown, batch)}."
        )
        narrow = finite and self.matrix.dtype != np.float64
        return said + " If only rounding makes it so, use float64." * narrow
