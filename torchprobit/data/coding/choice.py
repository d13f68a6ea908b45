"""A choice: a row for each chooser and alternative on offer, and an outcome that marks the one chosen.

The latent coordinates are the utilities' differences from that of the first alternative, the base.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import Any, Self

import numpy as np
import pandas as pd
from torch import Tensor

from torchprobit.data import checks
from torchprobit.data.categories import Categories
from torchprobit.data.coding.base import Coding, Identified, Matrices, Terms
from torchprobit.data.coding.constraints import Constraints
from torchprobit.data.coding.layout import LongLayout
from torchprobit.data.coding.long import LongCoding, in_given_order, require_one_outcome
from torchprobit.data.formulas.covariates import Covariates
from torchprobit.data.formulas.equations import Equation
from torchprobit.data.rules import rules_of
from torchprobit.data.specification import Specification
from torchprobit.data.values.words import label
from torchprobit.errors import ProbitError
from torchprobit.model.design import Design
from torchprobit.model.observations import Observations
from torchprobit.model.problem import coefficient_name
from torchprobit.model.shards import Shards
from torchprobit.numerics.devices import on_host
from torchprobit.options import option


class ChoiceCoding(LongCoding):
    @classmethod
    def checked(cls, specification: Specification, equations: list[Equation]) -> list[Equation]:
        """With no bar, each alternative gets only a constant, and only if the formula has an intercept."""
        require_one_outcome(equations)
        (equation,) = equations
        if declared := [each.keyword for each in equation.declarations.values()]:
            raise ProbitError(f"With {option('response', 'multinomial')} the outcome is a choice, not {declared[0]}().")
        if len(equation.parts) > 2:
            raise ProbitError(
                f"The formula {equation.right!r} may have one bar with {option('response', 'multinomial')}, not more."
            )
        if len(equation.parts) == 1:
            equation = replace(
                equation, right=f"{equation.right} | {int(any(term == '1' for term in equation.parts[0]))}"
            )
        return [equation]

    @classmethod
    def rows_needed(cls, specification: Specification, table: pd.DataFrame, outcomes: list[str]) -> np.ndarray:
        return np.ones(len(table), dtype=bool)

    @classmethod
    def lost_with(cls, specification: Specification, table: pd.DataFrame, incomplete: np.ndarray) -> np.ndarray:
        """A whole choice is dropped, since without one rival it would be a different choice."""
        return table[specification.id].isin(table[specification.id][incomplete]).to_numpy()

    @classmethod
    def learn(cls, specification: Specification, equations: list[Equation], table: pd.DataFrame, **known: Any) -> Self:
        coding = super().learn(specification, equations, table, **known)
        if any(term.startswith("offset(") for term in coding.chooser.names):
            raise ProbitError("An offset goes before the bar: one that all alternatives share would cancel.")
        return coding

    @classmethod
    def _categories(cls, specification: Specification, column: pd.Series) -> Categories:
        levels = specification.levels_of(str(column.name)) if isinstance(specification.levels, dict) else None
        return rules_of(specification).categories("binary", column, levels)

    @classmethod
    def _occasions(cls, specification: Specification, table: pd.DataFrame) -> dict[str, Any]:
        """The alternatives in the order given. Otherwise words are in order of appearance, and numbers are sorted."""
        column = table[specification.occasion]
        if column.nunique() < 2:
            raise ProbitError(
                f"{option('response', 'multinomial')} needs at least two alternatives, but {column.name} has one."
            )
        if (order := specification.levels_of(str(column.name))) is not None:
            return {"occasions": in_given_order(column, order, "alternative")}
        has_order = column.dtype.kind in "iufb" or isinstance(column.dtype, pd.CategoricalDtype)
        return {"occasions": [*map(label, pd.factorize(column, sort=has_order)[1])]}

    def _effects_of(self, equation: Equation, term: str) -> dict[str, int | None]:
        """A random intercept is a constant for each alternative but the base."""
        if term != "Intercept":
            return {term: None}
        return {coefficient_name(name, term): place for place, name in enumerate(self.outcomes)}

    def identified(self, matrices: Matrices, table: pd.DataFrame, shards: Shards) -> Identified:
        """Only differences between alternatives count."""
        matrix, layout = matrices[None], self.layout(table)
        chosen = self.codes(table, layout)[:, 0]
        values = layout.spread(matrix.to_numpy(dtype=float), 0.0)
        winner = np.nan_to_num(chosen).astype(int)
        rivals = layout.present & (np.arange(values.shape[1]) != winner[:, None]) & ~np.isnan(chosen)[:, None]
        if not shards.any(rivals.any()):
            raise ProbitError(f"{option('response', 'multinomial')} needs choosers with at least two alternatives.")
        leads = pd.DataFrame((values[np.arange(len(values)), winner][:, None] - values)[rivals], columns=matrix.columns)
        floors = rules_of(self.specification).collinear_floors
        leads, aliases = checks.drop_collinear(leads, np.ones(len(leads), dtype=bool), floors, shards)
        if leads.empty:
            raise ProbitError("The choice has no coefficient left to estimate.")
        by_name = {coefficient_name(*pair): pair for pair in product(self.outcomes, self.chooser.names)}
        terms: Terms = [by_name.get(name, (None, name)) for name in leads.columns]
        return Identified({None: matrix[leads.columns]}, terms, dict.fromkeys(self.columns, aliases) if aliases else {})

    def constant_outcomes(self, codes: np.ndarray, shards: Shards) -> list[str]:
        """The alternatives that nobody chose."""
        counts = shards.summed((codes == np.arange(len(self.occasions))).sum(0))
        return [
            f"{self.responses[0].name}={text}" for text, count in zip(self.occasions, counts, strict=True) if not count
        ]

    def fixed_correlations(self, constraints: Constraints) -> dict[tuple[int, int], float]:
        entries = (f"sigma[{first}, {second}]" for first, second in product(self.outcomes, repeat=2))
        constraints.refuse(entries, f"entries of sigma in {option('response', 'multinomial')}")
        return super().fixed_correlations(constraints)

    def notes(self) -> list[str]:
        base, first = self.occasions[:2]
        scale = f"Utilities are differences from {base}. The variance of {first} minus {base} is fixed at 2."
        return [*Coding.notes(self), scale]

    @property
    def chooser(self) -> Covariates:
        """The terms after the bar."""
        return self.covariates[1]

    @property
    def outcomes(self) -> list[str]:
        return self.occasions[1:]

    @property
    def responses(self) -> list[Categories]:
        return [Categories(next(iter(self.columns)), self.occasions)]

    def times(self) -> None:
        return None

    def marginals(self) -> dict[str, tuple[int, int]]:
        return {text: (0, code) for code, text in enumerate(self.occasions)}

    def category_keys(self, categories: Categories) -> Sequence[str]:
        return categories.labels

    def changeable(self) -> list[str]:
        """Not the alternative itself, which a term such as `cost:mode` reads."""
        return [name for name in self.inputs if name != self.specification.occasion]

    def places_of_change(self, name: str, layout: LongLayout | None, n_rows: int) -> dict[str, np.ndarray]:
        """An attribute changes for one alternative at a time."""
        if layout is None or self.describes_the_unit(name):
            return super().places_of_change(name, layout, n_rows)
        return {f"{name}[{text}]": layout.occasion == i for i, text in enumerate(self.occasions)}

    def describes_the_unit(self, name: str) -> bool:
        return name in self.chooser.inputs

    def matrices(self, table: pd.DataFrame, layout: LongLayout, needed: Sequence[np.ndarray | None]) -> Matrices:
        matrix, traits = (covariates(table, np.ones(len(table), dtype=bool)) for covariates in self.covariates)
        for term, column in traits.items():
            layout.one_each(column.to_numpy(), f"The chooser term {term}")
        by_alternative = {
            coefficient_name(alternative, str(term)): column * (layout.occasion == position)
            for position, alternative in enumerate(self.outcomes, start=1)
            for term, column in traits.items()
        }
        return {None: matrix.drop(columns="Intercept", errors="ignore").assign(**by_alternative)}

    def _by_coordinate(self, by_occasion: Tensor, layout: LongLayout) -> Tensor:
        # What stands for an alternative not on offer is immaterial, but far from the others it magnifies noise.
        offered = on_host(layout.present)[..., None]
        filled = by_occasion.where(offered, by_occasion.sum(1, keepdim=True) / offered.sum(1, keepdim=True))
        return filled[:, 1:] - filled[:, :1]

    def present(self, matrices: Matrices, layout: LongLayout) -> np.ndarray:
        return np.ones((len(layout.ids), 1), dtype=bool)

    def unsupported(self, matrices: Matrices, layout: LongLayout, nearby: Matrices | None = None) -> np.ndarray:
        return np.asarray(super().unsupported(matrices, layout, nearby).any(1, keepdims=True))

    def _compared(self, values: np.ndarray, layout: LongLayout) -> np.ndarray:
        return values - values[np.unique(layout.unit, return_index=True)[1]][layout.unit]

    def codes(self, table: pd.DataFrame, layout: LongLayout) -> np.ndarray:
        marks = super().codes(table, layout)
        picks = (marks == 1).sum(1)
        unknowns = (np.isnan(marks) & layout.present).any(1)
        if (wrong := (picks > 1) | ((picks == 0) & ~unknowns)).any():
            (marks_a_choice,) = self.columns.values()
            raise ProbitError(
                f"{self.specification.id} {layout.ids[wrong.argmax()]} has chosen {picks[wrong.argmax()]} "
                f"alternatives. {option('response', 'multinomial')} needs exactly one for each. The value that marks "
                f"a choice is taken to be {marks_a_choice.labels[1]}; "
                f"{option('levels', {marks_a_choice.name: marks_a_choice.labels[::-1]})} makes it the other."
            )
        return np.where(picks == 1, (marks == 1).argmax(1), np.nan)[:, None]

    def can_occur(self, codes: np.ndarray, layout: LongLayout, n_units: int) -> np.ndarray:
        return layout.present[:, int(codes[0])]

    def coordinates_of(self, codes: np.ndarray) -> np.ndarray:
        return np.ones(len(self.outcomes), dtype=bool)

    def codes_of(self, latent: np.ndarray, thresholds: np.ndarray, layout: LongLayout) -> np.ndarray:
        utilities = np.concatenate([np.zeros_like(latent[..., :1]), latent], axis=-1)
        return np.where(layout.present, utilities, -np.inf).argmax(-1)[..., None]

    def has_latent(self, has_response: np.ndarray, layout: LongLayout) -> np.ndarray:
        return layout.present[:, 1:] & layout.present[:, :1]

    def _boxes(self, design: Design, responses: Tensor, layout: LongLayout, weights: Tensor) -> Observations:
        offered = on_host(layout.present) & responses.isfinite()
        return Observations.choices(design, responses[:, 0].nan_to_num().long(), offered, weights)
