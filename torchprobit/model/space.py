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

#: A correlation matrix is nearly singular if it has an eigenvalue below this, as two outcomes have at a correlation of
#: 0.97.
NEARLY_SINGULAR = 0.03
#: It is reported as singular if it has an eigenvalue below this, as two outcomes have at 0.9995.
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

    #: Whether an unidentified model may have a curved ridge, on which every point looks like a maximum.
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
        """The point's theta `[n]`."""
        return parameters.sigma[tuple(self.entries.T)]

    def pack(self, parameters: Parameters) -> Tensor:
        """The coordinates `[D]` of a point of this space."""
        return torch.cat([parameters.locations(), self.values(parameters)])

    def unpack(self, coordinates: Tensor) -> Parameters:
        """The point with these coordinates `[D]`, or the nearest within theta's bounds."""
        locations, theta = coordinates.tensor_split([self.n_coefficients])
        return self.at(theta).with_locations(locations, self.n_thresholds, self.n_scales)

    def at(self, theta: Tensor) -> Parameters:
        """The point with this theta and no coefficients."""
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
        """The space of the reported parameters, and their derivatives `[D]` by the coordinates; None if they are the
        same.
        """
        return self, None

    def reported_values(self, parameters: Parameters) -> Tensor:
        """The reported parameters `[D]`."""
        return self.reported(parameters)[0].pack(parameters)

    # From the entries of sigma to theta

    def halves(self) -> Tensor:
        """`[F]`: one half for a variance, and one for a covariance, which stands in sigma twice."""
        return 1 - (self.entries[:, 0] == self.entries[:, 1]).double() / 2

    def kronecker(self, left: Tensor, right: Tensor) -> Tensor:
        """The symmetrised Kronecker product `[F, F]` of two `[p, p]`, on the free entries."""
        a, b = self.entries.T
        half = self.halves()
        return (left[a][:, a] * right[b][:, b] + left[a][:, b] * right[b][:, a]) * half.outer(half)

    def through(self, contrasts: Tensor, entries: Tensor) -> Tensor:
        """The slopes `[N, G, F]` by the free entries of these entries `[G, 2]` of C sigma C', for C `[N, b, p]`."""
        a, b = self.entries.T
        left = contrasts[:, entries[:, 0]]
        right = contrasts[:, entries[:, 1]]
        return (left[..., a] * right[..., b] + left[..., b] * right[..., a]) * self.halves()

    def entry_slopes(self, parameters: Parameters) -> Tensor | None:
        """The derivatives `[F, n]` of the entries by theta; None if theta is the entries."""
        return None

    def chain(self, slopes: Tensor, parameters: Parameters) -> Tensor:
        """From derivatives `[..., K + F]` by the coefficients and entries to those `[..., D]` by the coordinates."""
        return slopes

    def chain_information(self, information: Tensor, parameters: Parameters, entry_score: Tensor) -> Tensor:
        """The chain rule for an observed information, which also needs the score `[F]` of the entries."""
        return information

    def with_invariance_fixed(self, information: Tensor, parameters: Parameters) -> Tensor:
        """An information `[D, D]` with curvature added along any directions that leave sigma as it is."""
        return information

    def entry_of_coordinate(self) -> dict[int, tuple[int, int]]:
        """For each coordinate that is a single entry of sigma, its row and column."""
        return {self.n_coefficients + place: (i, j) for place, (i, j) in enumerate(self.entries.tolist())}

    def are_variances(self) -> Tensor:
        """Marks `[n]` of the parameters that are variances."""
        return self.entries[:, 0] == self.entries[:, 1]

    def range_of(self, place: int) -> tuple[float, float]:
        """The range of one parameter in theta, when the others are free."""
        row, column = self.entries[place].tolist()
        if row == column:
            return 0.0, math.inf
        return (-math.inf, math.inf) if self.are_variances().any() else (-1.0, 1.0)

    def zero_if_independent(self) -> Tensor:
        """Marks `[n]` of the parameters that are zero under independence; none if the usual tests do not apply."""
        return ~self.are_variances()

    # How far sigma moves

    def metric(self, parameters: Parameters) -> Tensor:
        """`[n, n]`: tr(W dS W dS), for W the inverse of sigma, which measures a change dS as a share of sigma."""
        precision = parameters.sigma.inverse()
        return 2 * self.kronecker(precision, precision)

    def variance_ratios(self, old: Parameters, new: Parameters) -> Tensor:
        """The ratios of new to old latent variance along the principal directions of the change."""
        return variance_ratios(old.sigma, new.sigma)

    def sensitivities(self, parameters: Parameters) -> Tensor:
        """`[n]`: how far a unit of each moves a correlation, or a variance as a share of itself."""
        return parameters.sigma.diagonal()[self.entries].prod(1).rsqrt()

    # The weak prior

    def log_determinant(self, parameters: Parameters) -> Tensor:
        """The prior's term for sigma: its log determinant as a correlation matrix."""
        return log_determinant(parameters.sigma)

    def log_determinant_derivatives(self, parameters: Parameters) -> tuple[Tensor, Tensor]:
        """That term's score `[n]` and information `[n, n]`."""
        a, b = self.entries.T
        sigma = parameters.sigma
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
        """Whether sigma is so near to singular that a maximum there counts as one on the boundary."""
        return self.least_eigenvalue(parameters) < AS_GOOD_AS_SINGULAR

    def singular_boundary(self, parameters: Parameters, score: Tensor) -> tuple[Tensor, Tensor] | None:
        """Describe the boundary at a singular sigma, given theta's score.

        Returns its unit normals `[n, m]`, and the information `[n, n]` that its curvature adds. With V the combinations
        that have no variance, the boundary is where V' sigma V = 0. That constraint has a Lagrange multiplier L, and a
        change dS along the boundary must be made up for by V' dS sigma^+ dS V (Shapiro 1997).
        """
        values, vectors = self.spectrum(parameters)
        a, b = self.entries.T
        is_null = values < small_eigenvalue_cutoff(float(values[0]))
        null = vectors[:, is_null]
        others = vectors[:, ~is_null] * values[~is_null].rsqrt()
        i, j = torch.triu_indices(null.shape[1], null.shape[1], device=null.device)
        normals = (null[a][:, i] * null[b][:, j] + null[a][:, j] * null[b][:, i]) * self.halves()[:, None]
        upper = null.new_zeros(null.shape[1], null.shape[1]).index_put((i, j), -torch.linalg.pinv(normals) @ score)
        multipliers, axes = torch.linalg.eigh((upper + upper.T) / 2)
        multiplier = (null @ axes * multipliers.clamp(min=0)) @ (null @ axes).T
        inverse = others @ others.T
        across, sizes, _ = torch.linalg.svd(normals, full_matrices=False)
        curvature = 2 * (self.kronecker(multiplier, inverse) + self.kronecker(inverse, multiplier))
        return across[:, sizes > 1e-3 * sizes.max()], curvature

    def vanished(self, parameters: Parameters, information: Tensor) -> Tensor:
        """Marks `[n]` of the parameters that make a variance zero at a smooth maximum, given the information in
        each.
        """
        return torch.zeros_like(information, dtype=torch.bool)

    def null_is_at_a_bound(self) -> bool:
        """Whether independence lies at an end of theta's range, and not inside it."""
        return False

    def near_singularity(self, parameters: Parameters) -> Tensor:
        """Marks `[n]` of the parameters with a sizeable share in a direction that has almost no variance."""
        projection = null_space_projection(parameters.sigma, self.least_eigenvalue(parameters))
        shares = projection[tuple(self.entries.T)].square()
        return shares >= shares.max() / 10

    def variance_range(self, parameters: Parameters) -> float:
        """The largest free variance over the least."""
        variances = parameters.sigma.diagonal()
        return float(variances.max() / variances.min())

    def bound_normals(self, parameters: Parameters) -> Tensor:
        """The outward unit normals `[m, n]` of the bounds at which theta stands."""
        return parameters.beta.new_zeros(0, self.n_theta)

    def at_limit(self, parameters: Parameters) -> Tensor:
        """Marks `[n]` of the parameters at an end of their range, short of a singular sigma."""
        return self.bound_normals(parameters).any(0)

    def boundary_words(self, places: list[int], outcomes: Sequence[str], parameters: Parameters) -> tuple[str, str]:
        """For a warning that these parameters are at the boundary: the cause, unless it is the usual one, and
        advice.
        """
        is_large = self.n_outcomes > 4 and self.n_theta >= math.comb(self.n_outcomes, 2) and self.held is None
        return "", f"With this many outcomes, {option('covariance', 'factor')} may also suit." * is_large


