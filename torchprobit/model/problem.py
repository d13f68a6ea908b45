"""Observations with the names that a table gave them."""

import re
from dataclasses import dataclass, field

from torch import Tensor

from torchprobit.errors import ProbitWarning
from torchprobit.model.covariances.confirmatory import Confirmatory
from torchprobit.model.observations import Observations
from torchprobit.model.space import ParameterSpace


def coefficient_name(outcome: str | None, term: str) -> str:
    """A coefficient's name in `Result.params`. The outcome is None for a shared coefficient."""
    return term if outcome is None else f"{outcome}: {term}"


@dataclass(frozen=True)
class Problem:
    """What to fit.

    Attributes:
        outcomes: the p names, in formula order (wide) or sorted occasion order (long).
        terms: outcome and term of each of the K locations; the outcome is None for a shared one, or a scale.
        notes: lines for the summary, such as which value of an outcome counts as 1.
        warnings: what reading the table gave cause for.
        pairs_apart, pairs_with_empty_cell: outcomes that are never seen together, or never in some pair of values.
        spreads: `[K]`, the standard deviation of each coefficient's column, as the weak prior defines it.
        centres: `[K]`, its mean if its outcome is constant, and else zero; None if no outcome is.
        sampling_weights: `[N]` with mean 1; the observations' weights are these times the counts.
        clusters: `[N]`, each row's cluster, numbered from 0 and below `n_clusters`.
        fixed_correlations: by row and column.
        unordered: the column of occasions, if their order is not plain.
        times: of the p occasions, if they are numbers or dates; or a usual gap apart, if each row has its own.
        pattern: the confirmatory factors, with their items spelt out and any fixed values.
    """

    observations: Observations
    outcomes: list[str]
    terms: list[tuple[str | None, str]]
    notes: list[str] = field(default_factory=list)
    warnings: list[ProbitWarning] = field(default_factory=list)
    pairs_apart: set[tuple[int, int]] = field(default_factory=set)
    pairs_with_empty_cell: set[tuple[int, int]] = field(default_factory=set)
    spreads: Tensor | None = None
    sampling_weights: Tensor | None = None
    clusters: Tensor | None = None
    n_clusters: int = 0
    fixed_correlations: dict[tuple[int, int], float] = field(default_factory=dict)
    unordered: str | None = None
    times: list[float] | None = None
    centres: Tensor | None = None
    pattern: Confirmatory | None = None

    def parameter_names(self, space: ParameterSpace) -> list[str]:
        """A name for each of the space's D coordinates."""
        coefficients = [coefficient_name(outcome, term) for outcome, term in self.terms]
        of_covariance = space.sigma_names(self.outcomes)
        if self.observations.scales is not None:  # Sigma is then reported in the outcomes' units.
            of_covariance = [re.sub(r"^sigma\[", "cor[", name) for name in of_covariance]
        if same := set(coefficients) & set(of_covariance):
            of_covariance = [f"covariance: {name}" if name in same else name for name in of_covariance]
        return coefficients + of_covariance
