"""The log-likelihood with its Monte Carlo error.

The log of an unbiased probability falls short by half its variance v_j, which is added back:

    loglik = sum over rows of w_j (log p_j + v_j / 2),

as in the paper's equation 33. Half the squared gap between two draws of a row estimates v_j.
"""

import math

import torch

from torchprobit.inference.e_step import Block, Wanted, e_step
from torchprobit.inference.integrators import Probabilities
from torchprobit.model import Observations, Parameters
from torchprobit.model.model import Model

RUNNING_COORDINATES = 2**19


class LogLikelihood:
    """Adds up over blocks."""

    def __init__(self, observations: Observations) -> None:
        self.observations, self.sums, self.n_repeated = observations, observations.weights.new_zeros(4), 0

    def add(self, block: Block) -> None:
        weights, variances = block.weights[block.repeated], block.gaps.log_prob.square() / 2
        errors = block.weights * (0 if block.terms.log_prob_error is None else block.terms.log_prob_error)
        parts = block.weights @ block.terms.log_prob, weights @ variances, weights.square() @ variances, errors @ errors
        self.sums += torch.stack(parts)
        self.n_repeated += len(weights)

    @property
    def rows_per_repeat(self) -> float:
        return len(self.observations) / max(1, self.n_repeated)

    def value_and_error(self) -> tuple[float, float]:
        factors = self.sums.new_tensor([1, self.rows_per_repeat, self.rows_per_repeat, 1])
        plain, bias, variance, stated = self.observations.total(self.sums * factors).tolist()
        # Two draws may agree by luck where a few rows hold most of the noise. GHK's own errors overstate it twofold.
        return plain + bias / 2, max(math.sqrt(variance), math.sqrt(stated) / 2)


def log_likelihood(
    model: Model, point: Parameters, n_particles: int, generator: torch.Generator
) -> tuple[float, float]:
    """Drawn afresh by GHK, since the constants carried through recycling drift, and Gibbs has none."""
    total = LogLikelihood(model.observations)
    for block in e_step(model, point, Probabilities(n_particles, generator), Wanted(noise=True)):
        total.add(block)
    return total.value_and_error()


def running_loglik(model: Model, point: Parameters) -> float:
    """A quick one to watch, in the user's weights. Its random numbers are always the same, so its curve is smooth."""
    cells = model.observations.total_rows() * model.space.n_outcomes
    n_particles = 2 ** min(12, max(5, int(math.log2(max(1, RUNNING_COORDINATES / cells)))))
    generator = torch.Generator(point.sigma.device).manual_seed(model.observations.shards.rank)
    return model.unit * log_likelihood(model, point, n_particles, generator)[0]
