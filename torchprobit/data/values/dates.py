"""Dates in their usual spellings.

This module decides which part of a text is the day, the month and the year, and `datetime` reads them. A lenient parser
such as dateutil's would swap a day and a month that do not fit, fill in missing parts, and take 1.5 for a date.
"""

import re
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta

import numpy as np
import pandas as pd
from dateutil.parser import parserinfo

#: The English months and weekdays, numbered from 1, by name and by any abbreviation of three letters or more.
MONTHS, WEEKDAYS = (
    {names[-1][:length].lower(): place for place, names in enumerate(known, start=1) for length in range(3, 10)}
    for known in (parserinfo.MONTHS, parserinfo.WEEKDAYS)
)
#: Where the day, the month and the year stand in a date that is all digits.
ORDERS = ("dmy", "mdy", "ymd")
#: For dates that tell none of these.
ANY_ORDER = "any"
ISO = re.compile(r"\d{4}-\d\d-\d\d")
EPOCH = datetime(1970, 1, 1)
TIME = re.compile(r"(?:,?[ t]|(?<=\d{4}):)(\d{1,2}):(\d\d)(?::(\d\d(?:\.\d+)?))? ?([ap]m)?$")


def readings(texts: Sequence[str], guess: bool = True) -> dict[str, np.ndarray]:
    """By order, the days since 1970 `[n]`, for each different way to read every one of the texts as a date.

    With no guessing, only dates such as 2024-01-31 count.
    """
    found: dict[str, np.ndarray] = {}
    if not guess and not all(map(ISO.match, texts)):
        return found
    for order in ORDERS:
        days = []
        for text in texts:
            if (day := day_of(text, order)) is None:
                break
            days.append(day)
        if texts and len(days) == len(texts) and not any(np.array_equal(days, other) for other in found.values()):
            found[order] = np.array(days)
    return found


def show_order(texts: Sequence[str]) -> bool:
    """Whether some of these dates tell the order of a date that is all digits, as 31/01/2024 does."""
    return any(day_of(text, "dmy") != day_of(text, "mdy") for text in texts if not ISO.match(text))


def days_of(moments: pd.Series) -> pd.Series:
    """Dates as days since 1970, or durations as days."""
    if moments.dtype.kind == "M":
        moments = pd.to_datetime(moments, utc=True) - pd.Timestamp(EPOCH, tz="UTC")
    return pd.to_timedelta(moments) / pd.Timedelta(days=1)


def day_of(text: str, order: str) -> float | None:
    """Days since 1970, or None if the text is no date in that order."""
    try:
        if ISO.match(text):
            moment = datetime.fromisoformat(text.upper().removesuffix(" UTC"))
            moment = moment.astimezone(UTC).replace(tzinfo=None) if moment.tzinfo else moment
        else:
            moment = _moment(text.casefold(), order)
    except (ValueError, OverflowError):
        return None
    return (moment - EPOCH) / timedelta(days=1)


def _moment(text: str, order: str) -> datetime:
    clock = timedelta()
    if time := TIME.search(text):
        hours = int(time[1]) % 12 + 12 * (time[4] == "pm") if time[4] else int(time[1])
        text = text[: time.start()]
        clock = timedelta(hours=hours, minutes=int(time[2]), seconds=float(time[3] or 0))
    words = re.findall(r"\d+|[^\W\d]+", re.sub(r"(?<=\d)(?:st|nd|rd|th)\b", "", text))
    words = [word for word in words if word not in WEEKDAYS and word != "of"]
    if len(words) != 3:
        raise ValueError(text)
    if len(words[0]) == 4 and words[0].isdigit():
        order = "ymd"
    elif words[0] in MONTHS or words[1] in MONTHS:
        order = "mdy" if words[0] in MONTHS else "dmy"
    elif re.fullmatch(r"\d\d?\. ?\d\d?\. ?\d{4}|\d\d\.\d\d\.\d\d", text):
        order = "dmy"
    elif not re.fullmatch(r"\d\d-\d\d?-\d\d?" if order == "ymd" else r"\d\d?([/-])\d\d?\1\d+", text):
        raise ValueError(text)
    day, month, year = (words[order.index(part)] for part in "dmy")
    digits = f"{int(day)} {MONTHS.get(month) or int(month)} {int(year):0{len(year)}}"
    return datetime.strptime(digits, "%d %m %y" if len(year) == 2 else "%d %m %Y") + clock
