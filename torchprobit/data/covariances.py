"""What the table tells a covariance: the items of named factors, and the levels of `covariance_by`."""

from torch import Tensor

from torchprobit.data.coding import Coding
from torchprobit.data.coding.constraints import Constraints
from torchprobit.data.formulas.factor_patterns import items_among
from torchprobit.data.names import listed
from torchprobit.errors import ProbitError, ProbitWarning, UnidentifiedWarning
from torchprobit.model import Observations
from torchprobit.model.covariances import AR1, CAR1, Covariance, Factor, Unstructured
from torchprobit.model.covariances.confirmatory import Confirmatory
from torchprobit.options import option

#: A column with more levels than this is most likely a measurement or an id.
MOST_LEVELS = 100
#: A level with fewer observations than this gets a warning. A latent correlation then has a standard error above 0.3.
FEWEST_IN_A_LEVEL = 10


def pattern_of(covariance: Covariance | None, coding: Coding, constraints: Constraints) -> Confirmatory | None:
    """The confirmatory model with the table's outcomes and any fixed values; None for other covariances.

    With `covariance_by`, exploratory factors become a confirmatory model with lower triangular loadings.
    """
    outcomes = coding.outcomes
    if isinstance(covariance, Factor) and coding.specification.covariance_by:
        if covariance.rotation != "principal":
            raise ProbitError(f"With {option('data.covariance_by')} the factors are not rotated. Name them instead.")
        unfixed = Confirmatory(
            factors={f"factor {q + 1}": outcomes[q:] for q in range(covariance.factors)}, outcomes=outcomes
        )
        held = dict.fromkeys((name for name in unfixed.all_names() if name.startswith("cor[")), 0.0)
        return Confirmatory(factors=unfixed.factors, outcomes=outcomes, fixed=held)
    if not isinstance(covariance, Confirmatory):
        return None
    factors = items_among(covariance.factors, outcomes)
    held = covariance.fixed | constraints.of_factors(Confirmatory(factors=factors, outcomes=outcomes).all_names())
    free = Confirmatory(factors=factors, outcomes=outcomes).names(())
    if strays := [name for name, value in held.items() if value and name not in free]:
        raise ProbitError(f"{strays[0]} is not in the pattern. To fix it, first add that item to the factor.")
    return Confirmatory(factors=factors, outcomes=outcomes, fixed=held)


def require_usable_levels(coding: Coding) -> None:
    spec = coding.specification
    count = len(coding.covariance_levels)
    if (name := spec.covariance_by) is None:
        return
    if coding.random:
        raise ProbitError(
            f"{option('data.covariance_by')} does not go with random effects. "
            f"Give each level effects of its own, as in (0 + C({name}) || g)."
        )
    if name in [source for sources in coding.sources().values() for source in sources]:
        raise ProbitError(f"The covariance cannot differ by {name}, which is an outcome.")
    if not 1 < count <= MOST_LEVELS:
        raise ProbitError(
            f"{option('data.covariance_by')} needs a column with 2 to {MOST_LEVELS} levels, and {name} has {count:,}."
        )
    if spec.response == "multinomial" and spec.has_prior:
        raise ProbitError(f"A choice with {option('data.covariance_by')} does not take {option('prior', 'weak')}.")


def notes_on_levels(coding: Coding) -> list[str]:
    """Notes on what the levels share, since a real difference in their means would distort their correlations."""
    if (name := coding.specification.covariance_by) is None:
        return []
    notes = [f"sigma is shown for {coding.level_labels[0]}. sigma_by_level has each."]
    if name not in coding.inputs:
        notes.append(f"The levels of {name} share their means. To let those differ too, put C({name}) in the formula.")
    return notes


def warnings_on_levels(
    rows: Observations, counts: Tensor, covariance: Covariance | None, outcomes: list[str]
) -> list[ProbitWarning]:
    """Warnings about levels with too little data, given each group's count. In a series, each transition counts."""
    if rows._levels is None:
        return []
    if isinstance(covariance, AR1 | CAR1) and rows.groups is None:
        counts = counts * (rows.bounded().any(2).sum(1) - 1).clamp(min=0)
    is_free = isinstance(covariance, Unstructured | None) and rows.response.is_coordinatewise
    return _small_levels(rows, counts) + (_apart_in_levels(rows, outcomes) if is_free else [])


def _small_levels(rows: Observations, counts: Tensor) -> list[ProbitWarning]:
    levels = rows._levels_of_groups()
    sizes = rows.total(levels.bincount(counts, len(rows._level_labels))).tolist()
    small = [
        f"{label} ({size:g})" for label, size in zip(rows._level_labels, sizes, strict=True) if size < FEWEST_IN_A_LEVEL
    ]
    message = "These levels have too few observations to tell a covariance of their own"
    return [UnidentifiedWarning(f"{message}: {listed(small, 10)}. Merge them with others.")] if small else []


def _apart_in_levels(rows: Observations, outcomes: list[str]) -> list[ProbitWarning]:
    """A warning about the pairs of outcomes that are observed together in some levels but not in others."""
    together = rows._seen_together()
    apart = (~together & together.any(0)).triu(1).nonzero().tolist()
    pairs = [f"{outcomes[i]} and {outcomes[j]} with {rows._level_labels[level]}" for level, i, j in apart]
    message = "Never observed together, so the data say nothing of their correlation"
    return [UnidentifiedWarning(f"{message}: {listed(pairs, 10)}.")] if pairs else []
