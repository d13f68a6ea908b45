"""A long table: a row for each id and occasion, with one outcome column and coefficients that the occasions share."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from torchprobit.data.categories import Categories
from torchprobit.data.coding.base import Coding, Matrices, Offsets
from torchprobit.data.coding.layout import LongLayout, places_of
from torchprobit.data.formulas.equations import Equation
from torchprobit.data.rules import rules_of
from torchprobit.data.specification import Specification
from torchprobit.data.values.times import time_readings
from torchprobit.data.values.words import label
from torchprobit.errors import ProbitError
from torchprobit.model.design import Design, SharedCoefficients
from torchprobit.model.structures import MOST_DENSE
from torchprobit.numerics.devices import on_host


class LongCoding(Coding):
    @classmethod
    def checked(cls, specification: Specification, equations: list[Equation]) -> list[Equation]:
        require_one_outcome(equations)
        return super().checked(specification, equations)

    @classmethod
    def _occasions(cls, specification: Specification, table: pd.DataFrame) -> dict[str, Any]:
        column, levels = table[specification.occasion], specification.levels
        if isinstance(levels, Mapping) and column.name in levels:
            return {"occasions": in_given_order(column, specification.levels_of(str(column.name)) or [], "occasion")}
        found = rules_of(specification).occasions(column, table[specification.id])
        return {"occasions": found.labels, "is_ordered": found.is_ordered, "order_is_guess": found.is_guess}

    def notes(self) -> list[str]:
        is_obvious = all(text.lstrip("-").replace(".", "", 1).isdigit() for text in self.occasions)
        shown = (
            self.occasions if len(self.occasions) <= MOST_DENSE else [*self.occasions[:3], "...", self.occasions[-1]]
        )
        order = f"{self.specification.occasion}: {' < '.join(shown)}."
        return super().notes() + [order] * (self.is_ordered and not is_obvious)

    @property
    def outcomes(self) -> list[str]:
        return self.occasions

    @cached_property
    def responses(self) -> list[Categories]:
        (categories,) = self.columns.values()
        return [replace(categories, name=name) for name in self.occasions]

    def times(self) -> list[float] | None:
        readings = [*time_readings(self.occasions).values()]
        if len(readings) > 1 and self.is_ordered:  # The order that was settled may settle the reading too.
            readings = [reading for reading in readings if (np.diff(reading) > 0).all()]
        return readings[0].tolist() if len(readings) == 1 and len(set(readings[0])) == len(self.occasions) else None

    def describes_the_unit(self, name: str) -> bool:
        return False

    def layout(self, table: pd.DataFrame) -> LongLayout:
        return LongLayout(table[self.specification.id], table[self.specification.occasion], self.occasions)

    def matrices(self, table: pd.DataFrame, layout: LongLayout, needed: Sequence[np.ndarray | None]) -> Matrices:
        return {None: self.covariates[0](table, needed[0])}

    def design(self, matrices: Matrices, offsets: Offsets, layout: LongLayout) -> tuple[Design, Tensor]:
        columns = np.nan_to_num(np.column_stack([matrices[None].to_numpy(dtype=float), offsets[None]]), copy=False)
        spread = self._by_coordinate(on_host(layout.spread(columns, 0.0)), layout)
        return SharedCoefficients(spread[..., :-1].contiguous()), spread[..., -1]

    def _on_cells(self, layout: LongLayout, column: np.ndarray) -> Tensor:
        return self._by_coordinate(on_host(layout.spread(column[:, None], 0.0)), layout)[..., 0]

    def _by_coordinate(self, by_occasion: Tensor, layout: LongLayout) -> Tensor:
        return by_occasion

    def present(self, matrices: Matrices, layout: LongLayout) -> np.ndarray:
        return layout.spread(super().present(matrices, layout)[:, 0], False)

    def unsupported(self, matrices: Matrices, layout: LongLayout, nearby: Matrices | None = None) -> np.ndarray:
        return layout.spread(super().unsupported(matrices, layout, nearby)[:, 0], False)

    def codes(self, table: pd.DataFrame, layout: LongLayout) -> np.ndarray:
        return layout.spread(super().codes(table, layout)[:, 0], np.nan)


def require_one_outcome(equations: list[Equation]) -> None:
    if (count := sum(len(equation.outcomes) for equation in equations)) > 1:
        raise ProbitError(f"A long table has one outcome column, but the formula names {count}.")


def in_given_order(column: pd.Series, order: Sequence[Any], what: str) -> list[str]:
    """The column's labels, in the order of the user's levels."""
    found = [*map(label, column.unique())]
    given = [*map(label, order)]
    try:
        spelt = dict(zip(places_of(found, given, column.name), found, strict=True))
    except ProbitError:
        spelt = {}
    if sorted(spelt) != list(range(len(given))):
        raise ProbitError(f"The levels of {column.name} must name each {what} once: {', '.join(found)}.")
    return [text if text in found else spelt[place] for place, text in enumerate(given)]
