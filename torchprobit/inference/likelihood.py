"""A fresh log-likelihood with its Monte Carlo error.

The normalising constants carried through recycling drift, and Gibbs has none, so the reported value is drawn anew, by
GHK. The log of an unbiased probability falls short by half its variance, which is added back, as in the paper.
"""

import math

import torch
from torch import Tensor

from torchprobit.model import Observations, Parameters
from torchprobit.samplers import GHK
from torchprobit.samplers.base import row_blocks
from torchprobit.samplers.ghk.sampler import estimate_log_prob

#: About how many rows are drawn a second time to measure the noise.
REPEATED_ROWS = 256


def repeat_stride(observations: Observations) -> int:
    """Every so many rows, one is drawn twice."""
    return max(1, observations.total_rows() // REPEATED_ROWS)


def log_likelihood(
    observations: Observations, parameters: Parameters, n_particles: int, generator: torch.Generator
) -> tuple[float, float]:
    """The log-likelihood and its standard error."""
    stride, own = repeat_stride(observations), torch.arange(len(observations), device=observations.weights.device)
    target = observations.target(parameters)[torch.cat([own, own[::stride]])]
    blocks = row_blocks(GHK(), target, min(n_particles, 128))  # No particles are kept, so the plans set the blocks.
    parts = [estimate_log_prob(target[rows], n_particles, generator) for rows in blocks]
    log_prob, error = (torch.cat(part) for part in zip(*parts, strict=True))
    loglik, se = summed_log_probs(observations, log_prob[own], log_prob[own[::stride]] - log_prob[len(own) :], stride)
    # Two draws may agree by luck where a few rows hold most of the noise. GHK's own errors overstate it about twofold.
    return loglik, max(se, math.sqrt(observations.total((observations.weights * error[own]).square().sum())) / 2)


def summed_log_probs(observations: Observations, log_prob: Tensor, gaps: Tensor, stride: int) -> tuple[float, float]:
    """The same from each row's log probability `[N]`, and the gaps between two draws of every stride-th."""
    # A squared gap is twice a variance, and each repeated row stands for many.
    weights, variances = observations.weights, gaps.square() / 2 * len(log_prob) / len(gaps)
    loglik = observations.total(weights @ log_prob + weights[::stride] @ variances / 2)
    return float(loglik), math.sqrt(observations.total(weights[::stride].square() @ variances))
