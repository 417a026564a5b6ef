"""A picture of a solve's history."""

from typing import Any

import jax
import numpy as np

from adaptax._solver.report.result import Result


def plot_history(result: Result) -> Any:
    """Plot the norm, rate and value of a solve, or of each in a batch, and return the figure."""
    if result.history is None:
        raise ValueError("This result has no history. Solve with history=True.")
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("plot_history needs matplotlib: pip install matplotlib") from error
    figure, axes = pyplot.subplots(1, 3, figsize=(11, 3.2), layout="constrained")
    length = int(np.max(result.grad_evals))
    for axis, label, series in zip(
        axes, ("gradient norm", "rate", "value"), jax.tree.leaves(result.history)[:3], strict=True
    ):
        axis.plot(np.asarray(series).reshape(-1, series.shape[-1])[:, :length].T)
        axis.set(xlabel="step", ylabel=label)
    if np.any(np.asarray(result.history.grad_norm) > 0):
        axes[0].set_yscale("log")
    return figure
