"""The categories of an outcome, and their numbers from 0."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from torchprobit.data.guesses import Doubt
from torchprobit.data.names import listed
from torchprobit.data.values.codes import NO_ANSWER, codes_off_the_scale, doubt_of_codes
from torchprobit.data.values.words import (
    BITS,
    BLANK,
    GENOTYPE,
    NUMBERING,
    OPPOSITE,
    folded,
    label,
    no_then_yes,
    trimmed,
)
from torchprobit.errors import ProbitError, unknown
from torchprobit.options import option

#: An ordinal outcome with more categories is most likely a measurement, and is refused.
MAX_CATEGORIES = 50
#: For an outcome that is constant, the value that it never has.
OTHER_WORD = {"no": "yes", "yes": "no", "n": "y", "y": "n", "false": "true", "true": "false"}


@dataclass(frozen=True)
class Categories:
    """A column's categories in order, as the table wrote them.

    Attributes:
        notes: for the summary, where the order is not plain.
        doubt: for a binary outcome whose 1 was chosen without good evidence, the reason for that choice.
        scale: the labels of the whole scale, if some of its categories never occur and so are not among the values.
        is_constant: whether only one of its two values occurs.
    """

    name: str
    values: list[Any]
    notes: Sequence[str] = ()
    doubt: str | None = None
    scale: Sequence[str] = ()
    is_constant: bool = False

    @classmethod
    def declared(cls, name: str, levels: Iterable[Any]) -> "Categories":
        """The categories that the user gave. An empty level stands for the blank cells."""
        values = [value.item() if isinstance(value, np.generic) else value for value in levels]
        categories = cls(name, [BLANK if value == "" else value for value in values])
        if len(set(categories.labels)) < len(categories):
            raise ProbitError(f"The levels of {name!r} repeat a category.")
        return categories

    def __len__(self) -> int:
        return len(self.values)

    @property
    def is_binary(self) -> bool:
        return len(self) == 2 and not self.scale

    @property
    def labels(self) -> list[str]:
        return [label(value) for value in self.values]

    def code(self, value: object) -> int:
        """The number of a category. That of a binary outcome may also be given as 0 or 1, unless those are taken."""
        keys = [key_of(known) for known in self.values]
        key = key_of(value)
        if label(value) in self.labels:
            return self.labels.index(label(value))
        is_bit = len(self) == 2 and key in (0, 1) and not {"0", "1"} & set(self.labels)
        # Where `No` counts as 1, the word `no` is still that category, and the number 0 is the other.
        if keys.count(key) == 1 and not (is_bit and keys == [1, 0] and label(value) in ("0", "1")):
            return keys.index(key)
        if is_bit and set(keys) & {0, 1} in (set(), {0, 1}):
            return int(key)
        if self.is_empty(value):
            raise ProbitError(
                f"The fitted rows never have {self.name} = {label(value)}, so the fit gives it no chance."
            )
        raise unknown(f"value of {self.name}", label(value), self.labels)

    def is_empty(self, value: object) -> bool:
        """Whether it is a category of the scale that never occurs."""
        return label(value) in self.scale and label(value) not in self.labels

    def codes(self, column: pd.Series) -> np.ndarray:
        """The number `[N]` of each value's category, with NaN for missing."""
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


def binary(column: pd.Series, levels: Sequence[Any] | None, guess: bool) -> Categories:
    """The two categories of a binary outcome.

    The 1 is the later of `levels`, or of an ordered categorical's categories. Otherwise `_by_evidence` chooses it.
    """
    name, by_key = str(column.name), distinct(column, guess)
    values = list(by_key.values())
    shown = listed([*map(label, by_key.values())], 7)
    if len(values) > 2:
        are_numbers = all(isinstance(key_of(value), float) for value in values)
        counts = f" {_other_kinds(name)} If they are counts and any counts as 1, write I({name} > 0)." * are_numbers
        raise ProbitError(
            f"The outcome {name!r} is not binary: it has {len(values)} values ({shown}). If they are ordered "
            f"categories, write ordinal({name}), or for all outcomes use {option('response', 'ordinal')}.{counts} If "
            f"one means missing, name it with {option('data.missing')}."
        )
    if len(values) < 2:
        return _constant(column, values, levels)
    is_ordered = isinstance(column.dtype, pd.CategoricalDtype) and bool(column.dtype.ordered)
    is_reversed = is_ordered and [*map(key_of, values)] == [1, 0]
    if levels is not None:
        declared = Categories.declared(name, levels).values
        ordered = [level if level in values else by_key.get(key_of(level)) for level in declared]
        doubt = None
        # Beside labels in the order Yes, No, the levels 0 and 1 might be the codes or the words.
        is_unclear = is_reversed and {*map(label, declared)} == {"0", "1"} != {*map(label, values)}
        if len(ordered) != 2 or set(ordered) != set(values) or is_unclear:
            raise ProbitError(f"The levels of {name!r} must be its two values, the 0 and then the 1: {shown}.")
    elif is_ordered:
        ordered = values
        doubt = "its categories are in that order, though their words say otherwise" * is_reversed
    elif set(by_key) == {0, 1}:
        return Categories(name, [by_key[0], by_key[1]])
    elif guess:
        ordered, doubt = _by_evidence(column, values)
    else:
        raise _order_unknown(name, "is not coded 0 and 1", values)
    return Categories(name, ordered, [f"{name}: {label(ordered[1])} counts as 1."], doubt or None)


