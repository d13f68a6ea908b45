"""The likelihood, scores and information of up to three normal outcomes, without particles."""

import math

import torch
from torch import Tensor

from torchprobit.inference import chain
from torchprobit.inference.chain import BoxCurvature, BoxSlopes
from torchprobit.model.observations import Observations
from torchprobit.model.parameters import Parameters, ParameterSpace
from torchprobit.model.target import Target
from torchprobit.numerics.box_derivatives import BoxDerivatives
from torchprobit.numerics.quadrature import MOST_DIMENSIONS, log_box_probability

BLOCK_ROWS, BLOCK_SCORES = 4096, 2**20


def has_quadrature(boxes: Observations | Target) -> bool:
    return boxes.lower.shape[1] <= MOST_DIMENSIONS and math.isinf(boxes.dof)


def exact_log_prob(target: Target) -> Tensor:
    """`[N]` for a float64 target, differentiable once."""
    if len(target) > BLOCK_ROWS:
        blocks = (target[first : first + BLOCK_ROWS] for first in range(0, len(target), BLOCK_ROWS))
        return torch.cat([*map(exact_log_prob, blocks)])
    lower, upper, covariance = target.lower - target.mean, target.upper - target.mean, target.covariance
    if not (lower.requires_grad or covariance.requires_grad):
        deviations = covariance.diagonal(dim1=-2, dim2=-1).sqrt().view(-1, 1, lower.shape[1])
        correlation = covariance / (deviations * deviations.mT)
        return log_box_probability(lower / deviations[:, 0], upper / deviations[:, 0], correlation)
    with torch.no_grad():
        box = BoxDerivatives(lower, upper, covariance)
    edges = torch.stack([lower, upper], dim=2).gather(2, (box.signs > 0).long()).where(box.signs != 0, 0.0)
    rows, columns = map(list, zip(*box.entries, strict=True))
    entries = covariance[..., rows, columns].expand(len(edges), -1)
    variables = torch.cat([edges.flatten(1), entries], dim=1)
    return box.log_prob + (box.gradient * (variables - variables.detach())).sum(1)


def exact_blocks(observations: Observations, space: ParameterSpace) -> list[slice]:
    size = max(1, min(BLOCK_ROWS, BLOCK_SCORES // max(1, len(space))))
    return [slice(first, first + size) for first in range(0, len(observations), size)]


def exact_terms(
    observations: Observations, parameters: Parameters, space: ParameterSpace
) -> tuple[Tensor, Tensor, Tensor]:
    """Each row's log probability `[N]` and score `[N, D]`, and the observed information `[D, D]` in all."""
    target = observations.target(parameters)
    box = BoxDerivatives(target.lower - target.mean, target.upper - target.mean, target.covariance)
    contrasts, n = observations.contrasts, box.signs[0].numel()
    contrasts = torch.eye(space.n_outcomes, device=box.signs.device).double()[None] if contrasts is None else contrasts
    entry_map = chain.entry_map(contrasts, space.entries.new_tensor(box.entries), space)
    slopes = BoxSlopes(box.signs, box.gradient[:, :n], box.gradient[:, n:], entry_map)
    entry_entry = torch.tensordot(observations.weights, entry_map.mT @ box.hessian[:, n:, n:] @ entry_map, dims=1)
    second = BoxCurvature(box.hessian[:, :n, :n], box.hessian[:, :n, n:], entry_entry)
    point = observations, parameters, space
    return box.log_prob, chain.row_scores(*point, slopes), chain.information(*point, slopes, second)
