"""The part of a Coding that is about measured outcomes."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchprobit.data.categories import Categories
from torchprobit.data.coding.layout import LongLayout
from torchprobit.data.measures import Measure
from torchprobit.data.outcomes import Outcome
from torchprobit.model.scales import Scales
from torchprobit.numerics.devices import on_host


class Measuring(ABC):
    columns: dict[str, Categories]
    deviations: dict[str, float | None]

    @property
    @abstractmethod
    def outcomes(self) -> list[str]:
        """The names of the p latent coordinates."""

    @property
    @abstractmethod
    def responses(self) -> list[Categories]:
        """The categories of each of a unit's q responses, which are its outcomes, its occasions, or its one choice."""

    @property
    @abstractmethod
    def level_labels(self) -> tuple[str, ...]:
        """The levels of `covariance_by`, such as `age=22`."""

    @cached_property
    def measures(self) -> dict[str, Measure]:
        """The measured outcome columns: the continuous, censored and interval ones."""
        return {name: each for name, each in self.columns.items() if isinstance(each, Measure)}

    @cached_property
    def is_measured(self) -> np.ndarray:
        """Marks `[q]` of the measured responses."""
        return np.array([isinstance(each, Measure) for each in self.responses])

    @cached_property
    def scales(self) -> Scales | None:
        if not (deviations := self.deviations):
            return None
        coordinates = [*self.columns] if deviations.keys() <= self.columns.keys() else self.outcomes
        free = [name for name, value in deviations.items() if value is None]
        scales = Scales(
            tuple(free),
            is_measured=on_host([name in deviations for name in coordinates], torch.bool),
            owner=on_host([[name == owner for owner in free] for name in coordinates], torch.float64),
            held=on_host([deviations.get(name, 1) or 0 for name in coordinates], torch.float64),
            unit=on_host(np.ones(len(coordinates))),
        )
        return scales.for_levels(self.level_labels) if self.level_labels else scales

    def cells(self, codes: np.ndarray, table: pd.DataFrame, layout: Any) -> np.ndarray | None:
        """`[N, q, 2]`: the ends of the interval in which each measured response `[N, q]` lies, if there are any."""
        if not self.measures:
            return None
        cells = np.tile([-np.inf, np.inf], (*codes.shape, 1))
        for measure, places in self._places_of_measures():
            if (is_seen := ~np.isnan(codes[:, places])).any():
                cells[:, places][is_seen] = measure.cells(codes[:, places], table, partial(_arranged, layout))[is_seen]
        return cells

    def measured_kinds(self, table: pd.DataFrame, layout: Any) -> Iterator[tuple[Measure, slice, Outcome]]:
        """Each measured outcome with its places among the q responses, and its kind with the table's limits
        `[N, places]`.
        """
        for measure, places in self._places_of_measures():
            with measure.named():
                kind = measure.for_prediction(table, partial(_arranged, layout))
                kind.limits()
            yield measure, places, kind

    def _places_of_measures(self) -> Iterator[tuple[Measure, slice]]:
        for name, measure in self.measures.items():
            place = [*self.columns].index(name)
            yield measure, slice(place, None if len(self.columns) == 1 else place + 1)


def _arranged(layout: LongLayout | None, column: np.ndarray) -> np.ndarray:
    return column[:, None] if layout is None else layout.spread(column, np.nan)
