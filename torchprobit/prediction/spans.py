"""What an event can say of a measured response: that its value lies in a range, as in `10 < wage <= 20`."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from torchprobit.data.outcomes import is_at
from torchprobit.errors import ProbitError

NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
SIGN = r"[<>]=?|==?"
#: The forms of a comparison. Their order matters, since an occasion's name may itself be a number.
COMPARISONS = [
    re.compile(pattern, re.DOTALL)
    for pattern in (
        rf"(?P<name>.+?)\s*(?P<after>{SIGN})\s*(?P<last>{NUMBER})",
        rf"(?P<first>{NUMBER})\s*(?P<before>[<>]=?)\s*(?P<name>.+?)\s*(?P<after>[<>]=?)\s*(?P<last>{NUMBER})",
        rf"(?P<first>{NUMBER})\s*(?P<before>[<>]=?)\s*(?P<name>.+)",
        r"(?P<name>.+)",
    )
]
LOGS = ("log", "ln", "np.log")


@dataclass(frozen=True)
class Span:
    """The values from `low` to `high`, both included.

    A single value has no probability unless it is a censoring limit. As a condition (`is_given`) it has its density
    instead. `numbers` are the ends as the user wrote them.
    """

    low: float = -math.inf
    high: float = math.inf
    is_given: bool = False
    numbers: tuple[float, ...] = ()

    @classmethod
    def of(cls, sign: str, value: float) -> "Span":
        low = {">": math.nextafter(value, math.inf), "<": -math.inf, "<=": -math.inf}.get(sign, value)
        high = {"<": math.nextafter(value, -math.inf), ">": math.inf, ">=": math.inf}.get(sign, value)
        return cls(low, high, numbers=(value,))

    def __and__(self, other: "Span") -> "Span":
        is_given = any(each.is_given and each.low == each.high for each in (self, other))
        return Span(max(self.low, other.low), min(self.high, other.high), is_given, self.numbers + other.numbers)

    def as_written(self, limits: np.ndarray, reach: float) -> np.ndarray:
        """Replace each of the `limits` `[N]` that equals one of `numbers`, up to rounding, by that number. `reach` is
        the size of the values.
        """
        for number in self.numbers:
            limits = np.where(is_at(limits, number, reach), number, limits)
        return limits

    def cells(self, lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For a response censored at these limits `[N]`: the ends of its latent interval, and whether the span can
        occur at all.
        """
        low = np.where(self.low <= lower, -np.inf, self.low)
        high = np.where(self.high >= upper, np.inf, self.high)
        can_occur = (self.low <= self.high) & (self.low <= upper) & (self.high >= lower)
        return low, high, can_occur & ((low < high) | self.is_given)


def spans_in(text: str, places: Mapping[str, int]) -> tuple[int, Span] | None:
    """Parse one comparison. Returns the position of its measured response, from `places`, and its span.

    A column whose log is the outcome may be named in its place.
    """
    spelt = {_plain(name): place for name, place in places.items()}
    for parts in (found.groupdict() for pattern in COMPARISONS if (found := pattern.fullmatch(text.strip()))):
        name = _plain(parts["name"])
        if known := [each for each in (name, *(f"{log}({name})" for log in LOGS)) if each in spelt]:
            return spelt[known[0]], _span(parts, is_logged=known[0] != name)
    return None


def _span(parts: Mapping[str, str], is_logged: bool) -> Span:
    if len(parts) == 1:
        raise ProbitError(
            f"An event compares {parts['name']} with a number, as in `{parts['name']} > 0`. Its mean is in `predict`."
        )
    span = Span()
    turned = parts.get("before", "").translate(str.maketrans("<>", "><"))
    for sign, number in (turned, parts.get("first")), (parts.get("after"), parts.get("last")):
        if sign and number:
            value = float(number)
            span &= Span.of(sign, value if not is_logged else math.log(value) if value > 0 else -math.inf)
    return span if span.high > -math.inf else Span(1, 0)


def _plain(name: str) -> str:
    return name.replace(" ", "").replace("`", "")
