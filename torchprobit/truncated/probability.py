"""The probability of a box."""

import math
from contextlib import nullcontext
from typing import Any, Literal, overload

import torch
from torch import Tensor

from torchprobit.errors import ProbitError, require_flag, require_particles, require_seed
from torchprobit.model.target import Target
from torchprobit.numerics.linalg import at_first
from torchprobit.numerics.threads import Streams, in_order, threads_for_blocks
from torchprobit.samplers.ghk.fused import can_fuse
from torchprobit.samplers.ghk.sampler import estimate_log_prob, probability_blocks
from torchprobit.samplers.ghk.smooth import is_univariate_normal, univariate_log_prob
from torchprobit.truncated.batch import flatten
from torchprobit.truncated.gradient import gradients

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
    size, streams, blocks = min(n_particles, ROUND), Streams(generator), probability_blocks(target)

    def work(rows: slice) -> tuple[Tensor, Tensor]:
        own = streams[rows]
        rounds = [estimate_log_prob(target[rows], size, own) for _ in range(n_particles // size)]
        log_probs, errors = (torch.stack(part) for part in zip(*rounds, strict=True))
        return log_probs.logsumexp(0) - math.log(len(rounds)), errors.square().sum(0).sqrt() / len(rounds)

    with threads_for_blocks() if len(blocks) > 1 and can_fuse(target) else nullcontext():
        for rows, found in zip(blocks, in_order(work, blocks), strict=True):
            log_prob[rows], error[rows] = found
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
        generator = torch.Generator(slope.device).manual_seed(seed)
        mean, covariance, lower, upper = (part.detach() for part in inputs)
        found = gradients(Target(mean, covariance, lower, upper, dof), slope.detach(), n_particles, generator)
        return *(_Final.apply(gradient, slope, *inputs) for gradient in found), None, None, None


class _Final(torch.autograd.Function):
    """A gradient that says so if it is differentiated again, where autograd would take it for a constant."""

    @staticmethod
    def forward(context: Any, gradient: Tensor, *sources: Tensor) -> Tensor:
        return gradient.clone()

    @staticmethod
    def backward(context: Any, slope: Tensor) -> None:
        raise ProbitError("box_log_prob has no second derivatives.")
