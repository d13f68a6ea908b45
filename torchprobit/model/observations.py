"""The data as the engine sees them: a design, a box for each response, and weights."""

import math
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial, reduce
from operator import add
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchprobit.errors import ProbitError
from torchprobit.model.design import Design
from torchprobit.model.effects.terms import Effects
from torchprobit.model.latent import Latent, latent_of
from torchprobit.model.merging import Merging
from torchprobit.model.parameters import Parameters
from torchprobit.model.particles import Particles, RowMoments, mean_and_covariance
from torchprobit.model.responses import Binary, Choice, Ordinal, Response
from torchprobit.model.responses.binary import orthants
from torchprobit.model.scales import Scales
from torchprobit.model.shards import ALONE, Shards, Sharing
from torchprobit.model.structures import Batch
from torchprobit.model.target import Target
from torchprobit.numerics.normal import over
from torchprobit.numerics.quadrature import finite_edges
from torchprobit.numerics.slicing import slices
from torchprobit.numerics.threads import in_order

#: The cells in a block of `summed`, few enough to stay in the cache. It affects only speed.
BLOCK_CELLS = 2**16


@dataclass(frozen=True)
class Observations(Merging, Sharing):
    """Row j says that its latent vector lay in `lower < z <= upper`, each `[N, p]`, and counts `weights[j]` times.

    Attributes:
        thresholds, contrasts: those of ordered categories, or of a choice. They make the `response`.
        scales: those of any measured coordinates. Their edges are in their own units, and equal edges are a point.
        dof: finite for a latent Student t. It makes the `family`.
        times, columns: `[N, p]` and `[N, p, c]`, what a covariance may look at, as in `Batch`. The columns of a member
            that a row lacks are NaN.
        groups: `[N]`, numbered from 0, if several rows make up the latent vectors of groups of any sizes. The rows of
            a group have the same weight, and one outcome each unless they have random effects.
        shards: the processes that hold the other rows.
    """

    design: Design
    lower: Tensor
    upper: Tensor
    weights: Tensor
    _: KW_ONLY
    thresholds: Ordinal | None = None
    contrasts: Tensor | None = None
    dof: float = math.inf
    times: Tensor | None = None
    shards: Shards = ALONE
    columns: Tensor | None = None
    groups: Tensor | None = None
    scales: Scales | None = None
    _places: Tensor | None = None
    _effects: Effects | None = None
    #: `[N]`, each row's level of `covariance_by`; and below, the levels' names.
    _levels: Tensor | None = None
    _level_labels: tuple[str, ...] = ()
    #: Pairs of coordinates, of which the first selects the second or is a covariate of it.
    _links: tuple[tuple[int, int], ...] = ()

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
        if max(counts) <= 2:
            return cls.binary(design, categories, weights)
        boxes = cls.binary(design, categories.clamp(max=1), weights)
        response = Ordinal.of(categories, counts, shared=design.owner is None)
        upper = boxes.upper.masked_fill(response.index[..., 1] < response.n_thresholds, 0.0)
        return replace(boxes, upper=upper, thresholds=response)

    @classmethod
    def choices(cls, design: Design, chosen: Tensor, offered: Tensor, weights: Tensor) -> "Observations":
        """From the alternatives `chosen` `[N]` among those `offered` `[N, p + 1]`.

        The latent vector holds the utilities of alternatives 1 to p, less that of alternative 0.
        """
        contrasts, rival = Choice.of(chosen, offered)
        boxes = cls.binary(design, weights.new_zeros(rival.shape), weights)
        return replace(boxes, upper=boxes.upper.masked_fill(~rival, torch.inf), contrasts=contrasts)

    @property
    def response(self) -> Response:
        return self.thresholds or (Binary() if self.contrasts is None else Choice(self.contrasts))

    @property
    def family(self) -> Latent:
        return latent_of(self.dof)

    def with_response(self, response: Response) -> "Observations":
        return replace(self, thresholds=response if isinstance(response, Ordinal) else None)

    def __len__(self) -> int:
        return len(self.design)

    def __getitem__(self, rows: slice | Tensor) -> "Observations":
        return replace(self, **{name: part[rows] for name, part in self._by_row().items()})

    def summed(self, terms: Callable[["Observations"], Sequence[Tensor]]) -> list[Tensor]:
        """Add up each of the tensors that `terms` returns, over blocks of rows and over the processes."""
        size = max(1, BLOCK_CELLS // self.lower.shape[1]) if self.lower.device.type == "cpu" else len(self)
        parts = in_order(lambda block: terms(self[block]), slices(len(self), size))
        return [*map(self.total, reduce(lambda one, other: [*map(add, one, other)], parts))]

    def to(self, device: torch.device | str) -> "Observations":
        parts = self._by_row() | ({} if self.scales is None else {"scales": self.scales})
        return replace(self, **{name: part.to(device) for name, part in parts.items()})

    def _by_row(self) -> dict[str, Any]:
        return {
            name: part for name, part in vars(self).items() if isinstance(part, Design | Tensor | Ordinal | Effects)
        }

    def _reweighted(self, rows: Tensor, weights: Tensor) -> "Observations":
        return replace(self[rows], weights=weights)

    def _identifying_parts(self) -> list[Tensor]:
        return [self.design.covariates, self.lower, self.upper, *self.distinguishing_parts()]

    def distinguishing_parts(self) -> list[Tensor]:
        """Everything `[N, ...]` that tells rows apart, beside their covariates, edges and weights."""
        others = self.times, self.columns, self.groups, None if self._levels is None else self._levels[:, None]
        of_effects = [] if self._effects is None else self._effects.identifying_parts()
        return self.response.identifying_parts() + [part for part in others if part is not None] + of_effects

    # A group is counted once, and is never merged, split or shared out.

    def total_weight(self) -> Tensor:
        if self.groups is None:
            return super().total_weight()
        return self.total((self.weights / self.groups.bincount()[self.groups]).sum())

    def merge_identical_rows(self) -> "Observations":
        return super().merge_identical_rows() if self.groups is None and not self._points().any() else self

    def split_heavy_rows(self, most_rows: int) -> "Observations":
        return super().split_heavy_rows(most_rows) if self.groups is None else self

    def shard(self, shards: Shards) -> "Observations":
        if self.groups is None or shards.size == 1 or self.shards.size > 1:
            return super().shard(shards)
        has_any = bool(self.groups.max() >= shards.rank)
        is_local = self.groups % shards.size == shards.rank * has_any
        local = self[is_local]
        return replace(
            local, weights=local.weights * has_any, groups=self.groups[is_local] // shards.size, shards=shards
        )

    def with_offsets(self, offsets: Tensor) -> "Observations":
        """Adding known offsets `[N, p]` to the means is moving the boxes the other way."""
        if not offsets.any():
            return self
        offsets = self.response.contrasted(offsets[..., None])[..., 0]
        return replace(self, lower=self.lower - offsets, upper=self.upper - offsets)

    def bounded(self) -> Tensor:
        """`[N, p, 2]`: whether each interval has a lower and an upper edge."""
        return torch.stack([self.lower.isfinite(), self.upper.isfinite()], dim=2)

    def _points(self) -> Tensor:
        """`[N, p]`: whether each coordinate is seen exactly."""
        if self.scales is None:
            return self.lower.new_zeros((), dtype=torch.bool).expand_as(self.lower)
        return (self.lower == self.upper) & self.scales.is_measured

    def _is_interval(self) -> Tensor:
        """`[N, p]`: whether each coordinate has an interval to be integrated over."""
        return self.bounded().any(2) & ~self._points()

    @property
    def _n_scales(self) -> int:
        return 0 if self.scales is None else len(self.scales)

    def _positives(self, locations: Tensor) -> Tensor:
        """The functions of locations `[..., K]` that must stay positive: the gaps between thresholds, and the
        scales.
        """
        sizes = [self.design.n_coefficients, self.response.n_thresholds, self._n_scales]
        _, thresholds, scales = locations.split(sizes, dim=-1)
        return torch.cat([self.response.gaps(thresholds), scales], dim=-1)

    def _scale_of_each(self, parameters: Parameters) -> Tensor:
        """Each coordinate's scale `[p]`, which is 1 unless it is measured; `[N, p]` if scales differ by level."""
        if self.scales is None:
            return self.weights.new_ones(self.lower.shape[1])
        scale = self.scales.by_coordinate(parameters._scales, self._levels)
        return scale.expand(*scale.shape[:-1], self.lower.shape[1])

    def _seen_together(self) -> Tensor:
        """`[L, p, p]`: whether some row has both responses, in each level of `covariance_by` or else in the table."""
        seen = (self.bounded().any(2) & (self.weights > 0)[:, None]).to(self.weights)
        parts = [seen[self._levels == level] for level in range(len(self._level_labels))] or [seen]
        return self.total(torch.stack([part.T @ part for part in parts])) > 0

    def _of_groups(self, by_row: Tensor) -> Tensor:
        """One value for each group, from values `[N]` that are equal within a group."""
        if self.groups is None:
            return by_row
        count = int(self.groups.max()) + 1 if len(self) else 0
        return by_row.new_zeros(count).index_put_((self.groups,), by_row)

    def _levels_of_groups(self) -> Tensor:
        assert self._levels is not None
        return self._of_groups(self._levels)

    def _at_level(self, level: int) -> "Observations":
        """The same rows as if all were at this level of `covariance_by`."""
        if self._levels is None:
            return self
        return replace(self, _levels=None, scales=None if self.scales is None else self.scales.at_level(level))

    def _log_jacobian(self, parameters: Parameters) -> Tensor | float:
        """What turns the log density of a row's standardised points into that of their values, `[N]`."""
        return 0.0 if self.scales is None else self.scales.jacobian(parameters._scales, self._points(), self._levels)[0]

    def is_scale_free(self) -> bool:
        """Whether scaling each latent coordinate leaves every box as it is, as only plain binary responses do."""
        moved = sum((edge.isfinite() & (edge != 0)).sum() for edge in (self.lower, self.upper))
        return self.response.is_scale_free and self.scales is None and not self.total(moved)

    def target(self, parameters: Parameters) -> Target:
        """The law of the latent vectors given the data, in the coordinates of the boxes."""
        mean, lower, upper = self._boxes(parameters)
        structure: Any = self.response.box_covariance(parameters._structure(self._batch))
        return Target(mean, structure, lower, upper, self.dof, parameters.current_loadings())

    @property
    def _batch(self) -> Batch:
        return Batch(
            self.design.n_outcomes,
            self.times,
            self.columns,
            _places=self._places,
            _effects=self._effects,
            _levels=self._levels,
        )

    def _boxes(self, parameters: Parameters) -> tuple[Tensor, Tensor, Tensor]:
        """The means and the lower and upper edges. With scales, the edges are centred instead, since means may be
        large.
        """
        mean = self.response.contrasted(self.design.means(parameters.beta)[..., None])[..., 0]
        lower, upper = self.response.edges(self.lower, self.upper, parameters.cuts())
        if self.scales is None:
            return mean, lower, upper
        scale = self._scale_of_each(parameters)
        return torch.zeros_like(mean), over(lower - mean, scale), over(upper - mean, scale)

    def _centred_edges(self, parameters: Parameters) -> tuple[Tensor, Tensor]:
        """The finite edges less the means, and their signs, as in `finite_edges`. A point counts as an upper edge."""
        mean, lower, upper = self._boxes(parameters)
        return finite_edges((lower - mean).masked_fill(self._points(), -torch.inf), upper - mean)

    def _edge_slopes(self, locations: Tensor, edges: Tensor, signs: Tensor, scales: Tensor | None) -> Tensor:
        """The derivatives `[N, p, E, k]` of the centred edges `[N, p, E]` by k `locations` `[p, k]` for each outcome.

        The locations are indices into `Parameters.locations`. An index past the end gives zero.
        """
        slopes = self.design.by_outcome(locations)[:, :, None].expand(*signs.shape, -1).neg()
        k = self.design.n_coefficients
        if count := self.response.n_thresholds:
            at = self.response.threshold_at_edges(self.lower).gather(2, (signs > 0).long())[..., None]
            slopes += (at + k == locations[:, None]) & (at < count)
        if self.scales is None:
            return slopes
        owner = pad(self.scales.owner, (k + count, 1)).expand(len(locations), -1)
        outcomes, places = owner.gather(1, locations.clamp(max=owner.shape[1] - 1)).nonzero().T
        slopes[:, outcomes, :, places] = -edges[:, outcomes].transpose(0, 1)
        if self._levels is not None:
            in_use = pad(self.scales.in_use(self._levels), (k + count, 1), value=True)
            slopes *= in_use[:, locations.clamp(max=owner.shape[1] - 1)][:, :, None]
        free = edges.new_zeros(0) if scales is None else scales
        return slopes.div_(self.scales.by_coordinate(free, self._levels)[..., None, None])

    def latent(self, particles: Particles) -> Particles:
        """Particles of the target, as particles of the latent vectors."""
        return replace(particles, values=self.response.contrasted(particles.values.mT).mT)

    def squared_radius(self, parameters: Parameters, latent: Particles) -> Tensor:
        """`[N, M]`: the mean of s^2 given each particle, where a Student t is a normal over s."""
        return (self.dof + self.design.n_outcomes) / (self.dof + self._squared_distance(parameters, latent))

    def row_moments(self, parameters: Parameters, particles: Particles) -> RowMoments:
        """The moments of the latent vectors that Q needs, from particles of the target."""
        latent = self.latent(particles)
        distance = partial(self._squared_distance, parameters, latent)
        weights, mass = self.family.weigh(particles.log_weights.exp(), latent, distance)
        return RowMoments(*mean_and_covariance(latent.values.mT, weights), mass)

    def _squared_distance(self, parameters: Parameters, latent: Particles) -> Tensor:
        law = Target(self.design.means(parameters.beta), parameters.sigma, self.lower, self.upper)
        return law.squared_distance(latent.values.mT)