def as_correlations(sigma: Tensor) -> Tensor:
    scale = sigma.diagonal(dim1=-2, dim2=-1).rsqrt()
    return sigma * scale[..., None] * scale[..., None, :]


def log_determinant(sigma: Tensor) -> Tensor:
    """The log determinants of covariances `[..., p, p]` as correlation matrices."""
    return sigma.logdet() - sigma.diagonal(dim1=-2, dim2=-1).log().sum(-1)


def variance_ratios(old: Tensor, new: Tensor) -> Tensor:
    """The eigenvalues, in one vector, of covariances `[..., p, p]` relative to others. NaN counts as no variance."""
    whitener = torch.linalg.cholesky(old).inverse()
    return torch.linalg.eigvalsh(whitener @ new.nan_to_num(0.0, 0.0, 0.0) @ whitener.mT).flatten()


def small_eigenvalue_cutoff(least_eigenvalue: float) -> float:
    """The eigenvalues below this are about as small as the least."""
    return min(NEARLY_SINGULAR, max(10 * least_eigenvalue, 1e-3))


def null_space_projection(sigma: Tensor, least_eigenvalue: float) -> Tensor:
    """The projections `[..., p, p]` on the directions that have about as little variance as the least."""
    values, vectors = torch.linalg.eigh(as_correlations(sigma))
    null = vectors * (values < small_eigenvalue_cutoff(least_eigenvalue))[..., None, :]
    return null @ null.mT
