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

#: A fit starts with this standard deviation, shared out among a cell's effects.
FIRST_DEVIATION = 0.7
#: One that ends with a variance of zero tries again from effects that are so many times as large.
SECOND_START = 4.0
#: A column of L that is within this many standard errors of zero is zero. That costs 0.001 of log-likelihood.
AS_GOOD_AS_ZERO = 0.05
#: A profile's search begins from this length of a column that is zero, where the likelihood has no slope.
OFF_ZERO = 0.05
#: A measured outcome, or the prior, tells a variance that is this many times larger than discrete outcomes alone can.
RANGE_IF_TOLD = 1e7


@dataclass(frozen=True, kw_only=True)
class EffectSpace(ParameterSpace):
    """`n_outcomes` and sigma are those of one row's residuals.

    Attributes:
        residual: their space, with no coefficients.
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
        """Those of the parameters that are shown."""
        return self.residual.sigma_names(outcomes) + [name for term in self.terms for name in term.parameter_names()]

    def values(self, parameters: Parameters) -> Tensor:
        """A sigma that was given as a matrix is the residuals', and the effects are then those of the start."""
        if (theta := parameters.theta) is not None:
            return theta
        return self.with_first_effects(self.residual.values(parameters))

    def with_first_effects(self, residual: Tensor) -> Tensor:
        """Theta, from that of the residuals."""
        per_cell = sum(map(len, self.terms)) / len({owner for term in self.terms for owner in term.owners})
        roots = [residual.new_ones(len(term)).diag() * FIRST_DEVIATION / per_cell**0.5 for term in self.terms]
        return torch.cat([residual, *map(_lower, roots)])

    def at(self, theta: Tensor) -> Parameters:
        residual, effects = theta.tensor_split([self.residual.n_theta])
        return super().at(torch.cat([self.residual.values(self.residual.at(residual)), effects]))

    def triangles(self, theta: Tensor) -> list[Tensor]:
        """Each term's L `[q, q]`."""
        return [
            own.new_zeros(len(term), len(term)).index_put(_lower_places(len(term), own.device), own)
            for term, own in zip(self.terms, theta.split(self._sizes)[1:], strict=True)
        ]

    def roots(self, theta: Tensor) -> list[Tensor]:
        """A root `[q, q]` of each term's G."""
        return [theta.new_tensor(term.basis) @ own for term, own in zip(self.terms, self.triangles(theta), strict=True)]

    def residual_sigma(self, theta: Tensor) -> Tensor:
        return self.residual.structure(theta[: self.residual.n_theta], self.residual.shown).dense

    def structure(self, theta: Tensor, batch: Batch) -> Structure:
        sigma = self.residual_sigma(theta)
        return Dense(sigma if batch._effects is None else batch._effects.covariance(self.roots(theta), sigma))

    # What the user is shown

    def reported(self, parameters: Parameters) -> tuple[ParameterSpace, Tensor | None]:
        """Here the slopes are a matrix `[D, D]`."""
        return self, slopes_of(self.shown_coordinates, self.pack(parameters))

    def reported_values(self, parameters: Parameters) -> Tensor:
        return self.shown_coordinates(self.pack(parameters))

    def units(self, term: Term, locations: Tensor) -> Tensor:
        """`[q]`: the residual standard deviation of each effect's outcome, given the user's locations."""
        if self.scales is None:
            return locations.new_ones(len(term))
        return self.scales.by_coordinate(locations[len(locations) - self.n_scales :])[[*term.owners]]

    def shown_coordinates(self, coordinates: Tensor) -> Tensor:
        """`[D]`, from the user's locations and theta. An effect with no variance has correlations of zero."""
        locations, theta = coordinates.tensor_split([-self.n_theta])
        parts = [locations, theta[: self.residual.n_theta]]
        for term, root in zip(self.terms, self.roots(theta), strict=True):
            variances = root.square().sum(1)
            deviations = variances.where(variances > 0, 1.0).sqrt()
            correlations = (root @ root.T / deviations.outer(deviations))[_pairs(len(term), root.device)]
            parts += [deviations * (variances > 0) * self.units(term, locations), correlations]
        return torch.cat(parts)

    def share_labels(self) -> list[tuple[int, str | None]]:
        """The coordinate and the group of each share of variance. The residuals' group is None."""
        owners = sorted({owner for term in self.terms for owner in term.owners})
        groups = {j: dict.fromkeys(term.group for term in self.terms if j in term.owners) for j in owners}
        return [(j, group) for j in owners for group in [*groups[j], None]]

    def shares(self, theta: Tensor) -> Tensor:
        """Of each outcome's latent variance about its mean, when a slope's part is averaged over the fitted rows."""
        labels = self.share_labels()
        variances = theta.new_tensor([float(group is None) for _, group in labels])
        for term, own in zip(self.terms, self.triangles(theta), strict=True):
            places = theta.new_tensor([labels.index((j, term.group)) for j in term.owners], dtype=torch.long)
            variances = variances.index_add(0, places, own.square().sum(1))
        owners = theta.new_tensor([j for j, _ in labels])
        return variances / ((owners[:, None] == owners).to(theta) @ variances)

    def quantities(self, coordinates: Tensor) -> Tensor:
        """The shown coordinates, and then the shares."""
        return torch.cat([self.shown_coordinates(coordinates), self.shares(coordinates[-self.n_theta :])])

    def range_of(self, place: int) -> tuple[float, float]:
        """Of those quantities, after the locations."""
        if place < self.residual.n_theta:
            return self.residual.range_of(place)
        if place >= self.n_theta:
            return 0.0, 1.0
        return (0.0, math.inf) if self.are_deviations()[place] else (-1.0, 1.0)

    def are_deviations(self) -> list[bool]:
        """`[n]`: the effects' standard deviations among what is shown."""
        own = [
            place < len(term) for term, size in zip(self.terms, self._sizes[1:], strict=True) for place in range(size)
        ]
        return [False] * self.residual.n_theta + own

    # Variances of zero

    def vanished(self, parameters: Parameters, information: Tensor) -> Tensor:
        theta, found = self.values(parameters), [information[: self.residual.n_theta] < -math.inf]
        for squares in self.triangles(theta.square() * information.abs()):
            found.append(_lower((squares.sum(0) < AS_GOOD_AS_ZERO**2).expand_as(squares)))
        # Where the likelihood has levelled off, a long column has no information either.
        return torch.cat(found) & (theta.abs() < FIRST_DEVIATION)

    def at_an_end(self, parameters: Parameters) -> list[int]:
        """Among the shown coordinates, the standard deviations of 0 with their correlations, and those of 1 or -1."""
        marks = []
        for root, own in zip(self.roots(theta := self.values(parameters)), self.triangles(theta), strict=True):
            is_zero, (a, b) = ~root.any(1), _pairs(len(root), root.device)
            marks += [is_zero, is_zero[a] | is_zero[b] | (own.any(0).sum() == 1)]
        return (torch.cat(marks).nonzero()[:, 0] + self.n_coefficients + self.residual.n_theta).tolist()

    def with_whole_terms(self, places: Sequence[int]) -> list[int]:
        """These coordinates, and any others of the same terms, since an entry of L bears on several that are shown."""
        ends = [*accumulate(self._sizes, initial=self.n_coefficients)][1:]
        terms = [range(*pair) for pair in pairwise(ends) if any(place in range(*pair) for place in places)]
        return [*dict.fromkeys([*places, *chain(*terms)])]

    def with_larger_effects(self, parameters: Parameters) -> Parameters:
        residual, effects = self.values(parameters).tensor_split([self.residual.n_theta])
        return parameters.with_sigma_of(self.at(torch.cat([residual, SECOND_START * effects])))

    def groups_of_low_rank(self, parameters: Parameters) -> list[str]:
        """Those with a singular G that no one of its parameters shows."""
        pairs = zip(self.terms, self.triangles(self.values(parameters)), strict=True)
        return [term.group for term, own in pairs if 1 < own.any(0).sum() < len(term)]

    def off_zero(self, parameters: Parameters) -> Parameters:
        theta = self.values(parameters)
        moved = [own + OFF_ZERO * (own.norm(dim=0) < OFF_ZERO / 10).diag() for own in self.triangles(theta)]
        return parameters.with_sigma_of(self.at(torch.cat([theta[: self.residual.n_theta], *map(_lower, moved)])))

    def null_is_at_a_bound(self) -> bool:
        return True

    def zero_if_independent(self) -> Tensor:
        return self._padded(self.residual.zero_if_independent(), True)

    # How far the covariance moves

    def _variances(self, parameters: Parameters) -> Tensor:
        """For each entry of the triangles, 1 more than the variance of its row's effect."""
        return torch.cat(
            [
                _lower(1 + own.square().sum(1, keepdim=True).expand_as(own))
                for own in self.triangles(self.values(parameters))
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
        """Those of I + L L' too. Under the prior, L's diagonal may not cross zero."""
        ratios = [self.residual.variance_ratios(self.of_residual(old), self.of_residual(new))]
        for before, after in zip(*(self.triangles(self.values(each)) for each in (old, new)), strict=True):
            ratios.append(variance_ratios(_with_residual(before), _with_residual(after)))
            ratios += [after.diagonal() / before.diagonal()] * self.has_prior
        return torch.cat(ratios)

    def variance_range(self, parameters: Parameters) -> float:
        largest = float(self._variances(parameters).max()) / (
            RANGE_IF_TOLD if self.has_prior or self.scales is not None else 1
        )
        return max(largest, self.residual.variance_range(self.of_residual(parameters)))

    # The weak prior

    def log_volume(self, parameters: Parameters) -> Tensor:
        return self.residual.log_volume(self.of_residual(parameters)) + self._log_prior(self.values(parameters))

    def _log_prior(self, theta: Tensor) -> Tensor:
        """log det L - log det(I + L L') for each term. For one effect with a share h, that is log(h (1 - h)) / 2.

        The standard deviation of an effect on a discrete outcome also counts as a coefficient does.
        """
        total = theta.new_zeros(())
        for term, own in zip(self.terms, self.triangles(theta), strict=True) if self.has_prior else ():
            discrete = own if self.scales is None else own[~self.scales.is_measured[[*term.owners]]]
            total = total + own.diagonal().abs().log().sum() - (discrete / SCALE).square().sum() / 2
            total = total - 2 * torch.linalg.cholesky(_with_residual(own)).diagonal().log().sum()
        return total

    def log_volume_derivatives(self, parameters: Parameters) -> tuple[Tensor, Tensor]:
        theta, others = self.values(parameters), self.n_theta - self.residual.n_theta
        score, information = self.residual.log_volume_derivatives(self.of_residual(parameters))
        return (
            pad(score, (0, others)) + gradient_of(self._log_prior, theta),
            pad(information, (0, others, 0, others)) - curvature_of(self._log_prior, theta, theta.new_ones(())),
        )

    # All else is the residuals' affair

    def of_residual(self, parameters: Parameters) -> Parameters:
        return self.residual.at(self.values(parameters)[: self.residual.n_theta])

    def _padded(self, of_residual: Tensor, value: float = 0) -> Tensor:
        return pad(of_residual, (0, self.n_theta - self.residual.n_theta), value=value)

    def own_pairs(self) -> dict[int, tuple[int, int]]:
        return {self.n_coefficients + place: pair for place, pair in self.residual.own_pairs().items()}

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

    def outward(self, parameters: Parameters) -> Tensor:
        return self._padded(self.residual.outward(self.of_residual(parameters)))

    def boundary_words(self, places: list[int], outcomes: Sequence[str], parameters: Parameters) -> tuple[str, str]:
        if own := [place for place in places if place < self.residual.n_theta]:
            return self.residual.boundary_words(own, outcomes, self.of_residual(parameters))[0], ""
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
