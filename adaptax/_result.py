"""What a solve returns."""

import dataclasses
import enum
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from adaptax import _checks
from adaptax._tree import Tree


class Status(enum.IntEnum):
    """How a solve ended."""

    CONVERGED = 0
    MAX_STEPS = 1
    STALLED = 2
    DIVERGED = 3
    NON_FINITE = 4


_MESSAGES = {
    Status.CONVERGED: "The gradient norm reached the tolerance.",
    Status.MAX_STEPS: "Out of steps. Raise max_steps, resume from result.state, or rescale the "
    "variables to a similar size.",
    Status.STALLED: "Stalled at machine precision, short of the tolerance. If the objective is "
    "smooth, x is as good as this dtype allows. Loosen rtol, set atol for a warm start, or use "
    "float64; for a kink, use a prox.",
    Status.DIVERGED: "Diverged. Check that the objective is bounded below, or the matrix positive "
    "definite, and leave safeguard=True.",
    Status.NON_FINITE: "The objective or its gradient is not finite. Check x0 and the data, or "
    "keep x in the objective's domain with bounds.",
}


class History(NamedTuple):
    """One entry for each gradient of this call, padded with NaN to `max_steps + 1`."""

    grad_norm: Array
    rate: Array
    value: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Result:
    """What `minimize` and `solve` return: a pytree, with `value` and `grad_norm` taken at `x`."""

    x: Tree
    value: Array
    grad_norm: Array
    steps: Array
    grad_evals: Array
    status: Array
    success: Array
    rate: Array
    mu: Array
    lipschitz: Array
    aux: Any
    history: History | None
    state: Any

    def _labels(self) -> str | dict[str, int]:
        codes, counts = np.unique(np.asarray(self.status), return_counts=True)
        tally = {Status(code).name: int(count) for code, count in zip(codes, counts, strict=True)}
        return tally if np.ndim(self.status) else next(iter(tally))

    @property
    def message(self) -> str:
        """Why the solve ended and what to try; for a batch, a line for each status."""
        if _checks.is_traced(self.status):
            return "The status is not known until the traced computation has run."
        labels = self._labels()
        if isinstance(labels, str):
            return _MESSAGES[Status[labels]]
        total = sum(labels.values())
        return "\n".join(f"{n} of {total}: {_MESSAGES[Status[k]]}" for k, n in labels.items())

    def __repr__(self) -> str:
        def show(leaf: Any) -> str:
            if not isinstance(leaf, jax.Array) or _checks.is_traced(leaf):
                return repr(leaf)
            if not leaf.is_fully_addressable:
                return str(jax.typeof(leaf))
            return np.array2string(np.asarray(leaf), precision=6, threshold=8)

        names = "status", "steps", "grad_evals", "value", "grad_norm", "rate", "mu", "lipschitz"
        rows = {name: show(getattr(self, name)) for name in names}
        leaves = jax.tree.leaves(self.x)
        rows["x"] = show(self.x) if isinstance(self.x, jax.Array) else f"<{len(leaves)} arrays>"
        code = self.status
        known = isinstance(code, jax.Array | np.ndarray) and not _checks.is_traced(code)
        if known and code.dtype == np.int32 and getattr(code, "is_fully_addressable", True):
            rows |= {"status": str(self._labels()), "message": repr(self.message)}
        return "Result(\n" + "".join(f"  {name}={text},\n" for name, text in rows.items()) + ")"
