"""What an optimiser carries from step to step, and how an optax loop holds it."""

import functools
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from adaptax._arrays import mesh, trees
from adaptax._arrays.trees import Scalar, Tree
from adaptax._momentum import backtrack, estimator, lipschitz, noise, safeguard
from adaptax._momentum.backtrack import Backtrack
from adaptax._momentum.estimator import Wrapped
from adaptax._momentum.following import Trail, no_trail
from adaptax._momentum.noise import Baseline

FORMAT = 6  # Checkpoints hold this layout. A change needs a new number and a migration.


class TunerState(NamedTuple):
    """The scalars from which a step's coefficients come."""

    estimator: Any  # An `EstimatorState`, or a user's that is `Wrapped`.
    lipschitz: lipschitz.LipschitzState
    safeguard: safeguard.SafeguardState
    memory: Array  # The method's own scalar.
    rate: Array
    convexity: Array  # mu.
    baseline: Baseline
    noise: Array  # The fields of a `Noise`.
    backtrack: Backtrack
    steepest: Array  # The greatest norm of the gradient so far.

    def distance(self, norm: Array) -> Array:
        """A bound on the distance to the minimum from a gradient of this norm, if mu is right."""
        return trees.where(
            (self.convexity > 0) & ~self.lipschitz.probing,
            trees.divide(norm, self.convexity),
            jnp.inf,
        )


class MomentumState(NamedTuple):
    """An optimiser's state: two parameter-sized trees and a few scalars."""

    version: Array
    last_step: Tree  # From the last accepted gradient point to the next one.
    last_grad: Tree
    tuning: TunerState
    reach: Array  # 1% of |x0|, or 0.01 from the origin.
    lookahead: Array  # Whether the method's iterate differs from the gradient point.


def initial(
    zeros: Tree, reach: Array, given: Scalar | None, estimate: Any, lookahead: bool
) -> MomentumState:
    """The state before any gradient. `given` is the user's L, if any."""
    dtype = reach.dtype
    # Adding zero gives the state a buffer of its own, which it may donate.
    first = jnp.ones((), dtype) if given is None else trees.as_scalar(given, reach) + 0
    tuning = TunerState(
        estimate,
        lipschitz.init(first, probing=given is None),
        safeguard.init(dtype),
        memory=jnp.ones((), dtype),
        rate=jnp.zeros((), dtype),
        convexity=jnp.zeros((), dtype),
        baseline=noise.baseline(dtype),
        noise=noise.init(dtype),
        steepest=jnp.zeros((), dtype),
        backtrack=backtrack.init(jnp.zeros((), dtype)),
    )
    return MomentumState(
        version=jnp.asarray(FORMAT, jnp.int32),
        last_step=zeros,
        last_grad=trees.zeros_like(zeros),
        tuning=mesh.alike(tuning, reach),
        reach=reach,
        lookahead=jnp.asarray(lookahead),
    )


# An optax optimiser's state as users hold it: its scalars are joined into two arrays.
# Each leaf of a state adds to the time of every call from Python. The maths still sees names, since
# an update unpacks the state first. A wrapper may also do arithmetic on a state: `optax.lookahead`
# adds 0 times it to a new one. So it holds no booleans, and no infinity.


class Logged(NamedTuple):
    """What only the readers use, from the last point kept."""

    residual: Array
    momentum: Array


class Unpacked(NamedTuple):
    """A method's state, and the layers that an optax loop needs around it."""

    optimizer: Any
    trail: Trail
    refusals: Array  # The gradients in a row that were not finite.
    logged: Logged
    region: Any = None  # These two are for "auto".
    watch: Any = None


class PackedState(NamedTuple):
    """Checkpoints hold this layout, and the order of the scalars."""

    version: Array
    last_step: Tree
    last_grad: Tree
    point: Tree  # None in the published form, which does not follow the parameters.
    numbers: Array
    counts: Array  # With the flags.
    ratios: Any  # The estimator's ring buffer, or the state of a user's estimator.
    metric: Any = None  # The arrays of "auto", by the names of their fields.


