"""The coordinates in which a fit is made, and the way between them and the user's.

With orthonormal covariates neither a covariate's origin nor its units can reach a step or a verdict. Under separation
the coordinates are those of the limiting model, and the user's parameters lie far along the direction that diverges.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import torch
from scipy.linalg import block_diag
from torch import Tensor

from torchprobit.errors import ProbitError
from torchprobit.model.design import Design, General, SharedCoefficients, SharedCovariates
from torchprobit.model.equation import Equation
from torchprobit.model.middles import units_of
from torchprobit.model.observations import Observations
from torchprobit.model.parameters import Parameters
from torchprobit.model.separation import diverging, limit_of
from torchprobit.numerics.blocks import BlockMatrix

#: Diverging parameters are reported at a point where each receding edge cuts off no more than this probability, so that
#: the log-likelihood there equals the supremum to the digits shown.
RECEDED = 1e-10
#: If the scaled covariates have a larger condition number, a covariance in the user's coordinates loses over half its
#: digits, since it has the square of that number.
ILL_CONDITIONED = 1e4


@dataclass(frozen=True)
class Divergence:
    """How the estimates run off to infinity under separation. See `separation`.

    Attributes:
        rows, edges: the n rows with an edge that recedes, and which of their edges `[n, p, 2]` do.
        direction: `[K]`, along which they all do.
        directions: `[K, r]`, all that the limiting model leaves open.
    """

    rows: Observations
    edges: Tensor
    direction: Tensor
    directions: Tensor

    def far_along(self, parameters: Parameters) -> Parameters:
        """The nearest point along the direction whose likelihood is that of the limit."""
        wanted = -self.rows.family.quantile(RECEDED)
        locations = parameters.locations()
        slacks = self._slacks(parameters)
        rates = self._slacks(parameters.with_locations(locations + self.direction)) - slacks
        distance = float(((wanted - slacks) / rates).max()) if len(slacks) else -math.inf
        return parameters.with_locations(locations + max(self.rows.shards.all_gather(distance)) * self.direction)

    def _slacks(self, parameters: Parameters) -> Tensor:
        target = self.rows.target(parameters)
        slacks = torch.stack([target.mean - target.lower, target.upper - target.mean], dim=2)
        return (slacks / target.deviations[..., None])[self.edges]


@dataclass(frozen=True)
class Basis:
    """A linear map between the user's K locations, coefficients and then thresholds and scales, and k working ones.

    Attributes:
        to_user, to_working: `[K, k]` and `[k, K]`, with a block for each equation.
        n_thresholds: how many of the user's locations, and of the working ones, are thresholds.
    """

    to_user: BlockMatrix
    to_working: BlockMatrix
    n_thresholds: tuple[int, int]
    divergence: Divergence | None = None

    @classmethod
    def identity(cls, observations: Observations) -> Self:
        count, like = observations.response.n_thresholds, observations.weights
        size = observations.design.n_coefficients + count + observations._n_scales
        identity = torch.eye(size, dtype=like.dtype, device=like.device)
        whole = BlockMatrix.diagonal(identity[None])
        return cls(whole, whole, (count, count))

    @cached_property
    def forward(self) -> Tensor:
        return self.to_user.dense()

    @cached_property
    def backward(self) -> Tensor:
        return self.to_working.dense()

    @property
    def is_essential(self) -> bool:
        """Whether calculations must stay in the working coordinates, because of separation or ill conditioning."""
        if self.divergence is not None:
            return True
        return bool(torch.linalg.cond(self.backward / self.backward.norm(dim=0)) > ILL_CONDITIONED)

    def working(self, parameters: Parameters) -> Parameters:
        locations = self.to_working @ parameters.locations()
        return parameters.with_locations(locations, self.n_thresholds[1], len(parameters._scales))

    def reported(self, point: Parameters) -> Parameters:
        parameters = point.with_locations(self.to_user @ point.locations(), self.n_thresholds[0], len(point._scales))
        return parameters if self.divergence is None else self.divergence.far_along(parameters)


def orthonormalise(
    observations: Observations, take_limit: bool, finite: int | None = None
) -> tuple[Observations, Basis]:
    """The same rows in working coordinates, and the basis that leads back to the user's.

    The covariates become orthonormal, and measured outcomes get unit spread. With `take_limit`, the edges that recede
    under separation are removed, though the location `finite` may not diverge.
    """
    design, like, response = observations.design, observations.weights, observations.response
    if not response.is_coordinatewise and design.owner is not None:  # A contrast would mix the equations.
        return observations, Basis.identity(observations)
    equations, places = _equations(observations)
    limits = equations
    directions = [np.zeros(len(place)) for place in places]
    if take_limit:
        held = [place == finite for place in places]
        limits, directions = map(list, zip(*map(limit_of, equations, held), strict=True))
    separated = any(limit is not equation for limit, equation in zip(limits, equations, strict=True))
    if any(equation.orthonormal.idle.size for equation in equations):
        raise ProbitError("The covariates are collinear, so the coefficients have no unique estimate.")
    bounded = like.new_tensor(_by_cell([limit.bounded for limit in limits], design), dtype=torch.bool)
    bases = [limit.orthonormal for limit in limits]
    shared = isinstance(design, SharedCovariates) and not separated and not response.n_thresholds
    if shared:  # One basis for all outcomes keeps the design small.
        together = replace(equations[0], bounded=bounded.any(1).cpu().numpy())
        together.share_basis(equations[0])
        bases = [together.orthonormal] * len(bases)
    # Each equation has its coefficients, thresholds and scales. The model has all those of one kind together.
    units = units_of(observations).cpu().numpy()
    scales = _places_of_scales(observations, len(equations))
    kinds = [
        np.repeat(range(3), [each.covariates.shape[1], len(each.thresholds), len(scale)])
        for each, scale in zip(bases, scales, strict=True)
    ]
    columns = np.argsort(np.concatenate(kinds), kind="stable")
    working_places = np.split(np.argsort(columns), np.cumsum([*map(len, kinds)])[:-1])
    user_places = [*map(np.concatenate, zip(places, scales, strict=True))]

    def with_scales(blocks: Sequence[np.ndarray], factors: np.ndarray) -> list[np.ndarray]:
        parts = zip(blocks, scales, factors, strict=True)
        return [factor * (block_diag(block, np.eye(len(at))) if len(at) else block) for block, at, factor in parts]

    def by_location(blocks: Sequence[np.ndarray]) -> np.ndarray:
        """Join the equations' directions into directions of all the locations. None of them moves a scale."""
        whole = block_diag(*(block * unit for block, unit in zip(blocks, units, strict=True)))
        return np.pad(whole[np.argsort(np.concatenate(places))], ((0, observations._n_scales), (0, 0)))

    forward = BlockMatrix.of(with_scales([each.forward for each in bases], units), user_places, working_places, like)
    backward = BlockMatrix.of(
        with_scales([each.backward for each in bases], 1 / units), working_places, user_places, like
    )
    working: Design
    if shared:
        working = SharedCovariates(torch.from_numpy(bases[0].covariates).to(like), design.n_outcomes)
    elif design.owner is not None:
        working = General([torch.from_numpy(each.covariates).to(like) for each in bases])
    elif response.is_coordinatewise:
        working = SharedCoefficients(torch.from_numpy(bases[0].covariates).to(like).unflatten(0, (len(design), -1)))
    else:
        working = SharedCoefficients(design.covariates @ forward.dense())
    remaining = response.keeping(*_remaining_thresholds(limits, places, design.n_coefficients), bounded)
    result = replace(observations.with_response(remaining), design=working)
    divergence = None
    if separated:
        receding = observations.bounded() & ~bounded & (like > 0)[:, None, None]
        lower = observations.lower.where(bounded[..., 0], -torch.inf)
        result = replace(result, lower=lower, upper=observations.upper.where(bounded[..., 1], torch.inf))
        divergence = Divergence(
            observations[receding.any(2).any(1)],
            receding[receding.any(2).any(1)],
            like.new_tensor(by_location([each[:, None] for each in directions]).sum(1)),
            like.new_tensor(by_location([*map(diverging, equations, limits)])),
        )
    if result.scales is not None:
        unit = like.new_tensor(units)
        result = replace(
            result, lower=result.lower / unit, upper=result.upper / unit, scales=result.scales.in_units_of(unit)
        )
    return result, Basis(forward, backward, (response.n_thresholds, remaining.n_thresholds), divergence)


