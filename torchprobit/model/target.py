"""What a sampler is asked for: a batch of normals, each truncated to a box."""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Target:
    """N normals with one covariance `[p, p]`, truncated to `lower < z <= upper`. The rest is `[N, p]`."""

    mean: Tensor
    covariance: Tensor
    lower: Tensor
    upper: Tensor

    def __len__(self) -> int:
        return len(self.mean)

    def __getitem__(self, rows: slice | Tensor) -> "Target":
        return Target(self.mean[rows], self.covariance, self.lower[rows], self.upper[rows])

    def to(self, dtype: torch.dtype) -> "Target":
        return Target(self.mean.to(dtype), self.covariance.to(dtype), self.lower.to(dtype), self.upper.to(dtype))
