"""Events as sums of patterns. A pattern gives some responses their categories, and leaves the others open."""

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from itertools import combinations, product
from typing import Any

import numpy as np
import pandas as pd

from torchprobit.data.categories import Categories
from torchprobit.data.values.words import label
from torchprobit.errors import ProbitError, choose
from torchprobit.prediction.rows import Rows

#: What users write: `any`, `all`, `at least 2`, `y1=1, y2=0`, or a mapping whose values may be lists of categories.
Description = str | Mapping[Any, Any]
#: The category of each response that is not open, by the response's position.
Pattern = dict[int, int]
#: A count that takes more patterns than this is found by counting among particles.
MOST_PATTERNS = 300
#: The same for an average over rows with more than ten outcomes, where each pattern costs far more than the count.
MOST_FOR_AVERAGES = 10
COUNT = re.compile(r"any|all|at[ _]least[ _](\d+)")


@dataclass(frozen=True)
class Event:
    """The sum of the patterns, each with its sign, where at least `least` outcomes are 1. By default, certainty."""

    terms: list[tuple[int, Pattern]] = field(default_factory=lambda: [(1, {})])
    least: int = 0

    def __and__(self, other: "Event") -> "Event":
        both = [
            (sign * other_sign, pattern | other_pattern)
            for (sign, pattern), (other_sign, other_pattern) in product(self.terms, other.terms)
            if pattern | other_pattern == other_pattern | pattern
        ]
        return Event(both, max(self.least, other.least))

    def responses(self, n_responses: int) -> list[int]:
        """Those that the event is about."""
        return list(range(n_responses)) if self.least else sorted({i for _, pattern in self.terms for i in pattern})

    def boxes(self, rows: Rows) -> Iterator[tuple[int, np.ndarray]]:
        """Each sign with its codes `[q]`. An open outcome that is a covariate of the others takes each value."""
        scales = rows.coding.responses
        for sign, pattern in self.terms:
            causes = [i for i in rows.causes(range(len(scales)) if self.least else pattern) if i not in pattern]
            for values in product(*(range(len(scales[i])) for i in causes)):
                codes = np.full(len(scales), np.nan)
                codes[[*pattern, *causes]] = [*pattern.values(), *values]
                yield sign, codes


def expected_count(scales: list[Categories]) -> Event:
    """No event, but a sum of patterns all the same: its "probability" is the mean number of outcomes that are 1."""
    if not all(scale.is_binary for scale in scales):
        raise ProbitError("`count` is for binary outcomes.")
    return Event([(1, {i: 1}) for i in range(len(scales))])


def parse_event(description: Description | None, scales: list[Categories], for_averages: bool = False) -> Event:
    if description is None:
        return Event()
    if isinstance(description, str):
        if description == "observed":
            raise ProbitError(
                "`observed` goes with no other event or condition. Spell the pattern out, as `y1=1, y2=0`."
            )
        if count := COUNT.fullmatch(text := description.strip()):
            return _at_least({"any": 1, "all": len(scales)}.get(text) or int(count[1]), scales, for_averages)
        pairs = [[part.strip() for part in piece.rsplit("=", 1)] for piece in re.split(r"[,;](?![^(]*\))", text)]
        if all(len(pair) == 2 for pair in pairs) and len({name for name, _ in pairs}) == len(pairs):
            description = {name: value.split("|") for name, value in pairs}
    if not isinstance(description, Mapping | pd.Series):
        given = repr(description) if isinstance(description, str) else f"a {type(description).__name__}"
        raise ProbitError(f"An event is `any`, `all`, `at least 2`, or a pattern such as `y1=1, y2=0`; not {given}.")
    positions, allowed = {scale.name: i for i, scale in enumerate(scales)}, {}
    for name, value in description.items():
        i = choose("outcome", label(name), positions)
        if value is not None:
            values = value if isinstance(value, list | tuple | set) else [value]
            allowed[i] = sorted({scales[i].code(one) for one in values if not scales[i].is_empty(one)})
    return Event([(1, dict(zip(allowed, codes, strict=True))) for codes in product(*allowed.values())])


def _at_least(k: int, scales: list[Categories], for_averages: bool) -> Event:
    q = len(scales)
    if not all(scale.is_binary for scale in scales):
        raise ProbitError("`any`, `all` and `at least` are for binary outcomes. Name the categories instead.")
    if not 1 <= k <= q:
        raise ProbitError(f"`at least` takes a number from 1 to {q}, not {k}.")
    if min(math.comb(q, k), math.comb(q, k - 1)) > (MOST_FOR_AVERAGES if for_averages and q > 10 else MOST_PATTERNS):
        return Event(least=k)

    def until(count: int, code: int) -> list[Pattern]:
        """The disjoint ways for the outcomes, read in order, to show this code `count` times."""
        ways = combinations(range(q), count)
        return [{i: code if i in places else 1 - code for i in range(places[-1] + 1)} for places in ways]

    if math.comb(q, k) <= math.comb(q, k - 1):
        return Event([(1, pattern) for pattern in until(k, 1)])
    return Event([(1, {}), *((-1, pattern) for pattern in until(q - k + 1, 0))])
