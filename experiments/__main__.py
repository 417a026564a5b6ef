"""The command line."""

import argparse
from pathlib import Path
from typing import Any

import jax
import matplotlib

from experiments.benchmark import (
    compare,
    constrained,
    files,
    models,
    physics,
    scaling,
    sweeps,
)
from experiments.paper import auto, chains, figures, momentum, studies, training

EXPERIMENTS: dict[str, Any] = {
    run.__name__: run
    for run in (
        *(figures.regimes, figures.quadratics, figures.logistic, figures.power, figures.denoising),
        *(momentum.momentum, studies.sweep, studies.methods, studies.ablation, training.network),
        *(auto.honesty, auto.parts, chains.projected),
        *(compare.benchmark, sweeps.sweeps, models.models, constrained.constraints),
        *(physics.physics, scaling.scaling),
    )
}


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m experiments",
        description="Regenerate figures and tables, in float64.",
        epilog="\n".join(f"{name:12}{run.__doc__}" for name, run in EXPERIMENTS.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("names", nargs="*", help="the experiments to run; all by default")
    parser.add_argument("--quick", action="store_true", help="fewer and smaller cases")
    parser.add_argument("--out", type=Path, default=Path("results"), help="where to write")
    parser.add_argument(
        "--files",
        nargs="+",
        type=Path,
        default=[],
        metavar="PATH",
        help="benchmark these Matrix Market or LIBSVM files, in place of the built-in problems",
    )
    parser.add_argument(
        "--also", action="store_true", help="with --files, keep the built-in problems"
    )
    options = parser.parse_args()
    if unknown := set(options.names) - set(EXPERIMENTS):
        parser.error(
            f"unknown experiment {', '.join(unknown)}; choose from {', '.join(EXPERIMENTS)}"
        )
    jax.config.update("jax_enable_x64", True)
    matplotlib.use("Agg")
    names = options.names or (["benchmark"] if options.files else EXPERIMENTS)
    if options.files and "benchmark" not in names:
        parser.error("--files is for the benchmark alone")
    try:
        own = files.read_all(options.files)
        options.out.mkdir(parents=True, exist_ok=True)
    except (OSError, ValueError) as error:
        parser.exit(2, f"error: {error}\n")
    for name in names:
        if name == "benchmark":
            compare.benchmark(options.out, options.quick, own, options.also or not own)
        else:
            EXPERIMENTS[name](options.out, options.quick)


if __name__ == "__main__":
    main()
