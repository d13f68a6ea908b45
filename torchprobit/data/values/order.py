"""The order that people mean by labels such as `Week 10`, `Mar`, `3 months` and `Baseline`."""

import re
from collections.abc import Iterable, Iterator, Sequence
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from typing import Any

from torchprobit.data.values import dates
from torchprobit.data.values.words import folded

#: Labels that come before all others, and below, after all others.
FIRST = re.compile(r"screening|base(?:line)?|bl|pre(?:[ -]?\w+)?|before|start|initial|entry|birth")
LAST = re.compile(r"follow[ -]?up|fu|final|end|exit|last")
#: Words in their usual order.
SERIES = (
    "first second third fourth fifth sixth seventh eighth ninth tenth eleventh twelfth",
    "one two three four five six seven eight nine ten eleven twelve",
    "i ii iii iv v vi vii viii ix x xi xii",
    "a b c d e f g h i j k l",
    "early mid middle during late after post",
    "morning noon afternoon evening night",
)
DAYS_IN = {
    "min": 1 / 1440,
    "minute": 1 / 1440,
    "h": 1 / 24,
    "hr": 1 / 24,
    "hour": 1 / 24,
    "d": 1,
    "day": 1,
    "w": 7,
    "wk": 7,
    "week": 7,
}
DAYS_IN |= {"mo": 30.44, "month": 30.44, "y": 365.25, "yr": 365.25, "year": 365.25}
CLOCK = re.compile(r"(\d\d?)(?:[:.](\d\d))? ?([ap])\.?m")
#: A dash is a minus sign only at the start, or after a space or a bracket.
NUMBER = re.compile(r"((?:(?<![^ (])-)?\d+(?:\.\d+)?)")


def common_order(orders: Iterable[Iterable[Any]]) -> list[Any] | None:
    """The one order of all the values that keeps the order of each list. None if there are several, or none."""
    sorter, found = TopologicalSorter[Any](), list[Any]()
    for order in {tuple(order) for order in orders}:
        for place, value in enumerate(order):
            sorter.add(value, *order[max(0, place - 1) : place])
    try:
        sorter.prepare()
    except CycleError:
        return None
    while len(ready := sorter.get_ready()) == 1:
        found += ready
        sorter.done(*ready)
    return None if ready else found


def plain_order(labels: Sequence[str], are_in_order: bool, as_written: bool = False) -> list[str] | None:
    """The labels from first to last, or None if people could differ on it.

    `are_in_order` says that the rows of every id have them in the order given, which settles where a cycle begins.
    Of the numbers in `Wave 1 Part 2` either may count for more, and the dash in `D-7` may be a minus sign. With
    `as_written` the first number leads, and the dash is none.
    """
    words = {text: folded(text) for text in labels}
    first, last = ([text for text in labels if end.fullmatch(words[text])] for end in (FIRST, LAST))
    if sorted(words[text] for text in first) == ["baseline", "screening"]:
        first.sort(key=words.__getitem__, reverse=True)
    elif len(first) > 1 or len(last) > 1:
        return None
    rest = [text for text in labels if text not in first + last]
    orders = {tuple(rest)} if len(rest) < 2 else set()
    for keys in _sort_keys([words[text] for text in rest], are_in_order, as_written) if len(rest) > 1 else ():
        if len(set(keys)) == len(keys) and not (first and isinstance(keys[0], tuple) and min(keys)[0] < 0):
            orders.add(tuple(text for _, text in sorted(zip(keys, rest, strict=True))))
    if are_in_order and tuple(rest) in orders:  # Of several readings, the table's order wins.
        orders = {tuple(rest)}
    return [*first, *orders.pop(), *last] if len(orders) == 1 else None


