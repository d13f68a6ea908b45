"""Simulated responses, and the latent values given the observed ones."""

import numpy as np
import torch
from torch import Tensor

from torchprobit.errors import ProbitError
from torchprobit.model import Parameters, Target
from torchprobit.prediction.rows import Rows
from torchprobit.samplers import GHK
from torchprobit.samplers.base import row_blocks
from torchprobit.samplers.ghk.exact import draw_exact
from torchprobit.samplers.independent import draw_untruncated

MAX_PROPOSALS = 10_000


def simulate(rows: Rows, parameters: Parameters, n_draws: int, generator: torch.Generator) -> np.ndarray:
    """Codes `[draws, N, q]`, with NaN for an absent occasion."""
    q = len(rows.coder.responses)
    law = rows.observations(np.full(q, np.nan)).target(parameters)
    noise = draw_untruncated(Target(law.mean * 0, parameters.sigma, law.lower, law.upper, law.dof), n_draws, generator)
    draws = np.zeros((n_draws, len(rows), q))
    for codes, errors in zip(draws, noise.unbind(2), strict=True):
        for _ in range(len(rows.causes(range(q))) + 1):  # Each round settles a link of a chain of outcomes.
            design, offsets = rows.design(codes)
            codes[:] = _responses(rows, parameters, design.means(parameters.beta) + offsets + errors)
    return np.where(rows.present, draws, np.nan)


def _responses(rows: Rows, parameters: Parameters, latent: Tensor) -> np.ndarray:
    if rows.layout is not None and rows.coder.specification.is_choice:
        utilities = np.pad(latent.numpy(), ((0, 0), (1, 0)))
        return np.where(rows.layout.present, utilities, -np.inf).argmax(1)[:, None]
    columns, first = [], 0
    for values, scale in zip(latent.T.numpy(), rows.coder.responses, strict=True):
        thresholds = np.zeros(1)
        if len(scale) > 2 and parameters.thresholds is not None:
            thresholds = parameters.thresholds[first : first + len(scale) - 1].numpy()
            first += len(thresholds) if rows.layout is None else 0
        columns.append(np.searchsorted(thresholds, values))
    return np.column_stack(columns)


def latent_means(rows: Rows, parameters: Parameters, n_particles: int, generator: torch.Generator) -> np.ndarray:
    """E[z] `[N, p]` given the responses."""
    target = rows.observations(rows.observed_codes()).target(parameters)
    if target.dof <= 1:
        raise ProbitError("A Student t with 1 degree of freedom has no mean. Use latent_draws.")
    blocks = row_blocks(sampler := GHK(), target, n_particles)
    means = [sampler(target[block], n_particles, generator)[0].mean_and_covariance()[0] for block in blocks]
    return _as_latent(rows, torch.cat(means)[..., None])[0]


def latent_draws(rows: Rows, parameters: Parameters, n_draws: int, generator: torch.Generator) -> np.ndarray:
    """Exact draws of z `[draws, N, p]` given the responses."""
    target = rows.observations(rows.observed_codes()).target(parameters)
    return _as_latent(rows, draw_exact(target, n_draws, generator, MAX_PROPOSALS))


def _as_latent(rows: Rows, points: Tensor) -> np.ndarray:
    """From `[N, p, M]` in the boxes' coordinates to `[M, N, p]` with the offsets, and NaN where a row is absent."""
    codes = rows.observed_codes()
    contrasts, (_, offsets) = rows.observations(codes).contrasts, rows.design(codes)
    values = ((points if contrasts is None else contrasts @ points) + offsets[..., None]).permute(2, 0, 1).numpy()
    if rows.layout is None:
        return values
    present = rows.layout.present
    return np.where(present if contrasts is None else present[:, 1:] & present[:, :1], values, np.nan)
