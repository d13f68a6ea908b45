"""One pass over a factor model's rows."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchprobit.errors import ProbitError
from torchprobit.inference.factors.curvature import Curvature
from torchprobit.inference.factors.information import Request, information
from torchprobit.inference.factors.layout import Layout
from torchprobit.inference.factors.scores import row_scores
from torchprobit.numerics.threads import Streams, in_order
from torchprobit.samplers.factors import ROUNDING, factor_blocks

#: The rows' Monte Carlo errors are added up in so many groups, whose spread measures that of the whole.
NOISE_GROUPS = 128
#: Times an outcome's own information, this holds its loadings at the boundary.
STIFF = 1e6


@dataclass(frozen=True, kw_only=True)
class FactorEvaluation:
    """The score and the curvature include the prior's.

    Attributes:
        point: `[p, d]`; `held` `[p]` marks the outcomes whose loadings press on the boundary.
        score: `[D]`; `noise` `[D, n]` times its transpose is the score's Monte Carlo covariance.
        of_variance: as in the curvature's Request.
        moved: how far the point is from where the curvature was taken, in latent units.
    """

    point: Tensor
    loglik: float
    loglik_se: float
    log_prior: float
    score: Tensor
    noise: Tensor
    held: Tensor
    ess: float
    curvature: Curvature | None
    of_variance: float
    moved: float = 0.0

    @property
    def value(self) -> float:
        return self.loglik + self.log_prior


def evaluate(
    layout: Layout, point: Tensor, n_particles: int, generator: torch.Generator, request: Request | None = None
) -> FactorEvaluation:
    observations, streams = layout.model.observations, Streams(generator)

    def work(rows: slice) -> list[Tensor]:
        own, weights = streams[rows], observations.weights[rows]
        transport, normal = layout.rows(observations[rows], point)
        found = row_scores(transport, normal, n_particles, own)
        gaps = layout.flat(found.score_gaps) * weights.to(found.scores)[:, None]
        groups = (torch.arange(len(weights), device=weights.device) + rows.start) % NOISE_GROUPS
        figures = weights @ found.log_prob, (weights * found.log_prob_gaps).square().sum(), found.ess.double().sum()
        sums = [torch.stack(figures), torch.tensordot(weights, found.scores.double(), dims=1)]
        sums.append(gaps.new_zeros(NOISE_GROUPS, layout.size).index_add_(0, groups, gaps))
        if request is not None:
            sums += information(layout, transport, normal, weights, request, own)
        return sums

    totals: list[Tensor] = []
    for sums in in_order(work, factor_blocks(observations, n_particles)):
        totals = [total.add_(part) for total, part in zip(totals, sums, strict=True)] if totals else sums
    figures, score, noise, *second = map(observations.total, totals)
    if not all(part.isfinite().all() for part in (figures, score, *second)):
        raise ProbitError("The factor model's integrals are not finite: some row is too unlikely to be computed.")
    (loglik, variance, ess), (log_prior, prior_score, prior_blocks) = figures.tolist(), prior_terms(layout, point)
    whole, (_, loadings, rho) = score + prior_score, layout.split(point)
    outward = pad(loadings, (layout.k, 0))
    held = (rho[:, 0] ** -2 < 1.001 * layout.least_uniqueness) & ((whole * outward).sum(1) > 0)
    curvature = None
    if request is not None:
        complete, missing, missing_blocks, slopes = second
        blocks = complete + prior_blocks + _bending(layout, point, slopes, whole)
        blocks.diagonal(dim1=1, dim2=2)[:, : layout.k] += layout.columns == layout.model.space.n_coefficients
        stiffness = STIFF * held * complete[:, -1, -1].abs().clamp(min=1)
        blocks += stiffness[:, None, None] * outward[:, :, None] * outward[:, None]
        curvature = Curvature.of(
            layout.blocks(blocks), missing, layout.turns(point), request.directions, missing_blocks
        )
    return FactorEvaluation(
        point=point,
        loglik=loglik,
        loglik_se=math.hypot(math.sqrt(variance), ROUNDING * loglik),
        log_prior=log_prior,
        score=layout.flat(whole - outward * held[:, None] * (whole * outward).sum(1, keepdim=True)),
        noise=noise.T.double(),
        held=held,
        ess=ess / observations.total_rows(),
        curvature=curvature,
        of_variance=0.0 if request is None else request.of_variance,
    )


def prior_terms(layout: Layout, point: Tensor) -> tuple[float, Tensor, Tensor]:
    """The weak prior's log density, score `[p, d]` and information `[p, d, d]`; zeros without one."""
    (locations, loadings, rho), prior, k = layout.split(point), layout.model.prior, layout.k
    blocks = point.new_zeros(*point.shape, point.shape[1])
    if prior is None:
        return 0.0, torch.zeros_like(point), blocks
    roots = prior.root.values
    blocks[: len(roots), :k, :k] = roots.mT @ roots
    pull = (blocks[:, :k, :k] @ locations[..., None])[..., 0]
    across = loadings.new_ones(layout.n_factors).diag() - 2 * loadings[:, :, None] * loadings[:, None]
    blocks[:, k:, k:] = 2 * across / rho[..., None] ** 2
    value = float(-2 * rho.log().sum() - (pull * locations).sum() / 2)
    return prior.weight * value, -prior.weight * torch.cat([pull, 2 * loadings / rho], dim=1), prior.weight * blocks


def _bending(layout: Layout, point: Tensor, slopes: Tensor, score: Tensor) -> Tensor:
    """What the information `[p, d, d]` gains because u bends along `Layout.stepped`; `score` has the prior's."""
    (locations, loadings, rho), k = layout.split(point), layout.k
    straightened = score[:, :k] * (not layout.is_shared)
    between = ((straightened - slopes[:, :k]) / rho)[:, :, None] * loadings[:, None]
    across = loadings.new_ones(layout.n_factors).diag() - loadings[:, :, None] * loadings[:, None]
    own = across * (((straightened * locations).sum(1) - slopes[:, k]) / rho[:, 0] ** 2)[:, None, None]
    sharpening, outward = layout.sharpening(point), (score * point)[:, k:].sum(1)
    own -= sharpening[:, :, None] * sharpening[:, None] * outward[:, None, None]
    return torch.cat([pad(between, (k, 0)), torch.cat([between.mT, own], dim=2)], dim=1)
