"""Resampling schemes. Each turns weights `[N, M]` into a running total `[N, M]` of offspring, which ends at `size`."""

from collections.abc import Callable

import torch
from torch import Tensor

Scheme = Callable[[Tensor, int, torch.Generator], Tensor]


def systematic(weights: Tensor, size: int, generator: torch.Generator) -> Tensor:
    """One uniform, repeated in each of `size` strata."""
    shift = _uniform(weights, 1, generator)
    return (_cumulative(weights) * size + shift).long().clamp_(max=size)


def stratified(weights: Tensor, size: int, generator: torch.Generator) -> Tensor:
    """An independent uniform in each stratum."""
    position = _cumulative(weights) * size
    shift = _uniform(weights, size + 1, generator).gather(1, position.long())
    return (position + shift).long().clamp_(max=size)


def multinomial(weights: Tensor, size: int, generator: torch.Generator) -> Tensor:
    """Independent draws."""
    return _draw_counts(weights, weights.new_ones(len(weights), size, dtype=torch.long), generator).cumsum(1)


def residual(weights: Tensor, size: int, generator: torch.Generator) -> Tensor:
    """The whole part of each expected count, and independent draws for the rest."""
    expected = weights.double() / weights.double().sum(1, keepdim=True) * size
    whole = expected.long()
    wanted = torch.arange(size, device=weights.device) < size - whole.sum(1, keepdim=True)
    # The tiny addition keeps the draw defined in a row with no fractions left, where no draw is used.
    return (whole + _draw_counts(expected.frac() + 1e-12 * expected, wanted.long(), generator)).cumsum(1)


SCHEMES: dict[str, Scheme] = {scheme.__name__: scheme for scheme in (systematic, stratified, multinomial, residual)}


def ancestors(running_total: Tensor, size: int) -> Tensor:
    """The parent `[N, size]` of each offspring. Counting avoids a binary search, which is ten times slower."""
    ends = running_total.new_zeros(len(running_total), size + 1)
    return ends.scatter_add_(1, running_total, torch.ones_like(running_total))[:, :size].cumsum(1)


def _cumulative(weights: Tensor) -> Tensor:
    total = weights.cumsum(1, dtype=torch.float64)
    return total / total[:, -1:]


def _uniform(weights: Tensor, columns: int, generator: torch.Generator) -> Tensor:
    return weights.new_empty(len(weights), columns, dtype=torch.float64).uniform_(generator=generator)


def _draw_counts(weights: Tensor, wanted: Tensor, generator: torch.Generator) -> Tensor:
    """How often each particle comes up in the independent draws marked 1 in `wanted` `[N, size]`."""
    drawn = torch.searchsorted(_cumulative(weights), _uniform(weights, wanted.shape[1], generator), right=True)
    return wanted.new_zeros(weights.shape).scatter_add_(1, drawn, wanted)
