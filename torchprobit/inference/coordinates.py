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

#: Along no direction may the latent variance, nor may a gap between thresholds, change by a larger factor in a step.
LARGEST_CHANGE = 2.5
#: A smaller share of the metric's largest eigenvalue is rounding error.
LEAST_SHARE = 1e-15


@dataclass(frozen=True)
class Coordinates:
    """Those of the model's own space, in one block. There are D of them, and n blocks of b."""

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
        end = space.pack(reached := space.unpack(start + step))
        return reached, step.where(end == start + step, end - start)

    def distance(self, point: Parameters, step: Tensor, length: float) -> float:
        """In latent units, of a step with this length in the trust region's metric."""
        return length

    def is_safe(self, old: Parameters, new: Parameters) -> bool:
        """Whether sigma and the gaps between thresholds change by less than LARGEST_CHANGE."""
        ratios = torch.cat([self.model.space.variance_ratios(old, new), self.gap_ratios(old, new)])
        return bool(ratios.min() > 1 / LARGEST_CHANGE and ratios.max() < LARGEST_CHANGE)

    def gap_ratios(self, old: Parameters, new: Parameters) -> Tensor:
        """Of the gaps between thresholds, and of the scales."""
        return self.model.observations._positives(new.locations()) / self.model.observations._positives(old.locations())

    def whitener(self, point: Parameters) -> Tensor:
        """W `[D, D]` with W'M W = I."""
        rows, identity = self.model.observations, torch.ones_like(point.locations()).diag()
        scales, owner = rows._at_level(0)._scale_of_each(point), rows.design.owner
        by_beta = (scales.mean().expand_as(point.beta) if owner is None else scales[owner]) ** -2
        shares = rows._positives(identity) / rows._positives(point.locations())
        by_location = pad(by_beta, (0, len(identity) - len(by_beta)), value=1).diag() + shares @ shares.T
        by_theta = inverse_root(metric := self.model.space.metric(point))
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
        """The same for the prior, the barrier and the pull together, if the model has any."""
        model, k = self.model, self.model.space.n_coefficients
        terms = [] if model.prior is None else [self.prior_terms(point)]
        if model.barrier:
            score, information = model.space.log_volume_derivatives(point)
            terms.append((model.barrier * pad(score, (k, 0)), model.barrier * pad(information, (k, 0, k, 0))[None]))
        if pull := model.pull:
            values = model.users_values(point)
            is_plain, forces = pull.quantities is None, pull.forces(values)
            by_user = one_hot(pull.places, len(values)).to(values) if is_plain else slopes_of(pull.held, values)
            blocks = (slopes := self.to_user(point).T @ by_user.T).view(self.n_blocks, -1, len(pull.places))
            bending = 0 if is_plain else model.forward.T @ curvature_of(pull.held, values, forces) @ model.forward
            terms.append((slopes @ forces, blocks * pull.stiffness @ blocks.mT - bending))
        return reduce(lambda one, other: (one[0] + other[0], one[1] + other[1]), terms) if terms else None

    def outward(self, point: Parameters) -> Tensor:
        """`[n, b, m]`: unit vectors out of the space, where it has a bound at this point; or zeros."""
        return pad(self.model.space.outward(point), (self.model.space.n_coefficients, 0)).T[None]

    def pinned(self, information: Tensor, point: Parameters) -> Tensor:
        """`[D, D]`, with curvature added along any directions that change nothing."""
        return self.model.space.pinned(information, point)

    def free(self, held: Tensor) -> Tensor | None:
        """`[D]`, given which of theta are held; None if an information in these coordinates cannot leave any out."""
        return pad(~held, (self.model.space.n_coefficients, 0), value=True)

    def of_theta(self, by_coordinate: Tensor) -> Tensor:
        """From `[D]`, the entries that belong to theta."""
        return by_coordinate[self.model.space.n_coefficients :]

    def to_user(self, point: Parameters) -> BlockMatrix:
        """The slopes of the user's locations, and of theta, by these coordinates."""
        return BlockMatrix.diagonal(self.model.forward[None])
