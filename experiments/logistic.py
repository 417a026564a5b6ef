"""Fit a ridge logistic regression with no tuning: `python -m experiments.logistic`."""

import jax
import numpy as np
from sklearn.linear_model import LogisticRegression

import adaptax
from experiments import problems


def main() -> None:
    features, labels = problems.breast_cancer()
    problem = problems.logistic(features, labels, ridge=1.0)
    result = adaptax.minimize(problem.fun, problem.x0)
    model = LogisticRegression(C=1.0, fit_intercept=False, solver="newton-cholesky", tol=1e-12)
    gap = np.abs(result.x - model.fit(features, labels).coef_[0]).max()
    print(f"status: {adaptax.Status(int(result.status)).name}\nsteps: {result.steps}")
    print(f"largest gap to scikit-learn's coefficients: {gap:.1e}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
