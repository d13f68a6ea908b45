"""What can be wrong with the values of an outcome that has limits."""

import numpy as np
import pandas as pd

from torchprobit.data.coding import Coding
from torchprobit.data.coding.layout import LongLayout
from torchprobit.data.guesses import Doubt
from torchprobit.data.outcomes import is_at
from torchprobit.errors import ProbitError
from torchprobit.model.shards import Shards
from torchprobit.options import option


def doubts_of_limits(
    coding: Coding, codes: np.ndarray, table: pd.DataFrame, layout: LongLayout | None, shards: Shards
) -> list[Doubt]:
    """Of responses `[N, q]` beyond their limits, which count as censored. Refuses an outcome that has none within."""
    found = []
    for measure, places, kind in coding.measured_kinds(table, layout):
        values, (lower, upper) = codes[:, places], kind.limits()
        is_at_a_limit = is_at(values, lower) | is_at(values, upper)
        marks = [(values < lower) & ~is_at_a_limit, (values > upper) & ~is_at_a_limit]
        marks.append((values > lower) & (values < upper) & ~is_at_a_limit)
        *beyond, within = shards.summed(np.array([each.sum() for each in marks]))
        if not within and measure.has_one_column:
            raise ProbitError(
                f"The outcome {measure.name!r} is censored in every row, so nothing shows its scale. Check its limits, "
                "or fit it as a binary outcome."
            )
        for count, side in zip(beyond, ["below its lower", "above its upper"], strict=True):
            cause = f"{measure.name} is {side} limit in {count:,} of the rows"
            if count and (measure.name in coding.inputs or not coding.specification.guess):
                raise ProbitError(f"{cause}. Correct the limit, or set those values to it.")
            advice = f"If not, correct the limit, or name a code for missing with {option('data.missing')}."
            found += [
                Doubt(f"{cause}, which are taken as censored there. If they are, set them to it. {advice}")
            ] * bool(count)
    return found
