"""A box's log probability and its gradient as PyTorch operators.

Everything that reads values happens inside them, and each says what shapes it returns and how it takes another batch
dimension. So `torch.func` and `torch.compile` treat them as they do a built-in. `torch.library.custom_op` would import
the compiler, which takes seconds, and does not support `torch.func.grad`.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor

from torchprobit.errors import ProbitError
from torchprobit.model.responses.binary import orthants
from torchprobit.model.target import Target
from torchprobit.numerics.linalg import at_first
from torchprobit.numerics.modes import default_modes
from torchprobit.numerics.seeds import seeded
from torchprobit.numerics.threads import Streams, in_order, threads_for_blocks
from torchprobit.samplers.ghk.fused import can_fuse
from torchprobit.samplers.ghk.sampler import estimate_log_prob, probability_blocks
from torchprobit.samplers.ghk.smooth import is_univariate_normal, univariate_log_prob
from torchprobit.truncated.batch import Batch
from torchprobit.truncated.gradient import ROUND, gradients

#: An error this large means that one group of particles has all the weight, so that the estimate cannot be trusted.
COLLAPSED = 0.999
BOXES = "Tensor mean, Tensor covariance, Tensor lower, Tensor upper, float dof, int n_particles, Tensor seed"


def log_prob_and_error(target: Target, n_particles: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """`[N]` each, without gradients, for a float64 target with no empty box and a power of 2 of particles."""
    log_prob, error = target.mean.new_zeros(2, len(target))
    if is_univariate_normal(target):
        return univariate_log_prob(target), error
    size = min(n_particles, ROUND)
    streams = Streams(generator)
    blocks = probability_blocks(target)

    def work(rows: slice) -> tuple[Tensor, Tensor]:
        stream = streams[rows]
        rounds = [estimate_log_prob(target[rows], size, stream) for _ in range(n_particles // size)]
        log_probs, errors = (torch.stack(part) for part in zip(*rounds, strict=True))
        return log_probs.logsumexp(0) - math.log(len(rounds)), errors.square().sum(0).sqrt() / len(rounds)

    with threads_for_blocks() if len(blocks) > 1 and can_fuse(target) else nullcontext():
        for rows, found in zip(blocks, in_order(work, blocks), strict=True):
            log_prob[rows], error[rows] = found
    return log_prob.clamp_(max=0), error


class LogProb(torch.autograd.Function):
    """The log probability. It keeps no particles: the backward pass draws them again, a block at a time."""

    generate_vmap_rule = True

    @staticmethod
    def forward(
        mean: Tensor,
        covariance: Tensor,
        lower: Tensor,
        upper: Tensor,
        dof: float,
        size: int,
        seed: Tensor,
        strict: bool,
    ) -> tuple[Tensor, Tensor]:
        """With `size` particles. If `strict`, weights that collapse are an error."""
        return torch.ops.torchprobit.log_prob(mean, covariance, lower, upper, dof, size, seed, strict)

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
        context.save_for_backward(*inputs[:4], inputs[6])
        context.dof, context.size = inputs[4:6]
        context.mark_non_differentiable(output[1])

    @staticmethod
    def backward(context: Any, slope: Tensor, _: Tensor) -> tuple[Tensor | None, ...]:
        *boxes, seed = context.saved_tensors
        return *_Gradients.apply(*boxes, context.dof, context.size, seed, slope), None, None, None, None


class _Gradients(torch.autograd.Function):
    """The gradient as a function that refuses to be differentiated. Otherwise autograd would take it for a constant."""

    generate_vmap_rule = True

    @staticmethod
    def forward(
        mean: Tensor,
        covariance: Tensor,
        lower: Tensor,
        upper: Tensor,
        dof: float,
        size: int,
        seed: Tensor,
        slope: Tensor,
    ) -> tuple[Tensor, ...]:
        return torch.ops.torchprobit.gradients(mean, covariance, lower, upper, dof, size, seed, slope)

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        pass

    @staticmethod
    def backward(context: Any, *slopes: Tensor) -> None:
        raise ProbitError("box_log_prob has no second derivatives.")


def _log_prob(*arguments: Any) -> tuple[Tensor, Tensor]:
    batch = Batch(*arguments[:5]).checked()
    size, seed, strict = arguments[5:]
    filled = ~batch.empty_boxes()
    target, generator = _filled(batch, seed)
    found, found_error = log_prob_and_error(target, size, generator)
    log_prob = found.new_full(batch.shape, -math.inf).masked_scatter_(filled, found)
    error = found.new_zeros(batch.shape).masked_scatter_(filled, found_error)
    is_sound = log_prob.isfinite() & ((error < COLLAPSED) | (error < -1e-12 * log_prob) | (not strict))
    if (failed := filled & ~is_sound).any():
        raise ProbitError(
            f"The box{at_first(failed)} is too far in the tail, or its covariance too nearly singular, to be computed "
            "with these particles."
        )
    return log_prob, error


def _gradients(*arguments: Any) -> tuple[Tensor, ...]:
    batch = Batch(*arguments[:5])
    size, seed, slope = arguments[5:]
    filled = ~batch.empty_boxes().flatten()
    target, generator = _filled(batch, seed)

    def in_place(rows: Tensor) -> Tensor:
        return batch.restore(rows.new_zeros(len(filled), *rows.shape[1:]).index_put_((filled,), rows))

    mean, covariance, lower, upper = gradients(target, slope.flatten()[filled], size, generator)
    if covariance.ndim > 2:
        covariance = in_place(covariance).sum_to_size(batch.covariance.shape)
    return in_place(mean), ((covariance + covariance.mT) / 2).contiguous(), in_place(lower), in_place(upper)


def _require_filled(mean: Tensor, covariance: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    if (empty := Batch(mean, covariance, lower, upper, math.inf).checked().empty_boxes()).any():
        raise ProbitError(f"The box{at_first(empty)} is empty: lower must be below upper.")
    return mean.new_zeros(())


def _filled(batch: Batch, seed: Tensor) -> tuple[Target, torch.Generator]:
    """The boxes that are not empty, and a generator. Each box gets its own stream, so one seed serves a whole
    `vmap`.
    """
    whole, empty = batch.flat(), batch.empty_boxes().flatten()
    generator = seeded(int(seed.flatten()[0]) % 2**64, empty.device)
    return whole[~empty] if empty.any() else whole, generator


def _in_front(parts: Sequence[Any], dims: Sequence[int | None], size: int) -> list[Any]:
    """An operator's arguments, as a batch whose first dimension is that of a `vmap`."""
    moved = list(parts)
    for place, (part, dim) in enumerate(zip(parts, dims, strict=True)):
        if isinstance(part, Tensor):
            moved[place] = part.expand(size, *part.shape) if dim is None else part.movedim(dim, 0)
    moved[1] = moved[1][(slice(None), *[None] * (moved[0].ndim + 1 - moved[1].ndim))]
    return moved


