"""`torch.distributions` classes."""

import math
from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from torchprobit.errors import ProbitError, require_count
from torchprobit.numerics.linalg import at_first
from torchprobit.samplers import GHK, Sampler
from torchprobit.samplers.base import row_blocks
from torchprobit.samplers.ghk.exact import draw_exact
from torchprobit.truncated.batch import flatten
from torchprobit.truncated.moments import truncated_moments
from torchprobit.truncated.probability import box_log_prob, power_of_two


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
        self._batch, self.n_particles = flatten(loc, matrix, lower, upper, dof), power_of_two(n_particles)
        target, shape = self._batch.target, self._batch.shape
        if (empty := self._batch.empty_boxes()).any():
            raise ProbitError(f"The box{at_first(empty.view(shape))} is empty: lower must be below upper.")
        self.loc, self.lower, self.upper = map(self._batch.restore, (target.mean, target.lower, target.upper))
        self._matrix, self._dof = matrix, dof
        super().__init__(shape, target.mean.shape[1:], validate_args)

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> Self:
        expanded = object.__new__(type(self)) if _instance is None else _instance
        loc = self.loc.expand(*batch_shape, -1)
        _Truncated.__init__(
            expanded, loc, self._matrix, self.lower, self.upper, self._dof, self.n_particles, self._validate_args
        )
        return expanded

    @property
    def support(self) -> constraints.Constraint:
        return constraints.independent(constraints.interval(self.lower, self.upper), 1)

    def log_prob(self, value: Tensor) -> Tensor:
        """The log density `[..., *batch]` of values `[..., *batch, p]`. Unvalidated, it is -inf outside the box."""
        if self._validate_args and value.numel():
            self._validate_sample(value)
        target, (p,) = self._batch.target, self.event_shape
        value, _ = torch.broadcast_tensors(value, self.loc)
        if value.shape[value.ndim - self.loc.ndim :] != self.loc.shape:
            return self.expand(value.shape[value.ndim - self.loc.ndim : -1]).log_prob(value)
        n_values = math.prod(value.shape[: value.ndim - self.loc.ndim])
        density = target.log_density(value.double().reshape(n_values, len(target), p).permute(1, 2, 0))
        log_mass = box_log_prob(
            target.mean, target.covariance, target.lower, target.upper, dof=target.dof, n_particles=self.n_particles
        )
        inside = (density.T - log_mass).reshape(value.shape[:-1]).to(self._batch.dtype)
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
        draws = draw_exact(self._batch.target, math.prod(sample_shape), self._generator(generator), max_proposals)
        draws = draws.permute(2, 0, 1).reshape(*sample_shape, *self.loc.shape)
        return draws.to(self._batch.dtype).clamp(self.lower, self.upper)

    @torch.no_grad()
    def weighted_sample(
        self, n_particles: int, *, sampler: Sampler | None = None, generator: torch.Generator | None = None
    ) -> tuple[Tensor, Tensor]:
        """Values `[M, *batch, p]` and normalised log weights `[M, *batch]` from a sampler, GHK by default."""
        require_count("n_particles", n_particles)
        target, sampler, generator = self._batch.target, sampler or GHK(), self._generator(generator)
        sampler.require_able(target)
        n_rows, p = target.mean.shape
        values, log_weights = self.loc.new_empty(n_particles, n_rows, p), self.loc.new_empty(n_particles, n_rows)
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
            self._batch.restore(part)
            for part in truncated_moments(self._batch.target, order, self.n_particles, generator)
        ]

    def _generator(self, generator: torch.Generator | None) -> torch.Generator:
        """Without one of the caller's, `torch.manual_seed` governs the draws, as for any distribution."""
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
    """The same for a Student t with `dof` degrees of freedom and a `scale` matrix `[..., p, p]`."""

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
