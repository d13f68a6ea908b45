"""What a sampler is asked for: a batch of normals or Student ts, each truncated to a box."""

import math
from dataclasses import dataclass

import torch
from scipy.special import betaln
from torch import Tensor


@dataclass(frozen=True)
class Target:
    """N normals truncated to `lower < z <= upper`.

    Attributes:
        mean, lower, upper: `[N, p]`.
        covariance: `[p, p]` for all rows, or `[N, p, p]`.
        dof: finite for Student ts, whose scale matrix the covariance then is.
    """

    mean: Tensor
    covariance: Tensor
    lower: Tensor
    upper: Tensor
    dof: float = math.inf

    def __len__(self) -> int:
        return len(self.mean)

    def __getitem__(self, rows: slice | Tensor) -> "Target":
        covariance = self.covariance if self.covariance.ndim == 2 else self.covariance[rows]
        return Target(self.mean[rows], covariance, self.lower[rows], self.upper[rows], self.dof)

    def to(self, dtype: torch.dtype) -> "Target":
        mean, covariance, lower, upper = (t.to(dtype) for t in (self.mean, self.covariance, self.lower, self.upper))
        return Target(mean, covariance, lower, upper, self.dof)

    def marginal(self, kept: Tensor) -> "Target":
        """The law of the coordinates marked in `kept` `[p]`, with their edges of the box."""
        covariance = self.covariance[..., kept, :][..., kept]
        return Target(self.mean[:, kept], covariance, self.lower[:, kept], self.upper[:, kept], self.dof)

    @property
    def is_normal(self) -> bool:
        return math.isinf(self.dof)

    @property
    def deviations(self) -> Tensor:
        """The roots of the covariance's diagonal, `[N, p]`."""
        return self.covariance.diagonal(dim1=-2, dim2=-1).sqrt().expand_as(self.mean)

    def log_density(self, points: Tensor) -> Tensor:
        """The untruncated log density `[N, M]` of points `[N, p, M]`."""
        root, p = torch.linalg.cholesky(self.covariance), points.shape[1]
        identity = torch.eye(p, dtype=root.dtype, device=root.device)
        whitener = torch.linalg.solve_triangular(root, identity, upper=False)
        distance = (whitener @ (points - self.mean[..., None])).square().sum(1)
        log_volume = root.diagonal(dim1=-2, dim2=-1).log().sum(-1, keepdim=True)
        if self.is_normal:
            return -distance / 2 - log_volume - p / 2 * math.log(math.tau)
        constant = math.lgamma(p / 2) - float(betaln(self.dof / 2, p / 2)) - p / 2 * math.log(self.dof * math.pi)
        return constant - log_volume - (self.dof + p) / 2 * (distance / self.dof).log1p()
