"""Ridge logistic regression on real data, untuned: `python -m experiments.logistic`."""

import jax
import numpy as np
import optax
from sklearn import datasets
from sklearn.linear_model import LogisticRegression

import adaptax
from experiments import problems, runs

RTOL, LIMIT = 1e-8, 20_000


def main() -> None:
    raw, labels = datasets.load_breast_cancer(return_X_y=True)
    scaled = (raw - raw.mean(0)) / raw.std(0)

    def report(name: str, features: np.ndarray, x: jax.Array, gradients: jax.Array) -> None:
        model = LogisticRegression(C=1.0, fit_intercept=False, solver="newton-cholesky", tol=1e-12)
        gap = np.abs(x - model.fit(features, labels).coef_[0]).max()
        print(f"  {name:28}{gradients:5} gradients, gap to scikit-learn {gap:.1e}")

    print("Breast cancer data, with its 30 features standardised:")
    problem = problems.logistic(scaled, labels, ridge=1.0)
    optimizers = {
        "the paper's adaptive_hb()": optax.chain(adaptax.adaptive_hb()),
        "Nesterov told mu and L": runs.tuned_nesterov(problem),
    }
    for name, optimizer in optimizers.items():
        report(name, scaled, *runs.descend(optimizer, problem, RTOL, LIMIT))

    sizes = np.abs(raw).mean(0)
    print(f"In raw units, with means from {sizes.min():.3f} to {sizes.max():.0f}:")
    problem = problems.logistic(raw, labels, ridge=1.0)
    result = adaptax.minimize(problem.fun, problem.x0)
    report(f"minimize, {adaptax.Status(int(result.status)).name}", raw, result.x, result.grad_evals)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
