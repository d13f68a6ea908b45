"""Values that may be a survey's codes for a missing answer. They are used as they are, and only warned of."""

import re
from collections.abc import Sequence

import numpy as np

from torchprobit.data.guesses import Doubt
from torchprobit.data.values.words import label
from torchprobit.options import option

#: A usual code for a missing answer, such as -9, 77, 98 or -999.
CODE = re.compile(r"-[789]|-?(?:77+|88+|9+[6-9])")
NO_ANSWER = re.compile(r"(?:n.?t|not) know|refus|no answer|not applicable|prefer not", re.IGNORECASE)
#: At most this many codes are looked for at each end of a column's range.
MOST_CODES = 5
#: A code lies this many times further out than the other values. Both only decide whether to warn.
FAR = 3


def far_codes(values: np.ndarray) -> list[float]:
    """Among a covariate's numbers, the extremes that look like codes and are far from the rest, or alone negative."""
    rest, ends = values[~np.isnan(values)], list[float]()
    for end in np.min, np.max:
        for _ in range(MOST_CODES):
            if not len(rest):
                break
            extreme = float(end(rest))
            # Beside a code, a survey's other negative numbers are codes too, as -1 is beside -99.
            follows = extreme < 0 and extreme.is_integer() and bool(ends) and end is np.min
            if not (follows or CODE.fullmatch(label(extreme))):
                break
            rest, ends = rest[rest != extreme], [*ends, extreme]
    if not ends or (rest % 10 == 9).all():  # Prices often end in 9.
        return []
    are_apart = rest.min() > 0 or (
        rest.min() == 0 and (min(ends) <= -77 or all(CODE.fullmatch(label(each)) for each in ends))
    )
    return sorted(code for code in ends if (are_apart and code < 0) or abs(code) > FAR * np.abs(rest).max())


def codes_off_the_scale(values: Sequence[float]) -> list[float]:
    """Among an ordinal outcome's sorted numbers, the likely codes beside its longest run, as 9 is beside 1 to 5."""
    runs = np.split(np.array(values), np.flatnonzero(np.diff(values) != 1) + 1)
    run = max(runs, key=lambda run: (len(run), -np.abs(run).sum()))
    others = [value for value in values if value not in run]
    # A scale such as -2, -1, 1, 2 has as many on each side of its gap.
    is_minority = len(others) < len(run)
    are_codes = [CODE.fullmatch(label(value)) or (is_minority and value < 0) or value in (7, 8, 9) for value in others]
    return others if all(are_codes) else []


def doubt_of_codes(name: str, codes: Sequence[float | str], levels: Sequence[object] = ()) -> Doubt:
    """The warning that these values may be codes for missing. `levels` are given for an ordinal outcome."""
    settling = option("levels", {name: list(levels)}) if levels else option("data.missing", {name: []})
    typed = [code if isinstance(code, str) else int(code) for code in codes]
    return Doubt(
        f"{name} has {' and '.join(map(str, typed))}, used here as data. If that means missing, give "
        f"{option('data.missing', {name: typed})}; if not, {settling}."
    )
