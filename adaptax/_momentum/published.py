"""The paper's Algorithms 1 to 3, which differ only in the method's `coefficients`."""

from adaptax._arrays import trees
from adaptax._momentum import update
from adaptax._momentum.estimator import EstimatorState
from adaptax._momentum.lipschitz import LipschitzState
from adaptax._momentum.state import TunerState
from adaptax._momentum.update import Method, Weights


def step(
    method: Method, old: TunerState, estimate: EstimatorState, bound: LipschitzState
) -> tuple[Weights, TunerState]:
    """Choose step k + 1, given the `estimate` that has seen the norm of the residual r_k = -g(x_k).

    The weights stand for x_{k+1} = x_k + alpha r_k / L + beta (x_k - x_{k-1}), in `update.move`.
    """
    # rho_k: the geometric mean of the last l ratios of residual norms.
    rho = estimate.rate
    # alpha_{k+1} and beta_{k+1}: the optimal ones for a method that converges at rho_k.
    coefficients, memory = method._at(rho, old.memory)
    # The first step is gradient descent with alpha_1 = 1, as is any taken before L is found.
    first = (old.estimator.seen == 0) | bound.probing
    coefficients, memory = update.plain_if(first, coefficients), trees.where(first, 1, memory)
    # The paper has L = 1. For any other, step sizes are divided by it.
    weights = update.weigh(coefficients, bound.constant, old.lipschitz.constant)
    mu = method.mu(rho) * bound.constant
    new = old._replace(estimator=estimate, lipschitz=bound, memory=memory, rate=rho, convexity=mu)
    return weights, new
