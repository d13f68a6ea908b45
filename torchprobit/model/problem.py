"""Observations with the names that a table gave them."""

from dataclasses import dataclass, field

from torchprobit.errors import ProbitWarning
from torchprobit.model.observations import Observations


@dataclass(frozen=True)
class Problem:
    """What to fit.

    Attributes:
        outcomes: the p names, in formula order (wide) or sorted occasion order (long).
        terms: outcome and term of each of the K coefficients; the outcome is None for a shared one.
        notes: lines for the summary, such as which value of an outcome counts as 1.
        warnings: what reading the table gave cause for.
    """

    observations: Observations
    outcomes: list[str]
    terms: list[tuple[str | None, str]]
    notes: list[str] = field(default_factory=list)
    warnings: list[ProbitWarning] = field(default_factory=list)

    def coefficient_names(self) -> list[str]:
        return [term if outcome is None else f"{outcome}: {term}" for outcome, term in self.terms]

    def entry_name(self, row: int, column: int) -> str:
        return f"sigma[{self.outcomes[row]}, {self.outcomes[column]}]"
