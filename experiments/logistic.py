"""Fit a ridge logistic regression in raw units, untuned: `python -m experiments.logistic`."""

import jax
import numpy as np
from sklearn import datasets
from sklearn.linear_model import LogisticRegression

import adaptax
from experiments import problems


def main() -> None:
    features, labels = datasets.load_breast_cancer(return_X_y=True)
    problem = problems.logistic(features, labels, ridge=1.0)
    result = adaptax.minimize(problem.fun, problem.x0)
    model = LogisticRegression(C=1.0, fit_intercept=False, solver="newton-cholesky", tol=1e-12)
    gap = np.abs(result.x - model.fit(features, labels).coef_[0]).max()
    sizes = np.abs(features).mean(0)
    print(
        f"breast cancer data: 30 features, with means from {sizes.min():.3f} to {sizes.max():.0f}"
    )
    print(f"status: {adaptax.Status(int(result.status)).name}\ngradients: {result.grad_evals}")
    print(f"largest gap to scikit-learn's coefficients: {gap:.1e}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
