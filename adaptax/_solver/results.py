"""What a solve returns."""

import dataclasses
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from adaptax._arrays import checks
from adaptax._arrays.trees import Tree
from adaptax._momentum.estimator import EstimatorState
from adaptax._solver import diagnosis, messages
from adaptax._solver.messages import Traits
from adaptax._solver.record import Status

_SCIPY = {
    "fun": "result.value",
    "cost": "result.value",
    "nit": "result.steps",
    "nfev": "result.grad_evals",
    "njev": "result.grad_evals",
    "nhev": "result.grad_evals, which counts Hessians too",
    "jac": "result.grad_norm, or jax.grad(fun)(result.x)",
    "grad": "result.grad_norm, or jax.grad(fun)(result.x)",
    "optimality": "result.grad_norm",
    "hess": "jax.hessian(fun)(result.x)",
    "hess_inv": "adaptax.covariance(fun, result).matrix",
    "maxcv": "result.violation",
    "constr_violation": "result.violation",
    "v": "result.multipliers",
}


class History(NamedTuple):
    """One entry for each gradient of this call, padded with NaN to `max_steps + 1`.

    L, the step size and the momentum describe the step that a momentum method took from that
    gradient, and are NaN for any other kind of step.

    Attributes:
        grad_norm: The norm of the gradient, the gradient mapping or the residual.
        rate: The estimated rate of convergence.
        value: The objective.
        lipschitz: The estimate of L.
        step_size: The weight of the gradient.
        momentum: The weight of the last step.
        tracked: If `history` is a function, what it gave for the x of each entry; otherwise None.
    """

    grad_norm: Array
    rate: Array
    value: Array
    lipschitz: Any = None
    step_size: Any = None
    momentum: Any = None
    tracked: Any = None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Result:
    """What `minimize` and `solve` return: a pytree, whose leaves gain an axis under `vmap`.

    Attributes:
        x: The answer; after a failure, the best point found.
        value: The objective at `x`, with a prox's penalty if it has one.
        grad_norm: The norm at `x` of the gradient, the gradient mapping or the residual.
        steps: The steps taken, over all the calls that `state` has been through.
        grad_evals: The gradients or matrix products taken, likewise.
        status: A `Status`, as an integer array. `message` explains it.
        success: Whether the status is CONVERGED.
        rate: The estimated factor by which the gradient norm falls at each step.
        mu: The estimated strong convexity constant.
        lipschitz: The estimated Lipschitz constant of the gradient.
        aux: With `has_aux`, what `fun` returns beside its value at `x`; otherwise None.
        history: With `history=True`, a `History`; otherwise None.
        state: What to pass as `state=` to go on.
        active_mask: With `bounds`, a tree like `x` that is -1 on a lower bound, 1 on an upper one
            and 0 elsewhere; otherwise None.
        multipliers: With `constraints`, their Lagrange multipliers, shaped like their values;
            otherwise None. Each is the rate at which `value` rises with its active end.
        violation: With `constraints`, the greatest distance of any from its range; otherwise None.
    """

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
    aux: Tree
    history: History | None
    state: Tree
    active_mask: Tree = None
    multipliers: Tree = None
    violation: Array | None = None
    _diagnosis: diagnosis.Diagnosis | None = None
    _traits: Array | None = None

    if not TYPE_CHECKING:  # A type checker would take these to allow any name.

        def __getattr__(self, name: str) -> None:
            advice = f" Use {_SCIPY[name]}." if name in _SCIPY else ""
            raise AttributeError(f"A Result has no {name!r}.{advice}", name=name, obj=self)

        def __getitem__(self, key: object) -> None:
            if isinstance(key, str):
                raise TypeError(f"A Result is no dict. Use {_SCIPY.get(key, f'result.{key}')}.")
            raise TypeError("For member i of a batch, use jax.tree.map(lambda a: a[i], result).")

        __iter__ = None

    def _labels(self) -> str | dict[str, int]:
        codes, counts = np.unique(np.asarray(self.status), return_counts=True)
        tally = {Status(code).name: int(count) for code, count in zip(codes, counts, strict=True)}
        return tally if np.ndim(self.status) else next(iter(tally))

    @property
    def message(self) -> str:
        """Why the solve ended, which variables are at fault and what to try.

        A batch has a line for each status.
        """
        if checks.is_traced(self.status):
            return "The status is not known until the traced computation has run."
        labels = self._labels()
        if isinstance(labels, str):
            return self._explain(Status[labels])
        total = sum(labels.values())
        return "\n".join(f"{n} of {total}: {self._explain(Status[k])}" for k, n in labels.items())

    def _explain(self, status: Status) -> str:
        traits = Traits(0 if self._traits is None else int(np.max(self._traits)))
        floats = (x for x in jax.tree.leaves(self.x) if isinstance(x, jax.Array | np.ndarray))
        narrow = any(
            jnp.issubdtype(x.dtype, jnp.inexact) and jnp.finfo(x.dtype).bits < 64 for x in floats
        )
        nodes = jax.tree.leaves(self.state, is_leaf=lambda node: isinstance(node, EstimatorState))
        rates = (node.rate for node in nodes if isinstance(node, EstimatorState))
        unfit = any(np.any(rate == -np.inf) for rate in rates)
        facts = messages.Facts(traits, narrow, unfit)
        leaves = jax.tree.leaves(self._diagnosis)
        if self._diagnosis and all(getattr(leaf, "is_fully_addressable", True) for leaf in leaves):
            facts = facts.diagnosed(self._diagnosis, np.asarray(self.status) == status)
        return messages.explain(status, facts)

    def __repr__(self) -> str:
        def show(leaf: object) -> str:
            if not isinstance(leaf, jax.Array) or checks.is_traced(leaf):
                return repr(leaf)
            if not leaf.is_fully_addressable:
                return str(jax.typeof(leaf))
            return np.array2string(np.asarray(leaf), precision=6, threshold=8)

        names = "status", "steps", "grad_evals", "value", "grad_norm", "rate", "mu", "lipschitz"
        rows = {name: show(getattr(self, name)) for name in names}
        rows |= {} if self.violation is None else {"violation": show(self.violation)}
        leaves = jax.tree.leaves(self.x)
        rows["x"] = show(self.x) if isinstance(self.x, jax.Array) else f"<{len(leaves)} arrays>"
        code = self.status
        known = isinstance(code, jax.Array | np.ndarray) and not checks.is_traced(code)
        if known and code.dtype == np.int32 and getattr(code, "is_fully_addressable", True):
            rows |= {"status": str(self._labels()), "message": repr(self.message)}
        return "Result(\n" + "".join(f"  {name}={text},\n" for name, text in rows.items()) + ")"
