"""`torch.distributions` classes."""

import math
from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from torchprobit.errors import ProbitError, require_count
from torchprobit.model.target import Target
from torchprobit.samplers import GHK, Sampler
from torchprobit.samplers.base import row_blocks
from torchprobit.samplers.ghk.exact import draw_exact
from torchprobit.truncated.batch import Batch, summable
from torchprobit.truncated.moments import truncated_moments
from torchprobit.truncated.probability import box_log_prob, power_of_two
from torchprobit.truncated.support import AnyInterval


class _Truncated(Distribution):
    """What the normal and the Student t have in common."""

    arg_constraints: dict[str, Any] = {}  # noqa: RUF012  The arguments are always checked, with clearer messages.

    def __init__(
        self,
        loc: Tensor,
        matrix: Tensor,
        lower: Tensor | float,
        upper: Tensor | float,
        dof: float | None,
        n_particles: int,
        validate_args: bool | None,
    ) -> None:
        self._given = (loc, matrix, lower, upper, dof)
        self.n_particles = power_of_two(n_particles)
        batch = self._batch
        self._target()
        super().__init__(batch.shape, batch.mean.shape[-1:], validate_args)

    @property
    def _batch(self) -> Batch:
        """The arguments as a Batch. It is made afresh, so that it follows parameters as an optimiser changes them."""
        return Batch.of(*self._given)

    def _target(self) -> Target:
        batch = self._batch
        boxes = batch.mean, batch.covariance, batch.lower, batch.upper
        torch.ops.torchprobit.require_filled(*(part.detach() for part in boxes))
        return batch.flat()

    @property
    def loc(self) -> Tensor:
        batch = self._batch
        return batch.mean.to(batch.dtype)

    @property
    def lower(self) -> Tensor:
        batch = self._batch
        return batch.lower.to(batch.dtype)

    @property
    def upper(self) -> Tensor:
        batch = self._batch
        return batch.upper.to(batch.dtype)

    def __repr__(self) -> str:
        dof = "" if self._given[4] is None else f"dof={self._given[4]}, "
        return f"{type(self).__name__}({dof}batch_shape={[*self.batch_shape]}, event_shape={[*self.event_shape]})"

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> Self:
        expanded = object.__new__(type(self)) if _instance is None else _instance
        loc, matrix, lower, upper, dof = self._given
        loc = loc if isinstance(loc, Tensor) and loc.ndim else self.loc
        loc = loc.expand(*self.batch_shape, *self.event_shape).expand(*batch_shape, -1)
        _Truncated.__init__(expanded, loc, matrix, lower, upper, dof, self.n_particles, self._validate_args)
        return expanded

    @property
    def support(self) -> constraints.Constraint:
        return constraints.independent(AnyInterval(self.lower, self.upper), 1)

    def log_prob(self, value: Tensor) -> Tensor:
        """The log density `[..., *batch]` of values `[..., *batch, p]`. Unvalidated, it is -inf outside the box."""
        if self._validate_args and value.numel():
            self._validate_sample(value)
        batch = self._batch
        target = self._target()
        (p,) = self.event_shape
        value, _ = torch.broadcast_tensors(value, batch.mean)
        if value.shape[(first := value.ndim - batch.mean.ndim) :] != batch.mean.shape:
            return self.expand(value.shape[first:-1]).log_prob(value)
        points = value.double().reshape(math.prod(value.shape[:first]), len(target), p).permute(1, 2, 0)
        log_mass = box_log_prob(
            target.mean, target.covariance, target.lower, target.upper, dof=target.dof, n_particles=self.n_particles
        )
        inside = (target.log_density(points).T - log_mass).reshape(value.shape[:-1]).to(summable(batch.dtype))
        return inside.masked_fill(((value < self.lower) | (value > self.upper)).any(-1), -math.inf)

    @property
    def mean(self) -> Tensor:
        """`[*batch, p]` after truncation, from `n_particles` particles and without gradients."""
        return self._moments(order=1)[0]

    @property
    def covariance_matrix(self) -> Tensor:
        """`[*batch, p, p]` after truncation, likewise."""
        return self._moments(order=2)[1]

    @property
    def variance(self) -> Tensor:
        return self.covariance_matrix.diagonal(dim1=-2, dim2=-1)

    @torch.no_grad()
    def sample(
        self, sample_shape: Sequence[int] = (), *, generator: torch.Generator | None = None, max_proposals: int = 10_000
    ) -> Tensor:
        """Exact independent draws `[*sample_shape, *batch, p]`, with at most `max_proposals` proposals for each."""
        require_count("max_proposals", max_proposals)
        draws = draw_exact(self._target(), math.prod(sample_shape), self._generator(generator), max_proposals)
        draws = draws.permute(2, 0, 1).reshape(*sample_shape, *self.loc.shape)
        return draws.to(self._batch.dtype).clamp(self.lower, self.upper)

    @torch.no_grad()
    def weighted_sample(
        self, n_particles: int, *, sampler: Sampler | None = None, generator: torch.Generator | None = None
    ) -> tuple[Tensor, Tensor]:
        """Values `[M, *batch, p]` and normalised log weights `[M, *batch]` from a sampler, GHK by default."""
        require_count("n_particles", n_particles)
        target = self._target()
        sampler = sampler or GHK()
        generator = self._generator(generator)
        sampler.require_able(target)
        n_rows, p = target.mean.shape
        values = self.loc.new_empty(n_particles, n_rows, p)
        log_weights = self.loc.new_empty(n_particles, n_rows)
        for rows in row_blocks(sampler, target, n_particles):
            particles, _ = sampler(target[rows], n_particles, generator)
            values[:, rows], log_weights[:, rows] = particles.values.transpose(0, 1), particles.log_weights.T
        if values.isnan().any() or log_weights.isnan().any():
            raise ProbitError(
                f"The {type(sampler).__name__} sampler returned NaN: a box is too far in the tail for it."
            )
        values = values.view(n_particles, *self.loc.shape).clamp(self.lower, self.upper)
        return values, log_weights.view(n_particles, *self.batch_shape)

    def _moments(self, order: int) -> list[Tensor]:
        generator = torch.Generator(self.loc.device).manual_seed(0)
        return [
            self._batch.restore(part) for part in truncated_moments(self._target(), order, self.n_particles, generator)
        ]

    def _generator(self, generator: torch.Generator | None) -> torch.Generator:
        """The caller's generator; or one seeded from PyTorch's, so that `torch.manual_seed` governs it as usual."""
        return generator or torch.Generator(self.loc.device).manual_seed(int(torch.randint(2**62, (), device="cpu")))


class TruncatedMultivariateNormal(_Truncated):
    """A normal with mean `loc` `[..., p]` and covariance `[..., p, p]`, given that `lower < z <= upper`.

    `n_particles` serve the normalising constant and the moments.
    """

    def __init__(
        self,
        loc: Tensor,
        covariance: Tensor,
        lower: Tensor | float,
        upper: Tensor | float,
        *,
        n_particles: int = 4096,
        validate_args: bool | None = None,
    ) -> None:
        super().__init__(loc, covariance, lower, upper, None, n_particles, validate_args)


class TruncatedMultivariateStudentT(_Truncated):
    """A truncated Student t with `dof` degrees of freedom, a location `[..., p]` and a `scale` matrix `[..., p, p]`."""

    def __init__(
        self,
        dof: float,
        loc: Tensor,
        scale: Tensor,
        lower: Tensor | float,
        upper: Tensor | float,
        *,
        n_particles: int = 4096,
        validate_args: bool | None = None,
    ) -> None:
        super().__init__(loc, scale, lower, upper, dof, n_particles, validate_args)
