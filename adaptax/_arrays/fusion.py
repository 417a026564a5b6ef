"""Where XLA's fused operations end, in logic on scalars. It is added as a program is lowered.

XLA copies a cheap operation into each fusion that uses it, and makes a fusion for each result. On a
CPU it drops `optimization_barrier` first. But it never copies a reduction, which is also its only
fusion with several results. So a scalar is fenced by taking its maximum with the lowest number.
"""

import collections
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from adaptax._arrays.staging import Program, variables

_CHEAP = "abs add and convert_element_type eq ge gt is_finite le lt max min mul ne neg not or sub"
_CHEAP += " select_n"
_COSTLY = "div exp exp2 integer_pow log pow rem reshape shift_right_arithmetic sqrt stop_gradient"
_COPIES = 20  # The operations that a fence has to save from being copied.
_LONGEST = 200  # The most between two fences in a batch.


def fence(scalars: list) -> list:
    """The identity, from one fusion."""
    arrays = [jnp.asarray(x)[..., None] for x in scalars]
    kinds, axis = [x.dtype for x in arrays], arrays[0].ndim - 1
    lowest = [np.array({"b": 0, "f": -np.inf}.get(k.kind, -(2**31)), k) for k in kinds]
    widths = [(0, 0, 0)] * axis + [(0, 1, 0)]  # A maximum of one element would be simplified away.
    pairs = [lax.pad(x, low, widths) for x, low in zip(arrays, lowest, strict=True)]
    return lax.reduce(pairs, lowest, lambda a, b: list(map(lax.max, a, b)), [axis])


def with_fences(program: Any, members: tuple[int, ...] | None) -> Program:
    """A program whose scalars have this shape. A fence is a `Program` among its operations.

    Each adds to the time of a call from Python, so outside any loop, for None, there are none.
    """
    if members is None:
        return program
    equations = _joint(program, members) if members else _shared(program)
    return Program(program.invars, equations, program.outvars)


def _is_scalar(e: Any, names: str, members: tuple[int, ...]) -> bool:
    if e.primitive.name not in names.split():
        return False
    kind = e.outvars[0].aval
    return kind.shape == members and kind.dtype in (bool, np.int32, np.float32, np.float64)


def _shared(program: Any) -> list:
    """Fence each scalar that ends a long chain and has several uses."""
    uses = collections.Counter(v for e in program.eqns for v in variables(e.invars))
    uses.update(variables(program.outvars).keys())
    chains: dict[Any, set] = {}
    equations = []
    for e in program.eqns:
        equations.append(e)
        if _is_scalar(e, _CHEAP, ()):
            (v,) = e.outvars
            chains[v] = {v}.union(*(chains.get(u, ()) for u in variables(e.invars)))
            if (uses[v] - 1) * len(chains[v]) >= _COPIES:
                equations.append(Program([v], [], [v]))
                del chains[v]
    return equations


def _joint(program: Any, members: tuple[int, ...]) -> list:
    """In a batch each fusion is a loop, and slow to compile. So fence many scalars at once."""
    last = {v: i for i, e in enumerate(program.eqns) for v in variables(e.invars)}
    last |= dict.fromkeys(variables(program.outvars), len(program.eqns))
    equations: list = []
    pending: dict = {}
    ended: list[Any] = [*program.eqns, None]
    for i, e in enumerate(ended):
        scalar = e is not None and _is_scalar(e, f"{_CHEAP} {_COSTLY}", members)
        read = e is None or (not scalar and any(v in pending for v in variables(e.invars)))
        if read or len(pending) >= _LONGEST:
            live, pending = [v for v in pending if last.get(v, -1) >= i], {}
            equations += [Program(live, [], live)] if len(live) > 1 else []
        equations.append(e)
        pending |= variables(e.outvars) if scalar else {}
    return equations[:-1]
