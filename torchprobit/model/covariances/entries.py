"""Structures whose parameters are entries of sigma."""

from collections.abc import Mapping
from dataclasses import replace

import torch
from torch import Tensor

from torchprobit.model.covariances.base import Covariance
from torchprobit.model.fixed_point import constrained_covariance
from torchprobit.model.space import ParameterSpace


class Unstructured(Covariance):
    """Every entry is free that the invariance leaves so."""

    restricts, suits_differences = False, True

    def space(self, free: ParameterSpace) -> ParameterSpace:
        return free

    def maximise(self, scatter: Tensor, sigma: Tensor, space: ParameterSpace) -> Tensor:
        held, (row, column) = torch.ones_like(sigma, dtype=torch.bool), space.entries.T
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

    def space(self, free: ParameterSpace) -> ParameterSpace:
        return replace(free, entries=free.entries[:0])

    def maximise(self, scatter: Tensor, sigma: Tensor, space: ParameterSpace) -> Tensor:
        return sigma
