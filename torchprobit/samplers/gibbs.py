"""The Gibbs sampler: each coordinate in turn from its univariate truncated normal given the others (Geweke 1991).

With W `[p, p]` the precision and s the radius,

    z_i | the rest  ~  N(mean_i - sum over k != i of W_ik (z_k - mean_k) / W_ii,  1 / (s^2 W_ii)),  cut to its interval.
"""

import torch
from torch import Tensor

from torchprobit.model.radius import Radii
from torchprobit.model.target import Target
from torchprobit.numerics import compiled
from torchprobit.numerics.normal import truncated_normal
from torchprobit.samplers.chains import Chains, Transition


class Gibbs(Chains):
    """Each state is a sweep over the coordinates."""

    thread_safe = True

    def _transition(self, target: Target, precision: Tensor, generator: torch.Generator) -> Transition:
        def transition(heads: Tensor, radii: Radii) -> dict[str, Tensor]:
            sweep(heads, target.mean, precision, target.lower, target.upper, generator, radii)
            return {}

        return transition


def sweep(
    points: Tensor,
    mean: Tensor,
    precision: Tensor,
    lower: Tensor,
    upper: Tensor,
    generator: torch.Generator,
    radii: Radii,
) -> None:
    """One Gibbs sweep over points `[N, p, M]`, in place.

    The mean and bounds are `[N, p]` and the precision `[N or 1, p, p]`. Each point's radius divides its standard
    deviations.
    """
    if not compiled.can_compile(points):
        _sweep(points, mean, precision, lower, upper, generator, radii)
        return
    before = points.clone()
    hard = points.new_empty(len(points), dtype=torch.bool)
    seeds = compiled.row_seeds(len(points), generator)
    spread = radii[:, None].dividing(points.new_ones(1, 1, 1))
    spread = spread if spread.numel() > 1 else spread[:0]
    if not compiled.ran("gibbs_sweep", points, mean, precision, lower, upper, spread, seeds, hard):
        hard.fill_(True)
    if hard.any():
        of_hard = precision if len(precision) == 1 else precision[hard]
        careful = before[hard]
        _sweep(careful, mean[hard], of_hard, lower[hard], upper[hard], generator, radii[hard])
        points[hard] = careful


def _sweep(
    points: Tensor,
    mean: Tensor,
    precision: Tensor,
    lower: Tensor,
    upper: Tensor,
    generator: torch.Generator,
    radii: Radii,
) -> None:
    diagonal = precision.diagonal(dim1=-2, dim2=-1)
    slopes = -(precision - torch.diag_embed(diagonal)).div(diagonal[..., None]).expand(len(points), -1, -1)
    intercepts = mean[..., None] - slopes @ mean[..., None]
    for i in range(points.shape[1]):
        centre = torch.baddbmm(intercepts[:, i, None], slopes[:, i, None], points).squeeze(1)
        scale = radii.dividing(diagonal[:, i, None].rsqrt())
        low, high = lower[:, i, None], upper[:, i, None]
        uniform = torch.empty_like(centre).uniform_(generator=generator)
        draw, _ = truncated_normal((low - centre) / scale, (high - centre) / scale, uniform)
        points[:, i] = centre.addcmul_(draw, scale).clamp_(low, high)
