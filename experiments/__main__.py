"""The command line."""

import argparse
from pathlib import Path

import jax
import matplotlib

from experiments import benchmark, paper, studies

EXPERIMENTS = {
    run.__name__: run
    for run in (
        *(paper.regimes, paper.quadratics, paper.logistic, paper.power, paper.denoising),
        *(studies.sweep, studies.methods, studies.ablation, studies.network, benchmark.benchmark),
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
    options = parser.parse_args()
    if unknown := set(options.names) - set(EXPERIMENTS):
        parser.error(
            f"unknown experiment {', '.join(unknown)}; choose from {', '.join(EXPERIMENTS)}"
        )
    jax.config.update("jax_enable_x64", True)
    matplotlib.use("Agg")
    options.out.mkdir(parents=True, exist_ok=True)
    for name in options.names or EXPERIMENTS:
        EXPERIMENTS[name](options.out, options.quick)


if __name__ == "__main__":
    main()
