"""What a loop reports as it goes: the history and the progress bar."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from adaptax._arrays import control, trees
from adaptax._arrays.control import Log
from adaptax._arrays.trees import Flag, Scalar, Tree
from adaptax._solver.results import History


class Bar:
    """The host side of one compiled solve's progress bar."""

    def __init__(self) -> None:
        try:
            from tqdm.auto import tqdm
        except ImportError as error:
            raise ImportError("progress=True needs tqdm: pip install tqdm") from error
        self._open = tqdm
        self._bar: Any = None

    def _draw(self, steps: Any, total: Any, norm: Any, rate: Any) -> None:
        if self._bar is None:
            self._bar = self._open(total=int(total), unit="step")
        self._bar.set_postfix(norm=f"{float(norm):.2e}", rate=f"{float(rate):.4f}", refresh=False)
        self._bar.update(int(steps) - self._bar.n)

    def _finish(self, steps: Any) -> None:
        if self._bar is not None:
            self._bar.update(int(steps) - self._bar.n)
            self._bar.close()
            self._bar = None

    def report(self, steps: Array, total: Array, norm: Array, rate: Array) -> None:
        """Redraw now and then. No argument may be batched, or the callback fires at every step."""
        enabled = steps % jnp.clip(steps // 16, 1, 128) == 0
        lax.cond(
            enabled, lambda: jax.debug.callback(self._draw, steps, total, norm, rate), lambda: None
        )

    def close(self, steps: Array) -> None:
        """Draw for the last time."""
        jax.debug.callback(self._finish, steps)


class Reports(NamedTuple):
    """What a call is asked for."""

    length: int  # The entries to keep.
    progress: bool
    track: Callable | None  # The user's function of x.


SILENT = Reports(0, False, None)


class Notes(NamedTuple):
    """The history so far, with a row for each gradient. All are None if none is kept."""

    rows: Log | None
    used: Array | None
    tracked: Tree = None  # A `Log` for each of the user's results.


def first_rows(count: Array, first: Tree, rest: Tree) -> Tree:
    """So many rows of one tree, and the later ones of another."""

    def leaf(a: Array, b: Array) -> Array:
        return jnp.where(lax.broadcasted_iota(count.dtype, a.shape, 0) < count, a, b)

    return jax.tree.map(leaf, first, rest)


class Journal:
    """The reports of a call that may take `max_steps` steps, after the `begun` of earlier ones."""

    def __init__(self, reports: Reports, begun: Array, max_steps: Scalar) -> None:
        self._length, self._track, self._begun = reports.length, reports.track, begun
        self._bar, self._budget = (
            Bar() if reports.progress else None,
            jnp.asarray(max_steps, jnp.int32),
        )
        self.last_step = begun + jnp.minimum(self._budget, jnp.iinfo(jnp.int32).max - begun)

    @property
    def is_wanted(self) -> bool:
        """Whether anything is done with an entry."""
        return self._length > 0 or self._bar is not None

    def open(self, x: Tree) -> Notes:
        """The notes before any gradient. Each log has a spare last row."""
        if not self._length:
            return Notes(None, None)

        def log(row: Any) -> Log:
            return Log(jnp.zeros((self._length + 1, *row.shape), row.dtype))

        numbers = np.zeros(len(History._fields) - 1, trees.scalar_dtype(x))
        tracked = self._track and jax.tree.map(log, jax.eval_shape(self._track, x))
        return Notes(log(numbers), jnp.zeros((), jnp.int32), tracked)

    def note(self, notes: Notes, entry: History, steps: Array, x: Tree, new: Flag = True) -> Notes:
        """Add the entry for the gradient at x, if it is `new`."""
        if self._bar is not None:
            shown = steps - self._begun, self._budget, entry.grad_norm, entry.rate
            self._bar.report(*map(control.batch_max, shown))
        if notes.rows is None or (used := notes.used) is None:
            return notes

        def added(row: Array, log: Log) -> Log:
            return Log(
                lax.dynamic_update_index_in_dim(
                    log.rows, row, used, 0, allow_negative_indices=False
                )
            )

        unknown = jnp.full_like(entry.rate, jnp.nan)
        numbers = jnp.stack([unknown if number is None else number for number in entry[:-1]])
        tracked = self._track and jax.tree.map(added, self._track(x), notes.tracked)
        return Notes(added(numbers, notes.rows), trees.plus(used, jnp.asarray(new)), tracked)

    def close(self, notes: Notes, steps: Array) -> History | None:
        """The history, after the last step."""
        if self._bar is not None:
            self._bar.close(control.batch_max(steps - self._begun))
        if notes.rows is None or notes.used is None:
            return None
        numbers, tracked = jax.tree.map(
            lambda log: log.rows[:-1],
            (notes.rows, notes.tracked),
            is_leaf=lambda n: isinstance(n, Log),
        )
        history = History._make([*numbers.T, tracked])
        return first_rows(notes.used, history, jax.tree.map(lambda _: jnp.nan, history))
