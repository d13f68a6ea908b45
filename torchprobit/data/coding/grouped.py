"""A table with an id and no occasion: each row is a member of its id's group, and the groups have any sizes."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from torch import Tensor

from torchprobit.data.coding.base import Matrices, Offsets
from torchprobit.data.coding.layout import IdLayout
from torchprobit.data.coding.long import require_one_outcome
from torchprobit.data.coding.wide import WideCoding
from torchprobit.data.formulas.equations import Equation
from torchprobit.data.names import require_name
from torchprobit.data.specification import Specification
from torchprobit.model.design import Design, SharedCoefficients
from torchprobit.model.observations import Observations
from torchprobit.numerics.devices import on_host


class GroupedCoding(WideCoding):
    """A unit is a row, as in a wide table. Only what involves a group's members together needs the id."""

    @classmethod
    def checked(cls, specification: Specification, equations: list[Equation]) -> list[Equation]:
        require_one_outcome(equations)
        return super().checked(specification, equations)

    def matrices(self, table: pd.DataFrame, layout: None, needed: Sequence[np.ndarray | None]) -> Matrices:
        return {None: self.covariates[0](table, needed[0])}

    def design(self, matrices: Matrices, offsets: Offsets, layout: None) -> tuple[Design, Tensor]:
        columns, shifts = (on_host(np.nan_to_num(np.asarray(part[None], dtype=float))) for part in (matrices, offsets))
        return SharedCoefficients(columns[:, None]), shifts[:, None]

    def in_groups(self, observations: Observations, table: pd.DataFrame) -> Observations:
        ids = table[require_name(str(self.specification.id), table.columns)]
        if observations._levels is not None:
            IdLayout(ids).one_each(observations._levels.numpy(), str(self.specification.covariance_by))
        return replace(observations, groups=on_host(pd.factorize(ids, sort=True)[0]))
