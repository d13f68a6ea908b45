"""What a user says about a table's model, apart from how it is fitted."""

import math
from collections.abc import Mapping, Sequence, Set
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchprobit.errors import ProbitError, choose

Levels = Sequence[Any] | Mapping[str, Sequence[Any]]
#: The present rules for reading a table and a formula. Fits that were stored under rules 1 keep those.
RULES = 2


@dataclass(frozen=True, kw_only=True)
class Specification:
    """The keywords of `fit` that have these names. With the table, they are enough to build the Problem again."""

    formula: str
    id: str | None = None
    occasion: str | None = None
    weights: str | None = None
    sampling_weights: str | None = None
    cluster: str | None = None
    fixed: Mapping[str, float] | None = None
    response: str = "binary"
    levels: Levels | None = None
    latent: str = "normal"
    dof: float | None = None
    rules: int = RULES

    def __post_init__(self) -> None:
        choose("response", self.response, dict.fromkeys(("binary", "ordinal", "multinomial")))
        student = choose("latent", self.latent, {"normal": False, "student": True})
        if (self.id is None) != (self.occasion is None):
            raise ProbitError("A long table needs both id and occasion.")
        if self.is_choice and self.id is None:
            raise ProbitError(
                "response=multinomial needs a long table: id names the chooser, occasion the alternative."
            )
        if self.levels is not None and self.response == "binary":
            raise ProbitError("levels are for response=ordinal and response=multinomial.")
        if not student and self.dof is not None:
            raise ProbitError("dof is for latent=student.")
        if student and (
            isinstance(self.dof, bool)
            or not isinstance(self.dof, int | float | np.number)
            or not 1 <= self.dof < math.inf
        ):
            raise ProbitError(
                f"latent=student needs dof, its degrees of freedom: a number of at least 1, not {self.dof!r}."
            )

    @property
    def is_choice(self) -> bool:
        return self.response == "multinomial"

    def levels_of(self, column: str) -> list[Any] | None:
        """The order that was given for a column's categories."""
        levels = self.levels.get(column) if isinstance(self.levels, Mapping) else self.levels
        if isinstance(levels, str | Set):
            raise ProbitError(f"levels must be a list of categories, or such a list for each column, not {levels!r}.")
        return None if levels is None else list(levels)