def _other_kinds(name: str) -> str:
    return f"If it is measured, write continuous({name}), censored({name}, lower=0) or interval(low, high)."


def _constant(column: pd.Series, values: list[Any], levels: Sequence[Any] | None) -> Categories:
    """The categories of a constant outcome. They include its other value, if that is declared or obvious."""
    name, kind = str(column.name), column.dtype
    if levels is None and isinstance(kind, pd.CategoricalDtype) and len(kind.categories) == 2:
        levels = binary(pd.Series(kind.categories, dtype=kind, name=name), None, guess=True).values
    if levels is None and values and (bit := key_of(values[0])) in (0, 1):
        other = OTHER_WORD.get(folded(label(values[0])), 1 - int(bit))
        levels = [values[0], other][:: 1 - 2 * int(bit)] if not isinstance(values[0], bool) else [False, True]
    found = Categories.declared(name, values if levels is None or len(levels) != 2 else levels)
    if len(found) == 2 and values:
        found.code(values[0])  # It refuses levels that lack the value.
    return replace(found, is_constant=True)


def require_variation(columns: Iterable[Categories], table: pd.DataFrame, has_prior: bool) -> None:
    """Refuse, in one message, all the constant outcomes that cannot be modelled."""
    constant = [each for each in columns if each.is_constant]
    hopeless = [each for each in constant if len(each) < 2 or table[each.name].isna().all()]
    if not (refused := hopeless if has_prior else constant):
        return
    seen = {each.name: table[each.name].dropna() for each in refused}
    causes = [
        f"{name!r} is " + (f"always {label(values.iloc[0])}" if len(values) else "never observed")
        for name, values in seen.items()
    ]
    advice = ""
    if len(refused) > len(hopeless):
        advice = f" With {option('prior', 'weak')} a constant outcome is fitted."
    elif any(map(len, seen.values())):
        advice = (
            f" With {option('prior', 'weak')} and both its values in {option('levels')}, a constant outcome is fitted."
        )
    raise ProbitError(
        f"The outcome {', '.join(causes)}, so {'it' if len(causes) == 1 else 'they'} cannot be modelled.{advice}"
    )


def _by_evidence(column: pd.Series, values: list[Any]) -> tuple[list[Any], str | None]:
    """Two values in the order 0, 1; and the reason for that order if the evidence is weak, or else None."""
    by_label = {label(value): value for value in values}
    name = folded(str(column.name))
    numbers = {text: _number_of(text) for text in by_label}
    one, other = by_label
    if BLANK in by_label:
        return sorted(values, key=lambda value: value != BLANK), "it has no other value, so its blanks may mean no"
    if set(numbers.values()) in ({0, 1}, {-1, 1}):
        return sorted(values, key=lambda value: numbers[label(value)]), None
    if len(name) > 2 and name in map(folded, by_label):
        return sorted(values, key=lambda value: folded(label(value)) == name), None
    if pair := no_then_yes(one, other):
        return [by_label[text] for text in pair], None
    if isinstance(column.dtype, pd.CategoricalDtype):
        return values, "it is the later category, or has the larger code"
    if pair := no_then_yes(one, other, OPPOSITE):
        return [by_label[text] for text in pair], "the other seems to be its opposite"
    if len(kinds := {type(number) for number in numbers.values()}) > 1:
        raise _order_unknown(str(column.name), "mixes two codings", sorted(values, key=lambda each: key_of(each) != 0))
    ordered = sorted(values, key=lambda value: numbers[label(value)])
    return ordered, "it is the larger number" if kinds == {float} else "it comes later in the alphabet"


def _order_unknown(name: str, cause: str, values: list[Any]) -> ProbitError:
    example = option("levels", {name: _as_typed(values)})
    return ProbitError(f"The outcome {name!r} {cause}. Give the 0 and then the 1: {example}, or the other way round.")


