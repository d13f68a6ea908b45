"""What prediction needs of a fit."""

from dataclasses import dataclass
from functools import cached_property

import pandas as pd

from torchprobit.data.problem import TableProblem, build_problem
from torchprobit.data.specification import Specification
from torchprobit.errors import ProbitError
from torchprobit.model.parameters import ParameterSpace


@dataclass(frozen=True)
class Fitted:
    """The table stands in for all that the formula learnt from it, such as levels, centres and knots."""

    specification: Specification
    table: pd.DataFrame
    space: ParameterSpace
    terms: list[tuple[str | None, str]]

    @cached_property
    def problem(self) -> TableProblem:
        problem = build_problem(frame=self.table, **vars(self.specification))
        if problem.terms != self.terms:
            raise ProbitError("The saved formula and table no longer give the terms that were fitted.")
        return problem

    def category_counts(self) -> dict[tuple[str, str | int], float]:
        """The weight of the rows in each category of each response."""
        coder, weights = self.problem.coder, self.problem.observations.weights.numpy()
        codes = coder.codes(self.table, coder.layout(self.table))
        return {
            (scale.name, text if self.specification.is_choice else code): float(weights @ (column == code))
            for scale, column in zip(coder.responses, codes.T, strict=True)
            for code, text in enumerate(scale.labels)
        }
