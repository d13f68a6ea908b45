"""The weak prior, which keeps estimates finite and sigma away from singularity.

It adds to the log-likelihood

    log det R - sum((b s / 2.5) ** 2) / 2,

where R is sigma as a correlation matrix, so the first term is an LKJ(2) density, and s is the spread of the column of
the coefficient b. The scale of 2.5 follows Gelman, Jakulin, Pittau and Su (2008).

For a measured outcome, s is divided by the spread of the outcome.

With factors, log det R would let one uniqueness vanish, so the sum of their logs is used instead.

An outcome that is constant would send its intercept to infinity. For it, the mean of x'b counts as one more b s.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchprobit.model.middles import units_of
from torchprobit.model.observations import Observations
from torchprobit.model.parameters import Parameters
from torchprobit.model.problem import Problem
from torchprobit.model.responses.choice import mean_pair_variance
from torchprobit.model.space import ParameterSpace
from torchprobit.numerics.blocks import BlockMatrix
from torchprobit.numerics.derivatives import curvature_of, gradient_of

#: The prior standard deviation of a standardised coefficient (Gelman, Jakulin, Pittau and Su 2008).
SCALE = 2.5


@dataclass(frozen=True)
class WeakPrior:
    """The weak prior of a model whose coordinates are outcomes.

    Attributes:
        scales: `[K]`, s / 2.5 for each of the user's locations, and zero for an intercept or a threshold.
        to_user: the map from the working locations to the user's, if they differ.
        weight: a multiplier.
        centres: `[K]`, each column's mean / 2.5 for an outcome that is constant, and else zero.
    """

    scales: Tensor
    to_user: BlockMatrix | None = None
    weight: float = 1.0
    centres: Tensor | None = None

    @classmethod
    def of_spreads(cls, spreads: Tensor, centres: Tensor | None = None) -> "WeakPrior":
        return cls(spreads / SCALE, centres=None if centres is None else centres / SCALE)

    def in_basis(self, to_user: BlockMatrix, unit: float) -> Self:
        """The same prior for the working locations, on their device, with weights counted in this unit."""
        moved: dict[str, Any] = {
            part.name: value.to(to_user.values)
            for part in fields(self)
            if isinstance(value := getattr(self, part.name), Tensor)
        }
        return replace(self, **moved, to_user=to_user, weight=self.weight / unit)

    @cached_property
    def root(self) -> BlockMatrix:
        """The matrix that takes the locations to the numbers b s / 2.5."""
        to_user = self.to_user or BlockMatrix.diagonal(torch.ones_like(self.scales)[:, None, None])
        values = pad(self.scales, (0, 1))[to_user.rows, None] * to_user.values
        if self.centres is not None:
            values = torch.cat([values, pad(self.centres, (0, 1))[to_user.rows][:, None] @ to_user.values], dim=1)
        stacked = BlockMatrix.diagonal(values)
        return replace(stacked, columns=to_user.columns, shape=(stacked.shape[0], to_user.shape[1]))

    def log_density(self, parameters: Parameters, space: ParameterSpace) -> float:
        return self.weight * float(
            space.log_determinant(parameters) - (self.root @ parameters.locations()).square().sum() / 2
        )

    def derivatives(self, parameters: Parameters, space: ParameterSpace) -> tuple[Tensor, Tensor]:
        """The score `[D]` and the information `[D, D]`."""
        by_location = self.root.T @ self.root.dense()
        score, information = space.log_determinant_derivatives(parameters)
        score = torch.cat([-by_location @ parameters.locations(), score])
        return self.weight * score, self.weight * torch.block_diag(by_location, information)


@dataclass(frozen=True, kw_only=True)
class ChoicePrior(WeakPrior):
    """The weak prior of a multinomial probit. It depends neither on the base nor on the pair that sets the scale:

        log det(sigma / v) - b'G b / (2 v 2.5^2).

    Here v is half the mean variance of a difference of two utilities, and b'G b is the mean variance over the choosers
    of the difference that the covariates make. Independent utilities with variance 1 have v = 1.

    Attributes:
        gram: G, `[K, K]`.
    """

    gram: Tensor

    @classmethod
    def of(cls, rows: Observations, are_constants: Sequence[bool]) -> "ChoicePrior":
        """The intercepts, marked in `are_constants` `[K]`, go unpenalised unless some alternative is never chosen."""
        is_rival = rows.upper.isfinite()
        leads = rows.response.contrasted(rows.design.covariates) * is_rival[..., None]
        sums = leads.sum(1)
        counts = is_rival.sum(1).double()
        weights = rows.weights
        squares = torch.einsum("n,npa,npb->ab", weights, leads, leads) - (sums.T * weights / (counts + 1)) @ sums
        gram = 2 * rows.total(squares) / rows.total(weights @ counts)
        marked = is_rival.new_tensor(are_constants)
        is_chosen = rows.response.contrasted(torch.ones_like(leads[..., :1]))[..., 0] < 0
        if not rows.total(
            (weights * (counts > 0)) @ torch.cat([is_chosen, ~is_chosen.any(1, keepdim=True)], 1).double()
        ).all():
            marked = torch.zeros_like(marked)
        between = gram[:, marked] @ torch.linalg.solve(gram[marked][:, marked], gram[marked])
        return cls(scales=gram.diagonal() * 0, gram=gram - between)

    def log_density(self, parameters: Parameters, space: ParameterSpace) -> float:
        return float(self._at(space, space.pack(parameters)))

    def derivatives(self, parameters: Parameters, space: ParameterSpace) -> tuple[Tensor, Tensor]:
        function = partial(self._at, space)
        point = space.pack(parameters)
        return gradient_of(function, point), -curvature_of(function, point, point.new_ones(()))

    def _at(self, space: ParameterSpace, coordinates: Tensor) -> Tensor:
        point = space.unpack(coordinates)
        beta = point.beta if self.to_user is None else self.to_user.dense() @ point.beta
        scale = mean_pair_variance(point.sigma) / 2
        return self.weight * (space.log_determinant(point) - beta @ self.gram @ beta / (2 * scale * SCALE**2))


def weak_prior(problem: Problem) -> WeakPrior | None:
    """The prior for this problem; None if the problem does not give the spreads of its columns."""
    if not problem.observations.response.is_coordinatewise:
        return ChoicePrior.of(problem.observations, [term == "Intercept" for _, term in problem.terms])
    if problem.spreads is None:
        return None
    units = units_of(problem.observations)
    owner = problem.observations.design.owner
    units = units if owner is None else pad(units[owner], (0, len(problem.spreads) - len(owner)), value=1)
    return WeakPrior.of_spreads(problem.spreads / units, problem.centres)