def _sort_keys(words: list[str], are_in_order: bool, as_written: bool) -> Iterator[list[Any]]:
    """One list of keys for each way to read the words."""
    if as_dates := dates.readings(words):
        yield from (days.tolist() for days in as_dates.values())
    elif cycle := next((each for each in (dates.MONTHS, dates.WEEKDAYS) if set(words) <= set(each)), None):
        yield from _round_the_calendar([cycle[word] for word in words], max(cycle.values()), are_in_order)
    elif all(times := [CLOCK.fullmatch(word) for word in words]):
        yield [(int(each[1]) % 12 + 12 * (each[3] == "p"), int(each[2] or 0)) for each in times if each]
    elif any(NUMBER.search(word) for word in words):
        words = [re.sub(r"(?<=\d),(?=\d)", ".", word) for word in words]
        yield from _by_numbers(words, as_written)
        signed = [re.sub(r"^([^\W\d]+)-(?=\d+$)", r"\1 -", word) for word in words]
        if not as_written and 0 < sum(map(str.__ne__, words, signed)) < len(words):  # As in D-7, D-1, D0.
            yield from _by_numbers(signed, as_written)
    else:
        common = set.intersection(*(set(re.split(r"[ _-]", word)) for word in words))
        rest = [" ".join(part for part in re.split(r"[ _-]", word) if part not in common) for word in words]
        rest = [re.sub(r"^post-?\w+", "post", word) for word in rest]
        yield from ([*map(series.index, rest)] for series in map(str.split, SERIES) if set(rest) <= set(series))


def _round_the_calendar(places: list[int], length: int, are_in_order: bool) -> Iterator[list[int]]:
    """Sort keys for months or weekdays. Nov, Dec, Jan keeps the table's order, and has none if it is shuffled."""
    from_first = [(place - places[0]) % length for place in places]
    steps = [b - a for a, b in pairwise(sorted(places))]
    if are_in_order and from_first == sorted(from_first):
        yield from_first
    elif 2 * (length - sum(steps)) >= max(steps):
        yield places


def _by_numbers(words: list[str], as_written: bool) -> Iterator[list[tuple[float, ...]]]:
    """Sort keys for labels that differ only in their numbers and months, or in the unit of one number."""
    dated = [
        re.sub(r"[^\W\d_]+", lambda word: f"#{dates.MONTHS[word[0]]}#" if word[0] in dates.MONTHS else word[0], each)
        for each in words
    ]
    parts = [NUMBER.split(word) for word in dated]
    numbers = [tuple(map(float, each[1::2])) for each in parts]
    frames = [tuple(re.sub(r"[\W_]|s\b|^(?:st|nd|rd|th)\b", "", text) for text in each[::2]) for each in parts]
    units = DAYS_IN | {"m": DAYS_IN["min" if any("h" in frame for frame in frames) else "month"]}
    if len(set(frames)) > 1:
        if all(len(frame) == 2 and "".join(frame) in units for frame in frames):
            yield [(number * units["".join(frame)],) for (number,), frame in zip(numbers, frames, strict=True)]
    elif len(numbers[0]) > 1:
        sizes = [units.get(text) for text in frames[0] if text]
        if not as_written and len(set(sizes) - {None}) == len(sizes) == len(numbers[0]):
            largest_first = sorted(range(len(sizes)), key=lambda place: -(sizes[place] or 0))
            yield [tuple(each[place] for place in largest_first) for each in numbers]
            return
        ends_in_year = all(each[-1] > 1000 >= each[0] for each in numbers)
        has_two_names = not as_written and sum(map(bool, frames[0])) > 1
        if not ends_in_year:
            yield numbers
        # `Jan 24`, `Q3 23` and `03/04` do not say which part counts for more.
        if ends_in_year or (
            numbers[0][0] < 1000 and (dated != words or has_two_names or frames[0][0] in ("", "q", "h", "s"))
        ):
            yield [each[::-1] for each in numbers]
    else:
        yield numbers
        if any(re.search(r"\.\d+0$", each[1]) for each in parts):  # 1.10 may come after 1.9.
            yield [tuple(map(float, each[1].split("."))) for each in parts]
        elif all(len(each[1]) == 2 for each in parts) and max(numbers) > (90,) and min(numbers) < (10,):
            yield [((number + 50) % 100,) for (number,) in numbers]  # Years round 2000.
