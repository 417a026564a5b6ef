"""A tqdm bar fed from inside a compiled loop."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax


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
