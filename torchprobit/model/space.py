"""The coordinates of the parameters, once the scale is fixed."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from torchprobit.model.parameters import Parameters, Theta
from torchprobit.model.structures import Batch, Dense, Structure
from torchprobit.options import option

#: A correlation matrix with an eigenvalue below this is nearly singular.
NEARLY_SINGULAR = 0.03
#: And with one below this, which two outcomes have at a correlation of 0.9995, it is reported as singular.
AS_GOOD_AS_SINGULAR = 5e-4


@dataclass(frozen=True)
class ParameterSpace:
    """The D free coordinates of an identified model: the K coefficients, then the n parameters theta of the covariance.

    Here theta is F entries of sigma. In a `FunctionSpace` it is whatever a Covariance makes sigma from.

    Attributes:
        entries: `[F, 2]`, row and column (row <= column) of each free entry.
        held: `[p, p]`, the values of the other entries, if not the identity's.
        n_thresholds, n_scales: how many of the K, the last ones, are thresholds and then scales.
    """

    n_coefficients: int
    n_outcomes: int
    entries: Tensor
    held: Tensor | None = field(default=None, kw_only=True)
    n_thresholds: int = field(default=0, kw_only=True)
    n_scales: int = field(default=0, kw_only=True)

    #: Whether a model that is not identified has a ridge that bends, and so seems to end at a maximum.
    has_curved_ridges: ClassVar[bool] = False

    @classmethod
    def with_unit_variances(cls, n_coefficients: int, unit: Tensor) -> "ParameterSpace":
        """Everything is free but the variances marked in `unit` `[p]`, which are 1."""
        return cls(n_coefficients, len(unit), (~torch.diag(unit)).triu().nonzero())

    def with_thresholds(self, count: int, n_scales: int = 0) -> Self:
        total = self.n_coefficients + count + n_scales
        return replace(self, n_coefficients=total, n_thresholds=count, n_scales=n_scales)

    def with_prior(self) -> Self:
        """The space of a fit under the weak prior."""
        return self

    def for_groups(self, batches: Sequence[tuple[Batch, Tensor]]) -> Self:
        """The space for these groups, each batch with its groups' weights."""
        return self

    def to(self, device: torch.device | str) -> Self:
        moved: dict[str, Any] = {name: part.to(device) for name, part in vars(self).items() if isinstance(part, Tensor)}
        return replace(self, **moved)

    # Points

    def __len__(self) -> int:
        return self.n_coefficients + self.n_theta

    @property
    def n_theta(self) -> int:
        return len(self.entries)

    def sigma_names(self, outcomes: Sequence[str]) -> list[str]:
        return [f"sigma[{outcomes[i]}, {outcomes[j]}]" for i, j in self.entries.tolist()]

    def values(self, parameters: Parameters) -> Tensor:
        """Their theta `[n]`."""
        return parameters.sigma[tuple(self.entries.T)]

    def pack(self, parameters: Parameters) -> Tensor:
        """The coordinates `[D]` of a point of this space."""
        return torch.cat([parameters.locations(), self.values(parameters)])

    def unpack(self, coordinates: Tensor) -> Parameters:
        """The point with these coordinates `[D]`, or the nearest within theta's bounds."""
        locations, theta = coordinates.tensor_split([self.n_coefficients])
        return self.at(theta).with_locations(locations, self.n_thresholds, self.n_scales)

    def at(self, theta: Tensor) -> Parameters:
        """With no coefficients."""
        return Parameters(theta[:0], Theta(theta, self))  # type: ignore[arg-type]

    @property
    def shown(self) -> Batch:
        """The group whose covariance is the sigma of a point."""
        return Batch(self.n_outcomes)

    def structure(self, theta: Tensor, batch: Batch) -> Structure:
        row, column = self.entries.T
        sigma = theta.new_ones(self.n_outcomes).diag() if self.held is None else self.held.to(theta, copy=True)
        sigma[row, column] = sigma[column, row] = theta
        return Dense(sigma)

    def reported(self, parameters: Parameters) -> tuple["ParameterSpace", Tensor | None]:
        """The space that the user is shown, and if it is another the slope `[D]` of each of its coordinates by ours."""
        return self, None

    def reported_values(self, parameters: Parameters) -> Tensor:
        """`[D]`, in that space."""
        return self.reported(parameters)[0].pack(parameters)

    # From the entries of sigma to theta

    def halves(self) -> Tensor:
        """`[F]`: one half for a variance, and one for a covariance, which stands in sigma twice."""
        return 1 - (self.entries[:, 0] == self.entries[:, 1]).double() / 2

    def kronecker(self, left: Tensor, right: Tensor) -> Tensor:
        """The symmetrised Kronecker product `[F, F]` of two `[p, p]`, on the free entries."""
        (a, b), half = self.entries.T, self.halves()
        return (left[a][:, a] * right[b][:, b] + left[a][:, b] * right[b][:, a]) * half.outer(half)

    def through(self, contrasts: Tensor, entries: Tensor) -> Tensor:
        """The slopes `[N, G, F]` by the free entries of these entries `[G, 2]` of C sigma C', for C `[N, b, p]`."""
        (a, b), left, right = self.entries.T, contrasts[:, entries[:, 0]], contrasts[:, entries[:, 1]]
        return (left[..., a] * right[..., b] + left[..., b] * right[..., a]) * self.halves()

    def entry_slopes(self, parameters: Parameters) -> Tensor | None:
        """`[F, n]`, of the entries by theta; None if they are the same."""
        return None

    def chain(self, slopes: Tensor, parameters: Parameters) -> Tensor:
        """From derivatives `[..., K + F]` by the coefficients and entries to those `[..., D]` by the coordinates."""
        return slopes

    def chain_information(self, information: Tensor, parameters: Parameters, entry_score: Tensor) -> Tensor:
        """The same for an observed information, given the score `[F]` of the entries."""
        return information

    def pinned(self, information: Tensor, parameters: Parameters) -> Tensor:
        """An information `[D, D]` with curvature added along any directions that leave sigma as it is."""
        return information

    def own_pairs(self) -> dict[int, tuple[int, int]]:
        """By coordinate, the entries of sigma that have one to themselves."""
        return {self.n_coefficients + place: (i, j) for place, (i, j) in enumerate(self.entries.tolist())}

    def are_variances(self) -> Tensor:
        """`[n]`."""
        return self.entries[:, 0] == self.entries[:, 1]

    def range_of(self, place: int) -> tuple[float, float]:
        """Of one of theta, if the others are free."""
        row, column = self.entries[place].tolist()
        if row == column:
            return 0.0, math.inf
        return (-math.inf, math.inf) if self.are_variances().any() else (-1.0, 1.0)

    def zero_if_independent(self) -> Tensor:
        """`[n]`: those whose being zero makes the outcomes independent; none if that is no special case."""
        return ~self.are_variances()

    # How far sigma moves

    def metric(self, parameters: Parameters) -> Tensor:
        """`[n, n]`: tr(W dS W dS), for W the inverse of sigma, which measures a change dS as a share of sigma."""
        precision = parameters.sigma.inverse()
        return 2 * self.kronecker(precision, precision)

    def variance_ratios(self, old: Parameters, new: Parameters) -> Tensor:
        """Of new to old, along the directions in which the latent variance changes the most and the least."""
        return variance_ratios(old.sigma, new.sigma)

    def sensitivities(self, parameters: Parameters) -> Tensor:
        """`[n]`: how far a unit of each moves a correlation, or a variance as a share of itself."""
        return parameters.sigma.diagonal()[self.entries].prod(1).rsqrt()

    # The weak prior

    def log_volume(self, parameters: Parameters) -> Tensor:
        """Its term for sigma."""
        return log_volume(parameters.sigma)

    def log_volume_derivatives(self, parameters: Parameters) -> tuple[Tensor, Tensor]:
        """That term's score `[n]` and information `[n, n]`."""
        (a, b), sigma = self.entries.T, parameters.sigma
        of_variance = (a == b) / sigma[a, a]
        score = 2 * self.halves() * sigma.inverse()[a, b] - of_variance
        return score, self.metric(parameters) - of_variance.diag() ** 2

    # The boundary

    def spectrum(self, parameters: Parameters) -> tuple[Tensor, Tensor]:
        """The correlation matrix's eigenvalues `[p]`, and the combinations `[p, p]` that have those variances."""
        values, vectors = torch.linalg.eigh(as_correlations(parameters.sigma))
        return values, vectors * parameters.sigma.diagonal().rsqrt()[:, None]

    def least_eigenvalue(self, parameters: Parameters) -> float:
        return float(self.spectrum(parameters)[0][0])

    def is_singular(self, parameters: Parameters) -> bool:
        """Whether it is too close to that for a maximum there to count as one inside."""
        return self.least_eigenvalue(parameters) < AS_GOOD_AS_SINGULAR

    def singular_boundary(self, parameters: Parameters, score: Tensor) -> tuple[Tensor, Tensor] | None:
        """Unit vectors `[n, m]` across it, and the information `[n, n]` that its bending adds, given theta's score.

        With V the combinations that have no variance, it is where V' sigma V = 0. The score presses on that with a
        multiplier L, and a change dS along it must be made up for by V' dS sigma^+ dS V (Shapiro 1997).
        """
        (values, vectors), (a, b) = self.spectrum(parameters), self.entries.T
        is_thin = values < thin_below(float(values[0]))
        thin, others = vectors[:, is_thin], vectors[:, ~is_thin] * values[~is_thin].rsqrt()
        i, j = torch.triu_indices(thin.shape[1], thin.shape[1], device=thin.device)
        normals = (thin[a][:, i] * thin[b][:, j] + thin[a][:, j] * thin[b][:, i]) * self.halves()[:, None]
        upper = thin.new_zeros(thin.shape[1], thin.shape[1]).index_put((i, j), -torch.linalg.pinv(normals) @ score)
        pressures, axes = torch.linalg.eigh((upper + upper.T) / 2)
        multiplier, inverse = (thin @ axes * pressures.clamp(min=0)) @ (thin @ axes).T, others @ others.T
        across, sizes, _ = torch.linalg.svd(normals, full_matrices=False)
        bending = 2 * (self.kronecker(multiplier, inverse) + self.kronecker(inverse, multiplier))
        return across[:, sizes > 1e-3 * sizes.max()], bending

    def vanished(self, parameters: Parameters, information: Tensor) -> Tensor:
        """`[n]`, given the information in each: those that are zero at a smooth maximum, and leave no variance."""
        return torch.zeros_like(information, dtype=torch.bool)

    def null_is_at_a_bound(self) -> bool:
        """Whether independence lies at an end of theta's range, and not inside it."""
        return False

    def near_singularity(self, parameters: Parameters) -> Tensor:
        """`[n]`: those with a sizeable share in a direction that has almost no variance."""
        thin = thin_directions(parameters.sigma, self.least_eigenvalue(parameters))
        shares = thin[tuple(self.entries.T)].square()
        return shares >= shares.max() / 10

    def variance_range(self, parameters: Parameters) -> float:
        """The largest free variance over the least."""
        return float((variances := parameters.sigma.diagonal()).max() / variances.min())

    def outward(self, parameters: Parameters) -> Tensor:
        """`[m, n]`: a unit vector out of the space for each bound that theta stands at."""
        return parameters.beta.new_zeros(0, self.n_theta)

    def at_limit(self, parameters: Parameters) -> Tensor:
        """`[n]`: those that stand at an end of their range, short of a singular sigma."""
        return self.outward(parameters).any(0)

    def boundary_words(self, places: list[int], outcomes: Sequence[str], parameters: Parameters) -> tuple[str, str]:
        """For some of theta at the boundary: the cause, unless it is the usual one; and any advice."""
        is_large = self.n_outcomes > 4 and self.n_theta >= math.comb(self.n_outcomes, 2) and self.held is None
        return "", f"With this many outcomes, {option('covariance', 'factor')} may also suit." * is_large


