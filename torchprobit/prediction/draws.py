"""Simulated responses, and the latent values given the observed ones."""

import numpy as np
import torch
from torch import Tensor

from torchprobit.errors import ProbitError
from torchprobit.model import Parameters, Target
from torchprobit.numerics.modes import default_modes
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
    law = (nothing := rows.observations(np.full(q, np.nan))).target(parameters)
    # A choice's boxes have covariances of their own, which are not the latent vector's.
    sigma = law.covariance if nothing.response.is_coordinatewise else parameters.sigma
    noise = draw_untruncated(Target(law.mean * 0, sigma, law.lower, law.upper, law.dof), n_draws, generator)
    causes, codes = rows.causes(range(q)), np.zeros((n_draws, len(rows), q))
    for _ in range(len(causes) + 1):  # Each round settles a link of a chain of outcomes.
        latent = noise.permute(2, 0, 1).numpy().copy()
        for values in np.unique(codes[..., causes].reshape(-1, len(causes)), axis=0) if causes else [np.zeros(0)]:
            alike = (codes[..., causes] == values).all(2)
            design, offsets = rows.design(codes[alike][0])
            latent += alike[..., None] * (design.means(parameters.beta) + offsets).numpy()
        codes = rows.coding.codes_of(latent, parameters.cuts().numpy(), rows.layout)
    return np.where(rows.present, codes, np.nan)


def latent_means(rows: Rows, parameters: Parameters, n_particles: int, generator: torch.Generator) -> np.ndarray:
    """E[z] `[N, p]` given the responses."""
    target = rows.observations(rows.observed_codes()).target(parameters)
    return _as_latent(rows, truncated_moments(target, 1, n_particles, generator)[0][..., None])[0]


@default_modes()
def factor_scores(rows: Rows, parameters: Parameters, n_particles: int, generator: torch.Generator) -> np.ndarray:
    """E[f] `[N, Q]` given the responses."""
    target, means = rows.observations(rows.observed_codes()).target(parameters), []
    if not target.is_normal:
        raise ProbitError("Factor scores need a normal latent vector.")
    for block in factor_blocks(target, n_particles):
        factors, log_weights = weighted_factors(Cells.of(target[block]), n_particles, generator)
        means.append((factors @ log_weights.softmax(1)[..., None])[..., 0].double())
    return np.where(rows.explained()[:, None], torch.cat(means).numpy(), np.nan)


def latent_draws(rows: Rows, parameters: Parameters, n_draws: int, generator: torch.Generator) -> np.ndarray:
    """Exact draws of z `[draws, N, p]` given the responses."""
    target = rows.observations(rows.observed_codes()).target(parameters)
    return _as_latent(rows, draw_exact(target, n_draws, generator, MAX_PROPOSALS))


def _as_latent(rows: Rows, points: Tensor) -> np.ndarray:
    """From `[N, p, M]` in the boxes' coordinates to `[M, N, p]` with the offsets, and NaN where a row is absent."""
    codes = rows.observed_codes()
    response, (_, offsets) = rows.observations(codes).response, rows.design(codes)
    values = (response.contrasted(points) + offsets[..., None]).permute(2, 0, 1).numpy()
    return np.where(rows.coding.has_latent(rows.present & rows.explained()[:, None], rows.layout), values, np.nan)
