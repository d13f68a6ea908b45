"""The log-likelihood with its Monte Carlo error.

The log of an unbiased probability falls short by half its variance v_j, which is added back:

    loglik = sum over rows of w_j (log p_j + v_j / 2),

as in the paper's equation 33. Half the squared gap between two draws of a row estimates v_j.
"""

import math

import torch

from torchprobit.inference.e_step import Block, Wanted, e_step
from torchprobit.inference.integrators import Probabilities
from torchprobit.model import Parameters
from torchprobit.model.model import Model
from torchprobit.samplers import GHK

#: The cells times particles of the running log-likelihood, few enough that it adds little to an iteration.
RUNNING_COORDINATES = 2**19


class LogLikelihood:
    """Adds up the log-likelihood, its bias and its variance over blocks."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.sums = model.observations.weights.new_zeros(4)
        self.n_repeated = 0

    def add(self, block: Block) -> None:
        weights = block.weights[block.repeated]
        variances = block.gaps.log_prob.square() / 2
        errors = block.weights * (0 if block.terms.log_prob_error is None else block.terms.log_prob_error)
        parts = block.weights @ block.terms.log_prob, weights @ variances, weights.square() @ variances, errors @ errors
        self.sums += torch.stack(parts)
        self.n_repeated += len(weights)

    @property
    def groups_per_repeat(self) -> float:
        return self.model.n_local_groups / max(1, self.n_repeated)

    def value_and_error(self) -> tuple[float, float]:
        factors = self.sums.new_tensor([1, self.groups_per_repeat, self.groups_per_repeat, 1])
        plain, bias, variance, stated = self.model.observations.total(self.sums * factors).tolist()
        # Two draws may agree by luck where a few rows hold most of the noise.
        return plain + bias / 2, max(math.sqrt(variance), math.sqrt(stated))


def log_likelihood(
    model: Model, point: Parameters, n_particles: int, generator: torch.Generator
) -> tuple[float, float]:
    """The log-likelihood and its error, from fresh GHK draws. Recycled constants drift, and Gibbs sampling gives
    none.
    """
    total = LogLikelihood(model)
    for block in e_step(model, point, Probabilities(GHK(), n_particles, generator), Wanted(noise=True)):
        total.add(block)
    return total.value_and_error()


def running_loglik(model: Model, point: Parameters) -> float:
    """A quick log-likelihood for monitoring, in the user's weights. Its random numbers are fixed, so its path is
    smooth.
    """
    cells = model.total_cells()
    n_particles = 2 ** min(12, max(5, int(math.log2(max(1, RUNNING_COORDINATES / cells)))))
    generator = torch.Generator(point.beta.device).manual_seed(model.observations.shards.rank)
    return model.unit * log_likelihood(model, point, n_particles, generator)[0]
