"""What a summary says of an outcome that has limits, and what can be wrong with its values."""

import numpy as np
import pandas as pd

from torchprobit.data.coding import Coding
from torchprobit.data.coding.layout import LongLayout
from torchprobit.data.guesses import Doubt
from torchprobit.data.outcomes import is_at
from torchprobit.errors import ProbitError
from torchprobit.model.shards import Shards
from torchprobit.options import option

#: If this many rows, and this share of them, have a measured outcome's most extreme value, that looks like a limit.
FEWEST_TIES, TIED_SHARE = 5, 0.05


def notes_on_limits(
    coding: Coding, codes: np.ndarray, table: pd.DataFrame, layout: LongLayout | None, shards: Shards
) -> list[str]:
    """Notes on how many responses `[N, q]` are censored, with any doubts. It refuses an outcome that always is."""
    found: list[str] = []
    for measure, places, kind in coding.measured_kinds(table, layout):
        values, limits = codes[:, places], kind.limits()
        are_reached = [
            (sign * values >= sign * limit) | is_at(values, limit) for sign, limit in zip((-1, 1), limits, strict=True)
        ]
        if measure.has_one_column and not shards.any((~np.isnan(values) & ~are_reached[0] & ~are_reached[1]).any()):
            raise ProbitError(
                f"The outcome {measure.name!r} is censored in every row, so nothing shows its scale. Check its limits, "
                "or fit it as a binary outcome."
            )
        for side, limit, is_reached in zip(("lower", "upper"), limits, are_reached, strict=True):
            if shards.any(np.isfinite(limit).any()):
                count, beyond = shards.summed(np.array([is_reached.sum(), (is_reached & ~is_at(values, limit)).sum()]))
                found.append(f"{measure.name} is censored at its {side} limit in {count:,} of the rows.")
                found += [_doubt_of_beyond(coding, measure.name, side, beyond)] if beyond else []
                found += [] if count else _doubts_of_ties(measure.name, side, values, shards)
    return found


def _doubt_of_beyond(coding: Coding, name: str, side: str, count: int) -> Doubt:
    cause = f"{name} is {'below' if side == 'lower' else 'above'} its {side} limit in {count:,} of the rows"
    if name in coding.inputs or not coding.specification.guess:
        raise ProbitError(f"{cause}. Correct the limit, or set those values to it.")
    advice = f"If not, correct the limit; or if they mean missing, say so as in {option('data.missing', -99)}."
    return Doubt(f"{cause}, which are taken as censored there. If they are, set them to it. {advice}")


def _doubts_of_ties(name: str, side: str, values: np.ndarray, shards: Shards) -> list[Doubt]:
    sign = -1 if side == "lower" else 1
    seen = values[~np.isnan(values)]
    extreme = sign * max(shards.all_gather(float((sign * seen).max(initial=-np.inf))))
    ties, count = shards.summed(np.array([(seen == extreme).sum(), len(seen)]))
    cause = f"{name} never reaches its {side} limit, but {ties:,} rows share its most extreme value"
    message = f"{cause}. If that is the limit, give {side}={extreme!r}."
    return [Doubt(message)] if ties >= max(FEWEST_TIES, TIED_SHARE * count) else []
