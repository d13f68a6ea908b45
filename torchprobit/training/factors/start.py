"""Starting values: independent probits, and the principal axes of their residuals, with no `[p, p]` matrix."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchprobit.inference.factors.evaluation import prior_terms
from torchprobit.inference.factors.layout import Layout
from torchprobit.model.covariances.factor import bounded
from torchprobit.model.observations import Observations
from torchprobit.samplers.factors import Cells

MAX_STEPS, CLOSE_ENOUGH, POWER_ROUNDS = 30, 0.05, 25
#: The residuals of rare outcomes are noisy, so no outcome starts with less variance of its own than this.
LEAST_UNIQUENESS = 0.3
#: An axis that has this share of the last factor's variance may belong to a higher maximum.
RIVAL, MOST_RIVALS = 0.4, 2


def starting_points(layout: Layout) -> list[Tensor]:
    """`[p, d]` each. The first has the Q largest axes, and each other has a rival in place of the last."""
    point, q = _independent(layout), layout.n_factors
    variances, loadings = _principal_axes(layout, point)
    rivals = [axis for axis in range(q, len(variances)) if variances[axis] > RIVAL * variances[q - 1]]
    choices = [loadings[:, [*range(q - 1), last]] for last in (q - 1, *rivals[:MOST_RIVALS])]
    return [layout.point(layout.locations(point), bounded(own, LEAST_UNIQUENESS)) for own in choices]


def _apart(layout: Layout, rows: Observations, point: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """With no factors: u and g `[n, p, E]`, and u's slopes `[n, p, E, k]`."""
    edges, signs, slopes = layout.edges(rows, point)
    return edges, Cells(edges, signs, point[:, layout.k :]).slopes_at(edges[..., None])[..., 0], slopes


def _independent(layout: Layout) -> Tensor:
    observations, k = layout.model.observations, layout.k
    response, zeros = observations.response, observations.weights.new_zeros
    thresholds = response.marginal_thresholds(observations.total(response.category_weights(observations.weights)))
    locations = pad(thresholds, (observations.design.n_coefficients, 0))
    point = layout.point(locations, zeros(len(layout.columns), layout.n_factors))

    def terms(rows: Observations) -> list[Tensor]:
        u, g, slopes = _apart(layout, rows, point)
        scores, weights = (g[..., None] * slopes).sum(2), rows.weights[:, None, None]
        left = torch.cat([scores[:, :, None], slopes * (u * g)[..., None]], dim=2) * weights[..., None]
        right = torch.cat([scores[:, :, None], slopes], dim=2)
        return [(scores * weights).sum(0), left.permute(1, 3, 0, 2).flatten(2) @ right.transpose(0, 1).flatten(1, 2)]

    for _ in range(MAX_STEPS):
        (score, blocks), (_, prior_score, prior_blocks) = observations.summed(terms), prior_terms(layout, point)
        score, blocks = score + prior_score[:, :k], blocks + prior_blocks[:, :k, :k]
        if layout.is_shared:
            score, blocks = score.sum(0, keepdim=True), blocks.sum(0, keepdim=True)
        step = torch.linalg.solve(blocks + 1e-6 * torch.ones_like(score).diag_embed(), score)
        step = step / step.norm(dim=1, keepdim=True).clamp(min=1)
        gaps, changes = (
            response.gaps(layout.locations(own)[len(locations) - len(thresholds) :])
            for own in (point, step.expand(len(point), -1))
        )
        point[:, :k] += step / (2 * (-changes / gaps).max()).clamp(min=1) if len(gaps) else step
        if step.norm(dim=1).max() < CLOSE_ENOUGH:
            break
    return point


def _principal_axes(layout: Layout, point: Tensor) -> tuple[Tensor, Tensor]:
    """The variances `[m]` and loadings `[p, m]` of the largest few.

    To first order two outcomes' generalised residuals have the covariance of their latent values, times both variances.
    """
    observations, p = layout.model.observations, len(point)
    size, total = max(1, 2**16 // p), observations.total
    blocks = (observations[first : first + size] for first in range(0, len(observations), size))
    residuals = torch.cat([_apart(layout, rows, point)[1].sum(2).float() for rows in blocks])
    residuals *= (observations.weights / observations.total_weight()).sqrt().float()[:, None]
    spreads = total(residuals.norm(dim=0).square()).sqrt().clamp(min=1e-4)
    residuals /= spreads
    axes = residuals.new_empty(p, min(p, layout.n_factors + MOST_RIVALS + 4))
    axes, shared = axes.normal_(generator=torch.Generator(axes.device).manual_seed(0)), spreads.square()[:, None] / 2
    for _ in range(POWER_ROUNDS):
        axes = torch.linalg.qr(axes)[0]
        # Shifted by 1, which keeps it positive definite.
        product = total(residuals.T @ (residuals @ axes)) + shared * axes
        values, turn = (part.flip(-1) for part in torch.linalg.eigh(axes.T @ product))
        variances = (values - 1).clamp(min=0.01)
        loadings, axes = axes @ turn * variances.sqrt(), product @ turn
        shared = loadings[:, : layout.n_factors].square().sum(1, keepdim=True).minimum(spreads.square()[:, None])
    return variances, (loadings / spreads[:, None]).double()
