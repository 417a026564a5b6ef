"""What a loop reports as it goes: the history and the progress bar."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from adaptax._arrays import control, trees
from adaptax._arrays.control import Log
from adaptax._arrays.trees import Flag, Scalar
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


class Notes(NamedTuple):
    """The history so far, with a row for each gradient. Both are None if none is kept."""

    rows: Log | None
    used: Array | None


class Journal:
    """The reports of a call that may take `max_steps` steps, after the `begun` of earlier ones."""

    def __init__(self, length: int, progress: bool, begun: Array, max_steps: Scalar) -> None:
        self._length, self._bar, self._begun = length, Bar() if progress else None, begun
        self._budget = jnp.asarray(max_steps, jnp.int32)
        self.last_step = begun + jnp.minimum(self._budget, jnp.iinfo(jnp.int32).max - begun)

    @property
    def is_kept(self) -> bool:
        """Whether there is a history to fill."""
        return self._length > 0

    @property
    def is_wanted(self) -> bool:
        """Whether anything is done with an entry."""
        return self.is_kept or self._bar is not None

    def open(self, dtype: np.dtype) -> Notes:
        """The notes before any gradient."""
        if not self._length:
            return Notes(None, None)
        rows = jnp.zeros(
            (self._length + 1, len(dataclasses.fields(History))), dtype
        )  # The last is a spare.
        return Notes(Log(rows), jnp.zeros((), jnp.int32))

    def note(self, notes: Notes, entry: History, steps: Array, new: Flag = True) -> Notes:
        """Add a step's entry, if it is `new`."""
        if self._bar is not None:
            shown = steps - self._begun, self._budget, entry.grad_norm, entry.rate
            self._bar.report(*map(control.batch_max, shown))
        if notes.rows is None or notes.used is None:
            return notes
        unknown = jnp.full_like(entry.rate, jnp.nan)
        entries = jnp.stack([unknown if x is None else x for x in vars(entry).values()])
        rows = lax.dynamic_update_index_in_dim(
            notes.rows.rows, entries, notes.used, 0, allow_negative_indices=False
        )
        return Notes(Log(rows), trees.plus(notes.used, jnp.asarray(new)))

    def close(self, notes: Notes, steps: Array) -> History | None:
        """The history, after the last step."""
        if self._bar is not None:
            self._bar.close(control.batch_max(steps - self._begun))
        if notes.rows is None or notes.used is None:
            return None
        filled = jnp.arange(self._length, dtype=jnp.int32) < notes.used
        return History(*(jnp.where(filled, column, jnp.nan) for column in notes.rows.rows[:-1].T))