def _equations(observations: Observations) -> tuple[list[Equation], list[np.ndarray]]:
    """The equations, and the places of each one's locations among all.

    There is one for each outcome, or a single one if the outcomes share their coefficients.
    """
    design = observations.design
    response = observations.response
    count = observations.response.n_thresholds
    bounded = (observations.bounded() & (observations.weights > 0)[:, None, None]).cpu().numpy()
    index = response.threshold_at_edges(observations.lower).cpu().numpy()
    shards = observations.shards
    if design.owner is None:
        covariates = response.contrasted(design.covariates)
        equation = Equation(
            covariates.flatten(0, 1).cpu().numpy(), bounded.reshape(-1, 2), index.reshape(-1, 2), count, shards
        )
        return [equation], [np.arange(design.n_coefficients + count)]
    equations, places = [], []
    for i in range(design.n_outcomes):
        thresholds = np.setdiff1d(shards.joined(np.unique(index[:, i])), count) if count else np.zeros(0, dtype=int)
        local = np.searchsorted(thresholds, index[:, i]) if count else index[:, i]
        equation = Equation(design.of_outcome(i).cpu().numpy(), bounded[:, i], local, len(thresholds), shards)
        equations.append(equation)
        if i and isinstance(design, SharedCovariates) and not count:
            equation.share_basis(equations[0])
        places.append(np.concatenate([np.flatnonzero(design.owner.cpu() == i), design.n_coefficients + thresholds]))
    return equations, places


def _places_of_scales(observations: Observations, n_equations: int) -> list[np.ndarray]:
    """For each equation, the places of its scales among the locations."""
    if observations.scales is None:
        return [np.zeros(0, dtype=int)] * n_equations
    first = observations.design.n_coefficients + observations.response.n_thresholds
    owner = observations.scales.owner.cpu().numpy()
    return [first + np.flatnonzero(row) for row in (owner if n_equations > 1 else [owner.any(0)])]


def _by_cell(parts: Sequence[np.ndarray], design: Design) -> np.ndarray:
    """From `[n, 2]` for each equation to `[N, p, 2]`."""
    return np.stack(parts, axis=1).reshape(len(design), design.n_outcomes, 2)


def _remaining_thresholds(
    limits: Sequence[Equation], places: Sequence[np.ndarray], k: int
) -> tuple[list[int], list[int]]:
    """The thresholds that are still at some edge, and for each a label of the run within which they must ascend."""
    kept: list[int] = []
    runs: list[int] = []
    for limit, place in zip(limits, places, strict=True):
        kept += (place[limit.covariates.shape[1] :] - k)[limit.orthonormal.thresholds].tolist()
        runs += (len(runs) + limit.orthonormal.runs).tolist()
    return kept, runs
