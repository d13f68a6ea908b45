"""Simulated responses, and the latent values given the observed ones."""

import numpy as np
import torch
from torch import Tensor

from torchprobit.errors import ProbitError
from torchprobit.inference.exact import exact_log_prob, is_linear
from torchprobit.model import Observations, Parameters
from torchprobit.model.structures import MOST_DENSE
from torchprobit.numerics.modes import default_modes
from torchprobit.prediction.groups import by_member
from torchprobit.prediction.rows import Rows
from torchprobit.samplers.factors import Cells, factor_blocks, weighted_factors
from torchprobit.samplers.ghk.exact import draw_exact
from torchprobit.samplers.independent import draw_untruncated
from torchprobit.truncated.moments import truncated_moments

MAX_PROPOSALS = 10_000


@default_modes()
def simulate(rows: Rows, parameters: Parameters, n_draws: int, generator: torch.Generator) -> np.ndarray:
    """Codes `[draws, N, q]`, with NaN for an absent occasion."""
    q = len(rows.coding.responses)

    def draw(nothing: Observations, _: Tensor) -> Tensor:
        # A choice's boxes have covariances of their own, which are not the latent vector's.
        law = nothing.target(parameters)
        law = law._with(mean=law.mean * 0, covariance=parameters._structure(nothing._batch))
        return draw_untruncated(law, n_draws, generator)

    noise = by_member(draw, rows.in_groups(np.full(q, np.nan)))
    causes, codes = rows.causes(range(q)), np.zeros((n_draws, len(rows), q))
    for _ in range(len(causes) + 1):  # Each round settles a link of a chain of outcomes.
        latent = noise.permute(2, 0, 1).numpy().copy()
        for values in np.unique(codes[..., causes].reshape(-1, len(causes)), axis=0) if causes else [np.zeros(0)]:
            alike = (codes[..., causes] == values).all(2)
            design, offsets = rows.design(codes[alike][0])
            latent += alike[..., None] * (design.means(parameters.beta) + offsets).numpy()
        codes = rows.coding.codes_of(latent, parameters.cuts().numpy(), rows.layout)
    return np.where(rows.present_with(codes), codes, np.nan)


@default_modes()
def latent_means(rows: Rows, parameters: Parameters, n_particles: int, generator: torch.Generator) -> np.ndarray:
    """E[z] `[N, p]` given the responses."""

    def means(own: Observations, _: Tensor) -> Tensor:
        if not is_linear(target := own.target(parameters)):
            return truncated_moments(target, 1, n_particles, generator)[0][..., None]
        # With z = mean + R e, the mean of e given the box is the slope of its log probability by a shift of e.
        with torch.enable_grad():
            shift, structure = torch.zeros_like(target.mean[..., None], requires_grad=True), target.structure
            log_prob = exact_log_prob(target._with(mean=target.mean + structure.correlated(shift)[..., 0]))
            return target.mean[..., None] + structure.correlated(torch.autograd.grad(log_prob.sum(), shift)[0])

    return _as_latent(rows, by_member(means, rows.in_groups(rows.observed_codes())))[0]


@default_modes()
def factor_scores(rows: Rows, parameters: Parameters, n_particles: int, generator: torch.Generator) -> np.ndarray:
    """`[2, N, Q]`: the factors' means and standard deviations given the responses."""
    target, moments = rows.observations(rows.observed_codes()).target(parameters), []
    if not target.is_normal:
        raise ProbitError("Factor scores need a normal latent vector.")
    for block in factor_blocks(target, n_particles):
        factors, log_weights = weighted_factors(Cells.of(target[block]), n_particles, generator)
        mean = factors @ (weights := log_weights.softmax(1)[..., None])
        moments.append(torch.stack([mean, ((factors - mean).square() @ weights).sqrt()])[..., 0].double())
    return np.where(rows.explained()[:, None], torch.cat(moments, dim=1).numpy(), np.nan)


def latent_draws(rows: Rows, parameters: Parameters, n_draws: int, generator: torch.Generator) -> np.ndarray:
    """Exact draws of z `[draws, N, p]` given the responses."""

    def draws(own: Observations, _: Tensor) -> Tensor:
        if (target := own.target(parameters)).loadings is None and (p := own.lower.shape[1]) > MOST_DENSE:
            raise ProbitError(f"latent_draws takes groups of at most {MOST_DENSE}, not {p:,}. latent_means takes any.")
        return draw_exact(target, n_draws, generator, MAX_PROPOSALS)

    return _as_latent(rows, by_member(draws, rows.in_groups(rows.observed_codes())))


def _as_latent(rows: Rows, points: Tensor) -> np.ndarray:
    """From `[N, p, M]` in the boxes' coordinates to `[M, N, p]` with the offsets, and NaN where a row is absent."""
    codes = rows.observed_codes()
    response, (_, offsets) = rows.observations(codes).response, rows.design(codes)
    values = (response.contrasted(points) + offsets[..., None]).permute(2, 0, 1).numpy()
    return np.where(rows.coding.has_latent(rows.present & rows.explained()[:, None], rows.layout), values, np.nan)
