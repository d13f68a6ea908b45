"""What a user says about a table's model, apart from how it is fitted."""

import math
from collections.abc import Mapping, Sequence, Set
from copy import deepcopy
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchprobit.data.reading.request import RULES, Levels
from torchprobit.data.roles import Role
from torchprobit.errors import ProbitError, choose
from torchprobit.model.responses import RESPONSES
from torchprobit.options import option

ROLES = {
    "id": Role.ID | Role.LABEL,
    "occasion": Role.OCCASION,
    "weights": Role.NUMBER,
    "sampling_weights": Role.NUMBER,
    "cluster": Role.LABEL,
    "covariance_by": Role.FACTOR,
}


@dataclass(frozen=True, kw_only=True)
class Specification:
    """The arguments of `fit` that describe the model. Most have the same names there.

    Attributes:
        own_times: whether the occasions' times differ between ids.
        covariance_columns: the columns on which the covariance depends.
        has_prior: whether the fit has one, and so can take an outcome that is constant.
    """

    formula: str
    id: str | None = None
    occasion: str | None = None
    weights: str | None = None
    sampling_weights: str | None = None
    cluster: str | None = None
    covariance_by: str | None = None
    fixed: Mapping[str, float] | None = None
    response: str = "binary"
    levels: Levels | None = None
    latent: str = "normal"
    dof: float | None = None
    guess: bool = True
    rules: int = RULES
    own_times: bool = False
    covariance_columns: Sequence[str] = ()
    has_prior: bool = False

    def __post_init__(self) -> None:
        choose("response", self.response, RESPONSES)
        student = choose("latent", self.latent, {"normal": False, "student": True})
        if (self.id is None) != (self.occasion is None) and (self.id is None or self.response == "multinomial"):
            raise ProbitError(f"A long table needs both {option('data.id')} and {option('data.occasion')}.")
        if self.covariance_columns and self.id is None:
            raise ProbitError(f"A covariance that looks at columns needs {option('data.id')}, to make the groups.")
        for key in "fixed", "levels":  # Copied, since the user may change the originals later.
            object.__setattr__(self, key, deepcopy(getattr(self, key)))
        for key in ROLES:
            if (name := getattr(self, key)) is not None:
                if not isinstance(name, str | int):
                    raise ProbitError(
                        f"{option('data.' + key)} must be the name of a column, not a {type(name).__name__}."
                    )
                object.__setattr__(self, key, str(name))
        if not student and self.dof is not None:
            raise ProbitError(f"dof is for {option('latent', 'student')}.")
        if student and (
            isinstance(self.dof, bool)
            or not isinstance(self.dof, int | float | np.number)
            or not 1 <= self.dof < math.inf
        ):
            raise ProbitError(
                f"{option('latent', 'student')} needs dof, its degrees of freedom: a number of at least 1, not "
                f"{self.dof!r}."
            )

    @property
    def roles(self) -> dict[str, Role]:
        """The role of each column that the options name."""
        found = dict.fromkeys(self.covariance_columns, Role.NUMBER)
        for key, role in ROLES.items():
            if name := getattr(self, key):
                found[name] = found.get(name, Role.NONE) | role
        return found

    @property
    def has_chooser_rows(self) -> bool:
        return self.response == "multinomial" and self.id is None

    def declared_levels(self, column: str) -> list[Any] | None:
        """The levels that were given for this column by name; None if there are none."""
        return self.levels_of(column) if isinstance(self.levels, Mapping) else None

    def levels_of(self, column: str) -> list[Any] | None:
        """The order that was given for a column's categories."""
        levels = self.levels.get(column) if isinstance(self.levels, Mapping) else self.levels
        if isinstance(levels, str | Set):
            raise ProbitError(f"levels must be a list of categories, or such a list for each column, not {levels!r}.")
        return None if levels is None else list(levels)
