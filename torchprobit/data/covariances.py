"""What a table settles about its covariance: the items of named factors, and the levels that have one of their own."""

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
#: A level with fewer observations than this tells next to nothing of a correlation.
FEWEST_IN_A_LEVEL = 10


def pattern_of(covariance: Covariance | None, coding: Coding, constraints: Constraints) -> Confirmatory | None:
    """For its outcomes, and with any fixed values. By level, exploratory factors are held to a lower triangle."""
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
    own = Confirmatory(factors=factors, outcomes=outcomes).names(())
    if strays := [name for name, value in held.items() if value and name not in own]:
        raise ProbitError(f"{strays[0]} is not in the pattern. To fix it, first add that item to the factor.")
    return Confirmatory(factors=factors, outcomes=outcomes, fixed=held)


def require_usable_levels(coding: Coding) -> None:
    spec, count = coding.specification, len(coding.covariance_levels)
    if (name := spec.covariance_by) is None:
        return
    if coding.random:
        raise ProbitError(
            f"{option('data.covariance_by')} does not go with random effects. "
            f"Give each level effects of its own, as in (0 + C({name}) || g)."
        )
    if name in [source for own in coding.sources().values() for source in own]:
        raise ProbitError(f"The covariance cannot differ by {name}, which is an outcome.")
    if not 1 < count <= MOST_LEVELS:
        raise ProbitError(
            f"{option('data.covariance_by')} needs a column with 2 to {MOST_LEVELS} levels, and {name} has {count:,}."
        )
    if spec.response == "multinomial" and spec.has_prior:
        raise ProbitError(f"A choice with {option('data.covariance_by')} does not take {option('prior', 'weak')}.")


def notes_on_levels(coding: Coding) -> list[str]:
    """What the levels have in common, since a real difference there would show in their correlations."""
    if (name := coding.specification.covariance_by) is None:
        return []
    notes = [f"sigma is shown for {coding.level_labels[0]}. sigma_by_level has each."]
    if name not in coding.inputs:
        notes.append(f"The levels of {name} share their means. To let those differ too, put C({name}) in the formula.")
    return notes


def warnings_on_levels(
    rows: Observations, counts: Tensor, covariance: Covariance | None, outcomes: list[str]
) -> list[ProbitWarning]:
    """Given each unit's or group's count. In a series, each response after the first is an observation."""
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
    """Of an unstructured covariance, for the pairs that only some levels have together."""
    apart = (~(together := rows._seen_together()) & together.any(0)).triu(1).nonzero().tolist()
    pairs = [f"{outcomes[i]} and {outcomes[j]} with {rows._level_labels[level]}" for level, i, j in apart]
    message = "Never observed together, so the data say nothing of their correlation"
    return [UnidentifiedWarning(f"{message}: {listed(pairs, 10)}.")] if pairs else []
