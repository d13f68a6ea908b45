"""The data as the engine sees them: a design, a box for each response, and weights."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchprobit.errors import ProbitError
from torchprobit.model.design import Design
from torchprobit.model.parameters import Parameters
from torchprobit.model.particles import Particles, RadialParticles, RowMoments, mean_and_covariance
from torchprobit.model.shards import ALONE, Shards
from torchprobit.model.target import Target
from torchprobit.model.thresholds import Thresholds


def orthants(responses: Tensor) -> tuple[Tensor, Tensor]:
    """The lower and upper edges `[..., p]`, in float64, of binary responses `[..., p]`."""
    if not ((responses == 0) | (responses == 1) | responses.isnan()).all():
        raise ProbitError("Binary responses must be 0, 1 or NaN for missing.")
    infinite = torch.full_like(responses, torch.inf, dtype=torch.float64)
    return infinite.neg().masked_fill(responses == 1, 0.0), infinite.masked_fill(responses == 0, 0.0)


@dataclass(frozen=True)
class Observations:
    """Row j says that its latent vector lay in `lower < z <= upper`, each `[N, p]`, and counts `weights[j]` times.

    Attributes:
        thresholds: the parameters that are added to the edges, for ordinal responses.
        contrasts: `[N, p, p]`, each its own inverse, for a choice: it is then the contrast times z that lay in the box.
        dof: finite for a latent Student t.
        shards: the processes that hold the other rows.
    """

    design: Design
    lower: Tensor
    upper: Tensor
    weights: Tensor
    _: KW_ONLY
    thresholds: Thresholds | None = None
    contrasts: Tensor | None = None
    dof: float = math.inf
    shards: Shards = ALONE

    @classmethod
    def binary(cls, design: Design, responses: Tensor, weights: Tensor | None = None) -> "Observations":
        """From responses `[N, p]` that are 0, 1 or NaN for missing, and optional counts `[N]`."""
        device = design.covariates.device
        responses = torch.as_tensor(responses, dtype=torch.float64, device=device)
        if responses.shape != (len(design), design.n_outcomes):
            expected = [len(design), design.n_outcomes]
            raise ProbitError(f"The responses have shape {list(responses.shape)}, but the design needs {expected}.")
        lower, upper = orthants(responses)
        weights = responses.new_ones(len(design)) if weights is None else weights
        weights = torch.as_tensor(weights, dtype=torch.float64, device=device)
        if weights.shape != (len(design),) or not (weights.isfinite() & (weights >= 0)).all():
            raise ProbitError("The weights must be one finite number for each row, and none may be negative.")
        return cls(design, lower, upper, weights)

    @classmethod
    def ordinal(cls, design: Design, categories: Tensor, counts: Sequence[int], weights: Tensor) -> "Observations":
        """From categories `[N, p]` numbered from 0, NaN for missing, and how many each outcome has.

        An outcome with two is binary, with its one threshold at 0. Outcomes that share coefficients share thresholds.
        """
        boxes = cls.binary(design, categories.clamp(max=1), weights)
        sizes = torch.tensor([count - 1 if count > 2 else 0 for count in counts], device=categories.device)
        shared = design.owner is None
        scale = torch.repeat_interleave(sizes[:1] if shared else sizes)
        if not len(scale):
            return boxes
        above = categories.nan_to_num(-1).long()[..., None] + torch.arange(-1, 1, device=categories.device)
        exists = (above >= 0) & (above < sizes[:, None])
        first = torch.zeros_like(sizes) if shared else sizes.cumsum(0) - sizes
        thresholds = Thresholds((above + first[:, None]).where(exists, len(scale)), scale)
        return replace(boxes, upper=boxes.upper.masked_fill(exists[..., 1], 0.0), thresholds=thresholds)

    @classmethod
    def choices(cls, design: Design, chosen: Tensor, offered: Tensor, weights: Tensor) -> "Observations":
        """z holds p utilities less that of alternative 0. `chosen` `[N]` beat the others `offered` `[N, p + 1]`."""
        picked = torch.nn.functional.one_hot(chosen, design.n_outcomes + 1)[:, 1:].bool()
        # Each rival's utility less the chosen one's, with alternative 0 in the chosen one's place.
        contrasts = torch.diag_embed((~picked).double()) - picked[:, None, :].double()
        boxes = cls.binary(design, weights.new_zeros(picked.shape), weights)
        rival = offered[:, 1:].where(~picked, offered[:, :1])
        return replace(boxes, upper=boxes.upper.masked_fill(~rival, torch.inf), contrasts=contrasts)

    def __len__(self) -> int:
        return len(self.design)

    def __getitem__(self, rows: slice | Tensor) -> "Observations":
        return replace(self, **{name: part[rows] for name, part in self._by_row().items()})

    def to(self, device: torch.device | str) -> "Observations":
        return replace(self, **{name: part.to(device) for name, part in self._by_row().items()})

    def _by_row(self) -> dict[str, Any]:
        return {name: part for name, part in vars(self).items() if isinstance(part, Design | Tensor | Thresholds)}

    def shard(self, shards: Shards) -> "Observations":
        """This process's rows. One with none gets a row that weighs nothing, so that no code meets an empty batch."""
        if shards.size == 1:
            return self
        own = self[torch.arange(len(self), device=self.lower.device)[shards.rows(len(self))]]
        return replace(own, weights=own.weights * (shards.rank < len(self)), shards=shards)

    def total(self, part: Tensor | float) -> Tensor:
        """A sum over these rows, completed with those of the other processes."""
        return self.shards.total(part if isinstance(part, Tensor) else self.weights.new_full((), part))

    def total_weight(self) -> Tensor:
        return self.total(self.weights.sum())

    def total_rows(self) -> int:
        return int(self.total(len(self)))

    def with_offsets(self, offsets: Tensor) -> "Observations":
        """Adding known offsets `[N, p]` to the means is moving the boxes the other way."""
        offsets = self._contrasted(offsets)
        return replace(self, lower=self.lower - offsets, upper=self.upper - offsets)

    def bounded(self) -> Tensor:
        """`[N, p, 2]`: whether each interval has a lower and an upper edge."""
        return torch.stack([self.lower.isfinite(), self.upper.isfinite()], dim=2)

    def is_scale_free(self) -> bool:
        """Whether scaling each latent coordinate leaves every box as it is, as only plain binary responses do."""
        moved = sum((edge.isfinite() & (edge != 0)).sum() for edge in (self.lower, self.upper))
        return self.thresholds is None and self.contrasts is None and not self.total(moved)

    def target(self, parameters: Parameters) -> Target:
        """The law of the latent vectors given the data, in the coordinates of the boxes."""
        mean, sigma, lower, upper = self.design.means(parameters.beta), parameters.sigma, self.lower, self.upper
        if self.thresholds is not None:
            assert parameters.thresholds is not None
            added = self.thresholds.at_edges(parameters.thresholds)
            lower, upper = lower + added[..., 0], upper + added[..., 1]
        if self.contrasts is not None:
            sigma = self.contrasts @ sigma @ self.contrasts.mT
        return Target(self._contrasted(mean), sigma, lower, upper, self.dof)

    def latent(self, particles: Particles) -> Particles:
        """Particles of the target, as particles of the latent vectors."""
        if self.contrasts is None:
            return particles
        return replace(particles, values=(self.contrasts.to(particles.values.dtype) @ particles.values.mT).mT)

    def squared_radius(self, parameters: Parameters, latent: Particles) -> Tensor:
        """`[N, M]`: the mean of s^2 given each particle, where a Student t is a normal over s."""
        whitener = torch.linalg.cholesky(parameters.sigma).inverse().to(latent.values.dtype)
        centred = latent.values.mT - self.design.means(parameters.beta).to(whitener.dtype)[..., None]
        return (self.dof + len(whitener)) / (self.dof + (whitener @ centred).square().sum(1))

    def row_moments(self, parameters: Parameters, particles: Particles) -> RowMoments:
        """What scores and Q need of particles of the target."""
        latent, weights = self.latent(particles), particles.log_weights.exp()
        if math.isinf(self.dof):
            return RowMoments(*mean_and_covariance(latent.values.mT, weights))
        # On quasi-random points the radius that was drawn gives far less noise than its mean given z.
        weights = weights * (
            latent.squared_radius if isinstance(latent, RadialParticles) else self.squared_radius(parameters, latent)
        )
        mass = weights.sum(1, keepdim=True)
        return RowMoments(*mean_and_covariance(latent.values.mT, weights / mass), mass[:, 0].double())

    def _contrasted(self, vectors: Tensor) -> Tensor:
        return vectors if self.contrasts is None else (self.contrasts @ vectors[..., None])[..., 0]

    def balanced(self) -> "Observations":
        """The same data in few rows of like weight: identical rows merged, and the heaviest then split."""
        merged = self.merge_identical_rows()
        # The copies that a given precision needs grow with the total count.
        copies = min(4096, max(128, int(self.weights.sum()) // 128))
        return merged.split_heavy_rows(max(len(merged), copies))

    def split_heavy_rows(self, most_rows: int) -> "Observations":
        """The same data with a row of large weight as several lighter ones, about `most_rows` more at the most.

        A weight multiplies its row's Monte Carlo error. The copies give the row particles in proportion.
        """
        heaviest = max(1.0, float(self.weights.sum()) / most_rows)
        copies = (self.weights / heaviest).round().clamp(min=1).long()
        if (copies == 1).all():
            return self
        rows = torch.repeat_interleave(copies)
        return replace(self[rows], weights=(self.weights / copies)[rows])

    def merge_identical_rows(self) -> "Observations":
        """The same data with each distinct row once, and the weights added up."""
        # One number for each row is far quicker to sort than the rows, which are then compared with their neighbours.
        others = self.contrasts, None if self.thresholds is None else self.thresholds.index.double()
        parts = [
            part.flatten(1) for part in (self.design.covariates, self.lower, self.upper, *others) if part is not None
        ]
        key = torch.stack(
            [
                part.atan()
                @ torch.arange(1, part.shape[1] + 1, device=part.device).to(part).square().mul(i + 1.1).sin()
                for i, part in enumerate(parts)
            ]
        ).sum(0)
        sorted_key, order = key.sort(stable=True)
        tied = (sorted_key.diff().abs() < 1e-12).nonzero()[:, 0]
        same = torch.stack([(part[order[tied]] == part[order[tied + 1]]).all(1) for part in parts]).all(0)
        if not same.any():
            return self
        first = torch.ones_like(order, dtype=torch.bool).index_fill_(0, tied[same] + 1, False)
        weights = self.weights.new_zeros(int(first.sum())).index_add_(0, first.cumsum(0) - 1, self.weights[order])
        return replace(self[order[first]], weights=weights)