def ordinal(column: pd.Series, levels: Sequence[Any] | None, guess: bool) -> Categories:
    """The categories of an ordinal outcome.

    Their order is that of `levels`, of a categorical column, or of the numbers, including those in `2 - Fair`.
    """
    name = str(column.name)
    by_key = distinct(column, guess)
    is_declared = levels is not None
    doubts = list[str]()
    if (
        levels is None
        and isinstance(kind := column.dtype, pd.CategoricalDtype)
        and (kind.ordered or (len(by_key) > 2 and guess and is_deliberate(kind.categories)))
    ):
        levels = list(kind.categories)
        if not kind.ordered and levels == list(column.dropna().unique()):
            example = option("levels", {name: _as_typed(levels)})
            cause = "is not ordered, and its categories stand as they first occur"
            doubts = [Doubt(f"{name} {cause}. If that is their order, give {example}; if not, give the right one.")]
    by_number = {_number_of(label(value)) if guess else key_of(value): value for value in by_key.values()}
    are_numbers = len(by_number) == len(by_key) and all(isinstance(key, float) for key in by_number)
    if len(by_key) == 2 and levels is None and all(isinstance(key, float) for key in by_key) and set(by_key) != {0, 1}:
        return binary(column, sorted(by_key), guess)  # The user has said that these numbers are in order.
    if len(by_key) < 3 and (levels is None or not by_key):
        return binary(column, None, guess)
    if len(by_key) > MAX_CATEGORIES:
        advice = f" {_other_kinds(name)}" * are_numbers
        raise ProbitError(f"The outcome {name!r} has {len(by_key)} categories; the limit is {MAX_CATEGORIES}.{advice}")
    if levels is None and not are_numbers:
        raise ProbitError(
            f"The order of the categories of {name!r} is not known. Rearrange "
            f"{option('levels', {name: _as_typed(by_key.values())})} from the lowest up, or make the column an "
            "ordered categorical."
        )
    numbers: list[Any] = sorted(by_number) if are_numbers else []
    scale = Categories.declared(name, [by_number[key] for key in numbers] if levels is None else levels)
    notes = [f"{name}: {' < '.join(scale.labels)}."]
    if len(seen := sorted(code for code in set(scale.codes(column)) if code >= 0)) < len(scale):
        # A constant outcome keeps a neighbouring category, for the prior to give a chance.
        kept = seen if len(seen) > 1 else [min(seen[0], len(scale) - 2) + step for step in (0, 1)]
        whole = scale
        scale = Categories(name, [scale.values[int(code)] for code in kept], is_constant=len(seen) < 2)
        if empty := [text for text in whole.labels if text not in scale.labels]:
            scale = replace(scale, scale=whole.labels)
            notes.append(f"{name} is never {' or '.join(empty)}, which therefore has no threshold and no chance.")
    codes = [*(by_number[key] for key in codes_off_the_scale(numbers)), *filter(NO_ANSWER.search, scale.labels)]
    if codes and guess and not is_declared:
        doubts.append(doubt_of_codes(name, list(dict.fromkeys(codes)), _as_typed(scale.values)))
    return replace(scale, notes=[*notes, *doubts])


def notes_of(columns: Iterable[Categories]) -> list[str]:
    """The outcomes' notes, with one warning for all doubtful outcomes that have the same two values."""
    notes, doubtful = list[str](), defaultdict(list)
    for each in columns:
        notes += each.notes
        if each.doubt:
            doubtful[tuple(_as_typed(each.values)), each.doubt].append(each.name)
    for (values, reason), names in doubtful.items():
        example = option("levels", values if len(names) > 3 else dict.fromkeys(names, values))
        no, yes = (label(value) or "a blank" for value in values)
        notes.append(
            Doubt(
                f"In {listed(names)}, {yes} counts as 1 and {no} as 0, only because {reason}. This decides every sign. "
                f"If it is right, give {example}; if not, give the two the other way round."
            )
        )
    return notes


def is_deliberate(categories: pd.Index) -> bool:
    """Whether the categories' order was chosen. `astype("category")` sorts words by the alphabet, which shows
    nothing.
    """
    return not (categories.is_monotonic_increasing and all(isinstance(value, str) for value in categories))


def distinct(column: pd.Series, guess: bool = True) -> dict[Any, Any]:
    """The column's distinct values: the first spelling of each, by its key.

    Where letter case may be all that tells the values apart, every spelling is kept.
    """
    values = pd.factorize(column, sort=isinstance(column.dtype, pd.CategoricalDtype))[1].tolist()
    found: dict[Any, Any] = {}
    for value in values:
        found.setdefault(key_of(value), value)
    words = [key for key in found if isinstance(key, str)]
    if words and len(found) < len(values) and (len(found) < 2 or not guess or any(map(GENOTYPE.fullmatch, words))):
        return {label(value): value for value in values}
    return found


def key_of(value: object) -> float | str:
    """A key that is the same for every spelling of a number or a word. Yes counts as 1, and no as 0."""
    word = trimmed(str(value)).casefold()
    try:
        return float(BITS.get(word, word))
    except ValueError:
        return word


def _number_of(text: str) -> float | str:
    """As `key_of`, but the number in front of a label such as `2 - Fair`."""
    key = key_of(text)
    return float(code[1]) if isinstance(key, str) and (code := NUMBERING.match(text)) else key


def _as_typed(values: Iterable[Any]) -> list[Any]:
    """The values as the user would type them in `levels`."""
    return [
        "" if value == BLANK else int(value) if isinstance(value, float) and value.is_integer() else value
        for value in values
    ]
