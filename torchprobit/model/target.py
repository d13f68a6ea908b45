"""What a sampler is asked for: a batch of normals or Student ts, each truncated to a box."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchprobit.compact import may_be_compact
from torchprobit.model.latent import Latent, latent_of
from torchprobit.model.particles import Particles, RadialParticles
from torchprobit.model.radius import DrawnRadii, Radii
from torchprobit.model.structures import Dense, Structure


@may_be_compact("covariance")
@dataclass(frozen=True)
class Target:
    """N normals truncated to `lower < z <= upper`.

    Attributes:
        mean, lower, upper: `[N, p]`.
        covariance: `[p, p]` for all rows, or `[N, p, p]`. One that is given as a structure is written out when read.
        dof: finite for Student ts, whose scale matrix the covariance then is.
        loadings: `[p, Q]`, if the covariance is L L' with a unit diagonal.
    """

    mean: Tensor
    covariance: Tensor
    lower: Tensor
    upper: Tensor
    dof: float = math.inf
    loadings: Tensor | None = None

    @property
    def structure(self) -> Structure:
        """The covariance as a `Dense`, `LowRank` or `Markov`."""
        given = vars(self)["covariance"]
        return given if isinstance(given, Structure) else Dense(given)

    def _with(self, **changes: Any) -> "Target":
        """As `dataclasses.replace`, which would write the covariance out."""
        return type(self)(**vars(self) | changes)

    def __len__(self) -> int:
        return len(self.mean)

    def __getitem__(self, rows: slice | Tensor) -> "Target":
        boxes = {name: vars(self)[name][rows] for name in ("mean", "lower", "upper")}
        return self._with(**boxes, covariance=self.structure[rows])

    def depth(self) -> Tensor:
        """`[N]`: how many standard deviations the mean lies outside its furthest interval; negative if in the box."""
        outside = torch.maximum(self.lower - self.mean, self.mean - self.upper)
        return (outside / self.deviations).amax(1)

    def to(self, dtype: torch.dtype) -> "Target":
        return self._with(**{name: vars(self)[name].to(dtype) for name in ("mean", "covariance", "lower", "upper")})

    def marginal(self, kept: Tensor) -> "Target":
        """The law of the coordinates marked in `kept` `[p]`, with their edges of the box."""
        boxes = {name: vars(self)[name][:, kept] for name in ("mean", "lower", "upper")}
        loadings = None if self.loadings is None else self.loadings[kept]
        return self._with(**boxes, covariance=self.structure.marginal(kept.nonzero()[:, 0]), loadings=loadings)

    def _anchored(self) -> "Target":
        """The same target, shifted to put an edge of each interval at zero. A half line then stays put as the mean
        moves.
        """
        edge = self.lower.where(self.lower.isfinite(), self.upper).nan_to_num(posinf=0.0)
        return self._with(mean=self.mean - edge, lower=self.lower - edge, upper=self.upper - edge)

    @property
    def family(self) -> Latent:
        return latent_of(self.dof)

    @property
    def is_normal(self) -> bool:
        return math.isinf(self.dof)

    @property
    def deviations(self) -> Tensor:
        """The roots of the covariance's diagonal, `[N, p]`."""
        return self.structure.variances.sqrt().expand_as(self.mean)

    def squared_distance(self, points: Tensor) -> Tensor:
        """The squared Mahalanobis distance `[N, M]` of points `[N, p, M]`."""
        whitener = torch.linalg.cholesky(self.covariance.double()).inverse().to(points.dtype)
        return (whitener @ (points - self.mean.to(points.dtype)[..., None])).square().sum(1)

    def log_density(self, points: Tensor) -> Tensor:
        """The untruncated log density `[N, M]` of points `[N, p, M]`."""
        log_determinant = torch.linalg.cholesky(self.covariance).diagonal(dim1=-2, dim2=-1).log().sum(-1, keepdim=True)
        return self.family.log_density(self.squared_distance(points), points.shape[1]) - log_determinant

    def radii_of(self, particles: Particles, generator: torch.Generator) -> Radii:
        """The radii that the particles were drawn with, or else a draw of them given the particles' values."""
        if isinstance(particles, RadialParticles):
            return DrawnRadii(particles.squared_radius.sqrt())
        points = particles.values.mT
        return self.family.draw_radii_given(lambda: self.squared_distance(points), points.shape[1], generator)
