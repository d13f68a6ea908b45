"""Two-valued columns as 0 and 1."""

import numpy as np
import pandas as pd

from torchprobit.errors import ProbitError

WORDS = {"0": 0, "false": 0, "no": 0, "n": 0, "1": 1, "true": 1, "yes": 1, "y": 1}


def binary(column: pd.Series) -> tuple[np.ndarray, str | None]:
    """The column `[N]` as 0, 1 or NaN, and a note on which value is 1 where that is not plain.

    Beyond 0/1, true/false, yes/no and y/n, the larger number, later category or alphabetically later word is 1.
    """
    codes, values = pd.factorize(column, sort=isinstance(column.dtype, pd.CategoricalDtype))
    keys = [_key(value) for value in values]
    levels = list(dict.fromkeys(keys))
    if len(levels) > 2:
        shown = ", ".join(map(str, values[:6])) + (", ..." if len(values) > 6 else "")
        raise ProbitError(f"The outcome {column.name!r} is not binary: it has {len(levels)} values ({shown}).")
    if len(levels) < 2:
        found = f"is always {values[0]}" if levels else "is never observed"
        raise ProbitError(f"The outcome {column.name!r} {found}, so it cannot be modelled.")
    if len({type(level) for level in levels}) > 1:
        raise ProbitError(f"The outcome {column.name!r} mixes two codings: {', '.join(map(str, values[:6]))}.")
    plain = set(levels) == {0, 1}
    one = levels[1] if isinstance(column.dtype, pd.CategoricalDtype) and not plain else max(levels)
    note = None if plain else f"{column.name}: {values[keys.index(one)]} counts as 1."
    return np.array([*(float(key == one) for key in keys), np.nan])[codes], note


def _key(value: object) -> float | str:
    word = str(value).strip().casefold()
    try:
        return float(WORDS.get(word, word))
    except ValueError:
        return word
