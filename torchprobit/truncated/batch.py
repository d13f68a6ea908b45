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
    """Boxes in float64 that keep the inputs' gradients.

    Attributes:
        mean, lower, upper: `[*batch, p]`.
        covariance: `[..., p, p]`, whose batch shape broadcasts to theirs.
        dtype: the one to answer in.
    """

    mean: Tensor
    covariance: Tensor
    lower: Tensor
    upper: Tensor
    dof: float
    dtype: torch.dtype = torch.float64

    @classmethod
    def of(
        cls, mean: Tensor, covariance: Tensor, lower: Tensor | float, upper: Tensor | float, dof: float | None
    ) -> "Batch":
        """From a caller's arguments. It reads no values, so `vmap` and `torch.compile` can follow it."""
        given = [part for part in (mean, covariance, lower, upper) if isinstance(part, Tensor) and part.ndim]
        dtypes = [part.dtype for part in given if part.is_floating_point()]
        device = device_of(*given)
        mean, covariance, lower, upper = (
            torch.as_tensor(part, dtype=torch.float64, device=device) for part in (mean, covariance, lower, upper)
        )
        if covariance.ndim < 2 or not 0 < (p := covariance.shape[-1]) == covariance.shape[-2]:
            raise ProbitError(
                f"The covariance must have shape [..., p, p] with p at least 1, not {list(covariance.shape)}."
            )
        try:
            rows = torch.broadcast_tensors(mean, lower, upper, covariance[..., 0])[:3]
        except RuntimeError:
            rows = ()
        if not rows or rows[0].shape[-1] != p:
            listed = ", ".join(str(list(part.shape)) for part in (mean, covariance, lower, upper))
            raise ProbitError(
                f"The shapes of mean, covariance, lower and upper do not broadcast to [..., {p}]: {listed}."
            )
        dtype = reduce(torch.promote_types, dtypes) if dtypes else torch.float64
        return cls(rows[0], covariance, rows[1], rows[2], _checked_dof(dof), dtype)

    @property
    def shape(self) -> torch.Size:
        return self.mean.shape[:-1]

    def restore(self, rows: Tensor) -> Tensor:
        """`[N, ...]` to `[*batch, ...]`."""
        return rows.reshape(self.shape + rows.shape[1:]).to(self.dtype)

    def empty_boxes(self) -> Tensor:
        return (self.lower >= self.upper).any(-1)

    def checked(self) -> "Batch":
        for name, bad in (
            ("mean is NaN or infinite", ~self.mean.isfinite()),
            ("lower bound is NaN", self.lower.isnan()),
            ("upper bound is NaN", self.upper.isnan()),
        ):
            if bad.any():
                raise ProbitError(f"The {name}{at_first(bad.any(-1))}.")
        cholesky(self.covariance.detach())
        return self

    def flat(self) -> Target:
        p, covariance = self.mean.shape[-1], (self.covariance + self.covariance.mT) / 2
        if covariance.ndim > 2:
            covariance = covariance.expand(*self.shape, p, p).reshape(-1, p, p)
        mean, lower, upper = (part.reshape(-1, p) for part in (self.mean, self.lower, self.upper))
        reach = latent_of(self.dof).reach * covariance.diagonal(dim1=-2, dim2=-1).sqrt()
        lower = lower.masked_fill(lower < mean - reach, -math.inf)
        return Target(mean, covariance, lower, upper.masked_fill(upper > mean + reach, math.inf), self.dof)


def device_of(*arguments: object) -> torch.device | None:
    """The device that all the tensors among these are on. A tensor with no dimensions counts as a number."""
    devices = [part.device for part in arguments if isinstance(part, Tensor) and part.ndim]
    if any(device != devices[0] for device in devices):
        raise ProbitError(f"The arguments are on different devices: {', '.join(sorted({*map(str, devices)}))}.")
    return devices[0] if devices else None


def summable(dtype: torch.dtype) -> torch.dtype:
    """The dtype for log probabilities. Half precision would round them coarsely, and overflow in their sum."""
    return torch.promote_types(dtype, torch.float32)


def _checked_dof(dof: float | None) -> float:
    if isinstance(dof, np.number) or (isinstance(dof, Tensor) and dof.numel() == 1 and not dof.requires_grad):
        dof = dof.item()
    if dof is not None and (isinstance(dof, bool) or not isinstance(dof, int | float) or not dof >= 1):
        raise ProbitError(f"dof must be one number of at least 1, and has no gradient; got {dof!r}.")
    return math.inf if dof is None or dof > NORMAL_DOF else float(dof)
