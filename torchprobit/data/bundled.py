"""Two published tables of counts."""

from itertools import product

import pandas as pd

#: By the mother's smoking, the children with each pattern of wheeze at ages 7 to 10: 0000, 0001, ..., 1111.
SIX_CITIES = {
    0: (237, 10, 15, 4, 16, 2, 7, 3, 24, 3, 3, 2, 6, 2, 5, 11),
    1: (118, 6, 8, 2, 11, 1, 6, 4, 7, 3, 3, 1, 4, 2, 4, 7),
}
#: By age, the miners with each pattern of breathlessness and wheeze: 00, 01, 10, 11.
COAL_MINERS = {
    22: (1841, 95, 7, 9),
    27: (1654, 105, 9, 23),
    32: (1863, 177, 19, 54),
    37: (2357, 257, 48, 121),
    42: (1778, 273, 54, 169),
    47: (1712, 324, 88, 269),
    52: (1324, 245, 117, 404),
    57: (967, 225, 152, 406),
    62: (526, 132, 106, 372),
}


def six_cities() -> pd.DataFrame:
    """537 children at four ages (Ware et al. 1984), long: `child`, `age` (centred at 9), `smoke`, `wheeze`."""
    children = [
        (smoke, pattern)
        for smoke, counts in SIX_CITIES.items()
        for pattern, count in zip(product((0, 1), repeat=4), counts, strict=True)
        for _ in range(count)
    ]
    rows = [
        (child, age, smoke, wheeze)
        for child, (smoke, pattern) in enumerate(children)
        for age, wheeze in enumerate(pattern, start=-2)
    ]
    return pd.DataFrame(rows, columns=["child", "age", "smoke", "wheeze"])


def coal_miners() -> pd.DataFrame:
    """Symptoms of 18,282 miners (Ashford and Sowden 1970), wide: `age`, `breathless`, `wheeze`, `count`."""
    rows = [
        (age, *pattern, count)
        for age, counts in COAL_MINERS.items()
        for pattern, count in zip(product((0, 1), repeat=2), counts, strict=True)
    ]
    return pd.DataFrame(rows, columns=["age", "breathless", "wheeze", "count"])