_FIELDS = dict(last_step="last_step", last_grad="last_grad", point="point", log_ratios="ratios")
_FIELDS["own"] = "ratios"


def around(optimizer: Any, follows: bool = True) -> Unpacked:
    """A method's state, before its first update in a loop."""
    logged = Logged(jnp.full_like(optimizer.reach, jnp.inf), jnp.zeros_like(optimizer.reach))
    layers = mesh.alike((jnp.zeros((), jnp.int32), logged), optimizer.reach)
    return Unpacked(optimizer, no_trail(optimizer, follows), *layers)


@functools.cache
def blank(own: bool) -> Unpacked:
    """The types of a momentum method's state, for no variables, with or without an `own` estimator.

    Its empty leaves stand for arrays that depend on the problem. All others are packed.
    """

    def make() -> Unpacked:
        empty, estimate = jnp.zeros(0, np.float32), estimator.init(1, np.float32)
        wrapped = Wrapped(empty, estimate.seen, estimate.norm, estimate.rate)
        rates = wrapped if own else estimate._replace(log_ratios=empty)
        return around(initial(empty, estimate.rate, None, rates, False))

    return jax.eval_shape(make)


def has_own_estimator(state: PackedState) -> bool:
    return hasattr(state.ratios, "rate")


def _parts(like: Unpacked) -> tuple[list[tuple[str, Any]], Any]:
    leaves, structure = jax.tree.flatten_with_path(like)
    return [(getattr(path[-1], "name", ""), kind) for path, kind in leaves], structure


def pack(state: Unpacked, like: Unpacked) -> PackedState:
    """`like` is the `blank` of such a state."""
    (parts, structure), dtype = _parts(like), state.optimizer.reach.dtype
    numbers: list[tuple] = []
    counts: list[tuple] = []
    fields, metric = {}, {}
    for (name, kind), part in zip(parts, structure.flatten_up_to(state), strict=True):
        if kind.size:
            (numbers if kind.dtype.kind == "f" else counts).append((part, kind))
        elif name in _FIELDS:
            fields[_FIELDS[name]] = part
        else:
            metric[name] = part.astype(np.uint8) if kind.dtype == bool else part
    joined = jnp.minimum(_join(numbers, dtype), trees.largest(dtype)), _join(counts, np.int32)
    version = jnp.asarray(FORMAT, jnp.int32)
    return PackedState(
        version, numbers=joined[0], counts=joined[1], metric=metric or None, **fields
    )


def _join(parts: list[tuple[Array, Any]], dtype: Any) -> Array:
    """The scalars, and then the short arrays."""
    scalars = jnp.stack([jnp.asarray(x, dtype) for x, kind in parts if not kind.shape])
    return jnp.concatenate([scalars, *(x.ravel() for x, kind in parts if kind.shape)])


def _split(joined: Array, kinds: list) -> list[Array]:
    shaped = [kind for kind in kinds if kind.shape]
    sizes = [len(kinds) - len(shaped), *(kind.size for kind in shaped)]
    first, *rest = jnp.split(joined, list(itertools.accumulate(sizes[:-1])))
    scalars, arrays = iter(jnp.unstack(first)), iter(rest)
    return [next(arrays).reshape(kind.shape) if kind.shape else next(scalars) for kind in kinds]


def unpack(state: PackedState, like: Unpacked) -> Unpacked:
    """The inverse of `pack`."""
    (parts, structure), numbers = _parts(like), state.numbers
    numbers = trees.select(numbers == trees.largest(numbers.dtype), jnp.inf, numbers)
    kinds = [kind for _, kind in parts if kind.size]
    floats = iter(_split(numbers, [kind for kind in kinds if kind.dtype.kind == "f"]))
    integers = iter(_split(state.counts, [kind for kind in kinds if kind.dtype.kind != "f"]))

    def part(name: str, kind: Any) -> Tree:
        if kind.size:
            found = next(floats if kind.dtype.kind == "f" else integers)
        else:
            found = getattr(state, _FIELDS[name]) if name in _FIELDS else state.metric[name]
        return found != 0 if kind.dtype == bool else found

    return structure.unflatten(itertools.starmap(part, parts))
