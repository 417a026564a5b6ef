"""The inverse Hessian at a result, and the standard errors that follow from it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from adaptax._api import box
from adaptax._api import constraints as forms
from adaptax._api.driver import reusing_caller
from adaptax._api.objective import Objective, Variables, chosen, objective
from adaptax._arrays import checks, trees
from adaptax._arrays.matrices import as_numpy
from adaptax._arrays.reduce import InnerProduct
from adaptax._arrays.space import Space
from adaptax._arrays.trees import Scalar, Tree, fresh
from adaptax._bounds import nudge
from adaptax._constrained.verdict import Constraints, Ranges
from adaptax._covariance import Assumptions, Binding, Covariance, inverse_at, marked
from adaptax._solver.diagnosis import Fault, as_codes
from adaptax._solver.messages import Traits
from adaptax._solver.record import Status
from adaptax._solver.results import Result


class _Inputs(NamedTuple):
    objective: Objective
    bounds: tuple[Tree, Tree] | None
    constraints: Constraints | None


class _Fit(NamedTuple):
    """What is read of a result."""

    x: Tree
    sides: Tree  # Its `active_mask`.
    faults: Tree
    multipliers: Tree
    grad_norm: Array
    status: Array
    traits: Array


def _replicated(x: Array) -> Array:
    """A copy on every device of an Explicit mesh, as the matrix has."""
    sharding = jax.typeof(x).sharding
    return jax.reshard(x, sharding.update(spec=jax.P())) if any(sharding.spec) else x


def _sharded_like(x: Array, like: Array) -> Array:
    sharding = jax.typeof(like).sharding
    return jax.reshard(x, sharding) if any(sharding.spec) else x


def _binding(given: Constraints, space: Space, fit: _Fit) -> tuple[Binding, Tree]:
    """The constraints in terms of vectors, and a mask of those that are active."""
    ranges = Ranges.of(given, fit.x, InnerProduct.giving(fit.x))
    y = ranges.space.vector(fit.multipliers)
    active = ranges.is_active(y)
    mask = jax.tree.map(jnp.bool_, ranges.space.tree(active.astype(y.dtype)))
    return Binding(lambda x: ranges.values(space.tree(x)), y, active), mask


@as_numpy()
def _run(_: None, inputs: _Inputs, fit: _Fit, scale: Scalar) -> Covariance:
    given, fit = fit.x, jax.tree.map(_replicated, fit)
    space = Space(fit.x, True)
    x = space.vector(fit.x)
    sides = jnp.zeros_like(x) if fit.sides is None else space.vector(fit.sides)
    held = (0 * sides if fit.faults is None else space.vector(fit.faults)) == Fault.HELD.value
    free, room = (sides == 0) & ~held, jnp.full_like(x, jnp.inf)

    def sharded(x: Array) -> Tree:
        return jax.tree.map(_sharded_like, space.tree(x), given)

    def evaluate(x: Array) -> tuple[Array, Array]:
        value, grad = inputs.objective.value_and_grad(sharded(x))
        return value, space.vector(jax.tree.map(_replicated, grad))

    ends = -room, room
    if inputs.bounds is not None:
        ends = tuple(space.vector(jax.tree.map(trees.spread_like, b, fit.x)) for b in inputs.bounds)
        room = jnp.minimum(x - ends[0], ends[1] - x)
    if fit.sides is not None:  # There may be no gradient on a bound itself.
        nudged = trees.clip(x - sides * lax.stop_gradient(nudge(x)), *ends)
        x = jnp.where(jnp.isfinite(evaluate(lax.stop_gradient(x))[1]).all(), x, nudged)
    binding, active = (
        _binding(inputs.constraints, space, fit) if inputs.constraints else (None,) * 2
    )
    # A prox balances the gradient of fun, but for as much as the result reports.
    proximal = (fit.traits & (Traits.PENALTY | Traits.OPAQUE).value) != 0
    most = jnp.where(proximal, fit.grad_norm, jnp.inf)
    found = inverse_at(evaluate, x, free, room, space.eps, most, binding)

    def mask(flags: Array) -> Tree:
        return jax.tree.map(jnp.bool_, as_codes(space.tree(flags.astype(x.dtype))))

    known = (fit.status == Status.CONVERGED) & ((fit.traits & Traits.OPAQUE.value) == 0)
    matrix = marked(found, jnp.asarray(scale, x.dtype), known & free)
    masks = mask(sides != 0), mask(held & (sides == 0)), active
    return Covariance(
        matrix,
        space.tree(trees.sqrt(jnp.diag(matrix))),
        found.undetermined.any(),
        Assumptions(*masks, found.finite, fit.status, fit.traits),
    )


def covariance(
    fun: Callable,
    result: Result,
    *,
    args: Any = (),
    has_aux: bool = False,
    scale: Scalar = 1.0,
    grad: Callable | None = None,
    value_and_grad: bool | Callable = False,
    bounds: Any = None,
    constraints: Any = None,
) -> Covariance:
    """The inverse of the Hessian of `fun` at `result.x`, over the moves that are free there.

    A variable on a bound, or held at zero by a penalty, is not free, and has a standard error of
    NaN, as do all after a failure. One that a singular Hessian does not determine has an infinite
    one. Read `message` before you use the errors. For a batch, use `vmap`.

    Args:
        fun: The objective, as `minimize` took it. If JAX cannot differentiate its gradient, the
            Hessian comes from differences of gradients.
        result: What `minimize` returned.
        args: As in `minimize`.
        has_aux: As in `minimize`.
        scale: What the inverse is multiplied by: 1 for a negative log-likelihood, 2 for a
            chi-square, and `2 * result.value / (points - parameters)` for a plain sum of squares.
        grad: As in `minimize`.
        value_and_grad: As in `minimize`.
        bounds: As in `minimize`. They are needed only to keep `fun` from being evaluated outside.
        constraints: Those that `minimize` took. The covariance is along the active ones.

    >>> import adaptax
    >>> def surprise(mean):
    ...     return jnp.sum((jnp.array([1.0, 2.0, 3.0, 6.0]) - mean) ** 2) / 2
    >>> float(covariance(surprise, adaptax.minimize(surprise, 0.0)).standard_errors)
    0.5
    """
    if not isinstance(result, Result):
        raise TypeError(f"result must be what minimize returns, got {type(result).__name__}.")
    if jnp.ndim(result.status):
        raise ValueError("result is a batch. Map covariance over it with jax.vmap.")
    checks.scalar("scale", scale, zero=True)
    fun, variables = chosen(fun, grad, value_and_grad), Variables("result.x", result.x)
    inputs = _Inputs(
        objective(fun, variables, args, has_aux=has_aux, grad=grad, both=bool(value_and_grad)),
        None if bounds is None else jax.tree.map(fresh, box.prepare(bounds, variables, None)),
        forms.prepare(forms.listed(constraints), variables),
    )
    _check_constraints(inputs.constraints, result.multipliers)
    faults = result._diagnosis and result._diagnosis.faults
    traits = jnp.int32(0) if result._traits is None else result._traits
    if not checks.is_traced(traits) and Traits.OPAQUE in Traits(int(traits)):
        raise ValueError(
            "The errors under this prox are not known. Give a projection as bounds or constraints, "
            "and use the penalties of adaptax.prox."
        )
    readings = result.multipliers, result.grad_norm, result.status, traits
    fit = _Fit(variables.start, result.active_mask, faults, *readings)
    return reusing_caller(inputs, fit, scale, further=1)(_run, None)


def _check_constraints(given: Constraints | None, multipliers: Tree) -> None:
    if given is None and multipliers is not None:
        raise ValueError("This result has constraints. Pass the same ones, as constraints=.")
    shapes = [kind.shape for kind in given.fun.shapes] if given else []
    if shapes != (expected := list(map(jnp.shape, jax.tree.leaves(multipliers)))):
        raise ValueError(
            f"constraints must be those that gave this result, whose values have the shapes "
            f"{expected}; got {shapes}."
        )
