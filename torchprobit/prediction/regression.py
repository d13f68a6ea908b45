"""The posterior moments of normal variables, such as factors, that affect the responses only through the latent
vector.
"""

import torch
from torch import Tensor

from torchprobit.model import Target
from torchprobit.model.conditioning import Conditional, alike_rows
from torchprobit.truncated.moments import truncated_moments


def regressed_on_latent(
    target: Target, across: Tensor, variances: Tensor, n_particles: int, generator: torch.Generator
) -> Tensor:
    """The means and standard deviations `[2, N, Q]` of the variables, given the boxes.

    They have these `variances` `[Q]`, and covariances C `[1 or N, Q, p]` with z. Given z, their mean is B z and their
    variance falls by B C', where B = C sigma^-1.
    """
    slopes = torch.linalg.solve(target.covariance, across.mT).expand(len(target), -1, -1)
    means, uncertain = target.mean.new_zeros(2, len(target), slopes.shape[2])
    for rows in alike_rows(target, keeps_open=True):
        given = Conditional.of(target[rows], keeps_open=True)
        mean, covariance = given.centre, given.centre[..., None] * given.centre[:, None]
        if given.left.numel():
            mean, covariance = truncated_moments(given.target, 2, n_particles, generator)
        means[rows] = ((given.filled(target[rows], mean[..., None]) - target.mean[rows, :, None]) * slopes[rows]).sum(1)
        by_left = slopes[rows].take_along_dim(given.left[..., None], 1)
        uncertain[rows] = (covariance @ by_left * by_left).sum(1)
    return torch.stack([means, (uncertain + variances - (slopes * across.mT).sum(1)).clamp(min=0).sqrt()])
