"""Words: those that mean missing, their spellings, and the pairs that a yes/no outcome comes in."""

import re
import unicodedata
from collections.abc import Collection, Mapping

import numpy as np

#: In any column. `NA` and `-` are missing too, unless the rest of the column shows that they are levels.
MISSING = ("", "N/A", "n/a", "N/a", "na", "NaN", "nan", "NULL", "null", "<NA>", ".", "?")
SPREADSHEET_ERRORS = ("#N/A", "#NULL!", "#DIV/0!", "#VALUE!", "#REF!", "#NUM!", "#NAME?")
#: Among numbers, these can be nothing else. `None` is not here, since it may mean zero.
NO_NUMBER = re.compile(r"n[./]?a\.?|nan|null|missing|unknown|\.[a-z]?|\?+|[-\u2013\u2014]+|<na>|#.+", re.IGNORECASE)
#: The word for 0, then the word for 1.
PAIRS = (
    "no yes, n y, f t, false true, off on, - +, neg pos, negative positive, absent present, absence presence, "
    "fail pass, failed passed, failure success, wrong right, never ever, none any, none some, low high, control case, "
    "rejected accepted, rejected approved, denied approved, declined accepted, against for, oppose support, "
    "nein ja, nee ja, nej ja, nei ja, non oui, no si, no sí, no sì, não sim, nao sim, nie tak, нет да, "
    "falsch wahr, faux vrai, falso verdadero"
)
KNOWN_PAIRS = {tuple(pair.split()) for pair in PAIRS.split(", ")}
NEGATION = r"(?:not|no|non|never|did not|does not|un|in|im|dis|ab)[ -]?"


def label(value: object) -> str:
    """The same for 1 and 1.0."""
    return str(int(value) if isinstance(value, float | np.floating) and float(value).is_integer() else value)


def trimmed(text: str) -> str:
    """With single spaces inside and none outside, and one way to write each accented letter."""
    return " ".join(unicodedata.normalize("NFC", re.sub("[\u200b\ufeff]", "", text)).split())


def folded(text: str) -> str:
    """The same in any letter case or width, and with or without a full stop after a word."""
    return re.sub(r"(?<=[^\W\d])\.$", "", unicodedata.normalize("NFKC", trimmed(text)).casefold())


def one_spelling(counts: Mapping[str, int], preferred: Collection[str] = ()) -> dict[str, str]:
    """Each word's spelling among those that `folded` makes one: a preferred one, or the commonest."""
    groups: dict[str, list[str]] = {}
    for word in sorted(counts, key=lambda word: (word not in preferred, -counts[word], word)):
        groups.setdefault(folded(word), []).append(word)
    if any(_are_genotypes(group) for group in groups.values()):
        return {word: word for word in counts}
    return {word: group[0] for group in groups.values() for word in group}


def _are_genotypes(spellings: list[str]) -> bool:
    """As in AA, Aa and aa, where the case is the meaning."""
    return len(spellings) > 1 and bool(re.fullmatch(r"(?:(.)\1)+", spellings[0].casefold()))


def no_then_yes(one: str, other: str) -> tuple[str, str] | None:
    """The two in that order, if they are a usual pair or one is the other's negation. `2 - No, never` counts as no."""
    for no, yes in (one, other), (other, one):
        first, second = (re.sub(r"^\W?\d+\W+(?=\w)", "", folded(word)) for word in (no, yes))
        leading = tuple(re.split(r"[ ,:(]", word)[0] for word in (first, second))
        if (first, second) in KNOWN_PAIRS or leading == ("no", "yes"):
            return no, yes
        if re.fullmatch(NEGATION + re.escape(second), first):
            return no, yes
    return None
