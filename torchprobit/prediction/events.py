"""Events as signed sums of patterns. A pattern fixes the categories of some responses and leaves the others open."""

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import combinations, product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from torchprobit.data.categories import Categories
from torchprobit.data.measures import Measure
from torchprobit.data.values.words import label
from torchprobit.errors import ProbitError, choose
from torchprobit.prediction.rows import Rows
from torchprobit.prediction.spans import Span, spans_in

#: An event as users write it: `any`, `all`, `at least 2`, `y1=1, wage > 20`, or a mapping from outcomes to categories
#: or lists of them.
Description = str | Mapping[Any, Any]
#: For each response that is not open, by its position: its category, or its span if it is measured.
Pattern = dict[int, Any]
#: `at least k` is a sum of exact patterns up to this many. Beyond that it is cheaper to count the outcomes in each
#: particle.
MOST_PATTERNS = 300
#: The same limit for an average over rows with more than ten outcomes, where one pattern costs far more than counting
#: does.
MOST_FOR_AVERAGES = 10
COUNT = re.compile(r"any|all|at[ _]least[ _](\d+)")


class Mean(NamedTuple):
    """The response whose expected value is wanted: as it is observed, within its limits, or its latent value."""

    response: int
    is_latent: bool = False


@dataclass(frozen=True)
class Event:
    """A signed sum of patterns, in which at least `least` outcomes must also be 1. The default is the certain event.

    With a `mean`, its "probability" is the expectation of that response times the event's indicator.
    """

    terms: list[tuple[int, Pattern]] = field(default_factory=lambda: [(1, {})])
    least: int = 0
    mean: Mean | None = None

    def __and__(self, other: "Event") -> "Event":
        both = [
            (sign * other_sign, pattern)
            for (sign, one), (other_sign, another) in product(self.terms, other.terms)
            if (pattern := _both(one, another)) is not None
        ]
        return Event(both, max(self.least, other.least), self.mean or other.mean)

    def as_given(self) -> "Event":
        """The event as a condition. A condition may give a measured response a single value, which has a density but no
        probability.
        """
        return replace(
            self,
            terms=[
                (
                    sign,
                    {
                        i: replace(allowed, is_given=True) if isinstance(allowed, Span) else allowed
                        for i, allowed in pattern.items()
                    },
                )
                for sign, pattern in self.terms
            ],
        )

    def responses(self, n_responses: int) -> list[int]:
        """The positions of the responses that the event is about."""
        found = {i for _, pattern in self.terms for i in pattern} | ({self.mean.response} if self.mean else set())
        return list(range(n_responses)) if self.least else sorted(found)

    def boxes(self, rows: Rows) -> Iterator[tuple[int, np.ndarray, dict[int, Span]]]:
        """Each sign with its codes `[q]`, and the span of each measured response that matters, whose code is infinite.

        An open outcome that is a covariate of the others takes each value.
        """
        scales, is_measured = rows.coding.responses, rows.coding.is_measured
        for sign, pattern in self.terms:
            pattern = ({self.mean.response: Span()} if self.mean else {}) | pattern
            causes = [i for i in rows.causes(range(len(scales)) if self.least else pattern) if i not in pattern]
            for values in product(*([Span()] if is_measured[i] else range(len(scales[i])) for i in causes)):
                whole = pattern | dict(zip(causes, values, strict=True))
                codes = np.full(len(scales), np.nan)
                codes[[*whole]] = [np.inf if is_measured[i] else allowed for i, allowed in whole.items()]
                yield sign, codes, {i: allowed for i, allowed in whole.items() if isinstance(allowed, Span)}


def _both(one: Pattern, other: Pattern) -> Pattern | None:
    """The pattern in which both hold, or None if they contradict each other."""
    both = one | other
    for i in one.keys() & other.keys():
        if isinstance(one[i], Span):
            both[i] = one[i] & other[i]
        elif one[i] != other[i]:
            return None
    return both


def expected_value(description: Description, scales: list[Categories]) -> Event | None:
    """The expected value that a description asks for, if it names a measured response, alone or in `latent()`."""
    means = {
        text.replace(" ", ""): Mean(i, is_latent)
        for i, scale in enumerate(scales)
        for text, is_latent in ((f"latent({scale.name})", True), (scale.name, False))
        if isinstance(scale, Measure)
    }
    found = means.get(description.replace(" ", "")) if isinstance(description, str) else None
    return found and Event(mean=found)


def expected_count(scales: list[Categories]) -> Event:
    """The expected number of outcomes that are 1, which is a sum of patterns just as an event is."""
    if not all(scale.is_binary for scale in scales):
        raise ProbitError("`count` is for binary outcomes.")
    return Event([(1, {i: 1}) for i in range(len(scales))])


def parse_event(description: Description | None, scales: list[Categories], for_averages: bool = False) -> Event:
    if description is None:
        return Event()
    measured = {scale.name: i for i, scale in enumerate(scales) if isinstance(scale, Measure)}
    if isinstance(description, str):
        if description == "observed":
            raise ProbitError(
                "`observed` goes with no other event or condition. Spell the pattern out, as `y1=1, y2=0`."
            )
        if count := COUNT.fullmatch(text := description.strip()):
            return _at_least({"any": 1, "all": len(scales)}.get(text) or int(count[1]), scales, for_averages)
        pieces = re.split(r"[,;](?![^(]*\))", text)
        for place, piece in enumerate(pieces if measured else ()):
            if span := spans_in(piece, measured):
                return Event([(1, dict([span]))]) & parse_event(
                    ",".join(pieces[:place] + pieces[place + 1 :]) or None, scales
                )
        pairs = [[part.strip() for part in piece.rsplit("=", 1)] for piece in pieces]
        if all(len(pair) == 2 for pair in pairs) and len({name for name, _ in pairs}) == len(pairs):
            description = {name: value.split("|") for name, value in pairs}
    if not isinstance(description, Mapping | pd.Series):
        given = repr(description) if isinstance(description, str) else f"a {type(description).__name__}"
        example = f" or `{next(iter(measured))} > 0`" if measured else ""
        raise ProbitError(
            f"An event is `any`, `all`, `at least 2`, or a pattern such as `y1=1, y2=0`{example}; not {given}."
        )
    positions = {scale.name: i for i, scale in enumerate(scales)}
    allowed = dict[int, list[Any]]()
    for name, value in description.items():
        i = choose("outcome", label(name), positions)
        if value is not None and label(name) in measured:
            comparison = f"`{label(name)}` {'' if str(value).strip().startswith(('<', '>', '=')) else '= '}{value}"
            if not (span := spans_in(comparison, measured)):
                raise ProbitError(
                    f"{name} is measured: give it a number, or a comparison such as '> 0', not {value!r}."
                )
            allowed[i] = [span[1]]
        elif value is not None:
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
