"""Random effects in a formula, in lme4's notation: `(1 + time | patient)`, `(x || g)` and `(1 | school/room)`."""

import re
from collections.abc import Collection
from dataclasses import dataclass
from itertools import accumulate

from torchprobit.data.formulas.spelling import CLOSING, OPENING, respelt, split, tokens_of
from torchprobit.errors import ProbitError

#: What may stand after the bar beside columns, each with its arguments.
RELATIVES = {"twins": ("pair", "zygosity"), "pedigree": ("person", "father", "mother"), "related": ("group",)}
AS_FACTOR = ("C", "factor", "as.factor")


@dataclass(frozen=True)
class RandomTerm:
    """One random term.

    Attributes:
        effects: what stands before the bar, in formulaic's spelling.
        columns: those after it.
        relatives: a key of RELATIVES, if the levels are not independent.
        are_correlated: false for two bars.
    """

    effects: str
    columns: list[str]
    relatives: str | None = None
    are_correlated: bool = True

    @property
    def group(self) -> str:
        """As in the names of the parameters."""
        if self.relatives == "related":
            return f"related({self.columns[0]})"
        return self.relatives or ":".join(self.columns)

    @property
    def required(self) -> list[str]:
        """The columns that every row needs. A founder has no parents."""
        return self.columns[:1] if self.relatives == "pedigree" else self.columns


def has_random_terms(formula: str) -> bool:
    return any(_is_random(item[1:]) for item in split(["+", *tokens_of(str(formula))], "+", "-", "|", "~", ";"))


def separated(right: list[str], columns: Collection[str]) -> tuple[list[str], list[RandomTerm]]:
    """The tokens of a right side without its random terms, and those terms."""
    fixed, terms = list[str](), list[RandomTerm]()
    for sign, *item in split(["+", *right], "+", "-", "|")[1:]:
        if not _is_random(item):
            fixed += [sign, *item]
        elif sign == "-":
            raise ProbitError(f"A random term cannot be taken away, as in -{''.join(item)}.")
        else:
            terms += _parsed("".join(item).strip(), columns)
            fixed += [sign, "1"] if sign == "|" or not fixed else []
    return fixed[1:], terms


def _is_random(item: list[str]) -> bool:
    """Whether it is one pair of brackets round a bar."""
    tokens = [token for token in item if not token.isspace()]
    depths = [*accumulate((token in OPENING) - (token in CLOSING) for token in tokens)]
    return tokens[:1] == ["("] and all(depths[:-1]) and not depths[-1] and ("|", 1) in zip(tokens, depths, strict=True)


def _parsed(text: str, columns: Collection[str]) -> list[RandomTerm]:
    effects, *after = split(tokens_of(text)[1:-1], "|")
    if not "".join(effects).strip() or after[:-1] not in ([], [["|"]]):
        raise ProbitError(f"The random term {text} must have the form (1 + x | group), or (1 + x || group).")
    spelt = respelt(effects, columns).strip()
    grouping = after[-1][1:]
    are_correlated = len(after) == 1
    call = re.fullmatch(r"(\w+)\s*\((.*)\)", "".join(grouping).strip(), re.DOTALL)
    if call and call[1] in RELATIVES:
        names = _names(tokens_of(call[2]), ",", text, columns)
        if len(names) != len(arguments := RELATIVES[call[1]]):
            raise ProbitError(f"In {text}, write {call[1]}({', '.join(arguments)}), with a column for each.")
        return [RandomTerm(spelt, names, call[1], are_correlated)]
    nested = [_names(part[1:], ":", text, columns) for part in split(["/", *grouping], "/")[1:]]
    return [RandomTerm(spelt, names, None, are_correlated) for names in accumulate(nested)]


def _names(tokens: list[str], mark: str, text: str, columns: Collection[str]) -> list[str]:
    """The names of the columns between the marks."""
    names = []
    for part in split([mark, *tokens], mark)[1:]:
        name = "".join(part[1:]).strip()
        if (call := re.fullmatch(r"([\w.]+)\s*\((.*)\)", name)) and call[1] in AS_FACTOR:
            name = call[2].strip()
        if name not in columns and not re.fullmatch(r"`[^`]*`|[\w.]+", name):
            raise ProbitError(
                f"In {text}, what follows the bar must be a column, columns joined by : or /, twins(), pedigree() or "
                "related(). Crossed effects are terms of their own, as in (1 | a) + (1 | b)."
            )
        names.append(name if name in columns else name.strip("`"))
    return names
