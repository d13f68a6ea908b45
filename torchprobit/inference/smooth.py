"""Log probabilities that autograd can follow, by the best means that each target allows."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchprobit.inference.exact import exact_log_prob, has_quadrature, is_linear
from torchprobit.model import Target
from torchprobit.model.conditioning import has_points, log_probs_given_points
from torchprobit.samplers.ghk.smooth import smooth_log_probs


def log_probs(
    targets: Sequence[Target], n_particles: int, generator: torch.Generator, is_single: bool = False
) -> Tensor:
    """`[S, n]` for S targets that hardly differ, with the density of any points. It is differentiable once.

    With `is_single`, draws may be made in float32, which leaves six digits.
    """

    def integrate(targets: list[Target]) -> Tensor:
        if targets[0].mean.shape[1] > 1 and has_quadrature(targets[0]):
            return torch.stack([*map(exact_log_prob, targets)])
        return smooth_log_probs(targets, n_particles, generator, is_single=is_single)

    if not has_points(targets[0]):
        return integrate([*targets])
    if is_linear(targets[0]):
        return torch.stack([*map(exact_log_prob, targets)])
    return log_probs_given_points(targets, integrate)
