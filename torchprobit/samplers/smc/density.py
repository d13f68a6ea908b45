"""One density on a path: a truncated normal or Student t for each row."""

from dataclasses import dataclass, fields, replace
from functools import cached_property

import torch
from torch import Tensor

from torchprobit.kernels.arguments import Densities
from torchprobit.model.radius import DrawnRadii, Radii, chi_squared
from torchprobit.model.target import Target
from torchprobit.numerics import compiled
from torchprobit.numerics.linalg import cholesky

#: Stands for the log of zero. Being finite, it survives products with zero and differences with itself.
LOG_ZERO = -1e30


@dataclass(frozen=True)
class Density:
    """A normal or Student t density for each row, cut off outside a box: it integrates to the box's probability.

    Attributes:
        mean, lower, upper: `[N, p]`.
        whitener: `[N, p, p]`, triangular; its transpose times itself is the precision.
        inverse_dof: `[N]`, one over the degrees of freedom nu, so that zero is the normal.
    """

    mean: Tensor
    whitener: Tensor
    lower: Tensor
    upper: Tensor
    inverse_dof: Tensor

    @classmethod
    def of(cls, target: Target) -> "Density":
        whitener = cholesky(target.covariance.double()).inverse().tril().to(target.mean.dtype)
        whiteners = whitener.expand(len(target), -1, -1)
        inverse_dof = whitener.new_full((len(target),), 1 / target.dof)
        return cls(target.mean, whiteners.contiguous(), target.lower, target.upper, inverse_dof)

    def __getitem__(self, rows: slice | Tensor) -> "Density":
        return Density(*(getattr(self, part.name)[rows] for part in fields(self)))

    def with_inverse_dof(self, inverse_dof: Tensor | float) -> "Density":
        return replace(self, inverse_dof=torch.zeros_like(self.inverse_dof) + inverse_dof)

    @cached_property
    def has_student(self) -> bool:
        return bool(self.inverse_dof.any())

    @cached_property
    def arrays(self) -> Densities:
        return Densities(*(getattr(self, part.name).contiguous().numpy() for part in fields(self)))

    @cached_property
    def deviations(self) -> Tensor:
        """The roots `[N, p]` of the covariance's diagonal."""
        return self.whitener.inverse().square().sum(2).sqrt()

    @cached_property
    def outside(self) -> Tensor:
        """`[N, p]`: how many standard deviations each mean lies outside its interval; negative if inside."""
        return torch.maximum(self.lower - self.mean, self.mean - self.upper) / self.deviations

    def widened(self, slack: Tensor) -> "Density":
        """With each edge moved out by `slack` standard deviations `[N, p]`."""
        return replace(self, lower=self.lower - slack * self.deviations, upper=self.upper + slack * self.deviations)

    def log_prob(self, values: Tensor) -> Tensor:
        """The log density `[N, M]` of particles `[N, M, p]`, up to a constant for each row; -inf outside the box."""
        log_kernel = self.log_kernel(values.mT.contiguous())
        return log_kernel.masked_fill(log_kernel < LOG_ZERO / 10, -torch.inf)

    def score(self, values: Tensor) -> Tensor:
        """The slopes `[N, M, p]` of the log density, as if there were no box."""
        gradient = (self.mean[:, None] - values) @ self.precision()
        inverse_dof = self.inverse_dof[:, None]
        distance = self.squared_distance(values.mT)
        return gradient * ((1 + values.shape[2] * inverse_dof) / (1 + distance * inverse_dof))[..., None]

    def precision(self) -> Tensor:
        """`[N, p, p]`."""
        return self.whitener.mT @ self.whitener

    def squared_distance(self, points: Tensor) -> Tensor:
        """The squared Mahalanobis distance `[N, M]` of points `[N, p, M]`."""
        return (self.whitener @ points).sub_(self.whitener @ self.mean[..., None]).square().sum(1)

    def draw_radii(self, points: Tensor, generator: torch.Generator) -> Radii:
        """Draw radii given points `[N, p, M]`. Along a path the degrees of freedom differ between rows."""
        if not self.has_student:
            return Radii()
        dof = 1 / self.inverse_dof.clamp(min=1e-12)[:, None]
        distance = self.squared_distance(points)
        return DrawnRadii((chi_squared(dof + points.shape[1], distance, generator) / (dof + distance)).sqrt())

    def log_kernel(self, points: Tensor) -> Tensor:
        """The log density `[N, M]` of points `[N, p, M]`, less `log_constant`; about LOG_ZERO outside the box."""
        if compiled.can_compile(points):
            found = points.new_empty(points.shape[::2])
            if compiled.ran("log_kernels", points, self.arrays, found):
                return found
        distance = self.squared_distance(points)
        if self.has_student:
            inverse_dof = self.inverse_dof.clamp(min=1e-12)[:, None]
            log_kernel = distance.mul_(inverse_dof).log1p_().mul_(-(1 / inverse_dof + points.shape[1]) / 2)
        else:
            log_kernel = distance.mul_(-0.5)
        # Arithmetic, because boolean masks and `where` are many times slower.
        return log_kernel.add_(self._depth(points.detach()).lt_(0), alpha=LOG_ZERO)

    def _depth(self, points: Tensor) -> Tensor:
        """How far `[N, M]` each point is inside the box's nearest edge."""
        if self._half_lines is None:
            return torch.minimum(points - self.lower[..., None], self.upper[..., None] - points).amin(1)
        sign, edge = self._half_lines
        return (points * sign).sub_(edge).amin(1)

    @cached_property
    def _half_lines(self) -> tuple[Tensor, Tensor] | None:
        """The box as `sign * z >= edge`, each `[N, p, 1]`, unless some interval has two ends."""
        above = self.lower.isfinite()
        if (above & self.upper.isfinite()).any():
            return None
        return (2 * above.to(self.mean.dtype) - 1)[..., None], self.lower.where(above, -self.upper)[..., None]

    def log_constant(self) -> Tensor:
        """What normalises the untruncated density, `[N]` in float64, less the (2 pi)^(-p/2) that all have."""
        half_p = self.mean.shape[1] / 2
        half_dof = 0.5 / self.inverse_dof.double()
        student = (half_dof + half_p).lgamma() - half_dof.lgamma() - half_p * half_dof.log()
        return self.whitener.diagonal(dim1=1, dim2=2).double().log().sum(1) + student.where(half_dof < 1e9, 0.0)
