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
