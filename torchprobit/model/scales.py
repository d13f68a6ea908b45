"""The residual standard deviations, or scales, of measured outcomes: continuous, censored and interval ones.

A measured coordinate is  y = x'beta + s z,  where z is the latent coordinate that the covariance describes. So an edge
at y = c stands at  e = (c - x'beta) / s,  and every covariance and sampler sees only standard scores. A point has the
density of z divided by s.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn.functional import pad


@dataclass(frozen=True)
class Scales:
    """The scales of p coordinates, of which S are free. If all coordinates share one scale, p may be 1.

    Attributes:
        names: of the S free scales, for messages.
        is_measured: `[p]`.
        owner: `[p, S]`, 1 where a coordinate has that scale.
        held: `[p]`, the scale of a coordinate that has no free one, which is 1 unless it is measured; else 0.
        unit: `[p]`, how many of the user's units are 1 here.
        n_levels: with `covariance_by`, the number of levels. An outcome's scales for all the levels are consecutive.
        level: the level of any rows whose levels are not given.
    """

    names: tuple[str, ...]
    is_measured: Tensor
    owner: Tensor
    held: Tensor
    unit: Tensor
    n_levels: int = 1
    level: int = 0

    def __len__(self) -> int:
        return len(self.names)

    def _mapped(self, function: Callable[[Tensor], Tensor]) -> Self:
        parts: dict[str, Any] = {name: function(part) for name, part in vars(self).items() if isinstance(part, Tensor)}
        return replace(self, **parts)

    def to(self, device: torch.device | str) -> Self:
        return self._mapped(lambda part: part.to(device))

    def for_levels(self, labels: Sequence[str]) -> Self:
        """The same with a separate set of free scales for each of these levels."""
        names = tuple(f"{name} | {label}" for name in self.names for label in labels)
        return replace(self, names=names, owner=self.owner.repeat_interleave(len(labels), 1), n_levels=len(labels))

    def at_level(self, level: int | None) -> Self:
        """The same with only this level's scales in use; or, for None, those of every level."""
        by_level = self.owner.unflatten(1, (len(self) // self.n_levels, self.n_levels))
        owner = by_level.amax(2).repeat_interleave(self.n_levels, 1)
        found = replace(self, owner=owner, level=level or 0)
        return found if level is None else replace(found, owner=owner * found.in_use())

    def in_use(self, levels: Tensor | None = None) -> Tensor:
        """Marks `[S]` of the scales of the present level, or `[N, S]` for rows at these levels."""
        level_of_scale = torch.arange(len(self), device=self.held.device) % self.n_levels
        return level_of_scale == (self.level if levels is None else levels[:, None])

    def by_coordinate(self, free: Tensor, levels: Tensor | None = None) -> Tensor:
        """Each coordinate's scale `[p]` from the free ones `[S]`, or `[N, p]` for rows at these levels."""
        return self.held + (free * self.in_use(levels) if self.n_levels > 1 else free) @ self.owner.T

    def repeated(self, count: int) -> Self:
        """The scales of `count` rows that stand side by side."""
        if len(self.held) == 1:
            return self
        return self._mapped(lambda part: part.repeat(count, *[1] * (part.ndim - 1)))

    def in_units_of(self, unit: Tensor) -> Self:
        return replace(self, held=self.held / unit, unit=self.unit * unit)

    def jacobian(self, free: Tensor, is_point: Tensor, levels: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """What the points `[N, p]` add to their rows' log densities `[N]`, and its slopes `[N, S]` by the scales."""
        counts = is_point.to(free) if len(self.held) > 1 else is_point.sum(1, keepdim=True).to(free)
        logs = (self.by_coordinate(free, levels) * self.unit).log()
        slopes = -counts @ self.owner / free
        return (-counts @ logs, slopes) if levels is None else (-(counts * logs).sum(1), slopes * self.in_use(levels))

    def curvature(self, free: Tensor, scores: Tensor) -> Tensor:
        """What the Hessian `[K, K]` of the locations gains because an edge is not linear in its scale.

        The slope of an edge by any location is in inverse proportion to s. So this needs only the `scores` `[K, S]` of
        the locations, each from the coordinates of one scale.
        """
        half = pad(scores / -free, (len(scores) - len(self), 0))
        return half + half.T
