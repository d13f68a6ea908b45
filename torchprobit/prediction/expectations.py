"""The mean of one coordinate within a box, from the box's probability, so that autograd can follow it too.

For a normal, by Stein's identity,  E[(z_j - mean_j) 1(box)]  is the slope of the probability as the mean moves along
column j of sigma. For a Student t it is the same slope for the t with two degrees of freedom fewer, and a scale matrix
that is dof / (dof - 2) times as large. Both hold as well where some coordinates are points.
"""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchprobit.errors import ProbitError
from torchprobit.inference.smooth import log_probs
from torchprobit.model import Target

#: Half the step of the central difference, in standard deviations. Its error is about STEP^2 / 10.
STEP = 1e-3
#: The identity uses a t with two degrees of freedom fewer. Below this limit, that t has tails too heavy for particles.
FEWEST_DOF = 2.5
#: The number of independent estimates whose spread gives a Monte Carlo error, itself good to about a quarter.
REPLICATES = 8


def with_means(
    targets: Sequence[Target], place: int, n_particles: int, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """The boxes' log probabilities, and how far each box shifts the mean of the coordinate at `place`; `[S, n]`
    each.
    """
    first, dof = targets[0], targets[0].dof
    if dof < FEWEST_DOF:
        raise ProbitError(f"An expected value needs a Student t with at least {FEWEST_DOF:g} degrees of freedom.")
    if not (kept := (first.lower.isfinite() | first.upper.isfinite()).any(0)).any():
        zeros = first.mean.new_zeros(len(targets), len(first))
        return zeros, zeros
    growth, moved = 1 if first.is_normal else dof / (dof - 2), []
    for sign in 1, -1:
        for target in targets:
            lighter = (
                target
                if first.is_normal
                else Target(target.mean, target.covariance * growth, target.lower, target.upper, dof - 2)
            )
            moved.append(lighter._with(mean=target.mean + sign * STEP * lighter.covariance[..., place]))
    batches = [[*targets, *moved]] if first.is_normal else [targets, moved]
    found = [log_probs([each.marginal(kept) for each in batch], n_particles, generator) for batch in batches]
    plain, above, below = torch.cat(found).tensor_split(3)
    return plain, ((above - plain).expm1() - (below - plain).expm1()) / (2 * STEP)


def replicated(
    estimate: Callable[[int], Tensor], n_particles: int, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """The mean of independent estimates that divide the particles between them, and its Monte Carlo error.

    An estimate that draws no random numbers is exact, and is made only once.
    """
    before = generator.get_state()
    count = max(32, n_particles // REPLICATES)
    first = estimate(count)
    if generator.get_state().equal(before):
        return first, torch.zeros_like(first)
    every = torch.stack([first, *(estimate(count) for _ in range(REPLICATES - 1))])
    return every.mean(0), every.std(0) / math.sqrt(REPLICATES)