def as_correlations(sigma: Tensor) -> Tensor:
    scale = sigma.diagonal(dim1=-2, dim2=-1).rsqrt()
    return sigma * scale[..., None] * scale[..., None, :]


def log_volume(sigma: Tensor) -> Tensor:
    """The log determinants of covariances `[..., p, p]` as correlation matrices."""
    return sigma.logdet() - sigma.diagonal(dim1=-2, dim2=-1).log().sum(-1)


def variance_ratios(old: Tensor, new: Tensor) -> Tensor:
    """The eigenvalues, in one vector, of covariances `[..., p, p]` relative to others. NaN counts as no variance."""
    whitener = torch.linalg.cholesky(old).inverse()
    return torch.linalg.eigvalsh(whitener @ new.nan_to_num(0.0, 0.0, 0.0) @ whitener.mT).flatten()


def thin_below(least_eigenvalue: float) -> float:
    """The eigenvalues below this are about as small as the least."""
    return min(NEARLY_SINGULAR, max(10 * least_eigenvalue, 1e-3))


def thin_directions(sigma: Tensor, least_eigenvalue: float) -> Tensor:
    """The projections `[..., p, p]` on the directions that have about as little variance as the least."""
    values, vectors = torch.linalg.eigh(as_correlations(sigma))
    thin = vectors * (values < thin_below(least_eigenvalue))[..., None, :]
    return thin @ thin.mT
