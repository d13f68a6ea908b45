"""The categories of an outcome, and their numbers from 0."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from torchprobit.data.values.words import label, no_then_yes
from torchprobit.errors import ProbitError, unknown

WORDS = {"0": 0, "false": 0, "no": 0, "n": 0, "1": 1, "true": 1, "yes": 1, "y": 1}
MAX_CATEGORIES = 50


@dataclass(frozen=True)
class Categories:
    """A column's categories in order, as the table wrote them, and a note for the summary where that is not plain."""

    name: str
    values: list[Any]
    note: str | None = None

    def __len__(self) -> int:
        return len(self.values)

    @property
    def labels(self) -> list[str]:
        return [label(value) for value in self.values]

    def code(self, value: object) -> int:
        """The number of a category. That of a binary outcome may also be given as 0 or 1, unless those are taken."""
        keys = [_key(known) for known in self.values]
        if str(value) in self.labels:
            return self.labels.index(str(value))
        if _key(value) in keys:
            return keys.index(_key(value))
        if len(self) == 2 and _key(value) in (0, 1) and not {0, 1} & set(keys):
            return int(_key(value))
        raise unknown(f"value of {self.name}", label(value), self.labels)

    def codes(self, column: pd.Series) -> np.ndarray:
        """`[N]`, with NaN for missing."""
        positions, values = pd.factorize(column)
        return np.array([*map(self.code, values), np.nan], dtype=float)[positions]

    def as_covariate(self, codes: np.ndarray) -> Any:
        """On the right of another equation, a binary outcome is 0 or 1, numbers stay numbers and words are a factor."""
        positions = np.nan_to_num(codes, nan=-1).astype(int)
        if len(self) == 2:
            return codes
        if all(isinstance(value, int | float) for value in self.values):
            return np.array([*self.values, np.nan], dtype=float)[positions]
        return pd.Categorical.from_codes(positions, pd.Index(self.labels))


def binary(column: pd.Series, levels: Sequence[Any] | None = None, know_pairs: bool = True) -> Categories:
    """The value that is 1: the later of `levels`, the yes of a usual pair, or else the one that sorts later."""
    by_key = _distinct(column)
    shown = ", ".join(map(str, list(by_key.values())[:6])) + (", ..." if len(by_key) > 6 else "")
    if len(by_key) > 2:
        raise ProbitError(
            f"The outcome {column.name!r} is not binary: it has {len(by_key)} values ({shown}). "
            "If they are ordered categories, use response=ordinal. If one means missing, read the file with the option "
            "missing."
        )
    if len(by_key) < 2:
        found = f"is always {shown}" if by_key else "is never observed"
        raise ProbitError(f"The outcome {column.name!r} {found}, so it cannot be modelled.")
    if levels is not None:
        values = [_as_written(level, by_key) for level in levels]
        if sorted(map(_key, values), key=str) != sorted(by_key, key=str):
            raise ProbitError(f"The levels of {column.name!r} must be its two values, the 0 and then the 1: {shown}.")
        return Categories(str(column.name), values, f"{column.name}: {values[1]} counts as 1.")
    if know_pairs and set(by_key) != {0, 1} and (pair := no_then_yes(*map(label, by_key.values()))):
        return binary(column, pair)
    if len({type(key) for key in by_key}) > 1:
        raise ProbitError(f"The outcome {column.name!r} mixes two codings: {shown}. Give levels, the 0 and then the 1.")
    plain = set(by_key) == {0, 1}
    keys = by_key if isinstance(column.dtype, pd.CategoricalDtype) and not plain else sorted(by_key)
    values = [by_key[key] for key in keys]
    return Categories(str(column.name), values, None if plain else f"{column.name}: {values[1]} counts as 1.")


def ordinal(column: pd.Series, levels: Sequence[Any] | None, know_pairs: bool = True) -> Categories:
    """In the order of `levels`, of a categorical column's categories, or of the numbers."""
    name, by_key = str(column.name), _distinct(column)
    if (
        levels is None
        and isinstance(kind := column.dtype, pd.CategoricalDtype)
        and (kind.ordered or (len(by_key) > 2 and is_deliberate(kind.categories)))
    ):
        levels = list(kind.categories)
    if len(by_key) < 2 or (len(by_key) == 2 and levels is None):
        return binary(column, None, know_pairs)
    if len(by_key) > MAX_CATEGORIES:
        raise ProbitError(f"The outcome {name!r} has {len(by_key)} categories; the limit is {MAX_CATEGORIES}.")
    if levels is None:
        if not all(isinstance(key, float) for key in by_key):
            raise ProbitError(
                f"The order of the categories of {name!r} is not known: {', '.join(map(str, by_key.values()))}. Give "
                "levels from the lowest up, or make the column an ordered categorical."
            )
        levels = [by_key[key] for key in sorted(by_key)]
    scale = Categories(name, [value.item() if isinstance(value, np.generic) else value for value in levels])
    if len(set(scale.labels)) < len(scale):
        raise ProbitError(f"The levels of {name!r} repeat a category.")
    seen = set(scale.codes(column))
    if empty := [text for code, text in enumerate(scale.labels) if code not in seen]:
        raise ProbitError(
            f"The category {empty[0]!r} of {name!r} is empty, so its threshold cannot be estimated. Leave it out of "
            "the levels, or merge it with a neighbour."
        )
    return Categories(name, scale.values, f"{name}: {' < '.join(scale.labels)}.")


def is_deliberate(categories: pd.Index) -> bool:
    """Whether they state an order. `astype("category")` sorts words by the alphabet, which does not."""
    return not (categories.is_monotonic_increasing and all(isinstance(value, str) for value in categories))


def _as_written(level: object, by_key: dict[Any, Any]) -> Any:
    return by_key.get(_key(level), level)


def _distinct(column: pd.Series) -> dict[Any, Any]:
    """The first spelling of each value, by its key."""
    found: dict[Any, Any] = {}
    for value in pd.factorize(column, sort=isinstance(column.dtype, pd.CategoricalDtype))[1].tolist():
        found.setdefault(_key(value), value)
    return found


def _key(value: object) -> float | str:
    word = " ".join(str(value).split()).casefold()
    try:
        return float(WORDS.get(word, word))
    except ValueError:
        return word
