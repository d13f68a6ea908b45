"""The probability of a box."""

from typing import Any, Literal, overload

import torch
from torch import Tensor

from torchprobit.errors import require_flag, require_particles, require_seed
from torchprobit.numerics.devices import where_float64_works
from torchprobit.truncated.batch import Batch, device_of, summable
from torchprobit.truncated.operators import LogProb

#: The default particles for each box.
N_PARTICLES = 1024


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
    given = mean, covariance, lower, upper
    device = device_of(*given)
    signed = (int(seed) + 2**63) % 2**64 - 2**63
    parts: list[Any] = [where_float64_works(part) if isinstance(part, Tensor) else part for part in given]
    batch = Batch.of(parts[0], parts[1], parts[2], parts[3], dof)
    found = log_prob_of_batch(batch, power_of_two(n_particles), torch.tensor(signed, device="cpu"))
    log_prob, error = (part.to(summable(batch.dtype)).to(device) for part in found)
    return (log_prob, error) if return_error else log_prob


def log_prob_of_batch(batch: Batch, n_particles: int, seed: Tensor, strict: bool = True) -> tuple[Tensor, Tensor]:
    """`[*batch]` in float64, and its error."""
    return LogProb.apply(batch.mean, batch.covariance, batch.lower, batch.upper, batch.dof, n_particles, seed, strict)


def power_of_two(n_particles: int) -> int:
    require_particles("n_particles", n_particles, least=16)
    return 1 << (int(n_particles) - 1).bit_length()
