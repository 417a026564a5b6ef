"""What a loop reports as it goes: the history and the progress bar."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from adaptax._arrays import control, trees
from adaptax._arrays.trees import Scalar
from adaptax._solver.report.progress import Bar
from adaptax._solver.report.result import History


class Notes(NamedTuple):
    """The history so far, with a row for each gradient. Both are None if none is kept."""

    rows: Array | None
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
        rows = jnp.full((self._length, len(History.NAMES)), jnp.nan, dtype)
        return Notes(rows, jnp.zeros((), jnp.int32))

    def note(self, notes: Notes, entry: History, running: Array, steps: Array) -> Notes:
        """Add a step's entry, where the solve is `running`."""
        if self._bar is not None:
            shown = steps - self._begun, self._budget, entry.grad_norm, entry.rate
            self._bar.report(*map(control.batch_max, shown))
        if notes.rows is None or notes.used is None:
            return notes
        row = jnp.where(running, notes.used, self._length)
        columns = (getattr(entry, name) for name in History.NAMES)
        entries = jnp.stack(
            [jnp.full_like(entry.rate, jnp.nan) if c is None else c for c in columns]
        )
        return Notes(
            notes.rows.at[row].set(entries, mode="drop"),
            trees.plus(notes.used, jnp.asarray(running)),
        )

    def close(self, notes: Notes, steps: Array) -> History | None:
        """The history, after the last step."""
        if self._bar is not None:
            self._bar.close(control.batch_max(steps - self._begun))
        return None if notes.rows is None else History(*notes.rows.T)
