"""Scores and information where each row has times of its own, and so a covariance r^|t_i - t_j| `[N, p, p]`.

Louis's terms rely on rows that share a covariance. So the information is here a central difference of the scores, with
the same random numbers on both sides.
"""

import torch
from torch import Tensor

from torchprobit.inference import chain
from torchprobit.inference.chain import BoxSlopes
from torchprobit.inference.e_step import Terms, Wanted
from torchprobit.model import Parameters
from torchprobit.model.model import Model
from torchprobit.numerics.quadrature import finite_edges
from torchprobit.samplers.ghk.sampler import estimate_log_prob
from torchprobit.truncated.gradient import gradients

#: In working units, and as a share of the room that r and the thresholds have.
STEP = 0.02


def own_times_terms(
    batch: Model, point: Parameters, wanted: Wanted, n: int, n_particles: int, generator: torch.Generator
) -> Terms:
    """The information is that of the first n rows."""
    seeds = torch.randint(2**62, (3,), generator=generator, device=generator.device).tolist()
    n_particles, halves = 1 << (n_particles - 1).bit_length(), None
    log_prob, _ = estimate_log_prob(batch.observations.target(point), n_particles, _seeded(seeds[0], point))
    if wanted.information:
        count = 1 << (max(32, min(wanted.information, n_particles)) // 2 - 1).bit_length()
        halves = torch.stack([_information(batch[:n], point, count, seed) for seed in seeds[1:]])
    return Terms(log_prob=log_prob, scores=_scores(batch, point, n_particles, seeds[0]), halves=halves)


def _seeded(seed: int, point: Parameters) -> torch.Generator:
    return torch.Generator(point.sigma.device).manual_seed(seed)


def _scores(model: Model, point: Parameters, n_particles: int, seed: int) -> Tensor:
    """`[N, D]`."""
    rows, target = model.observations, model.observations.target(point)
    assert rows.times is not None
    _, by_covariance, by_lower, by_upper = gradients(
        target, torch.ones_like(rows.weights), n_particles, _seeded(seed, point)
    )
    signs, distances = finite_edges(target.lower, target.upper)[1], (rows.times[:, :, None] - rows.times[:, None]).abs()
    by_edge = by_lower[..., None] * (signs < 0) + by_upper[..., None] * (signs > 0)
    by_entry = by_edge.new_zeros(len(rows), len(model.space.entries))
    by_entry[:, 0] = (by_covariance * target.covariance * distances).sum((1, 2)) / point.sigma[0, 1]
    return chain.row_scores(model, point, BoxSlopes(signs, by_edge.flatten(1), by_entry, None))


def _information(model: Model, point: Parameters, n_particles: int, seed: int) -> Tensor:
    space, centre, r = model.space, model.space.pack(point), point.sigma[0, 1]
    steps = torch.full_like(centre, STEP)
    if len(gaps := model.response.gaps(point.cuts())):
        steps[len(point.beta) :] *= gaps.min().clamp(max=1)
    steps[-1] = STEP * r * (1 - r)

    def score(coordinates: Tensor) -> Tensor:
        return model.observations.weights @ _scores(model, space.unpack(coordinates), n_particles, seed)

    return torch.stack([(score(centre - step) - score(centre + step)) / (2 * step.sum()) for step in steps.diag()])
