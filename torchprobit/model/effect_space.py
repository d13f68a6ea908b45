"""The parameters of a model with random effects: theta is that of the residuals' covariance, and then the terms'.

A fit works on the lower triangle of each term's L, where  G = B L L' B'  for the term's basis B (Bates, Maechler,
Bolker and Walker 2015). Nothing bounds L, so a variance of zero, or a correlation of 1, is a smooth maximum at which a
column of L is zero. The user is shown standard deviations and correlations. The effects on a measured outcome are in
units of its residual standard deviation until they are shown.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from itertools import accumulate, chain, pairwise
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchprobit.model.effects.terms import Term
from torchprobit.model.parameters import Parameters
from torchprobit.model.prior import SCALE
from torchprobit.model.scales import Scales
from torchprobit.model.space import ParameterSpace, variance_ratios
from torchprobit.model.structures import Batch, Dense, Structure
from torchprobit.numerics.derivatives import curvature_of, gradient_of, slopes_of

#: A fit starts with effects whose standard deviation in a cell is this, a third of the latent variance.
FIRST_DEVIATION = 0.7
#: A fit that ends with a variance of zero tries again from effects this many times as large, in case of a second
#: maximum.
SECOND_START = 4.0
#: A column of L within this many standard errors of zero is set to zero. That costs 0.05^2 / 2, or about 0.001, of
#: log-likelihood.
AS_GOOD_AS_ZERO = 0.05
#: The likelihood has no slope at a column of zeros, so a profile's search starts from this small length.
OFF_ZERO = 0.05
#: With a measured outcome or the prior, a variance may be this many times larger than with discrete outcomes alone
#: before it counts as diverging.
RANGE_IF_MEASURED = 1e7


@dataclass(frozen=True, kw_only=True)
class EffectSpace(ParameterSpace):
    """The residuals' space with random effects added. `n_outcomes` and sigma describe one row's residuals.

    Attributes:
        residual: the residuals' space, with no coefficients.
        scales: those of any measured outcomes, in the user's units.
    """

    residual: ParameterSpace
    terms: tuple[Term, ...]
    scales: Scales | None = None
    has_prior: bool = False

    has_curved_ridges = True

    @classmethod
    def of(cls, residual: ParameterSpace, terms: tuple[Term, ...], scales: Scales | None) -> Self:
        shared = {part.name: getattr(residual, part.name) for part in fields(ParameterSpace)}
        alone = replace(residual, n_coefficients=0, n_thresholds=0, n_scales=0)
        return cls(**shared, residual=alone, terms=terms, scales=scales)

    def with_prior(self) -> Self:
        return replace(self, has_prior=True)

    def to(self, device: torch.device | str) -> Self:
        parts: dict[str, Any] = {
            "residual": self.residual.to(device),
            "scales": None if self.scales is None else self.scales.to(device),
        }
        return replace(super().to(device), **parts)

    # Points

    @property
    def n_theta(self) -> int:
        return sum(self._sizes)

    @property
    def _sizes(self) -> list[int]:
        return [self.residual.n_theta, *(math.comb(len(term) + 1, 2) for term in self.terms)]

    def sigma_names(self, outcomes: Sequence[str]) -> list[str]:
        """The names of the reported parameters: the residuals', then standard deviations and correlations."""
        return self.residual.sigma_names(outcomes) + [name for term in self.terms for name in term.parameter_names()]

    def values(self, parameters: Parameters) -> Tensor:
        """Theta. If sigma was given as a matrix it is the residuals', and the effects take their starting values."""
        if (theta := parameters.theta) is not None:
            return theta
        return self.with_first_effects(self.residual.values(parameters))

    def with_first_effects(self, residual: Tensor) -> Tensor:
        """Theta, from the residuals' part of it and the starting values of the effects."""
        per_cell = sum(map(len, self.terms)) / len({owner for term in self.terms for owner in term.owners})
        roots = [residual.new_ones(len(term)).diag() * FIRST_DEVIATION / per_cell**0.5 for term in self.terms]
        return torch.cat([residual, *map(_lower, roots)])

    def at(self, theta: Tensor) -> Parameters:
        residual, effects = theta.tensor_split([self.residual.n_theta])
        return super().at(torch.cat([self.residual.values(self.residual.at(residual)), effects]))

    def triangles(self, theta: Tensor) -> list[Tensor]:
        """Each term's L `[q, q]`."""
        return [
            triangle.new_zeros(len(term), len(term)).index_put(_lower_places(len(term), triangle.device), triangle)
            for term, triangle in zip(self.terms, theta.split(self._sizes)[1:], strict=True)
        ]

    def roots(self, theta: Tensor) -> list[Tensor]:
        """A root `[q, q]` of each term's G."""
        return [
            theta.new_tensor(term.basis) @ triangle
            for term, triangle in zip(self.terms, self.triangles(theta), strict=True)
        ]

    def residual_sigma(self, theta: Tensor) -> Tensor:
        return self.residual.structure(theta[: self.residual.n_theta], self.residual.shown).dense

    def structure(self, theta: Tensor, batch: Batch) -> Structure:
        sigma = self.residual_sigma(theta)
        return Dense(sigma if batch._effects is None else batch._effects.covariance(self.roots(theta), sigma))

    # What the user is shown

    def reported(self, parameters: Parameters) -> tuple[ParameterSpace, Tensor | None]:
        """The same space, and the Jacobian `[D, D]` of the reported parameters, which here is not diagonal."""
        return self, slopes_of(self.shown_coordinates, self.pack(parameters))

    def reported_values(self, parameters: Parameters) -> Tensor:
        return self.shown_coordinates(self.pack(parameters))

    def units(self, term: Term, locations: Tensor) -> Tensor:
        """`[q]`: the residual standard deviation of each effect's outcome, given the user's locations."""
        if self.scales is None:
            return locations.new_ones(len(term))
        return self.scales.by_coordinate(locations[len(locations) - self.n_scales :])[[*term.owners]]

    def shown_coordinates(self, coordinates: Tensor) -> Tensor:
        """The reported parameters `[D]`, from the user's locations and theta.

        An effect with no variance is given correlations of zero.
        """
        locations, theta = coordinates.tensor_split([-self.n_theta])
        parts = [locations, theta[: self.residual.n_theta]]
        for term, root in zip(self.terms, self.roots(theta), strict=True):
            variances = root.square().sum(1)
            deviations = variances.where(variances > 0, 1.0).sqrt()
            correlations = (root @ root.T / deviations.outer(deviations))[_pairs(len(term), root.device)]
            parts += [deviations * (variances > 0) * self.units(term, locations), correlations]
        return torch.cat(parts)

    def share_labels(self) -> list[tuple[int, str | None]]:
        """The outcome and the grouping of each share of variance. The residuals' grouping is None."""
        owners = sorted({owner for term in self.terms for owner in term.owners})
        groups = {j: dict.fromkeys(term.group for term in self.terms if j in term.owners) for j in owners}
        return [(j, group) for j in owners for group in [*groups[j], None]]

    def shares(self, theta: Tensor) -> Tensor:
        """The shares of each outcome's latent variance. A random slope's part is averaged over the fitted rows."""
        labels = self.share_labels()
        variances = theta.new_tensor([float(group is None) for _, group in labels])
        for term, triangle in zip(self.terms, self.triangles(theta), strict=True):
            places = theta.new_tensor([labels.index((j, term.group)) for j in term.owners], dtype=torch.long)
            variances = variances.index_add(0, places, triangle.square().sum(1))
        owners = theta.new_tensor([j for j, _ in labels])
        return variances / ((owners[:, None] == owners).to(theta) @ variances)

    def quantities(self, coordinates: Tensor) -> Tensor:
        """The reported parameters, and then the shares of variance."""
        return torch.cat([self.shown_coordinates(coordinates), self.shares(coordinates[-self.n_theta :])])

    def range_of(self, place: int) -> tuple[float, float]:
        """The range of one of `quantities`, counted from the end of the locations."""
        if place < self.residual.n_theta:
            return self.residual.range_of(place)
        if place >= self.n_theta:
            return 0.0, 1.0
        return (0.0, math.inf) if self.are_deviations()[place] else (-1.0, 1.0)

    def are_deviations(self) -> list[bool]:
        """Marks `[n]` of the effects' standard deviations among the reported parameters."""
        of_effects = [
            place < len(term) for term, size in zip(self.terms, self._sizes[1:], strict=True) for place in range(size)
        ]
        return [False] * self.residual.n_theta + of_effects

    # Variances of zero

    def vanished(self, parameters: Parameters, information: Tensor) -> Tensor:
        theta = self.values(parameters)
        found = [information[: self.residual.n_theta] < -math.inf]
        for squares in self.triangles(theta.square() * information.abs()):
            found.append(_lower((squares.sum(0) < AS_GOOD_AS_ZERO**2).expand_as(squares)))
        # Where the likelihood has levelled off, a long column has no information either.
        return torch.cat(found) & (theta.abs() < FIRST_DEVIATION)

    def at_an_end(self, parameters: Parameters) -> list[int]:
        """The places of the reported parameters at an end of their range.

        They are standard deviations of 0, the correlations of those effects, and correlations of 1 or -1.
        """
        marks = []
        theta = self.values(parameters)
        for root, triangle in zip(self.roots(theta), self.triangles(theta), strict=True):
            is_zero = ~root.any(1)
            a, b = _pairs(len(root), root.device)
            marks += [is_zero, is_zero[a] | is_zero[b] | (triangle.any(0).sum() == 1)]
        return (torch.cat(marks).nonzero()[:, 0] + self.n_coefficients + self.residual.n_theta).tolist()

    def with_whole_terms(self, places: Sequence[int]) -> list[int]:
        """These coordinates and all others of the same terms, since an entry of L affects several reported
        parameters.
        """
        ends = [*accumulate(self._sizes, initial=self.n_coefficients)][1:]
        terms = [range(*pair) for pair in pairwise(ends) if any(place in range(*pair) for place in places)]
        return [*dict.fromkeys([*places, *chain(*terms)])]

    def with_larger_effects(self, parameters: Parameters) -> Parameters:
        residual, effects = self.values(parameters).tensor_split([self.residual.n_theta])
        return parameters.with_sigma_of(self.at(torch.cat([residual, SECOND_START * effects])))

    def groups_of_low_rank(self, parameters: Parameters) -> list[str]:
        """The groupings whose G is singular although no standard deviation is 0 and no correlation is 1 or -1."""
        pairs = zip(self.terms, self.triangles(self.values(parameters)), strict=True)
        return [term.group for term, triangle in pairs if 1 < triangle.any(0).sum() < len(term)]

    def off_zero(self, parameters: Parameters) -> Parameters:
        """The same point with each column of L that is zero given a small length."""
        theta = self.values(parameters)
        moved = [
            triangle + OFF_ZERO * (triangle.norm(dim=0) < OFF_ZERO / 10).diag() for triangle in self.triangles(theta)
        ]
        return parameters.with_sigma_of(self.at(torch.cat([theta[: self.residual.n_theta], *map(_lower, moved)])))

    def null_is_at_a_bound(self) -> bool:
        return True

    def zero_if_independent(self) -> Tensor:
        return self._padded(self.residual.zero_if_independent(), True)

    # How far the covariance moves

    def _variances(self, parameters: Parameters) -> Tensor:
        """For each entry of each L, 1 plus the variance of the effect in its row."""
        return torch.cat(
            [
                _lower(1 + triangle.square().sum(1, keepdim=True).expand_as(triangle))
                for triangle in self.triangles(self.values(parameters))
            ]
        )

    def metric(self, parameters: Parameters) -> Tensor:
        return torch.block_diag(
            self.residual.metric(self.of_residual(parameters)), (2 / self._variances(parameters)).diag()
        )

    def sensitivities(self, parameters: Parameters) -> Tensor:
        return torch.cat(
            [self.residual.sensitivities(self.of_residual(parameters)), self._variances(parameters).rsqrt() / 2]
        )

    def variance_ratios(self, old: Parameters, new: Parameters) -> Tensor:
        """The residuals' ratios, and those of I + L L'. Under the prior, L's diagonal may not cross zero either."""
        ratios = [self.residual.variance_ratios(self.of_residual(old), self.of_residual(new))]
        for before, after in zip(*(self.triangles(self.values(each)) for each in (old, new)), strict=True):
            ratios.append(variance_ratios(_with_residual(before), _with_residual(after)))
            ratios += [after.diagonal() / before.diagonal()] * self.has_prior
        return torch.cat(ratios)

    def variance_range(self, parameters: Parameters) -> float:
        largest = float(self._variances(parameters).max()) / (
            RANGE_IF_MEASURED if self.has_prior or self.scales is not None else 1
        )
        return max(largest, self.residual.variance_range(self.of_residual(parameters)))

    # The weak prior

    def log_determinant(self, parameters: Parameters) -> Tensor:
        return self.residual.log_determinant(self.of_residual(parameters)) + self._log_prior(self.values(parameters))

    def _log_prior(self, theta: Tensor) -> Tensor:
        """log det L - log det(I + L L') for each term. For one effect with a share h, that is log(h (1 - h)) / 2.

        The standard deviation of an effect on a discrete outcome is also penalised as a coefficient is.
        """
        total = theta.new_zeros(())
        for term, triangle in zip(self.terms, self.triangles(theta), strict=True) if self.has_prior else ():
            discrete = triangle if self.scales is None else triangle[~self.scales.is_measured[[*term.owners]]]
            total = total + triangle.diagonal().abs().log().sum() - (discrete / SCALE).square().sum() / 2
            total = total - 2 * torch.linalg.cholesky(_with_residual(triangle)).diagonal().log().sum()
        return total

    def log_determinant_derivatives(self, parameters: Parameters) -> tuple[Tensor, Tensor]:
        theta = self.values(parameters)
        others = self.n_theta - self.residual.n_theta
        score, information = self.residual.log_determinant_derivatives(self.of_residual(parameters))
        return (
            pad(score, (0, others)) + gradient_of(self._log_prior, theta),
            pad(information, (0, others, 0, others)) - curvature_of(self._log_prior, theta, theta.new_ones(())),
        )

    # Everything else depends on the residuals' space alone

    def of_residual(self, parameters: Parameters) -> Parameters:
        return self.residual.at(self.values(parameters)[: self.residual.n_theta])

    def _padded(self, of_residual: Tensor, value: float = 0) -> Tensor:
        return pad(of_residual, (0, self.n_theta - self.residual.n_theta), value=value)

    def entry_of_coordinate(self) -> dict[int, tuple[int, int]]:
        return {self.n_coefficients + place: pair for place, pair in self.residual.entry_of_coordinate().items()}

    def are_variances(self) -> Tensor:
        return self._padded(self.residual.are_variances())

    def least_eigenvalue(self, parameters: Parameters) -> float:
        return self.residual.least_eigenvalue(self.of_residual(parameters))

    def is_singular(self, parameters: Parameters) -> bool:
        return self.residual.is_singular(self.of_residual(parameters))

    def singular_boundary(self, parameters: Parameters, score: Tensor) -> tuple[Tensor, Tensor] | None:
        found = self.residual.singular_boundary(self.of_residual(parameters), score[: self.residual.n_theta])
        return found and (self._padded(found[0].T).T, self._padded(self._padded(found[1]).T))

    def near_singularity(self, parameters: Parameters) -> Tensor:
        return self._padded(self.residual.near_singularity(self.of_residual(parameters)))

    def bound_normals(self, parameters: Parameters) -> Tensor:
        return self._padded(self.residual.bound_normals(self.of_residual(parameters)))

    def boundary_words(self, places: list[int], outcomes: Sequence[str], parameters: Parameters) -> tuple[str, str]:
        if of_residual := [place for place in places if place < self.residual.n_theta]:
            return self.residual.boundary_words(of_residual, outcomes, self.of_residual(parameters))[0], ""
        names = ", ".join(self.sigma_names(outcomes)[place] for place in places)
        return f"The likelihood has ceased to change with {names}.", ""


def _lower_places(q: int, device: torch.device) -> tuple[Tensor, ...]:
    return tuple(torch.tril_indices(q, q, device=device))


def _lower(matrix: Tensor) -> Tensor:
    return matrix[_lower_places(len(matrix), matrix.device)]


def _pairs(q: int, device: torch.device) -> tuple[Tensor, ...]:
    return tuple(torch.triu_indices(q, q, 1, device=device))


def _with_residual(triangle: Tensor) -> Tensor:
    return triangle @ triangle.T + triangle.new_ones(len(triangle)).diag()
