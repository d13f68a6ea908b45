"""The figure of a fit's random effects."""

from typing import TYPE_CHECKING

import numpy as np
from scipy.special import ndtri

from torchprobit.errors import unknown
from torchprobit.results.answers import Answers
from torchprobit.results.plots.canvas import new_figure, wrapped

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: The levels are named if there are at most this many.
MOST_NAMED = 40
#: At most this many are drawn, evenly spaced by rank.
MOST_DRAWN = 1000
COLUMNS = 3


def caterpillar(result: Answers, group: str | None = None) -> "Figure":
    table = result.random_effects()
    if group is not None and group not in set(table["group"]):
        raise unknown("group", group, table["group"].unique())
    parts = [*(table if group is None else table[table["group"] == group]).groupby(["group", "effect"], sort=False)]
    n_rows = -(-len(parts) // COLUMNS)
    n_columns = min(len(parts), COLUMNS)
    named = max((len(rows) for _, rows in parts if len(rows) <= MOST_NAMED), default=0)
    figure = new_figure(1 + 3.5 * n_columns, n_rows * max(4, 1.2 + 0.16 * named))
    for place, ((name, effect), rows) in enumerate(parts, start=1):
        ranks = np.unique(np.linspace(0, len(rows) - 1, MOST_DRAWN).round().astype(int))
        axes = figure.add_subplot(n_rows, n_columns, place)
        shown = rows.sort_values("mean").iloc[ranks]
        reach = ndtri(0.975) * shown["sd"]
        are_few = len(rows) <= MOST_NAMED
        axes.axvline(0, color="grey", linewidth=0.8)
        axes.hlines(ranks, shown["mean"] - reach, shown["mean"] + reach, "C0", linewidth=1.2 if are_few else 0.5)
        axes.plot(shown["mean"], ranks, "k.", markersize=5 if are_few else 2)
        axes.set(title=wrapped(f"{name}: {effect}", 30), ylabel="" if are_few else f"{len(rows):,} levels, by rank")
        if are_few:
            axes.set_yticks(ranks, shown["level"], parse_math=False, fontsize="small")
    figure.supxlabel("predicted effect, within 1.96 standard deviations", fontsize="medium")
    return figure
