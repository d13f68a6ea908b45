"""The multivariate probit likelihood as a loss for any network."""

import torch
from torch import Tensor, nn

from torchprobit.errors import ProbitError, choose, require_count
from torchprobit.model.responses.binary import orthants
from torchprobit.truncated.probability import box_log_prob, power_of_two


class MultivariateProbitLoss(nn.Module):
    """Minus the log probability of correlated labels. Its one parameter sets their correlations: optimise it too.

    Args:
        n_labels: p.
        reduction: `mean`, `sum` or `none`, over the batch.
        dof, n_particles: as for `box_log_prob`.
    """

    def __init__(
        self, n_labels: int, *, reduction: str = "mean", dof: float | None = None, n_particles: int = 128
    ) -> None:
        super().__init__()
        require_count("n_labels", n_labels)
        choose("reduction", reduction, dict.fromkeys(("mean", "sum", "none")))
        self.n_labels, self.reduction, self.dof, self.n_particles = n_labels, reduction, dof, power_of_two(n_particles)
        self.slopes = nn.Parameter(torch.zeros(n_labels * (n_labels - 1) // 2))

    @property
    def correlation(self) -> Tensor:
        """`[p, p]` in float64: a triangular factor with rows of length 1, times its transpose."""
        row, column = torch.tril_indices(self.n_labels, self.n_labels, -1, device=self.slopes.device)
        identity = torch.eye(self.n_labels, dtype=torch.float64, device=self.slopes.device)
        root = nn.functional.normalize(identity.index_put((row, column), self.slopes.double()), dim=1)
        return root @ root.T

    def forward(self, means: Tensor, labels: Tensor) -> Tensor:
        """For latent means `[..., p]`, and labels `[..., p]` that are 0, 1 or NaN for missing."""
        if means.shape != labels.shape or means.shape[-1:] != (self.n_labels,):
            raise ProbitError(
                f"The means and labels must both have shape [..., {self.n_labels}], "
                f"not {list(means.shape)} and {list(labels.shape)}."
            )
        if not means.is_floating_point():
            raise ProbitError(f"The means must be floating point numbers, not {means.dtype}.")
        lower, upper = orthants(labels)
        # Like dropout, it takes fresh noise from the global generator while training, and none in evaluation.
        seed = int(torch.randint(2**62, (), device="cpu")) if self.training else 0
        losses = -box_log_prob(
            means, self.correlation, lower, upper, dof=self.dof, n_particles=self.n_particles, seed=seed
        )
        return {"mean": losses.mean(), "sum": losses.sum(), "none": losses}[self.reduction].to(means.dtype)
