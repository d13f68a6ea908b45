"""The one value that says what is being fitted."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchprobit.model.basis import Basis, orthonormalise
from torchprobit.model.conditioning import Conditional
from torchprobit.model.groups import Rectangle, by_points, rectangles
from torchprobit.model.level_space import LevelSpace
from torchprobit.model.observations import Observations
from torchprobit.model.parameters import Parameters
from torchprobit.model.penalty import Penalty
from torchprobit.model.prior import WeakPrior
from torchprobit.model.responses import Response
from torchprobit.model.space import ParameterSpace
from torchprobit.model.structures import MOST_DENSE
from torchprobit.model.sufficient import with_sufficient_rows
from torchprobit.model.target import Target


@dataclass(frozen=True)
class Model:
    """The log-likelihood of the observations, plus any prior, as a function on a space of working coordinates.

    Attributes:
        observations: the design, the response and the latent family of the rows.
        space: the free parameters, which the invariance and the covariance have settled.
        basis: leads from the user's parameters to the working ones, and back.
        unit: the user's weight that counts as 1 here. Weights that are shares would make every tolerance too loose.
        barrier: the weight of a log det sigma term that is added, so that steps can follow a singular boundary.
        penalty: holds some parameters at given values, as for a profile likelihood.
        most_intervals: if some coordinates are points, the most intervals that any group has left to integrate.
    """

    observations: Observations
    space: ParameterSpace
    basis: Basis
    prior: WeakPrior | None = None
    unit: float = 1.0
    barrier: float = 0.0
    penalty: Penalty | None = None
    most_intervals: int | None = None

    @classmethod
    def of(
        cls, observations: Observations, space: ParameterSpace, prior: WeakPrior | None, finite: int | None = None
    ) -> "Model":
        """Take the user's rows and space to working coordinates. The location `finite` is not allowed to diverge."""
        weights = observations.weights[observations.weights > 0]
        are_shares = observations.total(weights.sum()) < (1 - 1e-9) * observations.total(len(weights))
        unit = min(1.0, *observations.shards.all_gather(float(weights.median()))) if are_shares else 1.0
        working, basis = orthonormalise(observations, take_limit=prior is None, finite=finite)
        return cls(
            replace(working, weights=working.weights / unit),
            replace(space, n_coefficients=basis.to_working.shape[0], n_thresholds=basis.n_thresholds[1]),
            basis,
            None if prior is None else prior.in_basis(basis.to_user, unit),
            unit,
            most_intervals=_most_intervals(working),
        )

    @classmethod
    def as_given(cls, observations: Observations, space: ParameterSpace) -> "Model":
        """A model in the user's coordinates, with no change of basis."""
        return cls(observations, space, Basis.identity(observations), most_intervals=_most_intervals(observations))

    def __getitem__(self, rows: slice | Tensor) -> "Model":
        return self.on(self.observations[rows])

    def on(self, observations: Observations) -> "Model":
        """The same model of other rows, or of these in another arrangement."""
        return replace(self, observations=observations)

    def at_level(self, level: int) -> "Model":
        """The model as if all rows had the covariance of this level of `covariance_by`."""
        assert isinstance(self.space, LevelSpace)
        known = vars(self).setdefault("_at_level", {})
        if level not in known:
            known[level] = replace(
                self, observations=self.observations._at_level(level), space=self.space.of_level(level)
            )
        return known[level]

    def condensed(self, is_exact: bool) -> "Model":
        """The same likelihood in fewer rows. Unless the integrals are exact, the rows are also given similar
        weights.
        """
        if not is_exact:
            return self.on(self.observations.balanced())
        rows = self.observations.merge_identical_rows()
        return self.on(with_sufficient_rows(rows) if self.has_points and self.has_one_matrix else rows)

    def log_prior(self, point: Parameters) -> float:
        """The log prior, plus any barrier and penalty."""
        value = 0.0 if self.prior is None else self.prior.log_density(point, self.space)
        value += self.barrier * float(self.space.log_determinant(point)) if self.barrier else 0.0
        return value if self.penalty is None else value + self.penalty.log_density(self.users_values(point))

    def users_values(self, point: Parameters) -> Tensor:
        """The user's locations and then theta, `[D]`. Diverging locations are left at their finite part."""
        return torch.cat([self.basis.to_user @ point.locations(), self.space.values(point)])

    def toward_independence(self, point: Parameters, share: float) -> Parameters:
        """Move theta this share of the way to independence. Parameters that independence leaves free do not move."""
        theta = self.space.values(point)
        null = self.response.null_theta(self.space, point)
        return point.with_sigma_of(self.space.at(theta.lerp(null.where(null.isfinite(), theta), share)))

    @cached_property
    def rectangles(self) -> list[Rectangle]:
        return rectangles(self.observations)

    @property
    def n_local_groups(self) -> int:
        return sum(len(each.groups) for each in self.rectangles)

    @cached_property
    def widest_group(self) -> int:
        """The most cells in any padded group, over all processes."""
        return max(
            self.observations.shards.all_gather(max(each.observations.lower.shape[1] for each in self.rectangles))
        )

    @property
    def has_one_matrix(self) -> bool:
        """Whether all groups have the same members and the same sigma, even after conditioning on their points."""
        rows = self.observations
        return rows.groups is None and not rows._batch.has_data and not (self.has_points and rows.family.n_radii)

    @property
    def has_m_step(self) -> bool:
        """Whether the paper's M step applies, which needs only the first two moments of the latent vectors."""
        return self.prior is None and self.has_one_matrix and self.observations.scales is None

    @property
    def has_points(self) -> bool:
        return self.most_intervals is not None

    @property
    def most_integrated(self) -> int:
        """The most coordinates that any group has to integrate over."""
        return self.most_cells if self.most_intervals is None else self.most_intervals

    @property
    def most_cells(self) -> int:
        """The most cells that a group may have."""
        effects = self.observations._effects
        return self.space.n_outcomes * (effects.nesting.most_rows if effects and effects.nesting else 1)

    @property
    def has_relatives(self) -> bool:
        return self.observations._effects is not None and any(self.observations._effects.relationships)

    def to_integrate(self, point: Parameters, keeps_open: bool = True) -> tuple[Target, Conditional | None]:
        """The target of rows that have the same pattern of points, conditioned on those.

        With `keeps_open`, as a sampler needs, it keeps the coordinates that have no edge. It is then also shifted to
        put an edge of each interval at zero, so that particles can be recycled.
        """
        target = self.observations.target(point)
        if not self.has_points:
            return target, None
        given = Conditional.of(target, keeps_open)
        return given.target._anchored() if keeps_open else given.target, given

    def parts(self, most_exact: int) -> list[Rectangle]:
        """The batches, split by pattern of points. Groups with at most `most_exact` intervals are set apart for
        quadrature.
        """
        if not self.has_points:
            return self.rectangles
        known = vars(self).setdefault("_parts", {})
        if most_exact not in known:
            known[most_exact] = [
                part for each in self.rectangles for part in by_points(each, most_exact, self.has_one_matrix)
            ]
        return known[most_exact]

    def first_target(self, parameters: Parameters) -> Target:
        """One group's target at the user's parameters, as an example of what a sampler will be given."""
        if isinstance(self.space, LevelSpace):
            return self.at_level(0).first_target(self.space.at_level(0, parameters))
        # One row then stands for the group.
        is_large = self.observations._effects is not None and self.most_cells > MOST_DENSE
        rows = replace(self.observations, groups=None) if is_large else self.rectangles[0].observations
        first = int(rows._points().sum(1).argmin())
        return self.on(rows[first : first + 1]).to_integrate(self.basis.working(parameters))[0]

    def total_groups(self) -> int:
        """The number of groups over all processes."""
        return int(self.observations.total(self.n_local_groups))

    def total_cells(self) -> int:
        return int(self.observations.total(self.observations.lower.numel()))

    @property
    def response(self) -> Response:
        return self.observations.response

    @property
    def forward(self) -> Tensor:
        """The slopes `[D, d]` of the user's coordinates by the working ones."""
        return self._with_sigma(self.basis.forward)

    @property
    def backward(self) -> Tensor:
        """The slopes `[d, D]` of the working coordinates by the user's."""
        return self._with_sigma(self.basis.backward)

    def _with_sigma(self, like: Tensor) -> Tensor:
        identity = torch.eye(len(self.space) - self.space.n_coefficients, dtype=like.dtype, device=like.device)
        return torch.block_diag(like, identity)


def _most_intervals(rows: Observations) -> int | None:
    if rows.scales is None or not rows.total(rows._points().sum()):
        return None
    counts = rows._is_interval().sum(1)
    return max(rows.shards.all_gather(int((counts if rows.groups is None else rows.groups.bincount(counts)).max())))
