"""From a caller's tensors of any batch shape to a checked, flat Target."""

import math
from dataclasses import dataclass
from functools import reduce

import numpy as np
import torch
from torch import Tensor

from torchprobit.errors import ProbitError
from torchprobit.model.latent import latent_of
from torchprobit.model.target import Target
from torchprobit.numerics.linalg import at_first, cholesky

#: In float64, a Student t with more degrees of freedom than this is a normal.
NORMAL_DOF = 1e16


@dataclass(frozen=True)
class Batch:
    """A float64 target that keeps the inputs' gradients, and the batch shape and dtype to answer in."""

    target: Target
    shape: torch.Size
    dtype: torch.dtype

    def restore(self, rows: Tensor) -> Tensor:
        """`[N, ...]` to `[*batch, ...]`."""
        return rows.reshape(self.shape + rows.shape[1:]).to(self.dtype)

    def empty_boxes(self) -> Tensor:
        return (self.target.lower >= self.target.upper).any(1)


def flatten(mean: Tensor, covariance: Tensor, lower: Tensor | float, upper: Tensor | float, dof: float | None) -> Batch:
    given = [part for part in (mean, covariance, lower, upper) if isinstance(part, Tensor)]
    if len(devices := {part.device for part in given if part.ndim}) > 1:
        raise ProbitError(f"The arguments are on different devices: {', '.join(sorted(map(str, devices)))}.")
    device = devices.pop() if devices else None
    dtypes = [part.dtype for part in given if part.is_floating_point() and part.ndim]
    mean, covariance, lower, upper = (
        torch.as_tensor(part, dtype=torch.float64, device=device) for part in (mean, covariance, lower, upper)
    )
    if covariance.ndim < 2 or not 0 < (p := covariance.shape[-1]) == covariance.shape[-2]:
        raise ProbitError(
            f"The covariance must have shape [..., p, p] with p at least 1, not {list(covariance.shape)}."
        )
    shapes = [mean.shape, covariance.shape[:-1], lower.shape, upper.shape]
    try:
        shape = torch.Size(np.broadcast_shapes(*shapes))
    except ValueError:
        shape = None
    if shape is None or shape[-1] != p:
        listed = ", ".join(str(list(part.shape)) for part in (mean, covariance, lower, upper))
        raise ProbitError(f"The shapes of mean, covariance, lower and upper do not broadcast to [..., {p}]: {listed}.")
    for name, bad in (
        ("mean is NaN or infinite", ~mean.isfinite()),
        ("lower bound is NaN", lower.isnan()),
        ("upper bound is NaN", upper.isnan()),
    ):
        if bad.any():
            raise ProbitError(f"The {name}{at_first(torch.atleast_1d(bad).any(-1))}.")
    cholesky(covariance.detach())
    covariance = (covariance + covariance.mT) / 2
    if covariance.ndim > 2:
        covariance = covariance.expand(*shape, p).reshape(-1, p, p)
    mean, lower, upper = (part.expand(shape).reshape(-1, p) for part in (mean, lower, upper))
    dof = _checked_dof(dof)
    reach = latent_of(dof).reach * covariance.diagonal(dim1=-2, dim2=-1).sqrt()
    lower, upper = lower.masked_fill(lower < mean - reach, -math.inf), upper.masked_fill(upper > mean + reach, math.inf)
    target = Target(mean, covariance, lower, upper, dof)
    return Batch(target, shape[:-1], reduce(torch.promote_types, dtypes) if dtypes else torch.float64)


def _checked_dof(dof: float | None) -> float:
    if isinstance(dof, np.number) or (isinstance(dof, Tensor) and dof.numel() == 1 and not dof.requires_grad):
        dof = dof.item()
    if dof is not None and (isinstance(dof, bool) or not isinstance(dof, int | float) or not dof >= 1):
        raise ProbitError(f"dof must be one number of at least 1, and has no gradient; got {dof!r}.")
    return math.inf if dof is None or dof > NORMAL_DOF else float(dof)
