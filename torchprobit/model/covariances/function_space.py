"""The parameter space of a Covariance that makes sigma from a few parameters theta.

With J `[F, n]` the slopes of sigma's F entries by theta, and g the score of the entries,

    score = J' g,    information = J' I J - sum over entries f of g_f (the Hessian of entry f).

How far a step moves the covariance, how near it is to singular, and the weak prior are all measured on small dense
matrices, the `examples`. So they cost the same however large the groups are.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchprobit.errors import ProbitError
from torchprobit.model.parameters import Parameters
from torchprobit.model.space import (
    NEARLY_SINGULAR,
    ParameterSpace,
    as_correlations,
    log_determinant,
    null_space_projection,
    variance_ratios,
)
from torchprobit.model.structures import MOST_DENSE, Batch, Dense, Structure
from torchprobit.numerics.places import marked_first

if TYPE_CHECKING:
    from torchprobit.model.covariances.base import Covariance

#: A parameter is at a bound if their gap is below this share of its distance from 0 or 1. Steps are clamped to the
#: bounds, so this only has to allow for rounding.
AT_BOUND = 1e-6


@dataclass(frozen=True, kw_only=True)
class FunctionSpace(ParameterSpace):
    """The space of a Covariance's theta.

    `n_outcomes` is the size of the largest group. If that is above MOST_DENSE, `entries` is empty.

    Attributes:
        zeros: `[n]`, in the shape of theta.
        columns: `[1, p, c]`, the data of the group whose sigma is reported, if the covariance uses any.
        batches: the groups and their weights, if they differ in size or in covariance.
    """

    covariance: "Covariance"
    zeros: Tensor
    columns: Tensor | None = None
    batches: Sequence[tuple[Batch, Tensor]] = ()

    @classmethod
    def of(cls, covariance: "Covariance", free: ParameterSpace, **others: Any) -> Self:
        if (p := free.n_outcomes) < 2:
            raise ProbitError("A pattern of correlations needs at least two outcomes.")
        zeros = free.entries.new_zeros(len(covariance.names([*map(str, range(p))])), dtype=torch.float64)
        space = cls(free.n_coefficients, p, free.entries, covariance=covariance, zeros=zeros, **others)
        return space if covariance.data_columns else space._with_entries()

    def for_groups(self, batches: Sequence[tuple[Batch, Tensor]]) -> Self:
        """The space for these groups. The sigma that is reported is that of the first of the largest groups."""
        columns = max((batch for batch, _ in batches), key=lambda batch: batch.size).columns
        if columns is not None:
            columns = columns[columns.isfinite().all(2).sum(1).argmax()][None]
        return replace(self, columns=columns, batches=batches)._with_entries()

    def _with_entries(self) -> Self:
        """List the entries of sigma that move with theta. The variances are among them unless they stay at 1."""
        p, nearby = self.n_outcomes, self.near(self.initial_theta, 0.01)
        are_unit = torch.allclose(self.structure(nearby, self.shown).variances, self.zeros.new_ones(()), 0, 1e-12)
        size = p if p <= MOST_DENSE else 0
        return replace(self, entries=torch.triu_indices(size, size, int(are_unit), device=self.zeros.device).T)

    def to(self, device: torch.device | str) -> Self:
        """A copy on that device. It drops the groups, which only a fit needs."""
        return ParameterSpace.to(replace(self, batches=()), device)

    # Points

    @property
    def n_theta(self) -> int:
        return len(self.zeros)

    def sigma_names(self, outcomes: Sequence[str]) -> list[str]:
        return self.covariance.names(outcomes)

    def values(self, parameters: Parameters) -> Tensor:
        if (held := parameters._theta) is not None and isinstance(held.space, FunctionSpace):
            theta = self.covariance._theta_from(held.space.covariance, held.values)
            if theta is not None:
                return theta
        if self.n_outcomes > MOST_DENSE:  # The first members determine theta as well as all would.
            first = self._showing(
                Batch(MOST_DENSE, columns=None if self.columns is None else self.columns[:, :MOST_DENSE])
            )
            return self.covariance.nearest(parameters.sigma[:MOST_DENSE, :MOST_DENSE], first)
        return self.covariance.nearest(parameters.sigma, self)

    def at(self, theta: Tensor) -> Parameters:
        return super().at(self.within_bounds(theta))

    @property
    def initial_theta(self) -> Tensor:
        given = self.covariance.initial_theta(self.shown)
        return self.within_bounds(self.zeros if given is None else self._as_theta(given, "initial_theta"))

    @cached_property
    def bounds(self) -> tuple[Tensor, Tensor]:
        if (given := self.covariance.theta_bounds(self.n_outcomes)) is None:
            return self.zeros - torch.inf, self.zeros + torch.inf
        low, high = (self._as_theta(numbers, "theta_bounds") for numbers in (given[0], given[-1]))
        if len(given) != 2 or (low >= high).any():
            name = type(self.covariance).__name__
            raise ProbitError(f"{name}.theta_bounds must give the least values, and then larger ones.")
        return low, high

    def _as_theta(self, numbers: Any, source: str) -> Tensor:
        with suppress(TypeError, ValueError):
            theta = torch.as_tensor(numbers, dtype=self.zeros.dtype, device=self.zeros.device)
            if theta.shape == self.zeros.shape and not theta.isnan().any():
                return theta
        name = type(self.covariance).__name__
        raise ProbitError(
            f"{name}.{source} must give a number for each of its {self.n_theta} parameters, not {numbers}."
        )

    def within_bounds(self, theta: Tensor) -> Tensor:
        return theta.clamp(*self.bounds)

    def near(self, theta: Tensor, share: float = 0.1) -> Tensor:
        """An arbitrary point near theta and inside the bounds, at about this share of max(|theta|, 1) from it."""
        low, high = self.bounds
        steps = share * (1 + torch.arange(self.n_theta, device=theta.device).sin() / 3) * theta.abs().clamp(min=1)
        up, down = steps.minimum((high - theta) * share), steps.minimum((theta - low) * share)
        return theta + up.where(up >= down, -down)

    @property
    def shown(self) -> Batch:
        return Batch(self.n_outcomes, columns=self.columns)

    def structure(self, theta: Tensor, batch: Batch) -> Structure:
        if batch._places is not None:
            return self.structure(theta, self.shown).marginal(batch._places)
        if batch.columns is None:
            return self._checked(theta, batch)
        if (present := batch.columns.isfinite().all(2)).all():
            return self._checked(theta, replace(batch, present=present))
        # Unless the covariance knows a member by its place, it is given each group's members one after the other.
        places = torch.arange(batch.size, device=theta.device).expand_as(present)
        order = places if self.covariance.needs_occasions else marked_first(present)
        given = present.gather(1, order)
        copied = order.where(given, present.byte().argmax(1, keepdim=True)).cummax(1).values
        columns = batch.columns.take_along_dim(copied[..., None], 1).nan_to_num()
        structure = self._checked(theta, replace(batch, columns=columns, present=given))
        return structure.without(~present) if given.equal(present) else structure.spread(present)

    def _checked(self, theta: Tensor, batch: Batch) -> Structure:
        structure = self.covariance._structure(theta, batch)
        source = f"{type(self.covariance).__name__}.structure"
        if not isinstance(structure, Structure):
            raise ProbitError(f"{source} must return a Dense, LowRank or Markov, not a {type(structure).__name__}.")
        data = batch.times if batch.columns is None else batch.columns
        shape = [*structure.variances.shape]
        wanted = [batch.size] if data is None else [*data.shape[:2]]
        if shape not in (wanted, wanted[-1:]):
            raise ProbitError(f"{source} was asked for groups and members {wanted}, and gave {shape}.")
        if any(part.dtype != theta.dtype for part in vars(structure).values()):
            raise ProbitError(
                f"{source} must give float64, as theta is. Make its tensors with theta.new_ones and the like."
            )
        return structure

    def sigma(self, theta: Tensor) -> Tensor:
        """The reported covariance: `[p, p]`, or `[N, p, p]` if it depends on columns of data."""
        return self.structure(theta, self.shown).dense

    def reported(self, parameters: Parameters) -> tuple[ParameterSpace, Tensor | None]:
        covariance, slopes = self.covariance.reported(self.values(parameters))
        slopes = None if slopes is None else pad(slopes, (self.n_coefficients, 0), value=1)
        return replace(self, covariance=covariance), slopes

    # From the entries of sigma to theta

    def entries_at(self, theta: Tensor) -> Tensor:
        """The free entries of sigma, `[F]` or `[N, F]`."""
        return self.sigma(theta)[..., self.entries[:, 0], self.entries[:, 1]]

    def tangents(self, theta: Tensor) -> Tensor:
        """The slopes of sigma by each parameter: `[n, p, p]` or `[n, N, p, p]`."""
        a, b = self.entries.T
        slopes = self.covariance.slopes(theta, self).movedim(-1, 0)
        tangents = slopes.new_zeros(*slopes.shape[:-1], self.n_outcomes, self.n_outcomes)
        tangents[..., a, b] = tangents[..., b, a] = slopes
        return tangents

    def entry_slopes(self, parameters: Parameters) -> Tensor:
        return self.covariance.slopes(self.values(parameters), self)

    def chain(self, slopes: Tensor, parameters: Parameters) -> Tensor:
        k = self.n_coefficients
        return torch.cat([slopes[..., :k], slopes[..., k:] @ self.entry_slopes(parameters)], dim=-1)

    def chain_information(self, information: Tensor, parameters: Parameters, entry_score: Tensor) -> Tensor:
        chained = self.chain(self.chain(information, parameters).T, parameters)
        k = self.n_coefficients
        chained[k:, k:] -= self.covariance.curvature(self.values(parameters), entry_score, self)
        return chained

    def entry_of_coordinate(self) -> dict[int, tuple[int, int]]:
        return super().entry_of_coordinate() if len(self.entries) == self.n_theta == 1 and not self.batches else {}

    def are_variances(self) -> Tensor:
        return self.zeros.bool()

    def range_of(self, place: int) -> tuple[float, float]:
        return float(self.bounds[0][place]), float(self.bounds[1][place])

    def zero_if_independent(self) -> Tensor:
        """All of theta, if zeros give the identity and every parameter moves some correlation; otherwise none."""
        example = self.examples[0][0]
        is_identity = (example.sigma(self.zeros) == self.zeros.new_ones(example.n_outcomes).diag()).all()
        if is_identity and self.n_theta and (example.entries[:, 0] == example.entries[:, 1]).any():
            is_identity = example.tangents(self.near(self.zeros)).triu(1).flatten(1).any(1).all()
        return is_identity.expand(self.n_theta)

    # The examples

    @cached_property
    def examples(self) -> list[tuple["FunctionSpace", Tensor | float]]:
        """Spaces of small groups that stand for the whole, each with its weight in a sum over them.

        A table of one width up to MOST_DENSE is its own example. Otherwise the weights give a mean over the members
        beyond each group's first, so that the prior stays weak in large groups.
        """
        if self.columns is not None:
            small = [(self._first_members(batch), weights) for batch, weights in self.batches]
            members = sum(float(weights @ (_sizes(batch) - 1)) for batch, weights in small)
            return [(self._showing(batch), weights / (members or 1)) for batch, weights in small]
        if self.n_outcomes <= MOST_DENSE:
            return [(self, 1 / (self.n_outcomes - 1) if self.batches else 1.0)]
        if len(self.covariance.names(["1", "2"])) != self.n_theta:
            raise ProbitError(
                f"The parameters of {type(self.covariance).__name__} grow with the outcomes, so it takes at most "
                f"{MOST_DENSE}."
            )
        return [(self._showing(Batch(2)), 1.0)]

    def _first_members(self, batch: Batch) -> Batch:
        """The batch cut down to as many members as a dense matrix may have."""
        if (columns := batch.columns) is None:
            return Batch(min(batch.size, MOST_DENSE))
        if not self.covariance.needs_occasions:
            order = marked_first(columns.isfinite().all(2))[:, : max(2, int(_sizes(batch).max()))]
            columns = columns.take_along_dim(order[..., None], 1)
        return Batch(min(columns.shape[1], MOST_DENSE), columns=columns[:, :MOST_DENSE])

    def _showing(self, batch: Batch) -> "FunctionSpace":
        return replace(self, n_outcomes=batch.size, columns=batch.columns, batches=())._with_entries()

    def _examples_at(self, parameters: Parameters) -> Iterator[tuple["FunctionSpace", Tensor, Tensor, Tensor]]:
        """Each example, with its weights `[N, 1, 1]`, its sigma `[N, p, p]` and its tangents `[n, N, p, p]`."""
        theta = self.values(parameters)
        for example, shares in self.examples:
            sigma, p = example.sigma(theta), example.n_outcomes
            sigma = sigma.reshape(-1, p, p)
            tangents = example.tangents(theta).reshape(self.n_theta, *sigma.shape)
            yield example, (theta.new_ones(()) * shares).reshape(-1, 1, 1), sigma, tangents

    def metric(self, parameters: Parameters) -> Tensor:
        metric = self.zeros.diag()
        for _, shares, sigma, tangents in self._examples_at(parameters):
            relative = sigma.inverse() @ tangents
            metric = metric + (relative * shares).flatten(1) @ relative.mT.flatten(1).T
        return metric

    def variance_ratios(self, old: Parameters, new: Parameters) -> Tensor:
        before, after = self.values(old), self.values(new)
        ratios = [variance_ratios(each.sigma(before), each.sigma(after)) for each, _ in self.examples]
        if self.n_outcomes > MOST_DENSE:
            ratios.append(
                (self.structure(after, self.shown).room / self.structure(before, self.shown).room).clamp(max=1)[None]
            )
        return torch.cat(ratios)

    def sensitivities(self, parameters: Parameters) -> Tensor:
        largest = self.zeros
        for _, _, sigma, tangents in self._examples_at(parameters):
            scale = sigma.diagonal(dim1=1, dim2=2).rsqrt()
            largest = largest.maximum((tangents * scale[..., None] * scale[:, None]).abs().flatten(1).amax(1))
        return largest

    def log_determinant(self, parameters: Parameters) -> Tensor:
        theta = self.values(parameters)
        return torch.stack(
            [(log_determinant(each.sigma(theta)) * shares).sum() for each, shares in self.examples]
        ).sum()

    def log_determinant_derivatives(self, parameters: Parameters) -> tuple[Tensor, Tensor]:
        theta = self.values(parameters)
        score = self.zeros
        information = self.metric(parameters)
        for example, shares, sigma, tangents in self._examples_at(parameters):
            variances = sigma.diagonal(dim1=1, dim2=2)
            a, b = example.entries.T
            by_sigma = (sigma.inverse() - (1 / variances).diag_embed()) * shares
            of_variances = tangents.diagonal(dim1=2, dim2=3) / variances
            by_entry = (2 * example.halves() * by_sigma[:, a, b]).squeeze(0)
            score = score + (tangents * by_sigma).sum((1, 2, 3))
            information = information - (of_variances * shares[:, 0]).flatten(1) @ of_variances.flatten(1).T
            information = information - self.covariance.curvature(theta, by_entry, example)
        return score, information

    # The boundary

    def least_eigenvalue(self, parameters: Parameters) -> float:
        theta = self.values(parameters)
        return min(float(torch.linalg.eigvalsh(as_correlations(each.sigma(theta))).min()) for each, _ in self.examples)

    def is_singular(self, parameters: Parameters) -> bool:
        """Only a dense pattern can be. A series or group of close members is nearly singular by its nature."""
        is_pattern = self.columns is None and isinstance(self.structure(self.values(parameters), self.shown), Dense)
        return is_pattern and super().is_singular(parameters)

    def singular_boundary(self, parameters: Parameters, score: Tensor) -> None:
        return None

    def null_is_at_a_bound(self) -> bool:
        """True also if sigma has no slope by some parameter at zero, as with a standard deviation."""
        low, high = self.bounds
        example = self.examples[0][0]
        has_slopes = self.covariance.slopes(self.within_bounds(self.zeros), example).flatten(0, -2).any(0)
        return bool(((low >= 0) | (high <= 0) | ~has_slopes).any())

    def near_singularity(self, parameters: Parameters) -> Tensor:
        least, examples = self.least_eigenvalue(parameters), self._examples_at(parameters)
        moves = [(tangents * null_space_projection(sigma, least)).sum((2, 3)) for _, _, sigma, tangents in examples]
        shares = (torch.cat(moves, dim=1).square().sum(1) / self.sensitivities(parameters).square()).nan_to_num()
        return shares >= shares.max() / 10

    def variance_range(self, parameters: Parameters) -> float:
        return 1.0

    def bound_normals(self, parameters: Parameters) -> Tensor:
        theta = self.values(parameters)
        low, high = self.bounds
        near = AT_BOUND * theta.abs().minimum((1 - theta).abs())
        signs = (theta >= high - near).double() - (theta <= low + near).double()
        return signs.diag()[signs != 0]

    def at_limit(self, parameters: Parameters) -> Tensor:
        return super().at_limit(parameters) | self.covariance.at_limit(self.values(parameters), self.n_outcomes)

    def boundary_words(self, places: list[int], outcomes: Sequence[str], parameters: Parameters) -> tuple[str, str]:
        if cause := self.covariance.boundary_cause(self.values(parameters)):
            return cause, ""
        names = self.sigma_names(outcomes)
        bounded = self.bound_normals(parameters).any(0).nonzero()[:, 0].tolist()
        if bounded:
            return f"The likelihood is highest at an end of the range of {', '.join(names[i] for i in bounded)}.", ""
        if self.least_eigenvalue(parameters) < NEARLY_SINGULAR:
            return "", ""
        idle = ", ".join(names[place] for place in places)
        return f"The likelihood is highest where the covariance has ceased to change with {idle}.", ""


def _sizes(batch: Batch) -> Tensor:
    """The numbers of members `[N]` of groups that have columns of data."""
    assert batch.columns is not None
    return batch.columns.isfinite().all(2).sum(1).double().clamp(min=1)
