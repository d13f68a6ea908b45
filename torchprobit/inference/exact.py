"""Exact probabilities of a target; and the scores and information of up to three normal outcomes."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from scipy.special import stdtr
from torch import Tensor

from torchprobit import kernels
from torchprobit.inference.box_terms import BoxCurvature, BoxSlopes
from torchprobit.inference.chain import Chain
from torchprobit.model.conditioning import Conditional, alike_rows, has_points, points_and_left
from torchprobit.model.linear_conditioning import given_its_points
from torchprobit.model.model import Model
from torchprobit.model.parameters import Parameters
from torchprobit.model.structures import LowRank, Markov
from torchprobit.model.target import Target
from torchprobit.numerics import markov, one_factor
from torchprobit.numerics.box_derivatives import BoxDerivatives
from torchprobit.numerics.normal import over
from torchprobit.numerics.quadrature import MOST_DIMENSIONS, log_box_probability
from torchprobit.numerics.slicing import slices

#: The rows that quadrature takes at a time, which bounds the memory of their nodes.
BLOCK_ROWS = 4096


def has_quadrature(target: Target) -> bool:
    """Whether the target has an exact probability. Unless it `is_linear`, it must have no points."""
    return target.is_normal and (target.lower.shape[1] <= MOST_DIMENSIONS or is_linear(target))


def is_linear(target: Target) -> bool:
    """Whether it has an exact probability at linear cost: a normal Markov series, or one normal factor.

    A factor model with one factor does not count, since its loadings need the other integrators.
    """
    structure = target.structure
    has_one_factor = isinstance(structure, LowRank) and structure.loadings.shape[-1] == 1 and target.loadings is None
    is_series = isinstance(structure, Markov) and kernels.are_enabled()
    return target.is_normal and (has_one_factor or is_series)


def given_the_others(target: Target, wanted: Sequence[Target], present: Tensor) -> Tensor:
    """The probabilities `[C, N, p]` that each coordinate lies in each of C `wanted` boxes, given the others' intervals.

    The target must be linear and have no points. Only coordinates marked in `present` get an answer.
    """
    lower = target.lower - target.mean
    upper = target.upper - target.mean
    structure = target.structure
    edges = torch.stack([torch.stack([each.lower, each.upper]) - each.mean for each in wanted])
    structure.require_valid()
    if isinstance(structure, Markov):
        kept = present | lower.isfinite() | upper.isfinite()
        return markov.given_the_others(lower, upper, structure.correlations, edges, kept)
    assert isinstance(structure, LowRank)
    return one_factor.given_the_others(lower, upper, *_scales(structure.without(~present)), edges)


def _scales(structure: LowRank) -> tuple[Tensor, float]:
    variance = structure.factor_variance
    return one_factor.scales(structure.loadings, structure.uniquenesses, variance), float(variance.detach())


def exact_log_prob(target: Target) -> Tensor:
    """Log probabilities `[N]` of a float64 target that has a quadrature, or one coordinate. They are differentiable
    once.
    """
    if len(target) > BLOCK_ROWS:
        return torch.cat([exact_log_prob(target[rows]) for rows in slices(len(target), BLOCK_ROWS)])
    if not target.is_normal:
        return _student_log_prob(target)
    if has_points(target):
        log_density, rest = given_its_points(target)
        return log_density + exact_log_prob(rest) if points_and_left(rest)[1].any() else log_density
    lower = target.lower - target.mean
    upper = target.upper - target.mean
    structure = target.structure
    if lower.shape[1] > MOST_DIMENSIONS:
        structure.require_valid()
        if isinstance(structure, Markov):
            return markov.log_probability(lower, upper, structure.correlations)
        assert isinstance(structure, LowRank)
        return one_factor.log_probability(lower, upper, *_scales(structure))
    covariance = structure.dense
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


def is_exact_given_points(target: Target) -> bool:
    """Whether a target that remains after conditioning has an exact probability, as one Student t coordinate has."""
    return has_quadrature(target) or target.lower.shape[1] <= 1


def _student_log_prob(target: Target) -> Tensor:
    """Log probabilities `[N]` for one coordinate of a Student t."""
    edges = over(torch.cat([target.lower, target.upper], dim=1) - target.mean, target.deviations)
    fixed = edges.detach()
    lower, upper = fixed.cpu().numpy().T
    # In the lower tail, where probabilities keep their digits.
    mass = stdtr(target.dof, np.minimum(upper, -lower)) - stdtr(target.dof, np.minimum(lower, -upper))
    log_prob = edges.new_tensor(mass).log()
    slopes = (target.family.log_density(fixed.square(), 1) - log_prob[:, None]).exp() * edges.new_tensor([-1, 1])
    return log_prob + (slopes * (edges - fixed).where(fixed.isfinite(), 0.0)).sum(1)


def log_prob_given_points(target: Target, estimate: Callable[[Target], tuple[Tensor, Tensor]]) -> tuple[Tensor, Tensor]:
    """Log probabilities `[N]` and their errors, for a target that may have points.

    What remains after conditioning on those is integrated exactly if it can be, and otherwise by `estimate`.
    """
    if not has_points(target):
        return estimate(target)
    if is_linear(target):
        log_prob = exact_log_prob(target)
        return log_prob, torch.zeros_like(log_prob)
    log_prob, error = target.mean.new_zeros(2, len(target))
    for rows in alike_rows(target):
        given = Conditional.of(target[rows])
        left = given.target
        if is_exact_given_points(left):
            log_prob[rows] = given.log_density + (exact_log_prob(left) if given.left.numel() else 0)
        else:
            value, error[rows] = estimate(left)
            log_prob[rows] = given.log_density + value
    return log_prob, error


def exact_terms(model: Model, point: Parameters) -> tuple[Tensor, Tensor, Tensor]:
    """Each row's log probability `[N]` and score `[N, D]`, and the observed information `[D, D]` in all."""
    target, given = model.to_integrate(point, keeps_open=False)
    weights = model.observations.weights
    box = BoxDerivatives(target.lower - target.mean, target.upper - target.mean, target.covariance)
    entries = model.space.entries.new_tensor(box.entries).view(-1, 2)
    n = box.signs[0].numel()
    if given is None:
        log_prob = box.log_prob
        entry_map = model.response.entry_map(entries, model.space)
    else:
        log_prob = box.log_prob + given.log_density
        entry_map = model.space.through(given.residuals, entries)
    slopes = BoxSlopes(box.signs, box.gradient[:, :n], box.gradient[:, n:], entry_map, given)
    weighted = box.hessian * weights[:, None, None]
    entry_entry = weighted[:, n:, n:].sum(0, keepdim=True) if len(entry_map) == 1 else weighted[:, n:, n:]
    entry_entry = entry_map.flatten(0, 1).T @ (entry_entry @ entry_map).flatten(0, 1)
    second = BoxCurvature(weighted[:, :n, :n], weighted[:, :n, n:], entry_entry)
    chain = Chain(model, point, slopes)
    return log_prob, chain.row_scores(), chain.information(second)
