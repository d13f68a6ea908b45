"""The residual standard deviations of measured outcomes, which are those that have units of their own.

A measured coordinate is  y = x'beta + s z,  where z is the latent coordinate that the covariance describes. So an edge
at y = c stands at  e = (c - x'beta) / s,  and every covariance and sampler sees only standard scores. A point has the
density of z over s.
"""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad


@dataclass(frozen=True)
class Scales:
    """For p coordinates, with S free scales. Where all coordinates are alike, p may be 1.

    Attributes:
        names: of the S, for messages.
        is_measured: `[p]`.
        owner: `[p, S]`, 1 where a coordinate has that scale.
        held: `[p]`, the scale of a coordinate that has no free one, which is 1 unless it is measured; else 0.
        unit: `[p]`, how many of the user's units are 1 here.
    """

    names: tuple[str, ...]
    is_measured: Tensor
    owner: Tensor
    held: Tensor
    unit: Tensor

    def __len__(self) -> int:
        return len(self.names)

    def to(self, device: torch.device | str) -> Self:
        parts = {name: part.to(device) for name, part in vars(self).items() if isinstance(part, Tensor)}
        return replace(self, **parts)  # type: ignore[arg-type]

    def by_coordinate(self, free: Tensor) -> Tensor:
        """`[p]`, from the free ones `[S]`."""
        return self.held + self.owner @ free

    def repeated(self, count: int) -> Self:
        """For so many rows side by side."""
        if len(self.held) == 1:
            return self
        parts = {
            name: part.repeat(count, *[1] * (part.ndim - 1)) for name, part in vars(self).items() if name != "names"
        }
        return replace(self, **parts)

    def in_units_of(self, unit: Tensor) -> Self:
        return replace(self, held=self.held / unit, unit=self.unit * unit)

    def jacobian(self, free: Tensor, is_point: Tensor) -> tuple[Tensor, Tensor]:
        """What the points `[N, p]` add to their rows' log densities `[N]`, and its slopes `[N, S]` by the scales."""
        counts = is_point.to(free) if len(self.held) > 1 else is_point.sum(1, keepdim=True).to(free)
        return -counts @ (self.by_coordinate(free) * self.unit).log(), -counts @ self.owner / free

    def curvature(self, free: Tensor, scores: Tensor) -> Tensor:
        """What the Hessian `[K, K]` of the locations gains because an edge is not linear in its scale.

        The slope of an edge by any location is in inverse proportion to s. So this needs only the `scores` `[K, S]` of
        the locations, each from the coordinates of one scale.
        """
        half = pad(scores / -free, (len(scores) - len(self), 0))
        return half + half.T
