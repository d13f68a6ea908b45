"""Small linear algebra that fails with a reason."""

import torch
from torch import Tensor

from torchprobit.errors import ProbitError


def cholesky(covariance: Tensor) -> Tensor:
    """The lower factor of a covariance `[p, p]`, computed in float64 and returned in the input's dtype."""
    if not covariance.isfinite().all():
        raise ProbitError("The covariance holds NaN or infinite values.")
    if not torch.allclose(covariance, covariance.mT, rtol=1e-5, atol=1e-6):
        raise ProbitError("The covariance is not symmetric.")
    root, failed = torch.linalg.cholesky_ex(covariance.double())
    if failed:
        smallest = float(torch.linalg.eigvalsh(covariance.double())[0])
        raise ProbitError(f"The covariance is not positive definite: its smallest eigenvalue is {smallest:.3g}.")
    return root.to(covariance.dtype)


def solve_scaled(gram: Tensor, right: Tensor) -> Tensor:
    """Solve normal equations `[K, K]` for `[K, n]`, whatever the units of the columns."""
    scale = gram.diagonal().rsqrt()[:, None]
    root, failed = torch.linalg.cholesky_ex(gram * scale * scale.T)
    if failed or not root.isfinite().all():
        raise ProbitError("The covariates are collinear, so the coefficients have no unique estimate.")
    return scale * torch.cholesky_solve(scale * right, root)
