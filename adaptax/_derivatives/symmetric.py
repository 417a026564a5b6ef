"""The linear solve of an implicit derivative, by conjugate gradients in equilibrated variables."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from adaptax._arrays import compiler, control, mesh, trees
from adaptax._arrays.reduce import InnerProduct
from adaptax._arrays.space import Space, scatter
from adaptax._arrays.trees import Tree
from adaptax._arrays.vectors import Vector
from adaptax._metric.probing import diagonal
from adaptax._problem.problem import System
from adaptax._solver import linear
from adaptax._solver.stopping import tolerances
from adaptax._solver.stopping.record import Limits
from adaptax._tracing.capture import capture

_MAX_STEPS = 100_000  # Of the linear solve, which starts cold even when the outer one did not.


def _scales(matvec: Callable, space: Space, like: Vector) -> Vector:
    """Scales that even out the rows of a matrix on vectors `like` this one."""

    def probe(old: tuple[diagonal.Diagonal, Array]) -> tuple[diagonal.Diagonal, Array]:
        state, _ = old
        v = state.scales * diagonal.signs(state, jnp.zeros((), jnp.int32))
        new, found = diagonal.observe(state, space, v, matvec(v), trees.zeros_like(like))
        return new, ~found.over & ~(found.round & ~found.sound)

    end, _ = control.while_loop(
        control.is_unfinished, probe, (diagonal.init(like), jnp.asarray(True))
    )
    return end.scales


def semidefinite(precondition: Callable | None, matvec: Callable, b: Tree, sound: Array) -> Tree:
    """Solve a positive semidefinite system if `sound`. The result is NaN if that fails."""
    inner = InnerProduct.giving(sound)
    space = Space(b, False, inner)
    limits = Limits(trees.epsilon(b) ** 0.75, 0.0, jnp.where(sound, _MAX_STEPS, 0))

    def product(v: Tree) -> Tree:
        return space.vector(matvec(space.tree(v)))

    def times_scale(v: Tree) -> Tree:
        return v if scale is None else scale * v

    scale = None if precondition else _scales(product, space, space.vector(b))
    system = System(
        lambda v: times_scale(product(times_scale(v))),
        times_scale(space.vector(b)),
        precondition and (lambda v: space.vector(precondition(space.tree(v)))),
    )
    end = linear.run(system, trees.zeros_like(system.b), None, limits, inner)[0]
    solved = end.best.norm <= tolerances.of(b).gradient ** 0.5 * end.record.first_norm
    return trees.combine((jnp.where(solved, 1.0, jnp.nan), space.tree(times_scale(end.best.x))))


def random_like(tree: Tree) -> Tree:
    """A tree of pseudo-random entries."""
    space = Space(tree, False)
    return space.tree(scatter(space.vector(tree), jnp.zeros((), jnp.int32)))


def _has_shards(matvec: Callable, b: Tree, sound: Array) -> bool:
    """Whether b, or any data of the matrix, is spread over the devices of a `shard_map`."""
    mapped = jax.sharding.get_abstract_mesh().manual_axes
    return bool(mapped) and not mesh.varying((b, capture(matvec, b))) <= mesh.varying(sound)


def solve(method: Callable, matvec: Callable, b: Tree, sound: Array) -> Tree:
    """`method(matvec, b, sound)` for a symmetric matrix, as a linear function of b.

    The result is zero unless `sound`, and for a variable whose row is zero.
    """

    def forward(matvec: Callable, b: Tree) -> Tree:
        return trees.where(sound, method(matvec, b, sound), trees.zeros_like(b))

    def transposed(matvec: Callable, b: Tree) -> Tree:
        used = matvec(random_like(b))
        return forward(matvec, jax.tree.map(lambda u, b: jnp.where(u == 0, 0, b), used, b))

    b = compiler.entangled(mesh.alike(b, sound))
    if _has_shards(matvec, b, sound):
        # custom_linear_solve cannot mix shards with what they share. This has no second derivative.
        both = [capture(functools.partial(half, matvec), b) for half in (forward, transposed)]
        return jax.custom_derivatives.linear_call(
            lambda f, b: f[0](b), lambda f, b: f[1](b), both, b
        )
    return compiler.entangled(lax.custom_linear_solve(matvec, b, forward, transposed))