def _mapped_log_prob(info: Any, dims: Sequence[int | None], *parts: Any) -> tuple[Any, tuple[int, ...]]:
    mean, covariance, *rest = _in_front(parts, dims, info.batch_size)
    return torch.ops.torchprobit.log_prob(mean, parts[1] if dims[1] is None else covariance, *rest), (0, 0)


def _mapped_gradients(info: Any, dims: Sequence[int | None], *parts: Any) -> tuple[Any, tuple[int, ...]]:
    mean, covariance, *bounds = torch.ops.torchprobit.gradients(*_in_front(parts, dims, info.batch_size))
    spare = covariance.ndim - parts[1].ndim - (dims[1] is None)
    return (mean, covariance.flatten(0, spare), *bounds), (0, 0, 0, 0)


def _define(name: str, schema: str, run: Callable[..., Any], shapes: Callable[..., Any], mapped: Any) -> None:
    def run_alone(*arguments: Any) -> Any:
        with default_modes(), torch.no_grad():
            return run(*(each.detach() if isinstance(each, Tensor) else each for each in arguments))

    _library.define(name + schema)
    _library.impl(name, run_alone, "CompositeExplicitAutograd")
    _library.impl(name, torch.library.fallthrough_kernel, "Autograd")  # The gradient uses autograd itself.
    torch.library.register_fake(f"torchprobit::{name}", shapes, lib=_library)
    torch.library.register_vmap(f"torchprobit::{name}", mapped, lib=_library)


_library = torch.library.Library("torchprobit", "DEF")
_define(
    "log_prob",
    f"({BOXES}, bool strict) -> (Tensor, Tensor)",
    _log_prob,
    lambda mean, *_: (mean.new_empty(mean.shape[:-1]), mean.new_empty(mean.shape[:-1])),
    _mapped_log_prob,
)
_define(
    "gradients",
    f"({BOXES}, Tensor slope) -> (Tensor, Tensor, Tensor, Tensor)",
    _gradients,
    lambda *parts: tuple(part.new_empty(part.shape) for part in parts[:4]),
    _mapped_gradients,
)
_define(
    "require_filled",
    "(Tensor mean, Tensor covariance, Tensor lower, Tensor upper) -> Tensor",
    _require_filled,
    lambda mean, *_: mean.new_empty(()),
    lambda info, dims, *parts: (torch.ops.torchprobit.require_filled(*_in_front(parts, dims, info.batch_size)), None),
)
_define(
    "orthants",
    "(Tensor labels) -> (Tensor, Tensor)",
    lambda labels: orthants(labels.contiguous()),
    lambda labels: tuple(labels.new_empty(labels.shape, dtype=torch.float64) for _ in range(2)),
    lambda _, dims, labels: (torch.ops.torchprobit.orthants(labels), dims * 2),
)
