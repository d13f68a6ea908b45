"""The probability that at least k of many binary outcomes are 1, as a smooth function of the parameters.

Write the latent vector as a shared part plus independent noise. Given the shared part the outcomes are independent, and
their count follows the Poisson-binomial law, which one pass over the outcomes gives. Only the shared part is drawn.
"""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchprobit.model import Target
from torchprobit.model.structures import LowRank, Structure
from torchprobit.numerics.normal import cdf

#: The noise's variance as a share of sigma's least eigenvalue. More noise makes a smoother integrand; the share is
#: below 1 so that the rest stays positive definite.
NOISE_SHARE = 0.9


def at_least(k: int, zeros: Sequence[Target], codes: Tensor, n_particles: int, generator: torch.Generator) -> Tensor:
    """The probability `[S, n]` that at least k outcomes are 1, in S versions of the same rows that share their draws.

    Args:
        zeros: the boxes in which every outcome is 0.
        codes: `[p]`, the values that some outcomes must have as well; NaN for the others.
    """
    n, p = zeros[0].mean.shape
    like = zeros[0].mean
    found = []
    noise = like.new_empty(n, p, n_particles // 2).normal_(generator=generator)
    is_open = codes.isnan()
    noise = torch.cat([noise, -noise], dim=2)
    radii = zeros[0].family.draw_radii(noise[:, 0], generator)
    for target in zeros:
        root, deviations = _split(target.structure)
        edges = radii[:, None].times((target.upper - target.mean)[..., None])
        chances = cdf((root @ noise[:, : root.shape[-1]] - edges) / deviations[..., None])
        given = chances[:, ~is_open].where(codes[~is_open, None] == 1, 1 - chances[:, ~is_open]).prod(1)
        found.append((given * _upper_tail(k - int(codes.nansum()), chances[:, is_open])).mean(1))
    return torch.stack(found)


def _split(structure: Structure) -> tuple[Tensor, Tensor]:
    """R `[..., p, Q]` and s `[..., p]`, where the covariance is R R' + diag(s^2)."""
    if isinstance(structure, LowRank) and structure.factor_variance > 0:
        return structure.loadings * structure.factor_variance.sqrt(), structure.uniquenesses.sqrt()
    noise = NOISE_SHARE * torch.linalg.eigvalsh(structure.dense.detach())[..., :1].expand_as(structure.variances)
    return torch.linalg.cholesky(structure.dense - noise.diag_embed()), noise.sqrt()


def _upper_tail(k: int, chances: Tensor) -> Tensor:
    """The probability `[n, M]` that at least k of q independent events happen, given their `chances` `[n, q, M]`."""
    n, q, n_particles = chances.shape
    if not 0 < k <= q:
        return chances.new_full((n, n_particles), float(k <= 0))
    if 2 * k > q + 1:  # Counting the failures takes fewer states.
        return 1 - _upper_tail(q - k + 1, 1 - chances)
    below = pad(chances.new_ones(1, n, n_particles), (0, 0, 0, 0, 0, k - 1))
    tail = chances.new_zeros(())
    for chance in chances.unbind(1):
        tail = tail + below[-1] * chance
        below = below.lerp(pad(below[:-1], (0, 0, 0, 0, 1, 0)), chance)
    return tail
