"""The coordinates in which an integrator gives its derivatives, and in which steps are taken.

The metric M counts the movement of the means and thresholds in latent units, that of each scale and each gap between
thresholds as a share of itself, and that of sigma as a share of sigma in every direction. So steps shorten as sigma
nears singularity.
"""

from dataclasses import dataclass
from functools import reduce
from typing import ClassVar

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from torchprobit.model.model import Model
from torchprobit.model.parameters import Parameters
from torchprobit.numerics.blocks import BlockMatrix
from torchprobit.numerics.derivatives import curvature_of, slopes_of
from torchprobit.numerics.linalg import inverse_root

#: In one step, neither the latent variance in any direction nor a gap between thresholds may change by a larger factor.
#: Any factor keeps them positive; a modest one also keeps the quadratic model near the truth.
LARGEST_CHANGE = 2.5
#: A smaller share of the metric's largest eigenvalue is rounding error.
LEAST_SHARE = 1e-15


@dataclass(frozen=True)
class Coordinates:
    """The coordinates of the model's space. There are D of them, in n blocks of b; here n is 1."""

    model: Model

    are_the_models: ClassVar[bool] = True

    @property
    def size(self) -> int:
        return len(self.model.space)

    @property
    def n_blocks(self) -> int:
        return 1

    def stepped(self, point: Parameters, step: Tensor) -> tuple[Parameters, Tensor]:
        """Where a step `[D]` leads, and the step as it was taken, which the bounds may have cut short."""
        space, start = self.model.space, self.model.space.pack(point)
        reached = space.unpack(start + step)
        end = space.pack(reached)
        return reached, step.where(end == start + step, end - start)

    def distance(self, point: Parameters, step: Tensor, length: float) -> float:
        """The length in latent units of a step that has this `length` in the trust region's metric."""
        return length

    def is_safe(self, old: Parameters, new: Parameters) -> bool:
        """Whether sigma and the gaps between thresholds change by less than LARGEST_CHANGE."""
        ratios = torch.cat([self.model.space.variance_ratios(old, new), self.gap_ratios(old, new)])
        return bool(ratios.min() > 1 / LARGEST_CHANGE and ratios.max() < LARGEST_CHANGE)

    def gap_ratios(self, old: Parameters, new: Parameters) -> Tensor:
        """The ratios of new to old for the gaps between thresholds, and for the scales."""
        return self.model.observations._positives(new.locations()) / self.model.observations._positives(old.locations())

    def whitener(self, point: Parameters) -> Tensor:
        """W `[D, D]` with W'M W = I."""
        rows = self.model.observations
        identity = torch.ones_like(point.locations()).diag()
        scales = rows._at_level(0)._scale_of_each(point)
        owner = rows.design.owner
        by_beta = (scales.mean().expand_as(point.beta) if owner is None else scales[owner]) ** -2
        shares = rows._positives(identity) / rows._positives(point.locations())
        by_location = pad(by_beta, (0, len(identity) - len(by_beta)), value=1).diag() + shares @ shares.T
        metric = self.model.space.metric(point)
        by_theta = inverse_root(metric)
        if by_theta is None or by_theta.square().sum() * metric.trace() > 1 / LEAST_SHARE:
            values, vectors = torch.linalg.eigh(metric)
            by_theta = vectors * values.clamp(min=LEAST_SHARE * float(values.max()) if values.any() else 1.0).rsqrt()
        return torch.block_diag(inverse_root(by_location), by_theta)

    def prior_terms(self, point: Parameters) -> tuple[Tensor, Tensor]:
        """The prior's score `[D]` and information `[n, b, b]`."""
        assert self.model.prior is not None
        score, information = self.model.prior.derivatives(point, self.model.space)
        return score, information[None]

    def penalty_terms(self, point: Parameters) -> tuple[Tensor, Tensor] | None:
        """The score and information of the prior, the barrier and the penalty together; None if the model has none."""
        model, k = self.model, self.model.space.n_coefficients
        terms = [] if model.prior is None else [self.prior_terms(point)]
        if model.barrier:
            score, information = model.space.log_determinant_derivatives(point)
            terms.append((model.barrier * pad(score, (k, 0)), model.barrier * pad(information, (k, 0, k, 0))[None]))
        if penalty := model.penalty:
            values = model.users_values(point)
            is_plain = penalty.quantities is None
            forces = penalty.forces(values)
            by_user = one_hot(penalty.places, len(values)).to(values) if is_plain else slopes_of(penalty.held, values)
            slopes = self.to_user(point).T @ by_user.T
            blocks = slopes.view(self.n_blocks, -1, len(penalty.places))
            curvature = 0 if is_plain else model.forward.T @ curvature_of(penalty.held, values, forces) @ model.forward
            terms.append((slopes @ forces, blocks * penalty.stiffness @ blocks.mT - curvature))
        return reduce(lambda one, other: (one[0] + other[0], one[1] + other[1]), terms) if terms else None

    def bound_normals(self, point: Parameters) -> Tensor:
        """The outward unit normals `[n, b, m]` of the bounds at which this point stands, padded with zeros."""
        return pad(self.model.space.bound_normals(point), (self.model.space.n_coefficients, 0)).T[None]

    def with_invariance_fixed(self, information: Tensor, point: Parameters) -> Tensor:
        """An information `[D, D]`, with curvature added along any directions that change nothing."""
        return self.model.space.with_invariance_fixed(information, point)

    def free(self, held: Tensor) -> Tensor | None:
        """Marks `[D]` of the coordinates that may move, given which of theta are held. None if none can be left out."""
        return pad(~held, (self.model.space.n_coefficients, 0), value=True)

    def of_theta(self, by_coordinate: Tensor) -> Tensor:
        """The entries of a vector `[D]` that belong to theta."""
        return by_coordinate[self.model.space.n_coefficients :]

    def to_user(self, point: Parameters) -> BlockMatrix:
        """The slopes of the user's locations, and of theta, by these coordinates."""
        return BlockMatrix.diagonal(self.model.forward[None])
