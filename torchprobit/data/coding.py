"""How a table becomes designs and boxes: learnt from the fitted table, and applied in the same way to any other."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
from torch import Tensor

from torchprobit.data.constraints import Constraints
from torchprobit.data.formulas import Covariates, Equation
from torchprobit.data.long import LongLayout, occasions_of
from torchprobit.data.outcomes import Scale, binary, ordinal
from torchprobit.data.specification import Specification
from torchprobit.errors import ProbitError, unknown
from torchprobit.model.design import Design, General, SharedCoefficients, SharedCovariates
from torchprobit.model.observations import Observations
from torchprobit.model.problem import coefficient_name
from torchprobit.numerics.devices import on_host

#: Columns `[rows, k]` by the outcome whose coefficients they have; the one key of a long table is None.
Matrices = Mapping[str | None, pd.DataFrame]
Offsets = Mapping[str | None, np.ndarray]


def rows_needed(table: pd.DataFrame, outcomes: list[str], specification: Specification) -> np.ndarray:
    """`[rows]`: those with a response to one of these outcomes. Every alternative of a choice counts."""
    if specification.is_choice or specification.rules == 1:
        return np.ones(len(table), dtype=bool)
    return table[outcomes].notna().any(axis=1).to_numpy()


class Coder:
    """Attributes:
    columns: the Scale of each outcome column.
    responses: the Scale of each of a unit's q responses: of its outcomes, of its occasions, or of its one choice.
    outcomes: the names of the p latent coordinates.
    inputs: the columns that the covariates read, each with those of the outcome columns whose equations read it.
    """

    def __init__(self, specification: Specification, equations: list[Equation], table: pd.DataFrame) -> None:
        self.specification = specification
        names = [name for equation in equations for name in equation.outcomes]
        if isinstance(specification.levels, Mapping):
            known = [str(specification.occasion)] if specification.is_choice else names
            if strays := [name for name in specification.levels if name not in known]:
                raise unknown("column in levels", strays[0], known)
        ordered = specification.response == "ordinal"
        self.columns = {
            name: ordinal(table[name], specification.levels_of(name)) if ordered else binary(table[name])
            for name in names
        }
        self.inputs: dict[str, list[str]] = {}
        for equation in equations:
            for name in equation.columns(table):
                self.inputs.setdefault(name, []).extend(equation.outcomes)
        table = self.recoded(table)
        self.covariates = [
            (equation.outcomes, Covariates(equation.terms, table, self.needed(equation.outcomes, table)))
            for equation in equations
        ]
        chooser_terms = equations[0].chooser_terms
        self.chooser = None if chooser_terms is None else Covariates(chooser_terms, table, self.needed(names, table))
        if self.chooser and any(term.startswith("offset(") for term in self.chooser.spec.column_names):
            raise ProbitError("An offset goes before the bar: one that all alternatives share would cancel.")
        self.responses, self.outcomes, self.occasions = list(self.columns.values()), names, []
        if (occasion := specification.occasion) is not None:
            order = specification.levels_of(occasion) if specification.is_choice else None
            self.occasions = self.outcomes = occasions_of(table[occasion], order, specification.is_choice)
            self.responses = [replace(self.responses[0], name=name) for name in self.occasions]
        if specification.is_choice:
            self.responses, self.outcomes = [Scale(names[0], self.occasions)], self.occasions[1:]

    @property
    def builders(self) -> list[Covariates]:
        return [covariates for _, covariates in self.covariates] + ([self.chooser] if self.chooser else [])

    def needed(self, outcomes: list[str], table: pd.DataFrame) -> np.ndarray:
        """`[rows]`: whether the covariates of these outcomes matter."""
        return rows_needed(table, outcomes, self.specification)

    def worded_columns(self) -> set[str]:
        """The factors whose levels are text."""
        factors = [factor for builder in self.builders for factor in builder.factors.items()]
        return {name for name, levels in factors if all(isinstance(level, str) for level in levels.values())} - set(
            self.columns
        )

    def layout(self, table: pd.DataFrame) -> LongLayout | None:
        id, occasion = self.specification.id, self.specification.occasion
        return None if id is None or occasion is None else LongLayout(table[id], table[occasion], self.occasions)

    def recoded(self, table: pd.DataFrame) -> pd.DataFrame:
        """The table with each outcome that is also a covariate in its form as one."""
        scales = [scale for name, scale in self.columns.items() if name in self.inputs and name in table]
        return table.assign(**{scale.name: scale.as_covariate(scale.codes(table[scale.name])) for scale in scales})

    def matrices(self, table: pd.DataFrame, layout: LongLayout | None, to_fit: bool = False) -> Matrices:
        """Every column that the formula makes of a recoded table, with NaN in the rows that lack a covariate."""
        made = [
            (outcomes, covariates(table, self.needed(outcomes, table) if to_fit or self.chooser else None))
            for outcomes, covariates in self.covariates
        ]
        if layout is None:
            return {outcome: matrix for outcomes, matrix in made for outcome in outcomes}
        matrix = made[0][1]
        if self.chooser is None:
            return {None: matrix}
        traits = self.chooser(table, self.needed([], table))
        for term, column in traits.items():
            layout.one_each(column.to_numpy(), f"The chooser term {term}")
        own = {
            coefficient_name(alternative, str(term)): column * (layout.occasion == position)
            for position, alternative in enumerate(self.outcomes, start=1)
            for term, column in traits.items()
        }
        return {None: matrix.drop(columns="Intercept", errors="ignore").assign(**own)}

    def split(self, matrices: Matrices, constraints: Constraints) -> tuple[Matrices, Offsets]:
        """The columns whose coefficients are free, and the offsets `[rows]` that the others add up to."""
        parts = {key: constraints.split(matrix, key) for key, matrix in matrices.items()}
        return {key: free for key, (free, _) in parts.items()}, {key: offset for key, (_, offset) in parts.items()}

    def design(self, matrices: Matrices, offsets: Offsets, layout: LongLayout | None) -> tuple[Design, Tensor]:
        """The design, and the offsets `[N, p]`. A row that lacks a covariate has zeros."""
        matrices = {key: matrix.fillna(0.0) for key, matrix in matrices.items()}
        offsets = {key: np.nan_to_num(offset) for key, offset in offsets.items()}
        if layout is None:
            first, *others = tensors = [on_host(matrix.to_numpy(dtype=float)) for matrix in matrices.values()]
            same = all(other.equal(first) for other in others)
            design = SharedCovariates(first, len(tensors)) if same else General(tensors)
            return design, on_host(np.column_stack(list(offsets.values())))
        spread = on_host(layout.spread(np.column_stack([matrices[None].to_numpy(dtype=float), offsets[None]]), 0.0))
        if self.specification.is_choice:
            # What stands for an alternative not on offer is immaterial, but far from the others it magnifies noise.
            offered = on_host(layout.present)[..., None]
            spread = spread.where(offered, spread.sum(1, keepdim=True) / offered.sum(1, keepdim=True))
            spread = spread[:, 1:] - spread[:, :1]
        return SharedCoefficients(spread[..., :-1].contiguous()), spread[..., -1]

    def codes(self, table: pd.DataFrame, layout: LongLayout | None) -> np.ndarray:
        """The responses `[N, q]` in a table that is not recoded, with NaN for missing."""
        codes = np.column_stack([scale.codes(table[name]) for name, scale in self.columns.items()])
        if layout is None:
            return codes
        codes = layout.spread(codes[:, 0], np.nan)
        if not self.specification.is_choice:
            return codes
        picks, unknowns = (codes == 1).sum(1), (np.isnan(codes) & layout.present).any(1)
        if (wrong := (picks > 1) | ((picks == 0) & ~unknowns)).any():
            raise ProbitError(
                f"{self.specification.id} {layout.ids[wrong.argmax()]} has chosen {picks[wrong.argmax()]} "
                "alternatives. response=multinomial needs exactly one for each."
            )
        return np.where(picks == 1, (codes == 1).argmax(1), np.nan)[:, None]

    def observations(
        self, design: Design, offsets: Tensor, codes: np.ndarray, layout: LongLayout | None, weights: Tensor
    ) -> Observations:
        """The boxes of responses `[N, q]`."""
        responses = on_host(codes)
        if self.specification.is_choice and layout is not None:
            offered = on_host(layout.present) & responses.isfinite()
            boxes = Observations.choices(design, responses[:, 0].nan_to_num().long(), offered, weights)
        else:
            boxes = Observations.ordinal(design, responses, [len(scale) for scale in self.responses], weights)
        return replace(boxes.with_offsets(offsets), dof=float(self.specification.dof or math.inf))
