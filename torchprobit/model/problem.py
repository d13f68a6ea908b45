"""Observations with the names that a table gave them."""

from dataclasses import dataclass, field

from torchprobit.errors import ProbitWarning
from torchprobit.model.observations import Observations
from torchprobit.model.parameters import ParameterSpace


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

    def parameter_names(self, space: ParameterSpace) -> list[str]:
        """A name for each of the space's D coordinates."""
        coefficients = [term if outcome is None else f"{outcome}: {term}" for outcome, term in self.terms]
        return coefficients + space.sigma_names(self.outcomes)
