"""Words: those that mean missing, their spellings, and the pairs that a yes/no outcome comes in."""

import re
import unicodedata
from collections.abc import Callable, Collection, Mapping

import numpy as np

from torchprobit.terminal import printable

#: These mean missing in any column. `NA` and `-` may be missing too, or may be levels.
MISSING = ("", "N/A", "n/a", "N/a", "na", "NaN", "nan", "NULL", "null", "<NA>", ".", "?")
SPREADSHEET_ERRORS = ("#N/A", "#NULL!", "#DIV/0!", "#VALUE!", "#REF!", "#NUM!", "#NAME?")
#: Among numbers, these can be nothing else. `None` is not here, since it may mean zero.
NO_NUMBER = re.compile(r"n[./]?a\.?|nan|null|missing|unknown|\.[a-z]?|\?+|[-\u2013\u2014]+|<na>|#.+", re.IGNORECASE)
#: A number in any notation.
NUMERIC = re.compile(r"[^\w]{0,3}\d[\d.,' \u00a0\u202f]*(?:[eE][+-]?\d+)?[^\w]{0,2}")
#: What an empty cell is called where it is a value, as in an outcome that is ticked or left blank.
BLANK = "(blank)"
#: The words that are 0 and 1 beyond doubt.
BITS = {"0": 0, "false": 0, "no": 0, "n": 0, "1": 1, "true": 1, "yes": 1, "y": 1}
#: The word for 0, then the word for 1.
PAIRS = (
    "no yes, n y, f t, false true, off on, - +, neg pos, negative positive, absent present, absence presence, "
    "fail pass, failed passed, failure success, wrong right, never ever, none any, none some, low high, control case, "
    "rejected accepted, rejected approved, denied approved, declined accepted, against for, oppose support, "
    "nein ja, nee ja, nej ja, nei ja, non oui, no si, no sí, no sì, não sim, nao sim, nie tak, нет да, "
    "falsch wahr, faux vrai, falso verdadero, unchecked checked"
)
KNOWN_PAIRS = {tuple(pair.split()) for pair in PAIRS.split(", ")}
#: `not employed` denies `employed`. `unemployed` does too, but is as likely to be the event of interest.
DENIAL, OPPOSITE = r"(?:not|no|non|never|did not|does not)[ -]?", r"(?:un|in|im|dis|ab)[ -]?"
#: The code in front of a label such as `1 - Yes`.
NUMBERING = re.compile(r"[(\[]?(-?\d+)(?:[.,](?!\d)|[^\w.,])\W*(?=\w)")
#: Alleles come in pairs, and their letter case is their meaning: `Aa`, `A/a`, `AaBb`, `Cre/cre`.
GENOTYPE = re.compile(r"(?=.{,20}$)(?:([^\W\d]\w*?)\W?\1+\W?)+")


def label(value: object) -> str:
    """A value as text, which is the same for 1 and 1.0."""
    return str(int(value) if isinstance(value, float | np.floating) and float(value).is_integer() else value)


def trimmed(text: str) -> str:
    """With single spaces inside and none outside, one way to write each accented letter, and no control codes."""
    return " ".join(unicodedata.normalize("NFC", re.sub("[\u200b\ufeff]", "", printable(text))).split())


def folded(text: str) -> str:
    """A form of the text that is the same in any letter case or width, and with or without a final full stop."""
    return re.sub(r"(?<=[^\W\d])\.$", "", unicodedata.normalize("NFKC", trimmed(text)).casefold())


def spellings(counts: Mapping[str, int], preferred: Collection[str] = ()) -> list[list[str]]:
    """The texts in groups that `folded` makes one. Each begins with a preferred spelling, or else the commonest."""
    groups: dict[str, list[str]] = {}
    for word in sorted(counts, key=lambda word: (word not in preferred, -counts[word], word)):
        groups.setdefault(folded(word), []).append(word)
    return list(groups.values())


def are_one_word(group: list[str]) -> bool:
    """Whether a group's spellings are one word typed in different ways, as `Full` and `full` are.

    `M` and `m`, `mg` and `Mg`, or `A/A` and `A/a` may be different things.
    """
    word = folded(group[0])
    others = [text.rstrip(".") for text in group[1:]]
    if set(others) == {group[0].rstrip(".")} or word in BITS:
        return True
    usual_cases: tuple[Callable[[str], str], ...] = str.lower, str.upper, str.title, str.capitalize
    is_word = re.search(r"[^\W\d_]{3}", word) and not GENOTYPE.fullmatch(word)
    return bool(is_word) and all(any(case(text) == text for case in usual_cases) for text in others)


def no_then_yes(one: str, other: str, negation: str = DENIAL) -> tuple[str, str] | None:
    """The two in that order, if they are a usual pair or one is the other's negation. `2 - No, never` counts as no."""
    for no, yes in (one, other), (other, one):
        first, second = (
            word[code.end() :] if (code := NUMBERING.match(word)) else word for word in map(folded, (no, yes))
        )
        leading = tuple(re.split(r"[ ,:(]", word)[0] for word in (first, second))
        if (first, second) in KNOWN_PAIRS or leading == ("no", "yes"):
            return no, yes
        if re.fullmatch(negation + re.escape(second), first):
            return no, yes
    return None
