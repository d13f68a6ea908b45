"""What an event can say of a measured response: that its value lies in a range, as in `10 < wage <= 20`."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from torchprobit.errors import ProbitError

NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
COMPARISON = re.compile(rf"(?:({NUMBER})\s*([<>]=?)\s*)?(.+?)(?:\s*([<>]=?|==?)\s*({NUMBER}))?", re.DOTALL)
LOGS = ("log", "ln", "np.log")


@dataclass(frozen=True)
class Span:
    """The values from `low` to `high`, both included.

    A single value has no probability, unless it is a limit. But if it `is_given`, its density stands in for that.
    """

    low: float = -math.inf
    high: float = math.inf
    is_given: bool = False

    @classmethod
    def of(cls, sign: str, value: float) -> "Span":
        low = {">": math.nextafter(value, math.inf), "<": -math.inf, "<=": -math.inf}.get(sign, value)
        high = {"<": math.nextafter(value, -math.inf), ">": math.inf, ">=": math.inf}.get(sign, value)
        return cls(low, high)

    def __and__(self, other: "Span") -> "Span":
        is_given = any(each.is_given and each.low == each.high for each in (self, other))
        return Span(max(self.low, other.low), min(self.high, other.high), is_given)

    def cells(self, lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Between these limits `[N]`: the latent value's low and high end, and whether the span can occur at all."""
        low, high = np.where(self.low <= lower, -np.inf, self.low), np.where(self.high >= upper, np.inf, self.high)
        can_occur = (self.low <= self.high) & (self.low <= upper) & (self.high >= lower)
        return low, high, can_occur & ((low < high) | self.is_given)


def spans_in(text: str, places: Mapping[str, int]) -> tuple[int, Span] | None:
    """The response that one comparison is about, of the measured ones with these `places`, and its span.

    A column whose log is the outcome may be named in its place.
    """
    if not (found := COMPARISON.fullmatch(text.strip())):
        return None
    first, before, name, after, last = found.groups()
    spelt = {_plain(own): place for own, place in places.items()}
    known = [each for each in (_plain(name), *(f"{log}({_plain(name)})" for log in LOGS)) if each in spelt]
    if not known:
        return None
    if not (before or after):
        raise ProbitError(f"An event compares {name} with a number, as in `{name} > 0`. Its mean is in `predict`.")
    span = Span()
    for sign, number in (before and before.translate(str.maketrans("<>", "><")), first), (after, last):
        if sign:
            value = float(number)
            span &= Span.of(sign, value if known[0] == _plain(name) else math.log(value) if value > 0 else -math.inf)
    return spelt[known[0]], span if span.high > -math.inf else Span(1, 0)


def _plain(name: str) -> str:
    return name.replace(" ", "").replace("`", "")
