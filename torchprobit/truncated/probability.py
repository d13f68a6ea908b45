"""The probability of a box."""

import math
from typing import Any, Literal, overload

import torch
from torch import Tensor

from torchprobit.errors import ProbitError, require_flag, require_particles, require_seed
from torchprobit.model.target import Target
from torchprobit.numerics.linalg import at_first
from torchprobit.samplers import GHK
from torchprobit.samplers.base import block_elements, row_blocks
from torchprobit.samplers.ghk.sampler import estimate_log_prob
from torchprobit.samplers.ghk.smooth import is_univariate_normal, smooth_log_probs, univariate_log_prob
from torchprobit.truncated.batch import flatten

N_PARTICLES = 1024
#: More particles than this are drawn in rounds, which bounds the memory.
ROUND = 2**16
#: An error this large means that one group of particles has all the weight, and then it bounds nothing.
COLLAPSED = 0.999


@overload
def box_log_prob(
    mean: Tensor,
    covariance: Tensor,
    lower: Tensor | float,
    upper: Tensor | float,
    *,
    dof: float | None = ...,
    n_particles: int = ...,
    seed: int = ...,
    return_error: Literal[False] = ...,
) -> Tensor: ...
@overload
def box_log_prob(
    mean: Tensor,
    covariance: Tensor,
    lower: Tensor | float,
    upper: Tensor | float,
    *,
    dof: float | None = ...,
    n_particles: int = ...,
    seed: int = ...,
    return_error: Literal[True],
) -> tuple[Tensor, Tensor]: ...
def box_log_prob(
    mean: Tensor,
    covariance: Tensor,
    lower: Tensor | float,
    upper: Tensor | float,
    *,
    dof: float | None = None,
    n_particles: int = N_PARTICLES,
    seed: int = 0,
    return_error: bool = False,
) -> Tensor | tuple[Tensor, Tensor]:
    """log P(lower < z <= upper) for a multivariate normal or Student t, differentiable once in all four tensors.

    Args:
        mean, lower, upper: `[..., p]`. The bounds may be infinite, or numbers. An empty box gives minus infinity.
        covariance: `[..., p, p]`; the scale matrix of a Student t. All batch shapes broadcast.
        dof: the degrees of freedom of a Student t, at least 1.
        n_particles: for each box, rounded up to a power of 2. The error falls almost in proportion.
        seed: the same inputs and seed give the same answer.
        return_error: also return a cautious standard error `[...]` of each log probability.
    """
    require_seed(seed)
    require_flag("return_error", return_error)
    batch = flatten(mean, covariance, lower, upper, dof)
    whole, filled = batch.target, ~batch.empty_boxes()
    target = whole if filled.all() else whole[filled]
    found, found_error = _LogProb.apply(
        target.mean, target.covariance, target.lower, target.upper, target.dof, power_of_two(n_particles), int(seed)
    )
    log_prob = found.new_full(filled.shape, -math.inf).masked_scatter(filled, found)
    error = found.new_zeros(filled.shape).masked_scatter(filled, found_error)
    if (failed := filled & ~(log_prob.isfinite() & ((error < COLLAPSED) | (error < -1e-12 * log_prob)))).any():
        raise ProbitError(
            f"The box{at_first(failed.view(batch.shape))} is too far in the tail, or its covariance too nearly "
            "singular, to be computed with these particles."
        )
    return (batch.restore(log_prob), batch.restore(error)) if return_error else batch.restore(log_prob)


def power_of_two(n_particles: int) -> int:
    require_particles("n_particles", n_particles, least=16)
    return 1 << (int(n_particles) - 1).bit_length()


def log_prob_and_error(target: Target, n_particles: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """`[N]` each, without gradients, for a float64 target with no empty box and a power of 2 of particles."""
    log_prob, error = target.mean.new_zeros(2, len(target))
    if is_univariate_normal(target):
        return univariate_log_prob(target), error
    size = min(n_particles, ROUND)
    for rows in row_blocks(GHK(), target, min(size, 128)):  # No particles are kept, so only the plans set the blocks.
        rounds = [estimate_log_prob(target[rows], size, generator) for _ in range(n_particles // size)]
        log_probs, errors = (torch.stack(part) for part in zip(*rounds, strict=True))
        log_prob[rows] = log_probs.logsumexp(0) - math.log(len(rounds))
        error[rows] = errors.square().sum(0).sqrt() / len(rounds)
    return log_prob.clamp_(max=0), error


class _LogProb(torch.autograd.Function):
    """Keeps no particles: the backward pass draws its own, a block at a time."""

    @staticmethod
    def forward(
        context: Any,
        mean: Tensor,
        covariance: Tensor,
        lower: Tensor,
        upper: Tensor,
        dof: float,
        n_particles: int,
        seed: int,
    ) -> tuple[Tensor, Tensor]:
        context.save_for_backward(mean, covariance, lower, upper)
        context.settings = dof, n_particles, seed
        generator = torch.Generator(mean.device).manual_seed(seed)
        log_prob, error = log_prob_and_error(Target(mean, covariance, lower, upper, dof), n_particles, generator)
        log_prob, error = log_prob.clone(), error.clone()
        context.mark_non_differentiable(error)
        return log_prob, error

    @staticmethod
    def backward(context: Any, slope: Tensor, _: Tensor) -> tuple[Tensor | None, ...]:
        inputs, (dof, n_particles, seed) = context.saved_tensors, context.settings
        generator, size = torch.Generator(slope.device).manual_seed(seed), min(n_particles, ROUND // 4)
        gradients = [torch.zeros_like(part) for part in inputs]
        block = max(1, block_elements(slope.device) // (size * inputs[0].shape[1]))
        for first in range(0, len(slope), block):
            rows = slice(first, first + block)
            places = [rows, rows if inputs[1].ndim == 3 else slice(None), rows, rows]
            leaves = [part[place].detach().requires_grad_() for part, place in zip(inputs, places, strict=True)]
            for _round in range(n_particles // size):
                with torch.enable_grad():
                    (log_prob,) = smooth_log_probs(
                        [Target(leaves[0], leaves[1], leaves[2], leaves[3], dof)], size, generator
                    )
                    total = log_prob @ slope[rows].detach() * size / n_particles
                parts = torch.autograd.grad(total, leaves)
                for gradient, place, part in zip(gradients, places, parts, strict=True):
                    gradient[place] += part
        return *(_Final.apply(gradient, slope, *inputs) for gradient in gradients), None, None, None


class _Final(torch.autograd.Function):
    """A gradient that says so if it is differentiated again, where autograd would take it for a constant."""

    @staticmethod
    def forward(context: Any, gradient: Tensor, *sources: Tensor) -> Tensor:
        return gradient.clone()

    @staticmethod
    def backward(context: Any, slope: Tensor) -> None:
        raise ProbitError("box_log_prob has no second derivatives.")
