"""A fresh log-likelihood with its Monte Carlo error.

The normalising constants carried through recycling drift, and Gibbs has none, so the reported value is drawn anew.
"""

import math

import torch

from torchprobit.errors import ProbitError, require_count
from torchprobit.model.observations import Observations
from torchprobit.model.parameters import Parameters
from torchprobit.model.particles import PARTICLE_DTYPE
from torchprobit.samplers import GHK, Sampler
from torchprobit.samplers.base import row_blocks


def log_likelihood(
    observations: Observations,
    parameters: Parameters,
    generator: torch.Generator,
    sampler: Sampler | None = None,
    n_particles: int = 512,
    replicates: int = 8,
) -> tuple[float, float]:
    """The log-likelihood and its standard error, from independent runs of a sampler (GHK by default) on each row.

    The log of an unbiased probability falls short by half its variance, which is added back as in the paper.
    """
    require_count("replicates", replicates, least=2)
    sampler = GHK() if sampler is None else sampler
    split = observations.balanced()
    target = split.target(parameters).to(PARTICLE_DTYPE)
    total = variance = 0.0
    for rows in row_blocks(sampler, target, n_particles):
        runs = [sampler(target[rows], n_particles, generator)[0].log_prob for _ in range(replicates)]
        if any(run is None for run in runs):
            raise ProbitError(f"The {type(sampler).__name__} sampler does not estimate probabilities.")
        log_probs = torch.stack([run for run in runs if run is not None])
        pooled = log_probs.logsumexp(0) - math.log(replicates)
        row_variance = (log_probs - pooled).exp().var(0) / replicates
        total += float(split.weights[rows] @ (pooled + row_variance / 2))
        variance += float(split.weights[rows].square() @ row_variance)
    return float(split.total(total)), math.sqrt(split.total(variance))
