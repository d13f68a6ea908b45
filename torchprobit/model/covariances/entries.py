"""Structures whose parameters are entries of sigma."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchprobit.model.covariances.base import Covariance
from torchprobit.model.fixed_point import constrained_covariance
from torchprobit.model.space import ParameterSpace
from torchprobit.model.structures import MOST_DENSE, Batch, Markov, Structure


class Unstructured(Covariance):
    """Every entry is free that the invariance leaves so."""

    restricts, suits_differences, needs_occasions, _most_outcomes = False, True, True, MOST_DENSE

    def space(self, free: ParameterSpace) -> ParameterSpace:
        return free

    def maximise(self, scatter: Tensor, sigma: Tensor, space: ParameterSpace) -> Tensor:
        held = torch.ones_like(sigma, dtype=torch.bool)
        row, column = space.entries.T
        held[row, column] = held[column, row] = False
        return constrained_covariance(scatter, sigma, held)

    def with_fixed(self, correlations: dict[tuple[int, int], float]) -> Covariance:
        return FixedEntries(correlations=correlations)


class FixedEntries(Unstructured):
    """Some correlations are given, by their row and column."""

    restricts, suits_differences = True, False

    def __init__(self, *, correlations: Mapping[tuple[int, int], float]) -> None:
        self.correlations = dict(correlations)

    def space(self, free: ParameterSpace) -> ParameterSpace:
        values = torch.eye(free.n_outcomes, dtype=torch.float64, device=free.entries.device)
        held = values.bool()
        for (i, j), value in self.correlations.items():
            held[i, j] = held[j, i] = True
            values[i, j] = values[j, i] = value
        return replace(free, entries=(~held).triu().nonzero(), held=values)


class Independent(Covariance):
    """Nothing is free: the outcomes, or a choice's utilities, are independent with variance 1."""

    suits_differences = True

    def names(self, outcomes: Sequence[str]) -> list[str]:
        return []

    def structure(self, theta: Tensor, batch: Batch) -> Structure:
        return Markov(theta.new_zeros(batch.size - 1))

    def space(self, free: ParameterSpace) -> ParameterSpace:
        """A choice's utilities are differences, whose covariance the free space holds."""
        is_dense = free.held is not None or free.n_outcomes == 1
        return replace(free, entries=free.entries[:0]) if is_dense else super().space(free)

    def maximise(self, scatter: Tensor, sigma: Tensor, space: ParameterSpace) -> Tensor:
        return sigma
