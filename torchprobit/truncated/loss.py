"""The multivariate probit likelihood as a loss for any network."""

import torch
from torch import Tensor, nn

from torchprobit.errors import ProbitError, choose, require_count
from torchprobit.model.latent import latent_of
from torchprobit.numerics.devices import where_float64_works
from torchprobit.truncated.batch import Batch, summable
from torchprobit.truncated.probability import log_prob_of_batch, power_of_two

#: A row whose mean is further than this on the wrong side is computed at this distance, and extrapolated by the known
#: shape of its tail.
FARTHEST = 1e4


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
        self.n_labels = n_labels
        self.reduction = reduction
        self.dof = dof
        self.n_particles = power_of_two(n_particles)
        self.slopes = nn.Parameter(torch.zeros(n_labels * (n_labels - 1) // 2))

    @property
    def correlation(self) -> Tensor:
        """`[p, p]` in float64: a triangular factor with rows of length 1, times its transpose."""
        slopes = where_float64_works(self.slopes).double()
        row, column = torch.tril_indices(self.n_labels, self.n_labels, -1, device=slopes.device)
        identity = torch.eye(self.n_labels, dtype=torch.float64, device=slopes.device)
        root = nn.functional.normalize(identity.index_put((row, column), slopes), dim=1)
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
        lower, upper = torch.ops.torchprobit.orthants(where_float64_works(labels.detach()))
        wide = where_float64_works(means).double()
        outside = (-wide).where(lower == 0, wide.where(upper == 0, -1.0))
        is_finite = outside.isfinite()
        shrink = (outside.detach().where(is_finite, 0.0).amax(-1, keepdim=True) / FARTHEST).clamp(min=1)
        # A mean that is not finite has no edges here. On the wrong side, or NaN, it makes the loss so at the end.
        lower = lower.where(is_finite, -torch.inf)
        upper = upper.where(is_finite, torch.inf)
        batch = Batch.of(
            wide.where(is_finite & wide.isfinite(), 0.0) / shrink, self.correlation, lower, upper, self.dof
        )
        # Like dropout, it takes fresh noise from the global generator while training, and none in evaluation.
        seed = torch.randint(2**62, (), device="cpu") if self.training else torch.tensor(0, device="cpu")
        log_prob, _ = log_prob_of_batch(batch, self.n_particles, seed, strict=False)
        overflow = outside.where(~is_finite & (outside != -torch.inf), 0.0).square().sum(-1)
        losses = overflow - latent_of(batch.dof).further_out(log_prob, shrink[..., 0])
        reduced = {"mean": losses.mean(), "sum": losses.sum(), "none": losses}[self.reduction]
        return reduced.to(summable(means.dtype)).to(means.device)

    def extra_repr(self) -> str:
        return f"{self.n_labels}, reduction={self.reduction!r}, dof={self.dof}, n_particles={self.n_particles}"
