"""Drawing the factors when some outcomes are nearly Heywood cases. `samplers.factors` has the symbols.

An outcome whose uniqueness is near zero is almost decided by the factors, so its response truncates them to one side of
a plane. No normal is close to that. So the factors are drawn from a normal that ignores those outcomes, and are then
moved as GHK would move them: each such outcome's latent value y = c'f + e in turn takes the same quantile within its
interval as it had overall.
"""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchprobit.numerics.normal import cdf, truncated_normal


class HeywoodCases(NamedTuple):
    """K such outcomes, as functions of the Q standard scores of the factors and the K errors e.

    Each y has an innovation: what it adds to the earlier ones, in standard deviations.

    Attributes:
        axes: `[n, K, Q + K]`, orthonormal, which give the innovations.
        slopes: `[n, K, K]`. An innovation, plus these times the earlier ones, lies between its edges.
        lower, upper: `[n, K]`.
    """

    axes: Tensor
    slopes: Tensor
    lower: Tensor
    upper: Tensor

    @classmethod
    def of(cls, by_scores: Tensor, lower: Tensor, upper: Tensor) -> Self:
        """From the slopes `[n, K, Q]` of y by the standard scores, in float64, and its edges less its mean."""
        by_all = torch.cat([by_scores, torch.ones_like(by_scores[..., 0]).diag_embed()], dim=2)
        root = torch.linalg.cholesky(by_all @ by_all.mT)
        scales = root.diagonal(dim1=1, dim2=2)
        parts = root.inverse() @ by_all, (root / scales[..., None]).tril(-1), lower / scales, upper / scales
        return cls(*(part.to(lower).contiguous() for part in parts))

    def moved_inside(self, scores: Tensor, errors: Tensor) -> tuple[Tensor, Tensor]:
        """The moved scores `[n, Q, M]`, given errors `[n, K, M]`; and the log `[n, M]` of the intervals'
        probabilities.
        """
        before = self.axes @ torch.cat([scores, errors], dim=1)
        after = cdf(before).clamp_(2**-24, 1 - 2**-24)
        log_mass = torch.zeros_like(scores[:, 0])
        for k in range(after.shape[1]):
            shift = (self.slopes[:, k, None, :k] @ after[:, :k])[:, 0]
            after[:, k], mass = truncated_normal(
                self.lower[:, k, None] - shift, self.upper[:, k, None] - shift, after[:, k]
            )
            log_mass += mass
        return torch.baddbmm(scores, self.axes[..., : scores.shape[1]].mT, after.sub_(before)), log_mass
